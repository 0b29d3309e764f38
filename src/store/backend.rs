//! The interface to the storage backend, which is either a state directory or etcd.

use super::rows::{RowChanges, Rows};
use crate::srtp::Journal;
use crate::store_error::{StoreError, WriteError};
use std::io;
use std::sync::Arc;

pub(crate) trait Backend: Rows {
    /// Applies all the changes or none, and returns once they are durable. After an error, this
    /// instance's reads return the rows' earlier values.
    fn commit(&self, changes: &RowChanges) -> Result<(), WriteError>;

    /// Like [`Self::commit`], but for any number of changes. The backend may split them over
    /// several transactions, so they are not necessarily applied atomically.
    fn commit_in_parts(&self, changes: &RowChanges) -> Result<(), WriteError> {
        self.commit(changes)
    }

    /// Rolls back writes whose outcome is unknown. Once this succeeds, none of them can take
    /// effect.
    fn undo_unknown_writes(&self) -> Result<(), StoreError>;

    /// Checks that the stored rows are still those that this instance reads. Call this before
    /// acknowledging a request that changes no row.
    fn confirm_rows(&self) -> Result<(), StoreError> {
        self.undo_unknown_writes()
    }

    /// Returns the journal of used SRTP indexes. With `is_taking_over`, the journal skips its
    /// start-up step, because the new process continues with the old process's reserved indexes.
    fn journal(self: Arc<Self>, is_taking_over: bool) -> Result<Arc<dyn Journal>, StoreError>;

    /// Creates a write-ahead log. The caller must store the log's [`WriteAheadLog::token`]. Returns
    /// `None` in a cluster, which has no such logs because the next active process may be on
    /// another host.
    fn create_log(&self, _name: &str) -> io::Result<Option<Box<dyn WriteAheadLog>>> {
        Ok(None)
    }

    /// Reopens the write-ahead log whose token is stored under `name`, and reads its contents.
    /// Returns `None` if there is no token, or no log with that token.
    fn reopen_log(&self, _name: &str) -> Result<Option<ReopenedLog>, StoreError> {
        Ok(None)
    }

    /// Lets the new process open the store during a take-over.
    fn lend(&self) {}

    /// Reopens the store after [`Self::lend`]. Fails while the new process has the store open.
    fn reclaim(&self) -> io::Result<()> {
        Ok(())
    }
}

/// A log that is written without waiting for a disk. It survives a crash of the process, but not a
/// crash of the host. The next run uses the log to recover the changes that had not yet reached the
/// store.
pub(crate) trait WriteAheadLog: Send + Sync {
    /// Returns the number that identifies this log. The store keeps a copy. If the log's token and
    /// the stored one differ, the next run assumes that changes were lost.
    fn token(&self) -> u64;

    fn append(&self, bytes: &[u8]) -> io::Result<()>;

    /// Replaces the log's contents atomically.
    fn rewrite(&mut self, contents: &[u8]) -> io::Result<()>;

    /// Invalidates the log, so that no later run finds it. [`Self::rewrite`] makes the log valid
    /// again.
    fn invalidate(&self) -> io::Result<()>;
}

pub(crate) struct ReopenedLog {
    pub log: Box<dyn WriteAheadLog>,
    pub contents: Vec<u8>,
}
