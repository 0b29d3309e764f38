//! The thread of one `[mb2c]` table: it keeps a connection to one of the peers, and runs the client.

use super::stream::{Input, Stream};
use super::{Controller, Mb2cStatus};
use crate::clock::{MILLISECOND, Nanos, SECOND, nanos};
use crate::collections::lock;
use crate::config::{BearerRequest, Grant, Mb2cConfig, Name};
use crate::mb2c::{Client, Sidecar};
use crate::pipeline::{Activation, Event, EventKind};
use crate::store::Store;
use crate::sys;
use crossbeam_channel::{Receiver, never, select};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(100);
const BETWEEN_PEERS: Nanos = 200 * MILLISECOND;
const BETWEEN_ROUNDS: Nanos = SECOND;
/// For the answers that are on their way at a stop.
const LAST_ANSWERS: Nanos = 500 * MILLISECOND;
/// For giving everything back, once the table has left the file.
const LAST_CHANCE: Nanos = 60 * SECOND;
const AFTER_STORE_FAILURE: Duration = Duration::from_secs(1);

pub(super) enum Order {
    /// The table, unless it has left the file, and all the bearers that name it.
    Configure(Option<Arc<Mb2cConfig>>, BTreeMap<Name, BearerRequest>),
    Want(Name, Option<BearerRequest>),
    Stop,
}

pub(super) struct Link {
    name: Name,
    client: Client,
    orders: Receiver<Order>,
    store: Store,
    store_failure: Option<(Instant, String)>,
    /// The time since 1970 at the start, after which no step of the clock counts.
    origin: (Nanos, Instant),
    stream: Option<Stream>,
    /// Counts the tries, and so picks the peer.
    turn: usize,
    next_try: Nanos,
    peer: String,
    was_open: bool,
    /// By peer, why it is not connected.
    problems: BTreeMap<String, String>,
    shown: Mb2cStatus,
    retired_at: Option<Nanos>,
    stopped_at: Option<Nanos>,
}

impl Link {
    pub fn new(name: Name, client: Client, store: Store, orders: Receiver<Order>) -> Self {
        Self {
            name,
            client,
            orders,
            store,
            store_failure: None,
            origin: (sys::unix_time(), Instant::now()),
            stream: None,
            turn: 0,
            next_try: 0,
            peer: String::new(),
            was_open: false,
            problems: BTreeMap::new(),
            shown: Mb2cStatus::default(),
            retired_at: None,
            stopped_at: None,
        }
    }

    fn now(&self) -> Nanos {
        self.origin.0 + nanos(self.origin.1.elapsed())
    }

    pub fn run(mut self, controller: &Weak<Mutex<Controller>>) {
        // Until the first order, everything would look unwanted.
        let (Ok(first), Some(controller)) = (self.orders.recv(), controller.upgrade()) else {
            return;
        };
        self.take_order(first);
        loop {
            let (is_over, now) = (self.is_over(), self.now());
            match &self.stream {
                _ if is_over && self.client.exchange.is_connected() => {
                    self.client.exchange.disconnect(now)
                }
                _ if is_over && (self.stopped_at.is_some() || self.retire(&controller)) => return,
                None if now >= self.next_try && self.stopped_at.is_none() => self.dial(),
                _ => {}
            }
            let flushed = self.flush().and_then(|()| self.wait());
            let timed = flushed.and_then(|()| self.client.exchange.handle_timeout(self.now()));
            if let Err(why) = timed {
                self.close(why, &controller);
            }
            self.step(&controller);
        }
    }

    fn is_over(&self) -> bool {
        let (now, is_idle) = (self.now(), self.client.exchange.pending().len() == 0);
        let holds_nothing = is_idle && self.client.tmgis_held() == 0;
        self.stopped_at.is_some_and(|at| is_idle || now >= at + LAST_ANSWERS)
            || self.retired_at.is_some_and(|at| holds_nothing || now >= at + LAST_CHANCE)
    }

    fn retire(&self, controller: &Mutex<Controller>) -> bool {
        let (is_retired, tmgis) =
            (lock(controller).retire_link(&self.name), self.client.tmgis_held());
        if is_retired && tmgis > 0 {
            tracing::warn!(mb2c = ?self.name, tmgis, "these could not be given back, and are left to expire");
        }
        is_retired
    }

    fn dial(&mut self) {
        let peers = &self.client.exchange.config.peer;
        let peer = &peers[self.turn % peers.len()];
        self.peer = peer.to_string();
        self.stream = Some(Stream::dial(peer.clone(), self.turn / peers.len()));
    }

    fn flush(&mut self) -> Result<(), String> {
        let output = self.client.exchange.take_output();
        self.stream.as_ref().map_or(Ok(()), |stream| stream.write(&output))
    }

    /// Takes all that has come. An error is the reason to close the connection.
    fn wait(&mut self) -> Result<(), String> {
        let inputs = self.stream.as_ref().map_or_else(never, |stream| stream.inputs.clone());
        let mut first = None;
        select! {
            recv(self.orders) -> order => self.take_order(order.unwrap_or(Order::Stop)),
            recv(inputs) -> input => first = Some(input.unwrap_or(Input::Closed("it failed".into()))),
            default(TICK) => {}
        }
        while let Ok(order) = self.orders.try_recv() {
            self.take_order(order);
        }
        // A flood must not keep the timers waiting.
        let waiting = inputs.try_iter().take(inputs.len());
        first.into_iter().chain(waiting).try_for_each(|input| self.take_input(input))
    }

