//! Starting, watching and stopping the workers.

use super::control::{ControllerSetup, EventPump, Reading, Workers};
use super::io::{Keeper, Sockets, WAKER, Xdp};
use super::worker::{Mailbox, Mode, SystemClock, Worker, WorkerSetup, usable_cores};
use super::{Controller, Handle, Home, Resolver, failover};
use crate::config::{Config, ConfigError, Problem, Runtime};
use crate::srtp::Ledgers;
use crate::store::ConversationLog;
use crate::sys;
use anyhow::{Result, bail};
use crossbeam_channel::Receiver;
use mio::{Poll, Waker};
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// A worker that finishes no round in this many checks has hung. Counting checks, not time, means
/// that pausing the whole process is no hang.
const CHECKS_BEFORE_HUNG: u32 = 20;
const REVIEW_EVERY: Duration = Duration::from_secs(2);

/// What all the processes have in common that take each other's place.
#[derive(Clone, Copy)]
pub(crate) struct Lineage {
    /// Of the workers' clock.
    pub origin: Instant,
    pub hash_seed: u64,
}

/// How a sidecar that takes another's place differs.
pub(crate) struct Heir {
    pub lineage: Lineage,
    pub is_on_air: bool,
    /// How many descriptors it has been given.
    pub received: usize,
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
    conversation_log: Arc<ConversationLog>,
    /// Until [`Self::attach_xdp`].
    keeper: Option<Keeper>,
    name_changes: Receiver<()>,
}

impl Sidecar {
    pub const CHECK_EVERY: Duration = Duration::from_millis(250);

    /// Returns with the configuration and the stored objects in force, and the last run's
    /// conversations on the air unless another instance is active.
    pub fn start(config: Config, home: Home) -> Result<Self> {
        let mut sidecar = Self::assemble(&config, home, None)?;
        let handle = &sidecar.handle;
        handle.ledgers.keep_reserving()?;
        handle.await_names(&config);
        match handle.home.cluster {
            Some(_) => handle.controller().load(config, Reading::Again).map(drop)?,
            None => handle.controller().go_on_air(config, Reading::Afresh)?,
        }
        sidecar.begin()?;
        sidecar.attach_xdp()?;
        Ok(sidecar)
    }

