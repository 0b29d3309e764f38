//! Where each conversation is. A worker enters a change in a write-ahead log before the handsets
//! hear of it, and a thread brings the store up to date soon after. A cluster has no write-ahead
//! log, since the next instance to send is on another host.

use super::Store;
use super::backend::{ReopenedLog, WriteAheadLog};
use super::rows::{RowChanges, RowKey, Table, set_number};
use super::tables::CONVERSATIONS_LOG;
use crate::store_error::{StoreError, WriteError};
use crate::threads::{self, Unparker, lock};
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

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
    write_ahead: Option<Box<dyn WriteAheadLog>>,
}

pub(crate) struct ConversationLog {
    store: Store,
    /// Never held while the store is written.
    unwritten: Mutex<Unwritten>,
    /// Held while it is.
    is_writing: Mutex<bool>,
    /// The store has every batch up to this position.
    stored_position: AtomicU64,
    writer: OnceLock<Unparker>,
}

fn lines<'a>(changes: impl IntoIterator<Item = (&'a String, &'a Option<String>)>) -> String {
    let line =
        |(key, value): (_, &Option<_>)| format!("{key}\t{}\n", value.as_deref().unwrap_or(""));
    changes.into_iter().map(line).collect()
}

/// A line that a kill cut short had not been acted on.
fn parse(log: &[u8]) -> UnwrittenEntries {
    let text = String::from_utf8_lossy(log);
    let whole = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
    let change =
        |(key, value): (&str, &str)| (key.into(), (!value.is_empty()).then(|| value.into()));
    whole.filter_map(|line| line.split_once('\t')).map(change).collect()
}

fn rows(entries: &UnwrittenEntries) -> RowChanges {
    let row = |(key, value): (&String, &Option<String>)| {
        (RowKey::new(Table::Conversations, &[key]), value.as_deref().map(Arc::<str>::from))
    };
    entries.iter().map(row).collect()
}

impl ConversationLog {
    /// It writes nothing before [`Self::open`] or [`Self::resume`].
    pub fn new(store: Store) -> io::Result<Arc<Self>> {
        let log = Arc::new(Self {
            store,
            unwritten: Mutex::default(),
            is_writing: Mutex::default(),
            stored_position: AtomicU64::default(),
            writer: OnceLock::new(),
        });
        let writing = log.clone();
        threads::spawn("mb2u-store", move || writing.keep_writing())?;
        Ok(log)
    }

    /// An entry only tells of what a worker has done, so it does no harm if it is stored after all.
    fn commit(&self, rows: &RowChanges) -> Result<(), StoreError> {
        self.store.0.commit_in_parts(rows).map_err(WriteError::into_cause)
    }

    fn stored_entries(&self) -> Result<UnwrittenEntries, StoreError> {
        let mut entries = UnwrittenEntries::new();
        self.store.0.scan(Table::Conversations, &[], &mut |key, value| {
            entries.insert(key.first()?.to_string(), Some(value.into()));
            Some(())
        })?;
        Ok(entries)
    }

    /// If the last run's latest changes are lost, `after_crash` is shown each stored value, and may
    /// return a change to store in its place.
    pub fn open(&self, after_crash: fn(&str) -> Option<Change>) -> Result<Recovered, StoreError> {
        let backend = &self.store.0;
        let reopened = backend.reopen_log(CONVERSATIONS_LOG)?;
        let was_cut_short = backend.number(CONVERSATIONS_LOG)?.is_some();
        let is_incomplete = reopened.is_none() && was_cut_short;
        let (mut write_ahead, changes) = match reopened {
            Some(ReopenedLog { log, contents }) => (Some(log), parse(&contents)),
            None => (backend.create_log(CONVERSATIONS_LOG)?, UnwrittenEntries::new()),
        };
        if is_incomplete {
            // First, because once the commit below is stored, nothing shows that changes were lost.
            let stored = self.stored_entries()?;
            let amended = stored.values().flatten().filter_map(|value| after_crash(value));
            self.commit(&rows(&amended.collect()))?;
        }
        let now = threads::wall_clock();
        let doubt = match backend.number(DOUBT_UNTIL)? {
            _ if is_incomplete => DOUBT,
            until => Duration::from_secs(until.unwrap_or(0)).saturating_sub(now).min(DOUBT),
        };
        let doubt_until = if doubt.is_zero() { 0 } else { (now + doubt).as_secs() };
        let token = write_ahead.as_ref().map_or(0, |log| log.token());
        let mut rows = rows(&changes);
        set_number(&mut rows, CONVERSATIONS_LOG, Some(token));
        set_number(&mut rows, DOUBT_UNTIL, Some(doubt_until));
        backend.commit(&rows).map_err(WriteError::into_cause)?;
        if let Some(log) = &mut write_ahead {
            // It may end in half a line.
            log.rewrite(&[]).or_else(|_| log.void())?;
        }
        let mut unwritten = lock(&self.unwritten);
        unwritten.changes.clear();
        unwritten.write_ahead = write_ahead;
        drop(unwritten);
        let entries = self.entries()?;
        self.resume();
        Ok(Recovered { entries, was_cut_short, is_incomplete, doubt })
    }

