//! An instance's session in etcd: its lease and, if it is the leader, its epoch. In a take-over the old process passes
//! the session to the new process, which then continues as the same instance.

use super::steering::Role;
use super::view::WriteFence;
use super::{Cluster, FencingToken};
use crate::config::Name;
use crate::threads::lock;
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

/// The lease and the leadership of an instance. The field names are part of the take-over protocol.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Session {
    /// The ID of the etcd lease, or zero while there is none.
    pub(super) lease: i64,
    /// The epoch of the election that this instance won. `None` unless it is the leader.
    pub(super) epoch: Option<u64>,
    /// The number of write attempts in this epoch.
    pub(super) tries: u64,
    /// The value of `tries` at the last write that is known to have been applied.
    pub(super) written: u64,
}

impl Session {
    pub fn is_leading(&self) -> bool {
        self.epoch.is_some()
    }

    /// Returns the value that the key `serial` has had since this leader's last successful write.
    pub(super) fn last_write(&self) -> Option<WriteFence> {
        Some(WriteFence { epoch: self.epoch?, attempts: self.written })
    }

    pub fn token(&self) -> Option<FencingToken> {
        FencingToken::of_epoch(self.epoch?)
    }
}

/// How etcd identifies an instance: its name and its lease.
#[derive(Serialize, Deserialize)]
pub(crate) struct Membership {
    instance: Name,
    lease: i64,
    lease_s: u64,
}

impl Cluster {
    pub fn membership(&self) -> Membership {
        let instance = self.0.instance.clone();
        let lease_s = self.0.lease_ttl.as_secs();
        Membership { instance, lease: self.session().lease, lease_s }
    }

    /// Checks, before a take-over, that this process is configured as the same instance in the same etcd as the
    /// `running` one.
    pub fn require_same_instance(&self, running: &Membership) -> Result<()> {
        ensure!(
            running.instance == self.0.instance && running.lease_s == self.0.lease_ttl.as_secs(),
            "`instance` and `lease_s` in [cluster] change only with a restart"
        );
        let view = self.0.read_election()?;
        ensure!(
            view.instance(running.lease).is_some(),
            "the configured etcd does not know the running sidecar; set `etcd` in [cluster] to the same etcd cluster \
             that the running sidecar uses"
        );
        Ok(())
    }

    pub fn session(&self) -> Session {
        lock(&self.0.election).session.clone()
    }

    /// Stops renewing the lease, without revoking it, because a new process has adopted the session.
    pub fn hand_over_session(&self) {
        lock(&self.0.election).has_left = true;
    }

    /// Adopts the old process's session. The old process must have stopped writing, and this process must have listed
    /// the rows since the old one's last write.
    pub fn adopt_session(&self, session: Session) {
        if session.is_leading() {
            let mut mirror = lock(&self.0.mirror);
            mirror.is_writer = true;
            mirror.applied = None;
        }
        let mut election = lock(&self.0.election);
        self.0.set_epoch(&mut election, session.epoch);
        election.record_fence(session.last_write().unwrap_or_default());
        election.adopted_role = Some(Role::from_epoch(session.epoch));
        election.session = session;
    }
}
