//! Tests the network faults that can be reproduced on loopback. `scripts/check-outside` tests the others.

use crate::support::*;
use nix::sys::signal::Signal;
use serde_json::json;
use std::net::{SocketAddr, UdpSocket};

/// Returns the name of the bearer that carries the first conversation.
fn bearer_of_first_conversation(site: &Site) -> serde_json::Value {
    site.get("/v1/status")["conversations"][0]["bearer"].clone()
}

#[test]
fn conversations_leave_and_avoid_an_unreachable_bearer_even_if_they_prefer_its_qci() {
    let site = Site::new();
    let calls = call(0, "qci = [65, 66]") + &call(1, "qci = [65, 66]");
    site.configure(&(bearer(0, "") + &bearer(1, "qci = 66") + &calls));
    let _sidecar = site.start("");
    let mut reachable_bmsc = site.bmsc(1);
    site.run_ok("ctl map c0");
    assert_eq!(
        (reachable_bmsc.next().kind(), bearer_of_first_conversation(&site)),
        (PacketKind::Map, json!("b1"))
    );
    site.socket(7004).send_to(&rtp(7, 0), site.at(5001)).unwrap();
    assert_eq!(reachable_bmsc.next_media(), rtp(7, 0));
    // The sidecar probes the idle bearer, and then repeats the Unmap that was lost.
    let mut recovered_bmsc = site.bmsc(0);
    let unmapped_groups =
        std::iter::repeat_with(|| receive(&recovered_bmsc.socket)).map(|datagram| {
            let inner =
                InnerPacket::read(&mut recovered_bmsc.decompressor, 0, 0, &datagram).unwrap();
            assert_eq!(inner.kind(), PacketKind::Unmap);
            field(&inner.payload, GROUP_ID_FIELD).unwrap().to_vec()
        });
    assert!(unmapped_groups.take(2).eq([&b"sip:probe@mb2u.invalid"[..], b"sip:g0@x"]));
    assert_eq!(site.get("/v1/status")["bearers"]["b0"]["reachable"], true);
}

#[test]
fn listening_members_get_unicast_while_their_bearer_is_unreachable() {
    let site = Site::new();
    let members = "areas = ['default', 'west']\nmembers.m = { media = '127.0.0.1:8000', listening = true, area = 'west' }";
    site.configure(&(bearer(0, "") + &bearer(1, "area = 'west'") + &call(0, members)));
    let _sidecar = site.start("--workers 2");
    let _default_bmsc = site.bmsc(0);
    let member = site.socket(8000);
    let talker = site.socket(7004);
    let is_reachable = || site.get("/v1/status")["bearers"]["b1"]["reachable"] == true;
    site.run_ok("ctl map c0");
    eventually("the bearer fails", || !is_reachable());
    talker.send_to(&rtp(7, 0), site.at(5000)).unwrap();
    assert_eq!(receive(&member), rtp(7, 0));
    let _west_bmsc = site.bmsc(1);
    eventually("the bearer recovers", is_reachable);
    talker.send_to(&rtp(7, 1), site.at(5000)).unwrap();
    let status = site.status_after_packets(2);
    assert_eq!(status["unicast_packets"], 1);
    assert!(status["bearers"]["b1"]["bounced"].as_u64() > Some(0));
}

