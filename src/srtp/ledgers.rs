//! The ledgers of all keys: opening each key's ledger, and keeping the counters reserved in advance
//! in a journal.

mod reserve;
mod snapshot;

pub(crate) use snapshot::{FrozenMarks, LedgersSnapshot};

use super::counters::{COUNTERS, CounterKind, Counters};
use super::high_water_marks::furthest;
use super::journal::{Fingerprint, Journal, KeyBaseline, KeyRecord};
use super::{Key, Ledger, Roc, lock};
use crate::store_error::StoreError;
use crate::wire::octets;
use foldhash::HashMap;
use reserve::{RESERVE, Reserve};
use ring::digest;
use std::sync::{Arc, Mutex};

/// A new key shares the latest baseline as long as that costs it less than 1/64 of its index space.
const BASELINES_PER_INDEX_SPACE: f64 = 64.0;
const MIN_LEDGERS_TO_SWEEP: usize = 64;
/// How often opening keys is retried. Each lost race reveals a key or a baseline that another
/// sidecar has recorded.
const MAX_LOST_RACES: usize = 16;

/// The record of which SRTP and SRTCP indexes each key has used. Clones share the record. A key is
/// identified by its value, not by its name.
#[derive(Clone)]
pub struct Ledgers(Arc<Shared>);

struct Shared {
    journal: Option<Arc<dyn Journal>>,
    counters: Arc<Counters>,
    /// `None` while nothing is reserved. This lock is held while the high-water marks are written.
    /// When both locks are needed, `open` is locked first.
    reserve: Mutex<Option<Reserve>>,
    open: Mutex<OpenLedgers>,
}

struct OpenLedgers {
    /// Each open ledger, with the key's record as it is in the journal.
    by_key: HashMap<Fingerprint, (Arc<Ledger>, KeyRecord)>,
    /// The number of open ledgers after the last sweep.
    swept_to: usize,
    latest_baseline: KeyBaseline,
}

fn initial_baseline() -> KeyBaseline {
    KeyBaseline { number: 0, positions: vec![0; COUNTERS].into() }
}

impl Ledgers {
    /// Creates ledgers that are lost when the last clone is dropped. They are safe only for keys
    /// that are never used afterwards. [`crate::store::open_ledgers`] returns ledgers that survive
    /// a restart.
    pub fn in_memory() -> Self {
        Self::new(None, Some(Reserve::new(*RESERVE.end())), initial_baseline())
    }

    /// Opens ledgers on a journal and reserves indexes, so that they are ready for sending.
    pub(crate) fn journalled(journal: Arc<dyn Journal>) -> Result<Self, StoreError> {
        let ledgers = Self::without_reserve(journal)?;
        ledgers.acquire()?;
        Ok(ledgers)
    }

    /// Opens ledgers on a journal without reserving indexes. Keys can be opened, but nothing can be
    /// sent before [`Self::acquire`] or [`Self::inherit`].
    pub(crate) fn without_reserve(journal: Arc<dyn Journal>) -> Result<Self, StoreError> {
        let latest_baseline = journal.read_baseline(None)?.unwrap_or_else(initial_baseline);
        Ok(Self::new(Some(journal), None, latest_baseline))
    }

    fn new(
        journal: Option<Arc<dyn Journal>>,
        reserve: Option<Reserve>,
        latest_baseline: KeyBaseline,
    ) -> Self {
        Self(Arc::new(Shared {
            counters: Arc::new(Counters::new(journal.clone())),
            journal,
            reserve: Mutex::new(reserve),
            open: Mutex::new(OpenLedgers {
                by_key: HashMap::default(),
                swept_to: 0,
                latest_baseline,
            }),
        }))
    }

    /// Returns the ledger of each key. All new keys are recorded in one write to the journal.
    pub(crate) fn open(&self, keys: &[&Key]) -> Result<Vec<Arc<Ledger>>, StoreError> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        for _ in 0..=MAX_LOST_RACES {
            if let Some(opened) = self.try_to_open(keys)? {
                self.0.advance_to_latest_baseline()?;
                return Ok(opened);
            }
        }
        let why =
            "the keys could not be recorded, because other sidecars kept writing first; try again";
        Err(StoreError::Unavailable(why.into()))
    }

    /// Returns `None` if another sidecar has recorded one of the keys in the meantime.
    fn try_to_open(&self, keys: &[&Key]) -> Result<Option<Vec<Arc<Ledger>>>, StoreError> {
        let fingerprints: Vec<_> = keys.iter().map(|key| fingerprint(key)).collect();
        let mut open = lock(&self.0.open);
        self.0.sweep(&mut open);
        let mut missing = fingerprints.clone();
        missing.retain(|key| !open.by_key.contains_key(key));
        missing.sort_unstable();
        missing.dedup();
        let new_keys = self.0.load(&missing, &mut open)?;
        let baseline = (!new_keys.is_empty())
            .then(|| self.0.new_baseline_after(&open.latest_baseline))
            .flatten();
        let number = baseline.as_ref().unwrap_or(&open.latest_baseline).number;
        let fresh =
            KeyRecord { baseline: number, carried: self.0.counters.is_shared(), used_up: false };
        let mut records: HashMap<_, _> = new_keys.iter().map(|&key| (key, fresh)).collect();
        for (key, _) in fingerprints.iter().zip(keys).filter(|pair| pair.1.roc == Roc::Carried) {
            let known = open.by_key.get(key).map_or(fresh, |entry| entry.1);
            if !known.carried {
                records.insert(*key, KeyRecord { carried: true, ..known });
            }
        }
        let records = Vec::from_iter(records);
        if let Some(journal) = self.0.journal.as_ref().filter(|_| !records.is_empty())
            && !journal.write_keys(&records, baseline.as_ref())?
        {
            return Ok(None);
        }
        let OpenLedgers { by_key, latest_baseline, .. } = &mut *open;
        if let Some(baseline) = baseline {
            *latest_baseline = baseline;
        }
        for (key, record) in records {
            let ledger = || Ledger::new(self.0.counters.clone(), latest_baseline.clone(), fresh);
            by_key.entry(key).or_insert_with(|| (Arc::new(ledger()), record)).1 = record;
        }
        Ok(Some(fingerprints.iter().map(|key| by_key[key].0.clone()).collect()))
    }

    /// Returns a function that measures the used fraction of a key's life, from 0 to 1. That is the
    /// advance, since the key's baseline, of the counter that has advanced most, whichever key or
    /// sidecar advanced it.
    pub(crate) fn key_usage(&self) -> impl FnMut(&Ledger) -> f64 + use<> {
        let now = self.0.furthest_positions();
        let mut by_baseline = HashMap::default();
        move |ledger| {
            let baseline = &ledger.baseline;
            ledger.usage(
                *by_baseline.entry(baseline.number).or_insert_with(|| usage_since(baseline, &now)),
            )
        }
    }
}

