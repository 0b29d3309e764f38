//! The conversation log, which records each conversation's state and subchannel.
//!
//! The conversation log is a set of *entries*, each a key with a value, and is kept in the store.
//! Before telling the handsets of a change, a worker appends the change to a separate *write-ahead
//! log* in shared memory. A background thread writes the change to the store soon afterwards. A
//! cluster has no write-ahead log, because the next active instance may be on another host.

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

/// The name of the stored number that says when the quarantine expires, in seconds since 1970.
const QUARANTINE_UNTIL: &str = "doubt_until";
/// How long subchannels with unrecorded mappings stay out of use after a crash of the host. A
/// handset is assumed to have left a subchannel after receiving nothing on it for this long.
const QUARANTINE: Duration = Duration::from_secs(86_400);
const WRITE_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// Entries of the conversation log, or changes to them: for each key its value, or `None` for a
/// removal. Keys and values contain no tab or newline.
pub(crate) type ConversationEntries = BTreeMap<String, Option<String>>;

/// An entry's key with the new value, or with `None` to remove the entry.
type Change = (String, Option<String>);

/// The state that the previous run left.
pub(crate) struct Recovered {
    /// The value of each entry in the conversation log.
    pub entries: Vec<String>,
    /// Whether the previous run ended without a clean stop.
    pub was_unclean_shutdown: bool,
    /// Whether the previous run's last changes were lost, as in a crash of the host.
    pub is_incomplete: bool,
    /// The remaining quarantine: how much longer handsets may be on subchannels whose mappings were
    /// lost.
    pub quarantine: Duration,
}

/// The changes that have not reached the store yet.
#[derive(Default)]
struct Unwritten {
    changes: ConversationEntries,
    /// The number of batches of changes that this process has appended.
    position: u64,
    /// The write-ahead log. It contains every change that the store lacks, and may contain older
    /// ones too.
    write_ahead: Option<Box<dyn WriteAheadLog>>,
}

pub(crate) struct ConversationLog {
    store: Store,
    /// This lock is never held during a write to the store.
    unwritten: Mutex<Unwritten>,
    /// Whether writing to the store is enabled. This lock is held during each write.
    is_writing_enabled: Mutex<bool>,
    /// The store has every batch up to this position.
    stored_position: AtomicU64,
    /// Wakes the thread that writes to the store.
    writer: OnceLock<Unparker>,
}

/// Formats changes for the write-ahead log, one per line: the key, a tab, and the value. An empty
/// value means removal.
fn format_log<'a>(changes: impl IntoIterator<Item = (&'a String, &'a Option<String>)>) -> String {
    let line =
        |(key, value): (_, &Option<_>)| format!("{key}\t{}\n", value.as_deref().unwrap_or(""));
    changes.into_iter().map(line).collect()
}

/// Parses a write-ahead log. An incomplete last line is ignored, because the process was killed
/// before acting on that change.
fn parse_log(log: &[u8]) -> ConversationEntries {
    let text = String::from_utf8_lossy(log);
    let complete_lines = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
    let change =
        |(key, value): (&str, &str)| (key.into(), (!value.is_empty()).then(|| value.into()));
    complete_lines.filter_map(|line| line.split_once('\t')).map(change).collect()
}

fn to_row_changes(entries: &ConversationEntries) -> RowChanges {
    let row = |(key, value): (&String, &Option<String>)| {
        (RowKey::new(Table::Conversations, &[key]), value.as_deref().map(Arc::<str>::from))
    };
    entries.iter().map(row).collect()
}

impl ConversationLog {
    /// Creates the conversation log and starts its writer thread. Nothing is written before
    /// [`Self::open`] or [`Self::resume`].
    pub fn new(store: Store) -> io::Result<Arc<Self>> {
        let log = Arc::new(Self {
            store,
            unwritten: Mutex::default(),
            is_writing_enabled: Mutex::default(),
            stored_position: AtomicU64::default(),
            writer: OnceLock::new(),
        });
        let for_thread = log.clone();
        threads::spawn("mb2u-store", move || for_thread.keep_writing())?;
        Ok(log)
    }

    /// Commits rows, and treats an unknown outcome as a plain error. An entry only records what a
    /// worker has already done, so it is harmless if a write that reported failure was applied.
    fn commit(&self, rows: &RowChanges) -> Result<(), StoreError> {
        self.store.0.commit_in_parts(rows).map_err(WriteError::into_cause)
    }

