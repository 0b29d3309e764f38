//! Running the program again as it was started, from whatever file now has its name.

use crate::runtime::LogQueue;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

const TAKE_OVER: &str = "--take-over";
const STARTED_BY: &str = "MB2U_SUCCESSOR_OF";
/// For a process that is ending to let go of the state directory.
const ENDING: Duration = Duration::from_millis(100);

fn without_take_over() -> Command {
    let mut arguments = std::env::args_os();
    let mut command = Command::new(arguments.next().unwrap_or_default());
    command.args(arguments.filter(|argument| argument != TAKE_OVER));
    command
}

/// As a child, it has this process's sandbox, capabilities and credentials. `tell` is given the
/// reason if it ends while this process lives.
pub(super) fn spawn(tell: fn(&str)) {
    let fail = move |why: String| {
        tracing::error!(why, "no new process has taken over; this one goes on");
        // With the time, each is news to whoever waits for it.
        tell(&format!(
            "A take-over failed at {} s since 1970: {why}",
            crate::sys::unix_time() as f64 / 1e9
        ));
    };
    if std::process::id() == 1 {
        return fail("this is process 1, whose end would end all the others".into());
    }
    let mut command = without_take_over();
    command.arg(TAKE_OVER).env(STARTED_BY, std::process::id().to_string()).stdin(Stdio::null());
    let run = move || match command.status() {
        Ok(status) => fail(format!("it ended with {status}")),
        Err(error) => fail(format!("cannot run {}: {error}", command.get_program().display())),
    };
    if let Err(error) = std::thread::Builder::new().name("mb2u-successor".into()).spawn(run) {
        fail(error.to_string());
    }
}

/// Whether a sidecar that still runs has started this process to take its place.
pub(super) fn is_awaited() -> bool {
    std::env::var(STARTED_BY).is_ok_and(|id| id == std::os::unix::process::parent_id().to_string())
}

/// Replaces this process, or gives the reason why not.
pub(super) fn start_afresh() -> anyhow::Error {
    tracing::warn!("the running sidecar has ended during the take-over, so this is a plain start");
    LogQueue::drain();
    std::thread::sleep(ENDING);
    anyhow::Error::new(without_take_over().exec()).context("cannot start again")
}
