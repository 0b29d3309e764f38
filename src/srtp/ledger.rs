//! The record of which indexes a key has spent, shared by everything that sends under it.
//!
//! SRTP keeps the talker's sequence number, so what makes a nonce unique is the ROC. Each stream
//! takes ROCs that no stream under the key has had, and the RFC 4771 trailer tells the receiver.
//! SRTCP takes its indexes from one counter for each key. Both counters stop at a mark that a
//! [`Journal`] has made durable, and a later process starts from that mark.

use super::stream::{self, Window};
use super::{Error, Key};
use crate::wire::octets;
use aws_lc_rs::digest;
use foldhash::{HashMap, HashSet};
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Consecutive ROCs for one stream: nearly six hours of speech before its ROC jumps.
const ROCS_PER_STREAM: u32 = 16;
/// How far ahead of their use indexes are reserved. A crash forfeits up to this much.
const RESERVE: Mark = Mark { roc: 1 << 19, srtcp: 1 << 18 };
const END: Mark = Mark { roc: u32::MAX, srtcp: 1 << 31 };
/// An implied ROC must be remembered for every SSRC for as long as the key lives.
const MOST_IMPLIED_STREAMS: usize = 65_536;

const FEWEST_TO_SWEEP: usize = 64;

/// Names a master key without giving it away.
pub(crate) type Fingerprint = [u8; 32];

/// The first ROC and the first SRTCP index that are certainly unused.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Mark {
    pub roc: u32,
    pub srtcp: u32,
}

/// Where marks outlive the process.
pub(crate) trait Journal: Send + Sync {
    fn read(&self, keys: &[Fingerprint]) -> io::Result<Vec<Mark>>;
    /// Returns once the marks are durable.
    fn write(&self, marks: &[(Fingerprint, Mark)]) -> io::Result<()>;
}

struct Counter {
    next: AtomicU32,
    limit: AtomicU32,
}

impl Counter {
    fn new(next: u32) -> Self {
        Self { next: next.into(), limit: next.into() }
    }

    fn take(&self, count: u32) -> Option<Range<u32>> {
        let limit = self.limit.load(SeqCst);
        let advance = |next: u32| next.checked_add(count).filter(|&end| end <= limit);
        self.next.fetch_update(SeqCst, SeqCst, advance).ok().map(|first| first..first + count)
    }

    fn is_low(&self, reserve: u32, end: u32) -> bool {
        let limit = self.limit.load(SeqCst);
        limit < end && limit.saturating_sub(self.next.load(SeqCst)) < reserve / 2
    }

    fn ahead(&self, reserve: u32, end: u32) -> u32 {
        self.next.load(SeqCst).saturating_add(reserve).min(end)
    }

    /// Stops all further taking, and returns the first value that nobody has.
    fn close(&self) -> u32 {
        self.next.swap(u32::MAX, SeqCst)
    }
}

struct ImpliedStream {
    window: Window,
    /// Added to the talker's sequence numbers since they last went back.
    offset: u16,
}

pub(crate) struct Ledger {
    fingerprint: Fingerprint,
    roc: Counter,
    srtcp: Counter,
    /// Once ROCs have been handed out, counting from zero could meet them.
    carried: AtomicBool,
    implied: Mutex<HashMap<u32, ImpliedStream>>,
    running_low: Arc<AtomicBool>,
}

impl Ledger {
    pub(super) fn take_rocs(&self) -> Result<Range<u32>, Error> {
        self.carried.store(true, SeqCst);
        self.take(&self.roc, ROCS_PER_STREAM)
    }

    pub(super) fn take_srtcp_index(&self) -> Result<u32, Error> {
        Ok(self.take(&self.srtcp, 1)?.start)
    }

    fn take(&self, counter: &Counter, count: u32) -> Result<Range<u32>, Error> {
        let taken = counter.take(count);
        if self.is_low() {
            self.running_low.store(true, Relaxed);
        }
        taken.ok_or(Error::KeyExhausted)
    }

