//! The seam to MB2-C. Each `[mb2c]` table has a `link`, which is a thread. It is told which bearers
//! are wanted, and puts in force what the BM-SC grants. With no such table there is no thread.

mod link;
mod stream;

use super::{Controller, Refusal};
use crate::clock::Nanos;
use crate::config::{
    BearerConfig, BearerRequest, Grant, Kind, Mb2cConfig, Name, Object, from_value,
};
use crate::mb2c::Client;
use crate::pipeline::Activation;
use crate::store::Store;
use crate::sys;
use crossbeam_channel::{Sender, unbounded};
use link::{Link, Order};
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, JoinHandle};

/// The connection of one `[mb2c]` table.
#[derive(Debug, Clone, Default, PartialEq, Serialize, JsonSchema)]
pub(crate) struct Mb2cStatus {
    pub connected: bool,
    /// The entry of `peer` that it is connected to.
    pub peer: Option<String>,
    /// That peer's own name.
    pub peer_host: Option<String>,
    /// Why it is not connected, or why the last heartbeat failed.
    pub problem: Option<String>,
    /// The TMGIs that are held, those that are being given back included.
    pub tmgis: usize,
}

struct RunningLink {
    orders: Sender<Order>,
    thread: Option<JoinHandle<()>>,
    status: Mb2cStatus,
}

/// By `[mb2c]` table, and then by bearer.
pub(super) struct Links {
    controller: Weak<Mutex<Controller>>,
    /// Those that wait for the file to be in force.
    prepared: BTreeMap<Name, Client>,
    running: BTreeMap<Name, RunningLink>,
    /// Whether they are to be started from the store, which has failed so far.
    are_overdue: bool,
    grants: BTreeMap<(Name, Name), Arc<Grant>>,
    activations: BTreeMap<(Name, Name), Activation>,
}

fn new_client(
    store: &Store,
    name: &Name,
    config: Arc<Mb2cConfig>,
    now: Nanos,
) -> io::Result<Client> {
    let seed = u64::from_ne_bytes(crate::srtp::random::octets());
    Ok(Client::new(name.clone(), config, store.restart_counter()?, now, seed))
}

impl Links {
    pub fn new(controller: Weak<Mutex<Controller>>) -> Self {
        let (prepared, running, grants, activations) = Default::default();
        Self { controller, prepared, running, are_overdue: false, grants, activations }
    }

    /// Takes up what the last run held. No thread may be running.
    pub fn resume(&mut self, store: &Store) -> io::Result<()> {
        let (now, controller) = (sys::unix_time(), self.controller.clone());
        let leases = store.leases()?;
        *self = Self::new(controller);
        for (name, stored) in leases {
            let damaged = |error: String| {
                io::Error::other(format!(
                    "what is stored for mb2c {name:?} cannot be read: {error}"
                ))
            };
            let config = serde_json::from_str(&stored.config).unwrap_or_default();
            let config = from_value(&config).map_err(|problem| damaged(problem.to_string()))?;
            let mut client = new_client(store, &name, Arc::new(config), now)?;
            for (bearer, json) in stored.by_bearer {
                let grant = client.resume(now, bearer.clone(), json);
                let grant = grant.map_err(|error| damaged(error.to_string()))?;
                self.grants.extend(grant.map(|grant| ((name.clone(), bearer), Arc::new(grant))));
            }
            self.prepared.insert(name, client);
        }
        Ok(())
    }

    /// The one step toward new tables that can fail.
    pub fn prepare(
        &mut self,
        store: &Store,
        tables: &BTreeMap<Name, Arc<Mb2cConfig>>,
    ) -> io::Result<()> {
        for (name, config) in tables {
            if !self.running.contains_key(name) && !self.prepared.contains_key(name) {
                let client = new_client(store, name, config.clone(), sys::unix_time())?;
                self.prepared.insert(name.clone(), client);
            }
        }
        Ok(())
    }

    pub fn grant_for(&self, name: &Name, bearer: &BearerConfig) -> Option<Arc<Grant>> {
        self.grants.get(&(bearer.mb2c.clone()?, name.clone())).cloned()
    }

    pub fn activation_of(&self, name: &Name, bearer: &BearerConfig) -> Option<Activation> {
        let mb2c = bearer.mb2c.clone()?;
        let shown = self.activations.get(&(mb2c.clone(), name.clone())).cloned();
        Some(shown.unwrap_or(Activation { mb2c, ..Activation::default() }).in_step_with(bearer))
    }

    pub fn statuses(&self) -> BTreeMap<Name, Mb2cStatus> {
        self.running.iter().map(|(name, link)| (name.clone(), link.status.clone())).collect()
    }

