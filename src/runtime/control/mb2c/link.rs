//! The thread of one `[mb2c]` table. It keeps a Diameter connection to one of the table's peers, and runs the MB2-C
//! client.
//!
//! This thread is called a *link*, and it ends in one of two ways. A link that is *stopped* leaves its bearers active
//! for the next process. A link *retires* when its table is removed from the configuration file, and then first
//! releases its bearers and TMGIs.

use super::Mb2cStatus;
use super::stream::{Dial, Input, Route, Stream};
use crate::clock::{MILLISECOND, Nanos, SECOND, nanos};
use crate::config::{BearerRequest, Grant, Mb2cConfig, Name};
use crate::mb2c::{Client, PeerSchedule, Sidecar};
use crate::pipeline::{Activation, Event, EventKind};
use crate::runtime::Refusal;
use crate::store::Store;
use crate::threads;
use crossbeam_channel::{Receiver, Sender, TryRecvError, bounded, never};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(100);
/// How long a stop waits for the answers to outstanding requests.
const STOP_TIMEOUT: Nanos = 500 * MILLISECOND;
/// How long the link tries to release its bearers and TMGIs after its table has been removed from the file.
const RELEASE_TIMEOUT: Nanos = 60 * SECOND;
const STORE_RETRY_DELAY: Duration = Duration::from_secs(1);

pub(super) enum LinkCommand {
    /// The `[mb2c]` table (`None` if it has been removed from the file), and what to request for each of its bearers.
    Configure(Option<Arc<Mb2cConfig>>, BTreeMap<Name, BearerRequest>),
    /// What to request from the BM-SC for one bearer, or `None` if the bearer is no longer wanted.
    Want(Name, Option<BearerRequest>),
    Stop,
}

/// A notification or a request from a link to the control thread.
pub(in crate::runtime) enum Message {
    Grant {
        bearer: Name,
        grant: Grant,
        reply: Sender<Result<(), Refusal>>,
    },
    /// The named bearer no longer has a grant.
    GrantEnded(Name),
    /// A bearer's name, its activation status (`None` removes the status), and the events to emit for that bearer.
    Activation(Name, Option<Activation>, Vec<Event>),
    Connection(Mb2cStatus),
    Event(Event),
    /// Asks whether the link may end because its table was removed. The reply is false if the table is back in the
    /// file.
    MayRetire(Sender<bool>),
    Stopped,
}

/// A message with the name of the `[mb2c]` table whose link sent it.
pub(super) type Envelope = (Name, Message);

/// One link's channel to the control thread.
struct Outbox {
    mb2c: Name,
    messages: Sender<Envelope>,
}

impl Outbox {
    fn send(&self, message: Message) {
        // Sending fails only while the process is exiting.
        let _ = self.messages.send((self.mb2c.clone(), message));
    }

    /// Sends a request, and waits for the control thread's reply. Returns `None` if the request is dropped unanswered.
    fn ask<T>(&self, message: impl FnOnce(Sender<T>) -> Message) -> Option<T> {
        let (reply, answer) = bounded(1);
        self.send(message(reply));
        threads::receive(&answer, threads::FOREVER).ok()
    }
}

pub(super) struct Link {
    outbox: Outbox,
    dial: Dial,
    client: Client,
    commands: Receiver<LinkCommand>,
    store: Store,
    /// The time and the error of the last write to the store, if that write failed.
    store_failure: Option<(Instant, String)>,
    /// The Unix time at the link's start. The link's clock adds the time since `started_at` to it, so later steps of
    /// the wall clock have no effect.
    unix_time_at_start: Nanos,
    started_at: Instant,
    stream: Option<Stream>,
    peers: PeerSchedule,
    /// The peer of the current or the last connection attempt.
    peer: String,
    /// Whether the `mb2c_connected` event has been emitted for the current connection.
    has_emitted_connected: bool,
    /// Why the last connection to each peer failed or closed, by peer.
    problems: BTreeMap<String, String>,
    published_status: Mb2cStatus,
    /// When the link learned that its table has been removed from the file.
    retired_at: Option<Nanos>,
    /// When the link was told to stop.
    stopped_at: Option<Nanos>,
}

impl Link {
    pub fn new(
        mb2c: Name,
        client: Client,
        store: Store,
        dial: Dial,
        commands: Receiver<LinkCommand>,
        messages: Sender<Envelope>,
    ) -> Self {
        Self {
            outbox: Outbox { mb2c, messages },
            dial,
            peers: PeerSchedule::new(client.exchange.config.peer.len()),
            client,
            commands,
            store,
            store_failure: None,
            unix_time_at_start: nanos(threads::wall_clock()),
            started_at: threads::now(),
            stream: None,
            peer: String::new(),
            has_emitted_connected: false,
            problems: BTreeMap::new(),
            published_status: Mb2cStatus::default(),
            retired_at: None,
            stopped_at: None,
        }
    }

