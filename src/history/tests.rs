//! The history through its handle and its real file.

use super::*;
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::config::{HistoryConfig, Urgency};
use crate::pipeline::{Burst, BurstLabels, BurstReports};
use retention::SizeLimits;
use rusqlite::Connection;
use std::path::PathBuf;
use std::time::{Duration, Instant};

const MINUTE_MS: i64 = 60_000;
const DAY_MS: i64 = 24 * 60 * MINUTE_MS;
const MIB: u64 = 1 << 20;

struct Fixture {
    directory: tempfile::TempDir,
    history: History,
    last_number: u64,
}

fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "timed out waiting for: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn query(call: Option<&str>) -> Query {
    let call = call.map(|name| CallScope { name: name.into(), config: None });
    Query {
        call,
        area: None,
        from: Time::EARLIEST,
        to: Time::LATEST,
        after: None,
        limit: 1_000_000,
    }
}

impl Fixture {
    fn new(config: HistoryConfig) -> Self {
        let mut fixture = Self {
            directory: tempfile::tempdir().unwrap(),
            history: History::default(),
            last_number: 0,
        };
        fixture.start(config);
        fixture
    }

    fn start(&mut self, config: HistoryConfig) {
        self.history.close(RunEnding::Stopped);
        self.history = History::start(&config, self.directory.path()).unwrap();
        self.history.set_role(RunRole::Active);
    }

    fn path(&self) -> PathBuf {
        self.directory.path().join(HistoryConfig::DEFAULT_FILE)
    }

    fn burst(&mut self, call: &str, area: &str, start: Time, length: Nanos) -> Burst {
        self.last_number += 1;
        let labels = BurstLabels {
            number: self.last_number,
            call: call.into(),
            group: format!("sip:{call}@example.org").into(),
            area: area.into(),
            bearer: Some("b".into()),
            talker: Some("sip:ann@example.org".into()),
            key_fingerprint: None,
            listeners: 3,
        };
        let mut burst = Burst::new(start.ms() as Nanos * MILLISECOND, labels, Urgency::Normal);
        burst.end += length;
        burst.packets_broadcast = 50;
        burst.is_in_progress = false;
        burst
    }

    fn add(&self, bursts: Vec<Burst>) {
        let (worker, clock_origin) = (0, 0);
        self.history.add_bursts(worker, clock_origin, BurstReports { bursts, missed: 0 });
    }

    fn add_many(&mut self, count: usize) {
        let bursts = (0..count)
            .map(|n| self.burst(&format!("c{}", n % 100), "a", Time::now(), SECOND))
            .collect();
        self.add(bursts);
    }

    fn bursts(&self, query: &Query) -> Vec<BurstRecord> {
        self.history.reader().unwrap().bursts(query).unwrap()
    }

    fn events(&self, kind: &str) -> Vec<EventRecord> {
        let events = self.history.reader().and_then(|reader| reader.events(&query(None)));
        events.unwrap_or_default().into_iter().filter(|event| event.event == kind).collect()
    }

    /// Waits until everything that has been added is stored.
    fn settle(&mut self) {
        self.last_number += 1;
        self.history.add_event(NewEvent::of_other("marker").with("number", self.last_number));
        let is_stored = |marker: &EventRecord| marker.fields["number"] == self.last_number;
        eventually("the records are stored", || self.events("marker").iter().any(is_stored));
    }

    fn wait_for_problem(&self, text: &str) {
        eventually(text, || {
            self.history.status().problem.is_some_and(|problem| problem.contains(text))
        });
    }

    fn bytes_on_disk(&self) -> u64 {
        let files = self.directory.path().read_dir().unwrap();
        files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum()
    }
}

