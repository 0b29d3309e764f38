//! Changing a running sidecar. A change is checked, given its sockets and indexes, stored, and
//! only then shown to the workers, so one that is refused has changed nothing.

mod descriptors;
mod events;
mod load;
mod log_queue;
mod obtain;
mod open_sockets;
mod requests;
mod resolver;
mod review;
mod set_aside;
mod shared_ports;
mod status;
mod workers;

pub(crate) use descriptors::most_connections;
pub(crate) use events::NumberedEvent;
pub(super) use events::{EventLog, pump as pump_events};
pub(crate) use log_queue::LogQueue;
pub(crate) use requests::PutOutcome;
pub(crate) use resolver::Resolver;
pub(crate) use status::{Io, LiveStatus, Percentiles};
pub(super) use workers::Workers;

use super::io::{NewSockets, XdpControl};
use super::worker::Request;
use crate::config::{Catalog, Change, Kind, Name, Object, Problem, Runtime, Timers};
use crate::pipeline::{Command, Event, Planner, Recovery};
use crate::srtp::Ledgers;
use crate::store::{ConversationLog, Store};
use crossbeam_channel::Sender;
use open_sockets::SocketOpener;
use set_aside::SetAside;
use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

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
}

pub(crate) struct ControllerSetup {
    pub runtime: Runtime,
    pub store: Arc<Store>,
    pub ledgers: Ledgers,
    pub conversation_log: Arc<ConversationLog>,
    pub recovery: Recovery,
    pub resolver: Resolver,
    pub workers: Workers,
    pub events: Sender<Event>,
    pub follows_a_kill: bool,
    pub xdp: Option<XdpControl>,
}

pub(crate) struct Controller {
    runtime: Runtime,
    timers: Timers,
    /// What is in force.
    catalog: Catalog,
    aside: SetAside,
    planner: Planner,
    store: Arc<Store>,
    ledgers: Ledgers,
    conversation_log: Arc<ConversationLog>,
    recovery: Recovery,
    resolver: Resolver,
    stored_addresses: Vec<(Name, SocketAddr)>,
    sockets: SocketOpener,
    workers: Workers,
    /// `None` once stopped.
    events: Option<Sender<Event>>,
    /// Those that have had their event.
    keys_running_out: BTreeSet<Name>,
    /// Why the file was refused when it was last read.
    pub reload_error: Option<String>,
    /// Why the metrics address is not open.
    pub metrics_problem: Option<Problem>,
}

impl Controller {
    pub(crate) fn new(setup: ControllerSetup) -> Self {
        let ControllerSetup {
            runtime,
            store,
            ledgers,
            conversation_log,
            recovery,
            resolver,
            workers,
            events,
            follows_a_kill,
            xdp,
        } = setup;
        let seed = u64::from_ne_bytes(crate::srtp::random::octets());
        Self {
            runtime,
            timers: Timers::default(),
            catalog: Catalog::default(),
            aside: SetAside::default(),
            planner: Planner::new(workers.len(), ledgers.clone(), seed),
            store,
            ledgers,
            conversation_log,
            recovery,
            stored_addresses: resolver.known(),
            resolver,
            sockets: SocketOpener::new(workers.clone(), xdp, follows_a_kill),
            workers,
            events: Some(events),
            keys_running_out: BTreeSet::new(),
            reload_error: None,
            metrics_problem: None,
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

    /// Makes one change that has been checked, with all that follows from it.
    fn change(
        &mut self,
        change: Change,
        opened: NewSockets,
        persist: impl FnOnce(&Store) -> io::Result<()>,
    ) -> Result<(), Refusal> {
        self.apply(None, &self.catalog.with_consequences(change.clone()), opened, persist)?;
        self.catalog.commit(change);
        Ok(())
    }

    /// Leaves the catalog to the caller.
    fn apply(
        &mut self,
        timers: Option<Timers>,
        changes: &[Change],
        opened: NewSockets,
        persist: impl FnOnce(&Store) -> io::Result<()>,
    ) -> Result<(), Refusal> {
        self.running()?;
        let keys = self.planner.prepare(changes)?;
        if let Some((_, problem)) = keys.unusable().next() {
            return Err(problem.into());
        }
        persist(&self.store)?;
        for change in changes {
            match change {
                Change::Put(name, Object::Key(key)) => {
                    self.keys_running_out.remove(name);
                    key.warning().inspect(|warning| tracing::warn!(key = ?name, "{warning}"));
                }
                Change::Put(_, Object::Bearer(bearer)) if bearer.bmsc.name().is_some() => {
                    self.store_addresses()
                }
                _ => {}
            }
        }
        let (mut plan, opened) = (self.planner.plan(timers, changes, keys), Arc::new(opened));
        self.conversation_log.enter(self.recovery.extend(&self.planner, &mut plan));
        let delivered = self.workers.deliver(plan, &opened);
        let settled = self.sockets.settle(&opened, changes, &self.catalog, &self.planner);
        delivered.and(settled)
    }

    /// So that a start without a name server has them.
    fn store_addresses(&mut self) {
        let known = self.resolver.known();
        // After a failure, the next review tries again.
        if known != self.stored_addresses && self.store.set_addresses(&known).is_ok() {
            self.stored_addresses = known;
        }
    }

    /// Forgets where the last run had the conversations of objects that will not come back.
    fn give_up_on_the_gone(&mut self) {
        let is_expected = |kind: Kind, name: &Name| self.aside.object(kind, name).is_some();
        self.conversation_log.enter(self.recovery.give_up(is_expected));
    }

    fn publish(&self, event: Event) {
        // The receiver never waits for anything, and outlives this sender.
        if let Some(events) = &self.events {
            let _ = events.send(event);
        }
    }
}
