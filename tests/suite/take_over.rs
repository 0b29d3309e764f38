//! Tests the state that a new process has after it takes over from a running one.

use crate::support::*;
use mb2u::srtp::{Receiver, Roc, Sender};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::io::Read;
use std::time::Duration;

/// Flags that lengthen the timers and keep stale speech, so that the sidecar sends exactly what the test causes.
const QUIET: &str = "--map-repeat-ms 600000 --silence-ms 3600000 --stale-ms 0";

/// Receives and returns the packets up to and including the next media packet.
fn receive_until_media(bmsc: &mut Bmsc) -> Vec<InnerPacket> {
    let mut packets = vec![bmsc.next()];
    while !packets[packets.len() - 1].is_media() {
        packets.push(bmsc.next());
    }
    packets
}

fn conversations(site: &Site) -> Value {
    let mut all: Vec<_> =
        serde_json::from_value(site.get("/v1/status")["conversations"].take()).unwrap();
    all.sort_by_key(|conversation: &Value| conversation["call"].to_string());
    all.into()
}

#[test]
fn the_take_over_flag_causes_a_normal_start_if_no_sidecar_is_running_even_after_a_kill() {
    let site = Site::new();
    site.configure(&bearer(0, ""));
    drop(site.start("--take-over"));
    site.start("--take-over").stop();
    assert!(!site.path("state/api").exists());
}

#[test]
fn a_take_over_preserves_the_talker_the_floor_sequence_number_and_the_replay_window() {
    let site = Site::new();
    let mut bmsc = site.bmsc(0);
    let server = site.socket(7000);
    let flags = "--map-repeat-ms 200 --stale-ms 0";
    let mut sidecar = site.start_simple("multiplex = 'all'", "floor_key_in = 'k3'", flags);
    let mut sender = Sender::new(&key(3), &mb2u::srtp::Ledgers::in_memory()).unwrap();
    let mut protect = |message: Vec<u8>| {
        let mut packet = Vec::new();
        sender.protect(Duration::ZERO, &message, &mut packet).unwrap();
        packet
    };
    let request = protect(floor(REQUEST, 0));
    for packet in [&request, &protect(with_floor_indicator(floor(TAKEN, 7), EMERGENCY))] {
        server.send_to(packet, site.at(5000)).unwrap();
    }
    let before = site.status_after_packets(2)["conversations"].take();
    assert_eq!(before[0]["urgency"], "emergency");

    site.take_over(&mut sidecar, flags);
    assert_eq!(conversations(&site), before);
    for packet in [&request, &protect(floor(IDLE, 6))] {
        server.send_to(packet, site.at(5000)).unwrap();
    }
    assert_eq!(site.status_after_packets(2)["dropped"], json!({ "duplicate": 2 }));
    server.send_to(&rtp(1, 0), site.at(5000)).unwrap();
    assert!(!kinds(&receive_until_media(&mut bmsc)).contains(&PacketKind::Unmap));
    // On a shared media port, each Map is followed by the current talker's Floor Taken.
    while bmsc.next().kind() != PacketKind::Map {}
    assert_eq!(bmsc.next().kind(), PacketKind::Floor(TAKEN));
}

#[test]
fn handsets_see_only_new_irs_and_every_conversation_keeps_its_state() {
    let site = Site::new();
    let mut bmsc = site.bmsc(0);
    let server = site.socket(7000);
    let calls: String = (0..4).map(|n| call(n, "")).collect();
    site.configure(&(bearer(0, "subchannel_ports = '40002-40005'\njoin_ms = 60000") + &calls));
    let mut sidecar = site.start(QUIET);
    for command in ["c0/map", "c0/unmap", "c1/map", "c0/map", "c2/map", "c3/unicast?hold=true"] {
        assert_eq!(site.request("POST", &format!("/v1/calls/{command}"), "").0, 204);
    }
    let mut talk = |frames: std::ops::Range<u32>| {
        let send_frame = |frame| {
            server.send_to(&rtp(1, frame), site.at(5001)).unwrap();
            receive_until_media(&mut bmsc)
        };
        frames.flat_map(send_frame).collect::<Vec<_>>()
    };
    // By the last of these packets, the ROHC header has its steady-state size.
    let steady = talk(0..40).pop().unwrap();
    let before = conversations(&site);
    let states = Vec::from_iter(
        before.as_array().unwrap().iter().map(|conversation| &conversation["state"]),
    );
    assert_eq!(states, ["active", "active", "waiting", "held"]);

    site.take_over(&mut sidecar, QUIET);
    site.take_over(&mut sidecar, &format!("{QUIET} --workers 3"));
    let after = talk(40..60);
    assert_eq!(conversations(&site), before);
    assert_eq!(media(&after), Vec::from_iter((40..60).map(|frame| rtp(1, frame))));
    assert_eq!(after.len(), 20);
    assert!(after.iter().all(|inner| inner.rohc.cid == steady.rohc.cid));
    assert_eq!(after[0].rohc.format, mb2u::rohc::Format::Ir);
    assert!(after[10..].iter().all(|inner| inner.compressed_len == steady.compressed_len));

    // The waiting conversation gets the released subchannel, and all of the state survives a kill.
    site.request("POST", "/v1/calls/c0/unmap", "");
    let before = conversations(&site);
    assert_eq!((&before[1]["call"], &before[1]["state"]), (&json!("c2"), &json!("active")));
    drop(sidecar);
    let _sidecar = site.start(QUIET);
    let states_and_addresses = |all: Value| {
        Vec::from_iter(
            all.as_array()
                .unwrap()
                .iter()
                .map(|entry| (entry["state"].clone(), entry["media"].clone())),
        )
    };
    assert_eq!(states_and_addresses(conversations(&site)), states_and_addresses(before));
}

