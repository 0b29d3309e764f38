//! Connects the control thread to MB2-C. Each `[mb2c]` table has a `link`, which is a thread. The control thread tells
//! the link which bearers are wanted, and applies what the BM-SC grants. Without an `[mb2c]` table, no thread is
//! started.
//!
//! A *grant* is what the BM-SC has allocated for a bearer. A *lease* is the MB2-C client's stored record of a bearer,
//! which includes the grant.

mod link;
pub(in crate::runtime) mod stream;

pub(in crate::runtime) use stream::Dial;

use super::Controller;
use crate::clock::nanos;
use crate::config::{
    BearerConfig, BearerRequest, Grant, Kind, Mb2cConfig, Name, Object, from_value,
};
use crate::mb2c::{Client, Resumption, stored_grant};
use crate::pipeline::{Activation, Event};
use crate::runtime::Refusal;
use crate::runtime::desired::Desired;
use crate::runtime::lifecycle::State;
use crate::store::Store;
use crate::store_error::StoreError;
use crate::threads;
use crossbeam_channel::{Receiver, Sender, unbounded};
use imbl::OrdMap;
use link::{Envelope, Link, LinkCommand, Message};
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

/// The status of the Diameter connection of one `[mb2c]` table.
#[derive(Debug, Clone, Default, PartialEq, Serialize, JsonSchema)]
pub(crate) struct Mb2cStatus {
    /// Whether the Diameter connection is open.
    pub connected: bool,
    /// The entry of the table's `peer` list that mb2u is connected to.
    pub peer: Option<String>,
    /// The Diameter host name that the connected peer has reported.
    pub peer_host: Option<String>,
    /// Why there is no connection or, while connected, why the last heartbeat failed.
    pub problem: Option<String>,
    /// The number of TMGIs that mb2u holds, including those that are being released.
    pub tmgis: usize,
}

/// The status of the MB2-C links, as published to readers.
#[derive(Clone, Default)]
pub(in crate::runtime) struct LinkStatuses {
    pub connections: OrdMap<Name, Mb2cStatus>,
    /// Each bearer's activation status, by `[mb2c]` table and bearer name.
    activations: OrdMap<(Name, Name), Arc<Activation>>,
}

impl LinkStatuses {
    /// Returns a bearer's activation status, or `None` if the bearer does not use MB2-C.
    pub fn activation_of(&self, name: &Name, bearer: &BearerConfig) -> Option<Activation> {
        let mb2c = bearer.mb2c.clone()?;
        let activation = match self.activations.get(&(mb2c.clone(), name.clone())) {
            Some(reported) => Activation::clone(reported),
            None => Activation { mb2c, ..Activation::default() },
        };
        Some(activation.updated_for(bearer))
    }
}

type Tables = BTreeMap<Name, Arc<Mb2cConfig>>;

pub(super) struct Links {
    dial: Dial,
    /// Each link gets a clone of this sender, for its messages to the control thread.
    message_sender: Sender<Envelope>,
    message_receiver: Receiver<Envelope>,
    /// Clients whose link threads have not been started yet, by `[mb2c]` table.
    prepared: BTreeMap<Name, Client>,
    /// The command channel of each running link, by `[mb2c]` table.
    running: BTreeMap<Name, Sender<LinkCommand>>,
    /// Whether starting the links from the store has failed, and must be retried.
    has_start_failed: bool,
    /// The BM-SC's grants, by `[mb2c]` table and bearer name.
    grants: BTreeMap<(Name, Name), Arc<Grant>>,
    pub statuses: LinkStatuses,
    /// How stored leases are resumed. It becomes `FromLiveProcess` once this process has used them, or has seen
    /// another process that was using them.
    pub resumption: Resumption,
}

fn new_client(store: &Store, name: &Name, config: Arc<Mb2cConfig>) -> Result<Client, StoreError> {
    let seed = u64::from_ne_bytes(crate::srtp::random::octets());
    let now = nanos(threads::wall_clock());
    Ok(Client::new(name.clone(), config, store.restart_counter()?, now, seed))
}

fn unreadable(mb2c: &str, error: impl Display) -> StoreError {
    StoreError::failed(format!(
        "cannot read the stored state of the [mb2c] table {mb2c:?}: {error}"
    ))
}

