//! Fuzzes a call's port with arbitrary datagrams.
#![no_main]

use mb2u_fuzz::{packets, through_pipeline};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    through_pipeline(packets(input).map(|(now, packet)| (now, packet.to_vec())));
});
