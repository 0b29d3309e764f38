//! Tests how the tools read capture files. The same traffic must produce the same result however it was captured and
//! saved.

mod flows;
mod formats;
mod links;
mod lookalikes;
mod outputs;
mod pcapng;
mod replays;
mod tunnels;

use crate::support::pcap::{Record, udp_packet, write, write_as};
use crate::support::*;
use std::io::Write;

/// The timestamp of the first record, in microseconds since the Unix epoch.
const START: u64 = 1_700_000_000_000_000;

const RAW_IP_LINK: u32 = 101;

// Names for the values of the parameters `ipv6`, `big_endian` and `nanoseconds`.
const IPV4: bool = false;
const IPV6: bool = true;
const LITTLE_ENDIAN: bool = false;
const BIG_ENDIAN: bool = true;
const MICROSECONDS: bool = false;
const NANOSECONDS: bool = true;

/// Returns the reference call: 40 RTP packets, 20 ms apart.
fn stream(ipv6: bool) -> Vec<Record> {
    let [from, to] = if ipv6 {
        ["[2001:db8::1]:7004", "[2001:db8::2]:5004"]
    } else {
        ["192.0.2.1:7004", "192.0.2.2:5004"]
    };
    (0..40)
        .map(|frame| {
            (
                START + u64::from(frame) * 20_000,
                udp_packet(from.parse().unwrap(), to.parse().unwrap(), &rtp(7, frame)),
            )
        })
        .collect()
}

fn framed(header: &[u8], trailer: &[u8], records: &[Record]) -> Vec<Record> {
    records.iter().map(|(time, ip)| (*time, [header, ip, trailer].concat())).collect()
}

fn padded(bytes: &[u8]) -> Vec<u8> {
    [bytes, &[0; 3][..bytes.len().next_multiple_of(4) - bytes.len()]].concat()
}

/// Returns two MAC addresses followed by `rest`, which starts with an EtherType or a length.
fn ethernet(rest: &[u8]) -> Vec<u8> {
    [&[2; 12][..], rest].concat()
}

/// Returns a pcapng file whose records alternate between two interfaces. Interface 0 is raw IP with microsecond
/// timestamps, and interface 1 is Ethernet with nanosecond timestamps.
fn pcapng(records: &[Record]) -> Vec<u8> {
    let block = |kind: u32, words: &[u32], bytes: &[u8]| {
        let len = 12 + 4 * words.len() + bytes.len().next_multiple_of(4);
        let mut block: Vec<u8> = [kind, len as u32]
            .iter()
            .chain(words)
            .flat_map(|word| word.to_le_bytes())
            .chain(bytes.iter().copied())
            .collect();
        block.resize(len - 4, 0);
        [&block[..], &(len as u32).to_le_bytes()].concat()
    };
    let mut file = [
        block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, !0, !0], &[]),
        block(1, &[101, 0], &[]),
        block(1, &[1, 0, 0x1_0009, 9, 0], &[]),
    ]
    .concat();
    for (interface, (time, ip)) in [0, 1].into_iter().cycle().zip(records) {
        let (ticks, frame) = if interface == 0 {
            (*time, ip.clone())
        } else {
            (time * 1000, [&ethernet(&[8, 0]), &ip[..]].concat())
        };
        file.extend(block(
            6,
            &[
                interface,
                (ticks >> 32) as u32,
                ticks as u32,
                frame.len() as u32,
                frame.len() as u32,
            ],
            &frame,
        ));
    }
    file
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Splits each packet into two IP fragments, and puts the second fragment first.
fn fragmented(records: &[Record]) -> Vec<Record> {
    let split = |(id, (time, ip)): (u8, &Record)| {
        let (header, udp) = ip.split_at(if ip[0] == 0x45 { 20 } else { 40 });
        [(&udp[24..], 3, 0), (&udp[..24], 0, 1)].map(|(part, offset, more): (&[u8], u8, u8)| {
            match ip[0] {
                0x45 => (
                    *time,
                    [
                        &[0x45, 0, 0, 20 + part.len() as u8, 0, id, more << 5, offset],
                        &header[8..],
                        part,
                    ]
                    .concat(),
                ),
                _ => (
                    *time,
                    [
                        &header[..5],
                        &[8 + part.len() as u8, 44],
                        &header[7..],
                        &[17, 0, 0, offset << 3 | more, 0, 0, 0, id],
                        part,
                    ]
                    .concat(),
                ),
            }
        })
    };
    (0..).zip(records).flat_map(split).collect()
}

/// Returns a DNS message with one question. It has an answer count, but no answer records.
fn dns(id: u16, flags: u16, answers: u16) -> Vec<u8> {
    let header = format!("{id:04x} {flags:04x} 0001 {answers:04x} 0000 0000");
    with_header(&header, b"\x07example\x03org\0\0\x01\0\x01")
}

