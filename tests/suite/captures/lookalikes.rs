//! Tests flow detection on other protocols that resemble RTP or RTCP, and on RTP that resembles other protocols.

use super::flows::record_between;
use super::*;
use serde_json::{Value, json};

/// Returns one record per payload, 20 ms apart, with `port` as both source and destination port.
fn exchange(port: u16, payloads: impl IntoIterator<Item = Vec<u8>>) -> Vec<Record> {
    (0..)
        .zip(payloads)
        .map(|(frame, payload)| record_between([1, 2], port, frame, &payload))
        .collect()
}

fn random_octets(random: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    (0..len).map(|_| random.u8(..)).collect()
}

/// Converts the records together with the reference call, and asserts that they do not change the output. Returns the
/// counts of the records that `convert` left out, by protocol.
fn left_out_beside_a_call(name: &str, mut records: Vec<Record>) -> Value {
    let site = Site::on_loopback();
    let call_alone = convert(&site, &write(&stream(IPV4))).1;
    records.extend(stream(IPV4));
    records.sort_by_key(|record| record.0);
    let (ran, output) = convert(&site, &write(&records));
    assert!(output == call_alone, "{name}: {}{}", ran.out, ran.err);
    let piped = through_a_pipe(&site, "convert - -", &write(&records));
    assert!(pcap::read(&piped.stdout) == call_alone, "{name}, through a pipe");
    site.json("report.json")["left_out"].take()
}

/// Returns a GTPv2-C Create Bearer Request. Misread as TURN ChannelData, the request appears to hold an RTP packet. The
/// RTP sequence number would be the low half of the TEID, and the RTP timestamp would be 256 times the GTP sequence
/// number.
fn gtpv2_c(teid: u32, sequence: u32) -> Vec<u8> {
    let header = format!("485f 003b {teid:08x} {sequence:06x}00 49 0001 00 05 5d 002a 00");
    with_header(&header, &[0; 42])
}

#[test]
fn gtpv2_c_beside_a_call_is_not_a_flow() {
    for (count, teid_step) in [(2, 2), (2, 1), (50, 1)] {
        let requests = (0..count).map(|n| gtpv2_c(0x8000_000a + teid_step * n, 9 + n));
        let requests = Vec::from_iter(requests);
        for port in [2123, 40_000] {
            let left_out = left_out_beside_a_call("GTPv2-C", exchange(port, requests.clone()));
            assert_eq!(left_out, json!({ "other UDP": count }));
        }
    }
    let mut cut = exchange(2123, (0..9).map(|n| gtpv2_c(0x8000_000a + n, n)));
    for (_, packet) in &mut cut {
        packet.truncate(60);
    }
    assert_eq!(left_out_beside_a_call("cut GTPv2-C", cut), json!({ "other UDP": 9 }));
}

#[test]
fn dns_netbios_diameter_and_random_data_are_not_flows_on_any_port() {
    const COUNT: u16 = 3000;
    let mut random = fastrand::Rng::with_seed(17);
    let mut messages = |make: fn(u16, &mut fastrand::Rng) -> Vec<u8>| {
        Vec::from_iter((0..COUNT).map(|n| make(n, &mut random)))
    };
    let responses = messages(|_, random| {
        let flags = [0x8180, 0x8181, 0x8182, 0x8183, 0x8580][random.usize(..5)];
        dns(random.u16(..), flags, random.u16(..4))
    });
    let queries =
        messages(|n, random| dns(0x8000 + n, [0x0100, 0x0110, 0x0120][random.usize(..3)], 0));
    let diameter = messages(|n, _| hex(&format!("01000014 80000118 00000000 {n:08x} {n:08x}")));
    let noise = messages(|_, random| random_octets(random, 200));
    let with_counter = messages(|n, random| {
        with_header(&format!("8060 {n:04x} {:08x} 00000001", random.u32(..)), &[0; 20])
    });
    for (name, usual_port, payloads) in [
        ("DNS responses", 53, responses),
        ("NetBIOS queries", 137, queries),
        ("Diameter", 3868, diameter),
        ("random data", 443, noise),
        ("a counter before a random field", 9, with_counter),
    ] {
        let records = [usual_port, 40_000].map(|port| exchange(port, payloads.clone())).concat();
        assert_eq!(
            left_out_beside_a_call(name, records),
            json!({ "other UDP": 2 * COUNT }),
            "{name}"
        );
    }
}

#[test]
fn encrypted_esp_in_udp_is_neither_rtp_nor_floor_control_whatever_its_spi() {
    let mut random = fastrand::Rng::with_seed(18);
    // The IV is a counter, as with AES-GCM, so there is a constant where RTP has its SSRC.
    for spi in ["80600001", "80cc0003"] {
        let packet = |n: u32| {
            with_header(&format!("{spi} {n:08x} {n:016x}"), &random_octets(&mut random, 80))
        };
        let packets = Vec::from_iter((100..130).map(packet));
        let on_another_port = left_out_beside_a_call(spi, exchange(40_000, packets.clone()));
        assert_eq!(on_another_port, json!({ "other UDP": 30 }));
        // ESP is recognized only from the second packet, which shows a constant SPI and a rising sequence number.
        let on_the_esp_port = left_out_beside_a_call(spi, exchange(4500, packets));
        assert_eq!(on_the_esp_port, json!({ "IPsec": 29, "other UDP": 1 }));
    }
}

