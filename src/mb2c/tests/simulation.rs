//! The test simulation: a client with a mock sidecar, a BM-SC, and the connection between them.

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::config::{BearerRequest, Grant, Mb2cConfig, Name, from_value};
use crate::mb2c::diameter::codes::{GCS_ACTION, GCS_NOTIFICATION};
use crate::mb2c::diameter::dictionary::*;
use crate::mb2c::diameter::{Avp, Message};
pub use crate::mb2c::sample::request;
use crate::mb2c::{Client, Connection, Resumption, Sidecar, SimpleBmsc, Tunnels};
use crate::pipeline::{Activation, Event};
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};

pub const START: Nanos = 1_800_000_000 * SECOND;
pub const LIFETIME_S: u32 = 600;
pub const ORIGIN: &str = "as.example.org";
pub const FIRST_TMGI: [u8; 6] = [0, 0, 1, 0x99, 0xf9, 0x07];
/// An empty list of actions or events, for comparisons.
pub const NOTHING: [&str; 0] = [];
const TICK: Nanos = 100 * MILLISECOND;

#[derive(Default)]
pub struct MockSidecar {
    /// The stored leases as JSON, by bearer.
    pub disk: BTreeMap<Name, String>,
    pub is_disk_full: bool,
    pub applied_grants: BTreeMap<Name, Grant>,
    pub statuses: BTreeMap<Name, Activation>,
    pub events: Vec<Event>,
}

impl Sidecar for MockSidecar {
    fn store(&mut self, leases: &BTreeMap<Name, Option<String>>) -> Result<(), String> {
        if self.is_disk_full {
            return Err("the disk is full".into());
        }
        for (bearer, json) in leases {
            self.disk.remove(bearer);
            self.disk.extend(json.clone().map(|json| (bearer.clone(), json)));
        }
        Ok(())
    }

    fn apply_grant(&mut self, bearer: &Name, grant: Option<&Grant>) -> Result<(), String> {
        let clashes = |(other, other_grant): (&Name, &Grant)| {
            other != bearer && grant.is_some_and(|grant| grant.tunnel == other_grant.tunnel)
        };
        if self.applied_grants.iter().any(clashes) {
            return Err("another bearer has the same tunnel address".into());
        }
        self.applied_grants.remove(bearer);
        self.applied_grants.extend(grant.map(|grant| (bearer.clone(), grant.clone())));
        Ok(())
    }

    fn publish_status(&mut self, bearer: &Name, status: Option<Activation>, events: Vec<Event>) {
        self.statuses.remove(bearer);
        self.statuses.extend(status.map(|status| (bearer.clone(), status)));
        self.events.extend(events);
    }
}

/// The BM-SC's user plane. It assigns the lowest free port, so that ports are soon reused by other
/// bearers.
#[derive(Default)]
pub struct MockUserPlane {
    pub tunnels: BTreeSet<SocketAddr>,
    pub log_lines: Vec<String>,
}

impl Tunnels for MockUserPlane {
    fn open(&mut self, _: &[u16]) -> io::Result<SocketAddr> {
        let mut ports = (6000..).map(|port| SocketAddr::from(([192, 0, 2, 1], port)));
        let tunnel = ports.find(|tunnel| !self.tunnels.contains(tunnel)).unwrap();
        self.tunnels.insert(tunnel);
        Ok(tunnel)
    }

    fn close(&mut self, tunnel: SocketAddr) {
        self.tunnels.remove(&tunnel);
    }

    fn log(&mut self, line: String) {
        self.log_lines.push(line);
    }
}

type MessageFilter = Box<dyn FnMut(Message) -> Option<Message>>;

pub struct Simulation {
    pub now: Nanos,
    pub client: Client,
    /// How far the client's clock is ahead of `now`, which is the BM-SC's time.
    pub client_clock_lead: Nanos,
    pub sidecar: MockSidecar,
    pub wanted: BTreeMap<Name, BearerRequest>,
    pub bmsc: SimpleBmsc,
    pub user_plane: MockUserPlane,
    pub bmsc_connection: Option<Connection>,
    pub is_reachable: bool,
    /// Every message that the client has sent.
    pub sent: Vec<Message>,
    /// The reason for each connection that closed with an error.
    pub close_reasons: Vec<String>,
    /// Modifies or drops messages from the client to the BM-SC.
    pub outbound: MessageFilter,
    /// Modifies or drops messages from the BM-SC to the client.
    pub inbound: MessageFilter,
}

