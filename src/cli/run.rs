//! `mb2u run`: the sidecar under a supervisor, with signals and notifications.

use super::flags::{RuntimeFlags, TuningFlags};
use super::reload::{InForce, read_whole};
use crate::api::Server;
use crate::config::{Config, ConfigError, Purpose};
use crate::runtime::{Handle, LogQueue, Sidecar, control_socket_path, open_store};
use anyhow::Result;
use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

/// How often new losses are logged.
const REVIEW_EVERY: Duration = Duration::from_secs(10);
/// Drops that are part of normal running.
const ROUTINE: [&str; 5] =
    ["duplicate", "no_procedure", "floor_request", "no_subchannel", "keepalive"];

#[derive(clap::Args)]
pub(super) struct Run {
    /// The configuration, read again on SIGHUP. Without one, the API supplies everything
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    runtime: RuntimeFlags,
    #[command(flatten)]
    tuning: TuningFlags,
}

impl Run {
    fn load(&self) -> Result<Config, ConfigError> {
        Config::load_for(Purpose::Running, self.config.as_deref(), &self.tuning.with(&self.runtime))
    }

    pub fn run(self) -> Result<()> {
        let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM])?;
        crate::sys::forbid_core_dumps()?;
        LogQueue::start()?;
        let config = self.load()?;
        config.runtime.warning().inspect(|warning| tracing::warn!("{warning}"));
        let control_socket = control_socket_path(&config.runtime)?;
        let (store, is_blank) = (open_store(&config.runtime)?, config.is_blank);
        let mut server = Server::bind(&control_socket, &config)?;
        let in_force = InForce { is_blank, api: config.api.clone(), access: server.access.clone() };
        let mut sidecar = Sidecar::start(config, store)?;
        server.start(&sidecar.handle)?;
        let ((reload, reloads), (stop, stops), handle) =
            (bounded(1), bounded(1), sidecar.handle.clone());
        // A signal that finds its kind already waiting adds nothing.
        let forward = move || {
            signals
                .forever()
                .for_each(|signal| _ = if signal == SIGHUP { &reload } else { &stop }.try_send(()))
        };
        thread::Builder::new().name("mb2u-signals".into()).spawn(forward)?;
        thread::Builder::new()
            .name("mb2u-upkeep".into())
            .spawn(move || self.keep_up(&handle, &reloads, in_force))?;
        tracing::info!(version = env!("CARGO_PKG_VERSION"), ?control_socket, "ready");
        notify(&[NotifyState::Ready]);
        while stops.recv_timeout(Sidecar::CHECK_EVERY).is_err() {
            sidecar.check()?;
            notify(&[NotifyState::Watchdog]);
        }
        notify(&[NotifyState::Stopping]);
        sidecar.stop()?;
        tracing::info!("stopped");
        Ok(())
    }

    /// The work that may wait for the disk, and so is kept from the watchdog.
    fn keep_up(&self, handle: &Handle, reloads: &Receiver<()>, mut in_force: InForce) {
        let mut logged = BTreeMap::new();
        loop {
            match reloads.recv_timeout(REVIEW_EVERY) {
                Ok(()) => self.reload(handle, &mut in_force),
                Err(RecvTimeoutError::Timeout) => log_new_losses(handle, &mut logged),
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
        handle.controller().reload_error = loaded.as_ref().err().cloned();
        match loaded {
            Ok(changes) => tracing::info!(changes, "configuration reloaded"),
            Err(error) => {
                tracing::error!(error, "reload refused; the old configuration stays in force")
            }
        }
        notify(&[NotifyState::Ready]);
    }
}

fn log_new_losses(handle: &Handle, logged: &mut BTreeMap<&'static str, u64>) {
    let Ok(live) = handle.controller().status(false) else { return };
    let status = live.pipeline;
    let mut totals = status.dropped;
    totals.extend([
        ("kernel_dropped", live.kernel_dropped),
        ("handoff_lost", status.handoff_lost),
        ("unicast_lost", status.unicast_lost),
    ]);
    totals.insert(
        "bearer_lost",
        status.bearers.values().flat_map(|bearer| bearer.lost.values()).sum(),
    );
    for (reason, total) in totals.into_iter().filter(|(reason, _)| !ROUTINE.contains(reason)) {
        let packets = total.saturating_sub(logged.insert(reason, total).unwrap_or(0));
        if packets > 0 {
            tracing::warn!(reason, packets, "packets were lost since the last such line");
        }
    }
}

/// Does nothing unless systemd asked for it.
fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!(%error, "cannot notify the supervisor");
    }
}
