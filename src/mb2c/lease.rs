//! A lease: one allocated TMGI, and the MBMS bearer that is activated on that TMGI. A lease's
//! serialized form is part of the state directory's format. All times are since the Unix epoch.

use super::action::Action;
use super::backoff::Backoff;
use super::fields::BearerId;
use super::notification::Notification;
use crate::clock::{Nanos, SECOND};
use crate::config::{BearerRequest, Grant, Hex, Name};
use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

/// The delay before an active bearer is deactivated, so that the last Unmap Group To Bearer
/// messages can pass through the BM-SC and the radio network.
const DEACTIVATION_DELAY: Nanos = SECOND;
/// How long the client keeps trying to release a TMGI, even one that never expires.
const RELEASE_TIMEOUT: Nanos = 86_400 * SECOND;
/// After a BM-SC has been unreachable for this long, the client tries to replace that BM-SC's
/// bearers with bearers from another one.
const FAIL_OVER_AFTER: Nanos = 15 * SECOND;
/// How long to wait for the notification that a granted bearer is on the air.
pub const ON_AIR_TIMEOUT: Nanos = 60 * SECOND;
/// How long a resumed TMGI that appears to have expired is kept, so that a renewal can be tried.
const CONFIRMATION_TIMEOUT: Nanos = 15 * SECOND;

/// Where stored leases come from.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Resumption {
    /// The sidecar may have been stopped for any length of time.
    AfterStop,
    /// Another process was using the leases a moment ago, as in a take-over or a failover.
    FromLiveProcess,
}

/// The state of a resumed TMGI that has expired according to the wall clock. That clock may have been
/// stepped, or may differ from another host's, so the BM-SC is asked before the TMGI is given up.
#[derive(Debug, Clone, Copy)]
pub struct UnconfirmedExpiry {
    deadline: Nanos,
    /// Whether the bearer stays unused meanwhile, because its tunnel may belong to another by now.
    is_grant_withheld: bool,
}

/// Whether the BM-SC treats a TMGI as this client's. That is in question if the TMGI was allocated to
/// another Origin-Host, as after a failover between instances that each have their own.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Ownership {
    /// The TMGI was allocated to the Origin-Host that the client has now.
    #[default]
    Own,
    /// The TMGI was allocated to another Origin-Host, and the BM-SC has not been asked about it yet.
    Inherited,
    /// The BM-SC has accepted a request about the inherited TMGI.
    Shared,
    /// The BM-SC refuses requests about the inherited TMGI.
    Denied,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// The TMGI is allocated, and has no bearer.
    Allocated,
    /// The activation has been requested. This phase is stored before the request is sent. If no
    /// answer comes, the bearer may exist with an unknown flow identifier, and can then be ended
    /// only by releasing the TMGI.
    Activating,
    /// The bearer is granted, but not yet on the air (being broadcast).
    Starting { bearer: Activated, deadline: Nanos },
    /// The bearer is on the air, but its grant has not yet been applied to the sidecar.
    Ready(Activated),
    /// The bearer is on the air, and the sidecar is using it.
    Active(Activated),
    /// The TMGI is being released. While `flow` is set, the bearer with that flow identifier must
    /// still be deactivated first. At `deadline`, the client gives up.
    Leaving { flow: Option<Hex>, deadline: Nanos },
}

/// A bearer that the BM-SC has granted.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Activated {
    /// The bearer's MBMS-Flow-Identifier.
    pub flow: Hex,
    pub grant: Grant,
    /// Set while a change of service areas is unconfirmed. The BM-SC may then have either the old
    /// or the new list.
    pub are_areas_in_doubt: bool,
}

/// A TMGI's lifetime: the period for which the TMGI is valid.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Term {
    pub from: Nanos,
    pub until: Nanos,
}

impl Term {
    /// Counts the lifetime from `asked`, when the request was sent, so that the TMGI never expires
    /// earlier at the BM-SC than at the client. Returns `None` for a lifetime of 0, which means no
    /// expiry.
    pub fn new(asked: Nanos, lifetime_s: u32) -> Option<Self> {
        let until = asked + Nanos::from(lifetime_s) * SECOND;
        (lifetime_s > 0).then_some(Self { from: asked, until })
    }

    pub fn lifetime_s(self) -> u32 {
        ((self.until - self.from) / SECOND) as u32
    }

