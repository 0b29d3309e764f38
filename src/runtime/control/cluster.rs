//! Follows the cluster: reports its faults, runs for election, and steps down on request or when the server fails.

use super::Controller;
use crate::activation::Resumption;
use crate::cluster::{Cluster, Warnings};
use crate::config::Problem;
use crate::pipeline::{self, EventKind};
use crate::runtime::Refusal;
use crate::runtime::lifecycle::{Event, SUCCESSOR_TIMEOUT};
use crate::threads;
use std::time::{Duration, Instant};

/// How long an instance whose server is down stays active after no standby has taken its place. Each attempt to step
/// down interrupts the broadcast.
const STEP_DOWN_RETRY_DELAY: Duration = Duration::from_secs(10);

/// What the control thread has already reported or tried.
#[derive(Default)]
pub(super) struct ClusterState {
    is_etcd_unreachable: bool,
    warnings: Warnings,
    /// The error of the last [`Controller::follow_cluster`], if that failed.
    failure: Option<String>,
    /// When this instance last stepped down because its server was down, and found no successor.
    step_down_failed_at: Option<Instant>,
}

impl Controller {
    /// Brings this instance's role in line with the election, and a standby's state in line with etcd.
    pub fn follow_cluster(&mut self) {
        let Some(cluster) = self.services.cluster.clone() else { return };
        if cluster.has_seen_live_active() {
            self.links.resumption = Resumption::FromLiveProcess;
        }
        let event = if self.is_deposed() { Event::Deposed } else { Event::ClusterNotified };
        let mut result = self.advance(event);
        // The faults are reported after `advance`, because becoming active starts a new log of events.
        self.report_reachability(&cluster);
        self.report_warnings(&cluster);
        self.publish();
        if self.state().is_active() {
            result = result
                .and_then(|()| Ok(self.services.store.0.undo_unknown_writes()?))
                .and_then(|()| self.step_down_if_server_is_down(&cluster));
        } else {
            self.sockets.grow_descriptor_table_for(self.planner.port_count());
        }
        let failure = result.err().map(|error| error.to_string());
        // Log each failure once. If etcd is unreachable, the `etcd_unreachable` event has already reported the cause.
        let is_new_failure = failure != self.cluster_state.failure;
        if is_new_failure
            && !self.cluster_state.is_etcd_unreachable
            && let Some(error) = &failure
        {
            tracing::error!(
                error,
                "cannot apply the cluster's state or change role; mb2u will retry"
            );
        }
        self.cluster_state.failure = failure;
    }

    fn report_reachability(&mut self, cluster: &Cluster) {
        let problem = cluster.problem();
        let is_unreachable = problem.is_some();
        if self.cluster_state.is_etcd_unreachable != is_unreachable {
            self.cluster_state.is_etcd_unreachable = is_unreachable;
            let kind =
                if is_unreachable { EventKind::EtcdUnreachable } else { EventKind::EtcdReachable };
            self.emit(pipeline::Event {
                detail: problem.map(Into::into),
                ..pipeline::Event::new(kind)
            });
        }
    }

    /// Emits an event for each warning that has started, changed or ended.
    fn report_warnings(&mut self, cluster: &Cluster) {
        let current = cluster.warnings();
        let reported = std::mem::replace(&mut self.cluster_state.warnings, current.clone());
        for kind in reported.keys().filter(|kind| !current.contains_key(kind)) {
            let event = pipeline::Event::new(EventKind::ClusterWarningEnded);
            self.emit(pipeline::Event { reason: Some(kind.name()), ..event });
        }
        for (kind, message) in current {
            if reported.get(&kind) != Some(&message) {
                let event = pipeline::Event::new(EventKind::ClusterWarning);
                self.emit(pipeline::Event {
                    reason: Some(kind.name()),
                    detail: Some(message.into()),
                    ..event
                });
            }
        }
    }

    fn step_down_if_server_is_down(&mut self, cluster: &Cluster) -> Result<(), Refusal> {
        let failed_at = self.cluster_state.step_down_failed_at;
        let has_just_failed =
            failed_at.is_some_and(|time| threads::elapsed_since(time) < STEP_DOWN_RETRY_DELAY);
        if has_just_failed || !cluster.should_step_down() {
            return Ok(());
        }
        // The probe reads the election again, so the standby's health is checked once more after it.
        let has_standby = cluster.probe_for_standby()?;
        if !has_standby || !cluster.should_step_down() {
            return Ok(());
        }
        let has_successor = self.fail_over_to_standby("the server beside this instance is down");
        self.cluster_state.step_down_failed_at =
            (!matches!(has_successor, Ok(true))).then(threads::now);
        has_successor.map(drop)
    }

    /// Fails over to a standby on request. Returns once another instance has been elected.
    pub(super) fn step_down(&mut self) -> Result<(), Refusal> {
        let refuse = |why: &str| Err(Problem::conflict("", why).into());
        let Some(cluster) = self.services.cluster.clone() else {
            return refuse(
                "cannot step down without a cluster; configure [cluster] here and on a standby",
            );
        };
        self.require_active()?;
        if !cluster.probe_for_standby()? {
            return refuse("there is no standby to fail over to; start one");
        }
        if cluster.is_only_fit_instance() {
            return refuse(
                "no standby has a healthy server; see the `warnings` in the standby's status",
            );
        }
        let has_successor = self.fail_over_to_standby("this instance stepped down")?;
        if !has_successor {
            return refuse("no standby became active, so this instance stands for election again");
        }
        Ok(())
    }

    /// Resigns, and returns whether another instance has been elected within [`SUCCESSOR_TIMEOUT`]. If not, this
    /// instance campaigns again before it returns. `why` becomes the `detail` of the `role_changed` event.
    pub(super) fn fail_over_to_standby(&mut self, why: &'static str) -> Result<bool, Refusal> {
        self.advance(Event::StepDown(why))?;
        let has_successor = match &self.services.cluster {
            Some(cluster) => cluster.wait_for_another_active(SUCCESSOR_TIMEOUT),
            None => false,
        };
        let event = if has_successor { Event::SuccessorElected } else { Event::ClusterNotified };
        self.advance(event)?;
        Ok(has_successor)
    }
}
