//! The MB2-C client, which manages all the bearers of one `[mb2c]` table.
//!
//! A lease is an allocated TMGI with its MBMS bearer. A grant is what the sidecar needs in order to
//! send on that bearer, such as the tunnel address. The client stores a lease before requesting the
//! activation, and withdraws a grant from the sidecar before deactivating the bearer.

use super::action::{Action, Success};
use super::bearer::Bearer;
use super::exchange::{Answer, Exchange, ExchangeEvent};
use super::failure::{Effect, Failure};
use super::lease::{Lease, Resumption};
use crate::clock::{Nanos, SECOND};
use crate::config::{BearerRequest, Grant, Mb2cConfig, Name};
use crate::pipeline::{Activation, Event};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// If a Diameter peer cannot deliver an allocation request to any BM-SC, the client moves to the
/// next configured peer, but only once the connection has been open for this long.
const MIN_TIME_ON_PEER: Nanos = 5 * SECOND;
/// After an undelivered request, the next heartbeat is due within this time.
const HEARTBEAT_AFTER_UNDELIVERED: Nanos = 2 * SECOND;
/// A peer in the state REOPEN discards requests for two of its watchdog intervals (RFC 3539 3.4.1).
/// This covers the usual interval of 30 s. A peer that is silent for longer counts as faulty.
const MAX_REOPEN_TIME: Nanos = 90 * SECOND;
/// freeDiameter leaves REOPEN after a few round trips, but drops the answers that it has for the client
/// until then. The first heartbeats are repeated after this time, instead of waiting for their timeout.
const REPEAT_AFTER_REOPEN: Nanos = SECOND / 2;

/// The services that a [`Client`] needs from the sidecar. Errors are human-readable messages.
pub trait Sidecar {
    /// Stores each named bearer's leases as JSON, in one transaction. `None` deletes a bearer's
    /// leases.
    fn store(&mut self, leases: &BTreeMap<Name, Option<String>>) -> Result<(), String>;
    /// Applies a grant to a bearer, or withdraws the bearer's grant if `grant` is `None`.
    /// Withdrawing cannot fail.
    fn apply_grant(&mut self, bearer: &Name, grant: Option<&Grant>) -> Result<(), String>;
    /// Publishes a bearer's activation status and its new events.
    fn publish_status(&mut self, bearer: &Name, status: Option<Activation>, events: Vec<Event>);
}

#[derive(Default)]
struct TrackedBearer {
    bearer: Bearer,
    /// The leases as last serialized for the store.
    stored: Option<String>,
    /// The grant that the sidecar is using.
    applied_grant: Option<Grant>,
}

pub struct Client {
    name: Name,
    pub exchange: Exchange,
    bearers: BTreeMap<Name, TrackedBearer>,
    /// Changes to the leases that have not been stored yet, by bearer.
    pending_writes: BTreeMap<Name, Option<String>>,
    /// When the current connection opened.
    opened_at: Nanos,
    next_heartbeat: Nanos,
    /// When the bearers on another Origin-Host's TMGIs are checked again. This is separate from the
    /// heartbeats, which become more frequent during a fault.
    next_check_of_shared_tmgis: Nanos,
    /// Set until the first round of heartbeats (one to each BM-SC) on a connection has finished. No
    /// other new request is sent until then, because the BM-SC may have restarted.
    awaits_first_heartbeats: bool,
    /// When to repeat the first heartbeats if the peer seems to be in the state REOPEN.
    repeat_heartbeats_at: Option<Nanos>,
    /// The first failure in the last completed round of heartbeats.
    pub heartbeat_problem: Option<String>,
    /// The first failure in the current round of heartbeats.
    new_heartbeat_problem: Option<String>,
}

impl Client {
    /// Creates a client. Here and in the other methods, `now` is the time since the Unix epoch.
    /// `restart_counter` is the client's own Restart-Counter.
    pub fn new(
        name: Name,
        config: Arc<Mb2cConfig>,
        restart_counter: u32,
        now: Nanos,
        seed: u64,
    ) -> Self {
        Self {
            name,
            exchange: Exchange::new(config, restart_counter, now, seed),
            bearers: BTreeMap::new(),
            pending_writes: BTreeMap::new(),
            opened_at: 0,
            next_heartbeat: 0,
            next_check_of_shared_tmgis: 0,
            awaits_first_heartbeats: false,
            repeat_heartbeats_at: None,
            heartbeat_problem: None,
            new_heartbeat_problem: None,
        }
    }

