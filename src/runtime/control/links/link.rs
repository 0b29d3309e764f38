//! The thread of one `[mb2c]` or `[mbsmf]` table. It runs the table's driver, which holds the connections and the
//! client.
//!
//! This thread is called a *link*, and it ends in one of two ways. A link that is *stopped* leaves its bearers active
//! for the next process. A link *retires* when its table is removed from the configuration file, and then first
//! releases its bearers and TMGIs.

use super::driver::Driver;
use super::messages::{Envelope, LinkCommand, Message, Outbox, SidecarAccess};
use super::status::LinkStatus;
use crate::clock::{MILLISECOND, Nanos, SECOND, nanos};
use crate::config::LinkId;
use crate::store::Store;
use crate::threads;
use crossbeam_channel::{Receiver, Sender, TryRecvError};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(100);
/// How long a stop waits for the answers to outstanding requests.
const STOP_TIMEOUT: Nanos = 500 * MILLISECOND;
/// How long the link tries to release its bearers and TMGIs after its table has been removed from the file.
const RELEASE_TIMEOUT: Nanos = 60 * SECOND;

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
        let mut holds_nothing = || is_idle && self.driver.keeper().tmgis_held() == 0;
        self.stopped_at.is_some_and(|at| is_idle || now >= at + STOP_TIMEOUT)
            || self.retired_at.is_some_and(|at| holds_nothing() || now >= at + RELEASE_TIMEOUT)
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
        // A link that is ending closes its connections on purpose, so those events are not reported.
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
        match self.stopped_at {
            Some(_) => self.driver.process_events(now, &mut sidecar),
            None => self.driver.process_and_send(now, &mut sidecar),
        }
        let status = self.driver.status(now);
        if self.published_status.as_ref() != Some(&status) {
            self.published_status = Some(status.clone());
            self.outbox.send(Message::Connection(status));
        }
    }
}