    /// Nothing is in force yet, and nothing is sent.
    pub fn assemble(config: &Config, home: Home, heir: Option<Heir>) -> Result<Self> {
        let cores = choose_cores(&config.runtime)
            .map_err(|problem| ConfigError::from(problem.within(&["runtime"])))?;
        let open_files = sys::raise_open_file_limit()?;
        let (name_changed, name_changes) = crossbeam_channel::bounded(1);
        let resolver = Resolver::new(home.store.addresses()?, name_changed);
        let ledgers = match (&home.cluster, &home.store.disk) {
            (Some(cluster), _) => Ledgers::without_reserve(cluster.journal())?,
            (None, Some(disk)) if heir.is_some() => disk.ledgers_to_inherit()?,
            (None, Some(disk)) => disk.ledgers()?,
            (None, None) => bail!("the state has no place"),
        };
        let conversation_log = ConversationLog::new(home.store.clone())?;
        let polls = cores.iter().map(|_| Poll::new()).collect::<io::Result<Vec<_>>>()?;
        let mailbox = |poll: &Poll| Waker::new(poll.registry(), WAKER).map(Mailbox::new);
        let mailboxes = polls.iter().map(mailbox).collect::<io::Result<Arc<[_]>>>()?;
        let (pump, events, event_pump) = EventPump::start()?;
        let woken = mailboxes.clone();
        let wake = move |worker: usize| woken[worker].wake();
        let Runtime { xdp_interface, xdp_mode, .. } = &config.runtime;
        let xdp =
            xdp_interface.as_ref().map(|name| Keeper::new(name, *xdp_mode, cores.len(), wake));
        let (keeper, lines) = xdp.transpose()?.unzip();
        let mut lines = lines.into_iter().flatten();
        let hash_seed = u64::from_ne_bytes(crate::srtp::random::octets());
        let lineage = Lineage { origin: Instant::now(), hash_seed };
        let lineage = heir.as_ref().map_or(lineage, |heir| heir.lineage);
        let (hosts, mut workers) = (Arc::default(), Vec::new());
        for (index, (poll, &core)) in polls.into_iter().zip(&cores).enumerate() {
            let setup = WorkerSetup {
                index,
                core,
                mailboxes: mailboxes.clone(),
                events: pump.events.clone(),
                clock: Box::new(SystemClock { origin: lineage.origin }),
                conversation_log: conversation_log.clone(),
                mode: if heir.as_ref().is_some_and(|it| it.is_on_air) {
                    Mode::Still
                } else {
                    Mode::Mute
                },
                follows_another: heir.is_some() || home.cluster.is_some(),
                hash_seed: lineage.hash_seed,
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
        let setup = ControllerSetup {
            runtime: config.runtime.clone(),
            has_tcp_api: config.api.listen.is_some(),
            store: home.store.clone(),
            cluster: home.cluster.clone(),
            ledgers: ledgers.clone(),
            conversation_log: conversation_log.clone(),
            resolver: resolver.clone(),
            workers: Workers(mailboxes.clone()),
            events: pump,
            xdp: keeper.as_ref().map(Keeper::control),
            received: heir.map_or(0, |heir| heir.received),
        };
        let handle = Handle {
            controller: Arc::new_cyclic(|it| Mutex::new(Controller::new(setup, it.clone()))),
            workers: Workers(mailboxes.clone()),
            standing: Arc::default(),
            resolver,
            events,
            home,
            ledgers,
            lineage,
        };
        tracing::debug!(?cores, open_files, "workers started");
        Ok(Self { handle, mailboxes, workers, event_pump, conversation_log, keeper, name_changes })
    }

    /// Starts all that looks after what is in force.
    pub fn begin(&self) -> Result<()> {
        let handle = &self.handle;
        handle.note_role(handle.controller().is_active());
        handle.home.cluster.iter().try_for_each(|cluster| failover::start(handle, cluster))?;
        sys::release_free_memory();
        let (reviewed, name_changes) = (handle.clone(), self.name_changes.clone());
        thread::Builder::new().name("mb2u-review".into()).spawn(move || {
            while reviewed.controller().review().is_ok() {
                // The time is up, or a name has a new address.
                let _ = name_changes.recv_timeout(REVIEW_EVERY);
            }
        })?;
        Ok(())
    }

    /// Attaching takes a while, and meanwhile the sockets carry the calls.
    pub fn attach_xdp(&mut self) -> Result<()> {
        self.keeper.take().map(Keeper::start).transpose()?;
        Ok(())
    }

    /// Call this at [`Self::CHECK_EVERY`]. It fails if a worker has died or hung.
    pub fn check(&mut self) -> Result<()> {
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

    /// Unmaps every conversation unless a standby takes them, flushes, and records how far each key
    /// has come. It does nothing, and gives `false`, if another process has taken over.
    pub fn stop(self) -> Result<bool> {
        let handle = &self.handle;
        handle.note_stopping();
        let Some(turn) = handle.turn_to_stop() else { return Ok(false) };
        let is_on_air = failover::leave_if_a_standby_waits(handle, &turn);
        handle.controller().stop()?;
        let links = handle.controller().stop_links();
        let ended =
            self.workers.into_iter().all(|worker| matches!(worker.thread.join(), Ok(Ok(()))));
        anyhow::ensure!(ended && self.event_pump.join().is_ok(), "a thread failed while stopping");
        if let Err(error) = handle.ledgers.close() {
            tracing::warn!(%error, "the unused part of each key's reserve is forfeited");
        }
        if is_on_air && let Err(error) = self.conversation_log.close() {
            tracing::warn!(%error, "the next start will send the last Unmaps again");
        }
        links.into_iter().for_each(|link| drop(link.join()));
        handle.home.cluster.iter().for_each(|cluster| cluster.leave());
        Ok(true)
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
