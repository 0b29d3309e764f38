//! Persistent state: the changes that the API has acknowledged, the used SRTP indexes, the state of
//! each conversation, and the bearers that BM-SCs have granted.
//!
//! A state directory has format 2. It contains a file `format` that holds `2`, and a redb database
//! `state.redb`. A cluster keeps the same rows in etcd.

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
pub(crate) use conversations::{ConversationEntries, ConversationLog, Recovered};
pub(crate) use directory::Directory;
pub(crate) use disk::Disk;
#[cfg(test)]
pub(crate) use disk::Volume;
pub(crate) use objects::{FileEdit, Subject};
pub(crate) use records::{Store, lease_subject};
pub(crate) use row_set::RowSet;
pub(crate) use rows::{RowChanges, RowKey, Rows, Table, Visitor};
#[cfg(test)]
pub(crate) use tables::initialize;

use crate::srtp::Ledgers;
use crate::threads::IdleThread;
use std::io;
use std::path::Path;
use std::sync::Arc;

/// Opens ledgers that survive a restart. They are stored in `directory`, which is created if
/// necessary.
///
/// Until the ledgers are dropped, the directory stays locked and a thread keeps indexes reserved in
/// advance.
pub fn open_ledgers(directory: impl AsRef<Path>) -> io::Result<Ledgers> {
    let disk = Arc::new(Directory::lock(directory.as_ref())?.open_disk()?);
    let is_taking_over = false;
    let journal = disk.journal(is_taking_over)?;
    let ledgers = Ledgers::with_journal(journal)?;
    ledgers.keep_reserving(IdleThread::start("mb2u-ledgers")?);
    Ok(ledgers)
}