    /// Restores the leases that an earlier run stored for a bearer, and returns the grant to start
    /// with.
    pub fn resume(
        &mut self,
        now: Nanos,
        name: Name,
        stored: String,
        resumption: Resumption,
    ) -> serde_json::Result<Option<Grant>> {
        let mut bearer = Bearer::resumed(serde_json::from_str(&stored)?, now, resumption);
        for lease in &mut bearer.leases {
            lease.origin_host.get_or_insert_with(|| self.exchange.origin_host().clone());
        }
        let grant = bearer.grant().cloned();
        let tracked = TrackedBearer { bearer, stored: Some(stored), applied_grant: grant.clone() };
        self.bearers.insert(name, tracked);
        Ok(grant)
    }

    /// Sets the parameters that a bearer should have. `None` releases the bearer.
    pub fn want(&mut self, bearer: Name, wanted: Option<BearerRequest>) {
        self.bearers.entry(bearer).or_default().bearer.want(wanted);
    }

    /// Sets the parameters of all the bearers at once, and releases every bearer that is not in
    /// `wanted`.
    pub fn want_only(&mut self, wanted: BTreeMap<Name, BearerRequest>) {
        for (name, tracked) in &mut self.bearers {
            if !wanted.contains_key(name) {
                tracked.bearer.want(None);
            }
        }
        for (name, request) in wanted {
            self.want(name, Some(request));
        }
    }

    pub fn tmgis_held(&self) -> usize {
        self.bearers.values().map(|tracked| tracked.bearer.leases.len()).sum()
    }

    /// Handles the exchange's queued events and expired timers, and updates the sidecar. Sends no
    /// MB2-C requests.
    pub fn process_events(&mut self, now: Nanos, sidecar: &mut impl Sidecar) {
        while let Some(event) = self.exchange.events.pop_front() {
            self.handle_event(now, event);
        }
        // Until the peer has answered once, its silence says nothing about the BM-SCs behind it.
        let may_be_reopening = !self.exchange.is_open() || now < self.opened_at + MAX_REOPEN_TIME;
        if may_be_reopening && !self.exchange.has_had_answer {
            self.for_each_bearer(|bearer| bearer.postpone_fail_over(now));
        }
        self.for_each_bearer(|bearer| bearer.prune_leases(now));
        while self.bearers.values().any(|tracked| tracked.bearer.is_changed) {
            // A storage error is ignored here: broadcasting on a bearer whose lease is not stored
            // is better than not broadcasting.
            let _ = self.store(sidecar);
            self.update_sidecar(now, sidecar);
        }
        self.bearers.retain(|_, tracked| !tracked.bearer.is_finished());
    }

    /// Calls [`Self::process_events`], and then sends the requests that are due, renewals first.
    /// Call this after any input, and every 100 ms.
    pub fn process_and_send(&mut self, now: Nanos, sidecar: &mut impl Sidecar) {
        self.process_events(now, sidecar);
        self.send_heartbeats(now);
        if now >= self.next_check_of_shared_tmgis {
            self.for_each_bearer(Bearer::schedule_checks_of_shared_tmgis);
            self.next_check_of_shared_tmgis = now + self.heartbeat_interval();
        }
        let free_slots = self.exchange.free_request_slots();
        let mut actions = Vec::new();
        if !self.awaits_first_heartbeats {
            // The first pass takes only renewals, so that other requests cannot use up
            // `free_slots`.
            for only_renewal in [true, false] {
                for (name, TrackedBearer { bearer, .. }) in &mut self.bearers {
                    while actions.len() < free_slots {
                        let Some((action, host)) = bearer.start_next_action(now, only_renewal)
                        else {
                            break;
                        };
                        actions.push((name.clone(), action, host));
                    }
                }
            }
        }
        let store_result = self.store(sidecar);
        for (bearer, action, host) in actions {
            match (&store_result, &action) {
                // An activation is sent only if its lease is stored. The bearer would otherwise be
                // forgotten after a restart. The same goes for a release, because an instance that
                // cannot store may have a successor that is using the bearer.
                (
                    Err(problem),
                    Action::Activate(..) | Action::Deactivate(_) | Action::Deallocate(_),
                ) => {
                    let failure = Failure::new("storage", problem, Effect::None);
                    let answer = Answer::failed(action, now, host, failure);
                    self.exchange.events.push_back(ExchangeEvent::Answer(Some(bearer), answer));
                }
                _ => self.exchange.send_request(now, Some(bearer), action, host),
            }
        }
    }