/// Returns five records that belong to no RTP flow.
fn other_traffic() -> Vec<Record> {
    let sip = udp_packet(local(5060), local(5060), b"INVITE sip:fire@example.org SIP/2.0\r\n\r\n");
    let mut tcp = sip.clone();
    tcp[9] = 6;
    // Two DNS responses and one stray datagram, all of which look like RTP.
    let others = [
        udp_packet(local(53), local(40_000), &dns(0x8011, 0x8182, 0)),
        udp_packet(local(53), local(40_000), &dns(0x8012, 0x8183, 0)),
        udp_packet(local(4500), local(4500), &rtp(2, 1)),
    ];
    [sip, tcp].into_iter().chain(others).map(|ip| (START, ip)).collect()
}

/// Runs `mb2u convert` on `file`. Returns the command's result and the output's records, and leaves the JSON summary in
/// `report.json`.
fn convert(site: &Site, file: &[u8]) -> (CommandResult, Vec<Record>) {
    site.write("in", file);
    let ran = site.run("convert in out.pcap --report report.json");
    let records = if ran.code == 0 { pcap::read(&site.read("out.pcap")) } else { vec![] };
    (ran, records)
}

fn through_a_pipe(site: &Site, arguments: &str, input: &[u8]) -> std::process::Output {
    let (reader, mut writer) = std::io::pipe().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || writer.write_all(input).unwrap());
        site.command(arguments).stdin(reader).output().unwrap()
    })
}

/// Asserts that each file converts to the same output as a raw IP capture of [`stream`], with nothing left out.
fn assert_same_as_plain_capture(
    files: impl IntoIterator<Item = (impl std::fmt::Display, Vec<u8>)>,
) {
    let site = Site::on_loopback();
    let expected = convert(&site, &write(&stream(IPV4))).1;
    for (name, file) in files {
        let (ran, records) = convert(&site, &file);
        let is_complete = ran.err.is_empty() && !ran.out.contains("Left out");
        assert!(records == expected, "{name}: {}{}", ran.out, ran.err);
        assert!(is_complete, "{name}: {}{}", ran.out, ran.err);
    }
}

/// Asserts that `mb2u convert` fails on `file` with exit code 1, and returns its standard error.
fn conversion_error(file: &[u8]) -> String {
    let ran = convert(&Site::on_loopback(), file).0;
    assert_eq!(ran.code, 1, "{}{}", ran.out, ran.err);
    ran.err
}

/// Returns a capture of [`stream`] in which `wrap` has encapsulated each packet.
fn wrapped(link_type: u32, ipv6: bool, wrap: impl Fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let records = stream(ipv6).into_iter().map(|(time, ip)| (time, wrap(&ip)));
    write_as(link_type, LITTLE_ENDIAN, MICROSECONDS, &Vec::from_iter(records))
}

fn hex(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// Returns `header`, which is given in hexadecimal, followed by `rest`.
fn with_header(header: &str, rest: &[u8]) -> Vec<u8> {
    [&hex(header), rest].concat()
}

fn ether_type(ip: &[u8]) -> &'static str {
    if ip[0] >> 4 == 4 { "0800" } else { "86dd" }
}

fn in_ethernet(ip: &[u8]) -> Vec<u8> {
    ethernet(&with_header(ether_type(ip), ip))
}

#[test]
fn every_container_link_type_and_ip_version_produces_the_same_output() {
    let site = Site::on_loopback();
    let v4 = stream(IPV4);
    let v6 = stream(IPV6);
    let expected = convert(&site, &write(&v4)).1;
    assert_eq!(
        (expected[0].0, expected.last().unwrap().0, &site.json("report.json")["packets_forwarded"]),
        (START, START + 31_380_000, &40.into())
    );
    let link = |link_type, header: &[u8], trailer: &[u8], records| {
        write_as(link_type, LITTLE_ENDIAN, MICROSECONDS, &framed(header, trailer, records))
    };
    for (name, file) in [
        ("big-endian", write_as(RAW_IP_LINK, BIG_ENDIAN, MICROSECONDS, &v4)),
        ("nanoseconds", write_as(RAW_IP_LINK, LITTLE_ENDIAN, NANOSECONDS, &v4)),
        ("big-endian nanoseconds", write_as(RAW_IP_LINK, BIG_ENDIAN, NANOSECONDS, &v4)),
        ("pcapng", pcapng(&v4)),
        ("gzip", gzip(&pcapng(&v4))),
        ("IPv6", write(&v6)),
        ("Ethernet with a trailer", link(1, &ethernet(&[8, 0]), &[0xee; 4], &v4)),
        ("VLAN", link(1, &ethernet(&[0x81, 0, 0, 5, 0x86, 0xdd]), &[0xee; 4], &v6)),
        ("two VLAN tags", link(1, &ethernet(&[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6, 8, 0]), &[], &v4)),
        ("cooked v1", link(113, &[&[0; 14][..], &[8, 0]].concat(), &[], &v4)),
        ("cooked v2", link(276, &[&[8, 0][..], &[0; 18]].concat(), &[], &v4)),
        ("BSD loopback", link(0, &[30, 0, 0, 0], &[], &v6)),
        ("IPv4 fragments", write(&fragmented(&v4))),
        ("IPv6 fragments", write(&fragmented(&v6))),
        ("other traffic", write(&[other_traffic(), v4.clone()].concat())),
    ] {
        let (ran, records) = convert(&site, &file);
        assert!(records == expected, "{name}: {}", ran.err);
        assert!(ran.err.is_empty(), "{name}: {}", ran.err);
    }
    site.write("in", gzip(&write(&v4)));
    let piped = site
        .command("convert - -")
        .stdin(std::fs::File::open(site.path("in")).unwrap())
        .output()
        .unwrap();
    assert_eq!(pcap::read(&piped.stdout), expected);
}

