//! The election's keys in etcd, as read at one revision.

use super::etcd::{Comparison, Entry, Operation, Outcome, Range};
use crate::config::Name;
use serde::{Deserialize, Serialize};

/// The value of the etcd key `serial`, which fences writes: the leader's epoch, and its count of write attempts.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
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

    /// Returns the comparison that holds if `key` has reached this value. etcd has no "greater or equal".
    pub fn is_reached_by(self, key: String) -> Comparison {
        let previous = match self.attempts.checked_sub(1) {
            Some(attempts) => Self { attempts, ..self },
            None => Self { epoch: self.epoch.saturating_sub(1), attempts: u64::MAX },
        };
        Comparison::ValueIsAbove(key, previous.text())
    }
}

/// What an instance tells the others about itself. Version 0.1.0 makes no report, and gets the defaults.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Report {
    /// Whether the instance should be elected only if no other can be, because its server is not known to be healthy or
    /// because it is stopping.
    pub is_unfit: bool,
    /// The digest of its configuration file, as in [`FileSummary`](crate::config::FileSummary).
    pub file: Option<u64>,
}

/// A registered mb2u instance.
#[derive(Clone)]
pub(super) struct Instance {
    pub name: Name,
    pub lease: i64,
    pub report: Report,
}

#[derive(Clone, Default)]
pub(super) struct ElectionView {
    pub revision: i64,
    pub active: Option<Entry>,
    pub serial: Option<Entry>,
    /// The key `restored`, which an instance writes when it finds that etcd has lost data.
    pub restored: Option<Entry>,
    /// Every registered instance, including the active one.
    instances: Vec<Instance>,
}

/// Returns the revision at which a key was last changed, or zero if it does not exist.
pub(super) fn revision_of(entry: &Option<Entry>) -> i64 {
    entry.as_ref().map_or(0, |entry| entry.mod_revision)
}

fn name_in(entry: &Entry) -> Name {
    String::from_utf8_lossy(&entry.value).into()
}

impl ElectionView {
    /// Returns the reads whose outcome [`Self::new`] takes. `key` turns a suffix into a full etcd key.
    pub fn reads(key: impl Fn(&str) -> String) -> Vec<Operation> {
        vec![
            Operation::get(&key("active")),
            Operation::get(&key("serial")),
            Operation::get(&key("restored")),
            Operation::Get(Range::prefix(&key("members/"))),
            Operation::Get(Range::prefix(&key("reports/"))),
        ]
    }

    pub fn new(outcome: Outcome) -> Self {
        let revision = outcome.header.revision;
        let mut found = outcome.found().into_iter();
        let mut next = || found.next().unwrap_or_default();
        let active = next().pop();
        let serial = next().pop();
        let restored = next().pop();
        let members = next();
        let reports = next();
        let instance = |member: &Entry| {
            let report = reports.iter().find(|report| report.lease == member.lease);
            let report = report.and_then(|report| serde_json::from_slice(&report.value).ok());
            Instance {
                name: name_in(member),
                lease: member.lease,
                report: report.unwrap_or_default(),
            }
        };
        Self {
            revision,
            active,
            serial,
            restored,
            instances: members.iter().map(instance).collect(),
        }
    }

    pub fn write_fence(&self) -> WriteFence {
        WriteFence::of(self.serial.as_ref())
    }

    /// Whether the instance with `lease` may campaign. An `active` key under that same lease counts as vacant, because
    /// it can come from a campaign whose response was lost.
    pub fn is_vacant_for(&self, lease: i64) -> bool {
        self.active.as_ref().is_none_or(|active| active.lease == lease)
    }

    /// Whether the key `active` is attached to `lease`.
    pub fn is_held_by(&self, lease: i64) -> bool {
        self.active.as_ref().is_some_and(|active| active.lease == lease)
    }

    /// Returns the instance that is registered with `lease`.
    pub fn instance(&self, lease: i64) -> Option<&Instance> {
        self.instances.iter().find(|instance| instance.lease == lease)
    }

    /// Returns the registered instances other than the one with `lease`.
    pub fn others(&self, lease: i64) -> impl Iterator<Item = &Instance> {
        self.instances.iter().filter(move |instance| instance.lease != lease)
    }

    pub fn has_fit_instance_besides(&self, lease: i64) -> bool {
        self.others(lease).any(|other| !other.report.is_unfit)
    }

    pub fn active_name(&self) -> Option<Name> {
        self.active.as_ref().map(name_in)
    }

    pub fn standbys(&self) -> impl Iterator<Item = &Instance> {
        self.instances.iter().filter(|instance| !self.is_held_by(instance.lease))
    }
}
