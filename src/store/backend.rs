//! The seam between what is stored and where: a state directory, or etcd.

use super::rows::{RowChanges, Rows};
use crate::srtp::Journal;
use crate::store_error::{StoreError, WriteError};
use std::io;
use std::sync::Arc;

pub(crate) trait Backend: Rows {
    /// Makes all the changes or none, and returns once they are durable. After an error, this
    /// instance reads the rows as they were.
    fn commit(&self, changes: &RowChanges) -> Result<(), WriteError>;

    /// Makes changes that need not be made together, however many there are.
    fn commit_in_parts(&self, changes: &RowChanges) -> Result<(), WriteError> {
        self.commit(changes)
    }

    /// Once this succeeds, no earlier write of unknown outcome can come to light.
    fn undo_unknown_writes(&self) -> Result<(), StoreError>;

    /// The record of spent indexes. A process that takes over goes on with the old one's reserve.
    fn journal(self: Arc<Self>, is_taking_over: bool) -> Result<Arc<dyn Journal>, StoreError>;

    /// `None` if the next process to send may be on another host. The caller stores the token.
    fn create_log(&self, _name: &str) -> io::Result<Option<Box<dyn WriteAheadLog>>> {
        Ok(None)
    }

    /// The log whose token is stored under `name`, with what it holds.
    fn reopen_log(&self, _name: &str) -> Result<Option<ReopenedLog>, StoreError> {
        Ok(None)
    }

    /// Lets a new process open the store, for a take-over.
    fn lend(&self) {}

    /// Fails while the new process has the store.
    fn take_back(&self) -> io::Result<()> {
        Ok(())
    }
}

/// A log that takes no time to write, and outlives the process but not the host. It tells the next
/// run what the store had no time to learn.
pub(crate) trait WriteAheadLog: Send + Sync {
    /// The store has this number too. Without a match, the next run assumes the worst.
    fn token(&self) -> u64;

    fn append(&self, bytes: &[u8]) -> io::Result<()>;

    /// Replaces what it holds, whole or not at all.
    fn rewrite(&mut self, contents: &[u8]) -> io::Result<()>;

    /// No later run will find it, unless it is rewritten.
    fn void(&self) -> io::Result<()>;
}

pub(crate) struct ReopenedLog {
    pub log: Box<dyn WriteAheadLog>,
    pub contents: Vec<u8>,
}