    /// Shares the old process's write-ahead log, and leaves it as it is.
    pub fn prepare_to_inherit(&self) -> Result<(), StoreError> {
        let reopened = self.store.0.reopen_log(CONVERSATIONS_LOG)?;
        lock(&self.unwritten).write_ahead = reopened.map(|reopened| reopened.log);
        Ok(())
    }

    /// Goes on from the old process's [`Self::unwritten`], which its write-ahead log holds already.
    pub fn inherit(&self, changes: UnwrittenEntries) {
        lock(&self.unwritten).changes = changes;
    }

    /// Call this once the old process has ended. If its write-ahead log was out of reach, a later
    /// run must not trust that log.
    pub fn make_own_write_ahead_log(&self) -> Result<(), StoreError> {
        if lock(&self.unwritten).write_ahead.is_some() {
            return Ok(());
        }
        let Some(mut own) = self.store.0.create_log(CONVERSATIONS_LOG)? else { return Ok(()) };
        let token = own.token();
        let mut unwritten = lock(&self.unwritten);
        own.rewrite(lines(&unwritten.changes).as_bytes()).or_else(|_| own.void())?;
        unwritten.write_ahead = Some(own);
        drop(unwritten);
        self.store.set_number(CONVERSATIONS_LOG, token)
    }

    /// All values, with the changes that the store lacks. Nothing may be writing.
    pub fn entries(&self) -> Result<Vec<String>, StoreError> {
        let mut all = self.stored_entries()?;
        all.extend(self.unwritten());
        Ok(all.into_values().flatten().collect())
    }

    /// It is whole only while nothing is writing.
    pub fn unwritten(&self) -> UnwrittenEntries {
        lock(&self.unwritten).changes.clone()
    }

    /// Once this returns, the store is not written and the write-ahead log only grows.
    pub fn suspend(&self) {
        *lock(&self.is_writing) = false;
    }

    pub fn resume(&self) {
        *lock(&self.is_writing) = true;
        self.wake_writer();
    }

    fn wake_writer(&self) {
        if let Some(writer) = self.writer.get() {
            writer.unpark();
        }
    }

    /// Once this returns, the changes outlive a kill. They outlive the host once
    /// [`Self::stored_position`] has reached the position that is returned.
    pub fn enter(&self, changes: Vec<Change>) -> u64 {
        if changes.is_empty() {
            return 0;
        }
        let text = lines(changes.iter().map(|(key, value)| (key, value)));
        let mut unwritten = lock(&self.unwritten);
        if let Some(log) = &unwritten.write_ahead
            && log.append(text.as_bytes()).is_err()
        {
            // A log with a hole in it would be trusted.
            let _ = log.void();
        }
        unwritten.changes.extend(changes);
        unwritten.position += 1;
        let position = unwritten.position;
        drop(unwritten);
        self.wake_writer();
        position
    }

    pub fn stored_position(&self) -> u64 {
        self.stored_position.load(SeqCst)
    }

    /// Writes at once. What fails is tried again soon.
    pub fn flush(&self) -> Result<(), StoreError> {
        let result = self.write().unwrap_or(Ok(()));
        self.wake_writer();
        result
    }

    /// Records that nothing is missing. No worker may be sending.
    pub fn close(&self) -> Result<(), StoreError> {
        self.suspend();
        let Unwritten { changes, write_ahead, .. } = &*lock(&self.unwritten);
        // The numbers sort after the conversations, so this row is in the last part.
        let mut rows = rows(changes);
        set_number(&mut rows, CONVERSATIONS_LOG, None);
        self.commit(&rows)?;
        Ok(write_ahead.iter().try_for_each(|log| log.void())?)
    }

    fn keep_writing(&self) {
        self.writer.get_or_init(Unparker::of_this_thread);
        let mut failing = false;
        loop {
            let Some(result) = self.write() else {
                threads::park(threads::FOREVER);
                continue;
            };
            if let Some(error) = result.as_ref().err().filter(|_| !failing) {
                tracing::error!(%error, "cannot store the conversations; they would not outlive this host");
            }
            failing = result.is_err();
            threads::sleep(if failing { AFTER_FAILURE } else { BETWEEN_WRITES });
        }
    }

    /// `None` if there is nothing to do.
    fn write(&self) -> Option<Result<(), StoreError>> {
        let _writing = Some(lock(&self.is_writing)).filter(|is_writing| **is_writing)?;
        let mut unwritten = lock(&self.unwritten);
        let batch = std::mem::take(&mut unwritten.changes);
        let position = unwritten.position;
        drop(unwritten);
        let mut batch = Some(batch).filter(|batch| !batch.is_empty())?;
        let result = self.commit(&rows(&batch));
        let Unwritten { changes, write_ahead, .. } = &mut *lock(&self.unwritten);
        if result.is_err() {
            batch.append(changes);
            *changes = batch;
        } else {
            self.stored_position.store(position, SeqCst);
        }
        if let Some(log) = write_ahead {
            // If this fails, the log only stays longer than it need be.
            let _ = log.rewrite(lines(&*changes).as_bytes());
        }
        Some(result)
    }
}