    fn take_input(&mut self, input: Input) -> Result<(), String> {
        let (now, exchange) = (self.now(), &mut self.client.exchange);
        match input {
            Input::Connected(socket, local) => {
                self.stream.iter_mut().for_each(|stream| stream.socket = Some(socket.clone()));
                exchange.connected(now, local);
                Ok(())
            }
            Input::Bytes(bytes) => exchange.receive(now, &bytes),
            Input::Closed(why) => Err(why),
        }
    }

    fn take_order(&mut self, order: Order) {
        let now = self.now();
        match order {
            Order::Configure(Some(config), wanted) => {
                if config != self.client.exchange.config {
                    self.client.exchange.config = config;
                    self.client.exchange.disconnect(now);
                    self.problems.clear();
                }
                self.retired_at = None;
                self.client.want_only(wanted);
            }
            Order::Configure(None, _) => {
                self.retired_at.get_or_insert(now);
                self.client.want_only(BTreeMap::new());
            }
            Order::Want(bearer, wanted) => {
                self.client.want(bearer, wanted.filter(|_| self.retired_at.is_none()))
            }
            Order::Stop => drop(self.stopped_at.get_or_insert(now)),
        }
    }

    /// Each other cause gets one event, however often it comes.
    fn close(&mut self, why: String, controller: &Mutex<Controller>) {
        // What is left is an answer to the peer's request to disconnect, or nothing.
        let _ = self.flush();
        self.client.exchange.closed();
        (self.stream, self.was_open, self.turn) = (None, false, self.turn + 1);
        let is_round_over = self.turn.is_multiple_of(self.client.exchange.config.peer.len());
        self.next_try = self.now() + if is_round_over { BETWEEN_ROUNDS } else { BETWEEN_PEERS };
        let problem = format!("{}: {why}", self.peer);
        let is_new =
            self.problems.insert(self.peer.clone(), problem.clone()) != Some(problem.clone());
        if is_new && !self.is_over() {
            self.publish(controller, EventKind::Mb2cDisconnected, problem);
        }
    }

    fn publish(&self, controller: &Mutex<Controller>, kind: EventKind, detail: String) {
        let (mb2c, detail) = (Some(self.name.clone()), Some(detail.into()));
        lock(controller).publish(Event { mb2c, detail, ..Event::new(kind) });
    }

    fn step(&mut self, controller: &Mutex<Controller>) {
        let (now, connected) = (self.now(), self.client.exchange.is_open());
        let peer_host = self.client.exchange.peer_host().filter(|_| connected).map(String::from);
        if let Some(host) = peer_host.as_ref().filter(|_| !self.was_open) {
            self.was_open = true;
            self.problems.clear();
            self.publish(controller, EventKind::Mb2cConnected, format!("{} is {host}", self.peer));
        }
        let mut seam = Seam {
            mb2c: &self.name,
            config: self.client.exchange.config.clone(),
            controller,
            store: &self.store,
            store_failure: &mut self.store_failure,
        };
        match self.stopped_at {
            Some(_) => self.client.catch_up(now, &mut seam),
            None => self.client.act(now, &mut seam),
        }
        let problems = Vec::from_iter(self.problems.values().cloned()).join("; ");
        let problem =
            if connected { self.client.heartbeat_problem.clone() } else { Some(problems) };
        let status = Mb2cStatus {
            connected,
            peer: connected.then(|| self.peer.clone()),
            peer_host,
            problem: problem.filter(|problem| !problem.is_empty()),
            tmgis: self.client.tmgis_held(),
        };
        if status != self.shown {
            self.shown = status;
            if let Some(link) = lock(controller).links.running.get_mut(&self.name) {
                link.status = self.shown.clone();
            }
        }
    }
}

/// The sidecar, as one link's client sees it.
struct Seam<'a> {
    mb2c: &'a Name,
    config: Arc<Mb2cConfig>,
    controller: &'a Mutex<Controller>,
    store: &'a Store,
    store_failure: &'a mut Option<(Instant, String)>,
}

impl Sidecar for Seam<'_> {
    fn store(&mut self, leases: &BTreeMap<Name, Option<String>>) -> Result<(), String> {
        let failure = &mut *self.store_failure;
        if failure.as_ref().is_none_or(|(at, _)| at.elapsed() >= AFTER_STORE_FAILURE) {
            let config = serde_json::to_string(&self.config).expect("the table has no maps");
            let error = self.store.set_leases((self.mb2c, &config), leases).err();
            if let Some(error) = error.as_ref().filter(|_| failure.is_none()) {
                tracing::error!(%error, "cannot store what the BM-SC has granted; no bearer is activated meanwhile");
            }
            *failure = error.map(|error| (Instant::now(), error.to_string()));
        }
        failure.as_ref().map_or(Ok(()), |(_, error)| Err(error.clone()))
    }

    fn put_in_force(&mut self, bearer: &Name, grant: Option<&Grant>) -> Result<(), String> {
        lock(self.controller).set_grant(self.mb2c, bearer, grant).map_err(|it| it.to_string())
    }

    fn show(&mut self, bearer: &Name, status: Option<Activation>, events: Vec<Event>) {
        let (mut controller, key) = (lock(self.controller), (self.mb2c.clone(), bearer.clone()));
        match status {
            Some(status) => controller.links.activations.insert(key, status),
            None => controller.links.activations.remove(&key),
        };
        for event in events {
            let (bearer, mb2c) = (Some(bearer.clone()), Some(self.mb2c.clone()));
            controller.publish(Event { bearer, mb2c, ..event });
        }
    }
}
