//! Prefers *fit* instances in the election. An instance is fit if its server is healthy and it is not stopping.
//!
//! This is only a preference. It never keeps a cluster without an active instance for more than a moment.

use super::election::Election;
use super::etcd::Operation;
use super::health::Health;
use super::view::Report;
use super::{Cluster, Shared, WarningKind};
use crate::threads::{self, lock};
use std::time::Duration;

/// How long an unfit instance waits for a fit one to fill a vacancy. The wait has a limit, because the fit instance may
/// be hanging. It is slightly shorter than the wait for a successor after a step-down, so that an instance which finds
/// no successor can be elected again at once.
const HEAD_START: Duration = Duration::from_millis(800);

impl Election {
    pub fn report(&self) -> Report {
        Report {
            is_unfit: self.is_stopping || self.server != Health::Healthy,
            file: self.file.as_ref().map(|file| file.digest),
        }
    }

    /// Whether this instance should leave the present vacancy to a fit one.
    pub fn should_abstain(&self) -> bool {
        let is_new_vacancy =
            self.vacant_since.is_some_and(|since| threads::elapsed_since(since) < HEAD_START);
        is_new_vacancy
            && self.report().is_unfit
            && self.view.has_fit_instance_besides(self.session.lease)
    }
}

impl Shared {
    pub(super) fn put_report(&self, lease: i64, report: Report) -> Operation {
        let json = serde_json::to_vec(&report).expect("a report has no maps");
        Operation::put(&self.key(&format!("reports/{lease:x}")), &json, lease)
    }

    /// Returns the write that brings this instance's report in etcd up to date, if it is out of date.
    pub(super) fn report_update(&self) -> Option<Operation> {
        let election = lock(&self.election);
        let lease = election.session.lease;
        let report = election.report();
        let is_out_of_date = election.view.instance(lease)?.report != report;
        is_out_of_date.then(|| self.put_report(lease, report))
    }
}

impl Cluster {
    /// Whether this instance's server is down while another instance is fit.
    pub fn should_step_down(&self) -> bool {
        let election = lock(&self.0.election);
        election.server == Health::Down
            && election.view.has_fit_instance_besides(election.session.lease)
    }

    /// Whether this instance is the only fit one, so that it would be elected again if it stepped down.
    pub fn is_only_fit_instance(&self) -> bool {
        let election = lock(&self.0.election);
        !election.report().is_unfit
            && !election.view.has_fit_instance_besides(election.session.lease)
    }

    /// Makes this instance unfit, so that an unfit standby does not leave the vacancy to it.
    pub fn mark_stopping(&self) {
        lock(&self.0.election).is_stopping = true;
    }

    /// Returns in a word why a standby could not become active now, or why an active instance may already have been
    /// replaced. Returns `None` if there is no such reason.
    pub fn unavailable_reason(&self, is_active: bool) -> Option<&'static str> {
        if self.problem().is_some() {
            return Some("etcd_unreachable");
        }
        if is_active {
            return None;
        }
        if self.0.has_warning(WarningKind::EtcdAlarm) {
            return Some(WarningKind::EtcdAlarm.name());
        }
        let election = lock(&self.0.election);
        let Some(registered) = election.view.instance(election.session.lease) else {
            return Some("not_registered");
        };
        // The other instances go by the report in etcd, so that must be up to date too.
        let is_unfit = registered.report.is_unfit || election.report().is_unfit;
        is_unfit.then_some(WarningKind::ServerDown.name())
    }
}