    fn close(&self) -> (Fingerprint, Mark) {
        (self.fingerprint, Mark { roc: self.roc.close(), srtcp: self.srtcp.close() })
    }

    fn is_low(&self) -> bool {
        self.roc.is_low(RESERVE.roc, END.roc) || self.srtcp.is_low(RESERVE.srtcp, END.srtcp)
    }

    /// The index for a packet whose receiver counts the ROC by itself. Such a receiver cannot
    /// follow a step back, so a talker who restarts is renumbered to go on from where it was.
    pub(super) fn implied_index(&self, ssrc: u32, sequence: u16) -> Result<u64, Error> {
        let mut streams = lock(&self.implied);
        let index = if let Some(stream) = streams.get_mut(&ssrc) {
            let estimate = stream.window.estimate(sequence.wrapping_add(stream.offset));
            estimate.filter(|&index| stream.window.admit(index)).unwrap_or_else(|| {
                let next = stream.window.highest() + 1;
                stream.window.admit(next);
                stream.offset = (next as u16).wrapping_sub(sequence);
                next
            })
        } else if streams.len() < MOST_IMPLIED_STREAMS {
            let index = stream::index(0, sequence);
            streams.insert(ssrc, ImpliedStream { window: Window::starting_at(index), offset: 0 });
            index
        } else {
            return Err(Error::TooManyStreams);
        };
        // Keeps a later carried stream above this one. The order of the two steps, with that of
        // `take_rocs`, means that one side always sees the other.
        let roc = u32::try_from(index >> 16).unwrap_or(u32::MAX);
        let closed = self.roc.next.fetch_max(roc.saturating_add(1), SeqCst) == u32::MAX;
        if closed || self.carried.load(SeqCst) || roc >= self.roc.limit.load(SeqCst) {
            return Err(Error::KeyExhausted);
        }
        Ok(index)
    }
}

/// The spent indexes of every key. Clones share them, and a key is known by its value, not by
/// its name.
#[derive(Clone)]
pub struct Ledgers(Arc<Shared>);

#[derive(Default)]
struct Open {
    by_key: HashMap<Fingerprint, Arc<Ledger>>,
    /// How many there were after the last sweep.
    swept_to: usize,
    /// The start of the fingerprint of each swept key that had handed out ROCs.
    were_carried: HashSet<[u8; 8]>,
}

struct Shared {
    journal: Option<Arc<dyn Journal>>,
    open: Mutex<Open>,
    running_low: Arc<AtomicBool>,
}

impl Ledgers {
    /// Ledgers that end with the last clone. They are safe only for keys that are never used
    /// again; [`crate::store::open_ledgers`] gives ones that outlive the process.
    pub fn in_memory() -> Self {
        Self::new(None)
    }

    pub(crate) fn new(journal: Option<Arc<dyn Journal>>) -> Self {
        Self(Arc::new(Shared { journal, open: Mutex::default(), running_low: Arc::default() }))
    }

    /// The ledger of each key. New ones are reserved for in one write.
    pub(crate) fn open(&self, keys: &[&Key]) -> io::Result<Vec<Arc<Ledger>>> {
        let fingerprints: Vec<_> = keys.iter().map(|key| fingerprint(key)).collect();
        let mut open = lock(&self.0.open);
        self.0.sweep(&mut open);
        let Open { by_key, were_carried, .. } = &mut *open;
        let mut new: Vec<_> =
            fingerprints.iter().copied().filter(|key| !by_key.contains_key(key)).collect();
        new.sort_unstable();
        new.dedup();
        let marks = match &self.0.journal {
            Some(journal) => journal.read(&new)?,
            None => vec![Mark::default(); new.len()],
        };
        let ledger = |(fingerprint, mark): (Fingerprint, Mark)| Ledger {
            fingerprint,
            roc: Counter::new(mark.roc),
            srtcp: Counter::new(mark.srtcp),
            carried: were_carried.contains(&octets(&fingerprint, 0)).into(),
            implied: Mutex::default(),
            running_low: self.0.running_low.clone(),
        };
        let new: Vec<_> = new.into_iter().zip(marks).map(ledger).map(Arc::new).collect();
        self.0.reserve(&new)?;
        by_key.extend(new.into_iter().map(|ledger| (ledger.fingerprint, ledger)));
        Ok(fingerprints.iter().map(|key| by_key[key].clone()).collect())
    }

