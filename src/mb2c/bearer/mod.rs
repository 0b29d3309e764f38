//! One bearer of the configuration: what is wanted, the leases that it has, and the next step.
//!
//! It has at most one lease that is active, at most one that is coming to replace it, and any
//! number that are being given back. `news` takes what the BM-SC says.

mod news;

use super::action::Action;
use super::backoff::Backoff;
use super::failure::{Effect, Failure};
use super::lease::{Lease, Phase};
use crate::clock::{Nanos, SECOND};
use crate::config::{BearerRequest, Grant, Hex, Name};
use crate::pipeline::{Activation, ActivationState, Event, EventKind};

#[derive(Default)]
pub struct Bearer {
    wanted: Option<BearerRequest>,
    pub leases: Vec<Lease>,
    is_allocating: bool,
    /// For allocating and activating.
    backoff: Backoff,
    problem: Option<String>,
    is_refused: bool,
    activations: u64,
    refusals: u64,
    /// Whether its leases or its status may have changed since the caller last looked.
    pub is_changed: bool,
    pub events: Vec<Event>,
}

impl Bearer {
    pub fn resumed(mut leases: Vec<Lease>, now: Nanos) -> Self {
        leases.iter_mut().for_each(|lease| lease.resume(now));
        Self { leases, is_changed: true, ..Self::default() }
    }

    pub fn want(&mut self, wanted: Option<BearerRequest>) {
        if wanted != self.wanted {
            (self.wanted, self.backoff, self.is_changed) = (wanted, Backoff::default(), true);
            (self.problem, self.is_refused) = (None, false);
            self.leases.iter_mut().for_each(|lease| lease.change_backoff = Backoff::default());
        }
    }

    /// Whether nothing is wanted, held or on its way.
    pub fn is_finished(&self) -> bool {
        self.wanted.is_none() && self.leases.is_empty() && !self.is_allocating
    }

    fn active(&self) -> Option<&Lease> {
        self.leases.iter().find(|lease| lease.is_active())
    }

    /// What may carry conversations.
    pub fn grant(&self) -> Option<&Grant> {
        Some(&self.active()?.activated()?.grant)
    }

    /// What is to take its place, if the sidecar can use it.
    pub fn offer(&self) -> Option<&Grant> {
        self.leases.iter().find_map(|lease| match &lease.phase {
            Phase::Ready(bearer) => Some(&bearer.grant),
            _ => None,
        })
    }

    pub fn settle_offer(&mut self, now: Nanos, taken: Result<(), String>) {
        let is_ready = |lease: &Lease| matches!(lease.phase, Phase::Ready(_));
        let Some(at) = self.leases.iter().position(is_ready) else { return };
        self.is_changed = true;
        if let Err(problem) = taken {
            self.leases[at].leave(now);
            let words = format!("what the BM-SC gave cannot be used: {problem}");
            return self.fail_to_acquire(now, "activation", &Failure::unusable(words));
        }
        self.leases.iter_mut().filter(|it| it.is_active()).for_each(|old| old.leave(now));
        let lease = &mut self.leases[at];
        if let Phase::Ready(bearer) = &lease.phase {
            lease.phase = Phase::Active(bearer.clone());
        }
        self.events.push(event(EventKind::BearerActivated, &lease.tmgi));
        (self.activations, self.is_refused) = (self.activations + 1, false);
    }

    fn needs_another(&self, now: Nanos) -> bool {
        let can_serve = |wanted| self.active().is_some_and(|it| it.can_serve(wanted, now));
        self.wanted.as_ref().is_some_and(|wanted| !can_serve(wanted))
    }

    fn coming(&self) -> usize {
        self.leases.iter().filter(|lease| !lease.is_active() && !lease.is_leaving()).count()
    }

    fn is_as_wanted(&self) -> bool {
        self.grant().map(|grant| &grant.request) == self.wanted.as_ref()
    }

    /// Acts on the time, and on what is no longer wanted.
    pub fn tidy(&mut self, now: Nanos) {
        while let Some(at) = self.leases.iter().position(|lease| lease.is_over(now)) {
            self.lose_tmgi(now, at, "tmgi_expired", "its TMGI could not be renewed in time");
        }
        let needs_another = self.needs_another(now);
        for at in 0..self.leases.len() {
            let lease = &self.leases[at];
            let is_late =
                matches!(lease.phase, Phase::Starting { deadline, .. } if now >= deadline);
            let is_useful = match (&lease.phase, &self.wanted) {
                (Phase::Activating | Phase::Leaving { .. }, _) => continue,
                (_, None) => false,
                (Phase::Active(_), _) => true,
                // A late answer may have brought one too many.
                (Phase::Allocated, _) => needs_another && self.coming() == 1,
                (_, Some(wanted)) => lease.can_serve(wanted, now) && !is_late,
            };
            if !is_useful {
                self.leases[at].leave(now);
                self.is_changed = true;
            }
            if is_late {
                let words = "the BM-SC never said that the bearer is on the air";
                self.fail_to_acquire(now, "activation", &Failure::no_answer(words));
            }
        }
        let is_well = self
            .active()
            .is_some_and(|it| it.failed_renewal.is_none() && it.cut_off_since.is_none());
        if self.problem.is_some() && is_well && self.is_as_wanted() {
            (self.problem, self.is_changed) = (None, true);
        }
    }