    fn for_each_bearer(&mut self, change: impl Fn(&mut Bearer)) {
        for tracked in self.bearers.values_mut() {
            change(&mut tracked.bearer);
        }
    }

    fn handle_event(&mut self, now: Nanos, event: ExchangeEvent) {
        match event {
            ExchangeEvent::Opened => {
                self.opened_at = now;
                self.next_heartbeat = now;
                self.awaits_first_heartbeats = true;
                self.repeat_heartbeats_at = Some(now + REPEAT_AFTER_REOPEN);
                let origin_host = self.exchange.origin_host().clone();
                self.for_each_bearer(|bearer| bearer.review_ownership(&origin_host));
                self.for_each_bearer(|bearer| bearer.schedule_checks());
                self.for_each_bearer(|bearer| bearer.end_backoffs(now));
            }
            ExchangeEvent::Answer(bearer, answer) => self.handle_answer(now, bearer, answer),
            ExchangeEvent::Notification(notification) => {
                self.for_each_bearer(|bearer| bearer.handle_notification(now, &notification))
            }
            ExchangeEvent::RestartCounter(host, counter) => {
                self.for_each_bearer(|bearer| bearer.handle_restart_counter(now, &host, counter))
            }
        }
    }

    fn handle_answer(&mut self, now: Nanos, bearer: Option<Name>, answer: Answer) {
        let undelivered =
            answer.outcome.as_ref().err().filter(|failure| failure.effect == Effect::Undelivered);
        self.for_each_bearer(|bearer| bearer.record_reachability(now, &answer.host, undelivered));
        if undelivered.is_some() {
            self.next_heartbeat = self.next_heartbeat.min(now + HEARTBEAT_AFTER_UNDELIVERED);
        }
        match (&answer.action, &answer.outcome) {
            // An allocation is not addressed to a particular BM-SC, so an undelivered one means
            // that this peer cannot reach any BM-SC.
            (Action::Allocate, _) if undelivered.is_some() => {
                let may_switch_peer =
                    answer.asked >= self.opened_at && now >= self.opened_at + MIN_TIME_ON_PEER;
                if may_switch_peer && self.exchange.config.peer.len() > 1 {
                    self.exchange.disconnect(now);
                }
            }
            // If the newly allocated TMGI is one that the client already holds, the BM-SC must have
            // restarted. This detects the restart even if the BM-SC sends no Restart-Counter.
            (Action::Allocate, Ok(Success::Tmgi { tmgi, .. })) => self.for_each_bearer(|bearer| {
                if let Some(index) = bearer.leases.iter().position(|lease| lease.tmgi == *tmgi) {
                    bearer.lose_tmgi(
                        now,
                        index,
                        "lost",
                        "the BM-SC has allocated the bearer's TMGI a second time",
                    );
                }
            }),
            _ => {}
        }
        match bearer {
            Some(name) => {
                let bearer = &mut self.bearers.entry(name).or_default().bearer;
                bearer.handle_answer(now, self.exchange.origin_host(), answer)
            }
            None => self.handle_heartbeat_answer(now, answer),
        }
    }

    fn handle_heartbeat_answer(&mut self, now: Nanos, answer: Answer) {
        let is_round_complete = !self.has_pending_heartbeat();
        let is_from_this_connection = answer.asked >= self.opened_at;
        if is_round_complete && is_from_this_connection {
            self.awaits_first_heartbeats = false;
        }
        if let Err(failure) = &answer.outcome
            && self.new_heartbeat_problem.is_none()
        {
            let problem = format!("{} failed: {}", answer.action.name(), failure.description);
            self.new_heartbeat_problem = Some(problem);
        }
        if is_round_complete {
            let was_failing = self.heartbeat_problem.is_some();
            self.heartbeat_problem = self.new_heartbeat_problem.take();
            if was_failing && self.heartbeat_problem.is_none() {
                self.for_each_bearer(|bearer| bearer.end_backoffs(now));
            }
        }
    }