    /// The bearers stay active. Join the threads without the controller's lock.
    pub fn stop(&mut self) -> Vec<JoinHandle<()>> {
        self.running.values().for_each(|link| link.tell(Order::Stop));
        self.running.values_mut().filter_map(|link| link.thread.take()).collect()
    }
}

impl RunningLink {
    fn tell(&self, order: Order) {
        // One that has ended needs no orders.
        let _ = self.orders.send(order);
    }
}

impl Controller {
    /// One that is only set aside keeps what it has been granted.
    fn wanted_of(&self, mb2c: &Name, name: &Name) -> Option<BearerRequest> {
        let bearer = self.catalog.bearer(name).or(match self.aside.object(Kind::Bearer, name) {
            Some(Object::Bearer(bearer)) => Some(bearer),
            _ => None,
        })?;
        (bearer.mb2c.as_ref() == Some(mb2c)).then(|| bearer.request())
    }

    /// For when those of this process or another have been stopped.
    pub(super) fn start_links(&mut self) {
        let (had_failed, links) = (self.links.are_overdue, &mut self.links);
        let resumed = links.resume(&self.store);
        let prepared = resumed.and_then(|()| links.prepare(&self.store, self.catalog.mb2c()));
        links.are_overdue = prepared.is_err();
        match prepared {
            Ok(()) => self.tell_links_of_all(),
            Err(_) if had_failed => {}
            Err(error) => tracing::error!(%error, "cannot start MB2-C; it will be tried again"),
        }
    }

    pub(super) fn start_overdue_links(&mut self) {
        if self.links.are_overdue && self.is_active() {
            self.start_links();
        }
    }

    /// Call this when the file has been put in force.
    pub(super) fn tell_links_of_all(&mut self) {
        for (name, client) in std::mem::take(&mut self.links.prepared) {
            let (orders, received) = unbounded();
            let link = Link::new(name.clone(), client, self.store.clone(), received);
            let controller = self.links.controller.clone();
            let thread = thread::Builder::new().name("mb2u-mb2c".into());
            let thread = thread.spawn(move || link.run(&controller));
            let problem = thread.as_ref().err().map(|error| format!("it has no thread: {error}"));
            let status = Mb2cStatus { problem, ..Mb2cStatus::default() };
            self.links.running.insert(name, RunningLink { orders, thread: thread.ok(), status });
        }
        for (mb2c, link) in &self.links.running {
            let aside = self.aside.0.keys().filter(|id| id.kind == Kind::Bearer).map(|id| &id.name);
            let names = self.catalog.all(Kind::Bearer).keys().chain(aside);
            let wanted = names.filter_map(|name| Some((name.clone(), self.wanted_of(mb2c, name)?)));
            link.tell(Order::Configure(self.catalog.mb2c().get(mb2c).cloned(), wanted.collect()));
        }
    }

    /// Call this when a bearer may have changed.
    pub(super) fn tell_links_of(&self, name: &Name) {
        for (mb2c, link) in &self.links.running {
            link.tell(Order::Want(name.clone(), self.wanted_of(mb2c, name)));
        }
    }

    fn set_grant(
        &mut self,
        mb2c: &Name,
        name: &Name,
        grant: Option<&Grant>,
    ) -> Result<(), Refusal> {
        let swap = |grants: &mut BTreeMap<_, _>, grant| match grant {
            Some(grant) => grants.insert((mb2c.clone(), name.clone()), grant),
            None => grants.remove(&(mb2c.clone(), name.clone())),
        };
        self.forget_ended_tmgis();
        let old = swap(&mut self.links.grants, grant.cloned().map(Arc::new));
        let bearer = self.catalog.bearer(name).filter(|it| it.mb2c.as_ref() == Some(mb2c)).cloned();
        match bearer.map_or(Ok(()), |bearer| self.replace(name, &Object::Bearer(bearer))) {
            // It is stored, so after a stop the next start has it.
            Ok(()) | Err(Refusal::Unavailable) => {
                self.forget_ended_tmgis();
                Ok(())
            }
            Err(refusal) => {
                swap(&mut self.links.grants, old);
                Err(refusal)
            }
        }
    }

    /// Lets a link end, unless its table has come back. Tells whether it may.
    fn retire_link(&mut self, mb2c: &Name) -> bool {
        let is_gone = !self.catalog.mb2c().contains_key(mb2c);
        if is_gone {
            self.links.running.remove(mb2c);
            // After a failure, the next start offers them back once more.
            let _ = self.store.forget_leases(mb2c);
        }
        is_gone
    }
}
