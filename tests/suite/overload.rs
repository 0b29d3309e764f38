//! Tests a real sidecar process that has more unicast to send than it can handle. The worker's unit tests cover the
//! details, on virtual time.

use crate::support::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::ops::Range;

/// Returns the TOML for members `mN`, each on port 8000 + N.
fn members(numbers: Range<u16>) -> String {
    numbers.map(|n| format!("members.m{n}.media = '127.0.0.1:{}'\n", 8000 + n)).collect()
}

/// Returns the name of each event.
fn event_names(events: &Value) -> Vec<&str> {
    events.as_array().unwrap().iter().map(|event| event["event"].as_str().unwrap()).collect()
}

#[test]
fn unicast_of_large_calls_is_shed_and_reported_in_a_burst_while_an_emergency_call_loses_nothing() {
    const FRAMES: u32 = 100;
    const LARGE_CALLS: Range<u16> = 1..5;
    const MEMBERS: u64 = 4000;
    let site = Site::new();
    let crowd: String =
        (0..MEMBERS).map(|n| format!("members.m{n}.media = '127.0.0.1:8900'\n")).collect();
    let large: String = LARGE_CALLS.map(|n| call(n, &format!("areas = []\n{crowd}"))).collect();
    site.configure(&(bearer(0, "") + &call(0, &members(0..1)) + &large));
    let sidecar = site.start("--workers 1 --stale-ms 0");
    let server = site.socket(7004);
    let member = site.socket(8000);
    let mut bmsc = site.bmsc(0);
    let crowd = site.socket(8900);
    socket2::SockRef::from(&crowd).set_recv_buffer_size(0).unwrap();
    let taken = with_floor_indicator(floor(TAKEN, 1), EMERGENCY);
    server.send_to(&taken, site.at(5000)).unwrap();
    assert_eq!(receive(&member), taken);

    sidecar.pause();
    for frame in 0..FRAMES {
        for n in LARGE_CALLS.chain([0]) {
            server.send_to(&rtp(n.into(), frame), site.at(5000 + n)).unwrap();
        }
    }
    sidecar.signal(Signal::SIGCONT);
    for frame in 0..FRAMES {
        assert_eq!(bmsc.next_media(), rtp(0, frame));
        assert_eq!(receive(&member), rtp(0, frame));
    }

    let all_events = || site.get("/v1/events/poll?since=0&all=true");
    eventually("the overload ends", || event_names(&all_events()).contains(&"overload_ended"));
    assert_eq!(
        event_names(&all_events()),
        ["urgency_changed", "mapped", "overloaded", "overload_ended"]
    );
    assert_eq!(
        [&all_events()[2]["reason"], &all_events()[2]["worker"]],
        [&json!("unicast"), &json!(0)]
    );
    assert_eq!(event_names(&site.get("/v1/events/poll?since=0")), ["mapped"]);

    let status = site.get("/v1/status");
    let shed_of = |n| site.get(&format!("/v1/calls/c{n}/status"))["unicast_shed"].as_u64().unwrap();
    let shed: u64 = LARGE_CALLS.map(shed_of).sum();
    assert_eq!((shed_of(0), status["unicast_shed"].as_u64()), (0, Some(shed)));
    let total_unicast = 1 + u64::from(FRAMES) * (1 + LARGE_CALLS.len() as u64 * MEMBERS);
    assert_eq!(status["unicast_packets"].as_u64().unwrap() + shed, total_unicast);
    assert_eq!(status["workers_overloaded"], 0);
}

#[test]
fn the_history_and_the_console_show_which_calls_lose_their_unicast() {
    let site = Site::new();
    let crowd: String =
        (0..4000).map(|n| format!("members.m{n}.media = '127.0.0.1:8900'\n")).collect();
    let large: String = (1..5).map(|n| call(n, &crowd)).collect();
    site.configure(&(call(0, &format!("priority = 9\n{}", members(0..1))) + &large));
    let sidecar = site.start("--workers 1 --stale-ms 0");
    let server = site.socket(7004);
    let _members = [site.socket(8000), site.socket(8900)];
    sidecar.pause();
    for n in 0..5 {
        server.send_to(&floor(TAKEN, 1), site.at(5000 + n)).unwrap();
        for frame in 0..100 {
            server.send_to(&rtp(n.into(), frame), site.at(5000 + n)).unwrap();
        }
    }
    sidecar.signal(Signal::SIGCONT);

    let mut losing = Value::Null;
    eventually("a group is shown as losing packets", || {
        losing = site.get("/console/groups?show=losses")["groups"][0].clone();
        !losing["losing"].is_null()
    });
    assert_eq!(losing["losing"], "a worker is overloaded");
    assert!(losing["lost"].as_u64().unwrap() > 0, "{losing}");
    let losing_call = losing["call"].as_str().unwrap();
    let burst_of = |call: &str| {
        let timeline = site.get(&format!("/v1/history/timeline?call={call}"));
        let mut entries = timeline["entries"].as_array().unwrap().iter();
        entries.find(|entry| entry["type"] == "burst").cloned().unwrap_or_default()
    };
    for call in ["c0", losing_call] {
        eventually("the burst has all that was shed", || {
            let shed = &site.get(&format!("/v1/calls/{call}/status"))["unicast_shed"];
            burst_of(call)["burst"]["unicast_shed"] == *shed
        });
    }
    let [spared, overloaded] = ["c0", losing_call].map(burst_of);
    assert_eq!([&spared["cause"], &spared["severity"]], ["no_bearer", "warning"]);
    assert_eq!([&overloaded["cause"], &overloaded["severity"]], ["overload", "problem"]);
}

#[test]
fn all_workers_serve_a_large_call_and_packets_stay_in_order_while_members_join() {
    const MEMBERS: u16 = 64;
    let site = Site::new();
    site.configure(&call(0, &format!("areas = []\n{}", members(0..MEMBERS))));
    let _sidecar = site.start("--workers 3 --stale-ms 0");
    let server = site.socket(7004);
    let _joining_member_socket = site.socket(8900);
    let members: Vec<_> = (0..MEMBERS).map(|n| site.socket(8000 + n)).collect();
    // Each worker sends from a port of its own.
    let mut source_ports = std::collections::BTreeSet::new();
    for round in 0..10 {
        let packet = |n: u16| if n % 4 == 3 { floor(TAKEN, n) } else { rtp(7, n.into()) };
        let packets: Vec<_> = (round * 8..round * 8 + 8).map(packet).collect();
        for packet in &packets {
            server.send_to(packet, site.at(5000)).unwrap();
        }
        let joining_member = json!({ "media": site.at(8900).to_string() });
        site.put(&format!("/v1/calls/c0/members/a{round}"), &joining_member);
        for member in &members {
            source_ports.insert(uninterrupted(|| member.peek_from(&mut [])).unwrap().1.port());
            for packet in &packets {
                assert_eq!(&receive(member), packet);
            }
        }
    }
    assert_eq!(source_ports.len(), 3);
}
