//! Measures the response times of GET requests while a change cannot be stored, because the disk or
//! etcd stalls.

use super::Options;
use super::child::{ChildProcess, find_in_path};
use super::deployment::Deployment;
use super::network::put_key;
use super::pair::Pair;
use super::probes::{Probes, ResponseTimes};
use super::results::{Measure, Results};
use super::sidecar::Sidecar;
use super::waiting::{self, join, wait_for};
use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

/// The duration of a stall. It is longer than the sidecar's 3 s timeout for etcd, so the probes run
/// both before and after that timeout expires.
const STALL: Duration = Duration::from_secs(4);
/// How long to wait for all threads of a process to be stopped or traced.
const STALL_ONSET_WAIT: Duration = Duration::from_millis(100);
const SYNC_CALLS: &str = "fsync,fdatasync,msync";

/// Stalls the disk for the sidecar alone, by having strace delay its sync system calls.
pub(super) fn measure_disk(
    options: &Options,
    deployments: &[Deployment],
    results: &mut Results,
) -> Result<()> {
    let Some(program) = find_in_path("strace") else {
        let reason = "there is no strace program in PATH";
        results.record_omission(vec![Measure::DiskStall], reason.into());
        return Ok(());
    };
    let directory = options.temporary_directory()?;
    for deployment in deployments {
        let sidecar = &deployment.sidecar;
        tracing::info!(pid = %sidecar.process.pid(), "measuring a stall of the disk");
        let strace = delay_syncs(&program, sidecar, directory.path())?;
        if strace.exit_status()?.is_some() {
            let reason = format!("strace cannot attach to the sidecar: {}", strace.log_tail());
            results.record_omission(vec![Measure::DiskStall], reason);
            return Ok(());
        }
        // On SIGTERM, strace detaches and the delayed system call proceeds.
        let end_stall = || strace.signal(Signal::SIGTERM);
        let response_times = probe_during_stall(sidecar, deployment.last_call_path(), end_stall)?;
        response_times.record(
            Measure::DiskStall,
            "while the disk stalls",
            deployment.size,
            results,
        );
    }
    Ok(())
}

/// Starts strace to delay the sidecar's sync system calls. Returns once strace has attached, or has
/// exited for lack of permission.
fn delay_syncs(program: &Path, sidecar: &Sidecar, directory: &Path) -> Result<ChildProcess> {
    let mut command = Command::new(program);
    command.args(["-f", "-p", &sidecar.process.pid().to_string()]);
    command.args(["-e", &format!("trace={SYNC_CALLS}")]);
    command.args(["-e", &format!("inject={SYNC_CALLS}:delay_enter={}", (STALL * 2).as_micros())]);
    let strace = ChildProcess::spawn("strace", &mut command, directory.join("log"))?;
    wait_for("strace to attach to the sidecar", Duration::from_millis(5), || {
        Ok(strace.exit_status()?.is_some() || sidecar.process.is_traced()?)
    })?;
    Ok(strace)
}

/// Stalls etcd with SIGSTOP, and probes the active instance.
pub(super) fn measure_etcd(pair: &Pair, results: &mut Results) -> Result<()> {
    let active = pair.roles()?.active;
    tracing::info!(pid = %active.process.pid(), "measuring a stall of etcd");
    pair.etcd.process.signal(Signal::SIGSTOP)?;
    let end_stall = || pair.etcd.process.signal(Signal::SIGCONT);
    let response_times = probe_during_stall(active, pair.deployment.last_call_path(), end_stall)?;
    response_times.record(Measure::EtcdStall, "while etcd stalls", pair.deployment.size, results);
    Ok(())
}

/// Asks the sidecar to store a new key, and measures response times while that write is stalled.
/// Ends the stall after `STALL`.
fn probe_during_stall(
    sidecar: &Sidecar,
    call_path: String,
    end_stall: impl FnOnce() -> Result<()>,
) -> Result<ResponseTimes> {
    let mut writer = sidecar.client();
    let write = put_key("written-during-the-stall", b"stall");
    waiting::sleep(STALL_ONSET_WAIT)?;
    Probes::new(sidecar, call_path).during(|| {
        thread::scope(|scope| {
            let writing = scope.spawn(|| writer.send(&write));
            waiting::sleep(STALL)?;
            let was_answered_in_stall = writing.is_finished();
            end_stall()?;
            let response = join(writing)?;
            ensure!(
                !(was_answered_in_stall && response.is_success()),
                "the sidecar acknowledged a change while its store was stalled"
            );
            Ok(())
        })
    })
}
