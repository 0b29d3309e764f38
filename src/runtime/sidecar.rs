//! A sidecar on a real host: its workers with their cores and devices, and the watchdog that monitors them.

use super::control::Connectors;
use super::control::stream::Stream;
use super::io::{Sockets, WAKER, Xdp, XdpMonitor};
use super::process::{Platform, Process, RunningProcess};
use super::worker::{Mailbox, Worker, WorkerSetup, usable_cores};
use super::{Handle, OldProcess, OldProcessInfo, StateStore, UpgradeState};
use crate::config::{Config, ConfigError, Problem, Runtime};
use crate::history::{History, NewEvent, RunEnding};
use crate::sys::{self, descriptors::Incoming};
use crate::threads::RunningThread;
use anyhow::{Result, bail};
use mio::{Poll, Waker};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// A worker counts as hung if it completes no round of its loop during this many watchdog checks. Checks are counted
/// instead of time, so that pausing the whole process does not look like a hang.
const CHECKS_BEFORE_HUNG: u32 = 20;

struct WatchedWorker {
    thread: JoinHandle<io::Result<()>>,
    /// The value of the worker's heartbeat counter at the last check.
    heartbeat: u64,
    /// The number of consecutive checks at which the heartbeat had not advanced.
    checks_missed: u32,
}

/// The workers' threads and devices.
struct DataPlane {
    mailboxes: Arc<[Mailbox]>,
    workers: Vec<WatchedWorker>,
    /// The AF_XDP interface monitor, kept here until [`Sidecar::attach_xdp`] starts it.
    xdp_monitor: Option<XdpMonitor>,
}

pub(crate) struct Sidecar {
    pub handle: Handle,
    data_plane: DataPlane,
    event_pump: RunningThread,
}

fn assemble(
    config: &Config,
    state_store: &StateStore,
    old: Option<OldProcessInfo>,
) -> Result<(Process, DataPlane)> {
    let cores = choose_cores(&config.runtime)
        .map_err(|problem| ConfigError::from(problem.within(&["runtime"])))?;
    let open_files = sys::raise_open_file_limit()?;
    let polls = cores.iter().map(|_| Poll::new()).collect::<io::Result<Vec<_>>>()?;
    let new_mailbox =
        |poll: &Poll| Waker::new(poll.registry(), WAKER).map(|waker| Mailbox::new(Some(waker)));
    let mailboxes = polls.iter().map(new_mailbox).collect::<io::Result<Arc<[_]>>>()?;
    let mailboxes_to_wake = mailboxes.clone();
    let wake = move |worker: usize| mailboxes_to_wake[worker].wake();
    let Runtime { xdp_interface, xdp_mode, .. } = &config.runtime;
    let xdp =
        xdp_interface.as_ref().map(|name| XdpMonitor::new(name, *xdp_mode, cores.len(), wake));
    let (xdp_monitor, monitor_channels_per_worker) = xdp.transpose()?.unzip();
    let mut monitor_channels_per_worker = monitor_channels_per_worker.into_iter().flatten();
    let mut polls = polls.into_iter();
    let hosts = Arc::default();
    let mut workers = Vec::new();
    let mut start_worker = |setup: WorkerSetup| {
        let index = setup.index;
        let core = cores[index];
        let poll = polls.next().expect("each worker has a poll");
        let hosts = Arc::clone(&hosts);
        let monitor_channels = monitor_channels_per_worker.next();
        let work = move || {
            let is_pinned = core_affinity::set_for_current(core_affinity::CoreId { id: core });
            if !is_pinned {
                tracing::warn!(
                    worker = index,
                    core,
                    "cannot pin a worker to its CPU core, so the worker runs unpinned"
                );
            }
            sys::reduce_timer_slack();
            let sockets = Sockets::new(index, poll, hosts);
            match monitor_channels {
                Some(monitor_channels) => Worker::run(setup, Xdp::new(sockets, monitor_channels)),
                None => Worker::run(setup, sockets),
            }
        };
        let thread = thread::Builder::new().name(format!("mb2u-worker-{index}")).spawn(work)?;
        workers.push(WatchedWorker { thread, heartbeat: 0, checks_missed: 0 });
        Ok(())
    };
    let platform = Platform {
        store: state_store.store.clone(),
        cluster: state_store.cluster.clone(),
        mailboxes: mailboxes.clone(),
        start_worker: &mut start_worker,
        xdp: xdp_monitor.as_ref().map(XdpMonitor::control),
        connectors: Connectors {
            diameter: Arc::new(Stream::dial),
            http: Arc::new(crate::mbsmf::http2::open),
        },
        history: History::start(&config.history, &state_store.directory.path)?,
    };
    let process = Process::assemble(config, platform, old)?;
    tracing::debug!(?cores, open_files, "workers started");
    Ok((process, DataPlane { mailboxes, workers, xdp_monitor }))
}

