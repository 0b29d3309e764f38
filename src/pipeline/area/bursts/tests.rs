//! Talk bursts on virtual time, through whole shards.

use super::*;
use crate::clock::SECOND;
use crate::config::{Catalog, Config, Urgency};
use crate::pipeline::{Arrival, EventKind, Feedback, Output, Planner, Shard};
use crate::srtp::Ledgers;
use crate::wire::{app, floor};
use std::collections::BTreeMap;

const DUAL_FLOOR: u16 = 0x0200;
const MULTI_TALKER: u16 = 0x0080;
const RELEASE_MULTI_TALKER: u8 = 15;

fn bearer(area: &str, port: u16, extra: &str) -> String {
    format!(
        "[bearers.{area}]\narea = '{area}'\nbmsc = '127.0.0.1:{port}'\n{}{extra}\n",
        crate::config::SIMPLEST_BEARER
    )
}

/// Returns call `c` in the areas `a` and `b`, which are on different workers if there are two.
fn config(bearer_b: &str, call: &str) -> String {
    let key = |name: &str, octet: &str| {
        format!(
            "[keys.{name}]\nmaster_key = '{}'\nmaster_salt = '{}'\n",
            octet.repeat(16),
            octet.repeat(12)
        )
    };
    let call =
        format!("[calls.c]\ngroup = 'g'\nlisten = '127.0.0.1:5000'\nareas = ['a', 'b']\n{call}\n");
    [key("k1", "01"), key("k2", "02"), bearer("a", 6000, ""), bearer("b", 6001, bearer_b), call]
        .concat()
}

struct Fixture {
    now: Nanos,
    planner: Planner,
    catalog: Catalog,
    shards: Vec<Shard>,
    out: Output,
    floor_sequence: u16,
    frame: u32,
    /// The latest report of each burst, by area and number.
    bursts: BTreeMap<(String, u64), Burst>,
    missed: u64,
}

impl Fixture {
    fn new(workers: usize, config: &str) -> Self {
        let mut fixture = Self {
            now: SECOND,
            planner: Planner::new(workers, Ledgers::in_memory(), 1),
            catalog: Catalog::default(),
            shards: (0..workers).map(|worker| Shard::new(worker, workers, 1)).collect(),
            out: Output::default(),
            floor_sequence: 0,
            frame: 0,
            bursts: BTreeMap::new(),
            missed: 0,
        };
        for shard in &mut fixture.shards {
            shard.start_tracking_bursts();
        }
        fixture.configure(config);
        fixture
    }

    fn configure(&mut self, text: &str) {
        let config = Config::from_toml(text).unwrap();
        let changes = self.catalog.changes_to(&config.catalog);
        let keys = self.planner.prepare_keys(&changes).unwrap();
        let plan = self.planner.plan(Some(config.timers), &changes, keys);
        for (shard, commands) in self.shards.iter_mut().zip(plan.0) {
            for command in commands {
                shard.apply(self.now, command, &mut self.out);
            }
        }
        self.catalog = config.catalog;
    }

    fn send(&mut self, bytes: &[u8], at: Nanos) {
        let port = self.planner.port("127.0.0.1:5000".parse().unwrap()).unwrap().slot;
        let from = "127.0.0.1:7000".parse().unwrap();
        let arrival = Arrival { port, from, to: None, bytes, truncated: false, at };
        self.shards[0].receive_some(self.now, &[arrival], &mut self.out);
        for worker in 1..self.shards.len() {
            let mut batch = std::mem::take(&mut self.shards[0].outbox[worker]);
            self.shards[worker].receive_cross_worker_fan_outs_and_packets(
                self.now,
                &mut batch,
                &mut self.out,
            );
        }
    }

    fn floor(&mut self, subtype: u8, user: Option<&str>, ssrc: Option<u32>, flags: u16) {
        self.floor_sequence += 1;
        let [sequence, flags] = [self.floor_sequence, flags].map(u16::to_be_bytes);
        let ssrc = ssrc.map(|ssrc| [&ssrc.to_be_bytes()[..], &[0, 0]].concat());
        let mut fields =
            vec![(floor::FIELD_SEQUENCE, &sequence[..]), (floor::FIELD_INDICATOR, &flags)];
        fields.extend(user.map(|user| (floor::FIELD_GRANTED_PARTY, user.as_bytes())));
        fields.extend(ssrc.as_deref().map(|ssrc| (floor::FIELD_TALKER_SSRC, ssrc)));
        let mut message = Vec::new();
        app::write(floor::NAME, subtype, 9, &fields, &mut message);
        self.send(&message, self.now);
    }