#[test]
fn queries_and_their_pages_return_what_a_scan_of_all_bursts_would() {
    let mut fixture = Fixture::new(HistoryConfig::default());
    let mut random = fastrand::Rng::with_seed(1);
    let origin = Time::now().plus_ms(-DAY_MS);
    // Whole seconds make many bursts start together, and at the edges of minutes and periods.
    let mut random_time = {
        let mut random = random.fork();
        move || Time::from_ms(origin.ms() / 1000 * 1000 + 1000 * random.i64(0..1800))
    };
    let bursts = (0..3000).map(|_| {
        let [call, area] = [["x", "y", "z"], ["a", "b", "c"]].map(|names| names[random.usize(..3)]);
        fixture.burst(call, area, random_time(), random.u64(0..=300) * SECOND)
    });
    let bursts = bursts.collect();
    fixture.add(bursts);
    fixture.settle();
    let all = fixture.bursts(&query(None));
    assert_eq!(all.len(), 3000);
    assert!(all.is_sorted_by_key(|burst| burst.start));
    for _ in 0..50 {
        let call = random.bool().then_some("y");
        let area = random.bool().then(|| "b".to_owned());
        let (first, second) = (random_time(), random_time());
        let mut page = Query {
            area,
            from: first.min(second),
            to: first.max(second),
            limit: random.usize(50..500),
            ..query(call)
        };
        let expected = all.iter().filter(|burst| {
            call.is_none_or(|call| burst.call == call)
                && page.area.as_ref().is_none_or(|area| burst.area == *area)
                && burst.start < page.to
                && burst.end >= page.from
        });
        let expected = Vec::from_iter(expected.map(|burst| burst.cursor));
        let mut found = Vec::new();
        loop {
            let bursts = fixture.bursts(&page);
            found.extend(bursts.iter().map(|burst| burst.cursor));
            if bursts.len() < page.limit {
                break;
            }
            page.after = found.last().copied();
        }
        assert_eq!(found, expected);
    }
}

#[test]
fn a_burst_in_progress_is_updated_in_place() {
    let mut fixture = Fixture::new(HistoryConfig::default());
    let mut burst = fixture.burst("c", "a", Time::now(), SECOND);
    for (packets, is_in_progress) in [(25, true), (50, true), (60, false)] {
        burst.packets_broadcast = packets;
        burst.is_in_progress = is_in_progress;
        fixture.add(vec![burst.clone()]);
        fixture.settle();
        let stored = fixture.bursts(&query(Some("c")));
        assert_eq!(
            Vec::from_iter(stored.iter().map(|b| (b.packets_in, b.in_progress))),
            [(packets, is_in_progress)]
        );
    }
}

#[test]
fn records_older_than_keep_days_are_deleted_and_overwritten() {
    let mut fixture = Fixture::new(HistoryConfig::default());
    let ages =
        [("expired-call", -2 * DAY_MS - MINUTE_MS), ("kept-call", -2 * DAY_MS + 10 * MINUTE_MS)];
    for (call, age) in ages {
        let bursts =
            (0..3000).map(|_| fixture.burst(call, "a", Time::now().plus_ms(age), SECOND)).collect();
        fixture.add(bursts);
    }
    fixture.settle();
    fixture.start(HistoryConfig { keep_days: 2, ..HistoryConfig::default() });
    eventually("the old bursts are deleted", || fixture.bursts(&query(None)).len() == 3000);
    assert_eq!(fixture.bursts(&query(Some("kept-call"))).len(), 3000);
    fixture.history.close(RunEnding::Stopped);
    let file = String::from_utf8_lossy(&std::fs::read(fixture.path()).unwrap()).into_owned();
    assert!(file.contains("sip:kept-call") && !file.contains("sip:expired-call"));
}

#[test]
fn the_files_stay_within_max_mib_and_the_oldest_records_go_first() {
    let mut fixture = Fixture::new(HistoryConfig { max_mib: 4, ..HistoryConfig::default() });
    for _ in 0..12 {
        fixture.add_many(5000);
        fixture.settle();
        assert!(fixture.bytes_on_disk() <= 4 * MIB, "{} bytes", fixture.bytes_on_disk());
    }
    let last = fixture.burst("last", "a", Time::now(), SECOND);
    fixture.add(vec![last]);
    fixture.settle();
    let kept = fixture.bursts(&query(None));
    assert!((15_000..40_000).contains(&kept.len()), "{} bursts", kept.len());
    assert_eq!(kept.last().unwrap().call, "last");
    assert_eq!(fixture.history.status().missed, 0);
    let coverage_start = fixture.history.reader().unwrap().coverage_start().unwrap();
    assert!(
        kept[0].start.ms_since(coverage_start) >= 0
            && coverage_start > fixture.history.reader().unwrap().process_started()
    );

    fixture.start(HistoryConfig { max_mib: 1, ..HistoryConfig::default() });
    eventually("the file shrinks", || fixture.bytes_on_disk() <= MIB);
    assert_eq!(fixture.bursts(&query(Some("last"))).len(), 1);
}