#[test]
fn a_tunnel_whose_header_resembles_rtp_is_decapsulated() {
    let mut tcp = udp_packet(local(5060), local(5060), &[0; 40]);
    tcp[9] = 6;
    let vxlan = |n: u32| with_header(&format!("8800 {n:04x} {:06x}00", 42 + n), &in_ethernet(&tcp));
    let left_out = left_out_beside_a_call("VXLAN", exchange(4789, (1..=20).map(vxlan)));
    assert_eq!(left_out, json!({ "TCP": 20 }));
}

#[test]
fn every_packet_of_rtp_on_another_protocols_port_is_found() {
    const PORTS: [u16; 14] =
        [53, 123, 137, 138, 2123, 2152, 3478, 4500, 4754, 4789, 6081, 6635, 8472, 37008];
    let site = Site::on_loopback();
    let mut random = fastrand::Rng::with_seed(19);
    // If parsed as MPLS or GRE, these timestamps and this SSRC look like the start of an IPv4 header.
    let packet = |n: u16| {
        let timestamp = 0x4500_0000 + 20 * u32::from(n);
        rtp_with(0x4500_2000, 0x07f0 + n, timestamp, &random_octets(&mut random, 160))
    };
    let packets = Vec::from_iter((0..100).map(packet));
    let relayed = packets.iter().map(|packet| with_header("485f 00ac", packet));
    for payloads in [packets.clone(), relayed.collect()] {
        let mut records = PORTS.map(|port| exchange(port, payloads.clone())).concat();
        records.sort_by_key(|record| record.0);
        let ran = convert(&site, &write(&records)).0;
        assert!(ran.out.starts_with("1,400 packets in, 1,400 forwarded"), "{}{}", ran.out, ran.err);
        assert_eq!(site.json("report.json")["flows"].as_array().unwrap().len(), PORTS.len());
    }
}

#[test]
fn floor_control_from_several_senders_on_the_esp_port_is_not_mistaken_for_esp() {
    let site = Site::on_loopback();
    // If parsed as ESP, the RTCP header looks like an SPI, and the sender's SSRC like a sequence number.
    let messages = (1..=8).map(|sender| {
        let mut message = floor(TAKEN, sender.into());
        message[7] = sender;
        message
    });
    let speech = (0..10).map(|frame| rtp(1, frame));
    let ran = convert(&site, &write(&exchange(4500, messages.chain(speech)))).0;
    assert!(ran.out.starts_with("18 packets in"), "{}{}", ran.out, ran.err);
}

#[test]
fn short_flows_are_found() {
    let site = Site::on_loopback();
    // Each packet is a tuple of its arrival time (in 20 ms frames), payload type, sequence number and timestamp.
    for (name, packets) in [
        ("two packets", &[(0, 0, 1, 0), (1, 0, 2, 160)][..]),
        ("two that arrive together", &[(0, 96, 1, 0), (0, 96, 2, 320)]),
        ("two around a loss", &[(0, 96, 1, 0), (5, 96, 6, 1600)]),
        ("two around a pause", &[(0, 96, 1, 0), (3000, 96, 2, 960_000)]),
        ("two around the wrap", &[(0, 8, 65_535, u32::MAX), (1, 8, 0, 159)]),
        ("speech and comfort noise", &[(0, 0, 1, 0), (1, 13, 2, 160)]),
        ("a telephone event", &[(0, 101, 1, 800), (1, 101, 2, 800)]),
        ("a video frame", &[(0, 34, 1, 800), (0, 34, 2, 800), (0, 34, 3, 800)]),
        ("a duplicate", &[(0, 0, 1, 0), (0, 0, 1, 0), (1, 0, 2, 160)]),
        ("reordering", &[(0, 0, 2, 160), (0, 0, 1, 0), (1, 0, 3, 320)]),
    ] {
        let records = packets.iter().map(|&(frame, payload_type, sequence, timestamp)| {
            let mut packet = rtp_with(7, sequence, timestamp, &[1; 20]);
            packet[1] = payload_type;
            record_between([1, 2], 53, frame, &packet)
        });
        let ran = convert(&site, &write(&Vec::from_iter(records))).0;
        assert_eq!(ran.code, 0, "{name}: {}", ran.err);
        assert_eq!(site.json("report.json")["flows"][0]["packets"], packets.len(), "{name}");
    }
}

#[test]
fn encrypted_floor_control_on_a_nearby_port_is_matched_to_its_call() {
    let site = Site::on_loopback();
    let mut random = fastrand::Rng::with_seed(20);
    let srtcp = |_| [&floor(TAKEN, 1)[..8], &random_octets(&mut random, 48)].concat();
    let mut records = [exchange(5008, (0..2).map(srtcp)), stream(IPV4)].concat();
    records.sort_by_key(|record| record.0);
    let ran = convert(&site, &write(&records)).0;
    assert!(ran.out.starts_with("42 packets in"), "{}{}", ran.out, ran.err);
}