    fn stored_entries(&self) -> Result<ConversationEntries, StoreError> {
        let mut entries = ConversationEntries::new();
        self.store.0.scan(Table::Conversations, &[], &mut |key, value| {
            entries.insert(key.first()?.to_string(), Some(value.into()));
            Some(())
        })?;
        Ok(entries)
    }

    /// Recovers the previous run's entries and starts writing. If that run's latest changes were
    /// lost, `after_crash` is called with each stored value, and may return a replacement to store.
    pub fn open(&self, after_crash: fn(&str) -> Option<Change>) -> Result<Recovered, StoreError> {
        let backend = &self.store.0;
        let reopened = backend.reopen_log(CONVERSATIONS_LOG)?;
        // A clean stop removes the write-ahead log's token from the store.
        let was_unclean_shutdown = backend.number(CONVERSATIONS_LOG)?.is_some();
        let is_incomplete = reopened.is_none() && was_unclean_shutdown;
        let (mut write_ahead, changes) = match reopened {
            Some(ReopenedLog { log, contents }) => (Some(log), parse_log(&contents)),
            None => (backend.create_log(CONVERSATIONS_LOG)?, ConversationEntries::new()),
        };
        if is_incomplete {
            // This must come first, because storing the new token below removes the evidence that
            // changes were lost.
            let stored = self.stored_entries()?;
            let amended = stored.values().flatten().filter_map(|value| after_crash(value));
            self.commit(&to_row_changes(&amended.collect()))?;
        }
        let now = threads::wall_clock();
        let stored_until = Duration::from_secs(backend.number(QUARANTINE_UNTIL)?.unwrap_or(0));
        let quarantine = if is_incomplete {
            QUARANTINE
        } else {
            // `min` matters only if the clock has been set back.
            stored_until.saturating_sub(now).min(QUARANTINE)
        };
        let quarantine_until = if quarantine.is_zero() { 0 } else { (now + quarantine).as_secs() };
        // Without a write-ahead log, the token 0 still shows that a run is in progress.
        let token = write_ahead.as_ref().map_or(0, |log| log.token());
        let mut rows = to_row_changes(&changes);
        set_number(&mut rows, CONVERSATIONS_LOG, Some(token));
        set_number(&mut rows, QUARANTINE_UNTIL, Some(quarantine_until));
        backend.commit(&rows).map_err(WriteError::into_cause)?;
        if let Some(log) = &mut write_ahead {
            // Empty the write-ahead log, which may end with an incomplete line.
            log.rewrite(&[]).or_else(|_| log.invalidate())?;
        }
        let mut unwritten = lock(&self.unwritten);
        unwritten.changes.clear();
        unwritten.write_ahead = write_ahead;
        drop(unwritten);
        let entries = self.entries()?;
        self.resume();
        Ok(Recovered { entries, was_unclean_shutdown, is_incomplete, quarantine })
    }

    /// Opens the old process's write-ahead log for a take-over, without changing it.
    pub fn prepare_to_inherit(&self) -> Result<(), StoreError> {
        let reopened = self.store.0.reopen_log(CONVERSATIONS_LOG)?;
        lock(&self.unwritten).write_ahead = reopened.map(|reopened| reopened.log);
        Ok(())
    }

    /// Continues from the old process's [`Self::unwritten`] changes, which the write-ahead log
    /// already contains.
    pub fn inherit(&self, changes: ConversationEntries) {
        lock(&self.unwritten).changes = changes;
    }

    /// Creates a new write-ahead log if the old process's log could not be opened. Otherwise a
    /// later run would trust the old log, which is out of date. Call this once the old process has
    /// ended.
    pub fn make_own_write_ahead_log(&self) -> Result<(), StoreError> {
        if lock(&self.unwritten).write_ahead.is_some() {
            return Ok(());
        }
        let Some(mut own) = self.store.0.create_log(CONVERSATIONS_LOG)? else { return Ok(()) };
        let token = own.token();
        let mut unwritten = lock(&self.unwritten);
        own.rewrite(format_log(&unwritten.changes).as_bytes()).or_else(|_| own.invalidate())?;
        unwritten.write_ahead = Some(own);
        drop(unwritten);
        self.store.set_number(CONVERSATIONS_LOG, token)
    }

