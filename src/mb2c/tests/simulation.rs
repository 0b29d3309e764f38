//! The MB2-C side of the test simulation: a client, a BM-SC, and the connection between them.

pub use crate::activation::sample::request;
use crate::activation::tests::simulation::{self, Direction, Link, Loss, START};
pub use crate::activation::tests::simulation::{FIRST_TMGI, LIFETIME_S, NOTHING};
use crate::activation::{Keeper, Resumption};
use crate::clock::{Nanos, SECOND};
use crate::config::{BearerRequest, Mb2cConfig, from_value};
use crate::mb2c::diameter::codes::{GCS_ACTION, GCS_NOTIFICATION};
use crate::mb2c::diameter::dictionary::*;
use crate::mb2c::diameter::{Avp, Message};
use crate::mb2c::{Client, Connection, SimpleBmsc};
use serde_json::json;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};

pub const ORIGIN: &str = "as.example.org";

pub type Simulation = simulation::Simulation<Mb2cLink>;

type MessageFilter = Box<dyn FnMut(Message) -> Option<Message>>;

pub struct Mb2cLink {
    pub(super) client: Client,
    pub(super) bmsc: SimpleBmsc,
    pub(super) bmsc_connection: Option<Connection>,
    /// Every message that the client has sent.
    pub(super) sent: Vec<Message>,
    /// The reason for each connection that closed with an error.
    pub(super) close_reasons: Vec<String>,
    /// Modifies or drops messages from the client to the BM-SC.
    pub(super) outbound: MessageFilter,
    /// Modifies or drops messages from the BM-SC to the client.
    pub(super) inbound: MessageFilter,
}

fn new_client(now: Nanos, origin_host: &str) -> Client {
    let table = json!({ "peer": "192.0.2.1:3868", "origin_host": origin_host, "origin_realm": "example.org" });
    let config: Mb2cConfig = from_value(&table).unwrap();
    let restart_counter = 7;
    let seed = now;
    Client::new("core".into(), Arc::new(config), restart_counter, now, seed)
}

pub(super) fn messages(mut bytes: &[u8]) -> Vec<Message> {
    let mut messages = Vec::new();
    while let Some((message, len)) = Message::parse(bytes).unwrap() {
        messages.push(message);
        bytes = &bytes[len..];
    }
    messages
}

pub(super) fn bytes_of(messages: impl IntoIterator<Item = Message>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for message in messages {
        message.write(&mut bytes);
    }
    bytes
}

impl Link for Mb2cLink {
    fn new() -> Self {
        Self {
            client: new_client(START, ORIGIN),
            bmsc: SimpleBmsc::new(START, LIFETIME_S, 1),
            bmsc_connection: None,
            sent: Vec::new(),
            close_reasons: Vec::new(),
            outbound: Box::new(Some),
            inbound: Box::new(Some),
        }
    }

    fn request(gbr_kbps: u32, areas: &[u16]) -> BearerRequest {
        request(gbr_kbps, areas)
    }

    fn keeper(&mut self) -> &mut Keeper {
        &mut self.client.keeper
    }

    fn replace_client(&mut self, now: Nanos) {
        self.client = new_client(now, ORIGIN);
        self.bmsc_connection = None;
    }

    fn set_loss(&mut self, direction: Direction, mut loss: Loss) {
        let filter = Box::new(move |message| (!loss.is_next_lost()).then_some(message));
        match direction {
            Direction::Outbound => self.outbound = filter,
            Direction::Inbound => self.inbound = filter,
        }
    }

    fn round_trip(sim: &mut Simulation) {
        let now = sim.now;
        let client_now = sim.client_now();
        let link = &mut sim.link;
        let address = [192, 0, 2, 1].into();
        if link.bmsc_connection.is_none() && sim.is_reachable {
            link.bmsc_connection = Some(Connection::accepted(now, address, 3600 * SECOND));
            link.client.exchange.handle_connected(client_now, address);
        }
        link.client.process_and_send(client_now, &mut sim.sidecar);
        let sent = messages(&link.client.exchange.take_output());
        link.sent.extend(sent.clone());
        link.bmsc.expire(now, link.bmsc_connection.iter_mut(), &mut sim.user_plane);
        let mut result = link.client.exchange.handle_timeout(client_now);
        if let Some(connection) = &mut link.bmsc_connection {
            connection.receive(&bytes_of(sent.into_iter().filter_map(&mut link.outbound)));
            let served = link.bmsc.serve(now, connection, &mut sim.user_plane);
            let replies = messages(&std::mem::take(&mut connection.output));
            let replies = bytes_of(replies.into_iter().filter_map(&mut link.inbound));
            let received = link.client.exchange.receive(client_now, &replies);
            result = result.and(received).and(served);
        }
        if let Err(why) = result {
            link.close_reasons.push(why);
            sim.close_connection();
        }
    }

    fn close_connection(sim: &mut Simulation) {
        let link = &mut sim.link;
        link.sent.extend(messages(&link.client.exchange.take_output()));
        link.bmsc_connection = None;
        link.client.exchange.handle_closed();
    }

    fn restart_network(&mut self, now: Nanos) {
        let counter = self.bmsc.node.restart_counter + 1;
        self.bmsc = SimpleBmsc::new(now, LIFETIME_S, now);
        self.bmsc.node.restart_counter = counter;
    }

    fn terminate_all(sim: &mut Simulation) {
        sim.link.bmsc.terminate_all(&mut sim.user_plane);
    }
}

impl Simulation {
    /// Replaces the client with one that has another Origin-Host, as in a failover.
    pub fn fail_over_to(&mut self, origin_host: &str) {
        self.link.replace_client(self.client_now());
        self.link.client = new_client(self.client_now(), origin_host);
        self.resume(Resumption::FromLiveProcess);
    }

    pub(super) fn notification(&mut self, avps: impl IntoIterator<Item = Avp>) -> Message {
        self.link.bmsc.node.mb2c_request(GCS_NOTIFICATION, (Some(ORIGIN), "example.org"), avps)
    }

    /// Delivers a request to the client, and returns the client's answer.
    pub(super) fn deliver(&mut self, request: Message) -> Message {
        self.link.client.exchange.receive(self.client_now(), &bytes_of([request])).unwrap();
        messages(&self.link.client.exchange.take_output()).remove(0)
    }

    /// Sends the client an MBMS-Bearer-Event for bearer `b`, or for the first TMGI if `b` has no
    /// grant. `event` is 1 for a termination, and 2 for an activation. Returns the request.
    pub(super) fn notify_bearer_event(&mut self, event: u32) -> Message {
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
    pub(super) fn replace_response(&mut self, response: &'static Definition, members: Vec<Avp>) {
        self.link.inbound = Box::new(move |mut answer| {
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
    pub(super) fn hold_back(&mut self, response: &'static Definition) -> Receiver<Message> {
        let mut filter = std::mem::replace(&mut self.link.inbound, Box::new(Some));
        let (answer_sender, answers) = channel();
        self.link.inbound = Box::new(move |answer| match answer.avps.group(response) {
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
    pub(super) fn deliver_held_back(&mut self, answers: &Receiver<Message>) {
        self.link
            .client
            .exchange
            .receive(self.client_now(), &bytes_of(answers.try_iter()))
            .unwrap();
    }
}
