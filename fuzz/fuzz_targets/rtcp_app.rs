//! Fuzzes a call's port and a listener with RTCP APP messages that have a valid header and
//! arbitrary fields.
#![no_main]

use mb2u_fuzz::{packets, through_pipeline};

fn message(input: &[u8]) -> Vec<u8> {
    let (&first, fields) = input.split_first().unwrap_or((&0, &[]));
    let name = [b"MCPT", b"MCPT", b"MCMC", b"MCSC"][usize::from(first >> 6)];
    let words = fields.len() / 4;
    [&[0x80 | first & 0x3f, 204, 0, 2 + words as u8, 0, 0, 0, 1], &name[..], &fields[..4 * words]]
        .concat()
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    through_pipeline(packets(input).map(|(now, packet)| (now, message(packet))));
    mb2u::fuzzing::listen(packets(input).map(|(_, packet)| message(packet)));
});
