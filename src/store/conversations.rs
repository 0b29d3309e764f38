//! Where each conversation is. A worker enters a change before the handsets hear of it, in a note
//! that takes no time to write, and a thread brings the store up to date soon after. A cluster has
//! no note, since the next to send is on another host.

use super::rows::{Step, Store, Table, key};
use super::shared_note::SharedNote;
use super::tables::CONVERSATIONS_NOTE;
use crate::collections::lock;
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, SystemTime};

/// In seconds since 1970.
const DOUBT_UNTIL: &str = "doubt_until";
/// How long a handset is taken to keep a subchannel that it hears nothing more of.
const DOUBT: Duration = Duration::from_secs(86_400);
const BETWEEN_WRITES: Duration = Duration::from_millis(100);
const AFTER_FAILURE: Duration = Duration::from_millis(500);

/// By key, a value, or `None` to remove it. Neither has a tab or a line end in it.
pub(crate) type UnwrittenEntries = BTreeMap<String, Option<String>>;

/// One such key with its value.
type Change = (String, Option<String>);

/// What the last run left.
pub(crate) struct Recovered {
    pub entries: Vec<String>,
    /// Whether it ended without a stop.
    pub was_cut_short: bool,
    /// Whether its last changes are lost, as after a crash of the host.
    pub is_incomplete: bool,
    /// For how much longer handsets may hold subchannels that no entry tells of.
    pub doubt: Duration,
}

#[derive(Default)]
struct Unwritten {
    changes: UnwrittenEntries,
    /// How many batches of changes this process has entered.
    position: u64,
    /// Holds at least all that the store lacks.
    note: Option<SharedNote>,
}

pub(crate) struct ConversationLog {
    store: Store,
    /// Never held while the store is written.
    unwritten: Mutex<Unwritten>,
    /// Held while it is.
    is_writing: Mutex<bool>,
    /// The store has every batch up to this position.
    stored_position: AtomicU64,
    writer: OnceLock<Thread>,
}

fn lines<'a>(changes: impl IntoIterator<Item = (&'a String, &'a Option<String>)>) -> String {
    let line =
        |(key, value): (_, &Option<_>)| format!("{key}\t{}\n", value.as_deref().unwrap_or(""));
    changes.into_iter().map(line).collect()
}

/// A line that a kill cut short had not been acted on.
fn parse(note: &[u8]) -> UnwrittenEntries {
    let text = String::from_utf8_lossy(note);
    let whole = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
    let change =
        |(key, value): (&str, &str)| (key.into(), (!value.is_empty()).then(|| value.into()));
    whole.filter_map(|line| line.split_once('\t')).map(change).collect()
}

fn steps(changes: &UnwrittenEntries) -> Vec<Step> {
    let step = |(entry, value): (&String, &Option<String>)| {
        Step::set_or_remove(Table::Conversations, key([entry]), value.clone())
    };
    changes.iter().map(step).collect()
}

impl ConversationLog {
    /// It writes nothing before [`Self::open`] or [`Self::inherit`].
    pub fn new(store: Store) -> io::Result<Arc<Self>> {
        let (unwritten, is_writing, stored_position, writer) = Default::default();
        let log = Arc::new(Self { store, unwritten, is_writing, stored_position, writer });
        let (writing, writer) = (log.clone(), thread::Builder::new().name("mb2u-store".into()));
        let writer = writer.spawn(move || writing.keep_writing())?;
        log.writer.get_or_init(|| writer.thread().clone());
        Ok(log)
    }

    fn last_note(&self) -> io::Result<Option<(SharedNote, Vec<u8>)>> {
        self.store.disk.as_ref().map_or(Ok(None), |it| SharedNote::reopen(it, CONVERSATIONS_NOTE))
    }

    /// If the last run's latest changes are lost, `after_crash` is shown each stored value, and may
    /// return a change to store in its place.
    pub fn open(&self, after_crash: fn(&str) -> Option<Change>) -> io::Result<Recovered> {
        let (store, found) = (&self.store, self.last_note()?);
        let was_cut_short = store.number(CONVERSATIONS_NOTE)?.is_some();
        let is_incomplete = found.is_none() && was_cut_short;
        let (mut note, changes) = match (found, &store.disk) {
            (Some((note, contents)), _) => (Some(note), parse(&contents)),
            (None, disk) => {
                let note = disk.as_ref().map(|disk| SharedNote::create(disk, CONVERSATIONS_NOTE));
                (note.transpose()?, UnwrittenEntries::new())
            }
        };
        if is_incomplete {
            // First, because once the commit below is stored, nothing shows that changes were lost.
            let stored = store.read(Table::Conversations, |[_], value| Some(value))?;
            let amended = stored.iter().filter_map(|value| after_crash(value)).collect();
            store.rows.commit_in_parts(&steps(&amended))?;
        }
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let doubt = match store.number(DOUBT_UNTIL)? {
            _ if is_incomplete => DOUBT,
            until => Duration::from_secs(until.unwrap_or(0)).saturating_sub(now).min(DOUBT),
        };
        let doubt_until = if doubt.is_zero() { 0 } else { (now + doubt).as_secs() };
        let mut steps = steps(&changes);
        steps.push(Step::number(CONVERSATIONS_NOTE, Some(note.as_ref().map_or(0, |it| it.token))));
        steps.push(Step::number(DOUBT_UNTIL, Some(doubt_until)));
        store.rows.commit(&steps)?;
        // It may end in half a line.
        note.iter_mut().try_for_each(|note| note.rewrite(&[]).or_else(|_| note.void()))?;
        let mut unwritten = lock(&self.unwritten);
        unwritten.changes.clear();
        unwritten.note = note;
        drop(unwritten);
        let entries = self.entries()?;
        self.resume();
        Ok(Recovered { entries, was_cut_short, is_incomplete, doubt })
    }