#[test]
fn the_file_does_not_grow_into_the_space_that_is_left_for_the_state() {
    let limit =
        |file_mib, free_mib| SizeLimits::new(1024, file_mib * MIB, free_mib * MIB).file_bytes / MIB;
    assert_eq!(
        [limit(0, 5000), limit(100, 300), limit(100, 256), limit(100, 130), limit(0, 130)],
        [992, 144, 100, 100, 1]
    );
}

#[test]
fn a_file_that_is_deleted_or_moved_is_replaced_by_a_new_one() {
    let mut fixture = Fixture::new(HistoryConfig::default());
    let moved = fixture.directory.path().join("moved");
    for is_moved in [false, true] {
        fixture.add_many(10);
        fixture.settle();
        match is_moved {
            true => std::fs::rename(fixture.path(), &moved).unwrap(),
            false => std::fs::remove_file(fixture.path()).unwrap(),
        }
        assert!(fixture.bursts(&query(None)).is_empty());
        fixture.add_many(3);
        fixture.settle();
        assert_eq!(fixture.bursts(&query(None)).len(), 3);
    }
    let count =
        Connection::open(moved)
            .unwrap()
            .query_row("SELECT count(*) FROM bursts", [], |row| row.get(0));
    assert_eq!(count, Ok(13));
    assert_eq!(fixture.history.status().missed, 0);
}

#[test]
fn a_file_that_is_not_a_current_history_is_left_untouched_and_what_is_missed_is_counted() {
    let later_version =
        "PRAGMA application_id = 1835151989; PRAGMA user_version = 2; CREATE TABLE t (x)";
    for (sql, problem) in [
        ("", "not an mb2u history"),
        ("CREATE TABLE t (x)", "not an mb2u history"),
        (later_version, "version 2"),
    ] {
        let mut fixture = Fixture::new(HistoryConfig { keep_days: 0, ..HistoryConfig::default() });
        match sql {
            "" => std::fs::write(fixture.path(), "text\n".repeat(100)).unwrap(),
            _ => Connection::open(fixture.path()).unwrap().execute_batch(sql).unwrap(),
        }
        let content = std::fs::read(fixture.path()).unwrap();
        fixture.start(HistoryConfig::default());
        fixture.add_many(7);
        fixture.wait_for_problem(problem);
        eventually("the bursts are counted", || fixture.history.status().missed == 7);
        assert!(fixture.history.reader().is_err());
        assert_eq!(std::fs::read(fixture.path()).unwrap(), content);

        std::fs::remove_file(fixture.path()).unwrap();
        eventually("the loss is recorded", || !fixture.events("records_missed").is_empty());
        let report = &fixture.events("records_missed")[0];
        assert_eq!(report.fields["records"], 7);
        assert!(report.text("detail").unwrap().contains(problem));
        eventually("the problem is cleared", || fixture.history.status().problem.is_none());
    }
}

#[test]
fn records_wait_for_another_programs_lock_until_the_queue_is_full() {
    let mut fixture = Fixture::new(HistoryConfig::default());
    fixture.settle();
    let operator = Connection::open(fixture.path()).unwrap();
    operator.execute_batch("BEGIN IMMEDIATE").unwrap();
    fixture.add_many(queue::MAX_QUEUED);
    fixture.wait_for_problem("locked");
    fixture.add_many(5);
    assert_eq!(fixture.history.status().missed, 5);
    drop(operator);
    eventually("the loss is recorded", || !fixture.events("records_missed").is_empty());
    let count = Connection::open(fixture.path()).unwrap().query_row(
        "SELECT count(*) FROM bursts",
        [],
        |row| row.get(0),
    );
    assert_eq!(count, Ok(queue::MAX_QUEUED as i64));
}

#[test]
fn a_reader_that_never_finishes_cannot_make_the_files_outgrow_the_limit() {
    let mut fixture = Fixture::new(HistoryConfig { max_mib: 4, ..HistoryConfig::default() });
    fixture.settle();
    let operator = Connection::open(fixture.path()).unwrap();
    operator.execute_batch("BEGIN; SELECT count(*) FROM bursts").unwrap();
    fixture.add_many(50_000);
    fixture.wait_for_problem("read transaction");
    assert!(fixture.bytes_on_disk() <= 4 * MIB);
    drop(operator);
    eventually("the problem is cleared", || fixture.history.status().problem.is_none());
}