impl Sidecar {
    pub const CHECK_EVERY: Duration = Duration::from_millis(250);

    fn new(RunningProcess { handle, event_pump }: RunningProcess, data_plane: DataPlane) -> Self {
        sys::release_free_memory();
        Self { handle, data_plane, event_pump }
    }

    /// Applies the configuration file and the stored objects. Unless another instance is active, the previous run's
    /// conversations are being broadcast again when this returns.
    pub fn start(config: Config, state_store: &StateStore) -> Result<Self> {
        let (process, data_plane) = assemble(&config, state_store, None)?;
        let running = process.start(config)?;
        let mut sidecar = Self::new(running, data_plane);
        sidecar.attach_xdp();
        Ok(sidecar)
    }

    /// Takes over from an old process, which continues if this fails. Call [`Self::attach_xdp`] once the old process
    /// has exited.
    pub fn take_over(
        config: Config,
        state_store: &StateStore,
        old_info: OldProcessInfo,
        (upgrade_state, descriptors): (UpgradeState, Incoming),
        old: &mut dyn OldProcess,
    ) -> Result<Self> {
        let (process, data_plane) = assemble(&config, state_store, Some(old_info))?;
        let running = process.take_over(config, upgrade_state, descriptors, old)?;
        Ok(Self::new(running, data_plane))
    }

    /// Starts attaching AF_XDP, if it is configured. That takes a while, and meanwhile all packets go through ordinary
    /// UDP sockets.
    pub fn attach_xdp(&mut self) {
        let Some(monitor) = self.data_plane.xdp_monitor.take() else { return };
        if let Err(error) = monitor.start() {
            tracing::error!(
                %error,
                "cannot start the AF_XDP thread, so all packets go through ordinary UDP sockets"
            );
        }
    }

    /// The watchdog check, which fails if a worker has died or hung. Call it every [`Self::CHECK_EVERY`].
    pub fn check(&mut self) -> Result<()> {
        let DataPlane { mailboxes, workers, .. } = &mut self.data_plane;
        for (index, mailbox) in mailboxes.iter().enumerate() {
            if workers[index].thread.is_finished() {
                let dead = workers.swap_remove(index);
                match dead.thread.join() {
                    Ok(Err(error)) => bail!("worker {index} has died: {error}"),
                    _ => bail!("worker {index} has died"),
                }
            }
            let worker = &mut workers[index];
            let heartbeat = mailbox.heartbeat.load(Relaxed);
            worker.checks_missed =
                if heartbeat == worker.heartbeat { worker.checks_missed + 1 } else { 0 };
            worker.heartbeat = heartbeat;
            if worker.checks_missed >= CHECKS_BEFORE_HUNG {
                bail!("worker {index} has hung for {:?}", Self::CHECK_EVERY * CHECKS_BEFORE_HUNG);
            }
        }
        Ok(())
    }

    /// Stops the sidecar, and returns true. This sends the packets that have already arrived, unmaps the conversations
    /// unless a standby continues them, and stores the SRTP indexes that each key has reached. If a new process has
    /// taken over, this does none of that and returns false.
    pub fn stop(self) -> Result<bool> {
        let has_stopped = self.handle.stop()?;
        if !has_stopped {
            return Ok(false);
        }
        for worker in self.data_plane.workers {
            let result = worker.thread.join();
            anyhow::ensure!(matches!(result, Ok(Ok(()))), "a worker failed while stopping");
        }
        self.event_pump.join();
        self.handle.history.add_event(NewEvent::of_sidecar("stopped"));
        self.handle.history.close(RunEnding::Stopped);
        Ok(true)
    }
}

/// Returns the core of each worker. If there are more workers than cores, workers share cores.
fn choose_cores(runtime: &Runtime) -> Result<Vec<usize>, Problem> {
    let usable = usable_cores();
    let cores = runtime.cores.as_ref().unwrap_or(&usable);
    if let Some(core) = cores.iter().find(|core| !usable.contains(core)) {
        return Err(Problem::new(
            "cores",
            format!("this process may not use core {core}; choose from {usable:?}"),
        ));
    }
    // A CPU quota may allow less CPU time than the cores in the affinity mask could provide.
    let allowed_by_quota = thread::available_parallelism().map_or(1, usize::from);
    let default_workers = if runtime.cores.is_some() { cores.len() } else { allowed_by_quota };
    let workers = runtime.workers.unwrap_or(default_workers);
    let core_of = |worker: usize| if cores.is_empty() { 0 } else { cores[worker % cores.len()] };
    Ok((0..workers).map(core_of).collect())
}