    /// Shares the note of the sidecar whose place this one is to take, and leaves it as it is.
    pub fn prepare_to_inherit(&self) -> io::Result<()> {
        self.last_note().map(|found| lock(&self.unwritten).note = found.map(|found| found.0))
    }

    /// Goes on from that sidecar's [`Self::unwritten`], which its note holds already.
    pub fn inherit(&self, changes: UnwrittenEntries) {
        lock(&self.unwritten).changes = changes;
    }

    /// Once that sidecar has ended. If its note was out of reach, it must not be trusted later.
    pub fn make_own_note(&self) -> io::Result<()> {
        let Some(disk) = self.store.disk.as_ref().filter(|_| lock(&self.unwritten).note.is_none())
        else {
            return Ok(());
        };
        let mut own = SharedNote::create(disk, CONVERSATIONS_NOTE)?;
        let (token, mut unwritten) = (own.token, lock(&self.unwritten));
        own.rewrite(lines(&unwritten.changes).as_bytes()).or_else(|_| own.void())?;
        unwritten.note = Some(own);
        drop(unwritten);
        self.store.rows.commit(&[Step::number(CONVERSATIONS_NOTE, Some(token))])
    }

    /// All values, with the changes that the store lacks. Nothing may be writing.
    pub fn entries(&self) -> io::Result<Vec<String>> {
        let stored = self.store.read(Table::Conversations, |[key], it| Some((key, Some(it))))?;
        let mut all = UnwrittenEntries::from_iter(stored);
        all.extend(self.unwritten());
        Ok(all.into_values().flatten().collect())
    }

    /// It is whole only while nothing is writing.
    pub fn unwritten(&self) -> UnwrittenEntries {
        lock(&self.unwritten).changes.clone()
    }

    /// Once this returns, the store is not written and the note only grows.
    pub fn suspend(&self) {
        *lock(&self.is_writing) = false;
    }

    pub fn resume(&self) {
        *lock(&self.is_writing) = true;
        self.writer.get().map(Thread::unpark);
    }

    /// Once this returns, the changes outlive a kill. They outlive the host once
    /// [`Self::stored_position`] has reached the position that is returned.
    pub fn enter(&self, changes: Vec<Change>) -> u64 {
        if changes.is_empty() {
            return 0;
        }
        let text = lines(changes.iter().map(|(key, value)| (key, value)));
        let mut unwritten = lock(&self.unwritten);
        if let Some(note) = &unwritten.note
            && note.append(text.as_bytes()).is_err()
        {
            // A note with a hole in it would be trusted.
            let _ = note.void();
        }
        unwritten.changes.extend(changes);
        unwritten.position += 1;
        let position = unwritten.position;
        drop(unwritten);
        self.writer.get().map(Thread::unpark);
        position
    }

    pub fn stored_position(&self) -> u64 {
        self.stored_position.load(SeqCst)
    }

    /// Writes at once. What fails is tried again soon.
    pub fn flush(&self) {
        self.write();
        self.writer.get().map(Thread::unpark);
    }

    /// Records that nothing is missing. No worker may be sending.
    pub fn close(&self) -> io::Result<()> {
        self.suspend();
        let Unwritten { changes, note, .. } = &*lock(&self.unwritten);
        let mut steps = steps(changes);
        steps.push(Step::number(CONVERSATIONS_NOTE, None));
        self.store.rows.commit_in_parts(&steps)?;
        note.iter().try_for_each(SharedNote::void)
    }

    fn keep_writing(&self) {
        let mut failing = false;
        loop {
            let Some(result) = self.write() else {
                thread::park();
                continue;
            };
            if let Some(error) = result.as_ref().err().filter(|_| !failing) {
                tracing::error!(%error, "cannot store the conversations; they would not outlive this host");
            }
            failing = result.is_err();
            thread::sleep(if failing { AFTER_FAILURE } else { BETWEEN_WRITES });
        }
    }

    /// `None` if there is nothing to do.
    fn write(&self) -> Option<io::Result<()>> {
        let _writing = Some(lock(&self.is_writing)).filter(|is_writing| **is_writing)?;
        let mut unwritten = lock(&self.unwritten);
        let batch = std::mem::take(&mut unwritten.changes);
        let position = unwritten.position;
        drop(unwritten);
        let mut batch = Some(batch).filter(|batch| !batch.is_empty())?;
        let result = self.store.rows.commit_in_parts(&steps(&batch));
        let Unwritten { changes, note, .. } = &mut *lock(&self.unwritten);
        if result.is_err() {
            batch.append(changes);
            *changes = batch;
        } else {
            self.stored_position.store(position, SeqCst);
        }
        // If this fails, the note only stays longer than it need be.
        let _ = note.as_mut().map(|note| note.rewrite(lines(&*changes).as_bytes()));
        Some(result)
    }
}