#[test]
fn a_subchannel_whose_unmap_was_lost_is_not_reused_until_the_unmap_is_repeated() {
    let run = |scenario: &str| {
        let site = Site::new();
        let flags = "--map-repeat-ms 60000";
        let one_subchannel = bearer(0, "subchannel_ports = '40002-40003'\njoin_ms = 0");
        site.configure(&(one_subchannel.clone() + &call(0, "") + &call(1, "")));
        let mut _sidecar = site.start(flags);
        let on_disk = site.read("state/state.redb");
        // The BM-SC's port is still closed, so the Unmap of c0 is lost.
        for command in ["map c0", "unmap c0", "map c1"] {
            site.run_ok(&format!("ctl {command}"));
        }
        if scenario == "new bearer" {
            site.put("/v1/bearers/b0", &site.table_as_json(&(one_subchannel + "\nmax_cid = 9")));
        } else if scenario != "same run" {
            drop(_sidecar);
            if scenario == "reboot" {
                site.write("state/state.redb", on_disk);
                site.simulate_reboot();
            }
            _sidecar = site.start(flags);
            site.request("POST", "/v1/calls/c1/map", "");
        }
        eventually(scenario, || site.get("/v1/status")["conversations"][0]["state"] == "waiting");
        let mut bmsc = site.bmsc(0);
        site.socket(7004).send_to(&rtp(7, 0), site.at(5001)).unwrap();
        let mut unmapped_groups = Vec::new();
        while let inner = bmsc.next()
            && inner.kind() != PacketKind::Map
        {
            assert_eq!(inner.kind(), PacketKind::Unmap, "{scenario}");
            unmapped_groups.push(field(&inner.payload, GROUP_ID_FIELD).unwrap().to_vec());
        }
        assert!(unmapped_groups.contains(&b"sip:g0@x".into()), "{scenario}");
    };
    std::thread::scope(|scope| {
        for scenario in ["same run", "new bearer", "kill", "reboot"] {
            scope.spawn(move || run(scenario));
        }
    });
}

#[test]
fn a_member_whose_port_is_closed_does_not_affect_the_other_members() {
    let site = Site::new();
    let members: String =
        (0..40).map(|n| format!("members.m{n}.media = '127.0.0.1:{}'\n", 8000 + n)).collect();
    let _sidecar = site.start_simple("", &members, "");
    let _bmsc = site.bmsc(0);
    let open_members = [8000, 8020, 8039].map(|port| site.socket(port));
    let talker = site.socket(7004);
    for frame in 0..50 {
        talker.send_to(&rtp(7, frame), site.at(5000)).unwrap();
    }
    for member in &open_members {
        for frame in 0..50 {
            assert_eq!(receive(member), rtp(7, frame));
        }
    }
}

#[test]
fn an_ack_leaves_from_the_address_that_the_message_came_to() {
    let site = Site::new();
    // Find a port that is free on every address.
    let port = UdpSocket::bind("0.0.0.0:0").unwrap().local_addr().unwrap().port();
    let _sidecar = site.start_simple("", &format!("listen = '0.0.0.0:{port}'\nfrom = 'any'"), "");
    let server = site.socket(7004);
    server.connect(SocketAddr::from(([127, 0, 0, 9], port))).unwrap();
    server.send(&floor(TAKEN | ACK_WANTED, 1)).unwrap();
    assert_eq!(receive(&server)[0], FLOOR_ACK_FIRST_OCTET);
}

#[test]
fn stale_speech_is_dropped_after_a_process_pause_and_floor_control_is_not() {
    for (stale_ms, first_forwarded_frame, stale_count) in
        [(300, 20, json!(20)), (0, 0, json!(null))]
    {
        let site = Site::new();
        let sidecar =
            site.start_simple("", "", &format!("--stale-ms {stale_ms} --map-repeat-ms 60000"));
        let mut bmsc = site.bmsc(0);
        let talker = site.socket(7004);
        sidecar.pause();
        for frame in 0..20 {
            talker.send_to(&rtp(7, frame), site.at(5000)).unwrap();
        }
        talker.send_to(&floor(TAKEN, 1), site.at(5000)).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(400));
        sidecar.signal(Signal::SIGCONT);
        assert_eq!(site.status_after_packets(21)["dropped"]["stale"], stale_count);
        talker.send_to(&rtp(7, 20), site.at(5000)).unwrap();
        // Besides the forwarded frames, the bearer carries one Map and the Floor Taken.
        let on_air: Vec<_> = (0..23 - first_forwarded_frame).map(|_| bmsc.next()).collect();
        assert_eq!(
            media(&on_air),
            (first_forwarded_frame..21).map(|frame| rtp(7, frame)).collect::<Vec<_>>()
        );
        assert!(kinds(&on_air).contains(&PacketKind::Floor(TAKEN)));
    }
}
