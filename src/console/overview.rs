//! The console's overview: what is wrong now, the role and the links, and the bearers' load.

use super::Snapshot;
use super::groups::Group;
use crate::clock::SECOND;
use crate::cluster::ClusterStatus;
use crate::config::{Name, Urgency};
use crate::history::{HistoryStatus, Time};
use crate::pipeline::{
    BearerStatus, Event, EventKind, LOAD_SAMPLE_SECONDS, LOAD_SAMPLES, REJECTION_INTERVAL,
};
use crate::runtime::{Handle, LiveStatus, Mb2cStatus, MbsmfStatus, Refusal, Role};
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};

/// More problems of one kind than this are summarized in one line, so that they hide no other kind.
const MAX_LISTED: usize = 2;
/// The same limit for emergencies.
const MAX_EMERGENCIES_LISTED: usize = 10;

#[derive(Serialize)]
pub(crate) struct Overview {
    time: Time,
    started: Time,
    version: &'static str,
    role: Role,
    cluster: Option<ClusterStatus>,
    mb2c: BTreeMap<Name, Mb2cStatus>,
    mbsmf: BTreeMap<Name, MbsmfStatus>,
    history: HistoryStatus,
    problems: Vec<Problem>,
    totals: Totals,
    sample_s: u64,
    bearers: Vec<BearerLoad>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum Severity {
    Emergency,
    Problem,
    Warning,
}

#[derive(Serialize)]
struct Problem {
    severity: Severity,
    text: String,
    /// The call whose page explains more.
    call: Option<Name>,
}

#[derive(Serialize)]
struct Totals {
    groups: usize,
    talking: usize,
    on_unicast: usize,
    emergencies: usize,
}

#[derive(Serialize)]
struct BearerLoad {
    name: Name,
    area: Name,
    state: &'static str,
    gbr_kbps: Option<u32>,
    admitted_kbps: f64,
    rate_kbps: f64,
    conversations: usize,
    /// The rate in the busiest second of each sample period, oldest first. It is null for a period
    /// before this process had the bearer.
    recent_kbps: Vec<Option<u32>>,
}

impl BearerLoad {
    fn of((name, bearer): (&Name, &BearerStatus)) -> Self {
        let unknown = std::iter::repeat_n(None, LOAD_SAMPLES - bearer.recent_peaks.len());
        let known = bearer.recent_peaks.iter().map(|octets| Some(octets.div_ceil(125)));
        Self {
            name: name.clone(),
            area: bearer.area.clone(),
            state: match (bearer.active, bearer.reachable) {
                (false, _) => "inactive",
                (true, false) => "unreachable",
                (true, true) => "ok",
            },
            gbr_kbps: bearer.gbr_kbps,
            admitted_kbps: bearer.admitted_kbps,
            rate_kbps: bearer.rate_kbps,
            conversations: bearer.conversations,
            recent_kbps: unknown.chain(known).collect(),
        }
    }
}

impl Overview {
    pub fn new(handle: &Handle, snapshot: &Snapshot) -> Result<Self, Refusal> {
        let status = handle.status()?;
        let groups = &snapshot.groups;
        let mut problems = Problems::default();
        problems.add_groups(groups);
        problems.add_cluster(&status);
        problems.add_bearers(&status);
        problems.add_rejections(handle, snapshot.time);
        problems.add_process(&status);
        let Problems(mut problems) = problems;
        problems.sort_by_key(|problem| problem.severity);
        let count =
            |counts: fn(&Group) -> bool| groups.iter().filter(|group| counts(group)).count();
        Ok(Self {
            time: snapshot.time,
            started: handle.started,
            version: env!("CARGO_PKG_VERSION"),
            role: status.role,
            problems,
            totals: Totals {
                groups: groups.len(),
                talking: count(|group| group.activity.talking),
                on_unicast: count(|group| group.activity.why.is_some()),
                emergencies: count(|group| group.activity.urgency == Urgency::Emergency),
            },
            sample_s: LOAD_SAMPLE_SECONDS,
            bearers: status.pipeline.bearers.iter().map(BearerLoad::of).collect(),
            cluster: status.cluster,
            mb2c: status.mb2c,
            mbsmf: status.mbsmf,
            history: status.history,
        })
    }
}

#[derive(Default)]
struct Problems(Vec<Problem>);

impl Problems {
    fn add(&mut self, severity: Severity, text: String) {
        self.0.push(Problem { severity, text, call: None });
    }

