//! Writes and reads pcap files without using the product's code.

use std::net::{IpAddr, SocketAddr};

/// Returns the Internet checksum: the ones' complement of the ones' complement sum.
pub fn checksum(bytes: &[u8]) -> u16 {
    let sum: u32 = bytes
        .chunks(2)
        .map(|word| u32::from(word[0]) << 8 | u32::from(*word.get(1).unwrap_or(&0)))
        .sum();
    !((sum - 1) % 0xffff + 1) as u16
}

/// Returns a UDP/IP packet whose UDP checksum is not filled in, as in a capture on a host with checksum offload.
pub fn udp_packet(from: SocketAddr, to: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let len = 8 + payload.len() as u16;
    let udp =
        [[from.port(), to.port(), len, 0].map(u16::to_be_bytes).as_flattened(), payload].concat();
    match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let mut ip = [
                &[0x45, 0],
                &(20 + len).to_be_bytes()[..],
                &[0, 0, 0, 0, 64, 17, 0, 0],
                &from.octets(),
                &to.octets(),
            ]
            .concat();
            let sum = checksum(&ip);
            ip[10..12].copy_from_slice(&sum.to_be_bytes());
            [ip, udp].concat()
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => [
            &[0x60, 0, 0, 0],
            &len.to_be_bytes()[..],
            &[17, 64],
            &from.octets(),
            &to.octets(),
            &udp,
        ]
        .concat(),
        _ => panic!("the source and destination addresses have different IP versions"),
    }
}

/// A capture record: its timestamp in microseconds, and its frame.
pub type Record = (u64, Vec<u8>);

/// Returns a pcap file with the given link type, byte order and timestamp resolution.
pub fn write_as(
    link_type: u32,
    big_endian: bool,
    nanoseconds: bool,
    records: &[Record],
) -> Vec<u8> {
    let words = |words: &[u32]| {
        words
            .iter()
            .flat_map(|word| if big_endian { word.to_be_bytes() } else { word.to_le_bytes() })
            .collect::<Vec<_>>()
    };
    let (magic, scale) = if nanoseconds { (0xa1b2_3c4d, 1000) } else { (0xa1b2_c3d4, 1) };
    let mut file =
        words(&[magic, if big_endian { 0x2_0004 } else { 0x4_0002 }, 0, 0, 65535, link_type]);
    for (time, frame) in records {
        file.extend(words(&[
            (time / 1_000_000) as u32,
            (time % 1_000_000) as u32 * scale,
            frame.len() as u32,
            frame.len() as u32,
        ]));
        file.extend(frame);
    }
    file
}

/// Returns a little-endian pcap file with the raw IP link type and microsecond timestamps.
pub fn write(records: &[Record]) -> Vec<u8> {
    let raw_ip = 101;
    let big_endian = false;
    let nanoseconds = false;
    write_as(raw_ip, big_endian, nanoseconds, records)
}

/// Parses a pcap file in the format that [`write`] produces.
pub fn read(file: &[u8]) -> Vec<Record> {
    assert_eq!((&file[..4], file[20]), (&[0xd4, 0xc3, 0xb2, 0xa1][..], 101));
    let mut rest = &file[24..];
    let mut records = Vec::new();
    while let Some(header) = rest.split_off(..16) {
        let word =
            |at: usize| u64::from(u32::from_le_bytes(header[at..at + 4].try_into().unwrap()));
        records.push((
            word(0) * 1_000_000 + word(4),
            rest.split_off(..word(8) as usize).unwrap().into(),
        ));
    }
    records
}
