//! The requests that can be due for one lease.

use super::action::{Action, BearerId, Modification};
use super::lease::{Activated, Lease, Ownership, Phase};
use crate::clock::Nanos;
use crate::config::{BearerRequest, Name};
use arrayvec::ArrayVec;

impl Lease {
    /// Returns a renewal if one is due. Renewal starts once half of the TMGI's lifetime has passed.
    pub fn renewal(&self, now: Nanos) -> Option<Action> {
        let term = self.term?;
        let is_due = term.have_quarters_elapsed(2, now)
            && self.failed_renewal.is_none_or(|backoff| backoff.has_elapsed(now));
        (is_due && !self.is_leaving()).then(|| Action::Renew(self.tmgi.clone()))
    }

    /// If the lease is in the phase `Allocated`, moves it to `Activating` and returns the
    /// activation to send.
    pub fn start_activation(&mut self, wanted: &BearerRequest, now: Nanos) -> Option<Action> {
        if !matches!(self.phase, Phase::Allocated) {
            return None;
        }
        if self.is_tmgi_in_doubt {
            return self.confirmation(now);
        }
        self.phase = Phase::Activating;
        self.early_notifications = ArrayVec::new();
        Some(Action::Activate(self.tmgi.clone(), wanted.clone()))
    }

    /// Returns the confirmation of the TMGI, unless its backoff is still running.
    fn confirmation(&self, now: Nanos) -> Option<Action> {
        self.backoff.has_elapsed(now).then(|| Action::Confirm(self.tmgi.clone()))
    }

    /// Returns a modification if the area or the allocation and retention priority (ARP) differs
    /// from `wanted`, and marks the change as unconfirmed.
    pub fn start_modification(&mut self, wanted: &BearerRequest, now: Nanos) -> Option<Action> {
        let Phase::Active(bearer) = &mut self.phase else { return None };
        let granted = &bearer.grant.request;
        let with_areas = !granted.has_same_area_as(wanted) || bearer.are_areas_in_doubt;
        let with_qos = !granted.has_same_priority_as(wanted) || bearer.is_priority_in_doubt;
        let is_due = (with_areas || with_qos) && self.change_backoff.has_elapsed(now);
        if !is_due {
            return None;
        }
        if self.is_tmgi_in_doubt {
            return self.confirmation(now);
        }
        let modification = Modification {
            id: BearerId { tmgi: self.tmgi.clone(), flow: bearer.flow.clone() },
            to: wanted.with_fixed_values_of(granted),
            with_areas,
            with_qos,
            follows_unconfirmed_change: !bearer.is_certain(),
        };
        bearer.are_areas_in_doubt = with_areas;
        bearer.is_priority_in_doubt = with_qos;
        Some(Action::Modify(modification))
    }

    /// Returns a subscription to the events of the active bearer, if one is due.
    pub fn start_subscription(&mut self, notify_url: &Name, now: Nanos) -> Option<Action> {
        let Phase::Active(bearer) = &self.phase else { return None };
        if !self.subscriptions.is_request_due(notify_url, now)
            || self.ownership == Ownership::Denied
        {
            return None;
        }
        if self.is_tmgi_in_doubt {
            return self.confirmation(now);
        }
        Some(self.subscriptions.start_request(&bearer.grant, notify_url))
    }

    /// Returns the check, the deletion of a subscription, the deactivation or the TMGI release that is
    /// due, if any. These actions do not depend on the wanted parameters.
    pub fn maintenance_action(&self, now: Nanos) -> Option<Action> {
        if !self.backoff.has_elapsed(now) {
            return None;
        }
        let tmgi = || self.tmgi.clone();
        let action = match (&self.phase, self.subscriptions.next_obsolete()) {
            (Phase::Active(Activated { grant, .. }), _) if self.needs_check => {
                Action::Check(self.bearer_id()?, grant.request.clone())
            }
            (_, Some(id)) => Action::Unsubscribe { tmgi: tmgi(), id: id.clone() },
            (Phase::Clearing { .. } | Phase::Leaving { flow: Some(_), .. }, _) => {
                Action::Deactivate(self.bearer_id()?)
            }
            (Phase::Leaving { flow: None, .. }, _) => Action::Deallocate(tmgi()),
            _ => return None,
        };
        if self.is_tmgi_in_doubt {
            return self.confirmation(now);
        }
        // Release nothing while the host is unreachable. It may have restarted, and allocated the
        // TMGI to another client.
        let must_wait = self.is_leaving() && self.cut_off_since.is_some();
        (!must_wait).then_some(action)
    }
}
