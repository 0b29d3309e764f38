//! Opening each key's ledger, and keeping the counters reserved ahead in a journal.

mod reserve;
mod snapshot;

pub(crate) use snapshot::{LedgersSnapshot, StillMarks};

use super::counters::{COUNTERS, CounterKind, Counters};
use super::journal::{Era, Fingerprint, Journal, KeyRecord};
use super::marks::furthest;
use super::{Key, Ledger, Roc, lock};
use crate::store_error::StoreError;
use crate::wire::octets;
use foldhash::HashMap;
use reserve::{RESERVE, Reserve};
use ring::digest;
use std::sync::{Arc, Mutex};

/// A new key shares the last era while that costs it less than this part of a lap.
const ERAS_IN_A_LAP: f64 = 64.0;
const FEWEST_TO_SWEEP: usize = 64;
/// Each lost race shows a key or an era that another sidecar has recorded.
const MOST_RACES: usize = 16;

/// The spent indexes of every key. Clones share them, and a key is known by its value, not by
/// its name.
#[derive(Clone)]
pub struct Ledgers(Arc<Shared>);

struct Shared {
    journal: Option<Arc<dyn Journal>>,
    counters: Arc<Counters>,
    /// `None` while nothing is reserved. It is held while the marks move, and is locked after `open`.
    reserve: Mutex<Option<Reserve>>,
    open: Mutex<Open>,
}

struct Open {
    /// With what the journal says of each.
    by_key: HashMap<Fingerprint, (Arc<Ledger>, KeyRecord)>,
    /// How many there were after the last sweep.
    swept_to: usize,
    latest_era: Era,
}

fn beginning() -> Era {
    Era { number: 0, positions: vec![0; COUNTERS].into() }
}

impl Ledgers {
    /// Ledgers that end with the last clone. They are safe only for keys that are never used
    /// again; [`crate::store::open_ledgers`] gives ones that outlive the process.
    pub fn in_memory() -> Self {
        Self::new(None, Some(Reserve::new(*RESERVE.end())), beginning())
    }

    /// Ledgers that are ready for sending.
    pub(crate) fn journalled(journal: Arc<dyn Journal>) -> Result<Self, StoreError> {
        let ledgers = Self::without_reserve(journal)?;
        ledgers.acquire()?;
        Ok(ledgers)
    }

    /// Keys can be opened, but nothing can be sent before [`Self::acquire`] or [`Self::inherit`].
    pub(crate) fn without_reserve(journal: Arc<dyn Journal>) -> Result<Self, StoreError> {
        let latest_era = journal.read_era(None)?.unwrap_or_else(beginning);
        Ok(Self::new(Some(journal), None, latest_era))
    }

    fn new(journal: Option<Arc<dyn Journal>>, reserve: Option<Reserve>, latest_era: Era) -> Self {
        Self(Arc::new(Shared {
            counters: Arc::new(Counters::new(journal.clone())),
            journal,
            reserve: Mutex::new(reserve),
            open: Mutex::new(Open { by_key: HashMap::default(), swept_to: 0, latest_era }),
        }))
    }

    /// The ledger of each key. What is new is recorded in one write.
    pub(crate) fn open(&self, keys: &[&Key]) -> Result<Vec<Arc<Ledger>>, StoreError> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        for _ in 0..=MOST_RACES {
            if let Some(opened) = self.try_to_open(keys)? {
                self.0.rise_to_latest_era()?;
                return Ok(opened);
            }
        }
        let why =
            "the keys could not be recorded, because other sidecars kept writing first; try again";
        Err(StoreError::Unavailable(why.into()))
    }

    /// Returns `None` if another sidecar has recorded one of the keys meanwhile.
    fn try_to_open(&self, keys: &[&Key]) -> Result<Option<Vec<Arc<Ledger>>>, StoreError> {
        let fingerprints: Vec<_> = keys.iter().map(|key| fingerprint(key)).collect();
        let mut open = lock(&self.0.open);
        self.0.sweep(&mut open);
        let mut missing = fingerprints.clone();
        missing.retain(|key| !open.by_key.contains_key(key));
        missing.sort_unstable();
        missing.dedup();
        let newcomers = self.0.load(&missing, &mut open)?;
        let era = (!newcomers.is_empty()).then(|| self.0.era_after(&open.latest_era)).flatten();
        let number = era.as_ref().unwrap_or(&open.latest_era).number;
        let fresh = KeyRecord { era: number, carried: self.0.counters.is_shared(), used_up: false };
        let mut records: HashMap<_, _> = newcomers.iter().map(|&key| (key, fresh)).collect();
        for (key, _) in fingerprints.iter().zip(keys).filter(|pair| pair.1.roc == Roc::Carried) {
            let known = open.by_key.get(key).map_or(fresh, |entry| entry.1);
            records
                .extend((!known.carried).then_some((*key, KeyRecord { carried: true, ..known })));
        }
        let records = Vec::from_iter(records);
        if let Some(journal) = self.0.journal.as_ref().filter(|_| !records.is_empty())
            && !journal.write_keys(&records, era.as_ref())?
        {
            return Ok(None);
        }
        let Open { by_key, latest_era, .. } = &mut *open;
        era.into_iter().for_each(|era| *latest_era = era);
        for (key, record) in records {
            let ledger = || Ledger::new(self.0.counters.clone(), latest_era.clone(), fresh);
            by_key.entry(key).or_insert_with(|| (Arc::new(ledger()), record)).1 = record;
        }
        Ok(Some(fingerprints.iter().map(|key| by_key[key].0.clone()).collect()))
    }

    /// Tells what share of a key's life is gone: that of the counter which has come furthest
    /// since the key came, whoever moved it.
    pub(crate) fn wear(&self) -> impl FnMut(&Ledger) -> f64 + use<> {
        let (now, mut by_era) = (self.0.furthest_positions(), HashMap::default());
        move |ledger| {
            let era = &ledger.era;
            ledger.spent(*by_era.entry(era.number).or_insert_with(|| laps_since(era, &now)))
        }
    }
}

