//! The ledgers of all keys: opening each key's ledger, and keeping the counters reserved in advance
//! in a journal.
//!
//! A key's *ledger* tracks the SRTP and SRTCP indexes that the key may still use. The indexes come
//! from counters that all keys share. A key's *baseline* is the set of counter positions from which
//! that key's usage is measured. The *journal* is the storage in which all this survives a restart.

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
use reserve::{RESERVE_SIZES, Reserve};
use ring::digest;
use std::sync::{Arc, Mutex};

/// A new key shares the latest baseline until some counter has advanced 1/64 of its index space
/// beyond it. After that, a new baseline is recorded.
const BASELINES_PER_INDEX_SPACE: f64 = 64.0;
/// A *sweep*, which drops unused ledgers from memory, waits until at least this many ledgers are
/// open.
const MIN_LEDGERS_TO_SWEEP: usize = 64;
/// The maximum number of times that opening keys is retried because another sidecar recorded a key
/// or a baseline first.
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

struct LedgerEntry {
    ledger: Arc<Ledger>,
    /// The key's record as it is in the journal.
    stored: KeyRecord,
}

/// The ledgers that are in memory.
struct OpenLedgers {
    by_key: HashMap<Fingerprint, LedgerEntry>,
    /// The number of open ledgers after the last sweep.
    swept_to: usize,
    latest_baseline: KeyBaseline,
}

fn initial_baseline() -> KeyBaseline {
    KeyBaseline { number: 0, positions: vec![0; COUNTERS].into() }
}

impl Ledgers {
    /// Creates ledgers that are lost when the last clone is dropped. They are safe only if their
    /// keys are never used again after that. [`crate::store::open_ledgers`] returns ledgers that
    /// survive a restart.
    pub fn in_memory() -> Self {
        Self::new(None, Some(Reserve::new(*RESERVE_SIZES.end())), initial_baseline())
    }

    /// Opens ledgers on a journal and reserves indexes, so that they are ready for sending.
    pub(crate) fn with_journal(journal: Arc<dyn Journal>) -> Result<Self, StoreError> {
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
            let opened = self.try_to_open(keys)?;
            if let Some(opened) = opened {
                self.0.advance_to_latest_baseline()?;
                return Ok(opened);
            }
        }
        let why = "the SRTP keys could not be recorded, because other sidecars kept writing first; try again";
        Err(StoreError::Unavailable(why.into()))
    }

    /// Makes one attempt at [`Self::open`]. Returns `None` if another sidecar has recorded one of
    /// the keys, or a baseline, in the meantime.
    fn try_to_open(&self, keys: &[&Key]) -> Result<Option<Vec<Arc<Ledger>>>, StoreError> {
        let fingerprints: Vec<_> = keys.iter().map(|key| fingerprint(key)).collect();
        let mut open = lock(&self.0.open);
        self.0.sweep(&mut open);
        let mut missing = fingerprints.clone();
        missing.retain(|key| !open.by_key.contains_key(key));
        missing.sort_unstable();
        missing.dedup();
        let new_keys = self.0.open_recorded_ledgers(&missing, &mut open)?;
        let new_baseline = if new_keys.is_empty() {
            None
        } else {
            self.0.new_baseline_after(&open.latest_baseline)
        };
        let new_record = KeyRecord {
            baseline: new_baseline.as_ref().unwrap_or(&open.latest_baseline).number,
            // A shared journal never updates a record, so it must assume a carried ROC from the
            // start.
            carried: self.0.counters.is_shared(),
            used_up: false,
        };
        let mut records: HashMap<_, _> = new_keys.iter().map(|&key| (key, new_record)).collect();
        // If a key is configured for a carried ROC, store `carried` now and not at the key's first
        // use, because the packet path cannot wait for the journal.
        for (fingerprint, key) in fingerprints.iter().zip(keys) {
            let known = open.by_key.get(fingerprint).map_or(new_record, |entry| entry.stored);
            if key.roc == Roc::Carried && !known.carried {
                records.insert(*fingerprint, KeyRecord { carried: true, ..known });
            }
        }
        let records = Vec::from_iter(records);
        if let Some(journal) = &self.0.journal
            && !records.is_empty()
        {
            let is_written = journal.write_keys(&records, new_baseline.as_ref())?;
            if !is_written {
                return Ok(None);
            }
        }
        let OpenLedgers { by_key, latest_baseline, .. } = &mut *open;
        if let Some(baseline) = new_baseline {
            *latest_baseline = baseline;
        }
        for (key, stored) in records {
            let entry = by_key.entry(key).or_insert_with(|| {
                // `stored.carried` may have been set in advance above. The ledger must track what
                // has really happened, so it starts from `new_record`.
                let ledger =
                    Ledger::new(self.0.counters.clone(), latest_baseline.clone(), new_record);
                LedgerEntry { ledger: Arc::new(ledger), stored }
            });
            entry.stored = stored;
        }
        Ok(Some(fingerprints.iter().map(|key| by_key[key].ledger.clone()).collect()))
    }

    /// Returns a function that measures how much of a key's index space has been used, from 0 to 1.
    /// The measure is how far the busiest counter has advanced since the key's baseline. Traffic
    /// under other keys and from other sidecars counts too, because the counters are shared.
    pub(crate) fn key_usage(&self) -> impl FnMut(&Ledger) -> f64 + use<> {
        let positions = self.0.furthest_positions();
        let mut by_baseline = HashMap::default();
        move |ledger| {
            let baseline = &ledger.baseline;
            let usage_by_kind = *by_baseline
                .entry(baseline.number)
                .or_insert_with(|| usage_since(baseline, &positions));
            ledger.usage(usage_by_kind)
        }
    }
}

