//! Tests take-overs under a load of calls and API requests. `MB2U_TEST_CALLS` sets the number of talking calls,
//! `MB2U_TEST_PORTS` the number of idle ports, and `MB2U_TEST_TAKE_OVERS` the number of take-overs.

use crate::support::*;
use mb2u::rohc::Decompressor;
use mb2u::srtp::Receiver;
use serde_json::json;
use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

const BEARERS: u16 = 4;
const MAX_CID: u16 = 300;
/// The number of calls that share one port. The test sends each packet of these calls again one frame later, as a
/// duplicate.
const SHARED_PORT_CALLS: u16 = 12;
const FRAME: Duration = Duration::from_millis(20);

fn size_from_env(variable: &str, default: u16) -> u16 {
    std::env::var(variable).map_or(default, |value| value.parse().unwrap())
}

fn configuration(calls: u16) -> String {
    let bearers = (0..BEARERS).map(|n| {
        bearer(
            n,
            &format!(
                "area = 'a{n}'\nmax_cid = {MAX_CID}\ncontrol_key = 'k2'\ngeneral_purpose_ssrc = {n}"
            ),
        )
    });
    let calls = (0..calls).map(|n| {
        let shared = format!("listen = '127.0.0.1:5000'\nfrom = '127.0.0.1:{}'\n", 7000 + n);
        let listen_fields = if n < SHARED_PORT_CALLS { &shared } else { "" };
        call(n, &format!("{listen_fields}areas = ['a{}']\nmedia_key = 'k1'", n % BEARERS))
    });
    keys([1, 2]) + &bearers.chain(calls).collect::<String>()
}

#[derive(Default)]
struct Progress {
    frames_sent: AtomicU32,
    total_packets_received: AtomicU32,
    /// Set to ask the talker and the API client to stop.
    is_ending: AtomicBool,
    /// Set when the talker has stopped, so that `frames_sent` is final.
    has_ended: AtomicBool,
}

/// Sends one packet per `interval` on every call. Waits whenever `max_in_flight` packets have not yet arrived, because
/// the test's own sockets can buffer no more.
fn talk(site: &Site, calls: u16, interval: Duration, max_in_flight: u32, progress: &Progress) {
    let _ended = SetOnDrop(&progress.has_ended);
    let talkers: Vec<_> = (0..=SHARED_PORT_CALLS).map(|n| site.socket(7000 + n)).collect();
    let start = Instant::now();
    for frame in (0..).take_while(|_| !progress.is_ending.load(SeqCst)) {
        eventually("the packets come through", || {
            frame * u32::from(calls) < progress.total_packets_received.load(SeqCst) + max_in_flight
                || progress.is_ending.load(SeqCst)
        });
        for n in 0..calls {
            let (talker, port) =
                if n < SHARED_PORT_CALLS { (n, 5000) } else { (SHARED_PORT_CALLS, 5000 + n) };
            let send = |frame| {
                talkers[usize::from(talker)].send_to(&rtp(n.into(), frame), site.at(port)).unwrap()
            };
            send(frame);
            if n < SHARED_PORT_CALLS && frame > 0 {
                send(frame - 1);
            }
        }
        progress.frames_sent.store(frame + 1, SeqCst);
        std::thread::sleep((interval * (frame + 1)).saturating_sub(start.elapsed()));
    }
}