    /// Adds the problems of one kind, each with its text and its call. If there are many, it adds their
    /// number, followed by `summary`, such as "bearers are not active", and by the first as an example.
    fn add_some(
        &mut self,
        severity: Severity,
        problems: impl Iterator<Item = (String, Option<Name>)>,
        summary: &str,
    ) {
        let limit =
            if severity == Severity::Emergency { MAX_EMERGENCIES_LISTED } else { MAX_LISTED };
        let mut problems =
            Vec::from_iter(problems.map(|(text, call)| Problem { severity, text, call }));
        let count = problems.len();
        if count > limit {
            problems.truncate(1);
            problems[0].text = format!("{count} {summary}. For example: {}", problems[0].text);
        }
        self.0.extend(problems);
    }

    fn add_groups(&mut self, groups: &[Group]) {
        for (urgency, severity, title, summary) in [
            (Urgency::Emergency, Severity::Emergency, "Emergency", "groups have an emergency"),
            (
                Urgency::ImminentPeril,
                Severity::Warning,
                "Imminent peril",
                "groups have an imminent peril call",
            ),
        ] {
            let urgent = groups.iter().filter(|group| group.activity.urgency == urgency);
            let describe = |Group { call, activity, .. }: &Group| {
                let mut text = format!("{title} in {call}.");
                text.extend(
                    activity.talker.as_ref().map(|talker| format!(" {talker} is talking.")),
                );
                text.extend(activity.why.map(|why| format!(" It is on unicast, because {why}.")));
                (text, Some(call.clone()))
            };
            self.add_some(severity, urgent.map(describe), summary);
        }
        let losing = groups.iter().filter_map(|Group { call, activity, .. }| {
            Some((
                format!("{call} is losing packets, because {}.", activity.losing?),
                Some(call.clone()),
            ))
        });
        self.add_some(Severity::Problem, losing, "groups are losing packets");
    }

    fn add_cluster(&mut self, status: &LiveStatus) {
        let Some(cluster) = &status.cluster else { return };
        if let Some(problem) = &cluster.problem {
            self.add(
                Severity::Problem,
                format!("etcd is unreachable, so changes are refused: {problem}"),
            );
        } else if cluster.active.is_none() {
            self.add(Severity::Problem, "No instance of the cluster is active.".into());
        } else if cluster.standbys.is_empty() {
            self.add(Severity::Warning, "The cluster has no standby to fail over to.".into());
        } else if cluster.unhealthy_standbys.len() == cluster.standbys.len() {
            self.add(Severity::Warning, "No standby has a healthy server.".into());
        }
        for warning in &cluster.warnings {
            let severity =
                if warning.kind.is_urgent() { Severity::Problem } else { Severity::Warning };
            self.add(severity, format!("The cluster has a fault: {}.", warning.message));
        }
    }