impl Shared {
    /// Returns each counter's position, or the shared high-water mark if that is higher, since the
    /// counter's next reservation starts there.
    fn furthest_positions(&self) -> Arc<[u64]> {
        let own = self.counters.positions();
        let shared = self.journal.as_ref().and_then(|journal| journal.last_seen_marks());
        let Some(marks) = shared else { return own };
        furthest(&own, &marks.positions)
    }

    /// Opens the ledger of each key that has a record in the journal. Returns the keys that have
    /// none.
    fn open_recorded_ledgers(
        &self,
        keys: &[Fingerprint],
        open: &mut OpenLedgers,
    ) -> Result<Vec<Fingerprint>, StoreError> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let Some(journal) = &self.journal else { return Ok(keys.into()) };
        let records = journal.read_keys(keys)?;
        // Another process may have added a baseline. The latest baseline is read after the keys, so
        // that it is at least as new as any baseline that their records refer to.
        open.latest_baseline = journal.read_baseline(None)?.unwrap_or_else(initial_baseline);
        let mut baselines = vec![open.latest_baseline.clone()];
        let mut new_keys = Vec::new();
        for (&key, record) in keys.iter().zip(records) {
            let Some(record) = record else {
                new_keys.push(key);
                continue;
            };
            let cached =
                baselines.iter().find(|baseline| baseline.number == record.baseline).cloned();
            let baseline = match cached {
                Some(baseline) => baseline,
                None => {
                    let stored = journal.read_baseline(Some(record.baseline))?;
                    let baseline = stored.unwrap_or_else(initial_baseline);
                    baselines.push(baseline.clone());
                    baseline
                }
            };
            let ledger = Ledger::new(self.counters.clone(), baseline, record);
            open.by_key.insert(key, LedgerEntry { ledger: Arc::new(ledger), stored: record });
        }
        Ok(new_keys)
    }

    /// Returns a new baseline if the counters have advanced too far beyond `last` for a new key to
    /// share it.
    fn new_baseline_after(&self, last: &KeyBaseline) -> Option<KeyBaseline> {
        let positions = furthest(&self.furthest_positions(), &last.positions);
        let is_outdated = usage_since(last, &positions)
            .iter()
            .any(|fraction| fraction * BASELINES_PER_INDEX_SPACE >= 1.0);
        is_outdated.then_some(KeyBaseline { number: last.number + 1, positions })
    }

    /// Drops unused ledgers from memory whenever the number of open ledgers has doubled. They can
    /// be reopened from the journal. A ledger that has streams with an implied ROC stays, because
    /// the journal does not store those streams.
    fn sweep(&self, open: &mut OpenLedgers) {
        let is_due = open.by_key.len() >= 2 * open.swept_to + MIN_LEDGERS_TO_SWEEP;
        if !is_due {
            return;
        }
        let Some(journal) = &self.journal else { return };
        let unused = open.by_key.extract_if(|_, entry| {
            Arc::strong_count(&entry.ledger) == 1 && !entry.ledger.has_implied_streams()
        });
        // If this write fails, the keys merely stay recorded as having carried a ROC.
        let _ = write_corrections(&**journal, unused);
        open.swept_to = open.by_key.len();
    }
}

/// Clears `carried` in the records of keys that never sent a carried ROC. The flag is stored when a
/// key is opened, so it is set even if the key is then never used.
fn write_corrections(
    journal: &dyn Journal,
    entries: impl Iterator<Item = (Fingerprint, LedgerEntry)>,
) -> Result<(), StoreError> {
    let outdated = entries.filter(|(_, entry)| entry.ledger.key_record() != entry.stored);
    let records: Vec<_> = outdated.map(|(key, entry)| (key, entry.ledger.key_record())).collect();
    if !records.is_empty() {
        journal.write_keys(&records, None)?;
    }
    Ok(())
}

/// For each [`CounterKind`], returns the fraction of the index space that its busiest counter has
/// used since a baseline.
fn usage_since(baseline: &KeyBaseline, positions: &[u64]) -> [f64; 2] {
    CounterKind::ALL.map(|kind| {
        let advances = kind
            .counters()
            .map(|counter| positions[counter].saturating_sub(baseline.positions[counter]));
        (advances.max().unwrap_or(0) as f64 / kind.index_space() as f64).min(1.0)
    })
}

/// Returns a key's fingerprint. The salt is left out, so keys that differ only in their salts share
/// a ledger. Sharing a ledger is always safe, and here it is needed because related salts produce
/// related session keys.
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