    fn now(&self) -> Nanos {
        self.unix_time_at_start + nanos(threads::elapsed_since(self.started_at))
    }

    pub fn run(mut self) {
        // Wait for the first command. Without it, every stored bearer would look unwanted and be released.
        let Ok(first) = threads::receive(&self.commands, threads::FOREVER) else { return };
        self.handle_command(first);
        loop {
            let should_end = self.should_end();
            let now = self.now();
            if should_end && self.client.exchange.is_connected() {
                self.client.exchange.disconnect(now);
            } else if self.stopped_at.is_some() {
                if should_end {
                    self.outbox.send(Message::Stopped);
                    return;
                }
            } else {
                if should_end {
                    let is_retired = self.try_retire();
                    if is_retired {
                        return;
                    }
                }
                if self.stream.is_none() {
                    self.dial_if_due(now);
                }
            }
            let result = self
                .flush()
                .and_then(|()| self.wait_and_handle_input())
                .and_then(|()| self.client.exchange.handle_timeout(self.now()));
            if let Err(why) = result {
                self.close(why);
            }
            self.run_client();
        }
    }

    /// Whether the link is ready to end. A stopping link is ready once all its requests are answered, and a retiring
    /// link once it also holds no TMGI. Either is ready when its timeout expires.
    fn should_end(&self) -> bool {
        let now = self.now();
        let is_idle = self.client.exchange.pending().len() == 0;
        let holds_nothing = is_idle && self.client.tmgis_held() == 0;
        self.stopped_at.is_some_and(|at| is_idle || now >= at + STOP_TIMEOUT)
            || self.retired_at.is_some_and(|at| holds_nothing || now >= at + RELEASE_TIMEOUT)
    }

    /// Asks the control thread whether this link may end, and returns true if so. The answer is false if the table is
    /// back in the file.
    fn try_retire(&self) -> bool {
        // Without an answer the process is exiting, so the link may end.
        let is_retired = self.outbox.ask(Message::MayRetire).unwrap_or(true);
        let tmgis = self.client.tmgis_held();
        if is_retired && tmgis > 0 {
            tracing::warn!(
                mb2c = ?self.outbox.mb2c,
                tmgis,
                "some TMGIs of a removed [mb2c] table could not be released, and are left to expire"
            );
        }
        is_retired
    }

    fn dial_if_due(&mut self, now: Nanos) {
        let Some(attempt) = self.peers.start_attempt(now) else { return };
        let config = &self.client.exchange.config;
        let peer = config.peer[attempt.peer].clone();
        self.peer = peer.to_string();
        let local = config.local_address.map(|local| local.0);
        self.stream = Some((self.dial)(Route { peer, attempt: attempt.number, local }));
    }

    fn flush(&mut self) -> Result<(), String> {
        let output = self.client.exchange.take_output();
        self.stream.as_ref().map_or(Ok(()), |stream| stream.write(&output))
    }

    /// Waits for up to one tick, and handles all commands and input that have arrived. An error is the reason for
    /// closing the connection.
    fn wait_and_handle_input(&mut self) -> Result<(), String> {
        let inputs = self.stream.as_ref().map_or_else(never, |stream| stream.inputs.clone());
        threads::wait_for_any(&[&self.commands, &inputs], TICK);
        loop {
            match self.commands.try_recv() {
                Ok(command) => self.handle_command(command),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => {
                    self.handle_command(LinkCommand::Stop);
                    break;
                }
            }
        }
        let first = match inputs.try_recv() {
            Err(TryRecvError::Disconnected) => {
                Some(Input::Closed("the connection's thread ended unexpectedly".into()))
            }
            input => input.ok(),
        };
        // Handle only the input that is already queued, so that a flood cannot delay the timers.
        let waiting = inputs.try_iter().take(inputs.len());
        first.into_iter().chain(waiting).try_for_each(|input| self.handle_input(input))
    }

