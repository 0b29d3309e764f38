//! Assembles a process's threads, on the devices and the store that a real host or the simulation provides.

use super::control::{
    Connectors, Controller, EventPump, Inbox, OldProcess, Services, SocketOpener, UpgradeState,
};
use super::handle::Shared;
use super::io::XdpControl;
use super::lifecycle::Lifecycle;
use super::view::PublishedView;
use super::worker::{Mailbox, Mode, SystemClock, WorkerSetup};
use super::workers::Workers;
use super::{Handle, Resolver};
use crate::cluster::{Cluster, ClusterThreads, Fence};
use crate::config::Config;
use crate::history::{History, NewEvent, Time};
use crate::srtp::Ledgers;
use crate::store::{ConversationLog, Store};
use crate::sys::descriptors::Incoming;
use crate::threads::{self, IdleThread, RunningThread};
use anyhow::Result;
use std::io;
use std::sync::Arc;
use std::time::Instant;

/// The values that each new process inherits in a take-over, so that timestamps and packet hashes stay comparable.
#[derive(Clone, Copy)]
pub(crate) struct ClockAndSeed {
    /// The origin of the workers' clock.
    pub origin: Instant,
    pub hash_seed: u64,
}

/// What the new process in a take-over knows about the old process.
#[derive(Clone, Copy)]
pub(crate) struct OldProcessInfo {
    pub clock_and_seed: ClockAndSeed,
    /// Whether the old process is the active instance, rather than a standby.
    pub is_active: bool,
    /// How many file descriptors the old process has passed to the new one.
    pub descriptor_count: usize,
}

/// What differs between a real host and the simulation.
pub(super) struct Platform<'a> {
    pub store: Store,
    pub cluster: Option<Cluster>,
    pub mailboxes: Arc<[Mailbox]>,
    pub start_worker: &'a mut dyn FnMut(WorkerSetup) -> io::Result<()>,
    pub xdp: Option<XdpControl>,
    pub connectors: Connectors,
    pub history: History,
}

/// A process whose threads have been started. It has not applied a configuration yet, and sends nothing.
pub(super) struct Process {
    pub handle: Handle,
    controller: Controller,
    inbox: Inbox,
    control_thread: IdleThread,
    ledgers_thread: Option<IdleThread>,
    cluster_threads: Option<ClusterThreads>,
    event_pump: RunningThread,
}

pub(super) struct RunningProcess {
    pub handle: Handle,
    /// The event thread, which ends after the control thread and the workers.
    pub event_pump: RunningThread,
}

