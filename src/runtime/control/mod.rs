//! Changing a running sidecar. A change is checked, given its sockets and indexes, stored, and
//! only then shown to the workers, so one that is refused has changed nothing.

mod chosen_ports;
mod descriptors;
mod draft;
mod duty;
mod edits;
mod events;
mod file_edits;
mod kept_reports;
mod load;
mod log_queue;
mod mb2c;
mod members;
mod obtain;
mod open_sockets;
mod queries;
mod reports;
mod resolver;
mod review;
mod set_aside;
mod shared_ports;
mod status;
mod succession;
mod transaction;
mod workers;

pub(crate) use descriptors::most_connections;
pub(crate) use edits::{Edit, Effect, Outcome};
pub(super) use events::EventPump;
pub(crate) use events::{EventLog, NumberedEvent};
pub(super) use load::Reading;
pub(crate) use log_queue::LogQueue;
pub(crate) use resolver::Resolver;
pub(crate) use status::{Io, LiveStatus, Percentiles, Role};
pub(crate) use succession::{Estate, LastState};
pub(crate) use transaction::Rollback;
pub(super) use workers::Workers;

use super::io::{NewSockets, XdpControl};
use super::worker::Request;
use crate::announcement;
use crate::cluster::Cluster;
use crate::config::{
    Catalog, Change, Config, FileDigests, Kind, Name, Object, Problem, Runtime, Timers,
};
use crate::pipeline::{Command, Event, EventKind, Planner, Recovery};
use crate::srtp::Ledgers;
use crate::store::{ConversationLog, Store, Write};
use chosen_ports::{ChosenPorts, chosen_ports_of};
use duty::Duty;
use mb2c::Links;
use open_sockets::SocketOpener;
use set_aside::SetAside;
use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, Weak};
use std::thread::JoinHandle;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(transparent)]
    Invalid(#[from] Problem),
    #[error("there is no such {0}")]
    NotFound(&'static str),
    #[error("it is set aside, and not in force: {0}")]
    SetAside(Problem),
    #[error(transparent)]
    Storage(#[from] io::Error),
    #[error("the workers are stopping or do not answer")]
    Unavailable,
    #[error("this instance is a standby, and {}", match .0 {
        Some(active) => format!("{active:?} is active; send changes there"),
        None => "none is active at the moment; try again".into(),
    })]
    Standby(Option<Name>),
}

pub(crate) struct ControllerSetup {
    pub runtime: Runtime,
    pub store: Store,
    pub cluster: Option<Cluster>,
    pub ledgers: Ledgers,
    pub conversation_log: Arc<ConversationLog>,
    pub resolver: Resolver,
    pub workers: Workers,
    pub events: EventPump,
    pub xdp: Option<XdpControl>,
    pub has_tcp_api: bool,
    /// How many descriptors have come from another process.
    pub received: usize,
}

pub(crate) struct Controller {
    duty: Duty,
    runtime: Runtime,
    timers: Timers,
    /// What is in force.
    catalog: Catalog,
    aside: SetAside,
    planner: Planner,
    /// Of the file in force.
    digests: FileDigests,
    /// The objects whose edits did not fit the file at the last load.
    ended_edits: BTreeSet<(Kind, Name)>,
    /// With the file in force, which a change of role loads again.
    cluster: Option<(Cluster, Config)>,
    store: Store,
    ledgers: Ledgers,
    conversation_log: Arc<ConversationLog>,
    recovery: Recovery,
    resolver: Resolver,
    stored_addresses: Vec<(Name, SocketAddr)>,
    sockets: SocketOpener,
    chosen_ports: ChosenPorts,
    links: Links,
    /// Until the file has been put in force for going on the air.
    is_starting: bool,
    /// Since members last forgot those that have.
    has_a_tmgi_ended: bool,
    workers: Workers,
    /// `None` once stopped.
    events: Option<EventPump>,
    /// Those that have had their event.
    keys_running_out: BTreeSet<Name>,
    /// Why the file was refused when it was last read.
    pub reload_error: Option<String>,
    /// By its key, why the address of the metrics or of the API is not open.
    pub address_problems: BTreeMap<&'static str, Problem>,
}