    fn handle_input(&mut self, input: Input) -> Result<(), String> {
        let now = self.now();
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

    fn handle_command(&mut self, command: LinkCommand) {
        let now = self.now();
        match command {
            LinkCommand::Configure(Some(config), wanted) => {
                if config != self.client.exchange.config {
                    self.peers = PeerSchedule::new(config.peer.len());
                    self.client.exchange.config = config;
                    // An attempt that has not connected yet would otherwise go on with the old table.
                    if !self.client.exchange.is_connected() {
                        self.stream = None;
                    }
                    self.client.exchange.disconnect(now);
                    self.problems.clear();
                }
                self.retired_at = None;
                self.client.want_only(wanted);
            }
            LinkCommand::Configure(None, _) => {
                self.retired_at.get_or_insert(now);
                self.client.want_only(BTreeMap::new());
            }
            LinkCommand::Want(bearer, wanted) => {
                // A retiring link only releases bearers.
                let wanted = if self.retired_at.is_some() { None } else { wanted };
                self.client.want(bearer, wanted)
            }
            LinkCommand::Stop => {
                self.stopped_at.get_or_insert(now);
            }
        }
    }

    /// Closes the connection and schedules the next attempt. An event is emitted only if the cause differs from this
    /// peer's previous one and the link is not ending.
    fn close(&mut self, why: String) {
        // The only output that can be left is the answer to the peer's disconnect request.
        let _ = self.flush();
        let reconnect = self.client.exchange.handle_closed();
        self.peers.handle_closed(self.now(), reconnect);
        self.stream = None;
        self.has_emitted_connected = false;
        let problem = format!("{}: {why}", self.peer);
        let previous = self.problems.insert(self.peer.clone(), problem.clone());
        let is_new = previous.as_ref() != Some(&problem);
        if is_new && !self.should_end() {
            self.emit(EventKind::Mb2cDisconnected, problem);
        }
    }

    fn emit(&self, kind: EventKind, detail: String) {
        self.outbox.send(Message::Event(Event { detail: Some(detail.into()), ..Event::new(kind) }));
    }

    /// Lets the MB2-C client process what has arrived and, unless the link is stopping, send new requests. Then reports
    /// any change in the connection's status.
    fn run_client(&mut self) {
        let now = self.now();
        let connected = self.client.exchange.is_open();
        let peer_host =
            if connected { self.client.exchange.peer_host().map(String::from) } else { None };
        if !self.has_emitted_connected
            && let Some(host) = &peer_host
        {
            self.has_emitted_connected = true;
            self.problems.clear();
            self.emit(EventKind::Mb2cConnected, format!("{} is {host}", self.peer));
        }
        let mut sidecar = SidecarAccess {
            outbox: &self.outbox,
            config: self.client.exchange.config.clone(),
            store: &self.store,
            store_failure: &mut self.store_failure,
        };
        match self.stopped_at {
            Some(_) => self.client.process_events(now, &mut sidecar),
            None => self.client.process_and_send(now, &mut sidecar),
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
        if status != self.published_status {
            self.published_status = status;
            self.outbox.send(Message::Connection(self.published_status.clone()));
        }
    }
}

/// The MB2-C client's access to the rest of the sidecar: the store and the control thread.
struct SidecarAccess<'a> {
    outbox: &'a Outbox,
    config: Arc<Mb2cConfig>,
    store: &'a Store,
    store_failure: &'a mut Option<(Instant, String)>,
}

impl Sidecar for SidecarAccess<'_> {
    fn store(&mut self, leases: &BTreeMap<Name, Option<String>>) -> Result<(), String> {
        let failure = &mut *self.store_failure;
        // After a failure, the same error is returned without a new attempt until the retry delay has passed.
        let may_try = failure
            .as_ref()
            .is_none_or(|(failed_at, _)| threads::elapsed_since(*failed_at) >= STORE_RETRY_DELAY);
        if may_try {
            let config = serde_json::to_string(&self.config).expect("the table has no maps");
            let error = self.store.set_leases(&self.outbox.mb2c, &config, leases).err();
            if failure.is_none()
                && let Some(error) = &error
            {
                tracing::error!(
                    %error,
                    "cannot store the state of the MB2-C bearers; no bearer is activated or released until the store \
                     works again"
                );
            }
            *failure = error.map(|error| (threads::now(), error.to_string()));
        }
        failure.as_ref().map_or(Ok(()), |(_, error)| Err(error.clone()))
    }

    fn apply_grant(&mut self, bearer: &Name, grant: Option<&Grant>) -> Result<(), String> {
        let Some(grant) = grant.cloned() else {
            self.outbox.send(Message::GrantEnded(bearer.clone()));
            return Ok(());
        };
        let answer =
            self.outbox.ask(|reply| Message::Grant { bearer: bearer.clone(), grant, reply });
        // Without an answer the process is exiting. The grant is stored, so the next start applies it.
        answer.unwrap_or(Ok(())).map_err(|refusal| refusal.to_string())
    }

    fn publish_status(&mut self, bearer: &Name, status: Option<Activation>, events: Vec<Event>) {
        self.outbox.send(Message::Activation(bearer.clone(), status, events));
    }
}
