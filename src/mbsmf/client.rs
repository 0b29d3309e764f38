//! The client of one `[mbsmf]` table. It connects the table's keeper to the HTTP exchange, applies
//! notifications, and decides when to check that the sessions still exist.
//!
//! Unlike MB2-C, these APIs have no heartbeat and no Restart-Counter. So the client regularly checks
//! one session, and checks them all when it has a reason to suspect a loss.

use super::events::read_reports;
use super::exchange::{Completed, Exchange};
use super::json;
use super::transport::{Command, Input, Request, Response, ServerRequest};
use crate::activation::{
    Action, Answer, BearerId, CorrelationId, Effect, Failure, Keeper, Notification, Sidecar,
    StartedAction, Success,
};
use crate::clock::{Nanos, SECOND};
use crate::config::{Hex, LinkId, MbsmfConfig, Name, Protocol};
use crate::pipeline::{Event, EventKind};
use hyper::{Method, StatusCode};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// After an undelivered request, the next heartbeat is due within this time.
const HEARTBEAT_AFTER_UNDELIVERED: Nanos = 2 * SECOND;
/// If no request reaches a host for this long, notifications from it may have been lost too. One slow
/// answer among many does not count, or a busy MB-SMF would be given ever more checks.
const MIN_OUTAGE: Nanos = 3 * SECOND;

/// In every method, `now` is the time since the Unix epoch.
pub struct Client {
    pub keeper: Keeper,
    exchange: Exchange,
    /// The events about the connections, for the caller to take.
    pub events: Vec<Event>,
    pub rejected_notifications: u64,
    /// The responses to notifications. Each waits until its notification's effect has been stored.
    replies: Vec<(ServerRequest, Response)>,
    listener_problem: Option<String>,
    next_heartbeat: Nanos,
    /// The number of heartbeats so far. It chooses the session that the next one checks.
    heartbeats: usize,
    /// The hosts that refused the last check. A heartbeat there also confirms the TMGI, which at least
    /// reveals a restart.
    hosts_without_checks: BTreeSet<Name>,
    /// Whether a session has been found to be lost, so that the others must be checked.
    suspects_losses: bool,
    /// When a suspicion may next lead to a check of all sessions.
    next_search_for_losses: Nanos,
    /// Since when each host has not answered, although it is connected.
    unanswered_since: BTreeMap<Name, Nanos>,
}

impl Client {
    pub fn new(name: Name, config: Arc<MbsmfConfig>) -> Self {
        let mut client = Self {
            keeper: Keeper::new(LinkId { protocol: Protocol::Mbsmf, name }, None),
            exchange: Exchange::new(config.clone()),
            events: Vec::new(),
            rejected_notifications: 0,
            replies: Vec::new(),
            listener_problem: None,
            next_heartbeat: 0,
            heartbeats: 0,
            hosts_without_checks: BTreeSet::new(),
            suspects_losses: false,
            next_search_for_losses: 0,
            unanswered_since: BTreeMap::new(),
        };
        client.configure(0, config);
        client
    }

    pub fn config(&self) -> &Arc<MbsmfConfig> {
        &self.exchange.config
    }

    /// Applies a new table. The caller must replace the transport.
    pub fn configure(&mut self, now: Nanos, config: Arc<MbsmfConfig>) {
        self.keeper.identity.clone_from(&config.af_id);
        self.keeper.notify_url = config.notification_url();
        self.listener_problem = None;
        for completed in std::mem::replace(&mut self.exchange, Exchange::new(config)).abandon() {
            self.handle_completed(now, completed);
        }
        self.unanswered_since.clear();
    }

    pub fn is_idle(&self) -> bool {
        self.exchange.is_idle()
    }

    pub fn connected_urls(&self) -> Vec<Name> {
        self.exchange.peers.connected_hosts().cloned().collect()
    }

    /// Describes what is wrong with the connections and with the listener for notifications.
    pub fn problems(&self, now: Nanos) -> Vec<String> {
        let unanswered =
            self.unanswered_since.keys().map(|host| format!("{host}: a request got no answer"));
        let problems = self.exchange.peers.problems(now).chain(unanswered);
        problems.chain(self.listener_problem.clone()).collect()
    }

    pub fn connect_if_due(&mut self, now: Nanos) {
        self.exchange.connect_if_due(now);
    }

    /// Removes and returns what the transport must do.
    pub fn take_commands(&mut self) -> Vec<Command> {
        std::mem::take(&mut self.exchange.commands)
    }

    pub fn handle_input(&mut self, now: Nanos, input: Input) {
        match input {
            Input::Connected { peer } => self.handle_connected(now, peer),
            Input::Closed { peer, is_orderly: true, .. } => {
                self.exchange.peers.handle_orderly_close(peer)
            }
            Input::Closed { peer, why, .. } => self.handle_connection_failure(now, peer, why),
            Input::Response { id, result } => {
                if let Some(completed) = self.exchange.handle_response(now, id, result) {
                    self.handle_completed(now, completed);
                }
            }
            Input::Notification(received) => {
                let response = self.handle_notification(now, &received.request);
                self.rejected_notifications += u64::from(!response.status.is_success());
                self.replies.push((received, response));
            }
            Input::UnreadableNotification => self.rejected_notifications += 1,
            Input::ListenerProblem(problem) => self.handle_listener_problem(problem),
        }
    }