    /// A job to run now and then, off the packet path, which reserves more for keys that have
    /// spent half of theirs. It returns `None` once the ledgers are gone.
    pub(crate) fn keeper(&self) -> impl Fn() -> Option<io::Result<()>> + Send + 'static {
        let shared = Arc::downgrade(&self.0);
        move || Some(shared.upgrade()?.top_up())
    }

    /// Ends all sending, and gives back to the journal what was reserved and not used.
    pub(crate) fn close(&self) -> io::Result<()> {
        let mut open = lock(&self.0.open);
        let marks: Vec<_> = open.by_key.drain().map(|(_, ledger)| ledger.close()).collect();
        self.0.journal.as_ref().map_or(Ok(()), |journal| journal.write(&marks))
    }
}

impl Shared {
    /// Leaves the ledgers that nothing uses to the journal, each time their number has doubled.
    /// Implied streams cannot be journalled, so those ledgers stay.
    fn sweep(&self, open: &mut Open) {
        let is_due = open.by_key.len() >= 2 * open.swept_to + FEWEST_TO_SWEEP;
        let Some(journal) = self.journal.as_ref().filter(|_| is_due) else { return };
        let is_unused = |ledger: &Arc<Ledger>| {
            Arc::strong_count(ledger) == 1 && lock(&ledger.implied).is_empty()
        };
        let mut marks = Vec::new();
        for (key, ledger) in open.by_key.extract_if(|_, ledger| is_unused(ledger)) {
            open.were_carried.extend(ledger.carried.load(SeqCst).then(|| octets(&key, 0)));
            marks.push(ledger.close());
        }
        open.swept_to = open.by_key.len();
        // If this fails, the journal keeps its later marks, and only the reserves are forfeited.
        let _ = journal.write(&marks);
    }

    fn top_up(&self) -> io::Result<()> {
        if !self.running_low.swap(false, Relaxed) {
            return Ok(());
        }
        let open = lock(&self.open);
        let low: Vec<_> = open.by_key.values().filter(|ledger| ledger.is_low()).cloned().collect();
        self.reserve(&low).inspect_err(|_| self.running_low.store(true, Relaxed))
    }

    fn reserve(&self, ledgers: &[Arc<Ledger>]) -> io::Result<()> {
        let reserve = if self.journal.is_some() { RESERVE } else { END };
        let mark = |ledger: &Arc<Ledger>| Mark {
            roc: ledger.roc.ahead(reserve.roc, END.roc),
            srtcp: ledger.srtcp.ahead(reserve.srtcp, END.srtcp),
        };
        let marks: Vec<_> =
            ledgers.iter().map(|ledger| (ledger.fingerprint, mark(ledger))).collect();
        if let Some(journal) = self.journal.as_ref().filter(|_| !marks.is_empty()) {
            journal.write(&marks)?;
        }
        for (ledger, (_, mark)) in ledgers.iter().zip(marks) {
            ledger.roc.limit.store(mark.roc, SeqCst);
            ledger.srtcp.limit.store(mark.srtcp, SeqCst);
        }
        Ok(())
    }
}

