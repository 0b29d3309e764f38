//! A lease: one allocated TMGI, and the MBMS bearer or MBS session that is activated on that TMGI.
//! A lease's serialized form is part of the state directory's format. All times are since the Unix
//! epoch.

use super::action::{BearerId, Notification};
use super::backoff::Backoff;
use super::subscription::Subscriptions;
use super::term::Term;
use crate::clock::{Nanos, SECOND};
use crate::config::{BearerRequest, Grant, Hex, Name};
use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

/// The delay before an active bearer is deactivated, so that the last Unmap Group To Bearer
/// messages can pass through the core network and the radio network.
const DEACTIVATION_DELAY: Nanos = SECOND;
/// How long the client keeps trying to release a TMGI, even one that never expires.
const RELEASE_TIMEOUT: Nanos = 86_400 * SECOND;
/// After a host has been unreachable for this long, the client tries to replace that host's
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
/// stepped, or may differ from another host's, so the network is asked before the TMGI is given up.
#[derive(Debug, Clone, Copy)]
pub struct UnconfirmedExpiry {
    deadline: Nanos,
    /// Whether the bearer stays unused meanwhile, because its tunnel may belong to another by now.
    is_grant_withheld: bool,
}

/// Whether the network treats a TMGI as this client's. That is in question if the TMGI was allocated
/// to another identity, as after a failover between instances that each have their own Origin-Host,
/// or if it was allocated through a URL that is no longer configured.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Ownership {
    /// The TMGI was allocated to the client as it is configured now.
    #[default]
    Own,
    /// The TMGI was allocated under another configuration, and no request about it has been answered
    /// since.
    Inherited,
    /// The network has accepted a request about the inherited TMGI.
    Shared,
    /// The network refuses requests about the inherited TMGI.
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
    /// The bearer still exists, but is of no use. It is being deactivated, so that another can be
    /// activated on the same TMGI.
    Clearing { flow: Hex },
    /// The TMGI is being released. While `flow` is set, the bearer with that flow identifier must
    /// still be deactivated first. At `deadline`, the client gives up.
    Leaving { flow: Option<Hex>, deadline: Nanos },
}

/// A bearer that the network has granted.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Activated {
    /// See [`BearerId::flow`].
    pub flow: Hex,
    pub grant: Grant,
    /// Set while a change of service areas is unconfirmed. The network may then have either the
    /// old or the new list.
    pub are_areas_in_doubt: bool,
    /// Set while a change of priority is unconfirmed.
    #[serde(default)]
    pub is_priority_in_doubt: bool,
}

impl Activated {
    pub fn new(flow: Hex, grant: Grant) -> Self {
        Self { flow, grant, are_areas_in_doubt: false, is_priority_in_doubt: false }
    }

    /// Whether the network is known to have exactly the parameters of `grant`.
    pub fn is_certain(&self) -> bool {
        !self.are_areas_in_doubt && !self.is_priority_in_doubt
    }

