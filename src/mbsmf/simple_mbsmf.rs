//! A minimal MB-SMF that grants every well-formed request, in its own API and in that of a NEF. There
//! is no radio network behind it.

use super::json;
use super::requests::*;
use super::transport::{Request, Response};
use crate::activation::{ServiceArea, Tunnels, next_unused_tmgi};
use crate::clock::{Nanos, SECOND};
use crate::config::{Hex, Url};
use hyper::{Method, StatusCode};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::net::SocketAddr;

const MAX_TMGIS: usize = 10_000;
const MAX_SUBSCRIPTIONS_OF_A_SESSION: usize = 16;

struct Subscription {
    notify_url: Url,
    correlation_id: Value,
}

struct Session {
    reference: u64,
    tunnel: SocketAddr,
    /// The MbsSession of the request, with all patches applied.
    fields: Value,
    subscriptions: BTreeMap<u64, Subscription>,
}

struct Allocated {
    expires: Nanos,
    session: Option<Session>,
}

pub struct SimpleMbsmf {
    lifetime_s: u32,
    tmgis: BTreeMap<Hex, Allocated>,
    pub last_service_id: u32,
    /// The last reference of a session, or ID of a subscription.
    last_number: u64,
    /// The notifications that the caller must post, each with its URL.
    pub notifications: Vec<(Url, Value)>,
}

