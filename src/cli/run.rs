//! `mb2u run`: runs the sidecar, handles signals, and notifies the supervisor (systemd).

use super::flags::{DEFAULT_CONFIG_FILE, RuntimeFlags, TuningFlags};
use super::losses::LossLog;
use super::new_process;
use super::reload::{AppliedConfig, load_when_stable};
use crate::api::Server;
use crate::config::{Config, ConfigError, Purpose};
use crate::history::NewEvent;
use crate::runtime::{Handle, LogQueue, Sidecar, StateStore, control_socket_path};
use crate::take_over::{self, Outcome, UpgradeSocket};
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
const LOSS_LOG_INTERVAL: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(super) struct Run {
    /// The configuration file, which is reloaded on SIGHUP. Without one, all keys, bearers and calls come from the API
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Upgrade in service: replace the running sidecar that uses the same state directory, without losing a packet. If
    /// none is running, start normally
    #[arg(long)]
    take_over: bool,
    #[command(flatten)]
    runtime: RuntimeFlags,
    #[command(flatten)]
    tuning: TuningFlags,
}

/// Why this process is about to exit.
enum ExitReason {
    Stop,
    TakenOverBy(Pid),
}

impl Run {
    fn load(&self) -> Result<Config, ConfigError> {
        Config::load_for(
            Purpose::Running,
            self.config.as_deref(),
            &self.tuning.overrides_with(&self.runtime),
        )
    }

    pub fn run(self) -> Result<()> {
        let signals = Signals::new([SIGHUP, SIGINT, SIGTERM, SIGUSR2])?;
        crate::sys::forbid_core_dumps()?;
        LogQueue::start()?;
        super::panics::exit_on_panic();
        if self.config.is_none() && Path::new(DEFAULT_CONFIG_FILE).exists() {
            tracing::warn!(
                "{DEFAULT_CONFIG_FILE} is in the current directory, but is not read; \
                 to use it, give --config {DEFAULT_CONFIG_FILE}"
            );
        }
        let config = if self.take_over {
            // The take-over itself decides about an empty file, because that depends on the old process's file.
            let may_be_blank = true;
            load_when_stable(self.config.as_deref(), may_be_blank, || self.load())?
        } else {
            self.load()?
        };
        if let Some(warning) = config.runtime.warning() {
            tracing::warn!("{warning}");
        }
        let control_socket = control_socket_path(&config.runtime)?;
        let is_blank = config.is_blank;
        let api = config.api.clone();
        let cluster = config.cluster.clone();
        let history = config.history.clone();
        // Nothing may fail once a take-over has been committed, so the threads are started first.
        let take_over_thread = IdleThread::start("mb2u-take-over")?;
        let signals_thread = IdleThread::start("mb2u-signals")?;
        let upkeep_thread = IdleThread::start("mb2u-upkeep")?;
        let (mut sidecar, server, upgrade_socket) = self.start(config)?;
        let applied =
            AppliedConfig { is_blank, api, cluster, history, access: server.access.clone() };
        let (request_reload, reload_requests) = bounded(1);
        let (request_exit, exit_requests) = unbounded();
        let handle = sidecar.handle.clone();
        let server = Arc::new(Mutex::new(server));
        let _control_socket = ControlSocketGuard(server.clone());
        if let Some(upgrade_socket) = upgrade_socket {
            let handle = handle.clone();
            let request_exit = request_exit.clone();
            take_over_thread.run(move || {
                let new_process =
                    take_over::serve_until_taken_over(&upgrade_socket, &handle, &server);
                // Sending fails only if the process is exiting anyway.
                let _ = request_exit.send(ExitReason::TakenOverBy(new_process));
            });
        }
        // The number of SIGHUPs that no reload has served yet. After a take-over, they go to the new process.
        let pending_sighups = Arc::new(AtomicUsize::new(0));
        let sighups = pending_sighups.clone();
        signals_thread
            .run(move || handle_signals(signals, &request_reload, &sighups, &request_exit));
        let sighups = pending_sighups.clone();
        upkeep_thread.run(move || self.run_upkeep(&handle, &reload_requests, &sighups, applied));
        tracing::info!(version = env!("CARGO_PKG_VERSION"), ?control_socket, "ready");
        notify(&[NotifyState::Ready]);
        let first_reason = loop {
            match exit_requests.recv_timeout(Sidecar::CHECK_EVERY) {
                Ok(reason) => break reason,
                Err(_) => sidecar.check()?,
            }
            notify(&[NotifyState::Watchdog]);
        };
        let old_handle = sidecar.handle.clone();
        let was_asked_to_stop = matches!(first_reason, ExitReason::Stop);
        if was_asked_to_stop {
            notify(&[NotifyState::Stopping]);
            let has_stopped = sidecar.stop()?;
            if has_stopped {
                old_handle.finish_steering();
                tracing::info!("stopped");
                return Ok(());
            }
        }
        // A new process has taken over. If a request to stop came first, wait for the take-over thread's message.
        let mut reasons = [first_reason].into_iter().chain(&exit_requests);
        let new_process = reasons.find_map(|reason| match reason {
            ExitReason::TakenOverBy(new_process) => Some(new_process),
            ExitReason::Stop => None,
        });
        // This comes first, because the supervisor may end this process once it knows of the new one.
        old_handle.close_history_after_take_over();
        let has_pending_reload = pending_sighups.load(SeqCst) > 0;
        // A take-over is reported only once, so anything that is still queued is a request to stop.
        let has_pending_stop = was_asked_to_stop || !exit_requests.is_empty();
        let signals = [
            has_pending_reload.then_some(Signal::SIGHUP),
            has_pending_stop.then_some(Signal::SIGTERM),
        ];
        if let Some(new_process) = new_process {
            redirect_to_new_process(new_process, signals);
        }
        old_handle.finish_steering();
        Ok(())
    }