impl Process {
    /// Creates the parts of the process, and starts its threads. `old` is `Some` in a take-over.
    pub fn assemble(
        config: &Config,
        platform: Platform,
        old: Option<OldProcessInfo>,
    ) -> Result<Self> {
        let Platform { store, cluster, mailboxes, start_worker, xdp, connectors, history } =
            platform;
        let (address_changed, address_changes) = crossbeam_channel::bounded(1);
        let resolver = Resolver::new(store.addresses()?, address_changed);
        let is_taking_over = old.is_some();
        let journal = store.0.clone().journal(is_taking_over)?;
        let ledgers = Ledgers::without_reserve(journal)?;
        let conversation_log = ConversationLog::new(store.clone())?;
        let lifecycle = Lifecycle::new(cluster.is_some(), old.map(|old| old.is_active));
        let view = PublishedView::new(lifecycle.state());
        let (events, event_log, event_pump) = EventPump::start(view.clone(), history.clone())?;
        let started = NewEvent::of_sidecar("started").with("version", env!("CARGO_PKG_VERSION"));
        history.add_event(started.with("reason", is_taking_over.then_some("take_over")));
        let fence = cluster.as_ref().map_or_else(Fence::standalone, Cluster::fence);
        let hash_seed = u64::from_ne_bytes(crate::srtp::random::octets());
        let clock_and_seed = old
            .map_or(ClockAndSeed { origin: threads::now(), hash_seed }, |old| old.clock_and_seed);
        let has_predecessor = is_taking_over || cluster.is_some() || store.has_run_before()?;
        for index in 0..mailboxes.len() {
            start_worker(WorkerSetup {
                index,
                mailboxes: mailboxes.clone(),
                events: events.events.clone(),
                history: history.clone(),
                clock: Box::new(SystemClock { origin: clock_and_seed.origin }),
                conversation_log: conversation_log.clone(),
                fence: fence.clone(),
                mode: if old.is_some_and(|old| old.is_active) { Mode::Paused } else { Mode::Muted },
                has_predecessor,
                hash_seed: clock_and_seed.hash_seed,
            })?;
        }
        let workers = Workers(mailboxes);
        let inherited_descriptors = old.map_or(0, |old| old.descriptor_count);
        let has_tcp_api = config.api.listen.is_some();
        let sockets =
            SocketOpener::new(workers.clone(), xdp.clone(), has_tcp_api, inherited_descriptors);
        let (job_sender, jobs) = crossbeam_channel::unbounded();
        let shared = Arc::new(Shared {
            jobs: job_sender,
            view: view.clone(),
            workers: workers.clone(),
            cluster: cluster.clone(),
            fence: fence.clone(),
            ledgers: ledgers.clone(),
            kernel_drops: sockets.kernel_drops.clone(),
            xdp,
            is_stopping: false.into(),
            problems: <_>::default(),
        });
        let handle = Handle {
            shared,
            resolver: resolver.clone(),
            events: event_log,
            history: history.clone(),
            clock_and_seed,
            started: Time::now(),
        };
        let cluster_threads = cluster.as_ref().map(Cluster::prepare_threads).transpose()?;
        let services = Services {
            store,
            cluster,
            fence,
            ledgers,
            conversation_log,
            resolver,
            workers,
            events,
            history,
            view,
        };
        Ok(Self {
            handle,
            controller: Controller::new(
                services,
                lifecycle,
                config.runtime.clone(),
                sockets,
                connectors,
            ),
            inbox: Inbox { jobs, address_changes },
            control_thread: IdleThread::start("mb2u-control")?,
            ledgers_thread: Some(IdleThread::start("mb2u-ledgers")?),
            cluster_threads,
            event_pump,
        })
    }

    /// Applies the configuration file and the stored objects. Unless another instance is active, the previous run's
    /// conversations are being broadcast again when this returns.
    pub fn start(mut self, config: Config) -> Result<RunningProcess> {
        self.start_reserving_indexes();
        self.handle.await_host_lookups(&config);
        self.controller.load(config)?;
        if self.cluster_threads.is_none() {
            self.controller.start_standalone()?;
        }
        Ok(self.run())
    }

    /// Takes over from an old process. If this fails, the old process continues.
    pub fn take_over(
        mut self,
        config: Config,
        upgrade_state: UpgradeState,
        descriptors: Incoming,
        old: &mut dyn OldProcess,
    ) -> Result<RunningProcess> {
        self.handle.await_host_lookups(&config);
        self.controller.take_over(config, upgrade_state, descriptors, old)?;
        self.start_reserving_indexes();
        Ok(self.run())
    }

    /// Starts reserving SRTP indexes in the background, on the thread that was started for that purpose.
    fn start_reserving_indexes(&mut self) {
        if let Some(thread) = self.ledgers_thread.take() {
            self.handle.shared.ledgers.keep_reserving(thread);
        }
    }

    /// Joins the election if there is a cluster, and starts the control thread's loop.
    fn run(self) -> RunningProcess {
        let Self {
            handle, mut controller, inbox, control_thread, cluster_threads, event_pump, ..
        } = self;
        if let Some((cluster, threads)) = handle.shared.cluster.as_ref().zip(cluster_threads) {
            cluster.start(threads);
            // Campaign now, so that the only instance of a cluster is already active when the start returns.
            controller.follow_cluster();
        }
        controller.publish();
        control_thread.run(move || controller.run(inbox));
        RunningProcess { handle, event_pump }
    }
}
