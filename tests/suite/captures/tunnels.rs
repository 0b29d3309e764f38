//! Tests captures of RTP in tunnels: with their optional headers, over both IP versions, and nested.

use super::*;

/// A function that encapsulates an IP packet. Its first argument says whether the outer header is IPv6.
type Wrap = fn(bool, &[u8]) -> Vec<u8>;

fn in_udp(ipv6: bool, port: u16, payload: &[u8]) -> Vec<u8> {
    let host = |n| if ipv6 { format!("[2001:db8:9::{n}]") } else { format!("203.0.113.{n}") };
    let [from, to] = [(1, 50_000), (2, port)].map(|(n, port)| format!("{}:{port}", host(n)));
    udp_packet(from.parse().unwrap(), to.parse().unwrap(), payload)
}

fn in_ip(ipv6: bool, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let mut packet = in_udp(ipv6, 0, &payload[8..]);
    packet[if ipv6 { 6 } else { 9 }] = protocol;
    packet.truncate(if ipv6 { 40 } else { 20 });
    [&packet, payload].concat()
}

/// Returns the IP protocol number that an outer header needs to carry this packet: 4 for IPv4, and 41 for IPv6.
fn protocol_of(ip: &[u8]) -> u8 {
    if ip[0] >> 4 == 4 { 4 } else { 41 }
}

fn udp_of(ip: &[u8]) -> &[u8] {
    &ip[if ip[0] >> 4 == 4 { 20 } else { 40 }..]
}

fn gtp(ipv6: bool, flags: &str, options: &str, inner: &[u8]) -> Vec<u8> {
    let body = with_header(options, inner);
    in_udp(ipv6, 2152, &with_header(&format!("{flags} ff {:04x} 00001234", body.len()), &body))
}

fn gre(ipv6: bool, flags: &str, options: &str, ip: &[u8]) -> Vec<u8> {
    in_ip(ipv6, 47, &with_header(&format!("{flags} {} {options}", ether_type(ip)), ip))
}

/// Returns an ESP packet with the null cipher. The lengths of its IV and its integrity check value are in octets.
fn esp(iv_len: usize, icv_len: usize, protocol: u8, inner: &[u8]) -> Vec<u8> {
    let padding = ((inner.len() + 2).next_multiple_of(4) - inner.len() - 2) as u8;
    let trailer = Vec::from_iter((1..=padding).chain([padding, protocol]));
    with_header(
        "00000101 00000001",
        &[&vec![0x3c; iv_len], inner, &trailer, &vec![0xa5; icv_len]].concat(),
    )
}