impl Shared {
    /// Returns each counter's position, or the position to which its next reservation would make it
    /// jump.
    fn furthest_positions(&self) -> Arc<[u64]> {
        let own = self.counters.positions();
        let shared = self.journal.as_ref().and_then(|journal| journal.last_seen_marks());
        let Some(marks) = shared else { return own };
        furthest(&own, &marks.positions)
    }

    /// Opens the ledgers of the keys that the journal has records for, and returns the other keys.
    fn load(
        &self,
        keys: &[Fingerprint],
        open: &mut OpenLedgers,
    ) -> Result<Vec<Fingerprint>, StoreError> {
        let Some(journal) = self.journal.as_ref().filter(|_| !keys.is_empty()) else {
            return Ok(keys.into());
        };
        let records = journal.read_keys(keys)?;
        // Another process may have added a baseline. It is read after the keys, so that no key
        // refers to a later one.
        open.latest_baseline = journal.read_baseline(None)?.unwrap_or_else(initial_baseline);
        let mut baselines = vec![open.latest_baseline.clone()];
        let mut new_keys = Vec::new();
        for (&key, record) in keys.iter().zip(records) {
            let Some(record) = record else {
                new_keys.push(key);
                continue;
            };
            let at = baselines
                .iter()
                .position(|baseline| baseline.number == record.baseline)
                .unwrap_or(baselines.len());
            if at == baselines.len() {
                baselines.push(
                    journal.read_baseline(Some(record.baseline))?.unwrap_or_else(initial_baseline),
                );
            }
            let ledger = Ledger::new(self.counters.clone(), baselines[at].clone(), record);
            open.by_key.insert(key, (Arc::new(ledger), record));
        }
        Ok(new_keys)
    }

    /// Returns a new baseline if the counters have advanced too far beyond `last` for a new key to
    /// share it.
    fn new_baseline_after(&self, last: &KeyBaseline) -> Option<KeyBaseline> {
        let positions = furthest(&self.furthest_positions(), &last.positions);
        let is_behind = usage_since(last, &positions)
            .iter()
            .any(|fraction| fraction * BASELINES_PER_INDEX_SPACE >= 1.0);
        is_behind.then_some(KeyBaseline { number: last.number + 1, positions })
    }

    /// Drops unused ledgers from memory whenever the number of open ledgers has doubled. They can
    /// be reopened from the journal. Ledgers with implied streams stay, because the journal does
    /// not store those.
    fn sweep(&self, open: &mut OpenLedgers) {
        let is_due = open.by_key.len() >= 2 * open.swept_to + MIN_LEDGERS_TO_SWEEP;
        let Some(journal) = self.journal.as_ref().filter(|_| is_due) else { return };
        let unused = open.by_key.extract_if(|_, (ledger, _)| {
            Arc::strong_count(ledger) == 1 && !ledger.has_implied_streams()
        });
        // If this write fails, the keys merely stay recorded as having carried a ROC.
        let _ = write_corrections(&**journal, unused);
        open.swept_to = open.by_key.len();
    }
}

/// Corrects the records of keys that never carried a ROC. A key is recorded as `carried` before its
/// first use.
fn write_corrections(
    journal: &dyn Journal,
    ledgers: impl Iterator<Item = (Fingerprint, (Arc<Ledger>, KeyRecord))>,
) -> Result<(), StoreError> {
    let overstated = ledgers.filter(|(_, (ledger, recorded))| ledger.record() != *recorded);
    let records: Vec<_> = overstated.map(|(key, (ledger, _))| (key, ledger.record())).collect();
    if records.is_empty() { Ok(()) } else { journal.write_keys(&records, None).map(drop) }
}

/// For each [`CounterKind`], returns the fraction of the index space that its busiest counter has
/// used since a baseline.
fn usage_since(baseline: &KeyBaseline, now: &[u64]) -> [f64; 2] {
    CounterKind::ALL.map(|kind| {
        let advances =
            kind.counters().map(|counter| now[counter].saturating_sub(baseline.positions[counter]));
        (advances.max().unwrap_or(0) as f64 / kind.index_space() as f64).min(1.0)
    })
}

/// Returns a key's fingerprint. The salt is left out, because sharing a ledger is always safe, and
/// related salts produce related session keys.
fn fingerprint(key: &Key) -> Fingerprint {
    let mut context = digest::Context::new(&digest::SHA256);
    context.update(b"mb2u index ledger");
    context.update(&*key.master_key);
    octets(context.finish().as_ref(), 0)
}

#[cfg(test)]
mod shared_tests;
#[cfg(test)]
mod tests;
