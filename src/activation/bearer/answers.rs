//! Applies the network's answers to a configured bearer's leases.

use super::Bearer;
use crate::activation::lease::{Activated, Lease, ON_AIR_TIMEOUT, Ownership, Phase};
use crate::activation::term::Term;
use crate::activation::{Action, Answer, Effect, Failure, Modification, Success};
use crate::clock::Nanos;
use crate::config::{MbsArea, Name, Protocol};

/// The lifetime that is assumed for a TMGI if the answer does not include one.
const DEFAULT_LIFETIME_S: u32 = 600;
/// How often a deactivation, or the deletion of a subscription, is attempted. After that, releasing
/// the TMGI is the only way left to end the bearer.
const MAX_DELETION_ATTEMPTS: u8 = 3;
/// After this many refused confirmations of a TMGI, the requests that wait for one go ahead.
const MAX_CONFIRMATION_ATTEMPTS: u8 = 3;

impl Bearer {
    /// Applies an answer. `identity` is the client's own Origin-Host or AF ID.
    pub fn handle_answer(&mut self, now: Nanos, identity: Option<Name>, answer: Answer) {
        let Answer { action, asked, host, restart_counter, outcome } = answer;
        self.is_changed = true;
        if matches!(action, Action::Allocate) {
            self.is_allocating = false;
        }
        let awaits_this_answer =
            |lease: &Lease| lease.asked == Some(asked) && Some(&lease.tmgi) == action.tmgi();
        let index = self.leases.iter().position(awaits_this_answer);
        if let Some(index) = index {
            let lease = &mut self.leases[index];
            lease.asked = None;
            if outcome.is_ok() {
                lease.host.clone_from(&host);
                if lease.ownership == Ownership::Inherited {
                    lease.ownership = Ownership::Shared;
                }
            }
        }
        match (index, &action, outcome) {
            (_, Action::Allocate, Ok(Success::Tmgi { tmgi, service_id_text, lifetime })) => {
                let term = Term::new(asked, lifetime.unwrap_or(DEFAULT_LIFETIME_S));
                let lease = Lease::new(tmgi, host, restart_counter, term);
                self.leases.push(Lease { identity, service_id_text, ..lease })
            }
            (_, Action::Allocate, Err(failure)) => {
                self.handle_setup_failure(now, action.name(), &failure)
            }
            // The lease ended while the request was pending.
            (None, ..) => {}
            (Some(index), _, Ok(Success::Bearer { flow, grant, lifetime, is_on_air })) => {
                let activated = Activated::new(flow, *grant);
                self.leases[index].restart_counter = restart_counter;
                let term = lifetime.and_then(|lifetime| Term::new(asked, lifetime));
                self.handle_activation(now, index, activated, term, is_on_air)
            }
            (Some(index), _, Ok(Success::Tmgi { lifetime, .. })) => {
                self.leases[index].handle_renewal(asked, lifetime)
            }
            (Some(index), _, Ok(Success::Subscription { id, lifetime })) => {
                let term = lifetime.and_then(|lifetime| Term::new(asked, lifetime));
                self.leases[index].subscriptions.handle_success(id, term)
            }
            (Some(index), _, Ok(Success::ReducedArea(area))) => {
                self.handle_success(index, action, Some(area))
            }
            (Some(index), _, Ok(Success::Done)) => self.handle_success(index, action, None),
            (Some(index), _, Err(failure)) => self.handle_failure(now, index, &action, &failure),
        }
    }

    /// Records a successful activation. If the network activated the bearer on a TMGI other than
    /// the requested one, the granted TMGI gets a new lease and the requested TMGI is released.
    fn handle_activation(
        &mut self,
        now: Nanos,
        mut index: usize,
        bearer: Activated,
        term: Option<Term>,
        is_on_air: bool,
    ) {
        let requested = &mut self.leases[index];
        let early_notifications = requested.early_notifications.take();
        if requested.tmgi != bearer.grant.tmgi {
            let host = requested.host.clone();
            let counter = requested.restart_counter;
            let mut granted = Lease::new(bearer.grant.tmgi.clone(), host, counter, requested.term);
            granted.identity.clone_from(&requested.identity);
            requested.start_release(now);
            index = self.leases.len();
            self.leases.push(granted);
        }
        let lease = &mut self.leases[index];
        lease.term = term.or(lease.term);
        lease.needs_check = false;
        lease.end_doubt_about_tmgi();
        lease.phase = if is_on_air {
            Phase::Ready(bearer)
        } else {
            Phase::Starting { bearer, deadline: now + ON_AIR_TIMEOUT }
        };
        for notification in &early_notifications {
            self.handle_notification(now, notification);
        }
    }

