//! The state of one configured bearer: its wanted parameters, its leases, and the next request to
//! send.
//!
//! A lease is one allocated TMGI, with the MBMS bearer or MBS session that is activated on that TMGI.
//! A configured bearer has at most one active lease, which is the one in use. It normally also has at
//! most one lease that is being set up, and it may have any number that are being released. A grant
//! is what the sidecar needs in order to send with a lease. The modules `answers` and
//! `notifications` apply what the network says.

mod answers;
mod notifications;

use super::action::Action;
use super::backoff::Backoff;
use super::failure::{Effect, Failure};
use super::lease::{Lease, Ownership, Phase, Resumption};
use crate::clock::{Nanos, SECOND};
use crate::config::{BearerRequest, Grant, Hex, LinkId, Name, Protocol};
use crate::pipeline::{Activation, ActivationState, Event, EventKind};

/// A class of actions. The keeper starts those of an earlier class first, so that the checks of a
/// thousand bearers do not delay one new bearer.
#[derive(Clone, Copy)]
pub enum Task<'a> {
    Renew,
    /// Allocate, activate or modify.
    Configure,
    /// Check, subscribe or release. The value is the URL for notifications, if they are wanted.
    Maintain(Option<&'a Name>),
}

pub struct Bearer {
    protocol: Protocol,
    /// The parameters that the bearer should have, or `None` if it should be released.
    wanted: Option<BearerRequest>,
    pub leases: Vec<Lease>,
    is_allocating: bool,
    /// The backoff for allocating a TMGI and activating a bearer on it.
    backoff: Backoff,
    /// The description of the current fault, for the bearer's status.
    problem: Option<String>,
    /// Whether an allocation or activation has failed, for any reason. A successful activation
    /// resets this flag, and so does a change of the wanted parameters.
    is_refused: bool,
    activations: u64,
    /// The number of `bearer_refused` events. A request that got no answer counts too.
    refusals: u64,
    /// Whether the leases or the status may have changed since the keeper last cleared this flag.
    pub is_changed: bool,
    pub events: Vec<Event>,
}

impl Bearer {
    pub fn new(protocol: Protocol) -> Self {
        Self {
            protocol,
            wanted: None,
            leases: Vec::new(),
            is_allocating: false,
            backoff: Backoff::default(),
            problem: None,
            is_refused: false,
            activations: 0,
            refusals: 0,
            is_changed: false,
            events: Vec::new(),
        }
    }

    /// Restores a bearer from the leases that an earlier run stored.
    pub fn resumed(
        protocol: Protocol,
        mut leases: Vec<Lease>,
        now: Nanos,
        resumption: Resumption,
    ) -> Self {
        for lease in &mut leases {
            lease.resume(now, resumption);
        }
        Self { leases, is_changed: true, ..Self::new(protocol) }
    }

    /// Sets the parameters that the bearer should have. `None` means that it should be released.
    pub fn want(&mut self, wanted: Option<BearerRequest>) {
        if wanted != self.wanted {
            self.wanted = wanted;
            self.backoff = Backoff::default();
            self.is_changed = true;
            self.problem = None;
            self.is_refused = false;
            for lease in &mut self.leases {
                lease.change_backoff = Backoff::default();
                lease.is_unmodifiable = false;
            }
        }
    }

    /// Whether the bearer is no longer wanted, holds no TMGI, and has no allocation pending.
    pub fn is_finished(&self) -> bool {
        self.wanted.is_none() && self.leases.is_empty() && !self.is_allocating
    }

    fn active_lease(&self) -> Option<&Lease> {
        self.leases.iter().find(|lease| lease.is_active())
    }

    /// The grant of the active lease. Conversations are broadcast only with this grant.
    pub fn grant(&self) -> Option<&Grant> {
        let lease = self.active_lease().filter(|lease| !lease.is_grant_withheld())?;
        Some(&lease.activated()?.grant)
    }

    /// The grant of the ready lease, whose bearer is on the air but not yet in use. That lease
    /// becomes the active one if the sidecar can apply the grant.
    pub fn ready_grant(&self) -> Option<&Grant> {
        self.leases.iter().find_map(|lease| match &lease.phase {
            Phase::Ready(bearer) => Some(&bearer.grant),
            _ => None,
        })
    }

