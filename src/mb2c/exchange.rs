//! Tracks requests to the BM-SC across reconnections, and turns answers and notifications into
//! events for the client.

use super::diameter::codes::{GCS_ACTION, GCS_NOTIFICATION, SUCCESS};
use super::diameter::dictionary::{ORIGIN_HOST, RESTART_COUNTER};
use super::diameter::{Connection, Message, Node, RecentRequests};
use super::fields;
use super::peers::Reconnect;
use super::requests::{read_answer, request_avp};
use crate::activation::{Action, Answer, Failure, Notification, Success};
use crate::clock::{Nanos, SECOND};
use crate::config::{Mb2cConfig, Name};
use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;

/// The maximum number of unanswered requests. Heartbeats are sent regardless of this limit.
const MAX_PENDING: usize = 32;
const MAX_TIMED_OUT_ALLOCATIONS: usize = 1024;
/// Limits the table of Restart-Counters. Only a peer that invents host names would exceed it.
const MAX_HOSTS: usize = 1024;

pub enum ExchangeEvent {
    /// The capabilities exchange has completed on a new connection.
    Opened,
    /// An answer, with the name of the bearer that it concerns. A heartbeat's answer has no bearer.
    Answer(Option<Name>, Answer),
    Notification(Notification),
    /// A host's first Restart-Counter on this connection, or one that differs from its previous
    /// value.
    RestartCounter(Name, u32),
}

/// A request that has been sent and not yet answered.
struct Pending {
    bearer: Option<Name>,
    action: Action,
    host: Option<Name>,
    asked: Nanos,
    request: Message,
}

pub struct Exchange {
    pub config: Arc<Mb2cConfig>,
    connection: Option<Connection>,
    pub events: VecDeque<ExchangeEvent>,
    node: Node,
    /// The unanswered requests, by hop-by-hop identifier.
    pending: BTreeMap<u32, Pending>,
    /// The most recent allocation requests that timed out. They are kept so that the TMGI in a late
    /// answer does not leak.
    timed_out_allocations: VecDeque<Pending>,
    restart_counters: BTreeMap<Name, u32>,
    /// The notifications that have been handled, on this connection or an earlier one.
    handled_requests: RecentRequests,
    /// Whether any MB2-C request has been answered on the current connection, even with an error.
    pub has_had_answer: bool,
}

impl Exchange {
    pub fn new(config: Arc<Mb2cConfig>, restart_counter: u32, now: Nanos, seed: u64) -> Self {
        let host = config.origin_host.clone();
        let realm = config.origin_realm.clone();
        Self {
            config,
            connection: None,
            events: VecDeque::new(),
            node: Node::new(host, realm, restart_counter, now, seed),
            pending: BTreeMap::new(),
            timed_out_allocations: VecDeque::new(),
            restart_counters: BTreeMap::new(),
            handled_requests: RecentRequests::default(),
            has_had_answer: false,
        }
    }

    /// Starts the capabilities exchange on a TCP connection that the client has just opened.
    /// `local` is the client's own address on that connection.
    pub fn handle_connected(&mut self, now: Nanos, local: IpAddr) {
        self.node.host = self.config.origin_host.clone();
        self.node.realm = self.config.origin_realm.clone();
        let watchdog = Nanos::from(self.config.watchdog_s) * SECOND;
        self.connection = Some(Connection::dialled(now, local, watchdog, &mut self.node));
    }

    pub fn disconnect(&mut self, now: Nanos) {
        if let Some(connection) = &mut self.connection {
            connection.disconnect(now, &mut self.node);
        }
    }

    /// Handles the loss of the connection. Pending allocations are retransmitted on the next
    /// connection, where the BM-SC can detect duplicates by their identifier (RFC 6733 5.5.4). All
    /// other pending requests fail. The client makes them again once it knows whether the BM-SC has
    /// restarted. The result says how soon the client may connect to the same peer again.
    pub fn handle_closed(&mut self) -> Reconnect {
        self.has_had_answer = false;
        self.restart_counters.clear();
        self.fail_pending(
            |pending| !matches!(pending.action, Action::Allocate),
            "the connection closed before the answer came",
        );
        self.connection.take().map_or(Reconnect::Soon, |connection| connection.reconnect)
    }

