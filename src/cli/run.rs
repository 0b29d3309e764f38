//! `mb2u run`: the sidecar under a supervisor, with signals and notifications.

use super::flags::{RuntimeFlags, TuningFlags, USUAL_FILE};
use super::losses::LossLog;
use super::reload::{InForce, read_whole};
use super::successor;
use crate::api::Server;
use crate::config::{Config, ConfigError, Purpose};
use crate::runtime::{Handle, Home, LogQueue, Sidecar, control_socket_path};
use crate::take_over::{self, Entrance, Outcome};
use crate::threads::{IdleThread, lock};
use anyhow::{Result, bail};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded, unbounded};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR2};
use signal_hook::iterator::Signals;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// How often new losses are logged.
const REVIEW_EVERY: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(super) struct Run {
    /// The configuration, read again on SIGHUP. Without one, the API supplies everything
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Take the place of the sidecar that has this state directory, losing no packet. With none, just start
    #[arg(long)]
    take_over: bool,
    #[command(flatten)]
    runtime: RuntimeFlags,
    #[command(flatten)]
    tuning: TuningFlags,
}

enum Ending {
    Stop,
    TakenOverBy(Pid),
}

impl Run {
    fn load(&self) -> Result<Config, ConfigError> {
        Config::load_for(Purpose::Running, self.config.as_deref(), &self.tuning.with(&self.runtime))
    }

    pub fn run(self) -> Result<()> {
        let signals = Signals::new([SIGHUP, SIGINT, SIGTERM, SIGUSR2])?;
        crate::sys::forbid_core_dumps()?;
        LogQueue::start()?;
        super::panics::exit_on_panic();
        if self.config.is_none() && Path::new(USUAL_FILE).exists() {
            tracing::warn!(
                "{USUAL_FILE} is here, but is not read; to use it, give --config {USUAL_FILE}"
            );
        }
        let config = match self.take_over {
            true => read_whole(self.config.as_deref(), true, || self.load())?,
            false => self.load()?,
        };
        config.runtime.warning().inspect(|warning| tracing::warn!("{warning}"));
        let control_socket = control_socket_path(&config.runtime)?;
        let (is_blank, api, cluster) =
            (config.is_blank, config.api.clone(), config.cluster.clone());
        // Nothing may fail once a take-over has been committed, so the threads are started first.
        let take_over_thread = IdleThread::start("mb2u-take-over")?;
        let signals_thread = IdleThread::start("mb2u-signals")?;
        let upkeep_thread = IdleThread::start("mb2u-upkeep")?;
        let (mut sidecar, server, entrance) = self.start(config)?;
        let in_force = InForce { is_blank, api, cluster, access: server.access.clone() };
        let ((reload, reloads), (end, endings)) = (bounded(1), unbounded());
        let (handle, server) = (sidecar.handle.clone(), Arc::new(Mutex::new(server)));
        let _control_socket = RemovesControlSocket(server.clone());
        if let Some(entrance) = entrance {
            let (handle, end) = (handle.clone(), end.clone());
            take_over_thread.run(move || {
                let new_process = take_over::give_if_asked(&entrance, &handle, &server);
                // This fails only if the process is ending anyway.
                let _ = end.send(Ending::TakenOverBy(new_process));
            });
        }
        let owed = Arc::new(AtomicUsize::new(0));
        let (asked, answered) = (owed.clone(), owed.clone());
        signals_thread.run(move || forward(signals, (&reload, &asked), &end));
        upkeep_thread.run(move || self.keep_up(&handle, (&reloads, &answered), in_force));
        tracing::info!(version = env!("CARGO_PKG_VERSION"), ?control_socket, "ready");
        notify(&[NotifyState::Ready]);
        let first = loop {
            match endings.recv_timeout(Sidecar::CHECK_EVERY) {
                Ok(ending) => break ending,
                Err(_) => sidecar.check()?,
            }
            notify(&[NotifyState::Watchdog]);
        };
        let is_to_stop = matches!(first, Ending::Stop);
        if is_to_stop {
            notify(&[NotifyState::Stopping]);
            if sidecar.stop()? {
                tracing::info!("stopped");
                return Ok(());
            }
        }
        let heir = [first].into_iter().chain(&endings).find_map(|ending| match ending {
            Ending::TakenOverBy(heir) => Some(heir),
            Ending::Stop => None,
        });
        let signals = [
            (owed.load(SeqCst) > 0).then_some(Signal::SIGHUP),
            (is_to_stop || !endings.is_empty()).then_some(Signal::SIGTERM),
        ];
        heir.into_iter().for_each(|heir| pass_on(heir, signals));
        Ok(())
    }