const TUNNELS: [(&str, Wrap); 29] = [
    ("GTP-U", |v6, ip| gtp(v6, "30", "", ip)),
    ("GTP-U with a sequence number, and an extension type without the E flag", |v6, ip| {
        gtp(v6, "32", "0007 00 85", ip)
    }),
    ("GTP-U on N3, with two extensions", |v6, ip| {
        gtp(v6, "34", "0000 00 40  01 0868 85  02 100500000000 00", ip)
    }),
    ("GTP-U of an Ethernet session", |v6, ip| {
        gtp(v6, "34", "0000 00 85 01 1005 00", &in_ethernet(ip))
    }),
    ("GRE", |v6, ip| gre(v6, "0000", "", ip)),
    ("GRE with a checksum, key and sequence number", |v6, ip| {
        gre(v6, "b000", "00000000 00000009 00000001", ip)
    }),
    ("GRE with a route", |v6, ip| gre(v6, "4000", "00000000 0800 00 04 c0000201 0000 00 00", ip)),
    ("GRE of Ethernet", |v6, ip| {
        in_ip(v6, 47, &with_header("2000 6558 00000900", &in_ethernet(ip)))
    }),
    ("GRE in UDP", |v6, ip| {
        in_udp(v6, 4754, &with_header(&format!("0000 {}", ether_type(ip)), ip))
    }),
    ("PPTP", |v6, ip| {
        let protocol = if protocol_of(ip) == 4 { "21" } else { "57" };
        in_ip(
            v6,
            47,
            &with_header(
                &format!("3081 880b {:04x} 0001 00000001 00000001 {protocol}", ip.len() + 1),
                ip,
            ),
        )
    }),
    ("ERSPAN I", |v6, ip| in_ip(v6, 47, &with_header("0000 88be", &in_ethernet(ip)))),
    ("ERSPAN II", |v6, ip| {
        in_ip(v6, 47, &with_header("1000 88be 00000001 10010001 00000000", &in_ethernet(ip)))
    }),
    ("ERSPAN III with its subheader", |v6, ip| {
        let header = "1000 22eb 00000001 20010001 00000000 0000 0001 0c00000000000000";
        in_ip(v6, 47, &with_header(header, &in_ethernet(ip)))
    }),
    ("ERSPAN III of IP", |v6, ip| {
        in_ip(v6, 47, &with_header("0000 22eb 20010001 00000000 0000 0800", ip))
    }),
    ("VXLAN", |v6, ip| in_udp(v6, 4789, &with_header("08000000 00002a00", &in_ethernet(ip)))),
    ("VXLAN on Linux's port, with a group policy", |v6, ip| {
        in_udp(v6, 8472, &with_header("88000102 00002a00", &in_ethernet(ip)))
    }),
    ("VXLAN-GPE", |v6, ip| {
        let protocol = if protocol_of(ip) == 4 { "01" } else { "02" };
        in_udp(v6, 4790, &with_header(&format!("0c0000{protocol} 00002a00"), ip))
    }),
    ("Geneve with an option", |v6, ip| {
        in_udp(v6, 6081, &with_header("0200 6558 00002a00 0102 80 01 00000001", &in_ethernet(ip)))
    }),
    ("TZSP with tags and padding", |v6, ip| {
        in_udp(v6, 37008, &with_header("01 00 0001 00 28 04 00000001 00 01", &in_ethernet(ip)))
    }),
    ("MPLS in UDP, with two labels", |v6, ip| {
        in_udp(v6, 6635, &with_header("00064040 000c8140", ip))
    }),
    ("MPLS in IP, with a pseudowire", |v6, ip| {
        in_ip(v6, 137, &with_header("000c8140 00000000", &in_ethernet(ip)))
    }),
    ("IP in IP", |v6, ip| in_ip(v6, protocol_of(ip), ip)),
    ("IP in AH", |v6, ip| {
        let header =
            format!("{:02x} 04 0000 00000101 00000001 {}", protocol_of(ip), "a5".repeat(12));
        in_ip(v6, 51, &with_header(&header, ip))
    }),
    ("ESP with SHA-1", |v6, ip| in_ip(v6, 50, &esp(0, 12, protocol_of(ip), ip))),
    ("ESP with SHA-256", |v6, ip| in_ip(v6, 50, &esp(0, 16, protocol_of(ip), ip))),
    ("ESP with SHA-512", |v6, ip| in_ip(v6, 50, &esp(0, 32, protocol_of(ip), ip))),
    ("ESP with GMAC", |v6, ip| in_ip(v6, 50, &esp(8, 16, protocol_of(ip), ip))),
    ("ESP in UDP", |v6, ip| in_udp(v6, 4500, &esp(0, 12, protocol_of(ip), ip))),
    ("SRv6", |_, ip| {
        in_ip(
            IPV6,
            43,
            &with_header(
                &format!("{:02x} 02 04 00 00 00 0000 {}", protocol_of(ip), "20".repeat(16)),
                ip,
            ),
        )
    }),
];

/// Encapsulations that carry the UDP datagram or its payload, without the original IP header.
const RELAYS: [(&str, Wrap); 5] = [
    ("ESP in transport mode", |v6, ip| in_ip(v6, 50, &esp(0, 12, 17, udp_of(ip)))),
    ("a TURN channel", |v6, ip| in_udp(v6, 3478, &with_header("4001 002d", &udp_of(ip)[8..]))),
    ("a TURN channel with padding", |v6, ip| {
        in_udp(v6, 3478, &[&with_header("4001 002d", &udp_of(ip)[8..])[..], &[0; 3]].concat())
    }),
    ("a TURN Send", |v6, ip| in_udp(v6, 3478, &indication("0016", ip))),
    ("a TURN Data", |v6, ip| in_udp(v6, 19302, &indication("0017", ip))),
];

