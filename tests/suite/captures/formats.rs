//! Tests capture formats other than pcap, and compressed capture files.

use super::*;

fn words(words: &[u32], is_big_endian: bool) -> Vec<u8> {
    let octets = if is_big_endian { u32::to_be_bytes } else { u32::to_le_bytes };
    words.iter().copied().flat_map(octets).collect()
}

/// Returns a pcapng file that uses the obsolete Packet Block. The packets are on the second interface.
fn packet_blocks(is_big_endian: bool) -> Vec<u8> {
    let halves = |first: u32, second: u32| {
        if is_big_endian { first << 16 | second } else { second << 16 | first }
    };
    let block = |kind, fields: &[u32], bytes: &[u8]| {
        let len = (12 + 4 * fields.len() + padded(bytes).len()) as u32;
        [
            words(&[kind, len], is_big_endian),
            words(fields, is_big_endian),
            padded(bytes),
            words(&[len], is_big_endian),
        ]
        .concat()
    };
    let mut file = block(0x0a0d_0d0a, &[0x1a2b_3c4d, halves(1, 0), !0, !0], &[]);
    file.extend([1, 101].into_iter().flat_map(|link| block(1, &[halves(link, 0), 0], &[])));
    for (time, ip) in stream(IPV4) {
        let len = ip.len() as u32;
        file.extend(block(2, &[halves(1, 7), (time >> 32) as u32, time as u32, len, len], &ip));
    }
    file
}

fn snoop() -> Vec<u8> {
    let mut file = [&b"snoop\0\0\0"[..], &words(&[2, 4], BIG_ENDIAN)].concat();
    for (time, ip) in stream(IPV6) {
        let len = 14 + ip.len() as u32;
        let frame = padded(&in_ethernet(&ip));
        let [seconds, micros] = [time / 1_000_000, time % 1_000_000].map(|part| part as u32);
        file.extend(words(&[len, len, 24 + frame.len() as u32, 0, seconds, micros], BIG_ENDIAN));
        file.extend(frame);
    }
    file
}

fn rtpdump(address: &str) -> Vec<u8> {
    let mut file = format!("#!rtpplay1.0 {address}/5004\n").into_bytes();
    file.extend(words(&[(START / 1_000_000) as u32, 0, 0xc000_0201, 7004 << 16], BIG_ENDIAN));
    for (time, ip) in stream(IPV4) {
        let len = ip.len() as u32 - 28;
        file.extend(words(&[(8 + len) << 16 | len, ((time - START) / 1000) as u32], BIG_ENDIAN));
        file.extend(&ip[28..]);
    }
    file
}

/// Returns one zstd frame of uncompressed blocks (RFC 8878 3.1.1), whose window has `1 << window_log` bytes.
fn zstd(window_log: u8, bytes: &[u8]) -> Vec<u8> {
    let mut file = vec![0x28, 0xb5, 0x2f, 0xfd, 0, (window_log - 10) << 3];
    for block in bytes.chunks(50).chain([&[][..]]) {
        file.extend(&((block.len() as u32) << 3 | u32::from(block.is_empty())).to_le_bytes()[..3]);
        file.extend(block);
    }
    file
}

fn lz4(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_format_produces_the_same_output() {
    let plain_pcap = write(&stream(IPV4));
    let (start, rest) = plain_pcap.split_at(1001);
    let skippable = hex("502a4d18 02000000 ffff");
    assert_same_as_plain_capture([
        ("Packet Blocks", packet_blocks(LITTLE_ENDIAN)),
        ("big-endian Packet Blocks", packet_blocks(BIG_ENDIAN)),
        ("snoop", snoop()),
        ("rtpdump", rtpdump("192.0.2.2")),
        ("rtpdump of IPv6", rtpdump("2001:db8::2")),
        ("rtpdump of a host name", rtpdump("media.example.org")),
        ("zstd", zstd(27, &plain_pcap)),
        ("zstd in frames", [skippable, zstd(10, start), zstd(20, rest)].concat()),
        ("rtpdump in zstd", zstd(17, &rtpdump("192.0.2.2"))),
        ("lz4 in frames", [lz4(start), lz4(rest)].concat()),
        ("gzip in members", [gzip(start), gzip(rest)].concat()),
    ]);
}

#[test]
fn a_truncated_file_of_any_format_is_converted_up_to_the_cut() {
    let site = Site::on_loopback();
    for file in
        [packet_blocks(BIG_ENDIAN), snoop(), rtpdump("::1"), zstd(20, &write(&stream(IPV4)))]
    {
        let ran = convert(&site, &file[..file.len() - 10]).0;
        let is_reported = ran.err.contains("cut short") && ran.out.starts_with("39 packets in");
        assert_eq!(ran.code, 0, "{}{}", ran.out, ran.err);
        assert!(is_reported, "{}{}", ran.out, ran.err);
    }
}

#[test]
fn an_unreadable_file_is_refused_with_the_cause_and_with_a_command_to_run_if_one_would_help() {
    for (file, expected) in [
        (
            zstd(28, &write(&stream(IPV4))),
            "over 128 MiB of memory; unpack it with `zstd -d --long=31`",
        ),
        (
            [packet_blocks(LITTLE_ENDIAN), words(&[0x8000_0001, 11, 0], LITTLE_ENDIAN)].concat(),
            "it is damaged at",
        ),
        (
            [packet_blocks(BIG_ENDIAN), words(&[0x8000_0001, 4, 0], BIG_ENDIAN)].concat(),
            "it is damaged at",
        ),
        (b"BZh91AY&SY".into(), "bzip2; unpack it with `bunzip2`"),
        (b"PK\x03\x04\x14\0".into(), "a zip archive; unpack it with `unzip`"),
        (b"GMBU\0\x02".into(), "Network Monitor file; convert it with `editcap"),
        (b"snoop\0\0\0\0\0\0\x02\0\0\0\x08".into(), "snoop version 2 of link type 8"),
        ([&snoop()[..16], &[0xff; 24]].concat(), "a record's length is damaged"),
        (b"#!rtpplay1.0 x/1\n".into(), "it ends in its rtpdump header"),
    ] {
        let refusal = conversion_error(&file);
        assert!(refusal.contains(expected), "{refusal}");
    }
}
