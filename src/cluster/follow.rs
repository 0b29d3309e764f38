//! The thread that keeps a standby's mirror (its in-memory copy of the rows in etcd) up to date.
//!
//! The leader needs no such thread. It is the mirror's *writer*: it updates the mirror from its own writes.

use super::Shared;
use super::etcd::{Change, Changes};
use super::view::revision_of;
use crate::store::Table;
use crate::store_error::StoreError;
use crate::threads::{self, Unparker, lock};
use std::time::Duration;

/// How long a new leader waits for the etcd watch to update the mirror, before reading all rows instead.
const CATCH_UP_TIMEOUT: Duration = Duration::from_millis(100);
const RETRY_DELAY: Duration = Duration::from_millis(100);
/// How often the watch is reopened, so that a watch on a dead connection does not last forever.
const WATCH_FOR: Duration = Duration::from_secs(3);

impl Shared {
    /// Reads all rows from etcd into the mirror, unless the mirror is already up to date or this instance is the
    /// writer. Unchanged rows keep their existing allocations.
    pub(super) fn list_rows(&self) -> Result<(), StoreError> {
        let mut rows = lock(&self.mirror).rows.clone();
        // Each listed row is removed from `deleted`, which leaves the rows that etcd no longer has.
        let mut deleted = rows.clone();
        let revision = self.etcd.list(&self.key("rows/"), |entry| {
            if let Some(key) = self.row_key_of(&entry.key) {
                let value = self.value_of(&key, entry)?;
                rows.set(&key, Some(&value));
                deleted.set(&key, None);
            }
            Ok(())
        })?;
        for key in deleted.keys() {
            rows.set(&key, None);
        }
        let mut mirror = lock(&self.mirror);
        if !mirror.is_writer && revision > mirror.revision {
            // The swap leaves the old rows in `rows`, so they are freed after the lock is released.
            std::mem::swap(&mut mirror.rows, &mut rows);
            mirror.revision = revision;
        }
        Ok(())
    }

    /// Brings a newly elected leader's mirror up to date, and marks this instance as its writer. `last_write` is a
    /// revision after which no row has changed.
    pub(super) fn catch_up_as_leader(&self, last_write: i64) -> Result<(), StoreError> {
        let start = threads::now();
        let mut has_listed = false;
        loop {
            let mut mirror = lock(&self.mirror);
            // Another leader may have written since this instance last led, and no watch was running.
            if mirror.is_writer {
                mirror.invalidate();
            }
            // Revision zero means that the rows must be listed again, so it never counts as up to date.
            if mirror.revision >= last_write.max(1) {
                mirror.is_writer = true;
                return Ok(());
            }
            let is_watched = mirror.watcher.is_some() && mirror.revision > 0;
            drop(mirror);
            if is_watched && threads::elapsed_since(start) < CATCH_UP_TIMEOUT {
                threads::sleep(Duration::from_millis(1));
            } else if has_listed {
                return Err(StoreError::Unavailable(
                    "etcd's revision has decreased, as after a restore from a backup".into(),
                ));
            } else {
                self.list_rows()?;
                has_listed = true;
            }
        }
    }

    /// The thread's main loop. It lists or watches the rows, and sleeps while this instance is the mirror's writer.
    pub(super) fn keep_following(&self) {
        let mut last_failure = None;
        lock(&self.mirror).watcher = Some(Unparker::of_this_thread());
        loop {
            self.skip_unrelated_revisions();
            let mirror = lock(&self.mirror);
            let revision = mirror.revision;
            let is_writer = mirror.is_writer;
            drop(mirror);
            if is_writer {
                threads::park(threads::FOREVER);
                continue;
            }
            let result = if revision == 0 {
                self.list_rows().inspect(|()| self.notify())
            } else {
                self.watch_from(revision)
            };
            let Err(error) = result else { continue };
            // The keep-alive thread already reports that etcd is unreachable.
            if !error.is_unavailable() && last_failure != Some(error.to_string()) {
                tracing::error!(%error, "cannot replicate the active instance's state from etcd");
                last_failure = Some(error.to_string());
            }
            threads::sleep(RETRY_DELAY);
        }
    }

    /// Advances the mirror's revision past the writes of etcd's other clients. To open a watch, etcd reads every change
    /// since the watch's revision, whatever its key, and takes no writes meanwhile.
    ///
    /// Every write of rows also raises the key `serial`. So if the mirror has seen that key's last change, it is correct
    /// up to the revision at which the key was read. etcd's progress notifications cannot replace this: by default they
    /// come only every ten minutes, and in etcd 3.4 a requested one can overtake changes that have not been sent yet.
    fn skip_unrelated_revisions(&self) {
        let election = lock(&self.election);
        let last_write = revision_of(&election.view.serial);
        let read_at = election.view.revision;
        drop(election);
        let mut mirror = lock(&self.mirror);
        if !mirror.is_writer && mirror.revision >= last_write.max(1) {
            mirror.revision = mirror.revision.max(read_at);
        }
    }

    /// Applies the changes after revision `after` to the mirror, until the watch ends.
    fn watch_from(&self, after: i64) -> Result<(), StoreError> {
        let mut revision = after;
        // Returns whether to keep watching.
        let mut on_changes = |changes: Changes| {
            let applied =
                if changes.canceled { None } else { self.apply_changes(revision, changes.events) };
            if let Some(applied) = applied {
                revision = applied;
                return true;
            }
            // The watch cannot continue, so have the rows listed again, unless another thread has changed the mirror
            // meanwhile.
            let mut mirror = lock(&self.mirror);
            if !mirror.is_writer && mirror.revision == revision {
                mirror.forget_revision();
            }
            false
        };
        Ok(self.etcd.transport.watch(&self.key(""), after, WATCH_FOR, &mut on_changes)?)
    }

    /// Applies watched changes to the mirror, and returns its new revision. Returns `None` if the mirror is not at
    /// revision `after`, if this instance is the writer, or if a value cannot be decoded.
    fn apply_changes(&self, after: i64, changes: Vec<Change>) -> Option<i64> {
        let active_key = self.key("active");
        let revision = changes.last().map_or(after, |last| last.kv.mod_revision);
        let was_active_key_deleted =
            changes.iter().any(|change| change.is_removal() && change.kv.key == active_key);
        let mut rows = Vec::new();
        for change in changes {
            let Some(key) = self.row_key_of(&change.kv.key) else { continue };
            let value =
                if change.is_removal() { None } else { Some(self.value_of(&key, change.kv).ok()?) };
            rows.push((key, value));
        }
        let concerns_desired_state = rows
            .iter()
            .any(|(key, _)| ![Table::Conversations, Table::Numbers].contains(&key.table()));
        let mut mirror = lock(&self.mirror);
        if mirror.is_writer || mirror.revision != after {
            return None;
        }
        for (key, value) in rows {
            mirror.rows.set(&key, value.as_deref());
        }
        mirror.revision = revision;
        drop(mirror);
        lock(&self.election).may_be_vacant |= was_active_key_deleted;
        if concerns_desired_state || was_active_key_deleted {
            self.notify();
        }
        Some(revision)
    }
}