    fn add_bearers(&mut self, status: &LiveStatus) {
        // A standby sends nothing and has no links, so it knows nothing about the BM-SCs and MB-SMFs.
        if status.role == Role::Standby {
            return;
        }
        let describe = |kind, name, is_connected, problem: &Option<String>| {
            let state = if is_connected { "has a problem" } else { "is down" };
            Some((format!("{kind} link {name} {state}: {}", problem.as_ref()?), None))
        };
        let links = status.mb2c.iter();
        let links =
            links.filter_map(|(name, link)| describe("MB2-C", name, link.connected, &link.problem));
        self.add_some(Severity::Problem, links, "MB2-C links have a problem");
        let links = status.mbsmf.iter();
        let links = links
            .filter_map(|(name, link)| describe("MB-SMF", name, link.connected, &link.problem));
        self.add_some(Severity::Problem, links, "MB-SMF links have a problem");
        let bearers = &status.pipeline.bearers;
        let unreachable = bearers.iter().filter(|(_, bearer)| bearer.active && !bearer.reachable);
        let unreachable = unreachable.map(|(name, BearerStatus { area, .. })| {
            (format!("The BM-SC of bearer {name} is unreachable, so the bearer carries nothing in area {area}."), None)
        });
        self.add_some(Severity::Problem, unreachable, "bearers have an unreachable BM-SC");
        let inactive = bearers.iter().filter(|(_, bearer)| !bearer.active).map(|(name, bearer)| {
            let problem =
                bearer.activation.as_ref().and_then(|activation| activation.problem.as_deref());
            (
                format!(
                    "Bearer {name} is not active: {}",
                    problem.unwrap_or("it is waiting for the BM-SC or MB-SMF.")
                ),
                None,
            )
        });
        self.add_some(Severity::Problem, inactive, "bearers are not active");
        let reduced = bearers.iter().filter_map(|(name, bearer)| {
            let area = bearer.activation.as_ref()?.reduced_area.as_ref()?;
            Some((format!("The MB-SMF has reduced the area of bearer {name} to {area}."), None))
        });
        self.add_some(Severity::Warning, reduced, "bearers have a reduced area");
        match status.pipeline.conversations_waiting {
            0 => {}
            1 => self.add(
                Severity::Warning,
                "1 conversation is on unicast, because no bearer can take it.".into(),
            ),
            waiting => self.add(
                Severity::Warning,
                format!("{waiting} conversations are on unicast, because no bearer can take them."),
            ),
        }
    }

    /// Adds the senders whose datagrams are being rejected. Each gives an event once per interval.
    fn add_rejections(&mut self, handle: &Handle, now: Time) {
        let since = now.minus(REJECTION_INTERVAL + 2 * SECOND);
        let log = handle.events.borrow();
        let rejections =
            Vec::from_iter(log.latest_since(since).filter(|event| event.source.is_some()).cloned());
        drop(log);
        let describe = |Event { event, source, listen, call, calls, .. }: Event| {
            let source = source?;
            if event == EventKind::AuthenticationFailed {
                let text = format!(
                    "Floor control from {source} fails authentication in {}.",
                    call.as_ref()?
                );
                return Some((text, call));
            }
            let text = format!(
                "Datagrams from {source} are dropped, because no call on {} accepts that sender.",
                listen?
            );
            Some((text, calls.filter(|calls| calls.len() == 1).map(|calls| calls[0].clone())))
        };
        let distinct = BTreeSet::from_iter(rejections.into_iter().filter_map(describe));
        self.add_some(Severity::Problem, distinct.into_iter(), "senders are being rejected");
    }

    fn add_process(&mut self, status: &LiveStatus) {
        if let overloaded @ 1.. = status.pipeline.workers_overloaded {
            let workers = status.workers;
            let text = format!(
                "Overloaded workers ({overloaded} of {workers}) are dropping packets of the lowest priority."
            );
            self.add(Severity::Problem, text);
        }
        let set_aside = status
            .set_aside
            .iter()
            .map(|problem| (format!("An object cannot be applied: {problem}"), None));
        self.add_some(Severity::Problem, set_aside, "objects cannot be applied");
        let keys = status.keys_running_out.iter().map(|(key, used)| {
            (
                format!(
                    "Key {key} has used {:.0}% of its indexes, and must be replaced.",
                    100.0 * used
                ),
                None,
            )
        });
        self.add_some(Severity::Warning, keys, "keys are running out");
        for (what, problem) in [
            ("The last reload was refused", &status.reload_error),
            ("AF_XDP is not in use", &status.xdp_problem),
            ("The history cannot be written", &status.history.problem),
        ] {
            if let Some(problem) = problem {
                self.add(Severity::Warning, format!("{what}: {problem}"));
            }
        }
    }
}