    fn handle_success(&mut self, index: usize, action: Action, reduced_area: Option<MbsArea>) {
        let lease = &mut self.leases[index];
        match (action, &mut lease.phase) {
            (Action::Modify(Modification { to, with_areas, .. }), Phase::Active(bearer)) => {
                bearer.grant.request = to;
                if with_areas || reduced_area.is_some() {
                    bearer.grant.reduced_area = reduced_area;
                }
                bearer.clear_doubts();
                lease.is_unmodifiable = false;
            }
            (Action::Check(..), _) => {
                lease.needs_check = false;
                lease.seems_gone = false;
                lease.refused_confirmations = 0;
            }
            (Action::Unsubscribe { id, .. }, _) => {
                lease.subscriptions.forget(&id);
                lease.failed_deletions = 0;
            }
            (Action::Deactivate(_), _) => lease.forget_bearer(),
            (Action::Deallocate(_), _) => {
                self.leases.remove(index);
            }
            _ => {}
        }
    }

    fn handle_failure(&mut self, now: Nanos, index: usize, action: &Action, failure: &Failure) {
        let lease = &mut self.leases[index];
        let is_inherited = matches!(lease.ownership, Ownership::Inherited | Ownership::Denied);
        if is_inherited && failure.denies_ownership() {
            return self.handle_denied_ownership(now, index, action, failure);
        }
        match (action, failure.effect) {
            (Action::Activate(..), _) => {
                self.handle_activation_failure(now, index, action, failure)
            }
            (_, Effect::TmgiGone) => {
                let reason =
                    if lease.unconfirmed_expiry.is_some() { "tmgi_expired" } else { "lost" };
                self.lose_tmgi(now, index, reason, &failure.description)
            }
            (_, Effect::BearerGone) => self.lose_bearer(now, index, "lost", &failure.description),
            // The TMGI was confirmed between the two checks, so the answers come from the network.
            (_, Effect::BearerPossiblyGone) if lease.seems_gone => {
                self.lose_bearer(now, index, "lost", &failure.description)
            }
            (_, Effect::BearerPossiblyGone) => {
                lease.seems_gone = true;
                lease.is_tmgi_in_doubt = true;
                lease.backoff.after_failure(now, failure);
            }
            (Action::Renew(_), _) => {
                lease.failed_renewal.get_or_insert_default().after_failure(now, failure);
                self.problem = Some(self.record_failure(action.name(), failure));
            }
            (Action::Modify(modification), _) => {
                self.handle_modification_failure(now, index, modification, failure);
                self.problem = Some(self.record_failure(action.name(), failure));
            }
            (Action::Subscribe { .. }, _) => {
                lease.subscriptions.handle_failure(now, failure);
                self.problem = Some(self.record_failure(action.name(), failure));
            }
            // This host will refuse every such check, so assume that the bearer exists.
            (Action::Check(..), effect)
                if failure.is_permanent() || effect == Effect::Unmodifiable =>
            {
                lease.needs_check = false
            }
            (Action::Check(..), _) => lease.backoff.after_failure(now, failure),
            (Action::Confirm(_), _) => {
                self.handle_confirmation_failure(now, index, action, failure)
            }
            _ => self.handle_release_failure(now, index, action, failure),
        }
    }

    fn handle_confirmation_failure(
        &mut self,
        now: Nanos,
        index: usize,
        action: &Action,
        failure: &Failure,
    ) {
        let lease = &mut self.leases[index];
        lease.backoff.after_failure(now, failure);
        lease.seems_gone = false;
        // An unreachable host is reported as such.
        if failure.effect == Effect::Undelivered {
            return;
        }
        lease.refused_confirmations = lease.refused_confirmations.saturating_add(1);
        let is_hopeless =
            failure.is_permanent() || lease.refused_confirmations >= MAX_CONFIRMATION_ATTEMPTS;
        if is_hopeless && !failure.was_not_considered() {
            lease.is_tmgi_in_doubt = false;
        }
        self.problem = Some(self.record_failure(action.name(), failure));
    }

