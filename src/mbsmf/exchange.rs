//! Tracks the requests to an MB-SMF or a NEF: their redirections, their timeouts and their answers.

use super::answers::Accepted;
use super::peers::Peers;
use super::problem;
use super::requests::Api;
use super::transport::{Command, Request, RequestError, Response};
use crate::activation::{Action, Answer, Effect, Failure};
use crate::clock::{Nanos, SECOND};
use crate::config::{MbsmfConfig, Name};
use hyper::StatusCode;
use serde_json::Value;
use std::collections::BTreeMap;
use std::sync::Arc;

/// The limit on unanswered requests to each peer.
const MAX_PENDING: usize = 32;
/// If the peer has not processed a request, the request is sent again after this delay.
const RESEND_DELAY: Nanos = SECOND / 10;
const MAX_REDIRECTIONS: u8 = 3;
/// How long mb2u listens for a late answer to a request that creates a TMGI, a session or a subscription.
/// Without that answer, mb2u could not release what was created. The time counts from the request.
const LATE_ANSWER_TIMEOUT: Nanos = 60 * SECOND;
/// Each request that waits for a late answer keeps an HTTP/2 stream open. Together with
/// [`MAX_PENDING`], this stays below the 100 streams that RFC 9113 6.5.2 recommends that a server allow.
const MAX_TIMED_OUT: usize = 64;

/// The outcome of a request.
pub struct Completed {
    /// `None` if the request was not for a configured bearer.
    pub bearer: Option<Name>,
    pub answer: Answer,
    /// The body of a successful response, or null.
    pub body: Value,
    /// Whether the request has already been reported as unanswered.
    pub is_late: bool,
}

/// Where a request goes.
pub struct Target {
    pub peer: usize,
    /// The host that holds the request's TMGI. `None` means the peer's own host.
    pub host: Option<Name>,
    /// How that host writes the TMGI's service ID.
    pub service_id_text: Option<Name>,
}

struct Pending {
    bearer: Option<Name>,
    action: Action,
    /// The host that holds the TMGI or, for an allocation, the one that was asked first.
    host: Name,
    /// The peer that was asked first, or the target of a permanent redirection.
    assigned_peer: usize,
    /// The peer that has the request now.
    peer: usize,
    request: Request,
    redirections: u8,
    asked: Nanos,
    /// While the request waits to be sent or sent again, the earliest time for that.
    send_at: Option<Nanos>,
}

impl Pending {
    fn failed(&self, failure: Failure) -> Completed {
        let answer =
            Answer::failed(self.action.clone(), self.asked, Some(self.host.clone()), failure);
        Completed { bearer: self.bearer.clone(), answer, body: Value::Null, is_late: false }
    }
}

pub struct Exchange {
    pub config: Arc<MbsmfConfig>,
    pub peers: Peers,
    /// What the transport must do next.
    pub commands: Vec<Command>,
    pending: BTreeMap<u64, Pending>,
    /// The requests that create something and have timed out, but may still be answered.
    timed_out: BTreeMap<u64, Pending>,
    last_id: u64,
}

fn api_of(config: &MbsmfConfig) -> Api<'_> {
    config.af_id.as_deref().map_or(Api::Mbsmf, |af_id| Api::Nef { af_id })
}

/// An MB-SMF may drop a subscription that it could not notify, and then there is nothing to delete.
fn is_success(action: &Action, response: &Response) -> bool {
    let is_already_deleted =
        matches!(action, Action::Unsubscribe { .. }) && response.status == StatusCode::NOT_FOUND;
    response.status.is_success() || is_already_deleted
}