#[test]
fn a_timeline_with_too_many_records_is_cut_where_the_next_one_continues() {
    let mut fixture = Fixture::new(HistoryConfig::default());
    let origin = Time::now().plus_ms(-DAY_MS);
    let bursts =
        (0..5000).map(|n| fixture.burst("c", "a", origin.plus_ms(3000 * n), SECOND)).collect();
    fixture.add(bursts);
    fixture.settle();
    let mut starts = Vec::new();
    let mut next = Some(origin);
    while let Some(from) = next {
        let timeline = fixture
            .history
            .reader()
            .unwrap()
            .timeline(&Query { from, ..query(Some("c")) }, Time::now())
            .unwrap();
        assert!(timeline.next.is_none_or(|next| next == timeline.to));
        starts.extend(
            timeline
                .entries
                .iter()
                .filter(|entry| entry.kind == EntryType::Burst)
                .map(|entry| entry.start),
        );
        next = timeline.next;
    }
    assert_eq!(starts, Vec::from_iter((0..5000).map(|n| origin.plus_ms(3000 * n))));
}

#[test]
fn a_timeline_does_not_call_the_last_second_idle_because_its_bursts_may_not_be_stored_yet() {
    let mut fixture = Fixture::new(HistoryConfig::default());
    fixture.settle();
    let from = Time::now();
    let now = from.plus_ms(20_000);
    // After this ending, the time up to `now` counts as recorded by the next process.
    fixture.history.close(RunEnding::TakenOver);
    let reader = fixture.history.reader().unwrap();
    let timeline = reader.timeline(&Query { from, ..query(Some("c")) }, now).unwrap();
    let gap = timeline.entries.iter().rfind(|entry| entry.kind == EntryType::Gap).unwrap();
    assert_eq!((gap.cause.as_deref(), now.ms_since(gap.end)), (Some("idle"), 1000));
}

/// Later versions must open this file too, so the schema here must never be edited.
#[test]
fn a_file_of_schema_version_1_opens_whole_and_its_gaps_are_explained() {
    let mut fixture = Fixture::new(HistoryConfig { keep_days: 0, ..HistoryConfig::default() });
    Connection::open(fixture.path())
        .unwrap()
        .execute_batch(include_str!("../../tests/data/history-1.sql"))
        .unwrap();
    fixture.start(HistoryConfig { keep_days: 36_500, ..HistoryConfig::default() });
    fixture.settle();
    let [from, to] =
        ["2026-12-31T09:59:00Z", "2026-12-31T10:20:00Z"].map(|time| time.parse().unwrap());
    let timeline = fixture
        .history
        .reader()
        .unwrap()
        .timeline(&Query { from, to, ..query(Some("fire")) }, Time::now())
        .unwrap();
    let entries = timeline.entries.iter().filter(|entry| entry.kind != EntryType::Event);
    let described = entries.map(|entry| {
        format!("{} {}", &entry.start.to_string()[11..19], entry.cause.as_deref().unwrap_or("-"))
    });
    let expected = [
        "09:59:00 no_history",
        "10:00:00 idle",
        "10:01:00 -",
        "10:01:05 idle",
        "10:02:00 wrong_sender",
        "10:02:20 idle",
        "10:04:00 over_rate",
        "10:04:05 idle",
        "10:05:00 not_running",
        "10:07:00 standby",
        "10:10:00 idle",
        "10:12:00 no_call",
        "10:13:00 idle",
        "10:15:00 not_running",
    ];
    assert_eq!(Vec::from_iter(described), expected);
    let burst =
        timeline.entries.iter().filter_map(|entry| entry.burst.as_ref()).next_back().unwrap();
    let expected = serde_json::json!({
        "cursor": "117880352931840002", "call": "fire", "group": "sip:fire@example.org", "area": "north",
        "bearer": "north-1", "start": "2026-12-31T10:04:00.000Z", "end": "2026-12-31T10:04:05.000Z",
        "in_progress": false, "talker": "sip:bob@example.org", "ssrc": 4_000_000_000_u32, "urgency": "emergency",
        "key_fingerprint": "0123456789abcdef", "listeners": 12, "packets_in": 250, "packets_broadcast": 200,
        "packets_unicast": 250, "unicast_shed": 7, "not_broadcast": { "over_rate": 50 }, "unicast_reason": null,
        "longest_pause_ms": 20,
    });
    assert_eq!(serde_json::to_value(burst).unwrap(), expected);
}
