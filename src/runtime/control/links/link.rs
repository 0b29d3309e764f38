//! The thread of one `[mb2c]` or `[mbsmf]` table. It runs the table's driver, which holds the connections and the client.
//!
//! This thread is called a *link*, and it ends in one of two ways. A link that is *stopped* leaves its bearers active
//! for the next process. A link *retires* when its table is removed from the configuration file, and then first
//! releases its bearers and TMGIs.

use super::driver::Driver;
use super::status::LinkStatus;
use crate::activation::Sidecar;
use crate::clock::{MILLISECOND, Nanos, SECOND, nanos};
use crate::config::{BearerRequest, Grant, LinkConfig, LinkId, Name};
use crate::pipeline::{Activation, Event};
use crate::runtime::Refusal;
use crate::store::Store;
use crate::threads;
use crossbeam_channel::{Receiver, Sender, TryRecvError, bounded};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(100);
/// How long a stop waits for the answers to outstanding requests.
const STOP_TIMEOUT: Nanos = 500 * MILLISECOND;
/// How long the link tries to release its bearers and TMGIs after its table has been removed from the file.
const RELEASE_TIMEOUT: Nanos = 60 * SECOND;
const STORE_RETRY_DELAY: Duration = Duration::from_secs(1);

pub(super) enum LinkCommand {
    /// The link's table (`None` if it has been removed from the file), and what to request for each of its bearers.
    Configure(Option<LinkConfig>, BTreeMap<Name, BearerRequest>),
    /// What to request for one bearer, or `None` if the bearer is no longer wanted.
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
    Connection(LinkStatus),
    Event(Event),
    /// Asks whether the link may end because its table was removed. The reply is false if the table is back in the
    /// file.
    MayRetire(Sender<bool>),
    Stopped,
}

/// A message with the link that sent it.
pub(super) type Envelope = (LinkId, Message);

/// One link's channel to the control thread.
struct Outbox {
    link: LinkId,
    messages: Sender<Envelope>,
}

impl Outbox {
    fn send(&self, message: Message) {
        // Sending fails only while the process is exiting.
        let _ = self.messages.send((self.link.clone(), message));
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
    driver: Box<dyn Driver>,
    commands: Receiver<LinkCommand>,
    store: Store,
    /// The time and the error of the last write to the store, if that write failed.
    store_failure: Option<(Instant, String)>,
    /// The Unix time at the link's start. The link's clock adds the time since `started_at` to it, so later steps of
    /// the wall clock have no effect.
    unix_time_at_start: Nanos,
    started_at: Instant,
    published_status: Option<LinkStatus>,
    /// When the link learned that its table has been removed from the file.
    retired_at: Option<Nanos>,
    /// When the link was told to stop.
    stopped_at: Option<Nanos>,
}

impl Link {
    pub fn new(
        link: LinkId,
        driver: Box<dyn Driver>,
        store: Store,
        commands: Receiver<LinkCommand>,
        messages: Sender<Envelope>,
    ) -> Self {
        Self {
            outbox: Outbox { link, messages },
            driver,
            commands,
            store,
            store_failure: None,
            unix_time_at_start: nanos(threads::wall_clock()),
            started_at: threads::now(),
            published_status: None,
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
            let is_closed = should_end && self.driver.disconnect(self.now());
            if is_closed && self.stopped_at.is_some() {
                self.outbox.send(Message::Stopped);
                return;
            }
            if is_closed && self.try_retire() {
                return;
            }
            if self.stopped_at.is_none() {
                self.driver.connect_if_due(self.now());
            }
            self.driver.flush(self.now());
            self.driver.wait(&self.commands, TICK);
            self.handle_queued_commands();
            self.driver.handle_queued_input(self.now());
            self.run_client();
        }
    }

    /// Whether the link is ready to end. A stopping link is ready once all its requests are answered, and a retiring
    /// link once it also holds no TMGI. Either is ready when its timeout expires.
    fn should_end(&mut self) -> bool {
        let now = self.now();
        let is_idle = self.driver.is_idle();
        let holds_nothing = is_idle && self.driver.keeper().tmgis_held() == 0;
        self.stopped_at.is_some_and(|at| is_idle || now >= at + STOP_TIMEOUT)
            || self.retired_at.is_some_and(|at| holds_nothing || now >= at + RELEASE_TIMEOUT)
    }

    /// Asks the control thread whether this link may end, and returns true if so. The answer is false if the table is
    /// back in the file.
    fn try_retire(&mut self) -> bool {
        // Without an answer the process is exiting, so the link may end.
        let is_retired = self.outbox.ask(Message::MayRetire).unwrap_or(true);
        let tmgis = self.driver.keeper().tmgis_held();
        if is_retired && tmgis > 0 {
            tracing::warn!(
                table = ?self.outbox.link.to_string(),
                tmgis,
                "some TMGIs of a removed table could not be released, and are left to expire"
            );
        }
        is_retired
    }

    fn handle_queued_commands(&mut self) {
        loop {
            match self.commands.try_recv() {
                Ok(command) => self.handle_command(command),
                Err(TryRecvError::Empty) => return,
                Err(TryRecvError::Disconnected) => return self.handle_command(LinkCommand::Stop),
            }
        }
    }

    fn handle_command(&mut self, command: LinkCommand) {
        let now = self.now();
        match command {
            LinkCommand::Configure(Some(config), wanted) => {
                if config != self.driver.config() {
                    self.driver.configure(now, config);
                }
                self.retired_at = None;
                self.driver.keeper().want_only(wanted);
            }
            LinkCommand::Configure(None, _) => {
                self.retired_at.get_or_insert(now);
                self.driver.keeper().want_only(BTreeMap::new());
            }
            LinkCommand::Want(bearer, wanted) => {
                // A retiring link only releases bearers.
                let wanted = if self.retired_at.is_some() { None } else { wanted };
                self.driver.keeper().want(bearer, wanted)
            }
            LinkCommand::Stop => {
                self.stopped_at.get_or_insert(now);
            }
        }
    }

    /// Lets the client process what has arrived and, unless the link is stopping, send new requests. Then reports any
    /// change in the connections' status.
    fn run_client(&mut self) {
        let now = self.now();
        let events = self.driver.take_events();
        // A link that is ending closes its own connections, which is no news.
        if !self.should_end() {
            for event in events {
                self.outbox.send(Message::Event(event));
            }
        }
        let mut sidecar = SidecarAccess {
            outbox: &self.outbox,
            config: self.driver.config(),
            store: &self.store,
            store_failure: &mut self.store_failure,
        };
        let may_send = self.stopped_at.is_none();
        self.driver.run_client(now, may_send, &mut sidecar);
        let status = self.driver.status(now);
        if self.published_status.as_ref() != Some(&status) {
            self.published_status = Some(status.clone());
            self.outbox.send(Message::Connection(status));
        }
    }
}

/// A client's access to the rest of the sidecar: the store and the control thread.
pub(super) struct SidecarAccess<'a> {
    outbox: &'a Outbox,
    config: LinkConfig,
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
            let config = serde_json::to_string(&self.config).map_err(|error| error.to_string())?;
            let error = self.store.set_leases(&self.outbox.link, &config, leases).err();
            if failure.is_none()
                && let Some(error) = &error
            {
                tracing::error!(
                    %error,
                    "cannot store the bearers' TMGIs; no bearer is activated or released until the store works again"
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
