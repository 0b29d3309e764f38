//! What a bearer makes of answers and notifications.

use super::Bearer;
use crate::clock::Nanos;
use crate::config::Name;
use crate::mb2c::action::{Action, Success};
use crate::mb2c::backoff::Backoff;
use crate::mb2c::exchange::Answer;
use crate::mb2c::failure::{Effect, Failure};
use crate::mb2c::lease::{Activated, Lease, Phase, START_WITHIN, Term};
use crate::mb2c::notification::Notification;

/// For a TMGI that comes without one.
const UNTOLD_LIFETIME_S: u32 = 600;

impl Bearer {
    pub fn take_answer(&mut self, now: Nanos, answer: Answer) {
        let Answer { action, asked, host, restart_counter, outcome } = answer;
        self.is_changed = true;
        self.is_allocating &= !matches!(action, Action::Allocate);
        let is_asked_about =
            |lease: &Lease| lease.asked == Some(asked) && Some(&lease.tmgi) == action.tmgi();
        let at = self.leases.iter().position(is_asked_about);
        at.iter().for_each(|&at| self.leases[at].asked = None);
        match (at, &action, outcome) {
            (_, Action::Allocate, Ok(Success::Tmgi { tmgi, lifetime })) => {
                let term = Term::new(asked, lifetime.unwrap_or(UNTOLD_LIFETIME_S));
                self.leases.push(Lease::new(tmgi, host, restart_counter, term))
            }
            (_, Action::Allocate, Err(failure)) => {
                self.fail_to_acquire(now, action.name(), &failure)
            }
            // The lease has ended meanwhile.
            (None, ..) => {}
            (Some(at), _, Ok(Success::Bearer { flow, grant, lifetime, is_on_air })) => {
                let activated = Activated { flow, grant: *grant, are_areas_in_doubt: false };
                self.leases[at].restart_counter = restart_counter;
                let term = lifetime.and_then(|lifetime| Term::new(asked, lifetime));
                self.take_bearer(now, at, activated, term, is_on_air)
            }
            (Some(at), _, Ok(Success::Tmgi { lifetime, .. })) => {
                let lease = &mut self.leases[at];
                let lifetime = lifetime.unwrap_or(lease.term.map_or(0, Term::lifetime_s));
                (lease.term, lease.failed_renewal) = (Term::new(asked, lifetime), None);
            }
            (Some(at), _, Ok(Success::Done)) => self.take_success(at, action),
            (Some(at), _, Err(failure)) => self.take_failure(now, at, &action, &failure),
        }
    }

    fn take_bearer(
        &mut self,
        now: Nanos,
        mut at: usize,
        bearer: Activated,
        term: Option<Term>,
        is_on_air: bool,
    ) {
        let asked_for = &mut self.leases[at];
        let early = asked_for.early_notifications.take();
        if asked_for.tmgi != bearer.grant.tmgi {
            let (host, counter) = (asked_for.host.clone(), asked_for.restart_counter);
            let given = Lease::new(bearer.grant.tmgi.clone(), host, counter, asked_for.term);
            asked_for.leave(now);
            at = self.leases.len();
            self.leases.push(given);
        }
        let lease = &mut self.leases[at];
        lease.term = term.or(lease.term);
        lease.needs_check = false;
        lease.phase = match is_on_air {
            true => Phase::Ready(bearer),
            false => Phase::Starting { bearer, deadline: now + START_WITHIN },
        };
        early.iter().for_each(|early| self.take_notification(now, early));
    }

    fn take_success(&mut self, at: usize, action: Action) {
        let lease = &mut self.leases[at];
        match (action, &mut lease.phase) {
            (Action::Modify { to, .. }, Phase::Active(bearer)) => {
                (bearer.grant.request, bearer.are_areas_in_doubt) = (to, false)
            }
            (Action::Check(..), _) => lease.needs_check = false,
            (Action::Deactivate(_), Phase::Leaving { flow, .. }) => *flow = None,
            (Action::Deallocate(_), _) => drop(self.leases.remove(at)),
            _ => {}
        }
    }