impl Shared {
    /// Where the counters stand, or would after their next reservation.
    fn furthest_positions(&self) -> Arc<[u64]> {
        let own = self.counters.positions();
        let shared = self.journal.as_ref().and_then(|journal| journal.last_seen_marks());
        let Some(marks) = shared else { return own };
        furthest(&own, &marks.positions)
    }

    /// Opens the keys that the journal knows, and gives the others.
    fn load(&self, keys: &[Fingerprint], open: &mut Open) -> Result<Vec<Fingerprint>, StoreError> {
        let Some(journal) = self.journal.as_ref().filter(|_| !keys.is_empty()) else {
            return Ok(keys.into());
        };
        let records = journal.read_keys(keys)?;
        // Another process may have added one. This comes after the keys, so that none has a later.
        open.latest_era = journal.read_era(None)?.unwrap_or_else(beginning);
        let (mut eras, mut newcomers) = (vec![open.latest_era.clone()], Vec::new());
        for (&key, record) in keys.iter().zip(records) {
            let Some(record) = record else {
                newcomers.push(key);
                continue;
            };
            let at = eras.iter().position(|era| era.number == record.era).unwrap_or(eras.len());
            if at == eras.len() {
                eras.push(journal.read_era(Some(record.era))?.unwrap_or_else(beginning));
            }
            let ledger = Ledger::new(self.counters.clone(), eras[at].clone(), record);
            open.by_key.insert(key, (Arc::new(ledger), record));
        }
        Ok(newcomers)
    }

    /// A new era, if the last is too far behind for a new key.
    fn era_after(&self, last: &Era) -> Option<Era> {
        let positions = furthest(&self.furthest_positions(), &last.positions);
        let is_behind = laps_since(last, &positions).iter().any(|laps| laps * ERAS_IN_A_LAP >= 1.0);
        is_behind.then_some(Era { number: last.number + 1, positions })
    }

    /// Leaves the ledgers that nothing uses to the journal, each time their number has doubled.
    /// Implied streams cannot be journalled, so those ledgers stay.
    fn sweep(&self, open: &mut Open) {
        let is_due = open.by_key.len() >= 2 * open.swept_to + FEWEST_TO_SWEEP;
        let Some(journal) = self.journal.as_ref().filter(|_| is_due) else { return };
        let unused = open.by_key.extract_if(|_, (ledger, _)| {
            Arc::strong_count(ledger) == 1 && !ledger.has_implied_streams()
        });
        // If this fails, those keys only count as used when they were not.
        let _ = write_corrections(&**journal, unused);
        open.swept_to = open.by_key.len();
    }
}

/// A key is recorded as carried before it is used. This takes that back for those that never were.
fn write_corrections(
    journal: &dyn Journal,
    ledgers: impl Iterator<Item = (Fingerprint, (Arc<Ledger>, KeyRecord))>,
) -> Result<(), StoreError> {
    let overstated = ledgers.filter(|(_, (ledger, recorded))| ledger.record() != *recorded);
    let records: Vec<_> = overstated.map(|(key, (ledger, _))| (key, ledger.record())).collect();
    if records.is_empty() { Ok(()) } else { journal.write_keys(&records, None).map(drop) }
}

/// By space, how far its busiest counter has come.
fn laps_since(era: &Era, now: &[u64]) -> [f64; 2] {
    CounterKind::ALL.map(|kind| {
        let advances =
            kind.counters().map(|counter| now[counter].saturating_sub(era.positions[counter]));
        (advances.max().unwrap_or(0) as f64 / kind.lap() as f64).min(1.0)
    })
}

/// Leaves out the salt: sharing a ledger is always safe, and related salts give related keys.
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
