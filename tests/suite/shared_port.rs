//! Tests many calls that share one port, which all workers read.

use crate::support::*;
use std::net::UdpSocket;

const CALLS: u16 = 12;
const AREAS: [&str; 3] = ["default", "east", "west"];

fn call_on_shared_port(n: u16, from: &str) -> String {
    let area = AREAS[usize::from(n) % AREAS.len()];
    call(
        n,
        &format!(
            "listen = '127.0.0.1:5000'\nfrom = '{from}'\nareas = ['{area}']\nmedia_key = 'k1'"
        ),
    )
}

/// Writes the configuration, with call names that start with `letter`.
fn configure(site: &Site, letter: char) {
    let bearers = (0..).zip(AREAS).map(|(n, area)| bearer(n, &format!("area = '{area}'")));
    let calls = (0..CALLS).map(|n| call_on_shared_port(n, &format!("127.0.0.1:{}", 7000 + n)));
    let config = keys([1]) + &bearers.chain(calls).collect::<String>();
    site.configure(&config.replace("[calls.c", &format!("[calls.{letter}")));
}

fn start(site: &Site) -> (Process, Vec<Bmsc>) {
    configure(site, 'c');
    let bmscs = (0..3).map(|n| site.bmsc(n)).collect();
    (site.start("--workers 3 --stale-ms 0"), bmscs)
}

/// Sends 40 frames on each call while `meanwhile` runs, starting with frame number `first_frame`. Checks that each
/// bearer gets the frames of its calls in sequence.
fn talk(
    site: &Site,
    talkers: &[UdpSocket],
    bmscs: &mut [Bmsc],
    first_frame: u32,
    meanwhile: impl FnOnce() + Send,
) {
    const FRAMES: u32 = 40;
    std::thread::scope(|scope| {
        scope.spawn(meanwhile);
        for frame in first_frame..first_frame + FRAMES {
            for (ssrc, talker) in (0..).zip(talkers) {
                talker.send_to(&rtp(ssrc, frame), site.at(5000)).unwrap();
            }
            std::thread::sleep(std::time::Duration::from_micros(200));
        }
    });
    let mut next_frames = vec![first_frame; talkers.len()];
    for (area, bmsc) in bmscs.iter_mut().enumerate() {
        for _ in 0..FRAMES as usize * talkers.len() / AREAS.len() {
            let packet = decrypt(1, &bmsc.next_media());
            let ssrc = be32(&packet, 8);
            assert_eq!(
                (ssrc as usize % AREAS.len(), packet),
                (area, rtp(ssrc, next_frames[ssrc as usize]))
            );
            next_frames[ssrc as usize] += 1;
        }
    }
}

#[test]
fn packets_stay_in_order_while_calls_with_wider_sender_filters_are_added_and_removed() {
    let site = Site::new();
    let (sidecar, mut bmscs) = start(&site);
    let talkers: Vec<_> = (0..CALLS).map(|n| site.socket(7000 + n)).collect();
    assert_eq!(site.sockets_on(5000, &sidecar), 3);
    // Each step sets `from` on call c99, or deletes that call if the value is empty. That changes which worker reads
    // which sender's packets.
    for (step, from) in (0..).zip(["any", "", "127.0.0.1", "any", "127.0.0.1", ""].repeat(3)) {
        talk(&site, &talkers, &mut bmscs, 40 * step, || match from {
            "" => assert_eq!(site.request("DELETE", "/v1/calls/c99", "").0, 204),
            _ => site.put("/v1/calls/c99", &site.table_as_json(&call_on_shared_port(99, from))),
        });
    }
    let status = site.get("/v1/status");
    assert_eq!(
        ["packets_in", "packets_forwarded", "handoff_lost"].map(|name| &status[name]),
        [18 * 40 * 12, 18 * 40 * 12, 0]
    );
}

#[test]
fn a_reload_that_replaces_every_call_leaves_no_socket_unread() {
    let site = Site::new();
    let (sidecar, mut bmscs) = start(&site);
    let talkers: Vec<_> = (0..CALLS).map(|n| site.socket(7000 + n)).collect();
    talk(&site, &talkers, &mut bmscs, 0, || {});
    configure(&site, 'd');
    sidecar.signal(nix::sys::signal::Signal::SIGHUP);
    site.wait_for_log("run", "configuration reloaded");
    talk(&site, &talkers, &mut bmscs, 40, || {});
}

#[test]
fn every_worker_sends_acks_from_the_shared_port_and_drops_unknown_senders() {
    let site = Site::new();
    let (_sidecar, _bmscs) = start(&site);
    for n in 0..CALLS {
        let server = site.socket(7000 + n);
        server.connect(site.at(5000)).unwrap();
        server.send(&floor(TAKEN | ACK_WANTED, 1)).unwrap();
        assert_eq!(receive(&server)[0], FLOOR_ACK_FIRST_OCTET);
        site.socket(7100 + n).send_to(&rtp(7, 0), site.at(5000)).unwrap();
    }
    assert_eq!(
        site.status_after_packets(24)["dropped"],
        serde_json::json!({ "unknown_sender": 12 })
    );
}

#[test]
fn a_stop_forwards_packets_that_one_worker_has_read_for_another() {
    let site = Site::new();
    let (mut sidecar, mut bmscs) = start(&site);
    sidecar.pause();
    for n in 0..CALLS {
        site.socket(7000 + n).send_to(&rtp(n.into(), 0), site.at(5000)).unwrap();
    }
    sidecar.signal(nix::sys::signal::Signal::SIGTERM);
    sidecar.signal(nix::sys::signal::Signal::SIGCONT);
    assert_eq!(sidecar.exit_code(), Some(0));
    let mut forwarded_ssrcs: Vec<_> =
        (0..usize::from(CALLS)).map(|n| be32(&bmscs[n % 3].next_media(), 8)).collect();
    forwarded_ssrcs.sort();
    assert!(forwarded_ssrcs.into_iter().eq(0..CALLS.into()));
}
