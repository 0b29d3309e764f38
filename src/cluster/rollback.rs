//! Notices that etcd has lost data, as it does when it is restored from a backup or emptied.
//!
//! A restore lowers etcd's revision, unless it is made with `--bump-revision`. In either case it lowers the key `serial`,
//! which otherwise only rises. The next election raises that key again, so an instance that notices the loss also writes
//! the key `restored`, for the instances that did not look in time.

use super::election::Election;
use super::etcd::Operation;
use super::view::{ElectionView, WriteFence, revision_of};
use super::{FORMAT, Shared, WarningKind, format_key};
use crate::threads::lock;

/// The newest state of etcd that this instance has seen. Reads are linearizable, so no later read may be older.
#[derive(Clone, Copy)]
pub(super) struct NewestSeen {
    revision: i64,
    fence: WriteFence,
    /// The revision of the key `restored`, or `None` before the first read.
    restored: Option<i64>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Rollback {
    /// etcd is older than it was, and this instance must write the key `restored`.
    Unrecorded,
    /// This instance or another one has written the key `restored` since the last read.
    Recorded,
}

impl NewestSeen {
    /// Compares this state with a view that was requested after the state had been taken.
    pub fn rollback_in(self, view: &ElectionView) -> Option<Rollback> {
        if view.revision < self.revision || view.write_fence() < self.fence {
            return Some(Rollback::Unrecorded);
        }
        let is_recorded = self.restored.is_some_and(|known| revision_of(&view.restored) > known);
        is_recorded.then_some(Rollback::Recorded)
    }
}

impl Election {
    /// Records that the key `serial` has had this value.
    pub fn record_fence(&mut self, fence: WriteFence) {
        self.highest_fence = self.highest_fence.max(fence);
    }
}

impl Shared {
    pub(super) fn newest_seen(&self) -> NewestSeen {
        let mirror_revision = lock(&self.mirror).revision;
        let election = lock(&self.election);
        let view = &election.view;
        NewestSeen {
            revision: mirror_revision.max(view.revision),
            fence: election.highest_fence,
            restored: (view.revision > 0).then(|| revision_of(&view.restored)),
        }
    }

    /// The warning lasts as long as the process, because mb2u cannot tell when every key has been replaced.
    pub(super) fn warn_of_rollback(&self) {
        let message = "etcd has lost recent data, probably because it was restored from a backup or emptied, so SRTP \
            nonces could be reused; replace every key that mb2u encrypts with, repeat the lost API changes, and then \
            restart this instance";
        self.set_warning(WarningKind::EtcdRestored, Some(message.into()));
    }

    /// Returns the writes that tell the other instances of a rollback, and recreate the keys that a start checks.
    pub(super) fn writes_after_rollback(&self) -> [Operation; 3] {
        let check = self.key("check");
        [
            Operation::put(&self.key("restored"), self.instance.as_bytes(), 0),
            Operation::create(&format_key(), FORMAT.as_bytes()),
            Operation::create(&check, &self.secret.seal(&check, b"")),
        ]
    }
}