#[test]
fn an_implied_roc_continues_and_a_later_kill_repeats_no_index() {
    let site = Site::new();
    let mut bmsc = site.bmsc(0);
    let server = site.socket(7000);
    site.configure(
        &(keys([2, 1])
            + "roc = 'implied'\n"
            + &bearer(0, "control_key = 'k2'")
            + &call(0, "media_key = 'k1'")),
    );
    let mut sidecar = site.start(QUIET);
    let mut handset = Receiver::new(&key(1).with_roc(Roc::Implied));
    let mut maps = Vec::new();
    for frame in [65_534, 65_535, 65_536, 65_537] {
        server.send_to(&rtp(1, frame), site.at(5000)).unwrap();
        let mut packets = receive_until_media(&mut bmsc);
        let mut clear = Vec::new();
        handset.unprotect(&packets.pop().unwrap().payload, &mut clear).unwrap();
        assert_eq!(clear, rtp(1, frame));
        maps.extend(packets);
        site.take_over(&mut sidecar, QUIET);
    }
    drop(sidecar);
    let _sidecar = site.start(QUIET);
    assert_eq!(maps.len(), 1);
    assert!(nonce(&bmsc.next().payload).3 > nonce(&maps[0].payload).3);
}

#[test]
fn a_changed_configuration_unmaps_only_affected_conversations_and_reports_changed_announcements() {
    let site = Site::new();
    let mut bmscs = [0, 1].map(|n| site.bmsc(n));
    let server = site.socket(7000);
    let east =
        |extra: &str| bearer(1, &format!("area = 'east'\n{extra}")) + &call(2, "areas = ['east']");
    site.configure(&(bearer(0, "") + &call(0, "") + &call(1, "") + &east("")));
    let mut sidecar = site.start(QUIET);
    for (port, bmsc) in [(5000, 0), (5001, 0), (5002, 1)] {
        server.send_to(&rtp(1, 0), site.at(port)).unwrap();
        receive_until_media(&mut bmscs[bmsc]);
    }
    site.configure(&(bearer(0, "") + &call(0, "") + &east("subchannel_ports = '41000-41099'")));
    site.take_over(&mut sidecar, QUIET);
    let [kept, moved] = [(5000, 0), (5002, 1)].map(|(port, bmsc)| {
        server.send_to(&rtp(1, 1), site.at(port)).unwrap();
        Vec::from_iter(
            receive_until_media(&mut bmscs[bmsc])
                .iter()
                .map(|inner| (inner.kind(), inner.to.port())),
        )
    });
    assert_eq!(kept, [(PacketKind::Unmap, 40005), (PacketKind::Media, 40002)]);
    assert_eq!(
        moved,
        [(PacketKind::Unmap, 40003), (PacketKind::Map, 40000), (PacketKind::Media, 41002)]
    );
    let events = site.get("/v1/events/poll?since=3");
    let changed =
        events.as_array().unwrap().iter().filter(|event| event["event"] == "announcement_changed");
    assert_eq!(Vec::from_iter(changed.map(|event| &event["bearer"])), ["b1"]);
    // The port of the removed call c1 is free.
    site.socket(5001);
}