fn new_client(now: Nanos, origin_host: &str) -> Client {
    let table = json!({ "peer": "192.0.2.1:3868", "origin_host": origin_host, "origin_realm": "example.org" });
    let config: Mb2cConfig = from_value(&table).unwrap();
    let restart_counter = 7;
    let seed = now;
    Client::new("core".into(), Arc::new(config), restart_counter, now, seed)
}

pub fn messages(mut bytes: &[u8]) -> Vec<Message> {
    let mut messages = Vec::new();
    while let Some((message, len)) = Message::parse(bytes).unwrap() {
        messages.push(message);
        bytes = &bytes[len..];
    }
    messages
}

pub fn bytes_of(messages: impl IntoIterator<Item = Message>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for message in messages {
        message.write(&mut bytes);
    }
    bytes
}

impl Simulation {
    pub fn new() -> Self {
        Self {
            now: START,
            client: new_client(START, ORIGIN),
            client_clock_lead: 0,
            sidecar: MockSidecar::default(),
            wanted: BTreeMap::new(),
            bmsc: SimpleBmsc::new(START, LIFETIME_S, 1),
            user_plane: MockUserPlane::default(),
            bmsc_connection: None,
            is_reachable: true,
            sent: Vec::new(),
            close_reasons: Vec::new(),
            outbound: Box::new(Some),
            inbound: Box::new(Some),
        }
    }

    /// Returns a simulation in which bearer `b` is active, with no recorded events or BM-SC
    /// actions.
    pub fn with_bearer() -> Self {
        let mut sim = Self::new();
        sim.want("b", Some(request(256, &[1])));
        sim.run_seconds(1);
        sim.take_events();
        sim.take_bmsc_actions();
        sim
    }

    pub fn want(&mut self, bearer: &str, request: Option<BearerRequest>) {
        self.wanted.remove(bearer);
        self.wanted.extend(request.clone().map(|request| (bearer.into(), request)));
        self.client.want(bearer.into(), request);
    }

    fn client_now(&self) -> Nanos {
        self.now + self.client_clock_lead
    }

    pub fn run_seconds(&mut self, seconds: u64) {
        for _ in 0..seconds * SECOND / TICK {
            self.tick();
        }
    }

    /// Advances the clock by one tick, and runs one round trip to the BM-SC.
    pub fn tick(&mut self) {
        self.now += TICK;
        let now = self.now;
        let client_now = self.client_now();
        let address = [192, 0, 2, 1].into();
        if self.bmsc_connection.is_none() && self.is_reachable {
            self.bmsc_connection = Some(Connection::accepted(now, address, 3600 * SECOND));
            self.client.exchange.handle_connected(client_now, address);
        }
        self.client.process_and_send(client_now, &mut self.sidecar);
        let sent = messages(&self.client.exchange.take_output());
        self.sent.extend(sent.clone());
        self.bmsc.expire(now, self.bmsc_connection.iter_mut(), &mut self.user_plane);
        let mut result = self.client.exchange.handle_timeout(client_now);
        if let Some(connection) = &mut self.bmsc_connection {
            connection.receive(&bytes_of(sent.into_iter().filter_map(&mut self.outbound)));
            let served = self.bmsc.serve(now, connection, &mut self.user_plane);
            let replies = messages(&std::mem::take(&mut connection.output));
            let replies = bytes_of(replies.into_iter().filter_map(&mut self.inbound));
            let received = self.client.exchange.receive(client_now, &replies);
            result = result.and(received).and(served);
        }
        if let Err(why) = result {
            self.close_reasons.push(why);
            self.close_connection();
        }
    }

    pub fn close_connection(&mut self) {
        self.sent.extend(messages(&self.client.exchange.take_output()));
        self.bmsc_connection = None;
        self.client.exchange.handle_closed();
    }

    /// Replaces the client with a new one that resumes from the stored leases, as after a kill.
    pub fn kill_and_restart_client(&mut self) {
        self.replace_client(Resumption::AfterStop, ORIGIN);
    }

