use super::*;
use crate::srtp::Error;
use crate::srtp::counters::{IMPLIED_ROCS, first_roc_of, srtcp_index_of};
use crate::srtp::{HighWaterMarks, Revision};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

/// A journal on a disk that can fill up.
#[derive(Default)]
struct Disk {
    marks: Mutex<Option<HighWaterMarks>>,
    baselines: Mutex<Vec<KeyBaseline>>,
    keys: Mutex<HashMap<Fingerprint, KeyRecord>>,
    full: AtomicBool,
}

impl Disk {
    fn check_space(&self) -> Result<(), StoreError> {
        if self.full.load(SeqCst) { Err(StoreError::failed("the disk is full")) } else { Ok(()) }
    }

    /// Sets the high-water marks as if other keys had used the counters up to `position`.
    fn move_to(&self, kind: CounterKind, position: u64) {
        let mut marks = lock(&self.marks);
        Arc::make_mut(&mut marks.as_mut().unwrap().positions)[kind.counters()].fill(position);
    }
}

impl Journal for Disk {
    fn is_shared(&self) -> bool {
        false
    }

    fn read_marks(&self) -> Result<(Option<HighWaterMarks>, Revision), StoreError> {
        Ok((lock(&self.marks).clone(), 0))
    }

    fn compare_and_swap(&self, _: Revision, marks: &HighWaterMarks) -> Result<bool, StoreError> {
        self.check_space()?;
        *lock(&self.marks) = Some(marks.clone());
        Ok(true)
    }

    fn read_baseline(&self, number: Option<u32>) -> Result<Option<KeyBaseline>, StoreError> {
        Ok(lock(&self.baselines)
            .iter()
            .rfind(|baseline| number.is_none_or(|wanted| wanted == baseline.number))
            .cloned())
    }

    fn read_keys(&self, keys: &[Fingerprint]) -> Result<Vec<Option<KeyRecord>>, StoreError> {
        Ok(keys.iter().map(|key| lock(&self.keys).get(key).copied()).collect())
    }

    fn write_keys(
        &self,
        keys: &[(Fingerprint, KeyRecord)],
        baseline: Option<&KeyBaseline>,
    ) -> Result<bool, StoreError> {
        self.check_space()?;
        lock(&self.keys).extend(keys.iter().copied());
        lock(&self.baselines).extend(baseline.cloned());
        Ok(true)
    }
}

/// Opens the ledger of the test key with this number.
fn open(ledgers: &Ledgers, number: u128) -> Arc<Ledger> {
    ledgers.open(&[&Key::new(number.to_be_bytes(), [2; 12])]).unwrap().remove(0)
}

/// Simulates a start of mb2u. Returns the ledgers, and the ledger of key 0. Dropping them without
/// `close` simulates a crash.
fn start(disk: &Arc<Disk>) -> (Ledgers, Arc<Ledger>) {
    let ledgers = Ledgers::with_journal(disk.clone()).unwrap();
    let ledger = open(&ledgers, 0);
    (ledgers, ledger)
}

fn take_index(ledger: &Ledger, ssrc: u32) -> Result<u32, Error> {
    ledger.take(CounterKind::Srtcp, ssrc).map(|position| srtcp_index_of(position.0))
}

fn take_roc(ledger: &Ledger, ssrc: u32) -> Result<u32, Error> {
    ledger.take_block(ssrc).map(|block| first_roc_of(block.0))
}

#[test]
fn sending_stops_at_the_high_water_mark_until_a_higher_one_is_stored() {
    let disk = Arc::new(Disk::default());
    let (ledgers, ledger) = start(&disk);
    disk.full.store(true, SeqCst);
    assert_eq!(std::iter::from_fn(|| take_index(&ledger, 7).ok()).count(), 1 << 16);
    assert!(ledgers.top_up_job()(Duration::ZERO).unwrap().is_err());
    assert_eq!((take_index(&ledger, 7), take_index(&ledger, 8)), (Err(Error::KeyExhausted), Ok(0)));
    disk.full.store(false, SeqCst);
    ledgers.top_up_job()(Duration::ZERO).unwrap().unwrap();
    assert_eq!(take_index(&ledger, 7), Ok(1 << 16));
}

#[test]
fn a_crash_forfeits_the_reserve_and_a_clean_stop_does_not() {
    let disk = Arc::new(Disk::default());
    // The first run crashes after using one index, and forfeits the rest of its 65,536.
    assert_eq!(take_index(&start(&disk).1, 7), Ok(0));
    let (ledgers, ledger) = start(&disk);
    assert_eq!(take_index(&ledger, 7), Ok(1 << 16));
    ledgers.close().unwrap();
    assert_eq!(take_index(&ledger, 7), Err(Error::KeyExhausted));
    assert_eq!(take_index(&start(&disk).1, 7), Ok((1 << 16) + 1));
}

