//! Tests the command-line tools in the sequences in which a user would run them.

use crate::support::pcap::{self, udp_packet};
use crate::support::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

/// Writes `in.pcap` with two groups, on ports 5000 and 5001. Each has a Floor Taken and then two seconds of speech.
/// Returns the speech packets.
fn write_input_capture(site: &Site) -> Vec<Vec<u8>> {
    let mut records = Vec::new();
    for frame in 0..=100 {
        for call in 0..2 {
            let datagram = if frame == 0 {
                floor_with_talker(TAKEN | ACK_WANTED, 1, 7 + call)
            } else {
                rtp(7 + call, frame)
            };
            records.push((
                u64::from(frame) * 20_000,
                udp_packet(local(7004), local(5000 + call as u16), &datagram),
            ));
        }
    }
    site.write("in.pcap", pcap::write(&records));
    records[2..].iter().map(|record| record.1[28..].to_vec()).collect()
}

/// Returns the RTP packets in a capture of inner packets, without the control messages.
fn rtp_in(capture: &[u8]) -> Vec<Vec<u8>> {
    let payloads = pcap::read(capture)
        .into_iter()
        .map(|(_, ip)| ip[if ip[0] == 0x45 { 28 } else { 48 }..].to_vec());
    payloads.filter(|payload| payload[1] != RTCP_APP).collect()
}

#[test]
fn demo_runs_with_no_arguments() {
    let out = Site::new().run_ok("demo");
    assert!(out.contains("217 packets sent, 217 arrived identical"), "{out}");
    assert!(out.contains("floor taken by sip:dispatch@example.org"), "{out}");
}

#[test]
fn listen_decodes_the_output_of_convert_for_every_kind_of_bearer() {
    let site = Site::new();
    let speech = write_input_capture(&site);
    let calls =
        call(0, "media_key = 'k1'\nfloor_key_out = 'k2'") + &call(1, "listen = '0.0.0.0:5001'");
    for extra in [
        "",
        "max_cid = 0",
        "max_cid = 16383",
        INNER_IPV6,
        "compression = 'none'",
        "compression = 'bmsc'",
        "multiplex = 'all'\nbmsc = '[::1]:6000'",
    ] {
        site.write(
            "mb2u.toml",
            keys(1..=3) + &bearer(0, &format!("control_key = 'k3'\n{extra}")) + &calls,
        );
        site.run_ok("convert in.pcap out.pcap --config mb2u.toml");
        let timeline = site.run_ok(
            "listen --capture out.pcap --config mb2u.toml --out inner.pcap --report heard.json",
        );
        assert!(rtp_in(&site.read("inner.pcap")) == speech, "{extra}");
        let summary = site.json("heard.json");
        assert_eq!(
            (&summary["groups"], &summary["elsewhere"]),
            (&json!({ "sip:g0@x": 100, "sip:g1@x": 100 }), &json!(2)),
            "the two Floor Acks are not addressed to the bearer"
        );
        for line in [
            "0.000 s  b0  sip:g0@x  floor taken by sip:007@ex",
            "0.020 s  b0  sip:g1@x  SSRC 00000008 talks",
            "32.000 s  b0  sip:g1@x  unmapped",
        ] {
            assert!(timeline.contains(line), "{timeline}");
        }
    }
    // `listen` needs only the keys and the address of the general purpose subchannel.
    site.write("keys.toml", keys(1..=3));
    assert!(
        site.run_ok(
            "listen --capture out.pcap --config keys.toml --general-purpose 239.10.0.1:40000"
        )
        .contains("sip:g0@x  SSRC 00000007 talks")
    );
}

#[test]
fn listen_explains_packets_simulates_loss_and_hints_at_a_wrong_max_cid() {
    let site = Site::new();
    write_input_capture(&site);
    site.write("mb2u.toml", bearer(0, "max_cid = 100") + &call(0, ""));
    site.run_ok("convert in.pcap out.pcap --config mb2u.toml --silence-ms 100");
    let listen = |flags: &str| {
        let out = site.run_ok(&format!(
            "listen --capture out.pcap --config mb2u.toml --report heard.json {flags}"
        ));
        (out, site.json("heard.json"))
    };
    let explained = listen("--explain --late-ms 150").0;
    assert!(explained.contains("CID 0   failed: no IR has set up this CID yet"), "{explained}");
    assert!(explained.contains("35 octets  CID 0   pt_0_crc3       header  2"), "{explained}");
    // Bursts of 3 lost packets are within the bearer's `loss_burst`, and bursts of 20 are not.
    let short_bursts = listen("--loss 30% --burst 3 --seed 5").1;
    let long_bursts = listen("--loss 0.5 --burst 20 --seed 3").1;
    assert!(short_bursts["skipped"].as_u64() > Some(15), "{short_bursts} {long_bursts}");
    assert_eq!(short_bursts["failed"], json!({}), "{short_bursts} {long_bursts}");
    assert!(long_bursts["failed"] != json!({}), "{short_bursts} {long_bursts}");
    assert_eq!(listen("--loss 30% --burst 3 --seed 5").1, short_bursts);
    assert!(site.run("listen --capture out.pcap").out.contains("Hint: the sender uses large CIDs"));
}