/// Returns what to request from the BM-SC for a bearer. A bearer that is set aside is still requested, so that it keeps
/// its grant.
fn request_for(desired: &Desired, mb2c: &Name, name: &Name) -> Option<BearerRequest> {
    let set_aside = || desired.set_aside.object(Kind::Bearer, name)?.as_bearer();
    let bearer = desired.catalog.bearer(name).or_else(set_aside)?;
    (bearer.mb2c.as_ref() == Some(mb2c)).then(|| bearer.request())
}

impl Links {
    pub fn new(dial: Dial) -> Self {
        let (message_sender, message_receiver) = unbounded();
        Self {
            dial,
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

    /// Returns the channel to wait on until [`Controller::handle_queued_link_messages`] has work.
    pub fn messages(&self) -> Receiver<Envelope> {
        self.message_receiver.clone()
    }

    /// Reads the stored grants, for a process that has no links of its own yet.
    pub fn load_all_grants(&mut self, store: &Store) -> Result<(), StoreError> {
        for (mb2c, stored) in store.leases()? {
            for (bearer, json) in stored.by_bearer {
                self.load_grant(&mb2c, &bearer, Some(&json))?;
            }
        }
        Ok(())
    }

    /// Reads one bearer's grant from its stored row. `stored` is `None` if the row has been removed.
    pub fn load_grant(
        &mut self,
        mb2c: &str,
        bearer: &str,
        stored: Option<&str>,
    ) -> Result<(), StoreError> {
        let now = nanos(threads::wall_clock());
        let grant = stored.map(|json| stored_grant(json, now, self.resumption));
        let grant = grant.transpose().map_err(|error| unreadable(mb2c, error))?.flatten();
        self.set_grant(&mb2c.into(), &bearer.into(), grant.map(Arc::new));
        Ok(())
    }

    /// Sets or removes a bearer's grant, and returns the previous one.
    fn set_grant(
        &mut self,
        mb2c: &Name,
        bearer: &Name,
        grant: Option<Arc<Grant>>,
    ) -> Option<Arc<Grant>> {
        let key = (mb2c.clone(), bearer.clone());
        match grant {
            Some(grant) => self.grants.insert(key, grant),
            None => self.grants.remove(&key),
        }
    }

    /// Prepares clients for the leases that the previous run stored, and for the file's `[mb2c]` tables.
    pub fn resume(&mut self, store: &Store, tables: &Tables) -> Result<(), StoreError> {
        debug_assert!(self.running.is_empty(), "the links have been stopped");
        let now = nanos(threads::wall_clock());
        let mut grants = BTreeMap::new();
        self.prepared.clear();
        for (name, stored) in store.leases()? {
            // Invalid JSON becomes null, which the next line rejects.
            let config = serde_json::from_str(&stored.config).unwrap_or_default();
            let config = from_value(&config).map_err(|problem| unreadable(&name, problem))?;
            let mut client = new_client(store, &name, Arc::new(config))?;
            for (bearer, json) in stored.by_bearer {
                let grant = client.resume(now, bearer.clone(), json, self.resumption);
                let grant = grant.map_err(|error| unreadable(&name, error))?;
                if let Some(grant) = grant {
                    grants.insert((name.clone(), bearer), Arc::new(grant));
                }
            }
            self.prepared.insert(name, client);
        }
        self.grants = grants;
        self.prepare(store, tables)
    }

    /// Prepares clients for new `[mb2c]` tables. This is the only step in adding a table that can fail.
    pub fn prepare(&mut self, store: &Store, tables: &Tables) -> Result<(), StoreError> {
        for (name, config) in tables {
            if !self.running.contains_key(name) && !self.prepared.contains_key(name) {
                self.prepared.insert(name.clone(), new_client(store, name, config.clone())?);
            }
        }
        Ok(())
    }

    pub fn grant_for(&self, name: &Name, bearer: &BearerConfig) -> Option<Arc<Grant>> {
        self.grants.get(&(bearer.mb2c.clone()?, name.clone())).cloned()
    }

    /// Sends a bearer's request to its link, if the request has changed. Call this whenever a bearer may have changed.
    pub fn update_bearer_request(&self, name: &Name, before: &Desired, after: &Desired) {
        for (mb2c, link) in &self.running {
            let request = request_for(after, mb2c, name);
            if request != request_for(before, mb2c, name) {
                // Sending fails only if the link has ended, and then it needs no commands.
                let _ = link.send(LinkCommand::Want(name.clone(), request));
            }
        }
    }
}

impl Controller {
    /// Starts the links from the stored leases. Any earlier links, in this process or another, must have been stopped.
    pub(super) fn start_links(&mut self) {
        let had_failed = self.links.has_start_failed;
        let resumed = self.links.resume(&self.services.store, self.desired.catalog.mb2c());
        self.links.has_start_failed = resumed.is_err();
        match resumed {
            Ok(()) => self.configure_links(),
            Err(_) if had_failed => {}
            Err(error) => {
                tracing::error!(%error, "cannot start the MB2-C clients; mb2u will retry")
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
        for (name, client) in std::mem::take(&mut links.prepared) {
            let (command_sender, commands) = unbounded();
            let store = self.services.store.clone();
            let messages = links.message_sender.clone();
            let link =
                Link::new(name.clone(), client, store, links.dial.clone(), commands, messages);
            let problem = match threads::spawn("mb2u-mb2c", move || link.run()) {
                Ok(_) => {
                    links.running.insert(name.clone(), command_sender);
                    None
                }
                Err(error) => Some(format!("cannot start the connection's thread: {error}")),
            };
            links
                .statuses
                .connections
                .insert(name, Mb2cStatus { problem, ..Mb2cStatus::default() });
        }
        let desired = &self.desired;
        for (mb2c, link) in &links.running {
            let set_aside = desired.set_aside.entries.keys().filter(|id| id.kind == Kind::Bearer);
            let names =
                desired.catalog.all(Kind::Bearer).keys().chain(set_aside.map(|id| &id.name));
            let wanted =
                names.filter_map(|name| Some((name.clone(), request_for(desired, mb2c, name)?)));
            let _ = link.send(LinkCommand::Configure(
                desired.catalog.mb2c().get(mb2c).cloned(),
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
            && let Ok((mb2c, message)) =
                threads::receive(&self.links.message_receiver, threads::FOREVER)
        {
            self.handle_link_message(&mb2c, message);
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
        for (mb2c, message) in messages {
            self.handle_link_message(&mb2c, message);
        }
        self.forget_ended_tmgis();
        self.publish();
    }

    /// Handles one message. A failure to reply is ignored, because it only means that the link has ended.
    fn handle_link_message(&mut self, mb2c: &Name, message: Message) {
        match message {
            Message::Grant { bearer, grant, reply } => {
                // The granted TMGI may have just been released by another bearer. If so, it must first be removed from
                // the members' listening status.
                self.forget_ended_tmgis();
                let applied = self.apply_grant(mb2c, &bearer, Some(Arc::new(grant)));
                let _ = reply.send(applied);
            }
            Message::GrantEnded(bearer) => {
                // Removing a grant needs no resource that could be unavailable.
                let _ = self.apply_grant(mb2c, &bearer, None);
            }
            Message::Activation(bearer, status, events) => {
                let key = (mb2c.clone(), bearer.clone());
                match status {
                    Some(status) => self.links.statuses.activations.insert(key, Arc::new(status)),
                    None => self.links.statuses.activations.remove(&key),
                };
                for event in events {
                    self.emit(Event {
                        bearer: Some(bearer.clone()),
                        mb2c: Some(mb2c.clone()),
                        ..event
                    });
                }
            }
            Message::Connection(status) => {
                self.links.statuses.connections.insert(mb2c.clone(), status);
            }
            Message::Event(event) => self.emit(Event { mb2c: Some(mb2c.clone()), ..event }),
            Message::MayRetire(reply) => {
                let is_table_removed = !self.desired.catalog.mb2c().contains_key(mb2c);
                if is_table_removed {
                    self.links.running.remove(mb2c);
                    self.links.statuses.connections.remove(mb2c);
                    // If this fails, the next start tries to release the leases again.
                    let _ = self.services.store.forget_leases(mb2c);
                }
                let _ = reply.send(is_table_removed);
            }
            Message::Stopped => {
                self.links.running.remove(mb2c);
            }
        }
    }

    /// Sets or removes a bearer's grant, and applies the bearer again. If that is refused, the old grant is restored.
    fn apply_grant(
        &mut self,
        mb2c: &Name,
        name: &Name,
        grant: Option<Arc<Grant>>,
    ) -> Result<(), Refusal> {
        let old = self.links.set_grant(mb2c, name, grant);
        let bearer =
            self.desired.catalog.bearer(name).filter(|bearer| bearer.mb2c.as_ref() == Some(mb2c));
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
                self.links.set_grant(mb2c, name, old);
                Err(refusal)
            }
        }
    }
}