    pub fn replace_client(&mut self, resumption: Resumption, origin_host: &str) {
        self.client = new_client(self.client_now(), origin_host);
        self.bmsc_connection = None;
        self.sidecar.applied_grants.clear();
        self.sidecar.statuses.clear();
        for (bearer, json) in self.sidecar.disk.clone() {
            let grant =
                self.client.resume(self.client_now(), bearer.clone(), json, resumption).unwrap();
            self.sidecar.applied_grants.extend(grant.map(|grant| (bearer, grant)));
        }
        self.client.want_only(self.wanted.clone());
    }

    /// Restarts the BM-SC but keeps the connection open, as happens behind a Diameter agent.
    pub fn restart_bmsc(&mut self) {
        let counter = self.bmsc.node.restart_counter + 1;
        self.bmsc = SimpleBmsc::new(self.now, LIFETIME_S, self.now);
        self.bmsc.node.restart_counter = counter;
        self.user_plane.tunnels.clear();
    }

    pub fn notification(&mut self, avps: impl IntoIterator<Item = Avp>) -> Message {
        self.bmsc.node.mb2c_request(GCS_NOTIFICATION, (Some(ORIGIN), "example.org"), avps)
    }

    /// Delivers a request to the client, and returns the client's answer.
    pub fn deliver(&mut self, request: Message) -> Message {
        self.client.exchange.receive(self.client_now(), &bytes_of([request])).unwrap();
        messages(&self.client.exchange.take_output()).remove(0)
    }

    /// Sends the client an MBMS-Bearer-Event for bearer `b`, or for the first TMGI if `b` has no
    /// grant. `event` is 1 for a termination, and 2 for an activation. Returns the request.
    pub fn notify_bearer_event(&mut self, event: u32) -> Message {
        let tmgi = self.sidecar.applied_grants.get("b").map(|grant| grant.tmgi.0.to_vec());
        let members = [
            TMGI.octets(tmgi.unwrap_or(vec![0, 0, 1, 0x99, 0xf9, 0x07])),
            MBMS_FLOW_IDENTIFIER.octets([0, 1]),
            MBMS_BEARER_EVENT.number(event),
        ];
        let request = self.notification([MBMS_BEARER_EVENT_NOTIFICATION.group(members)]);
        assert_eq!(self.deliver(request.clone()).avps.number(RESULT_CODE), Some(2001));
        request
    }

    /// Replaces the members of the `response` AVP in every answer that has one.
    pub fn replace_response(&mut self, response: &'static Definition, members: Vec<Avp>) {
        self.inbound = Box::new(move |mut answer| {
            if answer.command == GCS_ACTION && answer.avps.group(response).is_some() {
                let old = answer.avps.all(response).next().cloned();
                answer.avps.0.retain(|avp| Some(avp) != old.as_ref());
                answer.avps.0.push(response.group(members.clone()));
            }
            Some(answer)
        });
    }

    /// Holds back the answers that contain the `response` AVP, so that the client gets them only
    /// from [`Self::deliver_held_back`].
    pub fn hold_back(&mut self, response: &'static Definition) -> Receiver<Message> {
        let mut filter = std::mem::replace(&mut self.inbound, Box::new(Some));
        let (answer_sender, answers) = channel();
        self.inbound = Box::new(move |answer| match answer.avps.group(response) {
            Some(_) => {
                if let Some(answer) = filter(answer) {
                    let _ = answer_sender.send(answer);
                }
                None
            }
            None => Some(answer),
        });
        answers
    }

    /// Delivers the answers that [`Self::hold_back`] has held back.
    pub fn deliver_held_back(&mut self, answers: &Receiver<Message>) {
        self.client.exchange.receive(self.client_now(), &bytes_of(answers.try_iter())).unwrap();
    }

    /// Returns the events since the last call, each as its name and reason.
    pub fn take_events(&mut self) -> Vec<String> {
        let line = |event: Event| format!("{} {}", event.event.name(), event.reason.unwrap_or(""));
        self.sidecar.events.drain(..).map(|event| line(event).trim().into()).collect()
    }

    /// Returns the BM-SC's actions since the last call, each as the TMGI's number and one word,
    /// such as `1 released`.
    pub fn take_bmsc_actions(&mut self) -> Vec<String> {
        let short = |line: String| {
            let words: Vec<_> = line.split([' ', ':']).collect();
            format!("{} {}", words[1].trim_start_matches('0').replace("99f907", ""), words[3])
        };
        self.user_plane.log_lines.drain(..).map(short).collect()
    }
}