impl Controller {
    /// It stands by, with nothing in force.
    pub(crate) fn new(setup: ControllerSetup, itself: Weak<Mutex<Self>>) -> Self {
        let ControllerSetup { runtime, ledgers, resolver, workers, .. } = setup;
        let seed = u64::from_ne_bytes(crate::srtp::random::octets());
        Self {
            duty: Duty::Standby,
            chosen_ports: ChosenPorts::new(runtime.ports, Vec::new()),
            links: Links::new(itself),
            is_starting: true,
            has_a_tmgi_ended: true,
            runtime,
            timers: Timers::default(),
            catalog: Catalog::default(),
            aside: SetAside::default(),
            planner: Planner::new(workers.len(), ledgers.clone(), seed),
            digests: FileDigests::default(),
            ended_edits: BTreeSet::new(),
            cluster: setup.cluster.map(|cluster| (cluster, Config::default())),
            store: setup.store,
            ledgers,
            conversation_log: setup.conversation_log,
            recovery: Recovery::default(),
            stored_addresses: resolver.known(),
            resolver,
            sockets: SocketOpener::new(
                workers.clone(),
                setup.xdp,
                setup.has_tcp_api,
                setup.received,
            ),
            workers,
            events: Some(setup.events),
            keys_running_out: BTreeSet::new(),
            reload_error: None,
            address_problems: BTreeMap::new(),
        }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// The workers, unless they have been stopped.
    fn running(&self) -> Result<&Workers, Refusal> {
        self.events.as_ref().map(|_| &self.workers).ok_or(Refusal::Unavailable)
    }

    /// Sends on what has arrived, unmaps every conversation, and lets the workers end.
    pub(crate) fn stop(&mut self) -> Result<(), Refusal> {
        let drain = |workers: &Workers| workers.ask(|_, done| Some(Request::StopReading(done)));
        // The second time, workers take the datagrams that others have read for their calls.
        let result = drain(self.running()?).and_then(|_| drain(&self.workers));
        let result = result.and_then(|_| {
            self.workers.deliver(self.planner.for_all(|| Some(Command::ShutDown)), &Arc::default())
        });
        self.workers.tell(|| Request::Exit);
        self.events = None;
        result
    }

    /// Their threads end once they have said goodbye to their peers. The bearers stay active.
    pub(crate) fn stop_links(&mut self) -> Vec<JoinHandle<()>> {
        self.links.stop()
    }

    /// Puts in force an object that is stored already, or is the file's, or refuses it.
    fn replace(&mut self, name: &Name, object: &Object) -> Result<(), Refusal> {
        let mut opened = NewSockets::default();
        let object =
            self.obtain(&self.catalog, name, object, &mut opened).map_err(|it| it.problem)?;
        self.change(Change::Put(name.clone(), object), opened)
    }

    /// Makes one change that has been checked, with all that follows from it.
    fn change(&mut self, change: Change, opened: NewSockets) -> Result<(), Refusal> {
        self.apply(None, &self.catalog.with_consequences(vec![change.clone()]), opened, vec![])?;
        self.catalog.commit(change);
        Ok(())
    }

    /// Leaves the catalog to the caller.
    fn apply(
        &mut self,
        timers: Option<Timers>,
        changes: &[Change],
        opened: NewSockets,
        writes: Vec<Write>,
    ) -> Result<(), Refusal> {
        self.running()?;
        let keys = self.planner.prepare(changes)?;
        if let Some((_, problem)) = keys.unusable().next() {
            return Err(problem.into());
        }
        self.persist(changes, writes)?;
        for change in changes {
            match change {
                Change::Put(name, Object::Key(key)) => {
                    self.keys_running_out.remove(name);
                    key.warning().inspect(|warning| tracing::warn!(key = ?name, "{warning}"));
                }
                Change::Put(_, Object::Bearer(bearer)) if bearer.named_host().is_some() => {
                    self.store_addresses()
                }
                _ => {}
            }
        }
        let planned: Cow<[_]> = match self.has_calls_to_serve() {
            true => changes.into(),
            false => changes.iter().filter(|it| it.subject().0 != Kind::Call).cloned().collect(),
        };
        let (mut plan, opened) = (self.planner.plan(timers, &planned, keys), Arc::new(opened));
        self.conversation_log.enter(self.recovery.extend(&self.planner, &mut plan));
        let delivered = self.workers.deliver(plan, &opened);
        let settled = self.sockets.settle(&opened, &planned, &self.catalog, &self.planner);
        self.follow_bearers(changes);
        delivered.and(settled)
    }

    /// Stores `writes`, and with them the ports that `changes` have chosen.
    fn persist(&mut self, changes: &[Change], mut writes: Vec<Write>) -> io::Result<()> {
        for change in changes {
            if let Change::Put(name, Object::Call(call)) = change
                && chosen_ports_of(call) != self.chosen_ports.of(name)
            {
                writes.push(Write::Ports(name.clone(), chosen_ports_of(call)));
            }
        }
        if self.is_active() {
            self.store.write_all(&writes, &self.digests)?;
        }
        for write in &writes {
            if let Write::Ports(call, ports) = write {
                self.chosen_ports.set(call, *ports);
            }
        }
        if let Duty::Heir(deferred) = &mut self.duty {
            deferred.extend(writes);
        }
        Ok(())
    }

    /// Tells of changed announcements, and notes TMGIs that have ended.
    fn follow_bearers(&mut self, changes: &[Change]) {
        let keys = changes.iter().map(Change::subject).filter(|it| it.0 == Kind::Key);
        let new_keys: BTreeSet<_> = keys.map(|(_, name)| name).collect();
        for change in changes {
            let (name, new) = match change {
                Change::Put(name, Object::Bearer(bearer)) => (name, Some(bearer)),
                Change::Remove(Kind::Bearer, name) => (name, None),
                _ => continue,
            };
            let (old, active) = (self.catalog.bearer(name), new.filter(|it| it.is_active()));
            self.has_a_tmgi_ended |= old.is_some_and(|old| {
                old.is_active()
                    && active.is_none_or(|it| (it.tmgi(), &it.area) != (old.tmgi(), &old.area))
            });
            // The announcement carries the MSCCK.
            let key = old.and(active).and_then(|bearer| bearer.control_key.as_ref());
            let has_new_key = key.is_some_and(|key| new_keys.contains(key));
            if !self.is_starting && (has_new_key || announcement::has_changed(old, new)) {
                let tmgi = active.map(|bearer| hex::encode(bearer.tmgi()).into());
                let bearer = Some(name.clone());
                self.publish(Event { bearer, tmgi, ..Event::new(EventKind::AnnouncementChanged) });
            }
        }
    }

    /// So that a start without a name server has them.
    fn store_addresses(&mut self) {
        let known = self.resolver.known();
        // After a failure, the next review tries again.
        if self.is_active()
            && known != self.stored_addresses
            && self.store.set_addresses(&known).is_ok()
        {
            self.stored_addresses = known;
        }
    }

    /// Forgets where the last run had the conversations of objects that will not come back.
    fn give_up_on_the_gone(&mut self) {
        let is_expected = |kind: Kind, name: &Name| self.aside.object(kind, name).is_some();
        self.conversation_log.enter(self.recovery.give_up(is_expected));
    }

    /// An heir's events would take the numbers of those that the running sidecar has yet to tell.
    pub(crate) fn publish(&self, event: Event) {
        // The receiver never waits for anything, and outlives this sender.
        if let Some(pump) = self.events.as_ref().filter(|_| !matches!(self.duty, Duty::Heir(_))) {
            let _ = pump.events.send(event);
        }
    }
}
