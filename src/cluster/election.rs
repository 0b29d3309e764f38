//! Leader election, which decides which instance is active.
//!
//! The instance that creates the etcd key `active` is the leader. The key is attached to the leader's etcd lease. No
//! other instance can be elected while that lease is alive, and after the lease expires the leader stays the leader
//! until another instance is elected. Each election starts a new epoch. The key `serial` holds the epoch and the count
//! of the leader's write attempts, and a write is applied only if it raises that value. So once a write has been
//! applied, etcd rejects any former leader's write and any earlier attempt that arrives late.

use super::etcd::{Comparison, Entry, EtcdError, Operation, Outcome, Transaction};
use super::health::Health;
use super::rollback::Rollback;
use super::session::Session;
use super::steering::{Role, RoleQueues};
use super::view::{ElectionView, WriteFence, revision_of};
use super::{Cluster, FencingToken, Shared};
use crate::config::FileSummary;
use crate::store::{Backend, RowChanges};
use crate::store_error::StoreError;
use crate::threads::{self, lock};
use std::sync::Arc;
use std::time::{Duration, Instant};

const SUCCESSOR_POLL_INTERVAL: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Election {
    pub session: Session,
    /// The role that the old process had, if the session has come from one in a take-over.
    pub adopted_role: Option<Role>,
    /// The lifetime that etcd gave the lease at its last renewal.
    pub granted_lease_s: Option<u64>,
    pub view: ElectionView,
    /// Since when every read has found no key `active`.
    pub vacant_since: Option<Instant>,
    /// Whether a watch has seen the key `active` deleted since `view` was read.
    pub may_be_vacant: bool,
    /// Whether this process has left the cluster or handed over its session, and so no longer renews the lease.
    pub has_left: bool,
    /// The highest value that the key `serial` is known to have had since the last rollback of etcd.
    pub highest_fence: WriteFence,
    /// Whether this instance has noticed a rollback of etcd, and has not yet written the key `restored`.
    pub has_unrecorded_rollback: bool,
    /// The health of the server beside this instance.
    pub server: Health,
    pub is_stopping: bool,
    pub has_seen_live_active: bool,
    /// The summary of the configuration file, once one has been applied.
    pub file: Option<Arc<FileSummary>>,
    pub role_queues: RoleQueues,
}

impl Election {
    /// Whether the control thread has confirmed that it is sending under the current epoch.
    pub fn is_sending(&self) -> bool {
        self.role_queues.role() != Role::Standby
    }

    fn set_sending(&mut self, is_sending: bool) {
        let epoch = self.session.epoch.filter(|_| is_sending);
        self.role_queues.set_role(Role::from_epoch(epoch));
    }
}

impl Shared {
    pub(super) fn is_leading(&self) -> bool {
        lock(&self.election).session.is_leading()
    }

    /// Sets the epoch and the workers' fencing token together, so that the two agree.
    pub(super) fn set_epoch(&self, election: &mut Election, epoch: Option<u64>) {
        election.session.epoch = epoch;
        self.fence.set(election.session.token());
        election.set_sending(false);
    }

    /// The timeout of a single attempt. It is short enough that one hung etcd member cannot make the lease expire.
    pub(super) fn short_timeout(&self) -> Duration {
        (self.lease_ttl / 4).min(Duration::from_secs(1))
    }

    pub(super) fn transact_once(
        &self,
        compare: Vec<Comparison>,
        success: Vec<Operation>,
    ) -> Result<Outcome, EtcdError> {
        self.etcd.transport.transact(&Transaction::new(compare, success), self.short_timeout())
    }

    /// Reads the election's keys from etcd, and updates the cached view.
    pub(super) fn read_election(&self) -> Result<ElectionView, EtcdError> {
        let newest_seen = self.newest_seen();
        let reads = ElectionView::reads(|suffix| self.key(suffix));
        let view = ElectionView::new(self.transact_once(Vec::new(), reads)?);
        // If a leader's own writes were lost in a rollback, the keep-alive thread deposes that leader.
        let rollback = newest_seen.rollback_in(&view);
        if rollback.is_some() {
            lock(&self.mirror).forget_revision();
            self.warn_of_rollback();
        }
        let mut election = lock(&self.election);
        if rollback == Some(Rollback::Unrecorded) {
            election.has_unrecorded_rollback = true;
            election.highest_fence = WriteFence::default();
        }
        if view.revision >= election.view.revision || rollback == Some(Rollback::Unrecorded) {
            election.record_fence(view.write_fence());
            let vacant_since = election.vacant_since.unwrap_or_else(threads::now);
            election.vacant_since = view.active.is_none().then_some(vacant_since);
            election.view.clone_from(&view);
        }
        Ok(view)
    }

