//! Spawns, measures and stops the process of the relay under test.

use super::Testbed;
use crate::clock::{Nanos, nanos};
use crate::listener::AnnouncedSettings;
use crate::srtp::Key;
use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::net::SocketAddr;
use std::process::{Child, Command};

/// A relay's process, which is stopped when this is dropped.
pub(super) struct RelayProcess(pub Child);

impl Drop for RelayProcess {
    fn drop(&mut self) {
        let Self(child) = self;
        let is_running = matches!(child.try_wait(), Ok(None));
        if !is_running {
            return;
        }
        let signalled = kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM);
        if signalled.is_ok() {
            // SIGTERM has been sent, so there is nothing more to do if waiting fails.
            let _ = child.wait();
        }
    }
}

pub(super) struct StartedRelay {
    pub _process: RelayProcess,
    pub _directory: Option<tempfile::TempDir>,
    /// The ID of the process to measure. An external relay prints this ID, which may differ from
    /// the ID of `_process`.
    pub pid: i32,
    /// The address on which the relay receives each call.
    pub listen: Vec<SocketAddr>,
    /// `None` unless the relay is the sidecar. The settings that are needed to decode the bearers,
    /// and each call's media key.
    pub decoding: Option<(AnnouncedSettings, Vec<Key>)>,
}

pub(super) fn cpu_time(process: Pid) -> Result<Nanos> {
    let clock = nix::time::clock_getcpuclockid(process)?;
    Ok(nanos(clock.now()?.into()))
}

impl StartedRelay {
    pub fn cpu_time(&self) -> Result<Nanos> {
        cpu_time(Pid::from_raw(self.pid))
    }

    /// Returns the total resident memory (VmRSS), and its anonymous part (RssAnon).
    pub fn memory_kib(&self) -> Result<(u64, u64)> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid))?;
        let field = |name| {
            status.lines().find_map(|line| {
                line.strip_prefix(name)?.trim_end_matches("kB").trim().parse().ok()
            })
        };
        field("VmRSS:")
            .zip(field("RssAnon:"))
            .context("cannot read the relay's memory use, because its process has exited")
    }
}

/// Spawns the command. On veth, the process runs in the relay's network namespace.
pub(super) fn spawn(testbed: &Testbed, command: &mut Command) -> Result<RelayProcess> {
    let mut spawn = || Ok(RelayProcess(command.spawn()?));
    match &testbed.link {
        Some(link) => link.relay_end.namespace.run(spawn),
        None => spawn(),
    }
}