    /// Whether at least `quarters` quarters of the lifetime have passed.
    fn have_quarters_elapsed(&self, quarters: u64, now: Nanos) -> bool {
        now >= self.from + (self.until - self.from) / 4 * quarters
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Lease {
    pub tmgi: Hex,
    /// The Origin-Host of the BM-SC that allocated the TMGI.
    pub host: Name,
    /// The client's own Origin-Host when the TMGI was allocated. Version 0.1.0 did not store it, so
    /// the client fills it in from the stored `[mb2c]` table.
    #[serde(default)]
    pub origin_host: Option<Name>,
    /// The last known Restart-Counter of that BM-SC.
    pub restart_counter: Option<u32>,
    /// `None` if the TMGI never expires.
    pub term: Option<Term>,
    pub phase: Phase,
    /// When the pending request for this lease was sent, if there is one. An answer is matched by
    /// this time as well as by the TMGI, because a restarted BM-SC can give this lease the same
    /// TMGI as an earlier lease.
    #[serde(skip)]
    pub asked: Option<Nanos>,
    /// Whether a notification may have been missed, so that the bearer's existence must be checked.
    #[serde(skip)]
    pub needs_check: bool,
    /// The backoff for checks, deactivation and the release of the TMGI.
    #[serde(skip)]
    pub backoff: Backoff,
    /// The backoff for renewals. It is `Some` only between a failed renewal and the next successful
    /// one.
    #[serde(skip)]
    pub failed_renewal: Option<Backoff>,
    /// The backoff for modifications.
    #[serde(skip)]
    pub change_backoff: Backoff,
    /// Since when the BM-SC has been unreachable. `None` if the last request reached it.
    #[serde(skip)]
    pub cut_off_since: Option<Nanos>,
    /// Notifications that arrived before the answer to the activation, as can happen through a
    /// Diameter agent.
    #[serde(skip)]
    pub early_notifications: ArrayVec<Notification, 4>,
    #[serde(skip)]
    pub unconfirmed_expiry: Option<UnconfirmedExpiry>,
    #[serde(skip)]
    pub ownership: Ownership,
}

impl Lease {
    pub fn new(tmgi: Hex, host: Name, restart_counter: Option<u32>, term: Option<Term>) -> Self {
        Self {
            tmgi,
            host,
            origin_host: None,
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
            unconfirmed_expiry: None,
            ownership: Ownership::Own,
        }
    }

    /// Prepares a lease that an earlier run stored.
    pub fn resume(&mut self, now: Nanos, resumption: Resumption) {
        // If the clock has gone back, the remaining lifetime is unknown. Assume that half of the
        // lifetime has passed, which makes a renewal due at once.
        if let Some(term) = self.term.as_mut().filter(|term| term.from > now) {
            let half = (term.until - term.from) / 2;
            *term = Term { from: now.saturating_sub(half), until: now + half };
        }
        let deadline = now + CONFIRMATION_TIMEOUT;
        if self.is_active() && self.term.is_some_and(|term| term.until < deadline) {
            let is_grant_withheld = resumption == Resumption::AfterStop && self.is_expired(now);
            self.unconfirmed_expiry = Some(UnconfirmedExpiry { deadline, is_grant_withheld });
        }
        match &mut self.phase {
            Phase::Activating => self.start_release(now),
            Phase::Starting { deadline, .. } => *deadline = now + ON_AIR_TIMEOUT,
            _ => {}
        }
    }

    /// Records a successful renewal. If its answer has no lifetime, the previous one applies again.
    pub fn handle_renewal(&mut self, asked: Nanos, lifetime_s: Option<u32>) {
        self.term = Term::new(asked, lifetime_s.unwrap_or(self.term.map_or(0, Term::lifetime_s)));
        self.failed_renewal = None;
        if self.is_grant_withheld()
            && let Phase::Active(bearer) = &self.phase
        {
            self.phase = Phase::Ready(bearer.clone());
        }
        self.unconfirmed_expiry = None;
    }

    pub fn is_grant_withheld(&self) -> bool {
        self.unconfirmed_expiry.is_some_and(|expiry| expiry.is_grant_withheld)
    }

    /// Returns the bearer that the BM-SC has granted, unless there is none or it is being released.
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

    /// Whether the TMGI is being released.
    pub fn is_leaving(&self) -> bool {
        matches!(self.phase, Phase::Leaving { .. })
    }

    /// Whether the TMGI has expired, or the time for releasing it has run out.
    pub fn is_expired(&self, now: Nanos) -> bool {
        let expires_at = match self.unconfirmed_expiry {
            Some(expiry) => Some(expiry.deadline),
            None => self.term.map(|term| term.until),
        };
        matches!(self.phase, Phase::Leaving { deadline, .. } if now >= deadline)
            || expires_at.is_some_and(|time| now >= time)
    }

    /// Whether this lease's bearer needs no replacement: its QCI and bit rate, which cannot be
    /// modified, match `wanted`, and the bearer is expected to last.
    pub fn can_serve(&self, wanted: &BearerRequest, now: Nanos) -> bool {
        // Renewals are failing, and three quarters of the lifetime have passed.
        let is_running_out = self.failed_renewal.is_some()
            && self.term.is_some_and(|term| term.have_quarters_elapsed(3, now));
        let has_been_unreachable_too_long =
            self.cut_off_since.is_some_and(|since| now >= since + FAIL_OVER_AFTER);
        let granted = self.activated().map(|bearer| &bearer.grant.request);
        let has_wanted_qci_and_rate = granted.is_some_and(|granted| {
            granted.qci == wanted.qci && granted.gbr_kbps == wanted.gbr_kbps
        });
        has_wanted_qci_and_rate
            && !is_running_out
            && !has_been_unreachable_too_long
            && self.ownership != Ownership::Denied
    }

    /// Starts to release the TMGI. Any bearer on the TMGI will be deactivated first.
    pub fn start_release(&mut self, now: Nanos) {
        self.backoff =
            Backoff::until(if self.is_active() { now + DEACTIVATION_DELAY } else { now });
        let flow = self.activated().map(|bearer| bearer.flow.clone());
        // A TMGI that may have expired is not released, because it may be another client's by now.
        self.unconfirmed_expiry = None;
        self.phase = Phase::Leaving { flow, deadline: now + RELEASE_TIMEOUT };
    }

    fn id(&self, flow: &Hex) -> BearerId {
        BearerId { tmgi: self.tmgi.clone(), flow: flow.clone() }
    }

    /// Returns a renewal if one is due. Renewal starts once half of the TMGI's lifetime has passed.
    pub fn renewal(&self, now: Nanos) -> Option<Action> {
        let term = self.term?;
        let is_due = term.have_quarters_elapsed(2, now)
            && self.failed_renewal.is_none_or(|backoff| backoff.has_elapsed(now));
        (is_due && !self.is_leaving()).then(|| Action::Renew(self.tmgi.clone()))
    }

    /// If the lease is in the phase `Allocated`, moves it to `Activating` and returns the
    /// activation to send.
    pub fn start_activation(&mut self, wanted: &BearerRequest) -> Option<Action> {
        if !matches!(self.phase, Phase::Allocated) {
            return None;
        }
        self.phase = Phase::Activating;
        self.early_notifications = ArrayVec::new();
        Some(Action::Activate(self.tmgi.clone(), wanted.clone()))
    }

    /// Returns a modification if the service areas or the allocation and retention priority (ARP)
    /// differ from `wanted`, and marks a change of areas as unconfirmed. The QCI and the bit rate
    /// of an active bearer cannot be modified.
    pub fn start_modification(&mut self, wanted: &BearerRequest, now: Nanos) -> Option<Action> {
        let Phase::Active(Activated { flow, grant, are_areas_in_doubt }) = &mut self.phase else {
            return None;
        };
        let granted = &grant.request;
        let priority =
            |request: &BearerRequest| (request.arp, request.may_preempt, request.preemptable);
        let with_areas = granted.service_areas != wanted.service_areas || *are_areas_in_doubt;
        let with_qos = priority(granted) != priority(wanted);
        let is_due = (with_areas || with_qos) && self.change_backoff.has_elapsed(now);
        if !is_due {
            return None;
        }
        *are_areas_in_doubt = with_areas;
        let id = BearerId { tmgi: self.tmgi.clone(), flow: flow.clone() };
        let to = BearerRequest { qci: granted.qci, gbr_kbps: granted.gbr_kbps, ..wanted.clone() };
        Some(Action::Modify { id, to, with_areas, with_qos })
    }

    /// Returns the bearer check, deactivation or TMGI release that is due, if any. These actions do
    /// not depend on the wanted parameters.
    pub fn maintenance_action(&self, now: Nanos) -> Option<Action> {
        match &self.phase {
            _ if !self.backoff.has_elapsed(now) => None,
            Phase::Active(Activated { flow, grant, .. }) if self.needs_check => {
                Some(Action::Check(self.id(flow), grant.request.clone()))
            }
            // Release nothing while the BM-SC is unreachable. It may have restarted, and allocated
            // the TMGI to another client.
            Phase::Leaving { .. } if self.cut_off_since.is_some() => None,
            Phase::Leaving { flow: Some(flow), .. } => Some(Action::Deactivate(self.id(flow))),
            Phase::Leaving { flow: None, .. } => Some(Action::Deallocate(self.tmgi.clone())),
            _ => None,
        }
    }
}