/// An error response, as the status and the `cause` of its ProblemDetails.
type Problem = (StatusCode, &'static str);

const MALFORMED: Problem = (StatusCode::BAD_REQUEST, "INVALID_MSG_FORMAT");
const UNKNOWN_PATH: Problem = (StatusCode::NOT_FOUND, "RESOURCE_URI_STRUCTURE_NOT_FOUND");
const UNKNOWN_TMGI: Problem = (StatusCode::NOT_FOUND, "UNKNOWN_TMGI");
const UNKNOWN_SESSION: Problem = (StatusCode::NOT_FOUND, "UNKNOWN_MBS_SESSION");
const NO_RESOURCES: Problem = (StatusCode::INTERNAL_SERVER_ERROR, "INSUFFICIENT_RESOURCES");

impl SimpleMbsmf {
    /// `lifetime_s` is the lifetime of each TMGI.
    pub fn new(lifetime_s: u32) -> Self {
        let tmgis = BTreeMap::new();
        Self { lifetime_s, tmgis, last_service_id: 0, last_number: 0, notifications: Vec::new() }
    }

    /// Answers a request. `now` is the time since the Unix epoch. A `location` in the response is only
    /// a path.
    pub fn answer(
        &mut self,
        now: Nanos,
        request: &Request,
        tunnels: &mut impl Tunnels,
    ) -> Response {
        self.route(now, request, tunnels).unwrap_or_else(|(status, cause)| {
            tunnels.log(format!("a request is refused: {cause}"));
            Response::json(status, &json!({ "status": status.as_u16(), "cause": cause }))
        })
    }

    /// Removes the expired TMGIs with their sessions, and notifies the subscribers.
    pub fn expire(&mut self, now: Nanos, tunnels: &mut impl Tunnels) {
        let has_expired = |_: &Hex, allocated: &mut Allocated| now >= allocated.expires;
        for (tmgi, allocated) in self.tmgis.extract_if(.., has_expired) {
            if let Some(session) = allocated.session {
                tunnels.close(session.tunnel);
                self.notifications
                    .extend(session.notifications(&json!({ "eventType": TMGI_EXPIRY })));
            }
            tunnels.log(format!("TMGI {tmgi} has expired"));
        }
    }

    fn route(
        &mut self,
        now: Nanos,
        Request { method, path, body }: &Request,
        tunnels: &mut impl Tunnels,
    ) -> Result<Response, Problem> {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        let (path, query) = path.split_once('?').unwrap_or((path, ""));
        let ok = |body: Value| Response::json(StatusCode::OK, &body);
        match (method, path) {
            (&Method::POST, TMGIS) => return self.allocate(now, &body, tunnels).map(ok),
            (&Method::POST, NEF_ALLOCATE) => {
                let allocated = self.allocate(now, &body["tmgiParams"], tunnels)?;
                return Ok(ok(json!({ "tmgiInfo": allocated })));
            }
            (&Method::DELETE, TMGIS) => {
                let mut parameters = form_urlencoded::parse(query.as_bytes());
                let (_, list) =
                    parameters.find(|(name, _)| name == "tmgi-list").ok_or(MALFORMED)?;
                return self.deallocate(&serde_json::from_str(&list).or(Err(MALFORMED))?, tunnels);
            }
            (&Method::POST, NEF_DEALLOCATE) => return self.deallocate(&body["tmgis"], tunnels),
            _ => {}
        }
        let rest = path.strip_prefix(SESSIONS).or(path.strip_prefix(NEF_SESSIONS));
        let segments = Vec::from_iter(rest.ok_or(UNKNOWN_PATH)?.split('/'));
        let created = |(number, body): (u64, Value)| Response {
            location: Some(format!("{path}/{number}")),
            ..Response::json(StatusCode::CREATED, &body)
        };
        match (method, &segments[..]) {
            (&Method::POST, [""]) => self.create(&body["mbsSession"], tunnels).map(created),
            (&Method::POST, ["", SUBSCRIPTIONS]) => self.subscribe(body, tunnels).map(created),
            (&Method::DELETE, ["", SUBSCRIPTIONS, id]) => self.unsubscribe(id),
            (&Method::PATCH, ["", reference]) => self.modify(reference, body, tunnels),
            (&Method::DELETE, ["", reference]) => {
                let (tmgi, allocated) = self.find_session(reference)?;
                allocated.end_session(tunnels);
                tunnels.log(format!("session {tmgi} is deleted"));
                Ok(Response::empty(StatusCode::NO_CONTENT))
            }
            _ => Err(UNKNOWN_PATH),
        }
    }

    /// Reads a list of TMGIs, all of which must be allocated.
    fn known_tmgis(&self, list: &Value) -> Result<Vec<Hex>, Problem> {
        let tmgis: Vec<_> =
            json::items(list).map(json::read_tmgi).collect::<Option<_>>().ok_or(MALFORMED)?;
        if tmgis.iter().all(|tmgi| self.tmgis.contains_key(tmgi)) {
            Ok(tmgis)
        } else {
            Err(UNKNOWN_TMGI)
        }
    }

    /// Renews the TMGIs that a TmgiAllocate lists, and allocates as many new ones as it asks for.
    fn allocate(
        &mut self,
        now: Nanos,
        request: &Value,
        tunnels: &mut impl Tunnels,
    ) -> Result<Value, Problem> {
        let mut granted = self.known_tmgis(&request["tmgiList"])?;
        let count = request["tmgiNumber"].as_u64().unwrap_or(0) as usize;
        if count > 255 || count + granted.len() == 0 {
            return Err(MALFORMED);
        } else if self.tmgis.len() + count > MAX_TMGIS {
            return Err(NO_RESOURCES);
        }
        let expires = now + Nanos::from(self.lifetime_s) * SECOND;
        for tmgi in &granted {
            self.tmgis.entry(tmgi.clone()).and_modify(|allocated| allocated.expires = expires);
            tunnels.log(format!("TMGI {tmgi} is renewed"));
        }
        for _ in 0..count {
            let is_in_use = |tmgi: &Hex| self.tmgis.contains_key(tmgi);
            let tmgi = next_unused_tmgi(&mut self.last_service_id, is_in_use);
            tunnels.log(format!("TMGI {tmgi} is allocated for {} s", self.lifetime_s));
            self.tmgis.insert(tmgi.clone(), Allocated { expires, session: None });
            granted.push(tmgi);
        }
        let list = Vec::from_iter(granted.iter().map(json::tmgi));
        Ok(json!({ "tmgiList": list, "expirationTime": json::time(expires) }))
    }

    fn deallocate(
        &mut self,
        list: &Value,
        tunnels: &mut impl Tunnels,
    ) -> Result<Response, Problem> {
        let tmgis = self.known_tmgis(list)?;
        if tmgis.is_empty() {
            return Err(MALFORMED);
        }
        for tmgi in tmgis {
            if let Some(mut allocated) = self.tmgis.remove(&tmgi) {
                allocated.end_session(tunnels);
                tunnels.log(format!("TMGI {tmgi} is released"));
            }
        }
        Ok(Response::empty(StatusCode::NO_CONTENT))
    }

    /// Creates a session on an allocated TMGI, and returns its reference and the response's body.
    fn create(
        &mut self,
        fields: &Value,
        tunnels: &mut impl Tunnels,
    ) -> Result<(u64, Value), Problem> {
        let tmgi = json::read_tmgi(&fields["mbsSessionId"]["tmgi"]).ok_or(MALFORMED)?;
        let parameters = describe(fields).ok_or(MALFORMED)?;
        let allocated = self.tmgis.get_mut(&tmgi).ok_or(UNKNOWN_TMGI)?;
        if allocated.session.is_some() {
            return Err((StatusCode::FORBIDDEN, "MBS_SESSION_ALREADY_CREATED"));
        }
        let area = json::read_area(&fields["mbsServiceArea"]);
        let tunnel = tunnels.open(ServiceArea::Mbs(&area)).or(Err(NO_RESOURCES))?;
        self.last_number += 1;
        let reference = self.last_number;
        allocated.session = Some(Session {
            reference,
            tunnel,
            fields: fields.clone(),
            subscriptions: BTreeMap::new(),
        });
        tunnels.log(format!("session {tmgi} is active at {tunnel}: {parameters}"));
        let session = json!({
            "mbsSessionId": { "tmgi": json::tmgi(&tmgi) },
            "tmgi": json::tmgi(&tmgi),
            "expirationTime": json::time(allocated.expires),
            "ingressTunAddr": json::tunnel(tunnel),
        });
        Ok((reference, json!({ "mbsSession": session })))
    }

    fn find_session(&mut self, reference: &str) -> Result<(&Hex, &mut Allocated), Problem> {
        let reference: u64 = reference.parse().or(Err(UNKNOWN_SESSION))?;
        let has_reference = |(_, allocated): &(&Hex, &mut Allocated)| {
            allocated.session.as_ref().is_some_and(|session| session.reference == reference)
        };
        self.tmgis.iter_mut().find(has_reference).ok_or(UNKNOWN_SESSION)
    }

    fn modify(
        &mut self,
        reference: &str,
        patch: Value,
        tunnels: &mut impl Tunnels,
    ) -> Result<Response, Problem> {
        let (tmgi, allocated) = self.find_session(reference)?;
        let session = allocated.session.as_mut().ok_or(UNKNOWN_SESSION)?;
        // A series of copies could make the session grow exponentially.
        if json::items(&patch).any(|operation| operation["op"] == "copy") {
            return Err(MALFORMED);
        }
        let patch: json_patch::Patch = serde_json::from_value(patch).or(Err(MALFORMED))?;
        let mut fields = session.fields.clone();
        json_patch::patch(&mut fields, &patch).or(Err(MALFORMED))?;
        let parameters = describe(&fields).ok_or(MALFORMED)?;
        if fields != session.fields {
            session.fields = fields;
            tunnels.log(format!("session {tmgi} is modified: {parameters}"));
        }
        Ok(Response::empty(StatusCode::NO_CONTENT))
    }

    /// Adds a subscription, and returns its ID and the response's body, which repeats the request's.
    fn subscribe(
        &mut self,
        body: Value,
        tunnels: &mut impl Tunnels,
    ) -> Result<(u64, Value), Problem> {
        let fields = &body["subscription"];
        let tmgi = json::read_tmgi(&fields["mbsSessionId"]["tmgi"]).ok_or(MALFORMED)?;
        let notify_url: Url =
            fields["notifyUri"].as_str().and_then(|url| url.parse().ok()).ok_or(MALFORMED)?;
        let session = self.tmgis.get_mut(&tmgi).and_then(|allocated| allocated.session.as_mut());
        let subscriptions = &mut session.ok_or(UNKNOWN_SESSION)?.subscriptions;
        if subscriptions.len() == MAX_SUBSCRIPTIONS_OF_A_SESSION {
            subscriptions.pop_first();
        }
        tunnels.log(format!("session {tmgi} will report its events to {notify_url}"));
        self.last_number += 1;
        let correlation_id = fields["notifyCorrelationId"].clone();
        subscriptions.insert(self.last_number, Subscription { notify_url, correlation_id });
        Ok((self.last_number, body))
    }

    fn unsubscribe(&mut self, id: &str) -> Result<Response, Problem> {
        let unknown = (StatusCode::NOT_FOUND, "SUBSCRIPTION_NOT_FOUND");
        let id: u64 = id.parse().or(Err(unknown))?;
        let mut sessions =
            self.tmgis.values_mut().filter_map(|allocated| allocated.session.as_mut());
        sessions.find_map(|session| session.subscriptions.remove(&id)).ok_or(unknown)?;
        Ok(Response::empty(StatusCode::NO_CONTENT))
    }
}

impl Allocated {
    fn end_session(&mut self, tunnels: &mut impl Tunnels) {
        if let Some(session) = self.session.take() {
            tunnels.close(session.tunnel);
        }
    }
}

impl Session {
    /// Returns a notification of `report` for each subscriber.
    fn notifications(&self, report: &Value) -> impl Iterator<Item = (Url, Value)> {
        self.subscriptions.values().map(move |Subscription { notify_url, correlation_id }| {
            let mut list = json!({ "eventReportList": [report] });
            if correlation_id.is_string() {
                list["notifyCorrelationId"] = correlation_id.clone();
            }
            (notify_url.clone(), json!({ "eventList": list }))
        })
    }
}

/// Describes an MbsSession for the log, or returns `None` if it lacks its type or its area.
fn describe(session: &Value) -> Option<String> {
    let mode =
        ["BROADCAST", "MULTICAST"].into_iter().find(|mode| session["serviceType"] == *mode)?;
    let area = json::read_area(&session["mbsServiceArea"]);
    let components = session["mbsServInfo"]["mbsMediaComps"].as_object();
    let component = components.and_then(|components| components.values().next());
    let qos = &component.unwrap_or(&Value::Null)["mbsQoSReq"];
    let parts = [
        Some(format!("{} in {area}", mode.to_lowercase())),
        qos["5qi"].as_u64().map(|qci| format!("5QI {qci}")),
        qos["guarBitRate"].as_str().map(super::problem::quote),
        qos["reqMbsArp"]["priorityLevel"].as_u64().map(|level| format!("priority {level}")),
    ];
    (!area.is_empty()).then(|| Vec::from_iter(parts.into_iter().flatten()).join(", "))
}

/// The faults that the tests inject, and what they inspect.
#[cfg(test)]
impl SimpleMbsmf {
    fn sessions(&self) -> impl Iterator<Item = &Session> {
        self.tmgis.values().filter_map(|allocated| allocated.session.as_ref())
    }

    /// Deletes every session without a notification.
    pub fn terminate_all(&mut self, tunnels: &mut impl Tunnels) {
        for allocated in self.tmgis.values_mut() {
            allocated.end_session(tunnels);
        }
    }

    /// Sends `report` to every subscriber.
    pub fn notify_all(&mut self, report: &Value) {
        let notifications =
            Vec::from_iter(self.sessions().flat_map(|session| session.notifications(report)));
        self.notifications.extend(notifications);
    }

    /// Deletes every subscription. The next one gets the ID that follows `last_id`.
    pub fn drop_subscriptions(&mut self, last_id: u64) {
        self.last_number = last_id;
        for session in self.tmgis.values_mut().filter_map(|allocated| allocated.session.as_mut()) {
            session.subscriptions.clear();
        }
    }

    pub fn subscription_count(&self) -> usize {
        self.sessions().map(|session| session.subscriptions.len()).sum()
    }

    /// Returns the MbsSession whose ingress tunnel is `tunnel`.
    pub fn session_at(&self, tunnel: SocketAddr) -> Option<&Value> {
        Some(&self.sessions().find(|session| session.tunnel == tunnel)?.fields)
    }
}
