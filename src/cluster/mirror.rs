//! The mirror: an in-memory copy of the rows in etcd, so that reading rows never waits for etcd.

use super::Cluster;
use crate::store::{RowChanges, RowKey, RowSet};
use crate::threads::{Unparker, lock};
use std::collections::BTreeSet;

#[derive(Default)]
pub(super) struct Mirror {
    pub rows: RowSet,
    /// The etcd revision that `rows` reflects, or zero if the rows must be listed again.
    pub revision: i64,
    /// Whether this instance is the leader. The leader updates the mirror from its own writes, and needs no watch.
    pub is_writer: bool,
    /// Wakes the thread that watches etcd. `None` until that thread has started.
    pub watcher: Option<Unparker>,
    /// The keys of rows whose write failed, but may still have been applied by etcd.
    pub unknown_outcomes: BTreeSet<RowKey>,
    /// The rows as the control thread last applied them to the desired state. `None` while this instance is the leader
    /// and has caught up, because there are then no changes from another instance to apply.
    pub applied: Option<RowSet>,
}

impl Mirror {
    /// Records a successful write by this instance.
    pub fn record_write(&mut self, changes: &RowChanges, revision: i64) {
        for (key, value) in changes {
            self.unknown_outcomes.remove(key);
            if self.is_writer {
                self.rows.set(key, value.as_deref());
            }
            if let Some(applied) = &mut self.applied {
                applied.set(key, value.as_deref());
            }
        }
        if self.is_writer && self.revision > 0 {
            self.revision = revision;
        }
    }

    /// Ends this instance's role as the writer. The watch resumes from this instance's last write. If a write had an
    /// unknown outcome, all rows are listed again instead.
    pub fn start_following(&mut self) {
        if !self.unknown_outcomes.is_empty() {
            self.revision = 0;
        }
        self.is_writer = false;
        self.unknown_outcomes.clear();
        self.applied.get_or_insert_with(|| self.rows.clone());
        if let Some(watcher) = &self.watcher {
            watcher.unpark();
        }
    }

    /// Like [`Self::start_following`], but all rows are listed again in any case.
    pub fn invalidate(&mut self) {
        self.forget_revision();
        self.start_following();
    }

    /// Marks the rows as needing to be listed again.
    pub fn forget_revision(&mut self) {
        self.revision = 0;
    }
}

/// The rows that the control thread has applied, and the latest rows known from etcd.
pub(crate) struct RowVersions {
    pub applied: RowSet,
    pub latest: RowSet,
}

impl Cluster {
    /// Returns the applied and the latest rows, or `None` while this instance is the leader and has caught up.
    pub fn row_versions(&self) -> Option<RowVersions> {
        let mirror = lock(&self.0.mirror);
        let applied = mirror.applied.clone()?;
        Some(RowVersions { applied, latest: mirror.rows.clone() })
    }

    /// Records that the control thread has applied `rows`, which [`Self::row_versions`] returned as the latest.
    pub fn mark_applied(&self, rows: RowSet) {
        let mut mirror = lock(&self.0.mirror);
        let applied = (!mirror.is_writer).then_some(rows);
        let earlier = std::mem::replace(&mut mirror.applied, applied);
        drop(mirror);
        // Freeing the earlier rows can take a while, so it is done outside the lock.
        drop(earlier);
    }
}
