//! Applies the network's notifications to a configured bearer's leases, and also what mb2u infers
//! about the network's restarts and outages.

use super::Bearer;
use crate::activation::backoff::Backoff;
use crate::activation::lease::{Lease, Phase};
use crate::activation::{BearerId, Failure, Notification};
use crate::clock::Nanos;
use crate::config::{Hex, Name};

impl Bearer {
    pub fn handle_notification(&mut self, now: Nanos, notification: &Notification) {
        let has_same_tmgi = |lease: &Lease| lease.tmgi == *notification.tmgi();
        let Some(index) = self.leases.iter().position(has_same_tmgi) else { return };
        let lease = &mut self.leases[index];
        let flow = lease.activated().map(|bearer| bearer.flow.clone());
        let is_current = |id: &BearerId| Some(&id.flow) == flow.as_ref();
        match (notification, &mut lease.phase) {
            (Notification::TmgiExpired(_), _) => {
                let node = self.protocol.node();
                let description = format!("the {node} reports that the TMGI has expired");
                self.lose_tmgi(now, index, "tmgi_expired", &description)
            }
            (_, Phase::Activating) => {
                // Keep the notification until the activation is answered. If the list is full, the
                // notification is dropped.
                let _ = lease.early_notifications.try_push(notification.clone());
            }
            (Notification::Activated(id), Phase::Starting { bearer, .. }) if is_current(id) => {
                lease.phase = Phase::Ready(bearer.clone());
                self.is_changed = true;
            }
            (Notification::Ended(id, cause), _) if is_current(id) => {
                self.lose_bearer(now, index, "terminated", cause)
            }
            (Notification::Stopped(id, cause), _) if is_current(id) => {
                self.abandon_bearer(now, index, "terminated", cause)
            }
            (
                Notification::TunnelChanged(id, address),
                Phase::Ready(bearer) | Phase::Active(bearer),
            ) if is_current(id) => {
                self.is_changed |= bearer.grant.address != *address;
                bearer.grant.address = *address;
            }
            _ => {}
        }
    }

    /// Handles the allocation of `tmgi`, which ends any older lease of the same TMGI.
    pub fn handle_reallocated_tmgi(&mut self, now: Nanos, tmgi: &Hex) {
        if let Some(index) = self.leases.iter().position(|lease| lease.tmgi == *tmgi) {
            let node = self.protocol.node();
            let description = format!("the {node} has allocated the bearer's TMGI a second time");
            self.lose_tmgi(now, index, "lost", &description);
        }
    }

    /// Handles the creation of a session by `host`, which ends any older session that had the same
    /// reference there. Returns whether a request that was meant for the older session may have changed
    /// or deleted the new one.
    pub fn handle_reused_reference(&mut self, now: Nanos, host: &Name, reference: &Hex) -> bool {
        let has_reference = |lease: &Lease| lease.host == *host && lease.flow() == Some(reference);
        let Some(index) = self.leases.iter().position(has_reference) else { return false };
        let lease = &self.leases[index];
        let may_have_been_misdirected = match lease.activated() {
            Some(bearer) => !bearer.is_certain(),
            None => lease.asked.is_some(),
        };
        let description = "the MB-SMF has given the session's reference to another session";
        self.lose_bearer(now, index, "lost", description);
        may_have_been_misdirected
    }

    /// Makes the new bearer on `tmgi` request its area and its priority again, which also shows whether
    /// it still exists.
    pub fn doubt_parameters(&mut self, tmgi: &Hex) {
        for lease in self.leases.iter_mut().filter(|lease| lease.tmgi == *tmgi) {
            if let Phase::Ready(bearer) = &mut lease.phase {
                bearer.are_areas_in_doubt = true;
                bearer.is_priority_in_doubt = true;
            }
        }
    }

    /// Records that `host` no longer has the subscription that had this ID.
    pub fn forget_subscription(&mut self, host: &Name, id: &Name) {
        for lease in self.leases.iter_mut().filter(|lease| lease.host == *host) {
            self.is_changed |= lease.subscriptions.forget(id);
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

    /// Makes the time for which each host has been unreachable start again.
    pub fn postpone_fail_over(&mut self, now: Nanos) {
        for since in self.leases.iter_mut().filter_map(|lease| lease.cut_off_since.as_mut()) {
            *since = now;
        }
    }

    /// Records whether a request reached `host`. `undelivered` is `None` if the request arrived, and
    /// otherwise the failure.
    pub fn record_reachability(&mut self, now: Nanos, host: &Name, undelivered: Option<&Failure>) {
        for lease in self.leases.iter_mut().filter(|lease| lease.host == *host) {
            let Some(failure) = undelivered else {
                lease.cut_off_since = None;
                continue;
            };
            if lease.cut_off_since.is_none() && lease.is_active() {
                self.problem = Some(format!(
                    "the {} {host} cannot be reached: {}",
                    self.protocol.node(),
                    failure.description
                ));
                self.is_changed = true;
            }
            lease.cut_off_since.get_or_insert(now);
        }
    }

    /// Ends the backoffs early, because the network is reachable again. The delay before a
    /// deactivation or a TMGI's release is not shortened.
    pub fn end_backoffs(&mut self, now: Nanos) {
        self.backoff.end_early(now);
        for lease in &mut self.leases {
            let failed = [&mut lease.failed_renewal, &mut lease.subscriptions.failed_request];
            for backoff in failed.into_iter().flatten() {
                backoff.end_early(now);
            }
            lease.change_backoff.end_early(now);
            if lease.is_active() {
                lease.backoff.end_early(now);
            }
        }
    }
}