    fn handle_activation_failure(
        &mut self,
        now: Nanos,
        index: usize,
        action: &Action,
        failure: &Failure,
    ) {
        let lease = &mut self.leases[index];
        match failure.effect {
            Effect::TmgiGone => {
                self.leases.remove(index);
            }
            Effect::Undelivered | Effect::StrayBearer => {
                lease.start_release(now);
                if let Some(flow) = &failure.stray_flow {
                    lease.schedule_deactivation(flow.clone());
                }
            }
            _ => lease.forget_bearer(),
        }
        self.handle_setup_failure(now, action.name(), failure);
    }

    fn handle_modification_failure(
        &mut self,
        now: Nanos,
        index: usize,
        modification: &Modification,
        failure: &Failure,
    ) {
        let lease = &mut self.leases[index];
        lease.change_backoff.after_failure(now, failure);
        let Phase::Active(bearer) = &mut lease.phase else { return };
        let has_changed_nothing = matches!(failure.effect, Effect::None | Effect::Unmodifiable);
        if has_changed_nothing && !modification.follows_unconfirmed_change {
            bearer.clear_doubts();
        }
        if failure.effect != Effect::Unmodifiable {
            return;
        }
        // The refusal counts only if the refused parameters are still wanted.
        let granted = &bearer.grant.request;
        let wanted = self.wanted.as_ref().map(|wanted| wanted.with_fixed_values_of(granted));
        lease.is_unmodifiable = wanted.as_ref() == Some(&modification.to);
    }

    /// Handles the failure to delete a subscription, to deactivate a bearer or to release a TMGI.
    fn handle_release_failure(
        &mut self,
        now: Nanos,
        index: usize,
        action: &Action,
        failure: &Failure,
    ) {
        let lease = &mut self.leases[index];
        lease.backoff.after_failure(now, failure);
        if !failure.was_not_considered() {
            lease.failed_deletions = lease.failed_deletions.saturating_add(1);
        }
        let is_hopeless = failure.is_permanent() || lease.failed_deletions >= MAX_DELETION_ATTEMPTS;
        match action {
            Action::Unsubscribe { id, .. } if is_hopeless => {
                lease.subscriptions.forget(id);
                lease.failed_deletions = 0;
            }
            // Releasing the TMGI also ends the bearer.
            Action::Deactivate(_) if is_hopeless => {
                if !lease.is_leaving() {
                    lease.start_release(now);
                }
                lease.forget_bearer();
            }
            _ => {}
        }
        if failure.effect != Effect::Undelivered {
            self.record_failure(action.name(), failure);
        }
    }

    /// Handles a host that does not let the client use an inherited TMGI. A bearer that is on the air
    /// stays in use until it has been replaced. Its TMGI is then left to expire.
    fn handle_denied_ownership(
        &mut self,
        now: Nanos,
        index: usize,
        action: &Action,
        failure: &Failure,
    ) {
        let lease = &mut self.leases[index];
        if !lease.is_active() {
            self.leases.remove(index);
            return;
        }
        let is_first_denial = lease.ownership != Ownership::Denied;
        lease.ownership = Ownership::Denied;
        lease.needs_check = false;
        lease.failed_renewal.get_or_insert_default().after_failure(now, failure);
        lease.change_backoff.after_failure(now, failure);
        lease.backoff.after_failure(now, failure);
        if is_first_denial {
            let description = match self.protocol {
                Protocol::Mb2c => {
                    "the BM-SC refuses requests about a TMGI that another `origin_host` \
                     allocated, so the bearer is being replaced"
                }
                Protocol::Mbsmf => {
                    "the MB-SMF refuses requests about a TMGI that was allocated through another \
                     `url` or `af_id`, so the session is being replaced"
                }
            };
            let failure = Failure::new("unauthorized", description, Effect::None);
            self.problem = Some(self.record_failure(action.name(), &failure));
        }
    }
}
