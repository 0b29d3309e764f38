//! Starting, watching and stopping the workers.

use super::control::{ControllerSetup, EventLog, Workers, has_a_link_died, pump_events};
use super::io::{Keeper, Sockets, WAKER, Xdp};
use super::worker::{Mailbox, Worker, WorkerSetup, usable_cores};
use super::{Controller, Refusal, Resolver};
use crate::collections::lock;
use crate::config::{Config, ConfigError, Problem, Runtime};
use crate::pipeline::Recovery;
use crate::srtp::Ledgers;
use crate::store::{ConversationLog, Recovered, Store};
use crate::subchannel::Saved;
use crate::sys;
use anyhow::{Context, Result, bail};
use mio::{Poll, Waker};
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use tokio::sync::watch;

/// A worker that finishes no round in this many checks has hung. Counting checks, not time, means
/// that pausing the whole process is no hang.
const CHECKS_BEFORE_HUNG: u32 = 20;
const EVENTS_IN_FLIGHT: usize = 1024;
const REVIEW_EVERY: Duration = Duration::from_secs(2);

/// What the control side shares.
#[derive(Clone)]
pub(crate) struct Handle {
    controller: Arc<Mutex<Controller>>,
    pub resolver: Resolver,
    pub events: watch::Receiver<EventLog>,
    /// False once the sidecar is stopping.
    pub is_ready: Arc<AtomicBool>,
}

impl Handle {
    pub fn controller(&self) -> MutexGuard<'_, Controller> {
        lock(&self.controller)
    }

    /// Puts a file's objects and the stored ones in force, and tells how many changed.
    pub fn load(&self, config: Config) -> Result<usize, Refusal> {
        let hosts: Vec<_> =
            config.catalog.bearers().filter_map(|(_, it)| it.named_host().cloned()).collect();
        self.resolver.await_all(&hosts);
        let changes = self.controller().load(config);
        sys::release_free_memory();
        changes
    }
}

struct WatchedWorker {
    thread: JoinHandle<io::Result<()>>,
    heartbeat: u64,
    checks_missed: u32,
}

pub(crate) struct Sidecar {
    pub handle: Handle,
    mailboxes: Arc<[Mailbox]>,
    workers: Vec<WatchedWorker>,
    event_pump: JoinHandle<()>,
    ledgers: Ledgers,
    conversation_log: Arc<ConversationLog>,
}

impl Sidecar {
    pub const CHECK_EVERY: Duration = Duration::from_millis(250);

    /// Returns with the configuration and the stored objects in force, and the last run's
    /// conversations on the air.
    pub fn start(config: Config, store: Store) -> Result<Self> {
        let cores = choose_cores(&config.runtime)
            .map_err(|problem| ConfigError::from(problem.within(&["runtime"])))?;
        let (open_files, store) = (sys::raise_open_file_limit()?, Arc::new(store));
        let (name_changed, name_changes) = crossbeam_channel::bounded(1);
        let resolver = Resolver::new(store.addresses()?, name_changed);
        let runs_before = store.count_run()?;
        let (log, events) = watch::channel(EventLog::new(runs_before));
        let ledgers = store.ledgers()?;
        let (conversation_log, Recovered { entries, was_cut_short, is_incomplete, doubt }) =
            ConversationLog::open(&store)?;
        if is_incomplete {
            tracing::warn!(
                "the last run may have mapped more than it stored; each subchannel gets Unmaps before its first use"
            );
        }
        let saved = entries.iter().filter_map(|(_, value)| Saved::parse(value)).collect();
        let polls = cores.iter().map(|_| Poll::new()).collect::<io::Result<Vec<_>>>()?;
        let mailbox = |poll: &Poll| Waker::new(poll.registry(), WAKER).map(Mailbox::new);
        let mailboxes = polls.iter().map(mailbox).collect::<io::Result<Arc<[_]>>>()?;
        let (event_sender, event_receiver) = crossbeam_channel::bounded(EVENTS_IN_FLIGHT);
        let woken = mailboxes.clone();
        let wake = move |worker: usize| woken[worker].wake();
        let xdp =
            config.runtime.xdp_interface.as_ref().map(|it| Keeper::new(it, cores.len(), wake));
        let (keeper, lines) = xdp.transpose()?.unzip();
        let mut lines = lines.into_iter().flatten();
        let (origin, hosts, mut workers) = (Instant::now(), Arc::default(), Vec::new());
        for (index, (poll, &core)) in polls.into_iter().zip(&cores).enumerate() {
            let setup = WorkerSetup {
                index,
                core,
                mailboxes: mailboxes.clone(),
                events: event_sender.clone(),
                origin,
                conversation_log: conversation_log.clone(),
                doubt,
                has_run_before: runs_before > 0,
            };
            let (hosts, line) = (Arc::clone(&hosts), lines.next());
            let work = move || {
                let sockets = Sockets::new(index, poll, hosts);
                match line {
                    Some(line) => Worker::run(setup, Xdp::new(sockets, line)),
                    None => Worker::run(setup, sockets),
                }
            };
            let thread = thread::Builder::new().name(format!("mb2u-worker-{index}")).spawn(work)?;
            workers.push(WatchedWorker { thread, heartbeat: 0, checks_missed: 0 });
        }
        let event_pump = thread::Builder::new()
            .name("mb2u-events".into())
            .spawn(move || pump_events(&event_receiver, &log))?;
        let setup = ControllerSetup {
            runtime: config.runtime.clone(),
            has_tcp_api: config.api.listen.is_some(),
            chosen_ports: store.chosen_ports()?,
            store,
            ledgers: ledgers.clone(),
            conversation_log: conversation_log.clone(),
            recovery: Recovery::new(saved, is_incomplete),
            resolver: resolver.clone(),
            workers: Workers(mailboxes.clone()),
            events: event_sender,
            follows_a_kill: was_cut_short && !is_incomplete,
            xdp: keeper.as_ref().map(Keeper::control),
        };
        let handle = Handle {
            controller: Arc::new_cyclic(|it| Mutex::new(Controller::new(setup, it.clone()))),
            resolver,
            events,
            is_ready: Arc::new(true.into()),
        };
        handle.load(config)?;
        // Attaching takes a while, and meanwhile the sockets carry the calls.
        keeper.map(Keeper::start).transpose()?;
        let reviewed = handle.clone();
        thread::Builder::new().name("mb2u-review".into()).spawn(move || {
            while reviewed.controller().review().is_ok() {
                // The time is up, or a name has a new address.
                let _ = name_changes.recv_timeout(REVIEW_EVERY);
            }
        })?;
        tracing::debug!(?cores, open_files, "workers started");
        Ok(Self { handle, mailboxes, workers, event_pump, ledgers, conversation_log })
    }

