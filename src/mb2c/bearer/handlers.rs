//! Applies the BM-SC's answers, notifications and restarts to a configured bearer's leases. A lease
//! is one allocated TMGI, with the MBMS bearer that is activated on that TMGI.

use super::Bearer;
use crate::clock::Nanos;
use crate::config::Name;
use crate::mb2c::action::{Action, Success};
use crate::mb2c::backoff::Backoff;
use crate::mb2c::exchange::Answer;
use crate::mb2c::failure::{Effect, Failure};
use crate::mb2c::lease::{Activated, Lease, ON_AIR_TIMEOUT, Ownership, Phase, Term};
use crate::mb2c::notification::Notification;

/// The lifetime that is assumed for a TMGI if the BM-SC's answer does not include one.
const DEFAULT_LIFETIME_S: u32 = 600;

impl Bearer {
    /// Applies an answer. `origin_host` is the client's own.
    pub fn handle_answer(&mut self, now: Nanos, origin_host: &Name, answer: Answer) {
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
            if lease.ownership == Ownership::Inherited && outcome.is_ok() {
                lease.ownership = Ownership::Shared;
            }
        }
        match (index, &action, outcome) {
            (_, Action::Allocate, Ok(Success::Tmgi { tmgi, lifetime })) => {
                let term = Term::new(asked, lifetime.unwrap_or(DEFAULT_LIFETIME_S));
                let lease = Lease::new(tmgi, host, restart_counter, term);
                self.leases.push(Lease { origin_host: Some(origin_host.clone()), ..lease })
            }
            (_, Action::Allocate, Err(failure)) => {
                self.handle_setup_failure(now, action.name(), &failure)
            }
            // The lease ended while the request was pending.
            (None, ..) => {}
            (Some(index), _, Ok(Success::Bearer { flow, grant, lifetime, is_on_air })) => {
                let activated = Activated { flow, grant: *grant, are_areas_in_doubt: false };
                self.leases[index].restart_counter = restart_counter;
                let term = lifetime.and_then(|lifetime| Term::new(asked, lifetime));
                self.handle_activation(now, index, activated, term, is_on_air)
            }
            (Some(index), _, Ok(Success::Tmgi { lifetime, .. })) => {
                self.leases[index].handle_renewal(asked, lifetime)
            }
            (Some(index), _, Ok(Success::Done)) => self.handle_success(index, action),
            (Some(index), _, Err(failure)) => self.handle_failure(now, index, &action, &failure),
        }
    }

    /// Records a successful activation. If the BM-SC activated the bearer on a TMGI other than the
    /// requested one, the granted TMGI gets a new lease and the requested TMGI is released.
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
            granted.origin_host.clone_from(&requested.origin_host);
            requested.start_release(now);
            index = self.leases.len();
            self.leases.push(granted);
        }
        let lease = &mut self.leases[index];
        lease.term = term.or(lease.term);
        lease.needs_check = false;
        lease.phase = if is_on_air {
            Phase::Ready(bearer)
        } else {
            Phase::Starting { bearer, deadline: now + ON_AIR_TIMEOUT }
        };
        for notification in &early_notifications {
            self.handle_notification(now, notification);
        }
    }

    fn handle_success(&mut self, index: usize, action: Action) {
        let lease = &mut self.leases[index];
        match (action, &mut lease.phase) {
            (Action::Modify { to, .. }, Phase::Active(bearer)) => {
                bearer.grant.request = to;
                bearer.are_areas_in_doubt = false;
            }
            (Action::Check(..), _) => lease.needs_check = false,
            (Action::Deactivate(_), Phase::Leaving { flow, .. }) => *flow = None,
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
            return self.handle_denied_ownership(now, index, action);
        }
        let effect = failure.effect;
        match (action, effect) {
            (Action::Activate(..), _) => {
                match effect {
                    Effect::TmgiGone => {
                        self.leases.remove(index);
                    }
                    Effect::Undelivered | Effect::StrayBearer => lease.start_release(now),
                    Effect::None | Effect::BearerGone => lease.phase = Phase::Allocated,
                }
                self.handle_setup_failure(now, action.name(), failure);
            }
            (_, Effect::TmgiGone) => {
                let reason =
                    if lease.unconfirmed_expiry.is_some() { "tmgi_expired" } else { "lost" };
                self.lose_tmgi(now, index, reason, &failure.description)
            }
            (_, Effect::BearerGone) => self.lose_bearer(now, index, "lost", &failure.description),
            (Action::Renew(_), _) => {
                lease.failed_renewal.get_or_insert_default().after_failure(now);
                self.problem = Some(self.record_failure(action.name(), failure));
            }
            (Action::Modify { .. }, _) => {
                lease.change_backoff.after_failure(now);
                self.problem = Some(self.record_failure(action.name(), failure));
            }
            // This BM-SC will refuse every such check, so assume that the bearer exists.
            (Action::Check(..), _) if failure.is_permanent() => lease.needs_check = false,
            (Action::Check(..), _) | (_, Effect::Undelivered) => lease.backoff.after_failure(now),
            _ => {
                // Do not retry a refused deactivation: releasing the TMGI also ends the bearer.
                if let Phase::Leaving { flow, .. } = &mut lease.phase {
                    *flow = None;
                }
                lease.backoff.after_failure(now);
                self.record_failure(action.name(), failure);
            }
        }
    }

    /// Handles a BM-SC that keeps a TMGI for the Origin-Host to which it was allocated. A bearer that
    /// is on the air stays in use until it has been replaced. Its TMGI is then left to expire.
    fn handle_denied_ownership(&mut self, now: Nanos, index: usize, action: &Action) {
        let lease = &mut self.leases[index];
        if !lease.is_active() {
            self.leases.remove(index);
            return;
        }
        let is_first_denial = lease.ownership != Ownership::Denied;
        lease.ownership = Ownership::Denied;
        lease.needs_check = false;
        lease.failed_renewal.get_or_insert_default().after_failure(now);
        lease.change_backoff.after_failure(now);
        if is_first_denial {
            let description = "the BM-SC refuses requests about a TMGI that another `origin_host` \
                allocated, so the bearer is being replaced";
            let failure = Failure::new("unauthorized", description, Effect::None);
            self.problem = Some(self.record_failure(action.name(), &failure));
        }
    }

    pub fn handle_notification(&mut self, now: Nanos, notification: &Notification) {
        let has_same_tmgi = |lease: &Lease| lease.tmgi == *notification.tmgi();
        let Some(index) = self.leases.iter().position(has_same_tmgi) else { return };
        let lease = &mut self.leases[index];
        let flow = lease.activated().map(|bearer| &bearer.flow);
        match (notification, &lease.phase) {
            (Notification::TmgiExpired(_), _) => self.lose_tmgi(
                now,
                index,
                "tmgi_expired",
                "the BM-SC reports that the TMGI has expired",
            ),
            (_, Phase::Activating) => {
                // Keep the notification until the activation is answered. If the list is full, the
                // notification is dropped.
                let _ = lease.early_notifications.try_push(notification.clone());
            }
            (Notification::Activated(id), Phase::Starting { bearer, .. })
                if id.flow == bearer.flow =>
            {
                lease.phase = Phase::Ready(bearer.clone());
                self.is_changed = true;
            }
            (Notification::Ended(id, cause), _) if Some(&id.flow) == flow => {
                self.lose_bearer(now, index, "terminated", cause)
            }
            _ => {}
        }
    }

    /// Handles a new Restart-Counter from the BM-SC `host`. TMGIs that it allocated before a
    /// restart are forgotten without a deallocation request, because another client may hold them
    /// now.
    pub fn handle_restart_counter(&mut self, now: Nanos, host: &Name, counter: u32) {
        let is_gone = |lease: &Lease| {
            lease.host == *host && lease.restart_counter.is_some_and(|old| old < counter)
        };
        while let Some(index) = self.leases.iter().position(is_gone) {
            self.lose_tmgi(now, index, "bmsc_restarted", "the BM-SC has restarted");
            self.backoff = Backoff::default();
        }
        for lease in self.leases.iter_mut().filter(|lease| lease.host == *host) {
            let old = lease.restart_counter.replace(counter);
            // A counter that has decreased does not prove a restart, so the bearer is only checked.
            lease.needs_check |= old.is_some_and(|old| old != counter);
            self.is_changed |= old != Some(counter);
        }
    }

    /// Schedules a check that each lease's MBMS bearer still exists, because the notification of
    /// its end may have been missed.
    pub fn schedule_checks(&mut self) {
        for lease in &mut self.leases {
            lease.needs_check = true;
        }
    }

    /// Finds the TMGIs that were allocated to an Origin-Host other than the client's `origin_host`.
    pub fn review_ownership(&mut self, origin_host: &Name) {
        for lease in &mut self.leases {
            let is_own = lease
                .origin_host
                .as_ref()
                .is_none_or(|owner| owner.eq_ignore_ascii_case(origin_host));
            if is_own {
                lease.ownership = Ownership::Own;
            } else if lease.ownership == Ownership::Own {
                lease.ownership = Ownership::Inherited;
            }
        }
    }

    /// Schedules a check of each bearer whose notifications may go to another Origin-Host.
    pub fn schedule_checks_of_shared_tmgis(&mut self) {
        for lease in self.leases.iter_mut().filter(|lease| lease.ownership == Ownership::Shared) {
            lease.needs_check = true;
        }
    }

    /// Makes the time for which each BM-SC has been unreachable start again.
    pub fn postpone_fail_over(&mut self, now: Nanos) {
        for since in self.leases.iter_mut().filter_map(|lease| lease.cut_off_since.as_mut()) {
            *since = now;
        }
    }

    /// Records whether a request reached the BM-SC `host`. `undelivered` is `None` if the request
    /// arrived, and otherwise the failure. If a Diameter agent lies between the two, this is the
    /// only sign of whether notifications from `host` can reach the client.
    pub fn record_reachability(&mut self, now: Nanos, host: &Name, undelivered: Option<&Failure>) {
        for lease in self.leases.iter_mut().filter(|lease| lease.host == *host) {
            let Some(failure) = undelivered else {
                lease.cut_off_since = None;
                continue;
            };
            if lease.cut_off_since.is_none() && lease.is_active() {
                self.problem =
                    Some(format!("the BM-SC {host} cannot be reached: {}", failure.description));
                self.is_changed = true;
            }
            lease.cut_off_since.get_or_insert(now);
            lease.needs_check = true;
        }
    }

    /// Ends the backoffs early, because the BM-SC is reachable again. The delay before a
    /// deactivation or a TMGI's release is not shortened.
    pub fn end_backoffs(&mut self, now: Nanos) {
        self.backoff.end_early(now);
        for lease in &mut self.leases {
            if let Some(backoff) = &mut lease.failed_renewal {
                backoff.end_early(now);
            }
            lease.change_backoff.end_early(now);
            if lease.is_active() {
                lease.backoff.end_early(now);
            }
        }
    }
}
