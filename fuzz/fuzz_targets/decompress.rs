//! Fuzzes the ROHC decompressor with arbitrary packets, on a channel that already has a context of
//! each kind.
#![no_main]

use mb2u::rohc::{Compressor, Decompressor, Settings};
use mb2u_fuzz::packets;
use std::time::Duration;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, input)) = input.split_first() else { return };
    let mut settings = Settings::default();
    settings.max_cid = if choice & 1 == 0 { 15 } else { 16383 };
    let mut compressor = Compressor::new(settings).unwrap();
    let mut decompressor = Decompressor::new(settings.max_cid).unwrap();
    for first in
        [mb2u_fuzz::rtp_packet(&[choice & 2]), mb2u_fuzz::rtp_packet(&[4, 0, 0, 0, 9]), vec![0x45]]
    {
        let mut ir = Vec::new();
        compressor.compress(Duration::ZERO, &first, &mut ir).unwrap();
        decompressor.decompress(&ir, &mut Vec::new()).unwrap();
    }
    for (_, packet) in packets(input) {
        let mut out = Vec::new();
        assert!(decompressor.decompress(packet, &mut out).is_ok() || out.is_empty());
    }
});