#[test]
fn a_crash_loop_cannot_use_up_a_key_in_under_three_days() {
    for period_ms in [40, 200, 1000, 3000, 20_000, 70_000, 600_000] {
        let disk = Arc::new(Disk::default());
        let period = Duration::from_millis(period_ms);
        let run = || {
            let (ledgers, ledger) = start(&disk);
            ledger.record_sender(CounterKind::Roc);
            ledger.record_sender(CounterKind::Srtcp);
            let usage = ledgers.key_usage()(&ledger);
            // The SRTCP traffic of a bearer with 25 conversations.
            for _ in 0..25 + period_ms / 20 {
                _ = take_index(&ledger, 7);
            }
            for second in 0..=period.as_secs() {
                _ = ledgers.top_up_job()(Duration::from_secs(second));
            }
            usage
        };
        let usage = [(); 31].map(|()| run());
        let days = (period * 10).as_secs_f64() / (usage[30] - usage[20]) / 86_400.0;
        assert!(days > 3.0, "{period_ms} ms: {days} days");
        assert!(usage[30] < 0.002, "{period_ms} ms: usage {}", usage[30]);
    }
}

#[test]
fn a_key_is_exhausted_after_one_index_space_and_a_new_key_continues_the_counters() {
    let disk = Arc::new(Disk::default());
    start(&disk);
    for kind in CounterKind::ALL {
        disk.move_to(kind, kind.index_space() - 1);
    }
    let (ledgers, old) = start(&disk);
    let last_roc = u32::MAX - IMPLIED_ROCS - 3;
    assert_eq!((take_index(&old, 7), take_roc(&old, 7)), (Ok((1 << 31) - 1), Ok(last_roc)));
    assert_eq!([take_index(&old, 7), take_roc(&old, 7)], [Err(Error::KeyExhausted); 2]);
    // The new key continues from the same counters. The SRTCP index wraps around to 0.
    let fresh = open(&ledgers, 1);
    assert_eq!((take_index(&fresh, 7), take_roc(&fresh, 7)), (Ok(0), Ok(last_roc + 4)));
    old.record_sender(CounterKind::Srtcp);
    fresh.record_sender(CounterKind::Srtcp);
    assert_eq!(ledgers.key_usage()(&old), 1.0);
    assert!(ledgers.key_usage()(&fresh) < 1e-6);
    // Neither a restart nor further wraps of the counter make the old key usable again.
    disk.move_to(CounterKind::Srtcp, 5 << 31);
    let (ledgers, old) = start(&disk);
    assert_eq!(
        [take_index(&old, 7), take_index(&open(&ledgers, 1), 7)],
        [Err(Error::KeyExhausted); 2]
    );
    assert_eq!(take_index(&open(&ledgers, 2), 7), Ok(0));
}

#[test]
fn wrapped_rocs_are_unique_within_an_index_space_and_skip_the_implied_range() {
    let index_space = CounterKind::Roc.index_space();
    for start in [0, 1, 20_000, index_space - 1, index_space + 20_000, 7 * index_space] {
        assert_ne!(first_roc_of(start), first_roc_of(start + index_space - 1));
        assert!(first_roc_of(start + index_space) >= IMPLIED_ROCS);
    }
    assert_eq!([(1 << 30) - 1, 1 << 30].map(first_roc_of), [u32::MAX - 3, IMPLIED_ROCS]);
}

#[test]
fn a_key_that_protects_the_maps_of_1000_conversations_lasts_160_days() {
    let random = &mut fastrand::Rng::with_seed(3);
    for _ in 0..100 {
        // Two Maps per second for each conversation, under the SSRCs of 40 bearers.
        let mut rates = vec![0; COUNTERS];
        for _ in 0..40 {
            rates[CounterKind::Srtcp.counter_of(random.u32(..))] += 2 * 25;
        }
        assert!(CounterKind::Srtcp.index_space() / rates.iter().max().unwrap() / 86_400 >= 160);
    }
}

#[test]
fn implied_and_carried_streams_of_one_key_never_share_a_roc() {
    let (_ledgers, ledger) = start(&Arc::default());
    // The implied stream uses ROC 0, so the carried stream starts in the next block, at ROC 4.
    assert_eq!(ledger.allocate_implied_index(7, 100), Ok(100));
    assert_eq!(take_roc(&ledger, 7), Ok(4));
    assert_eq!(ledger.allocate_implied_index(7, 101), Err(Error::KeyExhausted));
}

#[test]
fn an_unused_key_counts_as_having_carried_rocs_after_a_crash_but_not_after_a_clean_stop() {
    let disk = Arc::new(Disk::default());
    let (ledgers, used) = start(&disk);
    take_roc(&used, 7).unwrap();
    open(&ledgers, 1);
    ledgers.close().unwrap();
    let (ledgers, used) = start(&disk);
    assert!(used.has_carried_rocs());
    assert!(!open(&ledgers, 1).has_carried_rocs());
    assert!(
        open(&start(&disk).0, 1).has_carried_rocs(),
        "after a crash, any key may have carried a ROC"
    );
}

#[test]
fn unused_ledgers_are_evicted_and_reopen_with_their_state() {
    let (ledgers, first) = start(&Arc::default());
    assert_eq!(take_roc(&first, 7), Ok(0));
    drop(first);
    let in_use = open(&ledgers, 1);
    for number in 2..1000 {
        drop(open(&ledgers, number));
    }
    assert!(lock(&ledgers.0.open).by_key.len() < 100);
    assert!(Arc::ptr_eq(&open(&ledgers, 1), &in_use));
    assert_eq!(open(&ledgers, 0).allocate_implied_index(7, 0), Err(Error::KeyExhausted));
    assert_eq!(take_roc(&open(&ledgers, 0), 7), Ok(4));
}