    /// Returns the value of every entry, including changes that are not yet in the store. No write
    /// may be in progress.
    pub fn entries(&self) -> Result<Vec<String>, StoreError> {
        let mut all = self.stored_entries()?;
        all.extend(self.unwritten());
        Ok(all.into_values().flatten().collect())
    }

    /// Returns the changes that are not yet in the store. The result is complete only while no
    /// write is in progress.
    pub fn unwritten(&self) -> ConversationEntries {
        lock(&self.unwritten).changes.clone()
    }

    /// Suspends writing. Once this returns, the store is not written, and the write-ahead log is
    /// only appended to.
    pub fn suspend(&self) {
        *lock(&self.is_writing_enabled) = false;
    }

    pub fn resume(&self) {
        *lock(&self.is_writing_enabled) = true;
        self.wake_writer();
    }

    fn wake_writer(&self) {
        if let Some(writer) = self.writer.get() {
            writer.unpark();
        }
    }

    /// Appends a batch of changes, and returns the batch's position, which counts the batches of
    /// this process. The changes survive a kill of the process once this returns. They survive a
    /// crash of the host once [`Self::stored_position`] has reached the returned position. An empty
    /// batch has position 0, which counts as already stored.
    pub fn append(&self, changes: Vec<Change>) -> u64 {
        if changes.is_empty() {
            return 0;
        }
        let text = format_log(changes.iter().map(|(key, value)| (key, value)));
        let mut unwritten = lock(&self.unwritten);
        if let Some(log) = &unwritten.write_ahead {
            let appended = log.append(text.as_bytes());
            if appended.is_err() {
                // The next run must not trust a log with missing entries.
                let _ = log.invalidate();
            }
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

    /// Writes the pending changes to the store now. After a failure, the writer thread retries
    /// soon.
    pub fn flush(&self) -> Result<(), StoreError> {
        let result = self.write().unwrap_or(Ok(()));
        self.wake_writer();
        result
    }

    /// Writes the pending changes and records a clean stop. No worker may be sending.
    pub fn close(&self) -> Result<(), StoreError> {
        self.suspend();
        let Unwritten { changes, write_ahead, .. } = &*lock(&self.unwritten);
        // The `Numbers` table sorts after `Conversations`, so a commit in parts removes the token
        // last.
        let mut rows = to_row_changes(changes);
        set_number(&mut rows, CONVERSATIONS_LOG, None);
        self.commit(&rows)?;
        if let Some(log) = write_ahead {
            log.invalidate()?;
        }
        Ok(())
    }

    fn keep_writing(&self) {
        self.writer.get_or_init(Unparker::of_this_thread);
        let mut failing = false;
        loop {
            let Some(result) = self.write() else {
                threads::park(threads::FOREVER);
                continue;
            };
            if let Err(error) = &result
                && !failing
            {
                tracing::error!(%error, "cannot write the conversations to the store; until the store works again, a crash of this host would lose their latest changes");
            }
            failing = result.is_err();
            threads::sleep(if failing { RETRY_INTERVAL } else { WRITE_INTERVAL });
        }
    }

    /// Writes the pending changes to the store. Returns `None` if there are none, or writing is
    /// suspended.
    fn write(&self) -> Option<Result<(), StoreError>> {
        let is_writing = lock(&self.is_writing_enabled);
        if !*is_writing {
            return None;
        }
        let mut unwritten = lock(&self.unwritten);
        let mut batch = std::mem::take(&mut unwritten.changes);
        let position = unwritten.position;
        drop(unwritten);
        if batch.is_empty() {
            return None;
        }
        let result = self.commit(&to_row_changes(&batch));
        let Unwritten { changes, write_ahead, .. } = &mut *lock(&self.unwritten);
        if result.is_err() {
            // Put the batch back. Where a key has changed again during the write, the newer value
            // wins.
            batch.append(changes);
            *changes = batch;
        } else {
            self.stored_position.store(position, SeqCst);
        }
        if let Some(log) = write_ahead {
            // If the rewrite fails, the write-ahead log merely keeps entries that are no longer
            // needed.
            let _ = log.rewrite(format_log(&*changes).as_bytes());
        }
        Some(result)
    }
}