    /// Takes over from the running sidecar if `--take-over` was given and there is one, and otherwise starts normally.
    fn start(&self, config: Config) -> Result<(Sidecar, Server, Option<UpgradeSocket>)> {
        let outcome = if self.take_over { Some(take_over::take_over(&config)?) } else { None };
        let store = match outcome {
            Some(Outcome::Succeeded(parts)) => {
                let (sidecar, server, upgrade_socket) = *parts;
                return Ok((sidecar, server, Some(upgrade_socket)));
            }
            Some(Outcome::OldProcessExited) => return Err(new_process::restart_without_take_over()),
            // The old process is running but was not found, so it must be using another state directory.
            Some(Outcome::NoOldProcess(_)) if new_process::is_started_by_old_process() => {
                bail!("cannot take over: state_dir changes only with a restart")
            }
            Some(Outcome::NoOldProcess(directory)) => StateStore::open_in(directory, &config)?,
            None => StateStore::open(&config)?,
        };
        let mut server = Server::bind(&control_socket_path(&config.runtime)?, &config, None)?;
        let upgrade_socket = UpgradeSocket::open(&store.directory).inspect_err(
            |error| tracing::warn!(%error, "cannot open the upgrade socket, so no other process can take over \
                from this one"),
        );
        let sidecar = Sidecar::start(config, &store)?;
        server.start(&sidecar.handle)?;
        Ok((sidecar, server, upgrade_socket.ok()))
    }

    /// The loop of the upkeep thread: reloads the configuration on request, and logs losses periodically. This work may
    /// wait for the disk, so it stays off the main thread, which feeds the watchdog.
    fn run_upkeep(
        &self,
        handle: &Handle,
        reload_requests: &Receiver<()>,
        pending_sighups: &AtomicUsize,
        mut applied: AppliedConfig,
    ) {
        let mut losses = LossLog::new();
        loop {
            match reload_requests.recv_timeout(LOSS_LOG_INTERVAL) {
                Ok(()) => {
                    // A SIGHUP that arrives during the reload stays pending, because the file may have changed again.
                    let sighups = pending_sighups.load(SeqCst);
                    self.reload(handle, &mut applied);
                    pending_sighups.fetch_sub(sighups, SeqCst);
                }
                Err(RecvTimeoutError::Timeout) => losses.log_new_losses(handle),
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn reload(&self, handle: &Handle, applied: &mut AppliedConfig) {
        notify(&Vec::from_iter(
            [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()),
        ));
        let may_be_blank = applied.is_blank;
        let outcome = load_when_stable(self.config.as_deref(), may_be_blank, || self.load())
            .and_then(|config| applied.apply(config, handle))
            .map_err(|error| error.to_string());
        handle.set_reload_error(outcome.as_ref().err().cloned());
        match outcome {
            Ok(changes) => {
                handle.history.add_event(NewEvent::of_sidecar("reloaded").with("changes", changes));
                tracing::info!(changes, "configuration reloaded")
            }
            Err(error) => {
                handle
                    .history
                    .add_event(NewEvent::of_sidecar("reload_refused").with("detail", &error));
                tracing::error!(error, "reload refused; the old configuration remains in use")
            }
        }
        notify(&[NotifyState::Ready]);
    }
}

/// Removes the control socket when dropped. The server's own `Drop` cannot do that at exit, because the take-over
/// thread holds a reference to the server too.
struct ControlSocketGuard(Arc<Mutex<Server>>);

impl Drop for ControlSocketGuard {
    fn drop(&mut self) {
        lock(&self.0).remove_control_socket();
    }
}

/// The loop of the signals thread: turns each signal into a reload, a take-over or a stop.
fn handle_signals(
    mut signals: Signals,
    request_reload: &Sender<()>,
    pending_sighups: &AtomicUsize,
    request_exit: &Sender<ExitReason>,
) {
    for signal in signals.forever() {
        match signal {
            SIGHUP => {
                pending_sighups.fetch_add(1, SeqCst);
                // If a reload is already queued, it serves this signal too.
                let _ = request_reload.try_send(());
            }
            SIGUSR2 => new_process::spawn(|status| notify(&[NotifyState::Status(status)])),
            _ => drop(request_exit.send(ExitReason::Stop)),
        }
    }
}

/// Tells the supervisor that the new process is now the main one, and forwards the signals that arrived too late for
/// this process to act on.
fn redirect_to_new_process(new_process: Pid, signals: [Option<Signal>; 2]) {
    notify(&[NotifyState::MainPid(new_process.as_raw() as u32), NotifyState::Status("")]);
    for signal in signals.into_iter().flatten() {
        // A process in another PID namespace has ID 0 here, and `kill` would then signal this process's own group.
        let is_visible = new_process.as_raw() > 0;
        let is_passed = is_visible && kill(new_process, signal).is_ok();
        tracing::info!(%signal, is_passed, "a signal for the new process arrived during the take-over");
    }
}

/// Sends a notification to systemd. Does nothing unless systemd has asked for notifications.
fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!(%error, "cannot notify the supervisor");
    }
}