    fn taken(&mut self, user: &str, ssrc: u32) {
        self.floor(floor::TAKEN, Some(user), Some(ssrc), 0);
    }

    fn idle(&mut self) {
        self.floor(floor::IDLE, None, None, 0);
    }

    fn speech_packet(&mut self, ssrc: u32, len: usize) -> Vec<u8> {
        self.frame += 1;
        let mut packet = vec![0x80; 12 + len];
        packet[1] = 96;
        crate::wire::rtp::renumber(&mut packet, self.frame as u16, 320 * self.frame, ssrc);
        packet
    }

    /// Sends `packets` frames from each SSRC, 20 ms apart.
    fn talk(&mut self, ssrcs: &[u32], packets: u32) {
        for _ in 0..packets {
            self.wait(20);
            for &ssrc in ssrcs {
                let packet = self.speech_packet(ssrc, 33);
                self.send(&packet, self.now);
            }
        }
    }

    /// Lets time pass, and wakes each shard only when it has asked to be woken.
    fn wait(&mut self, ms: u64) {
        let end = self.now + ms * MILLISECOND;
        for shard in &mut self.shards {
            while let Some(due) = shard.next_wakeup().filter(|&due| due <= end) {
                shard.handle_timeout(due.max(self.now), usize::MAX, &mut self.out);
            }
            let reports = shard.take_burst_reports().unwrap_or_default();
            self.missed += reports.missed;
            for burst in reports.bursts {
                let earlier =
                    self.bursts.insert((burst.labels.area.to_string(), burst.labels.number), burst);
                assert!(
                    earlier.is_none_or(|earlier| earlier.is_in_progress),
                    "a finished burst was reported again"
                );
            }
        }
        self.out.clear();
        self.now = end;
    }

    fn in_area(&self, area: &str) -> Vec<&Burst> {
        self.bursts.values().filter(|burst| *burst.labels.area == *area).collect()
    }

    /// Lets all bursts end. Returns each one's talker, SSRC, packets and length in milliseconds, and
    /// checks that these are the same in both areas.
    fn finish(&mut self) -> Vec<String> {
        self.wait(40_000);
        assert!(self.bursts.values().all(|burst| !burst.is_in_progress));
        let describe = |burst: &Burst| {
            let talker = burst.labels.talker.as_deref().unwrap_or("?");
            let length = (burst.end - burst.start) / MILLISECOND;
            format!("{talker} {} {} {length}", burst.ssrc.unwrap_or(0), burst.packets_in())
        };
        let [a, b] =
            ["a", "b"].map(|area| Vec::from_iter(self.in_area(area).into_iter().map(describe)));
        assert_eq!(a, b);
        a
    }
}

/// Plays a scenario with both areas on one worker and on two, and checks its bursts.
fn check(play: impl Fn(&mut Fixture), expected: &[&str]) {
    for workers in [1, 2] {
        let mut fixture = Fixture::new(workers, &config("", ""));
        play(&mut fixture);
        assert_eq!(fixture.finish(), expected, "with {workers} workers");
    }
}

#[test]
fn a_burst_lasts_from_its_floor_taken_to_the_message_that_ends_it() {
    let play = |call: &mut Fixture| {
        call.taken("ann", 1);
        call.talk(&[1], 50);
        // A repeated Floor Taken does not divide a burst, and neither does a pause.
        call.taken("ann", 1);
        call.wait(5000);
        call.talk(&[1], 50);
        call.taken("bob", 2);
        call.talk(&[2], 10);
        call.wait(100);
        call.idle();
        call.wait(500);
        call.idle();
    };
    check(play, &["ann 1 100 7000", "bob 2 10 300"]);
}

#[test]
fn a_floor_taken_without_speech_is_a_burst() {
    let play = |call: &mut Fixture| {
        call.taken("ann", 1);
        call.wait(8000);
        call.idle();
        call.floor(floor::TAKEN, None, None, 0);
    };
    check(play, &["ann 1 0 8000", "? 0 0 0"]);
}

#[test]
fn speech_without_floor_control_is_divided_by_pauses_and_by_ssrc() {
    let play = |call: &mut Fixture| {
        call.talk(&[1], 10);
        call.wait(900);
        call.talk(&[1, 2], 10);
        call.wait(1000);
        call.talk(&[1], 1);
    };
    check(play, &["? 1 20 1280", "? 2 10 180", "? 1 1 0"]);
}

#[test]
fn speech_that_overtakes_its_floor_taken_or_trails_its_floor_idle_stays_in_its_burst() {
    let play = |call: &mut Fixture| {
        call.talk(&[1], 2);
        call.taken("ann", 1);
        call.talk(&[1], 10);
        call.idle();
        call.taken("bob", 2);
        call.talk(&[1], 2);
        call.talk(&[2], 10);
    };
    check(play, &["ann 1 14 260", "bob 2 10 240"]);
}

