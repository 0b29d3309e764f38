//! Opening each key's ledger, and keeping the counters reserved ahead in a journal.

use super::counters::{COUNTERS, CounterKind, Counters};
use super::journal::{Era, Fingerprint, Journal, KeyRecord, Marks};
use super::{Key, Ledger, Roc, lock};
use crate::wire::octets;
use foldhash::HashMap;
use ring::digest;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// How far ahead an idle counter is reserved, which is what a crash forfeits. Each start halves
/// it and running restores it, so that no loop of crashes can spend faster than it grows.
const RESERVE: std::ops::RangeInclusive<u32> = 1 << 8..=1 << 16;
const RESERVE_GROWTH_A_SECOND: u64 = 1 << 10;
/// A new key shares the last era while that costs it less than this part of a lap.
const ERAS_IN_A_LAP: f64 = 64.0;
const FEWEST_TO_SWEEP: usize = 64;

/// The spent indexes of every key. Clones share them, and a key is known by its value, not by
/// its name.
#[derive(Clone)]
pub struct Ledgers(Arc<Shared>);

struct Shared {
    journal: Option<Arc<dyn Journal>>,
    counters: Arc<Counters>,
    first_reserve: u32,
    /// `None` once closed. It is held while the marks move.
    reserve: Mutex<Option<u32>>,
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
        Self::new(None, &beginning().positions, *RESERVE.end(), beginning())
    }

    pub(crate) fn journalled(journal: Arc<dyn Journal>) -> io::Result<Self> {
        let (positions, reserve) = match journal.start()? {
            Some(marks) => (marks.positions, marks.reserve / 2),
            None => (beginning().positions, u32::MAX),
        };
        let reserve = reserve.clamp(*RESERVE.start(), *RESERVE.end());
        let latest_era = journal.read_era(None)?.unwrap_or_else(beginning);
        let ledgers = Self::new(Some(journal), &positions, reserve, latest_era);
        ledgers.0.counters.reserve(reserve, &[])?;
        Ok(ledgers)
    }

    fn new(journal: Option<Arc<dyn Journal>>, at: &[u64], reserve: u32, latest_era: Era) -> Self {
        Self(Arc::new(Shared {
            counters: Arc::new(Counters::new(at, journal.clone())),
            journal,
            first_reserve: reserve,
            reserve: Mutex::new(Some(reserve)),
            open: Mutex::new(Open { by_key: HashMap::default(), swept_to: 0, latest_era }),
        }))
    }

    /// The ledger of each key. What is new is recorded in one write.
    pub(crate) fn open(&self, keys: &[&Key]) -> io::Result<Vec<Arc<Ledger>>> {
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
        let fresh = KeyRecord { era: number, carried: false, used_up: false };
        let mut records: HashMap<_, _> = newcomers.iter().map(|&key| (key, fresh)).collect();
        for (key, _) in fingerprints.iter().zip(keys).filter(|pair| pair.1.roc == Roc::Carried) {
            let known = open.by_key.get(key).map_or(fresh, |entry| entry.1);
            records
                .extend((!known.carried).then_some((*key, KeyRecord { carried: true, ..known })));
        }
        let records = Vec::from_iter(records);
        if let Some(journal) = self.0.journal.as_ref().filter(|_| !records.is_empty()) {
            journal.write_keys(&records, era.as_ref())?;
        }
        let Open { by_key, latest_era, .. } = &mut *open;
        era.into_iter().for_each(|era| *latest_era = era);
        for (key, record) in records {
            let ledger = || Ledger::new(self.0.counters.clone(), latest_era.clone(), fresh);
            by_key.entry(key).or_insert_with(|| (Arc::new(ledger()), record)).1 = record;
        }
        Ok(fingerprints.iter().map(|key| by_key[key].0.clone()).collect())
    }

    /// Reserves one more SRTCP index for each of some SSRCs that are about to send all at once.
    pub(crate) fn expect(&self, ssrcs: impl Iterator<Item = u32>) -> io::Result<()> {
        let counters: Vec<_> = ssrcs.map(|ssrc| CounterKind::Srtcp.counter_of(ssrc)).collect();
        match *lock(&self.0.reserve) {
            Some(reserve) if !counters.is_empty() => self.0.counters.reserve(reserve, &counters),
            _ => Ok(()),
        }
    }

    /// Tells what share of a key's life is gone: that of the counter which has come furthest
    /// since the key came, whoever moved it.
    pub(crate) fn wear(&self) -> impl FnMut(&Ledger) -> f64 + use<> {
        let (now, mut by_era) = (self.0.counters.positions(), HashMap::default());
        move |ledger| {
            let era = &ledger.era;
            ledger.spent(*by_era.entry(era.number).or_insert_with(|| laps_since(era, &now)))
        }
    }

    /// A job for one thread, off the packet path, to run with the time since the start: now and
    /// then, and whenever it is unparked. It returns `None` once the ledgers are gone.
    pub(crate) fn keeper(&self) -> impl Fn(Duration) -> Option<io::Result<()>> + Send + 'static {
        let shared = Arc::downgrade(&self.0);
        move |uptime| {
            let shared = shared.upgrade()?;
            shared.counters.keeper.get_or_init(std::thread::current);
            Some(shared.top_up(uptime))
        }
    }

    /// Ends all sending, and gives back to the journal what was reserved and not used.
    pub(crate) fn close(&self) -> io::Result<()> {
        let (mut open, mut reserve) = (lock(&self.0.open), lock(&self.0.reserve));
        let Some(reserve) = reserve.take() else { return Ok(()) };
        let positions = self.0.counters.close();
        let Some(journal) = &self.0.journal else { return Ok(()) };
        // Nothing was forfeited, so the next start's halving is made up for.
        journal.write_marks(&Marks { positions, reserve: 2 * reserve })?;
        journal.begin_spending();
        write_corrections(&**journal, open.by_key.drain())
    }
}