    /// Handles expired timers, and updates the sidecar. Starts no new action.
    pub fn process_events(&mut self, now: Nanos, sidecar: &mut impl Sidecar) {
        for completed in self.exchange.handle_timeouts(now) {
            self.handle_completed(now, completed);
        }
        self.exchange.send_waiting(now);
        self.keeper.commit(now, sidecar);
        for (ServerRequest { reply, .. }, response) in self.replies.drain(..) {
            // The sender may no longer be waiting.
            let _ = reply.send(response);
        }
    }

    /// Calls [`Self::process_events`], and then starts the requests that are due. Call this after
    /// any input, and every 100 ms.
    pub fn process_and_send(&mut self, now: Nanos, sidecar: &mut impl Sidecar) {
        self.process_events(now, sidecar);
        self.schedule_checks(now);
        let limit = self.exchange.free_request_slots();
        let can_send = |host: Option<&Name>| self.exchange.peers.choose(host, now).is_some();
        for started in self.keeper.start_actions(now, limit, can_send, sidecar) {
            let StartedAction { bearer, action, host, service_id_text } = started;
            self.exchange.send(now, Some(bearer), action, host, service_id_text.as_deref());
        }
    }

    fn schedule_checks(&mut self, now: Nanos) {
        let interval = Nanos::from(self.config().heartbeat_s) * SECOND;
        if self.suspects_losses && now >= self.next_search_for_losses {
            self.suspects_losses = false;
            self.next_search_for_losses = now + interval;
            for lease in self.keeper.leases_mut() {
                lease.needs_check = true;
                lease.is_tmgi_in_doubt = true;
            }
        }
        if now < self.next_heartbeat {
            return;
        }
        self.next_heartbeat = now + interval;
        self.heartbeats += 1;
        let mut leases_by_host = BTreeMap::<_, Vec<_>>::new();
        for lease in self.keeper.leases_mut().filter(|lease| lease.is_active()) {
            leases_by_host.entry(lease.host.clone()).or_default().push(lease);
        }
        for (host, leases) in &mut leases_by_host {
            let index = self.heartbeats % leases.len();
            leases[index].needs_check = true;
            leases[index].is_tmgi_in_doubt |= self.hosts_without_checks.contains(host);
        }
    }

    fn handle_connected(&mut self, now: Nanos, peer: usize) {
        let ends_interruption = self.exchange.peers.handle_connected(peer);
        let host = self.exchange.peers.host(peer).clone();
        let af_id = self.keeper.identity.clone();
        for lease in self.keeper.leases_mut() {
            let is_host_configured = self.exchange.peers.position(&lease.host).is_some();
            lease.review_ownership(is_host_configured && lease.identity == af_id);
            // Requests for a host that is no longer configured may go to this peer.
            if lease.host == host || !is_host_configured {
                lease.is_tmgi_in_doubt = true;
                lease.cut_off_since = None;
            }
        }
        self.unanswered_since.remove(&host);
        if ends_interruption {
            self.handle_end_of_outage(now, &host);
            self.events.push(Event::with_detail(EventKind::MbsmfConnected, host.to_string()));
        } else {
            self.next_heartbeat = self.next_heartbeat.min(now);
        }
    }

    /// Checks the sessions at `host` and subscribes to them again, because notifications about them may
    /// have been lost.
    fn handle_end_of_outage(&mut self, now: Nanos, host: &Name) {
        for lease in self.keeper.leases_mut() {
            if lease.host == *host || self.exchange.peers.position(&lease.host).is_none() {
                lease.needs_check = true;
                lease.subscriptions.mark_stale();
            }
        }
        self.keeper.for_each_bearer(|bearer| bearer.end_backoffs(now));
    }

    fn handle_connection_failure(&mut self, now: Nanos, peer: usize, why: String) {
        let host = self.exchange.peers.host(peer).clone();
        if self.exchange.peers.handle_failure(peer, &why) {
            self.events
                .push(Event::with_detail(EventKind::MbsmfDisconnected, format!("{host}: {why}")));
        }
        self.unanswered_since.remove(&host);
        // The time until the sessions are replaced runs only if another peer could replace them.
        if self.exchange.peers.connected_hosts().next().is_some() {
            let failure = Failure::no_answer(why);
            self.keeper
                .for_each_bearer(|bearer| bearer.record_reachability(now, &host, Some(&failure)));
        }
    }

    fn handle_listener_problem(&mut self, problem: Option<String>) {
        match &problem {
            Some(problem) if self.listener_problem.as_ref() != Some(problem) => {
                tracing::warn!(
                    problem,
                    "notifications from the MB-SMF cannot be received; mb2u will retry"
                )
            }
            None if self.listener_problem.is_some() => {
                for lease in self.keeper.leases_mut() {
                    lease.subscriptions.mark_stale();
                }
            }
            _ => {}
        }
        self.listener_problem = problem;
    }

