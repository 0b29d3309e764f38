//! Running the program again as it was started, from whatever file now has its name.

use crate::runtime::LogQueue;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

const TAKE_OVER: &str = "--take-over";
/// For a process that is ending to let go of the state directory.
const ENDING: Duration = Duration::from_millis(100);

fn without_take_over() -> Command {
    let mut arguments = std::env::args_os();
    let mut command = Command::new(arguments.next().unwrap_or_default());
    command.args(arguments.filter(|argument| argument != TAKE_OVER));
    command
}

/// As a child, it has this process's sandbox, capabilities and credentials.
pub(super) fn spawn() {
    if std::process::id() == 1 {
        return tracing::error!(
            "no take-over: this is process 1, whose end would end all the others"
        );
    }
    let mut command = without_take_over();
    command.arg(TAKE_OVER).stdin(Stdio::null());
    let run = move || match command.status() {
        // It says why itself.
        Ok(status) => tracing::debug!(%status, "the new process has ended"),
        Err(error) => {
            tracing::error!(program = ?command.get_program(), %error, "cannot start a new process; this one goes on")
        }
    };
    if let Err(error) = std::thread::Builder::new().name("mb2u-successor".into()).spawn(run) {
        tracing::error!(%error, "cannot start a new process; this one goes on");
    }
}

/// Replaces this process, or gives the reason why not.
pub(super) fn start_afresh() -> anyhow::Error {
    tracing::warn!("the running sidecar has ended during the take-over, so this is a plain start");
    LogQueue::drain();
    std::thread::sleep(ENDING);
    anyhow::Error::new(without_take_over().exec()).context("cannot start again")
}
