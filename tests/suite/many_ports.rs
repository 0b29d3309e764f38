//! Tests many calls with one port each. A worker polls its first few ports, and reads the rest through io_uring.

use crate::support::*;
use nix::sys::signal::Signal;

const CALLS: u16 = 40;
const FLAGS: &str = "--workers 1 --stale-ms 0";

/// Returns a call that forwards to one member. The call has no bearer, because a bearer would refuse long packets.
fn call_with_one_member(n: u16) -> String {
    call(n, &format!("areas = []\nmembers.m.media = '127.0.0.1:{}'", 8000 + n))
}

fn configure(site: &Site) {
    site.configure(&(0..CALLS).map(call_with_one_member).collect::<String>());
}

#[test]
fn a_flood_that_uses_every_buffer_loses_nothing_and_keeps_each_call_in_order() {
    let site = Site::new();
    configure(&site);
    let sidecar = site.start(FLAGS);
    let talker = site.socket(7004);
    let members: Vec<_> = (0..CALLS).map(|n| site.socket(8000 + n)).collect();
    for frames in [0..100, 100..101, 101..200] {
        sidecar.pause();
        for (frame, n) in frames.clone().flat_map(|frame| (0..CALLS).map(move |n| (frame, n))) {
            talker.send_to(&rtp(n.into(), frame), site.at(5000 + n)).unwrap();
        }
        sidecar.signal(Signal::SIGCONT);
        for (n, member) in (0..).zip(&members) {
            for frame in frames.clone() {
                assert_eq!(receive(member), rtp(n, frame));
            }
        }
    }
}

#[test]
fn every_port_receives_datagrams_of_any_length_and_sends_acks() {
    let site = Site::new();
    configure(&site);
    let _sidecar = site.start(FLAGS);
    let server = site.socket(7004);
    let mut buffer = vec![0; 65_536];
    for n in 0..CALLS {
        let member = site.socket(8000 + n);
        let long = rtp_with(7, 0, 0, &[n as u8; 59_000]);
        for datagram in [&[][..], &long, &[0x80; 65_507]] {
            server.send_to(datagram, site.at(5000 + n)).unwrap();
        }
        let len = uninterrupted(|| member.recv(&mut buffer)).unwrap();
        assert!(buffer[..len] == long);
        server.send_to(&floor(TAKEN | ACK_WANTED, 1), site.at(5000 + n)).unwrap();
        assert_eq!(receive_source(&server), site.at(5000 + n));
    }
    let dropped = &site.status_after_packets(4 * u64::from(CALLS))["dropped"];
    assert_eq!(*dropped, serde_json::json!({ "keepalive": CALLS, "oversize": CALLS }));
}

#[test]
fn the_port_of_a_deleted_call_is_freed_at_once_and_its_packets_do_not_reach_the_next_call() {
    let site = Site::new();
    configure(&site);
    let sidecar = site.start(FLAGS);
    let talker = site.socket(7004);
    let member = site.socket(8100);
    for frame in 0..50 {
        // Calls c100 and c101 alternately occupy the same slot in the worker.
        site.put("/v1/calls/c101", &site.table_as_json(&call_with_one_member(101)));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for n in 0..200 {
                    _ = talker.send_to(&rtp(9, n), site.at(5101));
                }
            });
            assert_eq!(site.request("DELETE", "/v1/calls/c101", "").0, 204);
            assert_eq!(site.sockets_on(5101, &sidecar), 0);
            site.put("/v1/calls/c100", &site.table_as_json(&call_with_one_member(100)));
        });
        talker.send_to(&rtp(7, frame), site.at(5100)).unwrap();
        assert_eq!(receive(&member), rtp(7, frame));
        assert_eq!(site.request("DELETE", "/v1/calls/c100", "").0, 204);
    }
}

#[test]
fn a_start_immediately_after_a_kill_or_a_stop_can_bind_every_port() {
    let site = Site::new();
    configure(&site);
    for run in 0..13 {
        let sidecar = site.start(FLAGS);
        assert_eq!(site.get("/v1/status")["calls"], CALLS);
        // In the other runs, dropping `sidecar` kills the process.
        if run % 3 == 2 {
            sidecar.stop();
        }
    }
}
