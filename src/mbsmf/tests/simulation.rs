//! The 5G side of the test simulation: a client, two MB-SMFs, and the connections between them.

use crate::activation::Keeper;
pub use crate::activation::sample::session_request as request;
pub use crate::activation::tests::simulation::NOTHING;
use crate::activation::tests::simulation::{self, Direction, LIFETIME_S, Link, Loss};
use crate::clock::Nanos;
use crate::config::{BearerRequest, from_value};
use crate::mbsmf::transport::{Command, Input, Request, RequestError, Response};
use crate::mbsmf::{Client, SimpleMbsmf, json, requests};
use hyper::{Method, StatusCode};
use serde_json::{Value, json};
use std::sync::Arc;

pub const URLS: [&str; 2] = ["http://one.example.org", "http://two.example.org/api"];

pub type Simulation = simulation::Simulation<MbsmfLink>;

type Interceptor = Box<dyn FnMut(usize, &Request) -> Option<Response>>;
type ResponseFilter = Box<dyn FnMut(&Request, Response) -> Option<Response>>;

pub struct MbsmfLink {
    pub(super) client: Client,
    table: Value,
    /// The MB-SMF at each of [`URLS`].
    pub(super) mbsmfs: [SimpleMbsmf; 2],
    pub(super) is_down: [bool; 2],
    /// Every request that the client has sent, with the position of its URL in [`URLS`].
    pub(super) sent: Vec<(usize, Request)>,
    /// Answers a request in place of the MB-SMF.
    pub(super) intercept: Interceptor,
    /// Modifies the MB-SMF's responses, or holds them back.
    pub(super) inbound: ResponseFilter,
    pub(super) held_back: Vec<(u64, Response)>,
    outbound_loss: Loss,
    inbound_loss: Loss,
}

fn new_client(table: &Value) -> Client {
    Client::new("core".into(), Arc::new(from_value(table).unwrap()))
}

fn new_mbsmfs() -> [SimpleMbsmf; 2] {
    let mut mbsmfs = [(); 2].map(|()| SimpleMbsmf::new(LIFETIME_S));
    mbsmfs[1].last_service_id = 0x100;
    mbsmfs
}

pub fn problem(status: u16, details: Value) -> Response {
    Response::json(StatusCode::from_u16(status).unwrap(), &details)
}

pub fn is_creation(request: &Request) -> bool {
    request.path.ends_with("/mbs-sessions")
}

pub fn is_subscription(request: &Request) -> bool {
    request.path.ends_with("/subscriptions")
}

pub fn terminated() -> Value {
    json!({ "eventType": requests::DELIVERY_STATUS, "broadcastDelStatus": "TERMINATED" })
}

impl MbsmfLink {
    /// Returns the position in [`URLS`] of one of the table's peers.
    fn site_of(&self, peer: usize) -> usize {
        URLS.iter().position(|url| **self.client.config().url[peer].text() == **url).unwrap()
    }

    fn close(&mut self, now: Nanos, is_orderly: bool, is_affected: impl Fn(usize) -> bool) {
        for peer in 0..self.client.config().url.len() {
            let is_connected =
                self.client.connected_urls().contains(self.client.config().url[peer].text());
            if is_connected && is_affected(self.site_of(peer)) {
                let input = if is_orderly {
                    Input::Closed { peer }
                } else {
                    Input::ConnectionFailed { peer, why: "reset".into() }
                };
                self.client.handle_input(now, input);
            }
        }
    }
}

impl Link for MbsmfLink {
    fn new() -> Self {
        let table = json!({ "url": URLS[0] });
        Self {
            client: new_client(&table),
            table,
            mbsmfs: new_mbsmfs(),
            is_down: [false; 2],
            sent: Vec::new(),
            intercept: Box::new(|_, _| None),
            inbound: Box::new(|_, response| Some(response)),
            held_back: Vec::new(),
            outbound_loss: Loss::default(),
            inbound_loss: Loss::default(),
        }
    }