impl Exchange {
    pub fn new(config: Arc<MbsmfConfig>) -> Self {
        Self {
            peers: Peers::new(&config.url),
            config,
            commands: Vec::new(),
            pending: BTreeMap::new(),
            timed_out: BTreeMap::new(),
            last_id: 0,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_empty()
    }

    /// How many more requests may be sent to a peer now.
    pub fn free_request_slots(&self, peer: usize) -> usize {
        MAX_PENDING.saturating_sub(
            self.pending.values().filter(|pending| pending.assigned_peer == peer).count(),
        )
    }

    pub fn connect_if_due(&mut self, now: Nanos) {
        while let Some(peer) = self.peers.start_attempt(now) {
            self.commands.push(Command::Connect { peer });
        }
    }

    pub fn send(&mut self, now: Nanos, bearer: Option<Name>, action: Action, target: Target) {
        let Target { peer, host, service_id_text } = target;
        let Some(request) = api_of(&self.config).request(&action, service_id_text.as_deref())
        else {
            return;
        };
        let pending = Pending {
            bearer,
            action,
            host: host.unwrap_or_else(|| self.peers.host(peer).clone()),
            assigned_peer: peer,
            peer,
            request,
            redirections: 0,
            asked: now,
            send_at: Some(now),
        };
        self.last_id += 1;
        self.pending.insert(self.last_id, pending);
        self.send_waiting(now);
    }

    pub fn send_waiting(&mut self, now: Nanos) {
        for (&id, pending) in &mut self.pending {
            if pending.send_at.is_some_and(|at| now >= at) && self.peers.is_ready(pending.peer, now)
            {
                pending.send_at = None;
                let request = pending.request.clone();
                self.commands.push(Command::Send { peer: pending.peer, id, request });
            }
        }
    }

    /// Handles the transport's result for a request. Returns `None` if the request will be sent again,
    /// or if its outcome is no longer of interest.
    pub fn handle_response(
        &mut self,
        now: Nanos,
        id: u64,
        result: Result<Response, RequestError>,
    ) -> Option<Completed> {
        if let Some(pending) = self.timed_out.remove(&id) {
            let response = result.ok().filter(|response| response.status.is_success())?;
            return Some(Completed { is_late: true, ..self.accepted(now, &pending, &response) });
        }
        let mut pending = self.pending.remove(&id)?;
        let completed = match result {
            Err(RequestError::NotProcessed) => {
                self.pending.insert(id, Pending { send_at: Some(now + RESEND_DELAY), ..pending });
                return None;
            }
            Err(RequestError::Failed(why)) => pending.failed(Failure::no_answer(why)),
            Ok(response) if is_success(&pending.action, &response) => {
                self.accepted(now, &pending, &response)
            }
            Ok(response) if matches!(response.status.as_u16(), 307 | 308) => {
                match self.redirect(&mut pending, &response) {
                    Ok(()) => {
                        self.pending.insert(id, pending);
                        return None;
                    }
                    Err(why) => pending.failed(Failure::new("redirected", why, Effect::None)),
                }
            }
            Ok(response) => {
                let node = api_of(&self.config).node();
                let mut failure = problem::failure(&pending.action, &response, node, now);
                // The pause is for all requests to this peer, and another peer may be asked meanwhile.
                if problem::is_overloaded(&response) {
                    self.peers.pause(pending.peer, std::mem::take(&mut failure.retry_at));
                }
                pending.failed(failure)
            }
        };
        let is_failed_allocation =
            matches!(pending.action, Action::Allocate) && completed.answer.outcome.is_err();
        if is_failed_allocation || completed.answer.undelivered().is_some() {
            self.peers.prefer_next_after(pending.assigned_peer);
        }
        Some(completed)
    }

    fn accepted(&self, now: Nanos, pending: &Pending, response: &Response) -> Completed {
        let Pending { bearer, action, asked, .. } = pending;
        let accepted = Accepted::new(api_of(&self.config), response, *asked, now);
        // A new TMGI or session is at the peer that has made it, even after a temporary redirection.
        let has_created = matches!(action, Action::Allocate | Action::Activate(..));
        let answer = Answer {
            action: action.clone(),
            asked: *asked,
            host: self
                .peers
                .host(if has_created { pending.peer } else { pending.assigned_peer })
                .clone(),
            restart_counter: None,
            outcome: accepted.outcome(action),
        };
        Completed { bearer: bearer.clone(), answer, body: accepted.body, is_late: false }
    }

    /// Points a request at the target of a redirection. An error says why that is not allowed.
    fn redirect(&self, pending: &mut Pending, response: &Response) -> Result<(), String> {
        let location = response.location.as_deref().unwrap_or_default();
        let (peer, path) = self.peers.resolve(pending.peer, location).ok_or_else(|| {
            format!(
                "the request was redirected to {:?}, which is not below any `url` of the table",
                problem::quote(location)
            )
        })?;
        if pending.redirections == MAX_REDIRECTIONS {
            return Err(format!("the request was redirected more than {MAX_REDIRECTIONS} times"));
        }
        // A Location may name only the root of the API.
        if path.starts_with('/') {
            pending.request.path = path;
        }
        if response.status == StatusCode::PERMANENT_REDIRECT
            && pending.peer == pending.assigned_peer
        {
            pending.assigned_peer = peer;
        }
        pending.peer = peer;
        pending.redirections += 1;
        pending.send_at = Some(0);
        Ok(())
    }

    /// Fails the requests that have timed out.
    pub fn handle_timeouts(&mut self, now: Nanos) -> Vec<Completed> {
        let seconds = self.config.timeout_s;
        let is_late =
            |_: &u64, pending: &mut Pending| now >= pending.asked + Nanos::from(seconds) * SECOND;
        let mut failed = Vec::new();
        for (id, pending) in self.pending.extract_if(.., is_late) {
            self.peers.prefer_next_after(pending.assigned_peer);
            if pending.send_at.is_some() {
                let host = self.peers.host(pending.peer);
                let why = format!("{host} did not accept the request within {seconds} s");
                failed.push(pending.failed(Failure::new("no_answer", why, Effect::None)));
                continue;
            }
            let why = format!("no answer came within {seconds} s");
            failed.push(pending.failed(Failure::no_answer(why)));
            if matches!(
                pending.action,
                Action::Allocate | Action::Activate(..) | Action::Subscribe { .. }
            ) {
                self.timed_out.insert(id, pending);
            } else {
                self.commands.push(Command::Cancel { id });
            }
        }
        while let Some((&id, oldest)) = self.timed_out.first_key_value()
            && (self.timed_out.len() > MAX_TIMED_OUT || now >= oldest.asked + LATE_ANSWER_TIMEOUT)
        {
            self.timed_out.remove(&id);
            self.commands.push(Command::Cancel { id });
        }
        failed
    }

    /// Fails the requests that are waiting to be sent to a peer whose connection has failed.
    pub fn fail_unsent(&mut self, peer: usize, why: &str) -> Vec<Completed> {
        let is_waiting =
            |_: &u64, pending: &mut Pending| pending.peer == peer && pending.send_at.is_some();
        let unsent = self.pending.extract_if(.., is_waiting);
        unsent
            .map(|(_, pending)| pending.failed(Failure::new("no_answer", why, Effect::None)))
            .collect()
    }

    /// Fails all requests, because their connections have been closed.
    pub fn abandon(self) -> impl Iterator<Item = Completed> {
        let why = "the connection was closed for a change of the [mbsmf] table";
        self.pending.into_values().map(move |pending| pending.failed(Failure::no_answer(why)))
    }
}
