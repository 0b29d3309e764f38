//! Tests captures with the link-layer headers of firewalls, Wi-Fi, DSL lines and macOS.

use super::*;

type Wrap = fn(&[u8]) -> Vec<u8>;

fn in_llc(ip: &[u8]) -> Vec<u8> {
    with_header(&format!("aaaa03000000 {}", ether_type(ip)), ip)
}

/// Returns an 802.11 frame. `control` is the Frame Control field, and `more` holds the header fields that follow the
/// sequence number. Both are in hexadecimal.
fn wifi(control: &str, more: &str, body: &[u8]) -> Vec<u8> {
    with_header(&format!("{control} 0000 {} 0000 {more}", "02".repeat(18)), body)
}

fn in_ppp(ip: &[u8]) -> Vec<u8> {
    with_header(if ip[0] >> 4 == 4 { "0021" } else { "0057" }, ip)
}

fn pktap(ip: &[u8]) -> Vec<u8> {
    with_header(&format!("6c000000 01000000 01000000 {}", "00".repeat(96)), &in_ethernet(ip))
}

/// Each entry has a description, a pcap link type, and a function that wraps an IP packet in a frame.
const LINKS: [(&str, u32, Wrap); 19] = [
    ("MPLS", 1, |ip| ethernet(&with_header("8847 00064040 000c8140", ip))),
    ("a pseudowire with no control word", 1, |ip| {
        ethernet(&with_header("8847 000c8140", &in_ethernet(ip)))
    }),
    ("a pseudowire whose first address starts as IPv4 does", 1, |ip| {
        ethernet(&with_header("8847 000c8140 44", &in_ethernet(ip)[1..]))
    }),
    ("PPPoE in a VLAN", 1, |ip| {
        ethernet(&with_header(
            &format!("8100 0007 8864 1100 0001 {:04x}", ip.len() + 2),
            &in_ppp(ip),
        ))
    }),
    ("802.3", 1, |ip| ethernet(&with_header(&format!("{:04x}", ip.len() + 8), &in_llc(ip)))),
    ("PPP", 9, |ip| with_header("ff03", &in_ppp(ip))),
    ("Cisco HDLC", 104, |ip| with_header(&format!("0f00 {}", ether_type(ip)), ip)),
    ("NFLOG", 239, |ip| {
        let len = (4 + ip.len() as u16).swap_bytes();
        with_header(&format!("02000000 0800 0100 08000100 0500 0a00 00000000 {len:04x} 0900"), ip)
    }),
    ("big-endian NFLOG", 239, |ip| {
        with_header(&format!("02000000 0008 0001 08000100 {:04x} 0009", 4 + ip.len()), ip)
    }),
    ("PKTAP", 258, pktap),
    ("PKTAP as macOS numbers it", 149, pktap),
    ("802.11", 105, |ip| wifi("0801", "", &in_llc(ip))),
    ("802.11 with four addresses, QoS and HT control", 105, |ip| {
        wifi("8883", "020202020202 0600 00000000", &in_llc(ip))
    }),
    ("802.11 that the driver decrypted", 105, |ip| {
        wifi("8841", "0600 0100002000000000", &in_llc(ip))
    }),
    ("radiotap", 127, |ip| with_header("0000 0800 00000000", &wifi("8802", "0600", &in_llc(ip)))),
    ("radiotap with two words of fields, a timer, padding and an FCS", 127, |ip| {
        let header = "0000 1900 03000080 00000000 00000000 ffffffffffffffff 30";
        with_header(header, &wifi("8802", "0600 0000", &[&in_llc(ip)[..], &[0xee; 4]].concat()))
    }),
    ("Prism", 119, |ip| {
        with_header(
            &format!("44000000 90000000 {}", "00".repeat(136)),
            &wifi("0801", "", &in_llc(ip)),
        )
    }),
    ("PPI", 192, |ip| with_header("0000 0800 69000000", &wifi("0801", "", &in_llc(ip)))),
    ("an A-MSDU", 105, |ip| {
        let part = |body: &[u8]| ethernet(&with_header(&format!("{:04x}", body.len()), body));
        wifi(
            "8801",
            "8000",
            &[part(&hex("aaaa03000000 0806 00")), vec![0], part(&in_llc(ip))].concat(),
        )
    }),
];

#[test]
fn every_link_type_produces_the_same_output() {
    assert_same_as_plain_capture(LINKS.iter().flat_map(|(name, link_type, wrap)| {
        [IPV4, IPV6].map(|ipv6| (name, wrapped(*link_type, ipv6, wrap)))
    }));
}

#[test]
fn encrypted_and_corrupt_wifi_frames_are_reported() {
    let encrypted = wrapped(105, IPV4, |ip| wifi("8841", "0600 0100002000000000", ip));
    assert!(conversion_error(&encrypted).contains("40 encrypted 802.11. Decrypt 802.11 first"));
    let garbled = wrapped(127, IPV4, |ip| {
        with_header("0000 0900 02000000 40", &wifi("0801", "", &in_llc(ip)))
    });
    assert!(conversion_error(&garbled).contains("40 cut or damaged"));
}
