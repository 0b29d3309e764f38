//! The thread that does an instance's periodic work other than renewing the lease, so that none of it delays a renewal.

use super::etcd::Range;
use super::files::FileComparison;
use super::streak::Streak;
use super::{Cluster, Shared, WarningKind, format_key};
use crate::threads::{self, lock};
use std::collections::BTreeSet;
use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(2);
/// etcd can take this much longer than a lease's lifetime to remove the lease of a dead instance.
const LEASE_EXPIRY_MARGIN: Duration = Duration::from_secs(2);

/// How long another instance has been seen to have this one's name, or to be active. A dead instance stays in etcd
/// until its lease expires, so only a longer time proves that the instance is alive.
#[derive(Default)]
struct Sightings {
    same_name: Streak,
    active: Streak,
}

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
        let mut sightings = Sightings::default();
        while !lock(&self.election).has_left {
            let problems = self
                .etcd
                .transport
                .refresh_credentials(&Range::key(&format_key()), self.short_timeout());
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
                self.check_other_instances(&mut sightings);
                // If etcd does not answer, the comparison is made again next time.
                let _ = files.run(self);
            } else {
                sightings = Sightings::default();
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

    fn check_other_instances(&self, sightings: &mut Sightings) {
        let mut election = lock(&self.election);
        let lease = election.session.lease;
        let lifetime = election.granted_lease_s.map_or(self.lease_ttl, Duration::from_secs)
            + LEASE_EXPIRY_MARGIN;
        let is_another_active = !election.view.is_vacant_for(lease);
        election.has_seen_live_active |= sightings.active.has_lasted(is_another_active, lifetime);
        let is_name_shared = election.view.others(lease).any(|other| other.name == self.instance);
        drop(election);
        let message = sightings.same_name.has_lasted(is_name_shared, lifetime).then(|| {
            format!(
                "another instance is also named {:?}, so the status and the API cannot tell which one is active; give \
                 each its own `instance` in [cluster]",
                self.instance
            )
        });
        self.set_warning(WarningKind::SameName, message);
    }
}

impl Cluster {
    /// Whether this process has seen another instance stay active, as opposed to the lease that a dead one has left.
    pub fn has_seen_live_active(&self) -> bool {
        lock(&self.0.election).has_seen_live_active
    }
}
