//! The MB2-C client of one `[mb2c]` table. It connects the table's keeper to the Diameter exchange,
//! and uses heartbeats to find out when a BM-SC has restarted or cannot be reached.

use super::exchange::{Exchange, ExchangeEvent};
use crate::activation::{Action, Answer, Keeper, Ownership, Sidecar, StartedAction};
use crate::clock::{Nanos, SECOND};
use crate::config::{LinkId, Mb2cConfig, Name, Protocol};
use std::collections::BTreeSet;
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

pub struct Client {
    pub keeper: Keeper,
    pub exchange: Exchange,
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
            keeper: Keeper::new(
                LinkId { protocol: Protocol::Mb2c, name },
                Some(config.origin_host.clone()),
            ),
            exchange: Exchange::new(config, restart_counter, now, seed),
            opened_at: 0,
            next_heartbeat: 0,
            next_check_of_shared_tmgis: 0,
            awaits_first_heartbeats: false,
            repeat_heartbeats_at: None,
            heartbeat_problem: None,
            new_heartbeat_problem: None,
        }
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
            self.keeper.for_each_bearer(|bearer| bearer.postpone_fail_over(now));
        }
        self.keeper.commit(now, sidecar);
    }

    /// Calls [`Self::process_events`], and then sends the requests that are due.
    /// Call this after any input, and every 100 ms.
    pub fn process_and_send(&mut self, now: Nanos, sidecar: &mut impl Sidecar) {
        self.process_events(now, sidecar);
        self.send_heartbeats(now);
        if now >= self.next_check_of_shared_tmgis {
            // The notifications about these bearers may go to the other Origin-Host.
            for lease in self.keeper.leases_mut() {
                lease.needs_check |= lease.ownership == Ownership::Shared;
            }
            self.next_check_of_shared_tmgis = now + self.heartbeat_interval();
        }
        let limit =
            if self.awaits_first_heartbeats { 0 } else { self.exchange.free_request_slots() };
        for started in self.keeper.start_actions(now, limit, |_| true, sidecar) {
            let StartedAction { bearer, action, host, .. } = started;
            self.exchange.send_request(now, Some(bearer), action, host);
        }
    }

    fn handle_event(&mut self, now: Nanos, event: ExchangeEvent) {
        match event {
            ExchangeEvent::Opened => {
                self.opened_at = now;
                self.next_heartbeat = now;
                self.awaits_first_heartbeats = true;
                self.repeat_heartbeats_at = Some(now + REPEAT_AFTER_REOPEN);
                self.review_ownership();
                self.keeper.schedule_checks();
                self.keeper.for_each_bearer(|bearer| bearer.end_backoffs(now));
            }
            ExchangeEvent::Answer(bearer, answer) => self.handle_answer(now, bearer, answer),
            ExchangeEvent::Notification(notification) => {
                self.keeper.for_each_bearer(|bearer| bearer.handle_notification(now, &notification))
            }
            ExchangeEvent::RestartCounter(host, counter) => self
                .keeper
                .for_each_bearer(|bearer| bearer.handle_restart_counter(now, &host, counter)),
        }
    }

    /// Finds the TMGIs that were allocated to an Origin-Host other than that of the connection.
    fn review_ownership(&mut self) {
        let origin_host = self.exchange.origin_host();
        self.keeper.identity = Some(origin_host.clone());
        for lease in self.keeper.leases_mut() {
            let owner = lease.identity.as_ref();
            lease.review_ownership(
                owner.is_none_or(|owner| owner.eq_ignore_ascii_case(origin_host)),
            );
        }
    }

    fn handle_answer(&mut self, now: Nanos, bearer: Option<Name>, answer: Answer) {
        if answer.undelivered().is_some() {
            self.handle_undelivered(now, &answer);
        }
        if bearer.is_none() {
            self.handle_heartbeat_answer(now, &answer);
        }
        self.keeper.handle_answer(now, bearer, answer);
    }

    fn handle_undelivered(&mut self, now: Nanos, answer: &Answer) {
        self.next_heartbeat = self.next_heartbeat.min(now + HEARTBEAT_AFTER_UNDELIVERED);
        // If a Diameter agent lies between the two, this is the only sign that the BM-SC's
        // notifications may not be reaching the client.
        for lease in self.keeper.leases_mut().filter(|lease| lease.host == answer.host) {
            lease.needs_check = true;
        }
        // An allocation is not addressed to a particular BM-SC, so an undelivered one means that this
        // peer cannot reach any BM-SC.
        let should_switch_peer = matches!(answer.action, Action::Allocate)
            && answer.asked >= self.opened_at
            && now >= self.opened_at + MIN_TIME_ON_PEER;
        if should_switch_peer && self.exchange.config.peer.len() > 1 {
            self.exchange.disconnect(now);
        }
    }

    fn handle_heartbeat_answer(&mut self, now: Nanos, answer: &Answer) {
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
                self.keeper.for_each_bearer(|bearer| bearer.end_backoffs(now));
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
        let leases = self.keeper.leases();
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
}
