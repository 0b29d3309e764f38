//! Connects the control thread to the BM-SCs and the MB-SMFs. Each `[mb2c]` or `[mbsmf]` table has a `link`, which is a
//! thread. The control thread tells the link which bearers are wanted, and applies what the network grants. Without
//! such a table, no thread is started.
//!
//! A *grant* is what the network has allocated for a bearer. A *lease* is a link's stored record of a bearer, which
//! includes the grant.

mod driver;
mod link;
mod mb2c;
mod mbsmf;
mod messages;
mod status;
pub(in crate::runtime) mod stream;

pub(in crate::runtime) use status::LinkStatuses;
pub(crate) use status::{Mb2cStatus, MbsmfStatus};

use super::Controller;
use crate::activation::{Resumption, stored_grant};
use crate::clock::nanos;
use crate::config::{
    BearerConfig, BearerRequest, Grant, Kind, LinkConfig, LinkConfigs, LinkId, Name, Object,
    Protocol,
};
use crate::mbsmf::OpenTransport;
use crate::pipeline::Event;
use crate::runtime::Refusal;
use crate::runtime::desired::Desired;
use crate::runtime::lifecycle::State;
use crate::store::Store;
use crate::store_error::StoreError;
use crate::threads;
use crossbeam_channel::{Receiver, Sender, unbounded};
use driver::Driver;
use link::Link;
use mb2c::Mb2cDriver;
use mbsmf::MbsmfDriver;
use messages::{Envelope, LinkCommand, Message};
use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use stream::Dial;

/// How the links reach the network. The simulation has its own.
pub(in crate::runtime) struct Connectors {
    pub diameter: Dial,
    pub http: OpenTransport,
}

pub(super) struct Links {
    connectors: Connectors,
    /// Each link gets a clone of this sender, for its messages to the control thread.
    message_sender: Sender<Envelope>,
    message_receiver: Receiver<Envelope>,
    /// The drivers whose link threads have not been started yet.
    prepared: BTreeMap<LinkId, Box<dyn Driver>>,
    /// The command channel of each running link.
    running: BTreeMap<LinkId, Sender<LinkCommand>>,
    /// Whether starting the links from the store has failed, and must be retried.
    has_start_failed: bool,
    /// The grants, by link and bearer name.
    grants: BTreeMap<(LinkId, Name), Arc<Grant>>,
    pub statuses: LinkStatuses,
    /// How stored leases are resumed. It becomes `FromLiveProcess` once this process has used them, or has seen
    /// another process that was using them.
    pub resumption: Resumption,
}

fn unreadable(link: &LinkId, error: impl Display) -> StoreError {
    let LinkId { protocol, name } = link;
    StoreError::failed(format!(
        "cannot read the stored state of the [{}] table {name:?}: {error}",
        protocol.key()
    ))
}

/// Sets the field of an event that names the link's table.
fn event_of(link: &LinkId, event: Event) -> Event {
    Event { mb2c: link.name_if(Protocol::Mb2c), mbsmf: link.name_if(Protocol::Mbsmf), ..event }
}

/// Returns what a link should request for a bearer. A bearer that is set aside is still requested, so that it keeps its
/// grant.
fn request_for(desired: &Desired, link: &LinkId, name: &Name) -> Option<BearerRequest> {
    let set_aside = || desired.set_aside.object(Kind::Bearer, name)?.as_bearer();
    let bearer = desired.catalog.bearer(name).or_else(set_aside)?;
    (bearer.link().as_ref() == Some(link)).then(|| bearer.request())
}

impl Links {
    pub fn new(connectors: Connectors) -> Self {
        let (message_sender, message_receiver) = unbounded();
        Self {
            connectors,
            message_sender,
            message_receiver,
            prepared: BTreeMap::new(),
            running: BTreeMap::new(),
            has_start_failed: false,
            grants: BTreeMap::new(),
            statuses: LinkStatuses::default(),
            resumption: Resumption::AfterStop,
        }
    }

    fn new_driver(
        &self,
        store: &Store,
        name: &Name,
        config: LinkConfig,
    ) -> Result<Box<dyn Driver>, StoreError> {
        Ok(match config {
            LinkConfig::Mb2c(config) => {
                let seed = u64::from_ne_bytes(crate::srtp::random::octets());
                let now = nanos(threads::wall_clock());
                let client = crate::mb2c::Client::new(
                    name.clone(),
                    config,
                    store.restart_counter()?,
                    now,
                    seed,
                );
                Box::new(Mb2cDriver::new(client, self.connectors.diameter.clone()))
            }
            LinkConfig::Mbsmf(config) => {
                let client = crate::mbsmf::Client::new(name.clone(), config);
                Box::new(MbsmfDriver::new(client, self.connectors.http.clone()))
            }
        })
    }

