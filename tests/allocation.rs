//! Checks that the packet path does not allocate. This is a separate test binary because the allocator counts
//! allocations for the whole process.

use mb2u::srtp::Ledgers;
use mb2u::{Config, Output, Pipeline};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use std::alloc::System;
use std::time::Duration;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

#[test]
fn speech_duplicate_packets_floor_control_unicast_and_repeated_maps_allocate_no_memory() {
    let call = "media_key = 'k'\nfloor_key_out = 'k'\nmembers.m = { media = '[::1]:8004', floor_key = 'k' }\n\
        [keys.k]\nmaster_key = '000102030405060708090a0b0c0d0e0f'\nmaster_salt = '101112131415161718191a1b'";
    let config =
        Config::from_toml(&[include_str!("../profiles/5g-mbs-ipv6.toml"), call].concat()).unwrap();
    let mut pipeline = Pipeline::new(&config, &Ledgers::in_memory()).unwrap();
    let mut out = Output::default();
    let local = "[::1]:5004".parse().unwrap();
    let from = "[::1]:7004".parse().unwrap();
    let mut talk = |frames: std::ops::Range<u32>| {
        let mut sent = 0;
        for frame in frames {
            // Two talkers alternate, with silences and an occasional floor message.
            let now = Duration::from_millis(20) * frame;
            let mut rtp = [0; 45];
            let header =
                [0x8060_0000 | frame & 0xffff, (frame + frame / 70 * 9) * 320, frame / 300 % 2];
            rtp[..12].copy_from_slice(header.map(u32::to_be_bytes).as_flattened());
            let floor_taken =
                [0x92cc_0003, 1, u32::from_be_bytes(*b"MCPT"), 0x0802_0000 | (frame / 100)]
                    .map(u32::to_be_bytes);
            out.clear();
            pipeline.handle_timeout(now, &mut out);
            // The RTP packet is sent twice, so the second is a duplicate. The Floor Taken is new once per 100 frames.
            let accepted = [&rtp, &rtp, floor_taken.as_flattened()]
                .map(|datagram| pipeline.receive(now, local, from, datagram, &mut out).is_ok());
            assert_eq!(accepted, [true, false, frame % 100 == 0]);
            sent += out.iter().len();
        }
        sent
    };
    // Warm up, so that the buffers reach their working sizes and each CID has been used once.
    talk(0..40_000);
    let region = Region::new(ALLOCATOR);
    let sent = talk(40_000..140_000);
    let change = region.change();
    assert_eq!((change.allocations, change.reallocations, sent > 300_000), (0, 0, true));
}