    fn handle_completed(&mut self, now: Nanos, completed: Completed) {
        let Completed { bearer, answer, body, is_late } = completed;
        self.track_outage(now, &answer);
        let tmgi = answer.action.tmgi().cloned();
        let created = match &answer.outcome {
            Ok(Success::Bearer { flow, .. }) => Some(flow.clone()),
            Err(failure) => failure.stray_flow.clone(),
            Ok(_) => None,
        };
        if let (Some(flow), Some(tmgi)) = (created, tmgi.clone()) {
            if is_late {
                return self.delete_late_session(now, answer.host, BearerId { tmgi, flow });
            }
            let host = &answer.host;
            self.keeper.for_each_bearer(|bearer| bearer.handle_reused_reference(now, host, &flow));
        }
        self.learn_about_losses(&answer);
        self.keeper.handle_answer(now, bearer.clone(), answer);
        if let (Some(bearer), Some(tmgi)) = (bearer, tmgi) {
            self.apply_reports_in_answer(now, bearer, tmgi, &body);
        }
    }

    fn learn_about_losses(&mut self, Answer { action, host, outcome, .. }: &Answer) {
        match (action, outcome.as_ref().err().map(|failure| failure.effect)) {
            (Action::Check(..), None) => {
                self.hosts_without_checks.remove(host);
            }
            (Action::Check(..), Some(Effect::Unmodifiable)) => {
                self.hosts_without_checks.insert(host.clone());
            }
            (Action::Deactivate(_) | Action::Deallocate(_), _) => {}
            (_, Some(Effect::BearerGone | Effect::TmgiGone)) => self.suspects_losses = true,
            _ => {}
        }
    }

    fn track_outage(&mut self, now: Nanos, answer: &Answer) {
        let host = &answer.host;
        if answer.undelivered().is_some() {
            self.unanswered_since.entry(host.clone()).or_insert(now);
            self.next_heartbeat = self.next_heartbeat.min(now + HEARTBEAT_AFTER_UNDELIVERED);
            // Behind a NEF or a proxy, this may be the only sign that the MB-SMF has restarted.
            for lease in self.keeper.leases_mut().filter(|lease| lease.host == *host) {
                lease.is_tmgi_in_doubt = true;
            }
        } else if self.unanswered_since.remove(host).is_some_and(|since| now >= since + MIN_OUTAGE)
        {
            self.handle_end_of_outage(now, host);
        }
    }

    /// Deletes a session whose creation was answered only after the keeper had given it up.
    fn delete_late_session(&mut self, now: Nanos, host: Name, id: BearerId) {
        let is_reference_reused =
            self.keeper.leases().any(|lease| lease.host == host && lease.flow() == Some(&id.flow));
        if !is_reference_reused {
            self.exchange.send(now, None, Action::Deactivate(id), Some(host), None);
        }
    }

    /// Applies what a successful answer says about the current state of the session on `tmgi`.
    fn apply_reports_in_answer(&mut self, now: Nanos, bearer: Name, tmgi: Hex, body: &Value) {
        let bearer = self.keeper.bearer_mut(bearer);
        let lease = bearer.leases.iter().find(|lease| lease.tmgi == tmgi);
        let Some(flow) = lease.and_then(|lease| lease.flow()).cloned() else { return };
        let id = BearerId { tmgi, flow };
        let address = json::read_tunnel(&body["mbsSession"]["ingressTunAddr"]);
        let tunnel = address.map(|address| Notification::TunnelChanged(id.clone(), address));
        for notification in tunnel.into_iter().chain(read_reports(&body["eventList"], &id)) {
            bearer.handle_notification(now, &notification);
        }
    }

    /// Applies a StatusNotifyReqData (TS 29.532) or an MbsSessionStatusNotif (TS 29.522), which have
    /// the same form, and returns the response.
    fn handle_notification(&mut self, now: Nanos, request: &Request) -> Response {
        let refuse = |status: StatusCode, detail| {
            Response::json(status, &json!({ "status": status.as_u16(), "detail": detail }))
        };
        let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        let event_list = &body["eventList"];
        if request.method != Method::POST || !event_list["eventReportList"].is_array() {
            return refuse(StatusCode::BAD_REQUEST, "send a POST whose JSON body has an eventList");
        }
        let correlation_id = event_list["notifyCorrelationId"].as_str().unwrap_or_default();
        let hash = CorrelationId(correlation_id.into()).hash();
        let lease = self.keeper.leases().find(|lease| lease.subscriptions.accepts(&hash));
        let id = lease.and_then(|lease| {
            Some(BearerId { tmgi: lease.tmgi.clone(), flow: lease.flow()?.clone() })
        });
        let Some(id) = id else {
            return refuse(StatusCode::NOT_FOUND, "no subscription has this notifyCorrelationId");
        };
        let notifications = read_reports(event_list, &id);
        self.keeper.for_each_bearer(|bearer| {
            if bearer.leases.iter().any(|lease| lease.subscriptions.accepts(&hash)) {
                for notification in &notifications {
                    bearer.handle_notification(now, notification);
                }
            }
        });
        Response::empty(StatusCode::NO_CONTENT)
    }
}