#[test]
fn api_changes_to_an_object_survive_take_overs_until_its_table_in_the_file_changes_or_a_reload() {
    let site = Site::new();
    let member = "[calls.c1.members.filed]\nmedia = '127.0.0.1:7100'\n";
    let file = |c3_extra: &str| {
        keys([1])
            + &bearer(0, "")
            + &call(0, "")
            + &call(1, "")
            + member
            + &call(2, "")
            + &call(3, c3_extra)
    };
    site.configure(&file(""));
    let mut sidecar = site.start("");
    site.put("/v1/keys/k1", &key_json(9));
    for (method, path, body) in [
        ("PATCH", "c0", r#"{"priority":7}"#),
        ("DELETE", "c1/members/filed", ""),
        ("DELETE", "c2", ""),
        ("PATCH", "c3", r#"{"priority":7}"#),
    ] {
        assert!(site.request(method, &format!("/v1/calls/{path}"), body).0 < 300);
    }
    let changed_values = || {
        let calls = site.get("/v1/calls");
        let exists = |value: &Value| !value.is_null();
        json!([
            site.get("/v1/keys/k1")["mki"],
            calls["c0"]["priority"],
            exists(&calls["c1"]["members"]["filed"]),
            exists(&calls["c2"]),
            calls["c3"]["priority"]
        ])
    };
    site.configure(&file("priority = 3"));
    site.take_over(&mut sidecar, "");
    assert_eq!(changed_values(), json!(["09090909", 7, false, false, 3]));
    site.configure(&file(""));
    site.take_over(&mut sidecar, "");
    assert_eq!(changed_values(), json!(["09090909", 7, false, false, 0]));
    sidecar.signal(Signal::SIGHUP);
    site.wait_for_log("run", "configuration reloaded");
    site.take_over(&mut sidecar, "");
    assert_eq!(changed_values(), json!(["01010101", 0, true, true, 0]));
}

#[test]
fn a_partial_request_a_long_poll_and_an_event_stream_survive() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    let mut sidecar = site.start_simple("", "", "");
    let _event_stream = site.spawn("events", &mut site.command("ctl events --since 0"));
    site.request("POST", "/v1/calls/c0/map", "");
    eventually("the first event is printed", || site.text("events.out").contains("id: 1\n"));
    let mut partial_request = KeepAliveConnection::to(&site);
    let mut long_poll = KeepAliveConnection::to(&site);
    for connection in [&mut partial_request, &mut long_poll] {
        assert_eq!(connection.request("GET", "/v1/keys", "").0, 200);
    }
    partial_request.write("GET /v1/calls/c0 HT");
    long_poll.write("GET /v1/events/poll?since=1&wait_ms=60000 HTTP/1.1\r\n\r\n");
    let mut tap = site.send_request("GET", "/v1/bearers/b0/tap", "", "").unwrap();
    tap.read_exact(&mut [0; 12]).unwrap();

    site.take_over(&mut sidecar, "");
    partial_request.write("TP/1.1\r\n\r\n");
    assert_eq!(partial_request.read_response().1["group"], "sip:g0@x");
    site.request("POST", "/v1/calls/c0/unmap", "");
    assert_eq!(long_poll.read_response().0, 200);
    assert_eq!(
        long_poll.request("GET", "/v1/events/poll?wait_ms=9000", "").1[0]["event"],
        "mapped"
    );
    tap.read_to_end(&mut Vec::new()).unwrap();
    eventually("the next event is printed", || site.text("events.out").contains("id: 2\n"));
    assert_eq!(site.text("events.out").matches("id:").count(), 2);
}

#[test]
fn the_unicast_source_port_and_a_bearers_unreachable_state_are_preserved() {
    let site = Site::new();
    let server = site.socket(7000);
    let member = site.socket(7100);
    let listening_member = "[calls.c0.members.m]\nmedia = '127.0.0.1:7100'\nlistening = true";
    site.configure(&(bearer(0, "") + &call(0, "") + listening_member));
    let mut sidecar = site.start("--stale-ms 0");
    site.request("POST", "/v1/calls/c0/map", "");
    let is_reachable = || site.get("/v1/status")["bearers"]["b0"]["reachable"] == true;
    eventually("the BM-SC is reported unreachable", || !is_reachable());
    let source_of = |frame| {
        server.send_to(&rtp(1, frame), site.at(5000)).unwrap();
        receive_source(&member)
    };
    let before = source_of(0);
    site.take_over(&mut sidecar, "--stale-ms 0");
    assert_eq!(source_of(1), before);
    let _bmsc = site.bmsc(0);
    eventually("the BM-SC is back", is_reachable);
    let events = site.get("/v1/events/poll");
    let events = Vec::from_iter(events.as_array().unwrap().iter().map(|event| &event["event"]));
    assert_eq!(events, ["mapped", "bmsc_unreachable", "bmsc_reachable"]);
}

#[test]
fn sigusr2_starts_the_new_process_and_notifies_the_supervisor_of_its_pid() {
    let site = Site::new();
    site.configure(&bearer(0, ""));
    let supervisor = std::os::unix::net::UnixDatagram::bind(site.path("notify")).unwrap();
    supervisor.set_read_timeout(Some(TIMEOUT)).unwrap();
    let mut command = site.command("run --config mb2u.toml");
    let mut old = site.spawn("run", command.env("NOTIFY_SOCKET", site.path("notify")));
    site.wait_for_log("run", " ready ");
    old.signal(Signal::SIGUSR2);
    let mut notifications = std::iter::repeat_with(|| {
        let mut buffer = [0; 99];
        let len = uninterrupted(|| supervisor.recv(&mut buffer)).unwrap();
        String::from_utf8_lossy(&buffer[..len]).into_owned()
    });
    let new_pid = notifications
        .find_map(|notification| {
            notification.strip_prefix("MAINPID=")?.lines().next()?.parse().ok()
        })
        .unwrap();
    let code = old.exit_code();
    let status = site.try_request("GET", "/v1/status", "");
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(new_pid), Signal::SIGTERM).unwrap();
    assert_eq!((code, status.unwrap().0), (Some(0), 200));
    site.wait_for_log("run", "stopped");
}
