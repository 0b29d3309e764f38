//! Tests how `convert` finds flows and calls in a capture when there is no configuration.

use super::*;
use serde_json::{Value, json};
use std::net::SocketAddr;

/// Returns a record of a datagram between two hosts in 192.0.2.0/24, with `port` as both source and destination port.
pub fn record_between(hosts: [u8; 2], port: u16, frame: u32, payload: &[u8]) -> Record {
    let [from, to] = hosts.map(|host| SocketAddr::from(([192, 0, 2, host], port)));
    (START + u64::from(frame) * 20_000, udp_packet(from, to, payload))
}

/// Returns a talk burst: a Floor Taken, 20 frames of speech and a Floor Idle. The speech has `speech_ssrc`, and the
/// Floor Taken names `granted_talker`.
pub fn talk_burst(
    media_port: u16,
    floor_port: u16,
    speech_ssrc: u32,
    granted_talker: u32,
) -> Vec<Record> {
    let speech =
        (1..=20).map(|frame| record_between([1, 2], media_port, frame, &rtp(speech_ssrc, frame)));
    let [taken, idle] = [(0, floor_with_talker(TAKEN, 1, granted_talker)), (21, floor(IDLE, 2))]
        .map(|(frame, message)| record_between([1, 2], floor_port, frame, &message));
    [taken].into_iter().chain(speech).chain([idle]).collect()
}

fn sorted_capture(mut records: Vec<Record>) -> Vec<u8> {
    records.sort_by_key(|record| record.0);
    write(&records)
}

/// Returns a capture with both directions of both legs of a call. The flows have SSRCs 1 to 4.
pub fn two_legs() -> Vec<u8> {
    let legs = [([1, 2], 5000), ([2, 3], 6000), ([3, 2], 6000), ([2, 1], 5000)];
    let packets = |frame| {
        (1..)
            .zip(legs)
            .map(move |(ssrc, (hosts, port))| record_between(hosts, port, frame, &rtp(ssrc, frame)))
    };
    write(&Vec::from_iter((0..10).flat_map(packets)))
}

#[test]
fn floor_control_is_matched_to_its_call_from_the_first_message() {
    let site = Site::on_loopback();
    for (case, first, second) in [
        ("on the media's port", talk_burst(5000, 5000, 7, 7), talk_burst(5002, 5002, 8, 8)),
        ("on the next port", talk_burst(5000, 5001, 17, 7), talk_burst(5002, 5003, 18, 8)),
        ("by the talker's SSRC", talk_burst(5000, 9002, 7, 7), talk_burst(5002, 9000, 8, 8)),
        ("on the nearest port", talk_burst(5000, 5002, 17, 7), talk_burst(5004, 5006, 18, 8)),
    ] {
        site.write("in", sorted_capture([first, second].concat()));
        site.write("piped.pcap", through_a_pipe(&site, "convert - -", &site.read("in")).stdout);
        let summary = site.run_ok("convert in out.pcap");
        assert!(
            summary.starts_with("44 packets in, 44 forwarded, dropped: none\n\n"),
            "{case}: {summary}"
        );
        for output in ["out.pcap", "piped.pcap"] {
            let listen_output = site.run_ok(&format!("listen --capture {output}"));
            for (flow, user) in [(1, "007"), (2, "008")] {
                let line = format!("sip:flow-{flow}@example.org  floor taken by sip:{user}@ex");
                assert!(
                    listen_output
                        .lines()
                        .any(|found| found.contains(" 0.000 ") && found.ends_with(&line)),
                    "{case}, {output}: {listen_output}"
                );
            }
        }
    }
}

#[test]
fn ambiguous_floor_control_is_matched_by_the_servers_port_layout() {
    let site = Site::on_loopback();
    for (floor_ports, ssrcs) in [([5008, 5010, 5012], [11, 12, 13]), ([9000, 9002, 9004], [7; 3])] {
        let call = |n: usize| {
            let mut records = talk_burst(5000 + 2 * n as u16, floor_ports[n], ssrcs[n], 7);
            // Set the last digit of the granted party's user ID.
            records[0].1[48] = b'1' + n as u8;
            records
        };
        convert(&site, &sorted_capture((0..3).flat_map(call).collect()));
        let listen_output = site.run_ok("listen --capture out.pcap");
        for n in 1..=3 {
            assert!(
                listen_output
                    .contains(&format!("flow-{n}@example.org  floor taken by sip:00{n}@ex")),
                "{listen_output}"
            );
        }
    }
}

