//! What outlives the process: what the API has acknowledged, which indexes are spent, where each
//! conversation is, and what BM-SCs have granted.
//!
//! The state directory has format 2: a file `format` that holds `2`, and a redb database
//! `state.redb` with the `tables`. A cluster keeps the same `rows` elsewhere.

mod conversations;
mod directory;
mod disk;
mod disk_rows;
mod file_edits;
mod journal;
mod leases;
mod migration;
mod objects;
mod rows;
mod shared_note;
mod tables;
mod write;

pub(crate) use conversations::{ConversationLog, Recovered, UnwrittenEntries};
pub(crate) use directory::Directory;
pub(crate) use disk::Disk;
pub(crate) use file_edits::{FileEdit, FileEditKind};
pub(crate) use objects::StoredObject;
pub(crate) use rows::{Row, RowKey, Rows, Step, Store, Table};
pub(crate) use write::Write;

use crate::srtp::Ledgers;
use std::io;
use std::path::Path;
use std::sync::Arc;

/// Opens ledgers that outlive the process, in a directory that is made if need be.
///
/// A thread keeps indexes reserved ahead for as long as the ledgers live, and the directory is
/// locked for that long.
pub fn open_ledgers(directory: impl AsRef<Path>) -> io::Result<Ledgers> {
    let ledgers = Arc::new(Disk::open(Directory::lock(directory.as_ref())?)?).ledgers()?;
    ledgers.keep_reserving()?;
    Ok(ledgers)
}