#[test]
fn talkers_are_told_apart_if_the_server_reuses_omits_or_rewrites_the_ssrc() {
    let play = |call: &mut Fixture| {
        // This speech is too old to belong to the next Floor Taken.
        call.talk(&[7], 50);
        call.taken("ann", 7);
        call.talk(&[7], 10);
        call.taken("bob", 7);
        call.talk(&[7], 20);
        call.idle();
        call.wait(2000);
        call.floor(floor::TAKEN, Some("cat"), None, 0);
        call.talk(&[7], 30);
        call.taken("dan", 4);
        call.talk(&[8], 40);
    };
    check(play, &["? 7 50 980", "ann 7 10 200", "bob 7 20 400", "cat 7 30 600", "dan 8 40 800"]);
}

#[test]
fn simultaneous_talkers_have_one_burst_each() {
    let multi_talker = |call: &mut Fixture| {
        call.floor(floor::TAKEN, Some("ann"), Some(1), MULTI_TALKER);
        call.talk(&[1], 10);
        call.floor(floor::TAKEN, Some("bob"), Some(2), MULTI_TALKER);
        call.talk(&[1, 2], 10);
        call.floor(RELEASE_MULTI_TALKER, Some("ann"), Some(1), MULTI_TALKER);
        call.talk(&[2], 10);
        call.idle();
    };
    check(multi_talker, &["ann 1 20 400", "bob 2 20 400"]);
    let dual_floor = |call: &mut Fixture| {
        call.taken("ann", 1);
        call.floor(floor::TAKEN, Some("bob"), Some(2), DUAL_FLOOR);
        call.talk(&[1, 2], 10);
        call.floor(floor::IDLE, None, None, DUAL_FLOOR);
        call.talk(&[1], 100);
    };
    check(dual_floor, &["ann 1 110 2200", "bob 2 10 200"]);
}

#[test]
fn a_very_long_burst_is_recorded_in_parts_that_keep_the_talker() {
    let play = |call: &mut Fixture| {
        call.taken("ann", 1);
        call.talk(&[1], 16_000);
    };
    check(play, &["ann 1 14999 299980", "ann 1 1001 20000"]);
}

#[test]
fn a_burst_in_progress_is_reported_within_a_little_over_half_a_second() {
    let mut call = Fixture::new(1, &config("", ""));
    call.taken("ann", 1);
    for sent in 1..500 {
        call.talk(&[1], 1);
        let reported = call.in_area("a").first().map_or(0, |burst| burst.packets_in());
        assert!(sent - reported <= 28, "{reported} of {sent}");
    }
}

#[test]
fn a_new_key_begins_a_new_burst_and_a_removed_call_ends_its_burst() {
    let mut call = Fixture::new(2, &config("", "media_key = 'k1'"));
    call.taken("ann", 1);
    call.talk(&[1], 10);
    call.configure(&config("", "media_key = 'k1'\npriority = 3"));
    call.talk(&[1], 10);
    call.configure(&config("", "media_key = 'k2'"));
    call.talk(&[1], 5);
    call.configure("");
    assert_eq!(call.finish(), ["ann 1 20 400", "ann 1 5 80"]);
    // These are the first 16 digits of `sha256sum` for the text "mb2u fingerprint" and the 28 octets.
    let fingerprints = call
        .in_area("b")
        .into_iter()
        .map(|burst| burst.labels.key_fingerprint.unwrap().to_string());
    assert_eq!(Vec::from_iter(fingerprints), ["c51a3e42bb19078a", "5f36f509cbbb2273"]);
}

#[test]
fn only_the_talker_of_an_emergency_gets_its_urgency() {
    let mut call = Fixture::new(1, &config("", ""));
    call.taken("ann", 1);
    call.talk(&[1], 10);
    call.floor(floor::TAKEN, Some("bob"), Some(2), floor::EMERGENCY);
    call.talk(&[2], 10);
    call.idle();
    call.finish();
    let urgencies = Vec::from_iter(call.in_area("a").iter().map(|burst| burst.urgency));
    assert_eq!(urgencies, [Urgency::Normal, Urgency::Emergency]);
}