#[test]
fn every_record_that_is_left_out_is_counted() {
    let site = Site::on_loopback();
    let stray = record_between([8, 9], 4000, 3, &floor(TAKEN, 1));
    let ran =
        convert(&site, &sorted_capture([other_traffic(), stream(IPV4), vec![stray]].concat())).0;
    assert!(
        ran.out.contains("\nLeft out: 1 RTCP of no flow, 1 SIP, 1 TCP, 3 other UDP\n"),
        "{}",
        ran.out
    );
    let report = site.json("report.json");
    let left_out = report["left_out"].as_object().unwrap().values().filter_map(Value::as_u64);
    assert_eq!(left_out.sum::<u64>() + 40, report["capture"]["records"]);
}

#[test]
fn six_hundred_calls_get_enough_cids_unless_the_user_sets_the_limit() {
    let site = Site::on_loopback();
    let packets = |frame| {
        (0..600).map(move |call| {
            record_between([1, 2], 5000 + 2 * call, frame, &rtp(call.into(), frame))
        })
    };
    let ran = convert(&site, &write(&Vec::from_iter((0..50).flat_map(packets)))).0;
    assert!(
        ran.out.contains("MAX_CID is 1023, since up to 600 talkers need a CID at once"),
        "{}",
        ran.out
    );
    let bearer = site.json("report.json")["bearers"]["default"].take();
    assert_eq!(
        (&bearer["media_packets"], &bearer["media_without_cid"]),
        (&json!(30_000), &json!(0))
    );
    assert!(bearer["header_octets_after"].as_u64() < Some(30_000 * 10));
    assert!(
        site.run_ok("listen --capture out.pcap --max-cid 1023").contains("30,000 media packets")
    );
    let limited = site.run("convert in out.pcap --max-cid 15");
    assert!(limited.err.contains("found no free CID"));
    assert!(!limited.out.contains("MAX_CID is"));
}

#[test]
fn flows_are_listed_and_picked_by_number_ssrc_or_address() {
    let site = Site::on_loopback();
    site.write("in", two_legs());
    for (choice, expected) in [
        ("2", &["flow-2"][..]),
        ("flow-1,4", &["flow-1", "flow-4"]),
        ("0x3", &["flow-3"]),
        ("192.0.2.3", &["flow-2", "flow-3"]),
        ("192.0.2.2:5000 --flow 2", &["flow-1", "flow-2", "flow-4"]),
    ] {
        let summary = site.run_ok(&format!("convert in out.pcap --report r.json --flow {choice}"));
        let report = site.json("r.json");
        assert!(report["calls"].as_object().unwrap().keys().eq(expected), "{choice}: {summary}");
        assert_eq!(summary.matches(" left out\n").count(), 4 - expected.len(), "{summary}");
        assert_eq!(report["left_out"]["of flows that were not chosen"], 40 - 10 * expected.len());
        assert_eq!(report["flows"][2]["source"], "192.0.2.3:6000");
    }
    let ran = site.run("convert in out.pcap --flow 5");
    assert_eq!(ran.code, 2);
    assert!(ran.err.contains("none of the capture's flows"));
    assert!(ran.err.contains("0x00000004"));
    site.write("mb2u.toml", call(0, "listen = '0.0.0.0:5000'"));
    let summary = site.run_ok("convert in out.pcap --config mb2u.toml");
    assert!(summary.contains("\nLeft out: 20 RTP and RTCP for no call\n"), "{summary}");
    let summary = site.run_ok("convert in out.pcap --config mb2u.toml --flow 1,2");
    assert!(summary.starts_with("10 packets in"), "{summary}");
    assert!(summary.contains("10 RTP and RTCP for no call"), "{summary}");
}

#[test]
fn the_headline_of_the_html_report_states_the_result() {
    let site = Site::on_loopback();
    site.write("in", write(&stream(IPV4)));
    site.run_ok("convert in out.pcap --html page.html --late-entry-ms 300");
    let page = site.text("page.html");
    let headline = page.split_once("<h1>").unwrap().1.split_once("</h1>").unwrap().0;
    assert!(headline.starts_with("Header compression saves "), "{headline}");
    assert!(headline.contains("such groups talking at once instead of"), "{headline}");
    assert!(headline.ends_with("hears speech within 300 ms."), "{headline}");
}
