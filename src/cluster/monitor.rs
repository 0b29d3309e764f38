//! The thread that does an instance's periodic work other than renewing the lease, so that none of it delays a renewal.

use super::files::FileComparison;
use super::{Shared, WarningKind};
use crate::threads::{self, lock};
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(2);
/// After a restart, the old process's lease lingers under the same name. etcd can take this much longer than the lease's
/// lifetime to remove it.
const LEASE_EXPIRY_MARGIN: Duration = Duration::from_secs(2);

fn describe_alarm(alarm: &str) -> String {
    let remedy = match alarm {
        "NOSPACE" => "compact and defragment etcd, and run `etcdctl alarm disarm`",
        _ => "see `etcdctl alarm list` and etcd's log",
    };
    format!(
        "etcd has the alarm {alarm}, so no change can be stored and no instance can be elected; {remedy}"
    )
}

impl Shared {
    /// The thread's main loop.
    pub(super) fn run_monitor(&self) {
        let mut files = FileComparison::default();
        let mut name_shared_since = None;
        while !lock(&self.election).has_left {
            let problems = self.etcd.transport.refresh_credentials();
            self.set_warning(WarningKind::CredentialsUnusable, problems.unusable);
            self.set_warning(WarningKind::CertificateExpiring, problems.expiring);
            self.check_alarms();
            if self.etcd.problem().is_none() {
                // The marks are needed to report key usage, and in case etcd loses them.
                self.journal.refresh_marks(self.short_timeout());
                if self.journal.has_seen_rollback() {
                    self.warn_of_rollback();
                }
                self.check_lease_ttl();
                self.check_name(&mut name_shared_since);
                // If etcd does not answer, the comparison is made again next time.
                let _ = files.run(self);
            }
            threads::sleep(INTERVAL);
        }
    }

    /// If etcd does not answer, the last known alarms stay.
    fn check_alarms(&self) {
        let Ok(alarms) = self.etcd.transport.alarms(self.short_timeout()) else { return };
        // Each etcd member has its own entry for an alarm.
        let distinct = BTreeSet::from_iter(alarms);
        let descriptions = Vec::from_iter(distinct.iter().map(|alarm| describe_alarm(alarm)));
        self.set_warning(
            WarningKind::EtcdAlarm,
            (!distinct.is_empty()).then(|| descriptions.join("; ")),
        );
    }

    fn check_lease_ttl(&self) {
        let asked = self.lease_ttl.as_secs();
        let granted = lock(&self.election).granted_lease_s.filter(|&granted| granted > asked);
        let message = granted.map(|granted| {
            format!(
                "etcd has granted a lease of {granted} s although `lease_s` is {asked}, so a failover takes that much \
                 longer; lower etcd's --election-timeout, or set `lease_s` to {granted}"
            )
        });
        self.set_warning(WarningKind::LeaseExtended, message);
    }

    fn check_name(&self, shared_since: &mut Option<Instant>) {
        let election = lock(&self.election);
        let is_shared =
            election.view.others(election.session.lease).any(|other| other.name == self.instance);
        let lifetime = election.granted_lease_s.map_or(self.lease_ttl, Duration::from_secs);
        drop(election);
        *shared_since = if is_shared { shared_since.or(Some(threads::now())) } else { None };
        let has_outlasted_a_lease = shared_since
            .is_some_and(|since| threads::elapsed_since(since) >= lifetime + LEASE_EXPIRY_MARGIN);
        let message = has_outlasted_a_lease.then(|| {
            format!(
                "another instance is also named {:?}, so the status and the API cannot tell which one is active; give \
                 each its own `instance` in [cluster]",
                self.instance
            )
        });
        self.set_warning(WarningKind::SameName, message);
    }
}