#[test]
fn each_area_counts_why_its_packets_were_not_broadcast() {
    let member = "members.m = { media = '127.0.0.1:8000', listening = true, area = 'b' }";
    let mut call = Fixture::new(2, &config("mtu = 300", member));
    call.taken("ann", 1);
    call.talk(&[1], 10);
    let long = call.speech_packet(1, 400);
    call.send(&long, call.now);
    // The call stage drops this packet, so the other worker sees only a notice.
    call.shards[0].stale_before = 2;
    let stale = call.speech_packet(1, 33);
    call.send(&stale, 1);
    let slot = call.planner.bearer("b").unwrap().slot;
    call.shards[1].apply_feedback(
        call.now,
        Feedback::Unreachable(slot, "port_closed"),
        &mut call.out,
    );
    call.talk(&[1], 5);
    call.finish();
    let counts = |area| {
        let burst = call.in_area(area)[0];
        let missed = NotBroadcast::NAMES
            .into_iter()
            .zip(burst.not_broadcast)
            .filter(|&(_, packets)| packets > 0);
        (
            burst.packets_broadcast,
            burst.packets_unicast,
            Vec::from_iter(missed),
            burst.unicast_reason,
        )
    };
    assert_eq!(counts("a"), (16, 5, vec![("stale", 1)], None));
    let missed = vec![("bmsc_unreachable", 5), ("oversize", 1), ("stale", 1)];
    assert_eq!(counts("b"), (10, 5, missed, Some(UnicastReason::BmscUnreachable)));
}

#[test]
fn a_conversation_that_a_full_and_unreachable_bearer_refuses_blames_the_bmsc() {
    let mut call = Fixture::new(1, &config("gbr_kbps = 16", ""));
    call.talk(&[1], 5);
    call.wait(40_000);
    let slot = call.planner.bearer("b").unwrap().slot;
    call.shards[0].apply_feedback(
        call.now,
        Feedback::Unreachable(slot, "port_closed"),
        &mut call.out,
    );
    call.talk(&[1], 5);
    call.finish();
    let reasons = call.in_area("b").into_iter().map(|burst| burst.unicast_reason.unwrap().name());
    assert_eq!(Vec::from_iter(reasons), ["no_bandwidth", "bmsc_unreachable"]);
    let refusals = call.shards[0].events().iter().filter(|event| event.event == EventKind::Refused);
    let details = Vec::from_iter(refusals.map(|event| event.detail.as_deref()));
    assert_eq!(details, [None, Some("no BM-SC of the area was reachable")]);
}

#[test]
fn a_flood_of_ssrcs_and_floor_takens_gives_few_bursts_and_loses_no_count() {
    let mut call = Fixture::new(1, &config("", ""));
    call.talk(&Vec::from_iter(1..=1000), 1);
    for talker in 0..100 {
        call.taken(&talker.to_string(), 5000 + talker);
    }
    assert_eq!(call.finish().len(), MAX_BURSTS_PER_CONVERSATION);
    assert_eq!(call.in_area("a").iter().map(|burst| burst.packets_in()).sum::<u64>(), 1000);
    assert_eq!(call.missed, 2 * 100);
}

#[test]
fn whatever_the_floor_control_every_speech_packet_is_in_exactly_one_burst_per_area() {
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut call = Fixture::new(
            1 + seed as usize % 2,
            &config("gbr_kbps = 48", "members.m.media = '127.0.0.1:8000'"),
        );
        for _ in 0..200 {
            let ssrc = random.u32(1..4);
            let user = ["ann", "bob", "cat"][random.usize(..3)];
            let [has_user, has_ssrc] = [random.u8(..5) > 0, random.u8(..5) > 0];
            let flags = [0, 0, DUAL_FLOOR, MULTI_TALKER, floor::EMERGENCY][random.usize(..5)];
            let subtype =
                [floor::TAKEN, floor::TAKEN, floor::IDLE, RELEASE_MULTI_TALKER][random.usize(..4)];
            match random.u8(..10) {
                0..4 => {
                    call.floor(subtype, has_user.then_some(user), has_ssrc.then_some(ssrc), flags)
                }
                4..8 => call.talk(&[ssrc], random.u32(1..30)),
                8 => call.wait(random.u64(..1500)),
                _ => call.wait(random.u64(..40_000)),
            }
        }
        call.wait(40_000);
        for area in ["a", "b"] {
            let bursts = call.in_area(area);
            let total =
                |count: fn(&Burst) -> u64| bursts.iter().map(|burst| count(burst)).sum::<u64>();
            assert_eq!(total(Burst::packets_in), u64::from(call.frame), "seed {seed}");
            assert_eq!(
                total(|burst| burst.packets_unicast.into()),
                u64::from(call.frame),
                "seed {seed}"
            );
            assert!(
                bursts.iter().all(|burst| !burst.is_in_progress && burst.start <= burst.end),
                "seed {seed}"
            );
        }
        assert!(call.shards.iter().all(|shard| shard.next_wakeup().is_none()), "seed {seed}");
    }
}