/// Acts as a handset for every group on one bearer, and asserts that no packet is lost, duplicated or reordered.
/// Returns the longest gap between two packets of the same call.
fn listen(bmsc: &UdpSocket, calls: u32, progress: &Progress) -> Duration {
    let _ending = SetOnDrop(&progress.is_ending);
    let mut decompressor = Decompressor::new(MAX_CID).unwrap();
    let mut media = Receiver::new(&key(1));
    let mut control = Receiver::new(&key(2));
    let mut streams = BTreeMap::new();
    let mut source = None;
    let mut next_map_index = None;
    let mut packets_received = 0;
    let mut longest_gap = Duration::ZERO;
    let mut buffer = [0; 2048];
    let mut last_received_at = Instant::now();
    bmsc.set_read_timeout(Some(FRAME)).unwrap();
    while !progress.has_ended.load(SeqCst)
        || packets_received < calls * progress.frames_sent.load(SeqCst)
    {
        assert!(
            last_received_at.elapsed() < TIMEOUT,
            "timed out waiting for media packets on a bearer"
        );
        let Ok((len, from)) = bmsc.recv_from(&mut buffer) else { continue };
        assert_eq!(*source.get_or_insert(from), from);
        let inner = InnerPacket::read(&mut decompressor, 0, 0, &buffer[..len]).unwrap();
        let mut clear = Vec::new();
        let (_, _, ssrc, index) = nonce(&inner.payload);
        if !inner.is_media() {
            control.unprotect(&inner.payload, &mut clear).unwrap();
            assert_eq!(InnerPacket { payload: clear, ..inner }.kind(), PacketKind::Map);
            assert_eq!(next_map_index.unwrap_or(index), index);
            next_map_index = Some(index + 1);
            continue;
        }
        media.unprotect(&inner.payload, &mut clear).unwrap();
        last_received_at = Instant::now();
        let (frame, first_index, to, cid, previous_at) =
            streams.entry(ssrc).or_insert((0, index, inner.to, inner.rohc.cid, last_received_at));
        assert_eq!((clear, index), (rtp(ssrc, *frame), *first_index + u64::from(*frame)));
        assert_eq!((inner.to, inner.rohc.cid), (*to, *cid));
        longest_gap = longest_gap.max(last_received_at - *previous_at);
        *previous_at = last_received_at;
        *frame += 1;
        packets_received += 1;
        progress.total_packets_received.fetch_add(1, SeqCst);
    }
    longest_gap
}

/// Changes a member repeatedly over a keep-alive connection. Checks over new connections that each change is visible
/// and that each event appears exactly once. Returns the longest duration of a PUT request.
fn use_the_api(site: &Site, calls: u16, progress: &Progress) -> Duration {
    let _ending = SetOnDrop(&progress.is_ending);
    let mut keep_alive = KeepAliveConnection::to(site);
    let mut last_event = 0;
    let mut longest_request = Duration::ZERO;
    for round in (0..).take_while(|_| !progress.is_ending.load(SeqCst)) {
        let path = "/v1/calls/c0/members/m";
        let start = Instant::now();
        let member =
            json!({ "media": site.at(7900).to_string(), "listening": true, "floor_ssrc": round });
        assert!(matches!(keep_alive.request("PUT", path, &member.to_string()).0, 200 | 201));
        longest_request = longest_request.max(start.elapsed());
        assert_eq!(site.get(path)["floor_ssrc"], round);
        for event in site.get(&format!("/v1/events/poll?since={last_event}")).as_array().unwrap() {
            last_event += 1;
            assert_eq!((&event["id"], &event["event"]), (&json!(last_event), &json!("mapped")));
        }
        std::thread::sleep(FRAME);
    }
    assert_eq!(last_event, calls);
    longest_request
}

/// Returns how long the last take-over paused the media, in milliseconds, according to the old process's log.
fn media_pause_ms(site: &Site) -> u64 {
    site.text("old.log").split_once("still_ms=").unwrap().1.trim().parse().unwrap()
}

#[test]
fn no_packet_is_lost_duplicated_or_reordered_and_no_request_fails() {
    take_over_under_load(FRAME, usize::MAX);
}

/// A race between workers shows only if a packet arrives while one worker is running and another is not. This test
/// therefore sends packets ten times as often, and runs three sidecars at once so that they compete for the cores.
#[test]
#[ignore = "it overloads the machine, so scripts/check-outside runs it alone"]
fn starved_workers_neither_lose_nor_reorder_packets() {
    // With more packets in flight, the workers would be overloaded and shed some, and a veth's queue could overflow.
    let in_flight_limit = 150;
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| take_over_under_load(FRAME / 10, in_flight_limit));
        }
    });
}

