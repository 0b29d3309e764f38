//! The control thread. It owns the lifecycle and the desired state, and does everything that may block.
//!
//! A change is staged in a draft, gets its sockets and SRTP indexes, and is stored. The workers and the API's readers
//! see it only after that, so a refused change has no effect.

mod cluster;
mod commit;
mod descriptors;
mod events;
mod jobs;
mod links;
mod log_queue;
mod open_sockets;
mod reload;
mod resolver;
mod resources;
mod review;
mod roles;
mod shared_ports;
mod take_over;
mod transactions;
mod users;

pub(crate) use descriptors::max_connections;
pub(super) use events::EventPump;
pub(crate) use events::{EventLog, NumberedEvent};
pub(super) use jobs::{Inbox, Job, Transaction};
pub(super) use links::{Connectors, LinkStatuses, stream};
pub(crate) use links::{Mb2cStatus, MbsmfStatus};
pub(crate) use log_queue::LogQueue;
pub(super) use open_sockets::{KernelDrops, SocketOpener};
pub(crate) use resolver::Resolver;
pub(crate) use take_over::{LastState, NewProcess, OldProcess, UpgradeState};

use super::desired::Desired;
use super::lifecycle::{Lifecycle, State};
use super::view::{PublishedView, View};
use super::workers::Workers;
use crate::cluster::{Cluster, Fence};
use crate::config::{Name, Runtime, Timers};
use crate::history::{History, RunRole};
use crate::pipeline::{Event, Planner, Recovery};
use crate::srtp::Ledgers;
use crate::store::{ConversationLog, RowKey, Store};
use cluster::ClusterState;
use links::Links;
use review::ReviewState;
use std::collections::BTreeSet;
use std::sync::Arc;
use users::UserReview;

/// The parts of the process that the control thread works with.
pub(super) struct Services {
    pub store: Store,
    pub cluster: Option<Cluster>,
    pub fence: Fence,
    pub ledgers: Ledgers,
    pub conversation_log: Arc<ConversationLog>,
    pub resolver: Resolver,
    pub workers: Workers,
    pub events: EventPump,
    pub history: History,
    pub view: PublishedView,
}

pub(super) struct Controller {
    services: Services,
    lifecycle: Lifecycle,
    runtime: Runtime,
    timers: Timers,
    desired: Desired,
    /// The store keys of the rows that changed while this process was not allowed to store, for example as a standby.
    /// Those rows are computed again and stored once the process is active.
    unstored: BTreeSet<RowKey>,
    /// The calls whose members may still be listed as listening to a TMGI that has ended.
    calls_with_ended_tmgis: BTreeSet<Name>,
    planner: Planner,
    recovery: Recovery,
    sockets: SocketOpener,
    links: Links,
    reviews: ReviewState,
    cluster_state: ClusterState,
    user_review: UserReview,
    /// Events that are held back until the view with their changes has been published.
    pending_events: Vec<Event>,
    /// The role that the history was last told of.
    recorded_role: Option<RunRole>,
}

impl Controller {
    /// Creates a controller with nothing applied and the ports closed.
    pub fn new(
        services: Services,
        lifecycle: Lifecycle,
        runtime: Runtime,
        sockets: SocketOpener,
        connectors: Connectors,
    ) -> Self {
        let seed = u64::from_ne_bytes(crate::srtp::random::octets());
        let mut planner = Planner::new(services.workers.len(), services.ledgers.clone(), seed);
        // There are no ports yet, so the plan need not be delivered.
        let mut unused_plan = planner.plan_for_all_workers(|| None);
        let are_open = false;
        planner.set_ports_open(are_open, &mut unused_plan);
        Self {
            reviews: ReviewState::new(services.resolver.known_addresses()),
            services,
            lifecycle,
            desired: Desired::new(runtime.ports),
            runtime,
            timers: Timers::default(),
            unstored: BTreeSet::new(),
            calls_with_ended_tmgis: BTreeSet::new(),
            planner,
            recovery: Recovery::default(),
            sockets,
            links: Links::new(connectors),
            cluster_state: ClusterState::default(),
            user_review: UserReview::default(),
            pending_events: Vec::new(),
            recorded_role: None,
        }
    }

    fn state(&self) -> State {
        self.lifecycle.state()
    }

    /// Queues an event, which [`Self::publish`] sends. The event is discarded if this process may not publish events.
    fn emit(&mut self, event: Event) {
        if self.state().may_publish_events() {
            self.pending_events.push(event);
        }
    }

    fn record_role(&mut self) {
        let role = match self.state() {
            state if state.is_active() => RunRole::Active,
            State::Standby { .. } => RunRole::Standby,
            _ => return,
        };
        if self.recorded_role != Some(role) {
            self.recorded_role = Some(role);
            self.services.history.set_role(role);
        }
    }

    /// Publishes the current state to readers, and then sends the events that [`Self::emit`] has queued.
    pub fn publish(&mut self) {
        // After a take-over, keep the old view. A readiness probe that still reaches this process must be told "ready"
        // as before, because the new process serves the same address.
        if self.state() == State::Replaced {
            return;
        }
        self.services.view.replace(View {
            state: self.state(),
            desired: self.desired.clone(),
            placement: self.planner.placed.clone(),
            timers: self.timers,
            links: self.links.statuses.clone(),
        });
        self.record_role();
        for event in self.pending_events.drain(..) {
            // The event thread never blocks, and outlives this sender.
            let _ = self.services.events.events.send(event);
        }
    }
}
