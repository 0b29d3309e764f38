//! Starts a new mb2u process with this process's arguments, for a take-over or a restart. The program is found by its
//! name again, so an upgraded binary is picked up.

use crate::runtime::LogQueue;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

const TAKE_OVER: &str = "--take-over";
/// The environment variable in which the old process passes its process ID to the new process.
const STARTED_BY: &str = "MB2U_SUCCESSOR_OF";
/// How long to wait for an exiting process to release the state directory.
const EXIT_WAIT: Duration = Duration::from_millis(100);

/// Returns this process's command line, without `--take-over`.
fn without_take_over() -> Command {
    let mut arguments = std::env::args_os();
    let mut command = Command::new(arguments.next().unwrap_or_default());
    command.args(arguments.filter(|argument| argument != TAKE_OVER));
    command
}

/// Starts a new process with `--take-over`. As a child, it inherits this process's sandbox, capabilities and
/// credentials. If it cannot start, or exits while this process still runs, `report_failure` is called with the reason.
pub(super) fn spawn(report_failure: fn(&str)) {
    let fail = move |why: String| {
        tracing::error!(why, "no new process has taken over; the old process keeps running");
        // The time makes each status text unique, so that a script that waits for a change sees every failure.
        report_failure(&format!(
            "A take-over failed at {} s since 1970: {why}",
            crate::sys::unix_time() as f64 / 1e9
        ));
    };
    if std::process::id() == 1 {
        return fail("mb2u is process 1, so its exit would also kill the new process".into());
    }
    let mut command = without_take_over();
    command.arg(TAKE_OVER).env(STARTED_BY, std::process::id().to_string()).stdin(Stdio::null());
    let run = move || match command.status() {
        Ok(status) => fail(format!("the new process ended with {status}")),
        Err(error) => fail(format!("cannot run {}: {error}", command.get_program().display())),
    };
    if let Err(error) = std::thread::Builder::new().name("mb2u-successor".into()).spawn(run) {
        fail(error.to_string());
    }
}

/// Whether this process was started for a take-over by a sidecar that is still running.
pub(super) fn is_started_by_old_process() -> bool {
    std::env::var(STARTED_BY).is_ok_and(|id| id == std::os::unix::process::parent_id().to_string())
}

/// Re-executes the program without `--take-over`. Returns only if that fails.
pub(super) fn restart_without_take_over() -> anyhow::Error {
    tracing::warn!(
        "the running sidecar exited during the take-over, so the new process starts normally instead"
    );
    LogQueue::drain();
    std::thread::sleep(EXIT_WAIT);
    anyhow::Error::new(without_take_over().exec())
        .context("cannot restart mb2u without --take-over")
}