#[test]
fn timestamps_that_go_back_or_jump_by_years_lose_nothing_and_the_output_stays_in_order() {
    let site = Site::on_loopback();
    for shift in [-50_000, -3_600_000_000, 300_000_000_000_000, -300_000_000_000_000] {
        let mut records = stream(IPV4);
        for record in &mut records[20..30] {
            record.0 = record.0.strict_add_signed(shift);
        }
        let output = convert(&site, &write(&records)).1;
        assert!(output.is_sorted_by_key(|record| record.0));
        assert!(output.last().unwrap().0 <= START + 31_380_000);
        assert_eq!(site.json("report.json")["packets_forwarded"], 40);
    }
}

#[test]
fn a_truncated_file_is_converted_up_to_the_cut_with_a_warning() {
    let site = Site::on_loopback();
    for (file, cut) in [
        (write(&stream(IPV4)), 10),
        (write(&stream(IPV4)), 80),
        (pcapng(&stream(IPV4)), 10),
        (gzip(&write(&stream(IPV4))), 30),
    ] {
        let ran = convert(&site, &file[..file.len() - cut]).0;
        assert_eq!(ran.code, 0, "{}{}", ran.out, ran.err);
        assert!(ran.err.contains("cut short"), "{}{}", ran.out, ran.err);
        assert!(ran.out.starts_with("39 packets in"), "{}{}", ran.out, ran.err);
    }
}

#[test]
fn packets_cut_by_the_snap_length_are_counted_and_reported() {
    let site = Site::on_loopback();
    let mut records = stream(IPV4);
    for record in &mut records[5..8] {
        record.1.truncate(50);
    }
    let ran = convert(&site, &write(&records)).0;
    assert!(ran.err.contains("3 UDP datagrams are cut short by the snap length"));
    assert!(ran.out.contains("37 forwarded, dropped: 3 truncated"));
}

#[test]
fn a_file_that_is_not_a_capture_of_rtp_is_refused_and_the_input_is_never_overwritten() {
    let site = Site::on_loopback();
    let huge_record = [&write(&[])[..], &[0; 8], &[0xff, 0xff, 0xff, 0x7f], &[0; 100]].concat();
    for (file, expected) in [
        (
            write(&other_traffic()),
            "holds no RTP flow. It holds 5 records: 1 SIP, 3 other UDP, 1 TCP",
        ),
        (
            write_as(143, LITTLE_ENDIAN, MICROSECONDS, &stream(IPV4)),
            "40 of link type 143 (DOCSIS). If Wireshark",
        ),
        (
            write_as(999, LITTLE_ENDIAN, MICROSECONDS, &stream(IPV4)),
            "40 of link type 999. If Wireshark",
        ),
        (write(&[]), "It holds 0 records"),
        (vec![], "it is empty"),
        (b"v=0\r\nm=audio 5004 RTP/AVP 96\r\n".into(), "no pcap or pcapng header"),
        (huge_record, "over the limit of 4 MiB"),
    ] {
        let ran = convert(&site, &file).0;
        assert_eq!(ran.code, 1, "{expected}: {}", ran.err);
        assert!(ran.err.contains(expected), "{expected}: {}", ran.err);
    }
    site.write("in", write(&stream(IPV4)));
    let redirected = run_to_completion(
        site.command("convert - in").stdin(std::fs::File::open(site.path("in")).unwrap()),
    );
    assert_eq!(redirected.code, 2);
    assert_eq!((site.run("convert in in").code, site.read("in")), (2, write(&stream(IPV4))));
}