    pub fn clear_doubts(&mut self) {
        self.are_areas_in_doubt = false;
        self.is_priority_in_doubt = false;
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Lease {
    pub tmgi: Hex,
    /// The TMGI's service ID as the MB-SMF wrote it. Hex digits may have either case, but an MB-SMF
    /// may compare them as text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service_id_text: Option<Name>,
    /// The Origin-Host of the BM-SC, or the URL of the MB-SMF, that holds the TMGI.
    pub host: Name,
    /// The client's own Origin-Host or AF ID when the TMGI was allocated.
    #[serde(default, rename = "origin_host")]
    pub identity: Option<Name>,
    /// The last known Restart-Counter of `host`.
    pub restart_counter: Option<u32>,
    /// `None` if the TMGI never expires.
    pub term: Option<Term>,
    pub phase: Phase,
    #[serde(default, skip_serializing_if = "Subscriptions::is_empty")]
    pub subscriptions: Subscriptions,
    /// When the pending request for this lease was sent, if there is one. An answer is matched by
    /// this time as well as by the TMGI, because a restarted host can give this lease the same
    /// TMGI as an earlier lease.
    #[serde(skip)]
    pub asked: Option<Nanos>,
    /// Whether a notification may have been missed, so that the bearer's existence must be checked.
    #[serde(skip)]
    pub needs_check: bool,
    /// Whether `host` may have restarted unnoticed. It may then have given the same flow to another
    /// client, so the TMGI is confirmed before any other request about this lease.
    /// MB2-C never sets this, because its Restart-Counter answers the question.
    #[serde(skip)]
    pub is_tmgi_in_doubt: bool,
    /// How many confirmations of the TMGI have been refused in a row.
    #[serde(skip)]
    pub refused_confirmations: u8,
    /// Whether the last check found the bearer possibly gone, and no confirmation has failed since.
    #[serde(skip)]
    pub seems_gone: bool,
    /// Whether the network has refused the wanted modification, so that the bearer must be replaced.
    #[serde(skip)]
    pub is_unmodifiable: bool,
    /// How often the current deactivation, or the current deletion of a subscription, has failed.
    #[serde(skip)]
    pub failed_deletions: u8,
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
    /// Since when `host` has been unreachable. `None` if the last request reached it.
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
            service_id_text: None,
            host,
            identity: None,
            restart_counter,
            term,
            phase: Phase::Allocated,
            subscriptions: Subscriptions::default(),
            asked: None,
            needs_check: false,
            is_tmgi_in_doubt: false,
            refused_confirmations: 0,
            seems_gone: false,
            is_unmodifiable: false,
            failed_deletions: 0,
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
        self.end_doubt_about_tmgi();
        if self.is_grant_withheld()
            && let Phase::Active(bearer) = &self.phase
        {
            self.phase = Phase::Ready(bearer.clone());
        }
        self.unconfirmed_expiry = None;
    }

    pub fn end_doubt_about_tmgi(&mut self) {
        self.is_tmgi_in_doubt = false;
        self.refused_confirmations = 0;
    }

    pub fn is_grant_withheld(&self) -> bool {
        self.unconfirmed_expiry.is_some_and(|expiry| expiry.is_grant_withheld)
    }

    /// Returns the bearer that the network has granted, unless there is none or it is being released.
    pub fn activated(&self) -> Option<&Activated> {
        match &self.phase {
            Phase::Starting { bearer, .. } | Phase::Ready(bearer) | Phase::Active(bearer) => {
                Some(bearer)
            }
            _ => None,
        }
    }

    /// Returns the flow of the bearer that exists on the TMGI, even if it is being deactivated.
    pub fn flow(&self) -> Option<&Hex> {
        match &self.phase {
            Phase::Clearing { flow } => Some(flow),
            Phase::Leaving { flow, .. } => flow.as_ref(),
            _ => self.activated().map(|bearer| &bearer.flow),
        }
    }

    /// Identifies the bearer that exists on the TMGI, even if it is being deactivated.
    pub fn bearer_id(&self) -> Option<BearerId> {
        Some(BearerId { tmgi: self.tmgi.clone(), flow: self.flow()?.clone() })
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

    pub fn has_been_unreachable_too_long(&self, now: Nanos) -> bool {
        self.cut_off_since.is_some_and(|since| now >= since + FAIL_OVER_AFTER)
    }

    /// Whether this lease's bearer needs no replacement: it has the parameters of `wanted` or can be
    /// modified to have them, and it is expected to last.
    pub fn can_serve(&self, wanted: &BearerRequest, now: Nanos) -> bool {
        // Renewals are failing, and three quarters of the lifetime have passed.
        let is_running_out = self.failed_renewal.is_some()
            && self.term.is_some_and(|term| term.have_quarters_elapsed(3, now));
        let granted = self.activated().map(|bearer| &bearer.grant.request);
        granted.is_some_and(|granted| wanted.has_fixed_values_of(granted))
            && !self.is_unmodifiable
            && !is_running_out
            && !self.has_been_unreachable_too_long(now)
            && self.ownership != Ownership::Denied
    }

    /// Finds out whether the TMGI has been inherited. `is_own` is whether it was allocated to the
    /// client as that is configured now.
    pub fn review_ownership(&mut self, is_own: bool) {
        if is_own {
            self.ownership = Ownership::Own;
        } else if self.ownership == Ownership::Own {
            self.ownership = Ownership::Inherited;
        }
    }

    /// Starts to release the TMGI. Any bearer on the TMGI will be deactivated first.
    pub fn start_release(&mut self, now: Nanos) {
        self.backoff =
            Backoff::until(if self.is_active() { now + DEACTIVATION_DELAY } else { now });
        let flow = self.flow().cloned();
        // A TMGI that may have expired is not released, because it may be another client's by now.
        self.unconfirmed_expiry = None;
        self.subscriptions.end();
        self.phase = Phase::Leaving { flow, deadline: now + RELEASE_TIMEOUT };
    }

    /// Schedules the deactivation of a bearer that exists on the TMGI, but cannot be used.
    pub fn schedule_deactivation(&mut self, unusable_flow: Hex) {
        match &mut self.phase {
            Phase::Leaving { flow, .. } => *flow = Some(unusable_flow),
            phase => *phase = Phase::Clearing { flow: unusable_flow },
        }
    }

    /// Records that the TMGI has no bearer any more. The subscriptions have ended with the bearer.
    pub fn forget_bearer(&mut self) {
        match &mut self.phase {
            Phase::Leaving { flow, .. } => *flow = None,
            phase => *phase = Phase::Allocated,
        }
        self.subscriptions = Subscriptions::default();
        self.seems_gone = false;
        self.is_unmodifiable = false;
        self.failed_deletions = 0;
    }
}