    /// Adds the likely cause to `why`, which says how the TCP connection has failed or closed.
    pub fn explain_closure(&self, why: String) -> String {
        match &self.connection {
            Some(connection) => connection.explain_closure(why),
            None => why,
        }
    }

    /// The Origin-Host of the current or the last connection.
    pub fn origin_host(&self) -> &Name {
        &self.node.host
    }

    /// Removes and returns the bytes that the caller must send to the peer.
    pub fn take_output(&mut self) -> Vec<u8> {
        self.connection
            .as_mut()
            .map(|connection| std::mem::take(&mut connection.output))
            .unwrap_or_default()
    }

    pub fn peer_host(&self) -> Option<&str> {
        self.connection.as_ref()?.peer.as_deref()
    }

    /// Whether there is a TCP connection, even if its capabilities exchange is unfinished.
    pub fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    /// Whether the connection has completed its capabilities exchange, and is not closing.
    pub fn is_open(&self) -> bool {
        self.connection.as_ref().is_some_and(Connection::is_open)
    }

    /// Whether the peer has sent a watchdog request before answering any request of ours, as it does in
    /// the state REOPEN.
    pub fn has_only_been_probed(&self) -> bool {
        !self.has_had_answer
            && self.connection.as_ref().is_some_and(|connection| connection.has_been_probed)
    }

    /// Stops waiting for the answers to heartbeats, without reporting a failure.
    pub fn abandon_heartbeats(&mut self) {
        self.pending.retain(|_, pending| !matches!(pending.action, Action::Heartbeat));
    }

    /// How many more requests may be sent now.
    pub fn free_request_slots(&self) -> usize {
        if self.is_open() { MAX_PENDING.saturating_sub(self.pending.len()) } else { 0 }
    }

    pub fn pending(&self) -> impl ExactSizeIterator<Item = &Action> {
        self.pending.values().map(|pending| &pending.action)
    }

    /// Sends a request. `bearer` is `None` for a heartbeat. If `host` is `None`, the request goes
    /// to the configured `destination_host`, if there is one.
    pub fn send_request(
        &mut self,
        now: Nanos,
        bearer: Option<Name>,
        action: Action,
        host: Option<Name>,
    ) {
        let config = &self.config;
        let realm = config.destination_realm.as_ref().unwrap_or(&config.origin_realm);
        let destination = (host.as_deref().or(config.destination_host.as_deref()), &**realm);
        let avps = [fields::supported_features()].into_iter().chain(request_avp(&action));
        let request = self.node.mb2c_request(GCS_ACTION, destination, avps);
        if let Some(connection) = &mut self.connection {
            connection.send(&request);
        }
        let pending = Pending { bearer, action, host, asked: now, request };
        self.pending.insert(pending.request.hop_by_hop, pending);
    }

    /// Handles bytes from the peer. On an error, the caller must close the connection.
    pub fn receive(&mut self, now: Nanos, bytes: &[u8]) -> Result<(), String> {
        if let Some(connection) = &mut self.connection {
            connection.receive(bytes);
        }
        while let Some(connection) = &mut self.connection {
            let was_open = connection.is_open();
            let message = connection.poll_message(now, &mut self.node)?;
            if connection.is_open() && !was_open {
                self.events.push_back(ExchangeEvent::Opened);
                for Pending { request, .. } in self.pending.values_mut() {
                    request.flags |= Message::RETRANSMITTED;
                    connection.send(request);
                }
            }
            match message {
                Some(request) if request.is_request() => self.handle_request(now, &request),
                Some(answer) => self.handle_answer(&answer),
                None => break,
            }
        }
        Ok(())
    }

    /// Fails the requests that have timed out, and runs the connection's timers. On an error, the
    /// caller must close the connection.
    pub fn handle_timeout(&mut self, now: Nanos) -> Result<(), String> {
        let seconds = self.config.timeout_s;
        let is_late = |pending: &Pending| now >= pending.asked + Nanos::from(seconds) * SECOND;
        if self.pending.values().any(is_late) {
            self.fail_pending(is_late, &format!("no answer came within {seconds} s"));
        }
        match &mut self.connection {
            Some(connection) => connection.handle_timeout(now, &mut self.node),
            None => Ok(()),
        }
    }

