//! Where each conversation is. A worker enters a change before the handsets hear of it, in a note
//! that takes no time to write, and a thread brings the disk up to date soon after.

use super::Store;
use super::shared_note::SharedNote;
use super::tables::{CONVERSATIONS, CONVERSATIONS_NOTE, NUMBERS};
use crate::collections::lock;
use redb::{ReadableTable, WriteTransaction};
use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, SystemTime};

/// In seconds since 1970.
const DOUBT_UNTIL: &str = "doubt_until";
/// How long a handset is taken to keep a subchannel that it hears nothing more of.
const DOUBT: Duration = Duration::from_secs(86_400);
const BETWEEN_WRITES: Duration = Duration::from_millis(100);
const AFTER_FAILURE: Duration = Duration::from_secs(1);

/// By key, a value, or `None` to remove it. Neither has a tab or a line end in it.
type Changes = BTreeMap<String, Option<String>>;

/// What the last run left.
pub(crate) struct Recovered {
    pub entries: Vec<(String, String)>,
    /// Whether it ended without a stop.
    pub was_cut_short: bool,
    /// Whether its last changes are lost, as after a crash of the host.
    pub is_incomplete: bool,
    /// For how much longer handsets may hold subchannels that no entry tells of.
    pub doubt: Duration,
}

struct Unwritten {
    changes: Changes,
    /// Holds at least all that the disk lacks.
    note: SharedNote,
}

pub(crate) struct ConversationLog {
    store: Arc<Store>,
    /// Never held while the disk is written.
    unwritten: Mutex<Unwritten>,
    /// Held while it is.
    is_open: Mutex<bool>,
    writer: OnceLock<Thread>,
}

fn lines<'a>(changes: impl IntoIterator<Item = (&'a String, &'a Option<String>)>) -> String {
    let line =
        |(key, value): (_, &Option<_>)| format!("{key}\t{}\n", value.as_deref().unwrap_or(""));
    changes.into_iter().map(line).collect()
}

/// A line that a kill cut short had not been acted on.
fn parse(note: &[u8]) -> Changes {
    let text = String::from_utf8_lossy(note);
    let whole = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
    let change =
        |(key, value): (&str, &str)| (key.into(), (!value.is_empty()).then(|| value.into()));
    whole.filter_map(|line| line.split_once('\t')).map(change).collect()
}

fn apply(transaction: &WriteTransaction, changes: &Changes) -> Result<(), redb::Error> {
    let mut table = transaction.open_table(CONVERSATIONS)?;
    for (key, value) in changes {
        match value {
            Some(value) => table.insert(&**key, &**value)?,
            None => table.remove(&**key)?,
        };
    }
    Ok(())
}

impl ConversationLog {
    pub fn open(store: &Arc<Store>) -> io::Result<(Arc<Self>, Recovered)> {
        let found = SharedNote::reopen(store, CONVERSATIONS_NOTE)?;
        let was_cut_short = store.number(CONVERSATIONS_NOTE)?.is_some();
        let is_incomplete = found.is_none() && was_cut_short;
        let (mut note, changes) = match found {
            Some((note, contents)) => (note, parse(&contents)),
            None => (SharedNote::create(store, CONVERSATIONS_NOTE)?, Changes::new()),
        };
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let doubt = match store.number(DOUBT_UNTIL)? {
            _ if is_incomplete => DOUBT,
            until => Duration::from_secs(until.unwrap_or(0)).saturating_sub(now).min(DOUBT),
        };
        let entries = store.write(|transaction| {
            apply(transaction, &changes)?;
            let mut numbers = transaction.open_table(NUMBERS)?;
            numbers.insert(CONVERSATIONS_NOTE, note.token)?;
            numbers
                .insert(DOUBT_UNTIL, if doubt.is_zero() { 0 } else { (now + doubt).as_secs() })?;
            let table = transaction.open_table(CONVERSATIONS)?;
            let entries = table.iter()?.map(|entry| {
                entry.map(|(key, value)| (key.value().to_string(), value.value().to_string()))
            });
            Ok(entries.collect::<Result<_, _>>()?)
        })?;
        // It may end in half a line.
        note.rewrite(&[]).or_else(|_| note.void())?;
        let conversation_log = Arc::new(Self {
            store: store.clone(),
            unwritten: Mutex::new(Unwritten { changes: Changes::new(), note }),
            is_open: Mutex::new(true),
            writer: OnceLock::new(),
        });
        let writing = conversation_log.clone();
        let writer = thread::Builder::new().name("mb2u-store".into());
        let writer = writer.spawn(move || writing.keep_writing())?;
        conversation_log.writer.get_or_init(|| writer.thread().clone());
        Ok((conversation_log, Recovered { entries, was_cut_short, is_incomplete, doubt }))
    }

    /// Once this returns, the changes outlive a kill.
    pub fn enter(&self, changes: Vec<(String, Option<String>)>) {
        if changes.is_empty() {
            return;
        }
        let text = lines(changes.iter().map(|(key, value)| (key, value)));
        let mut unwritten = lock(&self.unwritten);
        if unwritten.note.append(text.as_bytes()).is_err() {
            // A note with a hole in it would be trusted.
            let _ = unwritten.note.void();
        }
        unwritten.changes.extend(changes);
        drop(unwritten);
        self.writer.get().map(Thread::unpark);
    }

    /// Records that nothing is missing. No worker may be running.
    pub fn close(&self) -> io::Result<()> {
        *lock(&self.is_open) = false;
        self.writer.get().map(Thread::unpark);
        let Unwritten { changes, note } = &*lock(&self.unwritten);
        self.store.write(|transaction| {
            transaction.open_table(NUMBERS)?.remove(CONVERSATIONS_NOTE)?;
            apply(transaction, changes)
        })?;
        note.void()
    }

    fn keep_writing(&self) {
        let mut failing = false;
        while let Some(result) = self.write() {
            if let Some(error) = result.as_ref().err().filter(|_| !failing) {
                tracing::error!(%error, "cannot store the conversations; they would not outlive a reboot");
            }
            failing = result.is_err();
            thread::sleep(if failing { AFTER_FAILURE } else { BETWEEN_WRITES });
            if lock(&self.unwritten).changes.is_empty() {
                thread::park();
            }
        }
    }

    /// `None` once closed.
    fn write(&self) -> Option<io::Result<()>> {
        let _writing = Some(lock(&self.is_open)).filter(|is_open| **is_open)?;
        let mut batch = std::mem::take(&mut lock(&self.unwritten).changes);
        if batch.is_empty() {
            return Some(Ok(()));
        }
        let result = self.store.write(|transaction| apply(transaction, &batch));
        let Unwritten { changes, note } = &mut *lock(&self.unwritten);
        if result.is_err() {
            batch.append(changes);
            *changes = batch;
        }
        // If this fails, the note only stays longer than it need be.
        let _ = note.rewrite(lines(&*changes).as_bytes());
        Some(result)
    }
}