impl Shared {
    /// Opens the keys that the journal knows, and gives the others.
    fn load(&self, keys: &[Fingerprint], open: &mut Open) -> io::Result<Vec<Fingerprint>> {
        let Some(journal) = self.journal.as_ref().filter(|_| !keys.is_empty()) else {
            return Ok(keys.into());
        };
        let (mut eras, mut newcomers) = (vec![open.latest_era.clone()], Vec::new());
        for (&key, record) in keys.iter().zip(journal.read_keys(keys)?) {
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
        let positions = self.counters.positions();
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

    fn top_up(&self, uptime: Duration) -> io::Result<()> {
        let mut reserve = lock(&self.reserve);
        let Some(reserve) = reserve.as_mut() else { return Ok(()) };
        let grown = u64::from(self.first_reserve) + uptime.as_secs() * RESERVE_GROWTH_A_SECOND;
        let grown = grown.min((*RESERVE.end()).into()) as u32;
        let is_worth_a_write = grown > *reserve && grown >= (2 * *reserve).min(*RESERVE.end());
        if is_worth_a_write || self.counters.is_running_low() {
            self.counters.reserve(grown, &[])?;
            *reserve = grown;
        }
        Ok(())
    }
}

/// A key is recorded as carried before it is used. This takes that back for those that never were.
fn write_corrections(
    journal: &dyn Journal,
    ledgers: impl Iterator<Item = (Fingerprint, (Arc<Ledger>, KeyRecord))>,
) -> io::Result<()> {
    let overstated = ledgers.filter(|(_, (ledger, recorded))| ledger.record() != *recorded);
    let records: Vec<_> = overstated.map(|(key, (ledger, _))| (key, ledger.record())).collect();
    if records.is_empty() { Ok(()) } else { journal.write_keys(&records, None) }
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
mod tests;
