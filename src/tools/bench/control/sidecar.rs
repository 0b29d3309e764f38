//! One `mb2u run` instance under test, with its configuration file and its state directory.

use super::Options;
use super::addresses::ReservedTcpAddress;
use super::child::ChildProcess;
use super::http::{Client, Endpoint, Request};
use super::waiting::wait_for;
use anyhow::Result;
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use tempfile::TempDir;

const POLL_INTERVAL: Duration = Duration::from_millis(2);

pub(super) struct Sidecar {
    // The process is declared first, so that it ends before its directory is removed.
    pub process: ChildProcess,
    /// The control socket.
    pub api: Endpoint,
    /// The address of `/live`, `/ready` and `/metrics`.
    pub metrics: Endpoint,
    program: PathBuf,
    directory: TempDir,
    _metrics_address: ReservedTcpAddress,
}

impl Sidecar {
    /// Starts an instance, and waits until its API responds. `extra_toml` is appended to the
    /// configuration file.
    pub fn start(options: &Options, extra_toml: &str) -> Result<Self> {
        let directory = options.temporary_directory()?;
        let metrics_address = ReservedTcpAddress::new()?;
        let config = format!("[runtime]\nmetrics = \"{}\"\n{extra_toml}", metrics_address.address);
        std::fs::write(directory.path().join("mb2u.toml"), config)?;
        let sidecar = Self {
            process: spawn(&options.program, directory.path(), &[])?,
            api: Endpoint::Unix(directory.path().join("api")),
            metrics: Endpoint::Tcp(metrics_address.address),
            program: options.program.clone(),
            directory,
            _metrics_address: metrics_address,
        };
        sidecar.wait_until_readable("/v1/openapi.json")?;
        Ok(sidecar)
    }

    pub fn client(&self) -> Client {
        Client::new(&self.api)
    }

    pub fn status(&self) -> Result<Value> {
        self.client().send_for_json(&Request::get("/v1/status"))
    }

    /// Whether `/ready` succeeds. In a cluster, only the active instance is ready.
    pub fn is_ready(&self) -> Result<bool> {
        self.process.ensure_running()?;
        Ok(Client::new(&self.metrics).can_get("/ready"))
    }

    pub fn wait_until_ready(&self) -> Result<()> {
        wait_for("the sidecar to become ready", POLL_INTERVAL, || self.is_ready())
    }

    pub fn wait_until_readable(&self, path: &str) -> Result<()> {
        let mut client = self.client();
        wait_for(&format!("GET {path} to succeed"), POLL_INTERVAL, || {
            self.process.ensure_running()?;
            Ok(client.can_get(path))
        })
    }

    /// Stops the sidecar and starts it again. Returns how long the new process takes to become
    /// ready and to serve the object at `path`.
    pub fn restart(&mut self, path: &str) -> Result<Duration> {
        self.process.stop()?;
        let start = Instant::now();
        self.process = spawn(&self.program, self.directory.path(), &[])?;
        self.wait_until_readable(path)?;
        self.wait_until_ready()?;
        Ok(start.elapsed())
    }

    /// Upgrades in service: starts a new process with `--take-over`, and waits until the old one
    /// has exited.
    pub fn take_over(&mut self) -> Result<()> {
        let new_process = spawn(&self.program, self.directory.path(), &["--take-over"])?;
        wait_for("the old process to exit after a take-over", POLL_INTERVAL, || {
            new_process.ensure_running()?;
            Ok(self.process.exit_status()?.is_some())
        })?;
        self.process.ensure_successful_exit()?;
        self.process = new_process;
        self.wait_until_ready()
    }
}

fn spawn(program: &Path, directory: &Path, flags: &[&str]) -> Result<ChildProcess> {
    let mut command = Command::new(program);
    command.args(["run", "--log-level", "warn"]).args(flags);
    command.arg("--config").arg(directory.join("mb2u.toml"));
    command.arg("--state-dir").arg(directory.join("state"));
    command.arg("--control-socket").arg(directory.join("api"));
    let process = ChildProcess::spawn("the sidecar", &mut command, directory.join("log"))?;
    tracing::info!(pid = %process.pid(), ?directory, "started a sidecar");
    Ok(process)
}
