//! What makes a process this instance, so that another can take its place.

use super::{Cluster, FencingToken};
use crate::config::Name;
use crate::threads::lock;
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Seat {
    /// Zero while there is none.
    pub(super) lease: i64,
    /// While it leads.
    pub(super) epoch: Option<u64>,
    pub(super) tries: u64,
    /// The last of those that is known to have been made.
    pub(super) written: u64,
}

impl Seat {
    pub fn is_leading(&self) -> bool {
        self.epoch.is_some()
    }

    pub fn token(&self) -> Option<FencingToken> {
        FencingToken::of_epoch(self.epoch?)
    }
}

/// What etcd knows an instance by.
#[derive(Serialize, Deserialize)]
pub(crate) struct Membership {
    instance: Name,
    lease: i64,
    lease_s: u64,
}

impl Cluster {
    pub fn membership(&self) -> Membership {
        let (instance, lease_s) = (self.0.instance.clone(), self.0.lease.as_secs());
        Membership { instance, lease: self.seat().lease, lease_s }
    }

    pub fn require_same(&self, running: &Membership) -> Result<()> {
        ensure!(
            (&running.instance, running.lease_s) == (&self.0.instance, self.0.lease.as_secs()),
            "`instance` and `lease_s` change only with a restart"
        );
        ensure!(
            self.0.look()?.has_member(running.lease),
            "this etcd does not know the running sidecar; name members of the etcd that it uses"
        );
        Ok(())
    }

    pub fn seat(&self) -> Seat {
        lock(&self.0.election).seat.clone()
    }

    pub fn give_seat(&self) {
        lock(&self.0.election).has_left = true;
    }

    /// The process that had it writes nothing more, and this one has listed the rows since it last did.
    pub fn take_seat(&self, seat: Seat) {
        if seat.is_leading() {
            let mut mirror = lock(&self.0.mirror);
            mirror.is_own = true;
            mirror.applied = None;
        }
        let mut election = lock(&self.0.election);
        self.0.set_epoch(&mut election, seat.epoch);
        election.seat = seat;
    }
}