    /// Returns the channel to wait on until [`Controller::handle_queued_link_messages`] has work.
    pub fn messages(&self) -> Receiver<Envelope> {
        self.message_receiver.clone()
    }

    /// Reads the stored grants, for a process that has no links of its own yet.
    pub fn load_all_grants(&mut self, store: &Store) -> Result<(), StoreError> {
        for (link, stored) in store.leases()? {
            for (bearer, json) in stored.by_bearer {
                self.load_grant(&link, &bearer, Some(&json))?;
            }
        }
        Ok(())
    }

    /// Reads one bearer's grant from its stored row. `stored` is `None` if the row has been removed.
    pub fn load_grant(
        &mut self,
        link: &LinkId,
        bearer: &str,
        stored: Option<&str>,
    ) -> Result<(), StoreError> {
        let now = nanos(threads::wall_clock());
        let grant = stored.map(|json| stored_grant(link.protocol, json, now, self.resumption));
        let grant = grant.transpose().map_err(|error| unreadable(link, error))?.flatten();
        self.set_grant(link, &bearer.into(), grant.map(Arc::new));
        Ok(())
    }

    /// Sets or removes a bearer's grant, and returns the previous one.
    fn set_grant(
        &mut self,
        link: &LinkId,
        bearer: &Name,
        grant: Option<Arc<Grant>>,
    ) -> Option<Arc<Grant>> {
        let key = (link.clone(), bearer.clone());
        match grant {
            Some(grant) => self.grants.insert(key, grant),
            None => self.grants.remove(&key),
        }
    }

    /// Prepares drivers for the leases that the previous run stored, and for the file's tables.
    pub fn resume(&mut self, store: &Store, tables: &LinkConfigs) -> Result<(), StoreError> {
        debug_assert!(self.running.is_empty(), "the links have been stopped");
        let now = nanos(threads::wall_clock());
        let mut grants = BTreeMap::new();
        self.prepared.clear();
        for (link, stored) in store.leases()? {
            // Invalid JSON becomes null, which the next line rejects.
            let config = serde_json::from_str(&stored.config).unwrap_or_default();
            let config = LinkConfig::parse(link.protocol, &config)
                .map_err(|problem| unreadable(&link, problem))?;
            let mut driver = self.new_driver(store, &link.name, config)?;
            for (bearer, json) in stored.by_bearer {
                let grant = driver.keeper().resume(now, bearer.clone(), json, self.resumption);
                let grant = grant.map_err(|error| unreadable(&link, error))?;
                if let Some(grant) = grant {
                    grants.insert((link.clone(), bearer), Arc::new(grant));
                }
            }
            self.prepared.insert(link, driver);
        }
        self.grants = grants;
        self.prepare(store, tables)
    }

    /// Prepares drivers for new tables. This is the only step in adding a table that can fail.
    pub fn prepare(&mut self, store: &Store, tables: &LinkConfigs) -> Result<(), StoreError> {
        for (link, config) in tables {
            if !self.running.contains_key(link) && !self.prepared.contains_key(link) {
                let driver = self.new_driver(store, &link.name, config.clone())?;
                self.prepared.insert(link.clone(), driver);
            }
        }
        Ok(())
    }

    pub fn grant_for(&self, name: &Name, bearer: &BearerConfig) -> Option<Arc<Grant>> {
        self.grants.get(&(bearer.link()?, name.clone())).cloned()
    }

    /// Sends a bearer's request to its link, if the request has changed. Call this whenever a bearer may have changed.
    pub fn update_bearer_request(&self, name: &Name, before: &Desired, after: &Desired) {
        for (link, commands) in &self.running {
            let request = request_for(after, link, name);
            if request != request_for(before, link, name) {
                // Sending fails only if the link has ended, and then it needs no commands.
                let _ = commands.send(LinkCommand::Want(name.clone(), request));
            }
        }
    }
}

impl Controller {
    /// Starts the links from the stored leases. Any earlier links, in this process or another, must have been stopped.
    pub(super) fn start_links(&mut self) {
        let had_failed = self.links.has_start_failed;
        let resumed = self.links.resume(&self.services.store, self.desired.catalog.links());
        self.links.has_start_failed = resumed.is_err();
        match resumed {
            Ok(()) => self.configure_links(),
            Err(_) if had_failed => {}
            Err(error) => {
                tracing::error!(%error, "cannot start the clients that activate bearers; mb2u will retry")
            }
        }
    }

    pub(super) fn retry_starting_links(&mut self) {
        if self.links.has_start_failed && self.links.running.is_empty() {
            self.start_links();
        }
    }

