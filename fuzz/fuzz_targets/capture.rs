//! Fuzzes the capture reader with arbitrary files, arbitrary frames in a valid pcap file, and
//! arbitrary octets in valid IP and UDP headers that announce a tunnel.
#![no_main]

use mb2u_fuzz::packets;

/// File prefixes: none, and the magic numbers of pcapng, snoop, rtpdump, gzip, zstd, lz4 and xz.
const FILE_STARTS: [&[u8]; 8] = [
    b"",
    b"\n\r\r\n\x1c\0\0\0\x4d\x3c\x2b\x1a\x01\0\0\0\xff\xff\xff\xff\xff\xff\xff\xff\x1c\0\0\0",
    b"snoop\0\0\0\0\0\0\x02\0\0\0\x04",
    b"#!rtpplay1.0 192.0.2.1/5004\n",
    b"\x1f\x8b\x08",
    b"\x28\xb5\x2f\xfd",
    b"\x04\x22\x4d\x18",
    b"\xfd7zXZ\0\0\0\xff\x12\xd9\x41",
];
const RAW_IP: u32 = 101;
const LINK_TYPES: [u32; 16] =
    [0, 1, 9, 50, 51, RAW_IP, 104, 105, 113, 119, 127, 149, 192, 239, 258, 276];
const PROTOCOLS: [u8; 8] = [4, 41, 47, 50, 51, 60, 137, 143];
/// The UDP ports of tunnel protocols, and 5004 for RTP and TURN.
const PORTS: [u16; 8] = [2152, 4500, 4754, 4789, 5004, 6081, 6635, 37008];

fn pcap(link_type: u32, input: &[u8], framed: impl Fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x4_0002, 0, 0, 65535, link_type].map(u32::to_le_bytes).concat();
    for (now, packet) in packets(input) {
        let frame = framed(packet);
        let header = [now.as_millis() as u32, 0, frame.len() as u32, frame.len() as u32];
        file.extend(header.map(u32::to_le_bytes).as_flattened());
        file.extend(frame);
    }
    file
}

fn ipv4(protocol: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (20 + payload.len() as u16).to_be_bytes();
    [&[0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2], payload]
        .concat()
}

fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    let header = [7004, port, 8 + payload.len() as u16, 0].map(u16::to_be_bytes);
    ipv4(17, &[header.as_flattened(), payload].concat())
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, rest)) = input.split_first() else { return };
    let which = usize::from(choice >> 2 & 0xf);
    let file = match choice & 3 {
        0 => [FILE_STARTS[which % 8], rest].concat(),
        1 => pcap(LINK_TYPES[which], rest, <[u8]>::to_vec),
        2 => pcap(RAW_IP, rest, |packet| ipv4(PROTOCOLS[which % 8], packet)),
        _ => pcap(RAW_IP, rest, |packet| udp(PORTS[which % 8], packet)),
    };
    mb2u::fuzzing::read_capture(file, choice & 0x80 != 0);
});