/// Returns a TURN indication that carries the UDP payload of `ip`. `kind` is the message type in hexadecimal.
fn indication(kind: &str, ip: &[u8]) -> Vec<u8> {
    let header =
        format!("{kind} 0040 2112a442 {} 0012 0008 0001329ee112a643 0013 002d", "07".repeat(12));
    [&with_header(&header, &udp_of(ip)[8..])[..], &[0; 3]].concat()
}

#[test]
fn every_tunnel_produces_the_same_output_for_all_inner_and_outer_ip_versions() {
    let versions = [(IPV4, IPV4), (IPV4, IPV6), (IPV6, IPV4), (IPV6, IPV6)];
    assert_same_as_plain_capture(TUNNELS.iter().chain(&RELAYS).flat_map(|(name, wrap)| {
        versions.map(|(outer, inner)| {
            (
                format!("{name}, IPv6 {outer} and {inner}"),
                wrapped(RAW_IP_LINK, inner, |ip| wrap(outer, ip)),
            )
        })
    }));
}

#[test]
fn eight_nested_tunnels_are_decapsulated_and_nine_are_refused() {
    let mut random = fastrand::Rng::with_seed(15);
    let mut nested = |depth| {
        let chosen = Vec::from_iter(
            (0..depth).map(|_| (TUNNELS[random.usize(..TUNNELS.len())], random.bool())),
        );
        let wrap =
            |ip: &[u8]| chosen.iter().fold(ip.to_vec(), |ip, ((_, wrap), v6)| wrap(*v6, &ip));
        (
            Vec::from_iter(chosen.iter().map(|((name, _), _)| *name)).join(" in "),
            wrapped(RAW_IP_LINK, IPV4, wrap),
        )
    };
    assert_same_as_plain_capture((0..60).map(|_| nested(8)));
    for (name, file) in (0..20).map(|_| nested(9)) {
        assert!(
            conversion_error(&file).contains("40 in over 8 tunnels. Cut the outer headers"),
            "{name}"
        );
    }
}

#[test]
fn fragments_are_reassembled_outside_and_inside_a_tunnel() {
    let tunnelled = |v6, records: Vec<Record>| {
        Vec::from_iter(records.iter().map(|(time, ip)| (*time, gtp(v6, "30", "", ip))))
    };
    assert_same_as_plain_capture([IPV4, IPV6].into_iter().flat_map(|v6| {
        [
            ("outside", write(&fragmented(&tunnelled(v6, stream(!v6))))),
            ("inside", write(&tunnelled(v6, fragmented(&stream(!v6))))),
        ]
    }));
}

#[test]
fn rtp_on_a_tunnel_port_or_a_low_port_is_recognized() {
    assert_same_as_plain_capture([1000, 2152, 3478, 4500, 4754, 4789, 6081, 6635, 37008].map(
        |port| {
            (
                port,
                wrapped(RAW_IP_LINK, IPV4, |ip| {
                    udp_packet(local(port), local(port.max(2000)), &ip[28..])
                }),
            )
        },
    ));
}

#[test]
fn encrypted_esp_is_reported_with_a_remedy() {
    let scrambled = |ip: &[u8]| Vec::from_iter(esp(8, 16, 4, ip).iter().map(|octet| octet ^ 0x5a));
    for file in [
        wrapped(RAW_IP_LINK, IPV4, |ip| in_ip(IPV4, 50, &scrambled(ip))),
        wrapped(RAW_IP_LINK, IPV4, |ip| in_udp(IPV4, 4500, &scrambled(ip))),
    ] {
        assert!(
            conversion_error(&file).contains("40 IPsec. ESP is read only where it has no cipher")
        );
    }
}

