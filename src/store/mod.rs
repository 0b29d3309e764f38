//! What outlives the process: what the API has acknowledged, which indexes are spent, where each
//! conversation is, and what BM-SCs have granted.
//!
//! The state directory has format 2: a file `format` that holds `2`, and a redb database
//! `state.redb` with the `tables`. A cluster keeps the same `rows` elsewhere.

mod backend;
mod batch;
mod conversations;
mod directory;
mod disk;
mod disk_rows;
mod journal;
mod migration;
mod objects;
mod records;
mod row_set;
mod rows;
mod shared_memory;
mod tables;

pub(crate) use backend::Backend;
#[cfg(test)]
pub(crate) use backend::{ReopenedLog, WriteAheadLog};
pub(crate) use batch::Batch;
pub(crate) use conversations::{ConversationLog, Recovered, UnwrittenEntries};
pub(crate) use directory::Directory;
pub(crate) use disk::Disk;
#[cfg(test)]
pub(crate) use disk::Volume;
pub(crate) use objects::{FileEdit, Subject};
pub(crate) use records::Store;
pub(crate) use row_set::RowSet;
pub(crate) use rows::{RowChanges, RowKey, Rows, Table, Visitor};
#[cfg(test)]
pub(crate) use tables::initialize;

use crate::srtp::Ledgers;
use crate::threads::IdleThread;
use std::io;
use std::path::Path;
use std::sync::Arc;

/// Opens ledgers that outlive the process, in a directory that is made if need be.
///
/// A thread keeps indexes reserved ahead for as long as the ledgers live, and the directory is
/// locked for that long.
pub fn open_ledgers(directory: impl AsRef<Path>) -> io::Result<Ledgers> {
    let disk = Arc::new(Directory::lock(directory.as_ref())?.open_disk()?);
    let ledgers = Ledgers::journalled(disk.journal(false)?)?;
    ledgers.keep_reserving(IdleThread::start("mb2u-ledgers")?);
    Ok(ledgers)
}