#[test]
fn a_replay_through_the_sidecar_reaches_listen_intact() {
    let site = Site::new();
    let speech = write_input_capture(&site);
    let sidecar =
        site.start_simple("dscp = 46\nouter_source = '127.0.0.1'", "media_key = 'k1'", "");
    let mut listener = site.spawn(
        "listen",
        &mut site.command(&format!(
            "listen --bind {} --config mb2u.toml --out inner.pcap",
            site.at(6000)
        )),
    );
    site.wait_for_log("listen", "listening");
    site.run_ok(&format!("replay in.pcap --to {} --pps 2000", site.at(5000)));
    sidecar.stop();
    listener.signal(Signal::SIGINT);
    assert_eq!(listener.exit_code(), Some(0));
    let packets_with_ssrc = |packets: &[Vec<u8>], ssrc| {
        packets.iter().filter(|packet| be32(packet, 8) == ssrc).cloned().collect::<Vec<_>>()
    };
    assert!([7, 8].iter().all(|&ssrc| packets_with_ssrc(&rtp_in(&site.read("inner.pcap")), ssrc)
        == packets_with_ssrc(&speech, ssrc)));
}

#[test]
fn ipv6_sockets_work_in_and_out() {
    let site = Site::new();
    let bmsc = std::net::UdpSocket::bind("[::1]:0").unwrap();
    bmsc.set_read_timeout(Some(TIMEOUT)).unwrap();
    let talker = std::net::UdpSocket::bind("[::1]:0").unwrap();
    let listen = std::net::UdpSocket::bind("[::1]:0").unwrap().local_addr().unwrap();
    let call_addresses = format!("listen = '{listen}'\nfrom = '{}'", talker.local_addr().unwrap());
    let _sidecar = site.start_simple(
        &format!("bmsc = '{}'\ncompression = 'none'", bmsc.local_addr().unwrap()),
        &call_addresses,
        "",
    );
    talker.send_to(&floor(TAKEN | ACK_WANTED, 1), listen).unwrap();
    talker.set_read_timeout(Some(TIMEOUT)).unwrap();
    assert_eq!(
        (receive(&talker)[0], &receive(&bmsc)[36..40]),
        (FLOOR_ACK_FIRST_OCTET, &b"MCMC"[..])
    );
}

#[test]
fn every_profile_is_written_by_init_is_valid_and_carries_a_call() {
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/profiles")).unwrap() {
        let path = entry.unwrap().path();
        let site = Site::new();
        site.run_ok(&format!("init --profile {}", path.file_stem().unwrap().display()));
        assert_eq!(
            (site.read("mb2u.toml"), site.run("init").code),
            (std::fs::read(&path).unwrap(), 2)
        );
        assert!(site.run_ok("check --config mb2u.toml").contains("MAX_CID"));
        let bench: Value = serde_json::from_str(
            &site.run_ok("bench --config mb2u.toml --calls 30 --duration 0.1 --rounds 1 --json"),
        )
        .unwrap();
        for relay in bench["relays"].as_array().unwrap() {
            assert!(relay["delivered"].as_u64() > Some(500), "{bench}");
            assert_eq!(relay["lost"], 0, "{bench}");
            assert_eq!(relay["wrong"], 0, "{bench}");
        }
    }
}

#[test]
fn html_reports_are_self_contained_and_escape_names() {
    let site = Site::new();
    write_input_capture(&site);
    site.write(
        "mb2u.toml",
        (bearer(0, "") + &call(0, ""))
            .replace(".c0", ".'<script>'")
            .replace(".b0", ".'<img src=x>'"),
    );
    site.run_ok("convert in.pcap out.pcap --config mb2u.toml --html convert.html");
    site.run_ok(
        "bench in.pcap --calls 4 --duration 0.1 --rounds 1 --port-per-call --html bench.html",
    );
    for (page, plots) in [(site.text("convert.html"), 1), (site.text("bench.html"), 2)] {
        assert_eq!(page.matches("<svg").count(), plots);
        assert!(!page.contains("<script"));
        assert!(!page.contains("<img"));
        assert!(!page.contains("href"));
    }
    assert!(site.text("convert.html").contains("&lt;script&gt;"));
}