    /// Handles the sidecar's attempt to apply [`Self::ready_grant`]. On success, the ready lease
    /// becomes the active one, and the lease that it replaces is released. On failure, the ready
    /// lease is released.
    pub fn commit_ready_grant(&mut self, now: Nanos, applied: Result<(), String>) {
        let is_ready = |lease: &Lease| matches!(lease.phase, Phase::Ready(_));
        let Some(index) = self.leases.iter().position(is_ready) else { return };
        self.is_changed = true;
        if let Err(problem) = applied {
            self.leases[index].start_release(now);
            let description =
                format!("the {}'s grant cannot be used: {problem}", self.protocol.node());
            return self.handle_setup_failure(now, "activation", &Failure::unusable(description));
        }
        for old in self.leases.iter_mut().filter(|lease| lease.is_active()) {
            old.start_release(now);
        }
        let lease = &mut self.leases[index];
        if let Phase::Ready(bearer) = &lease.phase {
            lease.phase = Phase::Active(bearer.clone());
        }
        self.events.push(event(EventKind::BearerActivated, &lease.tmgi));
        self.activations += 1;
        self.is_refused = false;
    }

    /// Handles the sidecar's rejection of the active lease's new tunnel address.
    pub fn reject_new_tunnel(&mut self, now: Nanos, problem: &str) {
        let Some(index) = self.leases.iter().position(Lease::is_active) else { return };
        let description = format!("its new tunnel address cannot be used: {problem}");
        self.abandon_bearer(now, index, "lost", &description);
    }

    fn needs_new_lease(&self, now: Nanos) -> bool {
        let can_serve =
            |wanted| self.active_lease().is_some_and(|lease| lease.can_serve(wanted, now));
        self.wanted.as_ref().is_some_and(|wanted| !can_serve(wanted))
    }

    /// The number of leases that are being set up.
    fn leases_being_set_up(&self) -> usize {
        self.leases.iter().filter(|lease| !lease.is_active() && !lease.is_leaving()).count()
    }

    /// Whether the active lease has exactly the wanted parameters.
    fn is_as_wanted(&self) -> bool {
        self.grant().map(|grant| &grant.request) == self.wanted.as_ref()
    }

    /// Drops expired leases, and starts to release those that are no longer needed or that did not
    /// go on the air in time. Also clears `problem` once the bearer is healthy and has the wanted
    /// parameters.
    pub fn prune_leases(&mut self, now: Nanos) {
        while let Some(index) = self.leases.iter().position(|lease| lease.is_expired(now)) {
            self.lose_tmgi(now, index, "tmgi_expired", "the TMGI could not be renewed in time");
        }
        let needs_new_lease = self.needs_new_lease(now);
        for index in 0..self.leases.len() {
            let lease = &self.leases[index];
            let is_late =
                matches!(lease.phase, Phase::Starting { deadline, .. } if now >= deadline);
            let is_useful = match (&lease.phase, &self.wanted) {
                (Phase::Activating | Phase::Leaving { .. }, _) => continue,
                (_, None) => false,
                (Phase::Active(_), _) => true,
                // A late answer to an allocation may have delivered a surplus TMGI.
                (Phase::Allocated | Phase::Clearing { .. }, _) => {
                    needs_new_lease
                        && self.leases_being_set_up() == 1
                        && !lease.has_been_unreachable_too_long(now)
                }
                (_, Some(wanted)) => lease.can_serve(wanted, now) && !is_late,
            };
            if !is_useful {
                self.leases[index].start_release(now);
                self.is_changed = true;
            }
            if is_late {
                let description = "the BM-SC did not confirm in time that the bearer is on the air";
                self.handle_setup_failure(now, "activation", &Failure::no_answer(description));
            }
        }
        let is_healthy = self.active_lease().is_some_and(|lease| {
            lease.failed_renewal.is_none()
                && lease.refused_confirmations == 0
                && lease.subscriptions.failed_request.is_none()
                && lease.cut_off_since.is_none()
                && lease.ownership != Ownership::Denied
        });
        if self.problem.is_some() && is_healthy && self.is_as_wanted() {
            self.problem = None;
            self.is_changed = true;
        }
    }

    /// Returns the next request of `task` that is due, with the host to address it to, and marks that
    /// request as pending. An allocation is not addressed to a particular host.
    pub fn start_next_action(
        &mut self,
        now: Nanos,
        task: Task,
        can_send: impl Fn(Option<&Name>) -> bool,
    ) -> Option<(Action, Option<Name>)> {
        let needs_new_lease = self.needs_new_lease(now);
        let to_set_up = if self.backoff.has_elapsed(now) { self.wanted.as_ref() } else { None };
        // A lease that is about to be replaced is modified only if setting up the replacement has
        // failed.
        let may_modify = !needs_new_lease || self.is_refused;
        let to_modify = if may_modify { self.wanted.as_ref() } else { None };
        let is_free = |lease: &&mut Lease| lease.asked.is_none() && can_send(Some(&lease.host));
        for lease in self.leases.iter_mut().filter(is_free) {
            let action = match task {
                Task::Renew => lease.renewal(now),
                Task::Configure => to_set_up
                    .and_then(|wanted| lease.start_activation(wanted, now))
                    .or_else(|| lease.start_modification(to_modify?, now)),
                Task::Maintain(notify_url) => {
                    if notify_url.is_none() && lease.subscriptions.is_in_use() {
                        lease.subscriptions.end();
                        self.is_changed = true;
                    }
                    let action = lease.maintenance_action(now);
                    action.or_else(|| lease.start_subscription(notify_url?, now))
                }
            };
            if let Some(action) = action {
                lease.asked = Some(now);
                self.is_changed = true;
                return Some((action, Some(lease.host.clone())));
            }
        }
        let is_setting_up = self.is_allocating || self.leases_being_set_up() > 0;
        let is_allocation_due = needs_new_lease && to_set_up.is_some() && !is_setting_up;
        if matches!(task, Task::Configure) && is_allocation_due && can_send(None) {
            self.is_allocating = true;
            return Some((Action::Allocate, None));
        }
        None
    }

