//! One TMGI that is held, and the bearer on it. Its stored form is part of the state directory's
//! format, and its times are since 1970.

use super::action::Action;
use super::backoff::Backoff;
use super::fields::BearerId;
use super::notification::Notification;
use crate::clock::{Nanos, SECOND};
use crate::config::{BearerRequest, Grant, Hex, Name};
use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

/// The last Unmaps get this long to pass through the BM-SC and the radio.
const LINGER: Nanos = SECOND;
/// For how long a TMGI that never expires is offered back.
const LONGEST_LEAVE: Nanos = 86_400 * SECOND;
/// A BM-SC that has been out of reach for this long is given up, if another takes the bearer.
const FAIL_OVER_AFTER: Nanos = 15 * SECOND;
/// For the news that a bearer has gone on the air.
pub const START_WITHIN: Nanos = 60 * SECOND;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Allocated,
    /// Stored before the request goes. If no answer comes, only giving back the TMGI ends the
    /// bearer that it may have got.
    Activating,
    /// Granted, and not yet on the air.
    Starting {
        bearer: Activated,
        deadline: Nanos,
    },
    /// On the air, and not yet in force here.
    Ready(Activated),
    Active(Activated),
    /// With `flow`, its bearer is still to be deactivated.
    Leaving {
        flow: Option<Hex>,
        deadline: Nanos,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Activated {
    pub flow: Hex,
    pub grant: Grant,
    /// A change of areas has had no answer.
    pub are_areas_in_doubt: bool,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Term {
    pub from: Nanos,
    pub until: Nanos,
}

impl Term {
    /// `asked` is when the request left, so that the BM-SC's end is never the earlier one.
    pub fn new(asked: Nanos, lifetime_s: u32) -> Option<Self> {
        let until = asked + Nanos::from(lifetime_s) * SECOND;
        (lifetime_s > 0).then_some(Self { from: asked, until })
    }

    pub fn lifetime_s(self) -> u32 {
        ((self.until - self.from) / SECOND) as u32
    }

    fn has_run(&self, quarters: u64, now: Nanos) -> bool {
        now >= self.from + (self.until - self.from) / 4 * quarters
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Lease {
    pub tmgi: Hex,
    /// The BM-SC's Origin-Host, and its Restart-Counter when it gave the TMGI.
    pub host: Name,
    pub restart_counter: Option<u32>,
    /// `None` if it never expires.
    pub term: Option<Term>,
    pub phase: Phase,
    /// When the request about it left, if one is on its way. That tells its answer from one about an
    /// earlier lease, whose TMGI a BM-SC has given again after a restart.
    #[serde(skip)]
    pub asked: Option<Nanos>,
    /// Whether a notification may have been missed.
    #[serde(skip)]
    pub needs_check: bool,
    /// For checking it, and for giving it back.
    #[serde(skip)]
    pub backoff: Backoff,
    /// From a renewal that failed until one that works.
    #[serde(skip)]
    pub failed_renewal: Option<Backoff>,
    /// For modifying it.
    #[serde(skip)]
    pub change_backoff: Backoff,
    /// Since when requests have not reached its BM-SC, if the last did not.
    #[serde(skip)]
    pub cut_off_since: Option<Nanos>,
    /// Those that an agent let overtake the answer to the activation.
    #[serde(skip)]
    pub early_notifications: ArrayVec<Notification, 4>,
}

impl Lease {
    pub fn new(tmgi: Hex, host: Name, restart_counter: Option<u32>, term: Option<Term>) -> Self {
        Self {
            tmgi,
            host,
            restart_counter,
            term,
            phase: Phase::Allocated,
            asked: None,
            needs_check: false,
            backoff: Backoff::default(),
            failed_renewal: None,
            change_backoff: Backoff::default(),
            cut_off_since: None,
            early_notifications: ArrayVec::new(),
        }
    }

    /// Call this for one that an earlier run stored.
    pub fn resume(&mut self, now: Nanos) {
        // The clock has gone back, so nobody knows how much is left.
        if let Some(term) = self.term.as_mut().filter(|term| term.from > now) {
            let half = (term.until - term.from) / 2;
            *term = Term { from: now.saturating_sub(half), until: now + half };
        }
        match &mut self.phase {
            Phase::Activating => self.leave(now),
            Phase::Starting { deadline, .. } => *deadline = now + START_WITHIN,
            _ => {}
        }
    }

    pub fn activated(&self) -> Option<&Activated> {
        match &self.phase {
            Phase::Starting { bearer, .. } | Phase::Ready(bearer) | Phase::Active(bearer) => {
                Some(bearer)
            }
            _ => None,
        }
    }

    pub fn is_active(&self) -> bool {
        matches!(self.phase, Phase::Active(_))
    }

    pub fn is_leaving(&self) -> bool {
        matches!(self.phase, Phase::Leaving { .. })
    }

    pub fn is_over(&self, now: Nanos) -> bool {
        matches!(self.phase, Phase::Leaving { deadline, .. } if now >= deadline)
            || self.term.is_some_and(|term| now >= term.until)
    }

    /// Whether its bearer can be what is `wanted`, at most by a modification, and will last.
    pub fn can_serve(&self, wanted: &BearerRequest, now: Nanos) -> bool {
        let is_running_out =
            self.failed_renewal.is_some() && self.term.is_some_and(|term| term.has_run(3, now));
        let granted = self.activated().map(|bearer| &bearer.grant.request);
        !is_running_out
            && self.cut_off_since.is_none_or(|since| now < since + FAIL_OVER_AFTER)
            && granted.is_some_and(|it| (it.qci, it.gbr_kbps) == (wanted.qci, wanted.gbr_kbps))
    }

    pub fn leave(&mut self, now: Nanos) {
        self.backoff = Backoff::until(if self.is_active() { now + LINGER } else { now });
        let flow = self.activated().map(|bearer| bearer.flow.clone());
        self.phase = Phase::Leaving { flow, deadline: now + LONGEST_LEAVE };
    }

    fn id(&self, flow: &Hex) -> BearerId {
        BearerId { tmgi: self.tmgi.clone(), flow: flow.clone() }
    }

    pub fn renewal(&self, now: Nanos) -> Option<Action> {
        let is_due = self.term?.has_run(2, now)
            && self.failed_renewal.is_none_or(|backoff| backoff.is_over(now));
        (is_due && !self.is_leaving()).then(|| Action::Renew(self.tmgi.clone()))
    }

    pub fn activation(&mut self, wanted: &BearerRequest) -> Option<Action> {
        matches!(self.phase, Phase::Allocated).then(|| {
            (self.phase, self.early_notifications) = (Phase::Activating, ArrayVec::new());
            Action::Activate(self.tmgi.clone(), wanted.clone())
        })
    }

    /// Toward the areas and the priority that are `wanted`. The rest of its QoS cannot change.
    pub fn modification(&mut self, wanted: &BearerRequest, now: Nanos) -> Option<Action> {
        let Phase::Active(Activated { flow, grant, are_areas_in_doubt }) = &mut self.phase else {
            return None;
        };
        let (granted, with_areas) =
            (&grant.request, grant.request.service_areas != wanted.service_areas);
        let priority = |it: &BearerRequest| (it.arp, it.may_preempt, it.preemptable);
        let (with_areas, with_qos) =
            (with_areas || *are_areas_in_doubt, priority(granted) != priority(wanted));
        ((with_areas || with_qos) && self.change_backoff.is_over(now)).then(|| {
            *are_areas_in_doubt = with_areas;
            let id = BearerId { tmgi: self.tmgi.clone(), flow: flow.clone() };
            let to =
                BearerRequest { qci: granted.qci, gbr_kbps: granted.gbr_kbps, ..wanted.clone() };
            Action::Modify { id, to, with_areas, with_qos }
        })
    }

    /// What is due whatever is wanted.
    pub fn chore(&self, now: Nanos) -> Option<Action> {
        match &self.phase {
            _ if !self.backoff.is_over(now) => None,
            Phase::Active(Activated { flow, grant, .. }) if self.needs_check => {
                Some(Action::Check(self.id(flow), grant.request.clone()))
            }
            // Its BM-SC may have restarted meanwhile, and given the TMGI to another.
            Phase::Leaving { .. } if self.cut_off_since.is_some() => None,
            Phase::Leaving { flow: Some(flow), .. } => Some(Action::Deactivate(self.id(flow))),
            Phase::Leaving { flow: None, .. } => Some(Action::Deallocate(self.tmgi.clone())),
            _ => None,
        }
    }
}