    /// Tries to become the leader. On success this returns the fencing token, and the mirror (the in-memory copy of the
    /// rows in etcd) has all the rows that earlier leaders wrote.
    pub(super) fn campaign(&self) -> Result<Option<FencingToken>, StoreError> {
        let _writing = lock(&self.writing);
        let view = self.read_election()?;
        let election = lock(&self.election);
        let lease = election.session.lease;
        if lease == 0 || !view.is_vacant_for(lease) || election.should_abstain() {
            return Ok(None);
        }
        let has_unrecorded_rollback = election.has_unrecorded_rollback;
        drop(election);
        let serial = view.write_fence().next_epoch();
        let mut writes = vec![
            Operation::put(&self.key("active"), self.instance.as_bytes(), lease),
            Operation::put(&self.key("serial"), serial.text().as_bytes(), 0),
        ];
        // The new epoch would otherwise hide the rollback from the other instances.
        if has_unrecorded_rollback {
            writes.extend(self.writes_after_rollback());
        }
        let are_unchanged = vec![
            Comparison::HasRevision(self.key("active"), revision_of(&view.active)),
            Comparison::HasRevision(self.key("serial"), revision_of(&view.serial)),
        ];
        let outcome = self.transact_once(are_unchanged, writes)?;
        if !outcome.succeeded {
            return Ok(None);
        }
        // Every write of rows also raises `serial`, so no row is newer than that key was before this election.
        self.catch_up_as_leader(revision_of(&view.serial))?;
        let mut election = lock(&self.election);
        // The key `active` was created under a lease that this instance has since replaced or given up.
        if election.session.lease != lease {
            drop(election);
            lock(&self.mirror).invalidate();
            return Ok(None);
        }
        self.set_epoch(&mut election, Some(serial.epoch));
        election.session.tries = 0;
        election.session.written = 0;
        election.record_fence(serial);
        election.vacant_since = None;
        let value = self.instance.as_bytes().into();
        election.view.active = Some(Entry { value, lease, ..Entry::default() });
        election.view.revision = outcome.header.revision;
        Ok(election.session.token())
    }

    /// Deletes the key `active` if it is attached to `lease`. The deletion is conditional on the key's revision, so a
    /// delayed duplicate of the request cannot undo a later election.
    fn delete_active_key(&self, lease: i64) -> Result<(), EtcdError> {
        let key = self.key("active");
        let active = self.etcd.get(&key)?;
        let Some(own) = active.filter(|active| active.lease == lease) else {
            return Ok(());
        };
        let is_unchanged = Comparison::HasRevision(key.clone(), own.mod_revision);
        let removal = Transaction::new(vec![is_unchanged], vec![Operation::Delete(key)]);
        self.etcd.transact(&removal).map(drop)
    }
}

impl Cluster {
    pub fn is_leading(&self) -> bool {
        self.0.is_leading()
    }

    /// Returns the fencing token if this instance is the leader or becomes it now. A request goes to etcd only if the
    /// leadership may be vacant.
    pub fn win_if_vacant(&self) -> Result<Option<FencingToken>, StoreError> {
        let mut election = lock(&self.0.election);
        if election.session.is_leading() {
            return Ok(election.session.token());
        }
        let may_be_vacant = std::mem::take(&mut election.may_be_vacant);
        let is_vacant = may_be_vacant || election.view.is_vacant_for(election.session.lease);
        drop(election);
        if is_vacant && self.0.etcd.problem().is_none() { self.0.campaign() } else { Ok(None) }
    }

    /// Records whether this instance is sending. If a leader does not start sending in time and has a standby, the
    /// keep-alive thread gives up the lease.
    pub fn set_sending(&self, is_sending: bool) {
        lock(&self.0.election).set_sending(is_sending);
    }

    /// Gives up the leadership. If the key `active` cannot be deleted, the lease is abandoned, so that the key expires
    /// with it.
    pub fn resign(&self) {
        let _writing = lock(&self.0.writing);
        let mut election = lock(&self.0.election);
        self.0.set_epoch(&mut election, None);
        let lease = election.session.lease;
        drop(election);
        // The others must know whether this instance is fit before they see the vacancy. If this write fails, an unfit
        // standby only waits a little longer.
        if let Some(update) = self.0.report_update() {
            let _ = self.0.transact_once(Vec::new(), vec![update]);
        }
        let deletion = self.0.delete_active_key(lease);
        if deletion.is_err() {
            lock(&self.0.election).session.lease = 0;
        }
        lock(&self.0.mirror).start_following();
    }

    /// Leaves the cluster and revokes the lease. Call this when the process exits.
    pub fn leave(&self) {
        let mut election = lock(&self.0.election);
        election.has_left = true;
        self.0.set_epoch(&mut election, None);
        let lease = election.session.lease;
        drop(election);
        if self.0.etcd.check_reachable().is_ok() {
            // If revoking fails, the lease expires on its own.
            let _ = self.0.etcd.transport.revoke(lease, self.0.short_timeout());
        }
    }

    /// Returns whether another instance is registered. An election needs a write, so this first makes an empty write as
    /// a test. The result is an error if that write fails, for example because etcd is out of space.
    pub fn probe_for_standby(&self) -> Result<bool, StoreError> {
        self.0.commit(&RowChanges::new()).map_err(|error| error.into_cause())?;
        let view = self.0.etcd.retry(0, |_| self.0.read_election())?;
        let lease = lock(&self.0.election).session.lease;
        Ok(view.others(lease).next().is_some())
    }

    /// Waits until another instance has been elected. Returns false if `timeout` passes first.
    pub fn wait_for_another_active(&self, timeout: Duration) -> bool {
        let start = threads::now();
        let lease = lock(&self.0.election).session.lease;
        loop {
            let has_successor = self.0.read_election().is_ok_and(|view| !view.is_vacant_for(lease));
            if has_successor {
                return true;
            }
            if threads::elapsed_since(start) >= timeout {
                // The vacancy began before this wait, even if etcd was slow to show it.
                let vacant_since = &mut lock(&self.0.election).vacant_since;
                *vacant_since = vacant_since.map(|since| since.min(start));
                return false;
            }
            threads::sleep(SUCCESSOR_POLL_INTERVAL);
        }
    }
}