    fn request(gbr_kbps: u32, areas: &[u16]) -> BearerRequest {
        request(gbr_kbps, areas)
    }

    fn keeper(&mut self) -> &mut Keeper {
        &mut self.client.keeper
    }

    fn replace_client(&mut self, _: Nanos) {
        self.client = new_client(&self.table);
    }

    fn set_loss(&mut self, direction: Direction, loss: Loss) {
        match direction {
            Direction::Outbound => self.outbound_loss = loss,
            Direction::Inbound => self.inbound_loss = loss,
        }
    }

    fn round_trip(sim: &mut Simulation) {
        let client_now = sim.client_now();
        let link = &mut sim.link;
        for mbsmf in &mut link.mbsmfs {
            mbsmf.expire(sim.now, &mut sim.user_plane);
            for (_, body) in mbsmf.notifications.drain(..) {
                if sim.is_reachable && !link.inbound_loss.is_next_lost() {
                    link.client
                        .handle_input(client_now, Input::notification(body.to_string().into()).0);
                }
            }
        }
        link.client.connect_if_due(client_now);
        link.client.process_and_send(client_now, &mut sim.sidecar);
        for command in link.client.take_commands() {
            let input = match command {
                Command::Connect { peer }
                    if sim.is_reachable && !link.is_down[link.site_of(peer)] =>
                {
                    Input::Connected { peer }
                }
                Command::Connect { peer } => {
                    Input::ConnectionFailed { peer, why: "refused".into() }
                }
                Command::Cancel { .. } => continue,
                Command::Send { peer, id, request } => {
                    let site = link.site_of(peer);
                    link.sent.push((site, request.clone()));
                    if link.outbound_loss.is_next_lost() {
                        continue;
                    }
                    let mut response = (link.intercept)(site, &request).unwrap_or_else(|| {
                        link.mbsmfs[site].answer(sim.now, &request, &mut sim.user_plane)
                    });
                    let date = std::time::UNIX_EPOCH + std::time::Duration::from_nanos(sim.now);
                    response.date = Some(httpdate::fmt_http_date(date));
                    match (link.inbound)(&request, response.clone()) {
                        _ if link.inbound_loss.is_next_lost() => continue,
                        Some(response) => Input::Response { id, result: Ok(response) },
                        None => {
                            link.held_back.push((id, response));
                            continue;
                        }
                    }
                }
            };
            link.client.handle_input(client_now, input);
        }
    }

    fn close_connection(sim: &mut Simulation) {
        let is_orderly = false;
        sim.link.close(sim.client_now(), is_orderly, |_| true);
    }

    fn restart_network(&mut self, _: Nanos) {
        self.mbsmfs = new_mbsmfs();
    }

    fn terminate_all(sim: &mut Simulation) {
        for mbsmf in &mut sim.link.mbsmfs {
            mbsmf.terminate_all(&mut sim.user_plane);
        }
    }

    fn inject_own_fault(sim: &mut Simulation, random: &mut fastrand::Rng) {
        let mut remaining = random.u8(1..4);
        let mut refuse_next = |response: Response, is_affected: fn(&Request) -> bool| {
            sim.link.intercept = Box::new(move |_, request| {
                remaining = remaining.checked_sub(1)?;
                is_affected(request).then(|| response.clone())
            });
        };
        match random.u8(..7) {
            0 => refuse_next(
                Response { retry_after: Some("3".into()), ..problem(503, json!({})) },
                |_| true,
            ),
            1 => refuse_next(problem(500, json!({})), |_| true),
            2 => refuse_next(problem(403, json!({})), |request| request.method == Method::PATCH),
            3 => sim.link.mbsmfs[0].notify_all(&terminated()),
            4 => sim.close_in_an_orderly_way(),
            _ => sim.configure("notify_listen", json!(format!("192.0.2.9:{}", random.u8(1..3)))),
        }
    }