    fn fail_pending(&mut self, should_fail: impl Fn(&Pending) -> bool, description: &str) {
        for (_, pending) in self.pending.extract_if(.., |_, pending| should_fail(pending)) {
            let Pending { bearer, action, host, asked, .. } = &pending;
            let failure = Failure::no_answer(description);
            let answer = Answer::failed(action.clone(), *asked, host.clone(), failure);
            self.events.push_back(ExchangeEvent::Answer(bearer.clone(), answer));
            if matches!(action, Action::Allocate) {
                self.timed_out_allocations.truncate(MAX_TIMED_OUT_ALLOCATIONS - 1);
                self.timed_out_allocations.push_front(pending);
            }
        }
    }

    fn handle_request(&mut self, now: Nanos, request: &Message) {
        let answer = match self.node.error_answer(request, GCS_NOTIFICATION) {
            Some(error_answer) => error_answer,
            None => {
                // A duplicate gets the same answer, and changes nothing (RFC 6733 3).
                let is_new = self.handled_requests.insert(now, request);
                if is_new {
                    let restart_event = self.record_restart_counter(request);
                    self.events.extend(restart_event);
                    let notifications = Notification::read_all(&request.avps);
                    self.events.extend(notifications.map(ExchangeEvent::Notification));
                }
                self.node.answer(request, SUCCESS, [])
            }
        };
        if let Some(connection) = &mut self.connection {
            connection.send(&answer);
        }
    }

    /// Removes and returns the request that `answer` belongs to. An allocation that timed out has
    /// already been reported as failed, so its request is returned only if the answer is a success.
    fn take_request_for(&mut self, answer: &Message) -> Option<Pending> {
        if let Some(pending) = self.pending.remove(&answer.hop_by_hop) {
            return Some(pending);
        }
        let has_same_id = |pending: &Pending| pending.request.hop_by_hop == answer.hop_by_hop;
        let index = self.timed_out_allocations.iter().position(has_same_id)?;
        let timed_out = self.timed_out_allocations.remove(index)?;
        read_answer(&timed_out.action, answer).is_ok().then_some(timed_out)
    }

    fn handle_answer(&mut self, message: &Message) {
        self.has_had_answer = true;
        let mut restart_event = self.record_restart_counter(message);
        if let Some(pending) = self.take_request_for(message) {
            let Pending { bearer, action, host, asked, .. } = pending;
            let (outcome, host) = match host.or_else(|| origin_of(message)) {
                Some(host) => (read_answer(&action, message), host),
                None => (
                    Err(Failure::unusable("the BM-SC's answer lacks Origin-Host")),
                    Name::default(),
                ),
            };
            // The restart event is normally queued before the answer event. But if the answer
            // grants a bearer, the answer is queued first. That bearer was activated after the
            // restart, and must not be treated as lost in the restart.
            if !matches!(outcome, Ok(Success::Bearer { .. })) {
                self.events.extend(restart_event.take());
            }
            let restart_counter = self.restart_counters.get(&host).copied();
            let answer = Answer { action, asked, host, restart_counter, outcome };
            self.events.push_back(ExchangeEvent::Answer(bearer, answer));
        }
        self.events.extend(restart_event);
    }

    /// Records a message's Restart-Counter, and returns an event if the value is new for its host.
    fn record_restart_counter(&mut self, message: &Message) -> Option<ExchangeEvent> {
        let host = origin_of(message)?;
        let counter = message.avps.number(RESTART_COUNTER)?;
        if self.restart_counters.len() >= MAX_HOSTS {
            self.restart_counters.clear();
        }
        let previous = self.restart_counters.insert(host.clone(), counter);
        let is_new = previous != Some(counter);
        is_new.then_some(ExchangeEvent::RestartCounter(host, counter))
    }
}

fn origin_of(message: &Message) -> Option<Name> {
    let host = message.avps.text(ORIGIN_HOST).filter(|host| !host.is_empty())?;
    Some(host.into())
}