/// Leaves out the salt: sharing a ledger is always safe, and related salts give related keys.
fn fingerprint(key: &Key) -> Fingerprint {
    let mut context = digest::Context::new(&digest::SHA256);
    context.update(b"mb2u index ledger");
    context.update(&*key.master_key);
    octets(context.finish().as_ref(), 0)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A journal on a disk that can fill up.
    #[derive(Default)]
    struct Disk {
        marks: Mutex<HashMap<Fingerprint, Mark>>,
        full: AtomicBool,
    }

    impl Journal for Disk {
        fn read(&self, keys: &[Fingerprint]) -> io::Result<Vec<Mark>> {
            Ok(keys
                .iter()
                .map(|key| lock(&self.marks).get(key).copied().unwrap_or_default())
                .collect())
        }

        fn write(&self, marks: &[(Fingerprint, Mark)]) -> io::Result<()> {
            if self.full.load(SeqCst) {
                return Err(io::ErrorKind::StorageFull.into());
            }
            lock(&self.marks).extend(marks.iter().copied());
            Ok(())
        }
    }

    fn key(number: u128) -> Key {
        Key::new(number.to_be_bytes(), [2; 12])
    }

    fn start(disk: &Arc<Disk>) -> (Ledgers, Arc<Ledger>) {
        let ledgers = Ledgers::new(Some(disk.clone()));
        let ledger = ledgers.open(&[&key(0)]).unwrap().remove(0);
        (ledgers, ledger)
    }

    #[test]
    fn sending_stops_at_the_mark_until_a_later_one_is_durable() {
        let disk = Arc::new(Disk::default());
        let (ledgers, ledger) = start(&disk);
        disk.full.store(true, SeqCst);
        let taken = std::iter::from_fn(|| ledger.take_srtcp_index().ok()).count();
        assert_eq!(taken, RESERVE.srtcp as usize);
        assert!(ledgers.keeper()().unwrap().is_err());
        assert_eq!(ledger.take_srtcp_index(), Err(Error::KeyExhausted));
        disk.full.store(false, SeqCst);
        ledgers.keeper()().unwrap().unwrap();
        assert_eq!(ledger.take_srtcp_index(), Ok(RESERVE.srtcp));
    }

    #[test]
    fn a_crash_forfeits_the_reserve_and_a_clean_stop_does_not() {
        let disk = Arc::new(Disk::default());
        assert_eq!(start(&disk).1.take_rocs(), Ok(0..16));
        let (ledgers, ledger) = start(&disk);
        assert_eq!(ledger.take_rocs().unwrap().start, RESERVE.roc);
        ledgers.close().unwrap();
        assert_eq!(ledger.take_rocs(), Err(Error::KeyExhausted));
        assert_eq!(start(&disk).1.take_rocs().unwrap().start, RESERVE.roc + 16);
    }

    #[test]
    fn a_used_up_key_stays_used_up() {
        let disk = Arc::new(Disk::default());
        let nearly_spent = Mark { roc: END.roc - 15, srtcp: END.srtcp - 1 };
        disk.write(&[(fingerprint(&key(0)), nearly_spent)]).unwrap();
        let (ledgers, ledger) = start(&disk);
        assert_eq!(ledger.take_srtcp_index(), Ok(END.srtcp - 1));
        ledgers.keeper()().unwrap().unwrap();
        assert_eq!(ledger.take_srtcp_index(), Err(Error::KeyExhausted));
        assert_eq!(ledger.take_rocs(), Err(Error::KeyExhausted));
    }

    #[test]
    fn implied_and_carried_streams_of_one_key_never_meet() {
        let (_ledgers, ledger) = start(&Arc::default());
        assert_eq!(ledger.implied_index(7, 100), Ok(100));
        assert_eq!(ledger.take_rocs().unwrap().start, 1);
        assert_eq!(ledger.implied_index(7, 101), Err(Error::KeyExhausted));
    }

    #[test]
    fn unused_ledgers_leave_memory_and_come_back_where_they_were() {
        let (ledgers, first) = start(&Arc::default());
        assert_eq!(first.take_rocs(), Ok(0..16));
        drop(first);
        let in_use = ledgers.open(&[&key(1)]).unwrap().remove(0);
        (2..1000).for_each(|number| drop(ledgers.open(&[&key(number)]).unwrap()));
        assert!(lock(&ledgers.0.open).by_key.len() < 100);
        let again = ledgers.open(&[&key(0), &key(1)]).unwrap();
        assert!(Arc::ptr_eq(&again[1], &in_use));
        assert_eq!(again[0].implied_index(7, 0), Err(Error::KeyExhausted));
        assert_eq!(again[0].take_rocs(), Ok(16..32));
    }
}