    fn has_granted_parameters(sim: &Simulation) -> bool {
        sim.sidecar.applied_grants.values().all(|grant| {
            let session = sim.link.mbsmfs[0].session_at(grant.address.tunnel).unwrap();
            json::read_tmgi(&session["mbsSessionId"]["tmgi"]).as_ref() == Some(&grant.tmgi)
                && session["mbsServiceArea"] == json::area(&grant.request.mbs_area)
                && session["mbsServInfo"] == json::service_info(&grant.request)
        })
    }
}

impl Simulation {
    /// Returns a simulation in which bearer `b` is active, and the table has this setting.
    pub fn with_setting(key: &str, value: Value) -> Self {
        let mut sim = Self::new();
        sim.configure(key, value);
        sim.activate_bearer();
        sim.link.sent.clear();
        sim
    }

    /// Changes one setting of the table, as a reload does.
    pub fn configure(&mut self, key: &str, value: Value) {
        self.link.table[key] = value;
        let config = Arc::new(from_value(&self.link.table).unwrap());
        self.link.client.configure(self.client_now(), config);
    }

    pub fn close_in_an_orderly_way(&mut self) {
        let is_orderly = true;
        self.link.close(self.client_now(), is_orderly, |_| true);
    }

    pub fn take_down(&mut self, site: usize) {
        self.link.is_down[site] = true;
        let is_orderly = false;
        self.link.close(self.client_now(), is_orderly, |affected| affected == site);
    }

    /// Answers every request for which `is_affected` holds with `response`.
    pub fn refuse(&mut self, is_affected: fn(&Request) -> bool, response: Response) {
        self.link.intercept =
            Box::new(move |_, request| is_affected(request).then(|| response.clone()));
    }

    pub fn stop_refusing(&mut self) {
        self.link.intercept = Box::new(|_, _| None);
    }

    /// Edits the JSON of the response to every request for which `is_affected` holds.
    pub fn edit_responses(
        &mut self,
        is_affected: fn(&Request) -> bool,
        edit: impl Fn(&mut Value) + 'static,
    ) {
        self.link.inbound = Box::new(move |request, mut response| {
            if is_affected(request) {
                let mut body = serde_json::from_slice(&response.body).unwrap_or_default();
                edit(&mut body);
                response.body = body.to_string().into();
            }
            Some(response)
        });
    }

    pub fn deliver_held_back(&mut self) {
        self.link.inbound = Box::new(|_, response| Some(response));
        for (id, response) in std::mem::take(&mut self.link.held_back) {
            self.link
                .client
                .handle_input(self.client_now(), Input::Response { id, result: Ok(response) });
        }
    }

    /// Turns away the requests whose responses have been held back, as a GOAWAY does.
    pub fn turn_away_held_back(&mut self) {
        self.link.inbound = Box::new(|_, response| Some(response));
        for (id, _) in std::mem::take(&mut self.link.held_back) {
            let result = Err(RequestError::NotProcessed);
            self.link.client.handle_input(self.client_now(), Input::Response { id, result });
        }
    }

    /// Posts a notification to the client, and returns the status of its response.
    pub fn post(&mut self, body: impl Into<Vec<u8>>) -> u16 {
        let (input, mut response) = Input::notification(body.into());
        self.link.client.handle_input(self.client_now(), input);
        self.tick();
        response.try_recv().unwrap().status.as_u16()
    }

    /// Returns the requests since the last call, each as its method and the last segment of its path.
    pub fn take_requests(&mut self) -> Vec<String> {
        let short = |(_, Request { method, path, .. })| {
            format!("{method} {}", path.split('?').next().unwrap().rsplit('/').next().unwrap())
        };
        self.link.sent.drain(..).map(short).collect()
    }

    pub fn problem_of_bearer(&self) -> &str {
        self.sidecar.statuses["b"].problem.as_deref().unwrap_or("")
    }
}