    /// Whether a heartbeat is unanswered, or its answer is still queued.
    fn has_pending_heartbeat(&self) -> bool {
        let is_heartbeat_answer =
            |event: &ExchangeEvent| matches!(event, ExchangeEvent::Answer(None, _));
        self.exchange.pending().any(|action| matches!(action, Action::Heartbeat))
            || self.exchange.events.iter().any(is_heartbeat_answer)
    }

    /// If heartbeats are due, sends one to each BM-SC that allocated one of the client's TMGIs. If
    /// the client holds no TMGI, sends one heartbeat to the default destination.
    fn send_heartbeats(&mut self, now: Nanos) {
        let is_repeat_due = self.repeat_heartbeats_at.take_if(|time| now >= *time).is_some();
        if is_repeat_due && self.exchange.has_only_been_probed() {
            self.exchange.abandon_heartbeats();
            self.next_heartbeat = now;
        }
        if self.has_pending_heartbeat() || !self.exchange.is_open() || now < self.next_heartbeat {
            return;
        }
        let leases = self.bearers.values().flat_map(|tracked| &tracked.bearer.leases);
        let mut hosts: BTreeSet<_> = leases.map(|lease| Some(lease.host.clone())).collect();
        if hosts.is_empty() {
            hosts.insert(None);
        }
        for host in hosts {
            self.exchange.send_request(now, None, Action::Heartbeat, host);
        }
        self.next_heartbeat = now + self.heartbeat_interval();
    }

    fn heartbeat_interval(&self) -> Nanos {
        Nanos::from(self.exchange.config.heartbeat_s) * SECOND
    }

    /// Stores the leases that have changed, and those that an earlier attempt failed to store.
    fn store(&mut self, sidecar: &mut impl Sidecar) -> Result<(), String> {
        for (name, tracked) in
            self.bearers.iter_mut().filter(|(_, tracked)| tracked.bearer.is_changed)
        {
            let json = to_json(&tracked.bearer.leases);
            if json != tracked.stored {
                tracked.stored.clone_from(&json);
                self.pending_writes.insert(name.clone(), json);
            }
        }
        if !self.pending_writes.is_empty() {
            sidecar.store(&self.pending_writes)?;
            self.pending_writes.clear();
        }
        Ok(())
    }

    /// Applies changed grants to the sidecar, and publishes the bearers' statuses. Ended grants are
    /// withdrawn first, because a new bearer may have been given the same tunnel address.
    fn update_sidecar(&mut self, now: Nanos, sidecar: &mut impl Sidecar) {
        for (name, TrackedBearer { bearer, applied_grant, .. }) in &mut self.bearers {
            if bearer.is_changed && bearer.grant() != applied_grant.as_ref() {
                // The result is ignored, because this only withdraws a grant or changes its service
                // areas or priority. Neither change needs a resource that could be unavailable.
                let _ = sidecar.apply_grant(name, bearer.grant());
                *applied_grant = bearer.grant().cloned();
            }
        }
        let mut has_rejected_grant = false;
        for (name, TrackedBearer { bearer, applied_grant, .. }) in &mut self.bearers {
            if !bearer.is_changed {
                continue;
            }
            bearer.is_changed = false;
            let Some(ready_grant) = bearer.ready_grant() else {
                let events = std::mem::take(&mut bearer.events);
                sidecar.publish_status(name, bearer.status(&self.name), events);
                continue;
            };
            let result = sidecar.apply_grant(name, Some(ready_grant));
            has_rejected_grant |= result.is_err();
            // This sets `is_changed` again, so the next `update_sidecar` publishes the status and
            // the events.
            bearer.commit_ready_grant(now, result);
            bearer.prune_leases(now);
            *applied_grant = bearer.grant().cloned();
        }
        // The sidecar rejects a grant if another bearer has the same tunnel address. That other
        // bearer may have ended at the BM-SC unnoticed, so check that every bearer still exists.
        if has_rejected_grant {
            self.for_each_bearer(|bearer| bearer.schedule_checks());
        }
    }
}

/// Returns the grant that [`Client::resume`] would return for a bearer's stored leases.
pub fn stored_grant(
    stored: &str,
    now: Nanos,
    resumption: Resumption,
) -> serde_json::Result<Option<Grant>> {
    Ok(Bearer::resumed(serde_json::from_str(stored)?, now, resumption).grant().cloned())
}

fn to_json(leases: &[Lease]) -> Option<String> {
    (!leases.is_empty()).then(|| serde_json::to_string(leases).expect("a lease has no maps"))
}