    /// Call this at [`Self::CHECK_EVERY`]. It fails if a worker has died or hung, or if the thread of
    /// an `[mb2c]` table has died.
    pub fn check(&mut self) -> Result<()> {
        anyhow::ensure!(!has_a_link_died(), "the thread of an MB2-C connection has died");
        for (index, mailbox) in self.mailboxes.iter().enumerate() {
            if self.workers[index].thread.is_finished() {
                match self.workers.swap_remove(index).thread.join() {
                    Ok(Err(error)) => bail!("worker {index} has died: {error}"),
                    _ => bail!("worker {index} has died"),
                }
            }
            let (worker, heartbeat) = (&mut self.workers[index], mailbox.heartbeat.load(Relaxed));
            worker.checks_missed =
                if heartbeat == worker.heartbeat { worker.checks_missed + 1 } else { 0 };
            worker.heartbeat = heartbeat;
            if worker.checks_missed >= CHECKS_BEFORE_HUNG {
                bail!("worker {index} has hung for {:?}", Self::CHECK_EVERY * CHECKS_BEFORE_HUNG);
            }
        }
        Ok(())
    }

    /// Unmaps every conversation, flushes, and records how far each key has come.
    pub fn stop(self) -> Result<()> {
        self.handle.is_ready.store(false, Relaxed);
        self.handle.controller().stop()?;
        let links = self.handle.controller().stop_links();
        let ended =
            self.workers.into_iter().all(|worker| matches!(worker.thread.join(), Ok(Ok(()))));
        anyhow::ensure!(ended && self.event_pump.join().is_ok(), "a thread failed while stopping");
        if let Err(error) = self.ledgers.close() {
            tracing::warn!(%error, "the unused part of each key's reserve is forfeited");
        }
        if let Err(error) = self.conversation_log.close() {
            tracing::warn!(%error, "the next start will send the last Unmaps again");
        }
        anyhow::ensure!(
            links.into_iter().all(|it| it.join().is_ok()),
            "MB2-C failed while stopping"
        );
        Ok(())
    }
}

/// One for each worker. With more workers than cores, they share.
fn choose_cores(runtime: &Runtime) -> Result<Vec<usize>, Problem> {
    let usable = usable_cores();
    let cores = runtime.cores.as_ref().unwrap_or(&usable);
    if let Some(core) = cores.iter().find(|core| !usable.contains(core)) {
        return Err(Problem::new(
            "cores",
            format!("this process may not use core {core}; choose from {usable:?}"),
        ));
    }
    // A CPU quota may allow fewer cores' worth than the affinity mask shows.
    let allowed = thread::available_parallelism().map_or(1, usize::from);
    let workers =
        runtime.workers.unwrap_or(if runtime.cores.is_some() { cores.len() } else { allowed });
    Ok((0..workers)
        .map(|worker| cores.get(worker % cores.len().max(1)).copied().unwrap_or(0))
        .collect())
}

/// systemd may list several directories.
fn directory_from(variable: &str) -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os(variable)?).next().filter(|path| path.is_absolute())
}

fn state_dir(runtime: &Runtime) -> Result<PathBuf> {
    let xdg = || {
        directory_from("XDG_STATE_HOME")
            .or_else(|| Some(directory_from("HOME")?.join(".local/state")))
    };
    let directory = runtime.state_dir.clone().or_else(|| directory_from("STATE_DIRECTORY"));
    directory
        .or_else(|| Some(xdg()?.join("mb2u")))
        .context("there is no home directory; set state_dir")
}

/// Locks the state directory.
pub(crate) fn open_store(runtime: &Runtime) -> Result<Store> {
    Ok(Store::open(&state_dir(runtime)?)?)
}

pub(crate) fn control_socket_path(runtime: &Runtime) -> Result<PathBuf> {
    match &runtime.control_socket {
        Some(path) => Ok(path.clone()),
        None => Ok(directory_from("RUNTIME_DIRECTORY")
            .map_or_else(|| state_dir(runtime), Ok)?
            .join("api")),
    }
}
