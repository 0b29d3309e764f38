//! The thread that renews this instance's etcd lease, and detects when the instance has lost the leadership.

use super::Shared;
use super::etcd::{Comparison, EtcdError, Operation};
use super::session::Session;
use super::streak::Streak;
use crate::threads::{self, lock};
use std::time::{Duration, Instant};

/// The lease is renewed at least this many times per lifetime (TTL).
const RENEWALS_PER_LIFETIME: u32 = 8;
const MAX_RENEWAL_INTERVAL: Duration = Duration::from_millis(250);
/// etcd counts as unreachable once it has not answered for this long.
const UNREACHABLE_AFTER: Duration = Duration::from_millis(2500);
/// How long an elected instance may take to start sending while a standby is waiting.
const START_SENDING_TIMEOUT: Duration = Duration::from_secs(10);

impl Shared {
    /// Renews the lease, or gets a new one if there is none or it has expired. Returns the lease's ID.
    pub(super) fn renew(&self) -> Result<i64, EtcdError> {
        let lease = lock(&self.election).session.lease;
        let transport = &self.etcd.transport;
        let renewed =
            if lease == 0 { None } else { transport.keep_alive(lease, self.short_timeout())? };
        let current = match renewed {
            Some(renewed) => renewed,
            None => {
                let granted = transport.grant(self.lease_ttl, self.short_timeout())?;
                lock(&self.election).session.lease = granted.id;
                granted
            }
        };
        lock(&self.election).granted_lease_s = u64::try_from(current.seconds).ok();
        Ok(current.id)
    }

    /// Renews the lease, and keeps this instance registered in the cluster. A leader is deposed if another instance has
    /// been elected, or if etcd has lost the leader's writes.
    pub(super) fn keep_alive(&self) -> Result<(), EtcdError> {
        // The session is read before etcd is, so that a write made in between does not appear to have been lost.
        let Session { epoch, written, .. } = lock(&self.election).session;
        let lease = self.renew()?;
        let view = self.read_election()?;
        let instance = self.instance.as_bytes();
        let mut compare = Vec::new();
        let mut writes = Vec::new();
        let mut election = lock(&self.election);
        if election.has_left {
            return Ok(());
        }
        let leads_in_same_epoch = epoch.is_some() && election.session.epoch == epoch;
        if leads_in_same_epoch {
            let serial = view.write_fence();
            let is_superseded = epoch != Some(serial.epoch) || !view.is_vacant_for(lease);
            let has_lost_writes = serial.attempts < written;
            if is_superseded || has_lost_writes {
                self.set_epoch(&mut election, None);
                drop(election);
                lock(&self.mirror).invalidate();
                return Ok(());
            } else if view.active.is_none() {
                // The leader's lease expired, but no other instance has been elected, so it recreates `active`.
                compare = vec![
                    Comparison::HasRevision(self.key("active"), 0),
                    Comparison::ValueIsBelow(self.key("serial"), serial.next_epoch().text()),
                ];
                writes.push(Operation::put(&self.key("active"), instance, lease));
            }
        }
        let was_rolled_back = election.has_unrecorded_rollback;
        let report = election.report();
        drop(election);
        if was_rolled_back {
            writes.extend(self.writes_after_rollback());
        }
        let needs_only_report = writes.is_empty() && view.instance(lease).is_some();
        if view.instance(lease).is_none_or(|own| own.report != report) {
            writes.push(Operation::put(&self.key(&format!("members/{lease:x}")), instance, lease));
            writes.push(self.put_report(lease, report));
        }
        if !writes.is_empty() {
            let outcome = match self.transact_once(compare, writes) {
                // The report can wait, and etcd's alarm has its own warning.
                Err(EtcdError::Full(_)) if needs_only_report => return Ok(()),
                outcome => outcome?,
            };
            if was_rolled_back && outcome.succeeded {
                lock(&self.election).has_unrecorded_rollback = false;
            }
            self.read_election()?;
        }
        Ok(())
    }

    /// Whether this instance blocks a failover: it holds the key `active`, is not sending, and has a standby.
    fn blocks_failover(&self) -> bool {
        let election = lock(&self.election);
        let lease = election.session.lease;
        let view = &election.view;
        view.is_held_by(lease) && !election.is_sending() && view.others(lease).next().is_some()
    }

    fn give_up_lease(&self) {
        tracing::error!(
            "this instance was elected {} s ago and has still not started sending, so it gives up its etcd lease to \
             let a standby become active; check whether this process is blocked on file I/O",
            START_SENDING_TIMEOUT.as_secs()
        );
        let mut election = lock(&self.election);
        self.set_epoch(&mut election, None);
        let lease = std::mem::take(&mut election.session.lease);
        drop(election);
        lock(&self.mirror).invalidate();
        // If revoking fails, the lease expires on its own.
        let _ = self.etcd.transport.revoke(lease, self.short_timeout());
    }

    /// The thread's main loop.
    pub(super) fn run_keep_alive(&self) {
        let mut failing_since = None::<Instant>;
        let mut failures = 0;
        let mut blocking = Streak::default();
        while !lock(&self.election).has_left {
            if let Err(error) = self.keep_alive() {
                let since = *failing_since.get_or_insert(threads::now());
                failures += 1;
                // Each failure switches to the next etcd member, so retry at once until all have been tried.
                if failures < self.etcd.transport.member_count() {
                    continue;
                } else if threads::elapsed_since(since) >= UNREACHABLE_AFTER {
                    self.etcd.set_problem(Some(error.to_string()));
                }
            } else {
                failing_since = None;
                failures = 0;
                self.etcd.set_problem(None);
            }
            if blocking.has_lasted(self.blocks_failover(), START_SENDING_TIMEOUT) {
                self.give_up_lease();
            }
            self.notify();
            threads::sleep((self.lease_ttl / RENEWALS_PER_LIFETIME).min(MAX_RENEWAL_INTERVAL));
        }
    }
}