    /// With the BM-SC that it is for, where that is settled.
    pub fn next_action(
        &mut self,
        now: Nanos,
        only_renewal: bool,
    ) -> Option<(Action, Option<Name>)> {
        let needs_another = self.needs_another(now);
        let to_acquire = self.wanted.as_ref().filter(|_| self.backoff.is_over(now));
        // One that is about to be replaced is changed only if that is refused.
        let to_modify = self.wanted.as_ref().filter(|_| !needs_another || self.is_refused);
        for lease in self.leases.iter_mut().filter(|lease| lease.asked.is_none()) {
            let mut action = lease.renewal(now);
            if action.is_none() && !only_renewal {
                action = (to_acquire.and_then(|wanted| lease.activation(wanted)))
                    .or_else(|| lease.modification(to_modify?, now))
                    .or_else(|| lease.chore(now));
            }
            if let Some(action) = action {
                (lease.asked, self.is_changed) = (Some(now), true);
                return Some((action, Some(lease.host.clone())));
            }
        }
        let is_under_way = self.is_allocating || self.coming() > 0;
        (needs_another && to_acquire.is_some() && !only_renewal && !is_under_way).then(|| {
            self.is_allocating = true;
            (Action::Allocate, None)
        })
    }

    /// `None` if it is not wanted.
    pub fn status(&self, mb2c: &Name) -> Option<Activation> {
        let wanted = self.wanted.as_ref()?;
        Some(Activation {
            mb2c: mb2c.clone(),
            state: ActivationState::of(self.grant(), wanted, self.is_refused),
            problem: self.problem.clone(),
            tmgi_expires: self.active().and_then(|lease| Some(lease.term?.until / SECOND)),
            activations: self.activations,
            refusals: self.refusals,
        })
    }

    fn report_failure(&mut self, what: &str, failure: &Failure) -> String {
        let detail = format!("{what} failed: {}", failure.words);
        self.events.push(Event {
            reason: Some(failure.reason),
            detail: Some(detail.as_str().into()),
            ..Event::new(EventKind::BearerRefused)
        });
        (self.refusals, self.is_changed) = (self.refusals + 1, true);
        detail
    }

    fn fail_to_acquire(&mut self, now: Nanos, what: &str, failure: &Failure) {
        (self.problem, self.is_refused) = (Some(self.report_failure(what, failure)), true);
        self.backoff.after_refusal(now);
    }

    /// Its TMGI stays, so that handsets need no other announcement.
    fn lose_bearer(&mut self, now: Nanos, at: usize, reason: &'static str, words: &str) {
        let lease = &mut self.leases[at];
        match std::mem::replace(&mut lease.phase, Phase::Allocated) {
            Phase::Active(_) => {
                let ended = event(EventKind::BearerEnded, &lease.tmgi);
                let detail = Some(words.into());
                self.events.push(Event { reason: Some(reason), detail, ..ended });
                self.problem = Some(format!("it has ended: {words}"));
                self.backoff.after_loss(now);
                // Its replacement is under way.
                if self.leases.iter().filter(|lease| !lease.is_leaving()).count() > 1 {
                    self.leases[at].leave(now);
                }
            }
            Phase::Starting { .. } | Phase::Ready(_) => {
                self.fail_to_acquire(now, "activation", &Failure::new(reason, words, Effect::None))
            }
            Phase::Leaving { deadline, .. } => {
                lease.phase = Phase::Leaving { flow: None, deadline }
            }
            // A BM-SC that takes back each TMGI at once must not be asked without a pause.
            Phase::Allocated | Phase::Activating => self.backoff.after_loss(now),
        }
        self.is_changed = true;
    }

    pub fn lose_tmgi(&mut self, now: Nanos, at: usize, reason: &'static str, words: &str) {
        self.lose_bearer(now, at, reason, words);
        self.leases.remove(at);
    }
}

fn event(kind: EventKind, tmgi: &Hex) -> Event {
    Event { tmgi: Some(tmgi.to_string().into()), ..Event::new(kind) }
}