fn take_over_under_load(packet_interval: Duration, in_flight_limit: usize) {
    let site = Site::new();
    let progress = Progress::default();
    let calls = size_from_env("MB2U_TEST_CALLS", 48);
    let take_overs = size_from_env("MB2U_TEST_TAKE_OVERS", 6);
    site.configure(&configuration(calls));
    let bmscs: Vec<_> = (0..BEARERS).map(|n| site.socket(6000 + n)).collect();
    let max_in_flight = socket2::SockRef::from(&bmscs[0]).recv_buffer_size().unwrap() / 2048;
    let max_in_flight = max_in_flight.min(in_flight_limit);
    // The test runs alone only if `MB2U_TEST_CALLS` is set. Otherwise other tests may delay it for any length of time,
    // so the sidecar must not drop stale speech.
    let stale_flag =
        if std::env::var_os("MB2U_TEST_CALLS").is_some() { "" } else { "--stale-ms 0" };
    let mut sidecar = site.start(&format!("--workers 2 {stale_flag}"));
    std::thread::scope(|scope| {
        let ending = SetOnDrop(&progress.is_ending);
        scope.spawn(|| talk(&site, calls, packet_interval, max_in_flight as u32, &progress));
        let listen = |bmsc| {
            let progress = &progress;
            scope.spawn(move || listen(bmsc, (calls / BEARERS).into(), progress))
        };
        let listeners: Vec<_> = bmscs.iter().map(listen).collect();
        let client = scope.spawn(|| use_the_api(&site, calls, &progress));
        let mut pauses_ms = Vec::new();
        for round in (0..take_overs).take_while(|_| !progress.is_ending.load(SeqCst)) {
            let until = progress.frames_sent.load(SeqCst) + 10;
            eventually("the calls go on", || {
                progress.frames_sent.load(SeqCst) >= until || progress.is_ending.load(SeqCst)
            });
            site.take_over(
                &mut sidecar,
                &format!("--workers {} {stale_flag}", [2, 3, 1, 2][usize::from(round % 4)]),
            );
            pauses_ms.push(media_pause_ms(&site));
        }
        drop(ending);
        let longest_gap =
            listeners.into_iter().map(|listener| listener.join().unwrap()).max().unwrap();
        pauses_ms.sort_unstable();
        println!(
            "{} packets; median pause {} ms, longest pause {} ms; longest gap {longest_gap:?}; longest request {:?}",
            progress.total_packets_received.load(SeqCst),
            pauses_ms[pauses_ms.len() / 2],
            pauses_ms[pauses_ms.len() - 1],
            client.join().unwrap()
        );
    });
}

#[test]
fn a_talker_loses_nothing_in_take_overs_among_many_idle_ports() {
    let site = Site::new();
    let has_ended = AtomicBool::new(false);
    let ports = size_from_env("MB2U_TEST_PORTS", 500);
    let take_overs = size_from_env("MB2U_TEST_TAKE_OVERS", 2);
    // Use the sidecar's address explicitly, so that these ports are on its host when testing across veth too.
    let idle = |n| {
        let listen = site.at(5000).ip();
        call(n, &format!("listen = '{listen}:{}'\nfrom = 'any'\nareas = []", 10_000 + n))
    };
    let talking = call(0, "").replace("calls.c0", "calls.talking");
    // The talker's port comes last, so that it is not among the few that are polled.
    site.configure(&(bearer(0, "") + &(1..ports).map(idle).collect::<String>() + &talking));
    let is_alone = std::env::var_os("MB2U_TEST_PORTS").is_some();
    let flags = if is_alone { "--workers 1" } else { "--workers 1 --stale-ms 0" };
    let mut sidecar = site.start(flags);
    let talker = site.socket(7004);
    let mut bmsc = site.bmsc(0);
    talker.send_to(&rtp(7, 0), site.at(5000)).unwrap();
    assert_eq!(bmsc.next_media(), rtp(7, 0));
    std::thread::scope(|scope| {
        let ending = SetOnDrop(&has_ended);
        // Only one packet is in flight at a time, so its delay shows how long the take-over paused the media.
        let talk = scope.spawn(|| {
            let mut longest_delay = Duration::ZERO;
            for frame in (1..).take_while(|_| !has_ended.load(SeqCst)) {
                let sent_at = Instant::now();
                talker.send_to(&rtp(7, frame), site.at(5000)).unwrap();
                assert_eq!(bmsc.next_media(), rtp(7, frame));
                longest_delay = longest_delay.max(sent_at.elapsed());
                std::thread::sleep(FRAME / 4);
            }
            longest_delay
        });
        for _ in 0..take_overs {
            site.take_over(&mut sidecar, flags);
        }
        drop(ending);
        println!("with {ports} ports, the longest delay was {:?}", talk.join().unwrap());
    });
}
