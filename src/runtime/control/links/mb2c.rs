//! The driver of an `[mb2c]` table. It keeps a Diameter connection to one of the table's peers.

use super::driver::Driver;
use super::messages::{LinkCommand, SidecarAccess};
use super::status::{LinkStatus, Mb2cStatus};
use super::stream::{Dial, Input, Route, Stream};
use crate::activation::Keeper;
use crate::clock::Nanos;
use crate::config::LinkConfig;
use crate::mb2c::{Client, PeerSchedule};
use crate::pipeline::{Event, EventKind};
use crate::threads;
use crossbeam_channel::{Receiver, TryRecvError, never};
use std::collections::BTreeMap;
use std::time::Duration;

pub(super) struct Mb2cDriver {
    client: Client,
    dial: Dial,
    stream: Option<Stream>,
    peers: PeerSchedule,
    /// The peer of the current or the last connection attempt.
    peer: String,
    /// Whether the `mb2c_connected` event has been emitted for the current connection.
    has_emitted_connected: bool,
    /// Why the last connection to each peer failed or closed, by peer.
    problems: BTreeMap<String, String>,
    events: Vec<Event>,
}

impl Mb2cDriver {
    pub fn new(client: Client, dial: Dial) -> Self {
        Self {
            peers: PeerSchedule::new(client.exchange.config.peer.len()),
            client,
            dial,
            stream: None,
            peer: String::new(),
            has_emitted_connected: false,
            problems: BTreeMap::new(),
            events: Vec::new(),
        }
    }

    fn inputs(&self) -> Receiver<Input> {
        self.stream.as_ref().map_or_else(never, |stream| stream.inputs.clone())
    }

    fn write_output(&mut self) -> Result<(), String> {
        let output = self.client.exchange.take_output();
        self.stream.as_ref().map_or(Ok(()), |stream| stream.write(&output))
    }

    /// An error is the reason for closing the connection.
    fn handle_input(&mut self, now: Nanos, input: Input) -> Result<(), String> {
        let exchange = &mut self.client.exchange;
        match input {
            Input::Connected(socket, local) => {
                if let Some(stream) = &mut self.stream {
                    stream.socket = Some(socket);
                }
                exchange.handle_connected(now, local);
                Ok(())
            }
            Input::Bytes(bytes) => exchange.receive(now, &bytes),
            Input::Closed(why) => Err(exchange.explain_closure(why)),
        }
    }

    /// Closes the connection and schedules the next attempt. An event is emitted only if the cause differs from this
    /// peer's previous one.
    fn close(&mut self, now: Nanos, why: String) {
        // The only output that can be left is the answer to the peer's disconnect request.
        let _ = self.write_output();
        let reconnect = self.client.exchange.handle_closed();
        self.peers.handle_closed(now, reconnect);
        self.stream = None;
        self.has_emitted_connected = false;
        let problem = format!("{}: {why}", self.peer);
        let previous = self.problems.insert(self.peer.clone(), problem.clone());
        if previous.as_ref() != Some(&problem) {
            self.events.push(Event::with_detail(EventKind::Mb2cDisconnected, problem));
        }
    }

    fn peer_host(&self) -> Option<&str> {
        self.client.exchange.peer_host().filter(|_| self.client.exchange.is_open())
    }
}

impl Driver for Mb2cDriver {
    fn keeper(&mut self) -> &mut Keeper {
        &mut self.client.keeper
    }

    fn config(&self) -> LinkConfig {
        LinkConfig::Mb2c(self.client.exchange.config.clone())
    }

    fn configure(&mut self, now: Nanos, config: LinkConfig) {
        let LinkConfig::Mb2c(config) = config else { return };
        self.peers = PeerSchedule::new(config.peer.len());
        self.client.exchange.config = config;
        // An attempt that has not connected yet would otherwise go on with the old table.
        if !self.client.exchange.is_connected() {
            self.stream = None;
        }
        self.client.exchange.disconnect(now);
        self.problems.clear();
    }

    fn is_idle(&self) -> bool {
        self.client.exchange.pending().len() == 0
    }

    fn connect_if_due(&mut self, now: Nanos) {
        if self.stream.is_some() {
            return;
        }
        let Some(attempt) = self.peers.start_attempt(now) else { return };
        let config = &self.client.exchange.config;
        let peer = config.peer[attempt.peer].clone();
        self.peer = peer.to_string();
        let local = config.local_address.map(|local| local.0);
        self.stream = Some((self.dial)(Route { peer, attempt: attempt.number, local }));
    }

    fn disconnect(&mut self, now: Nanos) -> bool {
        self.client.exchange.disconnect(now);
        !self.client.exchange.is_connected()
    }

    fn flush(&mut self, now: Nanos) {
        if let Err(why) = self.write_output() {
            self.close(now, why);
        }
    }

    fn wait(&self, commands: &Receiver<LinkCommand>, timeout: Duration) {
        threads::wait_for_any(&[commands, &self.inputs()], timeout);
    }

    fn handle_queued_input(&mut self, now: Nanos) {
        let inputs = self.inputs();
        let first = match inputs.try_recv() {
            Err(TryRecvError::Disconnected) => {
                Some(Input::Closed("the connection's thread ended unexpectedly".into()))
            }
            input => input.ok(),
        };
        let mut queued = first.into_iter().chain(inputs.try_iter().take(inputs.len()));
        let handled = queued.try_for_each(|input| self.handle_input(now, input));
        if let Err(why) = handled.and_then(|()| self.client.exchange.handle_timeout(now)) {
            self.close(now, why);
        }
        if !self.has_emitted_connected
            && let Some(host) = self.peer_host()
        {
            let detail = format!("{} is {host}", self.peer);
            self.events.push(Event::with_detail(EventKind::Mb2cConnected, detail));
            self.has_emitted_connected = true;
            self.problems.clear();
        }
    }

    fn process_events(&mut self, now: Nanos, sidecar: &mut SidecarAccess) {
        self.client.process_events(now, sidecar);
    }

    fn process_and_send(&mut self, now: Nanos, sidecar: &mut SidecarAccess) {
        self.client.process_and_send(now, sidecar);
    }

    fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    fn status(&self, _: Nanos) -> LinkStatus {
        let connected = self.client.exchange.is_open();
        let problems = Vec::from_iter(self.problems.values().cloned()).join("; ");
        let problem =
            if connected { self.client.heartbeat_problem.clone() } else { Some(problems) };
        LinkStatus::Mb2c(Mb2cStatus {
            connected,
            peer: connected.then(|| self.peer.clone()),
            peer_host: self.peer_host().map(String::from),
            problem: problem.filter(|problem| !problem.is_empty()),
            tmgis: self.client.keeper.tmgis_held(),
        })
    }
}
