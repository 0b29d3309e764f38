//! Helpers that the fuzz targets share.

use mb2u::rohc::Decompressor;
use mb2u::srtp::Ledgers;
use mb2u::{Config, Output, Pipeline};
use std::sync::LazyLock;
use std::time::Duration;

/// Splits the input into timed packets. Two octets precede each packet: the pause before it, in
/// units of 4 ms, and its length.
pub fn packets(mut input: &[u8]) -> impl Iterator<Item = (Duration, &[u8])> {
    let mut now = Duration::ZERO;
    std::iter::from_fn(move || {
        let &[pause, len] = input.split_off(..2)? else { return None };
        now += Duration::from_millis(u64::from(pause) * 4);
        Some((now, input.split_off(..usize::from(len).min(input.len()))?))
    })
}

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let text = include_str!("../profiles/5g-mbs-ipv6.toml")
        .replace("max_cid = 127", "max_cid = 2\nmtu = 300");
    let more = "media_key = 'k'\nfloor_key_out = 'k'\nmembers.m.media = '[::1]:8004'\n\
        [timers]\nsilence_ms = 900\nfloor_repeats = 1\n\
        [keys.k]\nmaster_key = '000102030405060708090a0b0c0d0e0f'\nmaster_salt = '101112131415161718191a1b'";
    Config::from_toml(&(text + more)).unwrap()
});

/// Feeds datagrams to a pipeline. Checks that each is counted once, and that everything sent on the
/// bearer fits the MTU and can be decompressed.
pub fn through_pipeline(datagrams: impl Iterator<Item = (Duration, Vec<u8>)>) {
    let mut pipeline = Pipeline::new(&CONFIG, &Ledgers::in_memory()).unwrap();
    let (local, from) = ("[::1]:5004".parse().unwrap(), "[::1]:7004".parse().unwrap());
    let mut out = Output::default();
    let mut count = 0;
    for (now, datagram) in datagrams {
        pipeline.handle_timeout(now, &mut out);
        let _ = pipeline.receive(now, local, from, &datagram, &mut out);
        count += 1;
    }
    assert_eq!(pipeline.status(Duration::ZERO).packets_in, count);
    let mut decompressor = Decompressor::new(2).unwrap();
    for transmit in out.iter().filter(|transmit| transmit.destination.port() == 6000) {
        assert!(transmit.payload.len() + 48 <= 300);
        decompressor.decompress(transmit.payload, &mut Vec::new()).unwrap();
    }
}

/// How many octets [`rtp_packet`] reads.
pub const FIELDS: usize = 18;

/// Builds a valid IP/UDP/RTP packet whose variable fields come from `fields`. If `fields` is too
/// short, the remaining fields are zero.
pub fn rtp_packet(fields: &[u8]) -> Vec<u8> {
    let [
        flags,
        tos,
        ttl,
        id_high,
        id_low,
        sum_high,
        sum_low,
        first,
        second,
        numbers @ ..,
        ssrc,
        csrc,
        payload,
    ]: [u8; FIELDS] = std::array::from_fn(|at| fields.get(at).copied().unwrap_or(0));
    let mut udp = [
        &[9, 9, 9, 8, 0, 0, sum_high, sum_low, 0x80 | first & 0x3f, second][..],
        &numbers,
        &[0, flags & 4, 0, ssrc],
    ]
    .concat();
    udp.extend(vec![csrc; 4 * usize::from(first & 15)]);
    udp.extend(vec![0; usize::from(payload % 16)]);
    udp[5] = udp.len() as u8;
    if flags & 2 != 0 {
        return [
            &[0x60 | tos >> 4, tos << 4, 0, flags & 8, 0, udp[5], 17, ttl][..],
            &[1; 32],
            &udp,
        ]
        .concat();
    }
    let mut ip = [
        0x45,
        tos,
        0,
        20 + udp[5],
        id_high,
        id_low,
        flags & 0x40,
        0,
        ttl,
        17,
        0,
        0,
        1,
        1,
        1,
        1,
        2,
        2,
        2,
        2,
    ];
    let sum: u32 = ip.chunks(2).map(|word| u32::from(u16::from_be_bytes([word[0], word[1]]))).sum();
    ip[10..12].copy_from_slice(&(!((sum - 1) % 0xffff + 1) as u16).to_be_bytes());
    [&ip[..], &udp].concat()
}
