//! Leader election, which decides which instance is active.
//!
//! The instance that creates the etcd key `active` is the leader. The key is attached to the leader's etcd lease. No
//! other instance can be elected while that lease is alive, and after the lease expires the leader stays the leader
//! until another instance is elected. Each election starts a new epoch. The key `serial` holds the epoch and the count
//! of the leader's write attempts, and a write is applied only if it raises that value. So once a write has been
//! applied, etcd rejects any former leader's write and any earlier attempt that arrives late.

use super::etcd::{Comparison, Entry, EtcdError, Operation, Outcome, Range, Transaction};
use super::session::Session;
use super::{Cluster, FencingToken, Shared};
use crate::config::Name;
use crate::store::{Backend, RowChanges};
use crate::store_error::StoreError;
use crate::threads::{self, lock};
use std::time::Duration;

const SUCCESSOR_POLL_INTERVAL: Duration = Duration::from_millis(5);

/// The election's keys in etcd, as read at one revision.
#[derive(Clone, Default)]
pub(super) struct ElectionView {
    revision: i64,
    pub active: Option<Entry>,
    serial: Option<Entry>,
    /// One entry for each registered mb2u instance, including the active one.
    members: Vec<Entry>,
}

/// The value of the etcd key `serial`, which fences writes: the leader's epoch, and its count of write attempts.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct WriteFence {
    pub epoch: u64,
    pub attempts: u64,
}

impl WriteFence {
    /// Parses the key's value. It has 16 hex digits for each of the two numbers, and a missing or unreadable number
    /// counts as zero.
    pub fn of(entry: Option<&Entry>) -> Self {
        let number = |half: usize| {
            let digits = entry?.value.chunks(16).nth(half)?;
            u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
        };
        Self { epoch: number(0).unwrap_or(0), attempts: number(1).unwrap_or(0) }
    }

    pub fn next_epoch(self) -> Self {
        Self { epoch: self.epoch + 1, attempts: 0 }
    }

    /// Formats the value as fixed-width hex, so that etcd's comparison of text follows numeric order.
    pub fn text(self) -> String {
        format!("{:016x}{:016x}", self.epoch, self.attempts)
    }
}

impl ElectionView {
    pub fn write_fence(&self) -> WriteFence {
        WriteFence::of(self.serial.as_ref())
    }

    /// Whether the instance with `lease` may campaign. An `active` key under that same lease counts as vacant, because
    /// it can come from a campaign whose response was lost.
    pub fn is_vacant_for(&self, lease: i64) -> bool {
        self.active.as_ref().is_none_or(|active| active.lease == lease)
    }

    /// Whether the mb2u instance with `lease` is registered in the cluster.
    pub fn has_instance(&self, lease: i64) -> bool {
        self.members.iter().any(|member| member.lease == lease)
    }

    pub fn has_instance_besides(&self, lease: i64) -> bool {
        self.members.iter().any(|member| member.lease != lease)
    }

    /// Returns the names of the active instance and of the standbys.
    pub fn roles(&self) -> (Option<Name>, Vec<Name>) {
        let name = |entry: &Entry| Name::from(String::from_utf8_lossy(&entry.value));
        let active_lease = self.active.as_ref().map(|active| active.lease);
        let standbys = self.members.iter().filter(|member| Some(member.lease) != active_lease);
        (self.active.as_ref().map(name), standbys.map(name).collect())
    }
}

#[derive(Default)]
pub(super) struct Election {
    pub session: Session,
    pub view: ElectionView,
    /// Whether a watch has seen the key `active` deleted since `view` was read.
    pub may_be_vacant: bool,
    /// Whether the control thread has confirmed that it is sending under the current epoch.
    pub is_sending: bool,
    /// Whether this process has left the cluster or handed over its session, and so no longer renews the lease.
    pub has_left: bool,
    /// Set when etcd's revision has decreased. The keep-alive thread then recreates the etcd keys `format` and `check`.
    pub was_etcd_rolled_back: bool,
}

fn revision_of(entry: &Option<Entry>) -> i64 {
    entry.as_ref().map_or(0, |entry| entry.mod_revision)
}

impl Shared {
    pub(super) fn is_leading(&self) -> bool {
        lock(&self.election).session.is_leading()
    }

    /// Sets the epoch and the workers' fencing token together, so that the two agree.
    pub(super) fn set_epoch(&self, election: &mut Election, epoch: Option<u64>) {
        election.session.epoch = epoch;
        election.is_sending = false;
        self.fence.set(election.session.token());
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
        let reads = vec![
            Operation::get(&self.key("active")),
            Operation::get(&self.key("serial")),
            Operation::Get(Range::prefix(&self.key("members/"))),
        ];
        let mirror_revision = lock(&self.mirror).revision;
        let known_revision = mirror_revision.max(lock(&self.election).view.revision);
        let outcome = self.transact_once(Vec::new(), reads)?;
        let revision = outcome.header.revision;
        let mut found = outcome.found().into_iter();
        let active = found.next().unwrap_or_default().pop();
        let serial = found.next().unwrap_or_default().pop();
        let members = found.next().unwrap_or_default();
        let view = ElectionView { revision, active, serial, members };
        // The revision decreases only if etcd was restored from a backup or emptied. If a leader's writes were lost in
        // this way, the keep-alive thread detects the loss from the etcd key `serial`.
        let is_rolled_back = revision < known_revision;
        if is_rolled_back {
            lock(&self.mirror).forget_revision();
        }
        let mut election = lock(&self.election);
        if is_rolled_back && !election.was_etcd_rolled_back {
            election.was_etcd_rolled_back = true;
            tracing::error!(
                "etcd has lost recent data, probably because it was restored from a backup or emptied, so SRTP nonces \
                 could be reused; replace every key that mb2u encrypts with, and repeat the lost API changes"
            );
        }
        if revision >= election.view.revision || is_rolled_back {
            election.view.clone_from(&view);
        }
        Ok(view)
    }

    /// Tries to become the leader. On success this returns the fencing token, and the mirror (the in-memory copy of the
    /// rows in etcd) has all the rows that earlier leaders wrote.
    pub(super) fn campaign(&self) -> Result<Option<FencingToken>, StoreError> {
        let _writing = lock(&self.writing);
        let view = self.read_election()?;
        let lease = lock(&self.election).session.lease;
        if lease == 0 || !view.is_vacant_for(lease) {
            return Ok(None);
        }
        let serial = view.write_fence().next_epoch();
        let outcome = self.transact_once(
            vec![
                Comparison::HasRevision(self.key("active"), revision_of(&view.active)),
                Comparison::HasRevision(self.key("serial"), revision_of(&view.serial)),
            ],
            vec![
                Operation::put(&self.key("active"), self.instance.as_bytes(), lease),
                Operation::put(&self.key("serial"), serial.text().as_bytes(), 0),
            ],
        )?;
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
        let mut election = lock(&self.0.election);
        election.is_sending = is_sending && election.session.is_leading();
    }

    /// Gives up the leadership. If the key `active` cannot be deleted, the lease is abandoned, so that the key expires
    /// with it.
    pub fn resign(&self) {
        let _writing = lock(&self.0.writing);
        let mut election = lock(&self.0.election);
        self.0.set_epoch(&mut election, None);
        let lease = election.session.lease;
        drop(election);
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
        let members = self.0.etcd.range(&Range::prefix(&self.0.key("members/")))?.kvs;
        let lease = lock(&self.0.election).session.lease;
        Ok(members.iter().any(|member| member.lease != lease))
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
                return false;
            }
            threads::sleep(SUCCESSOR_POLL_INTERVAL);
        }
    }
}
