//! The copy in memory of the rows in etcd, from which they are read without waiting.

use super::Cluster;
use crate::store::{RowChanges, RowKey, RowSet};
use crate::threads::{Unparker, lock};
use std::collections::BTreeSet;

#[derive(Default)]
pub(super) struct Mirror {
    pub rows: RowSet,
    /// The revision as of which the rows are. Zero if they must be listed again.
    pub revision: i64,
    /// While this instance leads, it learns each change from its own write and needs no watch.
    pub is_own: bool,
    /// The thread that watches, once it runs.
    pub watcher: Option<Unparker>,
    /// The rows of writes that failed, and that etcd may have applied all the same.
    pub unknown: BTreeSet<RowKey>,
    /// The rows as the control thread has applied them, unless it has written them itself.
    pub applied: Option<RowSet>,
}

impl Mirror {
    /// Takes in a write of this instance that has succeeded.
    pub fn note_written(&mut self, changes: &RowChanges, revision: i64) {
        for (key, value) in changes {
            self.unknown.remove(key);
            if self.is_own {
                self.rows.set(key, value.as_deref());
            }
            if let Some(applied) = &mut self.applied {
                applied.set(key, value.as_deref());
            }
        }
        if self.is_own && self.revision > 0 {
            self.revision = revision;
        }
    }

    /// From now on another instance writes the rows, and the watch goes on from the last write.
    pub fn disown(&mut self) {
        if !self.unknown.is_empty() {
            self.revision = 0;
        }
        self.is_own = false;
        self.unknown.clear();
        self.applied.get_or_insert_with(|| self.rows.clone());
        if let Some(watcher) = &self.watcher {
            watcher.unpark();
        }
    }

    /// The same, but the rows are listed again.
    pub fn distrust(&mut self) {
        self.forget_revision();
        self.disown();
    }

    pub fn forget_revision(&mut self) {
        self.revision = 0;
    }
}

/// Two versions of the rows.
pub(crate) struct RowVersions {
    pub applied: RowSet,
    pub latest: RowSet,
}

impl Cluster {
    /// `None` while the control thread is the one that writes the rows.
    pub fn row_versions(&self) -> Option<RowVersions> {
        let mirror = lock(&self.0.mirror);
        Some(RowVersions { applied: mirror.applied.clone()?, latest: mirror.rows.clone() })
    }

    /// The control thread has applied these rows, which [`Self::row_versions`] gave as the latest.
    pub fn note_applied(&self, rows: RowSet) {
        let mut mirror = lock(&self.0.mirror);
        let rows = (!mirror.is_own).then_some(rows);
        let earlier = std::mem::replace(&mut mirror.applied, rows);
        drop(mirror);
        // This can take a while, so it is done outside the lock.
        drop(earlier);
    }
}