    /// Starts the prepared links, and sends each link its table and its wanted bearers.
    pub(super) fn configure_links(&mut self) {
        let links = &mut self.links;
        links.resumption = Resumption::FromLiveProcess;
        for (id, driver) in std::mem::take(&mut links.prepared) {
            let (command_sender, commands) = unbounded();
            let mut status = driver.status(0);
            let store = self.services.store.clone();
            let link = Link::new(id.clone(), driver, store, commands, links.message_sender.clone());
            match threads::spawn(&format!("mb2u-{}", id.protocol.key()), move || link.run()) {
                Ok(_) => {
                    links.running.insert(id.clone(), command_sender);
                }
                Err(error) => {
                    status.set_problem(format!("cannot start the connection's thread: {error}"))
                }
            }
            links.statuses.connections.insert(id, status);
        }
        let desired = &self.desired;
        for (link, commands) in &links.running {
            let set_aside = desired.set_aside.entries.keys().filter(|id| id.kind == Kind::Bearer);
            let names =
                desired.catalog.all(Kind::Bearer).keys().chain(set_aside.map(|id| &id.name));
            let wanted =
                names.filter_map(|name| Some((name.clone(), request_for(desired, link, name)?)));
            let _ = commands.send(LinkCommand::Configure(
                desired.catalog.links().get(link).cloned(),
                wanted.collect(),
            ));
        }
    }

    /// Stops the links, and returns once they have disconnected from their peers. The bearers stay active.
    pub(super) fn stop_links(&mut self) {
        for link in self.links.running.values() {
            let _ = link.send(LinkCommand::Stop);
        }
        while !self.links.running.is_empty()
            && let Ok((link, message)) =
                threads::receive(&self.links.message_receiver, threads::FOREVER)
        {
            self.handle_link_message(&link, message);
        }
        self.links.prepared.clear();
        self.links.has_start_failed = false;
        self.links.statuses = LinkStatuses::default();
    }

    /// Handles the messages that the links have sent so far.
    pub(super) fn handle_queued_link_messages(&mut self) {
        let messages = Vec::from_iter(self.links.message_receiver.try_iter());
        if messages.is_empty() {
            return;
        }
        for (link, message) in messages {
            self.handle_link_message(&link, message);
        }
        self.forget_ended_tmgis();
        self.publish();
    }

    /// Handles one message. A failure to reply is ignored, because it only means that the link has ended.
    fn handle_link_message(&mut self, link: &LinkId, message: Message) {
        match message {
            Message::Grant { bearer, grant, reply } => {
                // The granted TMGI may have just been released by another bearer. If so, it must first be removed from
                // the members' listening status.
                self.forget_ended_tmgis();
                let applied = self.apply_grant(link, &bearer, Some(Arc::new(grant)));
                let _ = reply.send(applied);
            }
            Message::GrantEnded(bearer) => {
                // Removing a grant needs no resource that could be unavailable.
                let _ = self.apply_grant(link, &bearer, None);
            }
            Message::Activation(bearer, status, events) => {
                let key = (link.clone(), bearer.clone());
                match status {
                    Some(status) => self.links.statuses.activations.insert(key, Arc::new(status)),
                    None => self.links.statuses.activations.remove(&key),
                };
                for event in events {
                    self.emit(event_of(link, Event { bearer: Some(bearer.clone()), ..event }));
                }
            }
            Message::Connection(status) => {
                self.links.statuses.connections.insert(link.clone(), status);
            }
            Message::Event(event) => self.emit(event_of(link, event)),
            Message::MayRetire(reply) => {
                let is_table_removed = !self.desired.catalog.links().contains_key(link);
                if is_table_removed {
                    self.links.running.remove(link);
                    self.links.statuses.connections.remove(link);
                    // If this fails, the next start tries to release the leases again.
                    let _ = self.services.store.forget_leases(link);
                }
                let _ = reply.send(is_table_removed);
            }
            Message::Stopped => {
                self.links.running.remove(link);
            }
        }
    }

    /// Sets or removes a bearer's grant, and applies the bearer again. If that is refused, the old grant is restored.
    fn apply_grant(
        &mut self,
        link: &LinkId,
        name: &Name,
        grant: Option<Arc<Grant>>,
    ) -> Result<(), Refusal> {
        let old = self.links.set_grant(link, name, grant);
        let bearer =
            self.desired.catalog.bearer(name).filter(|bearer| bearer.link().as_ref() == Some(link));
        let Some(bearer) = bearer.cloned() else { return Ok(()) };
        // The grant is already stored, so if the sidecar has stopped, the next start applies it.
        if self.state() == State::Stopped {
            return Ok(());
        }
        let result = self.change(|draft| {
            draft.apply(name, Object::Bearer(bearer)).map_err(|error| error.problem.into())
        });
        match result {
            // `Unavailable` means that the change has taken effect, but the workers did not answer.
            Ok(()) | Err(Refusal::Unavailable) => Ok(()),
            Err(refusal) => {
                self.links.set_grant(link, name, old);
                Err(refusal)
            }
        }
    }
}