    /// Returns the activation status, or `None` if the bearer is no longer wanted.
    pub fn status(&self, link: &LinkId) -> Option<Activation> {
        let wanted = self.wanted.as_ref()?;
        Some(Activation {
            state: ActivationState::of(self.grant(), wanted, self.is_refused),
            problem: self.problem.clone(),
            tmgi_expires: self.active_lease().and_then(|lease| Some(lease.term?.until / SECOND)),
            reduced_area: self.grant().and_then(|grant| grant.reduced_area.clone()),
            activations: self.activations,
            refusals: self.refusals,
            ..Activation::new(link)
        })
    }

    /// Counts a failure, queues its `bearer_refused` event, and returns the event's message.
    fn record_failure(&mut self, action_name: &str, failure: &Failure) -> String {
        let detail = format!("{action_name} failed: {}", failure.description);
        self.events.push(Event {
            reason: Some(failure.reason),
            ..Event::with_detail(EventKind::BearerRefused, detail.clone())
        });
        self.refusals += 1;
        self.is_changed = true;
        detail
    }

    /// Records a failed allocation or activation, and schedules the retry.
    fn handle_setup_failure(&mut self, now: Nanos, action_name: &str, failure: &Failure) {
        self.problem = Some(self.record_failure(action_name, failure));
        self.is_refused = true;
        self.backoff.after_failure(now, failure);
    }

    /// Handles the end of a lease's bearer. The TMGI is normally kept for the next activation, so
    /// that handsets need no new announcement.
    fn lose_bearer(&mut self, now: Nanos, index: usize, reason: &'static str, description: &str) {
        let lease = &mut self.leases[index];
        let old_phase = lease.phase.clone();
        lease.forget_bearer();
        match old_phase {
            Phase::Active(_) => {
                let ended = event(EventKind::BearerEnded, &lease.tmgi);
                let detail = Some(description.into());
                self.events.push(Event { reason: Some(reason), detail, ..ended });
                self.problem = Some(format!("the bearer has ended: {description}"));
                self.backoff.after_bearer_loss(now);
                // If a replacement is already being set up, this TMGI is not needed.
                if self.leases.iter().filter(|lease| !lease.is_leaving()).count() > 1 {
                    self.leases[index].start_release(now);
                }
            }
            Phase::Starting { .. } | Phase::Ready(_) => self.handle_setup_failure(
                now,
                "activation",
                &Failure::new(reason, description, Effect::None),
            ),
            Phase::Clearing { .. } | Phase::Leaving { .. } => {}
            // Back off, in case the network revokes each TMGI immediately after allocation.
            Phase::Allocated | Phase::Activating => self.backoff.after_bearer_loss(now),
        }
        self.is_changed = true;
    }

    /// Like [`Self::lose_bearer`], for a bearer that is of no more use but still exists.
    fn abandon_bearer(
        &mut self,
        now: Nanos,
        index: usize,
        reason: &'static str,
        description: &str,
    ) {
        let Some(flow) = self.leases[index].flow().cloned() else { return };
        let mut subscriptions = std::mem::take(&mut self.leases[index].subscriptions);
        subscriptions.end();
        self.lose_bearer(now, index, reason, description);
        self.leases[index].subscriptions = subscriptions;
        self.leases[index].schedule_deactivation(flow);
    }

    /// Handles the loss of a lease's TMGI: the bearer on that TMGI ends, and the lease is removed.
    fn lose_tmgi(&mut self, now: Nanos, index: usize, reason: &'static str, description: &str) {
        self.lose_bearer(now, index, reason, description);
        self.leases.remove(index);
    }
}

fn event(kind: EventKind, tmgi: &Hex) -> Event {
    Event { tmgi: Some(tmgi.to_string().into()), ..Event::new(kind) }
}
