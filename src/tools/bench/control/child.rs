//! Starts a child process of the benchmark, measures its CPU time and memory, and stops it.

use super::waiting::{self, wait_for};
use crate::tools::bench::process::cpu_time;
use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::cell::RefCell;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

/// A process counts as idle once it has used under a tenth of a core for this long.
const IDLE_WINDOW: Duration = Duration::from_millis(50);
/// How many of the last lines of the child's log an error message quotes.
const QUOTED_LOG_LINES: usize = 5;

pub(super) fn find_in_path(program: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    let mut candidates = std::env::split_paths(&path).map(|directory| directory.join(program));
    candidates.find(|candidate| candidate.is_file())
}

pub(super) struct Memory {
    /// The resident memory (VmRSS).
    pub resident_mib: f64,
    /// The peak resident memory since the process started (VmHWM).
    pub peak_mib: f64,
}

/// A child process, which is killed when this is dropped.
pub(super) struct ChildProcess {
    name: &'static str,
    child: RefCell<Child>,
    log: PathBuf,
}

impl ChildProcess {
    pub fn spawn(name: &'static str, command: &mut Command, log: PathBuf) -> Result<Self> {
        // These variables could make the child contact a supervisor, a proxy or another etcd.
        for (variable, _) in std::env::vars_os() {
            let upper = variable.to_string_lossy().to_uppercase();
            if upper == "NOTIFY_SOCKET" || upper.starts_with("ETCD_") || upper.ends_with("_PROXY") {
                command.env_remove(variable);
            }
        }
        let output = File::options().create(true).append(true).open(&log)?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        let child = command
            .spawn()
            .with_context(|| format!("cannot start {}", command.get_program().display()))?;
        Ok(Self { name, child: RefCell::new(child), log })
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.borrow().id() as i32)
    }

    pub fn exit_status(&self) -> Result<Option<ExitStatus>> {
        Ok(self.child.borrow_mut().try_wait()?)
    }

    pub fn ensure_running(&self) -> Result<()> {
        if let Some(status) = self.exit_status()? {
            bail!("{} has ended ({status}), and its log ends with: {}", self.name, self.log_tail());
        }
        Ok(())
    }

    pub fn log_tail(&self) -> String {
        let log = fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(QUOTED_LOG_LINES)..].join("\n")
    }

    /// Sends a signal. A process ID is not reused until the child has been reaped, so the signal
    /// cannot reach another process.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.ensure_running()?;
        Ok(kill(self.pid(), signal)?)
    }

    /// Stops the process with SIGTERM, and checks that it exits successfully.
    pub fn stop(&self) -> Result<()> {
        self.signal(Signal::SIGTERM)?;
        let awaited = format!("{} to stop", self.name);
        wait_for(&awaited, Duration::from_millis(5), || Ok(self.exit_status()?.is_some()))?;
        self.ensure_successful_exit()
    }

    pub fn ensure_successful_exit(&self) -> Result<()> {
        let status =
            self.exit_status()?.with_context(|| format!("{} is still running", self.name))?;
        ensure!(status.success(), "{} failed ({status}): {}", self.name, self.log_tail());
        Ok(())
    }

    /// Returns the user and system time of all threads.
    pub fn cpu_time(&self) -> Result<Duration> {
        self.ensure_running()?;
        Ok(Duration::from_nanos(cpu_time(self.pid())?))
    }

    /// Waits until the process is idle, and so has finished any work that continues after a
    /// response.
    pub fn wait_until_idle(&self) -> Result<()> {
        wait_for(&format!("{} to become idle", self.name), Duration::ZERO, || {
            let before = self.cpu_time()?;
            waiting::sleep(IDLE_WINDOW)?;
            let used = self.cpu_time()? - before;
            Ok(used < IDLE_WINDOW / 10 && !self.has_busy_thread()?)
        })
    }

    /// Whether any thread is runnable (state R) or waiting for the disk (state D). Such a thread
    /// may use no CPU time, although it has not finished its work.
    fn has_busy_thread(&self) -> Result<bool> {
        for thread in fs::read_dir(format!("/proc/{}/task", self.pid()))? {
            // The file is gone if the thread has just ended.
            let status = fs::read_to_string(thread?.path().join("status")).unwrap_or_default();
            if status.contains("State:\tR") || status.contains("State:\tD") {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn memory(&self) -> Result<Memory> {
        let resident_mib = self.status_field("VmRSS:")? as f64 / 1024.0;
        let peak_mib = self.status_field("VmHWM:")? as f64 / 1024.0;
        Ok(Memory { resident_mib, peak_mib })
    }

    pub fn is_traced(&self) -> Result<bool> {
        Ok(self.status_field("TracerPid:")? != 0)
    }

    /// Reads a number from `/proc/PID/status`.
    fn status_field(&self, field: &str) -> Result<u64> {
        self.ensure_running()?;
        let path = format!("/proc/{}/status", self.pid());
        let status = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
        let value = status.lines().find_map(|line| line.strip_prefix(field));
        let value = value.with_context(|| format!("{path} has no {field}"))?;
        Ok(value.trim_end_matches("kB").trim().parse()?)
    }
}

impl Drop for ChildProcess {
    fn drop(&mut self) {
        // SIGKILL also ends a process that is paused or hangs. An error means that the process has
        // already ended.
        let child = self.child.get_mut();
        let _ = child.kill();
        let _ = child.wait();
    }
}
