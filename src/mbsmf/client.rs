//! The client of one `[mbsmf]` table. It connects the table's keeper to the HTTP exchange, applies
//! notifications, and updates the leases when a connection fails or is restored.

use super::checks::Checks;
use super::events::read_reports;
use super::exchange::{Completed, Exchange, Target};
use super::json;
use super::transport::{Command, Input, Request, Response, ServerRequest};
use crate::activation::{
    Action, Answer, BearerId, CorrelationId, Failure, Keeper, Lease, Notification, Sidecar,
    StartedAction, Success,
};
use crate::clock::{Nanos, SECOND};
use crate::config::{Hex, LinkId, MbsmfConfig, Name, Protocol};
use crate::pipeline::{Event, EventKind};
use hyper::{Method, StatusCode};
use serde_json::{Value, json};
use std::sync::Arc;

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
    checks: Checks,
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
            checks: Checks::default(),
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
        self.checks.unanswered_since.clear();
    }

    pub fn is_idle(&self) -> bool {
        self.exchange.is_idle()
    }

    pub fn connected_urls(&self) -> Vec<Name> {
        self.exchange.peers.connected_hosts().cloned().collect()
    }

    /// Describes what is wrong with the connections and with the listener for notifications.
    pub fn problems(&self, now: Nanos) -> Vec<String> {
        let unanswered = self
            .checks
            .unanswered_since
            .keys()
            .map(|host| format!("{host}: a request got no answer"));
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
            Input::Closed { peer } => self.exchange.peers.handle_orderly_close(peer),
            Input::ConnectionFailed { peer, why } => self.handle_connection_failure(now, peer, why),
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
        let interval = Nanos::from(self.config().heartbeat_s) * SECOND;
        self.checks.schedule(now, interval, &mut self.keeper);
        self.handle_pauses(now);
        // Each peer has its own limit, so that one that answers nothing cannot hold up the others.
        for peer in self.exchange.peers.ready(now) {
            let limit = self.exchange.free_request_slots(peer);
            let can_send =
                |host: Option<&Name>| self.exchange.peers.choose(host, now) == Some(peer);
            for started in self.keeper.start_actions(now, limit, can_send, sidecar) {
                let StartedAction { bearer, action, host, service_id_text } = started;
                let target = Target { peer, host, service_id_text };
                self.exchange.send(now, Some(bearer), action, target);
            }
        }
    }

    /// Marks the leases that cannot wait for the end of a pause that their peer has asked for, so that
    /// another peer can replace them. These are the leases that are not active or are due for renewal.
    fn handle_pauses(&mut self, now: Nanos) {
        let peers = &self.exchange.peers;
        if peers.ready(now).is_empty() {
            return;
        }
        for host in peers.paused_hosts(now) {
            for lease in self.keeper.leases_mut().filter(|lease| lease.host == *host) {
                if !lease.is_active() {
                    lease.cut_off_since.get_or_insert(now);
                    lease.is_tmgi_in_doubt = true;
                } else if lease.renewal(now).is_some() {
                    lease.failed_renewal.get_or_insert_default();
                }
            }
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
        self.checks.unanswered_since.remove(&host);
        if ends_interruption {
            self.handle_end_of_outage(now, &host);
            self.events.push(Event::with_detail(EventKind::MbsmfConnected, host.to_string()));
        } else {
            self.checks.bring_heartbeat_forward(now);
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
        self.checks.unanswered_since.remove(&host);
        // The peer may restart during the outage, so its waiting requests must not be sent afterwards.
        for completed in self.exchange.fail_unsent(peer, &why) {
            self.handle_completed(now, completed);
        }
        // Start the timer for replacing this peer's sessions only if another peer is connected.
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
        let host = answer.host.clone();
        let ends_outage = self.checks.learn_from(now, &answer, &mut self.keeper);
        if ends_outage {
            self.handle_end_of_outage(now, &host);
        }
        if is_late && !matches!(answer.action, Action::Allocate) {
            return self.undo_late_answer(now, answer);
        }
        let mut may_have_been_misdirected = false;
        if let Some(reference) = answer.created_flow() {
            self.keeper.for_each_bearer(|bearer| {
                may_have_been_misdirected |= bearer.handle_reused_reference(now, &host, reference)
            });
        }
        // The MB-SMF may reuse the ID of a subscription that it has dropped. When it deletes an ID or
        // assigns one anew, any lease that still has this ID has therefore lost its subscription.
        if let (Action::Unsubscribe { id, .. }, Ok(_))
        | (_, Ok(Success::Subscription { id: Some(id), .. })) = (&answer.action, &answer.outcome)
        {
            self.keeper.for_each_bearer(|bearer| bearer.forget_subscription(&host, id));
        }
        let tmgi = answer.action.tmgi().cloned();
        self.keeper.handle_answer(now, bearer.clone(), answer);
        let (Some(bearer), Some(tmgi)) = (bearer, tmgi) else { return };
        if may_have_been_misdirected {
            self.keeper.bearer_mut(bearer.clone()).doubt_parameters(&tmgi);
        }
        self.apply_reports_in_answer(now, bearer, tmgi, &body);
    }

    /// Deletes a session or a subscription whose answer came only after the keeper had given it up. If
    /// a lease has the same reference or ID, the MB-SMF has already deleted it.
    fn undo_late_answer(&mut self, now: Nanos, answer: Answer) {
        let Some(tmgi) = answer.action.tmgi().cloned() else { return };
        let mut at_host = self.keeper.leases().filter(|lease| lease.host == answer.host);
        let action = match (answer.created_flow(), &answer.outcome) {
            (Some(flow), _) if !at_host.any(|lease| lease.flow() == Some(flow)) => {
                Action::Deactivate(BearerId { tmgi, flow: flow.clone() })
            }
            (_, Ok(Success::Subscription { id: Some(id), .. }))
                if !at_host.any(|lease| lease.subscriptions.has_current(id)) =>
            {
                Action::Unsubscribe { tmgi, id: id.clone() }
            }
            _ => return,
        };
        if let Some(peer) = self.exchange.peers.position(&answer.host) {
            self.exchange.send(
                now,
                None,
                action,
                Target { peer, host: None, service_id_text: None },
            );
        }
    }

    /// Applies what a successful answer says about the current state of the session on `tmgi`.
    fn apply_reports_in_answer(&mut self, now: Nanos, bearer: Name, tmgi: Hex, body: &Value) {
        let bearer = self.keeper.bearer_mut(bearer);
        let lease = bearer.leases.iter().find(|lease| lease.tmgi == tmgi);
        let Some(id) = lease.and_then(Lease::bearer_id) else { return };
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
        let Some(id) = lease.and_then(Lease::bearer_id) else {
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