#[test]
fn other_protocols_in_null_cipher_esp_are_counted_by_protocol() {
    let site = Site::on_loopback();
    for (protocol, header, name) in [
        (6, "17d4 13ec 000003e8 00000001 5010 0400 0000 0000", "TCP"),
        (132, "0f1c 0f1c 00000001 00000000 0b 00 0004", "SCTP"),
        (1, "08 00 f7fd 0001 0001", "ICMP"),
        (58, "80 00 0000 0001 0001", "ICMP"),
    ] {
        let mut records = stream(IPV4);
        for (iv_len, icv_len) in [(0, 12), (0, 16), (8, 16), (0, 24), (0, 32)] {
            // Cover every possible length of ESP padding.
            for data_len in 0..4 {
                let packet =
                    esp(iv_len, icv_len, protocol, &with_header(header, &vec![0; data_len]));
                let like_rtp = with_header("80600001", &packet[4..]);
                let packets = [
                    in_ip(IPV4, 50, &packet),
                    in_ip(IPV6, 50, &packet),
                    in_udp(IPV4, 4500, &packet),
                    in_udp(IPV4, 4500, &like_rtp),
                ];
                records.extend(packets.map(|ip| (START + 800_000, ip)));
            }
        }
        let ran = convert(&site, &write(&records)).0;
        let is_counted = ran.out.contains(&format!("\nLeft out: 80 {name}\n"));
        assert!(is_counted, "{}{}", ran.out, ran.err);
        assert!(ran.err.is_empty(), "{}{}", ran.out, ran.err);
    }
    let ospf = wrapped(RAW_IP_LINK, IPV4, |_| in_ip(IPV6, 50, &esp(0, 12, 89, &[3; 36])));
    assert!(conversion_error(&ospf).ends_with("40 records: 40 other IP protocols\n"));
}

#[test]
fn random_ciphertext_is_not_mistaken_for_another_protocol() {
    let mut random = fastrand::Rng::with_seed(21);
    let records = (0..2000).map(|_| {
        let ciphertext = Vec::from_iter((0..96).map(|_| random.u8(..)));
        (START, in_ip(IPV4, 50, &with_header("00000101 00000001", &ciphertext)))
    });
    assert!(
        conversion_error(&write(&Vec::from_iter(records))).contains("2000 records: 2000 IPsec. ")
    );
}

#[test]
fn esp_cut_by_the_snap_length_is_not_reported_as_encrypted() {
    let refusal = conversion_error(&wrapped(RAW_IP_LINK, IPV4, |ip| {
        in_ip(IPV4, 50, &esp(0, 12, 4, ip))[..96].into()
    }));
    assert!(refusal.contains("capture with -s 0"), "{refusal}");
    assert!(!refusal.contains("cipher"), "{refusal}");
}

#[test]
fn a_truncated_or_corrupted_tunnel_packet_does_not_affect_other_flows() {
    let site = Site::on_loopback();
    let mut random = fastrand::Rng::with_seed(16);
    let ip = udp_packet(local(7006), local(5006), &rtp(9, 1));
    let mut records = stream(IPV4);
    for packet in TUNNELS.iter().chain(&RELAYS).map(|(_, wrap)| wrap(IPV4, &ip)) {
        for at in 0..packet.len() {
            let mut changed = packet.clone();
            changed[at] = random.u8(..);
            records.extend([packet[..at].to_vec(), changed].map(|ip| (START + 800_000, ip)));
        }
    }
    assert_eq!(convert(&site, &write(&records)).0.code, 0);
    assert_eq!(site.json("report.json")["calls"]["flow-1"]["media_packets"], 40);
}

#[test]
fn listen_decodes_a_bearer_that_was_captured_in_a_tunnel() {
    let site = Site::on_loopback();
    let bearer = convert(&site, &write(&stream(IPV4))).1;
    let mirrored = bearer.iter().map(|(time, ip)| (*time, gre(IPV6, "0000", "", ip)));
    site.write("mirrored.pcap", write(&Vec::from_iter(mirrored)));
    let listen_output = site.run_ok("listen --capture out.pcap");
    assert!(listen_output.contains("40 media packets"));
    assert!(listen_output == site.run_ok("listen --capture mirrored.pcap"));
}