    fn take_failure(&mut self, now: Nanos, at: usize, action: &Action, failure: &Failure) {
        let (lease, effect) = (&mut self.leases[at], failure.effect);
        match (action, effect) {
            (Action::Activate(..), _) => {
                match effect {
                    Effect::TmgiGone => drop(self.leases.remove(at)),
                    Effect::Undelivered | Effect::StrayBearer => lease.leave(now),
                    Effect::None | Effect::BearerGone => lease.phase = Phase::Allocated,
                }
                self.fail_to_acquire(now, action.name(), failure);
            }
            (_, Effect::TmgiGone) => self.lose_tmgi(now, at, "lost", &failure.words),
            (_, Effect::BearerGone) => self.lose_bearer(now, at, "lost", &failure.words),
            (Action::Renew(_), _) => {
                lease.failed_renewal.get_or_insert_default().after_refusal(now);
                self.problem = Some(self.report_failure(action.name(), failure));
            }
            (Action::Modify { .. }, _) => {
                lease.change_backoff.after_refusal(now);
                self.problem = Some(self.report_failure(action.name(), failure));
            }
            (Action::Check(..), _) if failure.is_about_the_request() => lease.needs_check = false,
            (Action::Check(..), _) | (_, Effect::Undelivered) => lease.backoff.after_refusal(now),
            _ => {
                // Giving back the TMGI ends its bearer too.
                if let Phase::Leaving { flow, .. } = &mut lease.phase {
                    *flow = None;
                }
                lease.backoff.after_refusal(now);
                self.report_failure(action.name(), failure);
            }
        }
    }

    pub fn take_notification(&mut self, now: Nanos, notification: &Notification) {
        let is_meant = |lease: &Lease| lease.tmgi == *notification.tmgi();
        let Some(at) = self.leases.iter().position(is_meant) else { return };
        let lease = &mut self.leases[at];
        let flow = lease.activated().map(|bearer| &bearer.flow);
        match (notification, &lease.phase) {
            (Notification::TmgiExpired(_), _) => {
                self.lose_tmgi(now, at, "tmgi_expired", "the BM-SC says that its TMGI has expired")
            }
            (_, Phase::Activating) => {
                drop(lease.early_notifications.try_push(notification.clone()))
            }
            (Notification::Activated(id), Phase::Starting { bearer, .. })
                if id.flow == bearer.flow =>
            {
                (lease.phase, self.is_changed) = (Phase::Ready(bearer.clone()), true)
            }
            (Notification::Ended(id, words), _) if Some(&id.flow) == flow => {
                self.lose_bearer(now, at, "terminated", words)
            }
            _ => {}
        }
    }

    /// What `host` gave before a restart must not even be given back: another may have it now.
    pub fn take_restart_counter(&mut self, now: Nanos, host: &Name, counter: u32) {
        let is_gone =
            |it: &Lease| it.host == *host && it.restart_counter.is_some_and(|old| old < counter);
        while let Some(at) = self.leases.iter().position(is_gone) {
            self.lose_tmgi(now, at, "bmsc_restarted", "the BM-SC has restarted");
            self.backoff = Backoff::default();
        }
        for lease in self.leases.iter_mut().filter(|lease| lease.host == *host) {
            let old = lease.restart_counter.replace(counter);
            lease.needs_check |= old.is_some_and(|old| old != counter);
            self.is_changed |= old != Some(counter);
        }
    }

    /// Notifications may have been missed.
    pub fn doubt(&mut self) {
        self.leases.iter_mut().for_each(|lease| lease.needs_check = true);
    }

    /// Takes whether a request has got through to `host`. Behind an agent, that is the only sign of
    /// whether its notifications can.
    pub fn take_delivery(&mut self, now: Nanos, host: &Name, undelivered: Option<&Failure>) {
        for lease in self.leases.iter_mut().filter(|lease| lease.host == *host) {
            let Some(Failure { words, .. }) = undelivered else {
                lease.cut_off_since = None;
                continue;
            };
            if lease.cut_off_since.is_none() && lease.is_active() {
                (self.problem, self.is_changed) =
                    (Some(format!("{host} cannot be reached: {words}")), true);
            }
            lease.cut_off_since.get_or_insert(now);
            lease.needs_check = true;
        }
    }

    /// What has waited for want of a way to the BM-SC need wait no longer.
    pub fn stop_waiting(&mut self, now: Nanos) {
        self.backoff.cut_short(now);
        for lease in &mut self.leases {
            lease.failed_renewal.iter_mut().for_each(|backoff| backoff.cut_short(now));
            lease.change_backoff.cut_short(now);
            if lease.is_active() {
                lease.backoff.cut_short(now);
            }
        }
    }
}