    fn start(&self, config: Config) -> Result<(Sidecar, Server, Option<Entrance>)> {
        let home = match self.take_over.then(|| take_over::take_over(&config)).transpose()? {
            Some(Outcome::Succeeded(it)) => return Ok((it.0, it.1, Some(it.2))),
            Some(Outcome::Orphaned) => return Err(successor::start_afresh()),
            Some(Outcome::Vacant(_)) if successor::is_awaited() => {
                bail!("cannot take over: state_dir changes only with a restart")
            }
            Some(Outcome::Vacant(directory)) => Home::open_in(directory, &config)?,
            None => Home::open(&config)?,
        };
        let mut server = Server::bind(&control_socket_path(&config.runtime)?, &config, None)?;
        let entrance = Entrance::open(&home.directory).inspect_err(
            |error| tracing::warn!(%error, "no other process can take over from this one"),
        );
        let sidecar = Sidecar::start(config, &home)?;
        server.start(&sidecar.handle)?;
        Ok((sidecar, server, entrance.ok()))
    }

    /// The work that may wait for the disk, and so is kept from the watchdog.
    fn keep_up(
        &self,
        handle: &Handle,
        (reloads, owed): (&Receiver<()>, &AtomicUsize),
        mut in_force: InForce,
    ) {
        let mut losses = LossLog::default();
        loop {
            match reloads.recv_timeout(REVIEW_EVERY) {
                Ok(()) => {
                    let asked = owed.load(SeqCst);
                    self.reload(handle, &mut in_force);
                    owed.fetch_sub(asked, SeqCst);
                }
                Err(RecvTimeoutError::Timeout) => losses.log_new_losses(handle),
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn reload(&self, handle: &Handle, in_force: &mut InForce) {
        notify(&Vec::from_iter(
            [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()),
        ));
        let loaded = read_whole(self.config.as_deref(), in_force.is_blank, || self.load())
            .and_then(|config| in_force.change_to(config, handle))
            .map_err(|error| error.to_string());
        handle.set_reload_error(loaded.as_ref().err().cloned());
        match loaded {
            Ok(changes) => tracing::info!(changes, "configuration reloaded"),
            Err(error) => {
                tracing::error!(error, "reload refused; the old configuration stays in force")
            }
        }
        notify(&[NotifyState::Ready]);
    }
}

/// At the end, since another thread has the server too.
struct RemovesControlSocket(Arc<Mutex<Server>>);

impl Drop for RemovesControlSocket {
    fn drop(&mut self) {
        lock(&self.0).remove_control_socket();
    }
}

fn forward(
    mut signals: Signals,
    (reload, owed): (&Sender<()>, &AtomicUsize),
    end: &Sender<Ending>,
) {
    for signal in signals.forever() {
        match signal {
            SIGHUP => {
                owed.fetch_add(1, SeqCst);
                // One that finds another waiting adds nothing.
                let _ = reload.try_send(());
            }
            SIGUSR2 => successor::spawn(|status| notify(&[NotifyState::Status(status)])),
            _ => drop(end.send(Ending::Stop)),
        }
    }
}

/// The supervisor, and the signals that came too late for this process.
fn pass_on(heir: Pid, signals: [Option<Signal>; 2]) {
    notify(&[NotifyState::MainPid(heir.as_raw() as u32), NotifyState::Status("")]);
    for signal in signals.into_iter().flatten() {
        // In another namespace, its ID shows as zero, which would name this process's group.
        let is_passed = heir.as_raw() > 0 && kill(heir, signal).is_ok();
        tracing::info!(%signal, is_passed, "a signal came during the take-over");
    }
}

/// Does nothing unless systemd asked for it.
fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!(%error, "cannot notify the supervisor");
    }
}
