//! Ending `mb2u run` when any of its threads panics.
//!
//! A thread that has panicked may have left shared state half changed, and the work that it did
//! has stopped. So the process ends, and its supervisor starts it again from the stored state, as
//! after a kill. Only the program does this: the library leaves its host's panic hook alone.

use crate::runtime::LogQueue;
use std::backtrace::{Backtrace, BacktraceStatus};
use std::panic::PanicHookInfo;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// The exit status after a panic, which is that of any failure at run time.
const PANIC_EXIT_STATUS: i32 = 1;

static HAS_PANICKED: AtomicBool = AtomicBool::new(false);

/// From now on, a panic is logged and ends the process. The thread does not unwind, so its locks
/// stay held and no other thread sees what it was changing.
pub(super) fn exit_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        HAS_PANICKED.store(true, SeqCst);
        log(panic);
        LogQueue::drain();
        std::process::exit(PANIC_EXIT_STATUS);
    }));
}

/// Fails if a thread has panicked. The main thread may finish a normal stop while the panicking
/// thread is still writing its log line, and the process must not exit with success then.
pub(super) fn check_for_panic() -> anyhow::Result<()> {
    anyhow::ensure!(!HAS_PANICKED.load(SeqCst), "a thread panicked while mb2u was stopping");
    Ok(())
}

fn log(panic: &PanicHookInfo) {
    let backtrace = Backtrace::capture();
    let has_backtrace = backtrace.status() == BacktraceStatus::Captured;
    tracing::error!(
        thread = std::thread::current().name(),
        location = panic.location().map(tracing::field::display),
        cause = panic.payload_as_str(),
        backtrace = has_backtrace.then(|| tracing::field::display(backtrace)),
        "a thread has panicked, so mb2u is exiting; this is a bug in mb2u, please report it"
    );
}

#[cfg(test)]
mod tests {
    use crate::cli::{Cli, dispatch};
    use clap::Parser;
    use std::path::Path;
    use std::process::Command;
    use std::time::Duration;

    const STATE_DIR: &str = "MB2U_TEST_PANIC_STATE_DIR";

    /// Runs the real sidecar in this process, beside a thread that panics once it is listening.
    fn run_until_a_thread_panics(state_dir: &str) {
        let socket = Path::new(state_dir).join("api");
        let cli = Cli::parse_from(["mb2u", "run", "--workers", "1", "--state-dir", state_dir]);
        cli.logging.start(tracing::Level::INFO);
        let fail = move || {
            while !socket.exists() {
                std::thread::sleep(Duration::from_millis(10));
            }
            let _ = std::panic::catch_unwind(|| panic!("a made-up fault"));
            // Reached only if the panic did not end the process. Exit status 0 then fails the test.
            std::process::exit(0);
        };
        std::thread::Builder::new().name("bystander".into()).spawn(fail).unwrap();
        dispatch(cli);
    }

    #[test]
    fn a_panic_in_any_thread_ends_the_sidecar_with_an_error() {
        if let Ok(state_dir) = std::env::var(STATE_DIR) {
            return run_until_a_thread_panics(&state_dir);
        }
        let directory = tempfile::tempdir().unwrap();
        let this_test = std::thread::current().name().unwrap().to_owned();
        let child = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", &this_test, "--nocapture"])
            .env(STATE_DIR, directory.path().join("state"))
            .env_remove("RUNTIME_DIRECTORY")
            .output()
            .unwrap();
        let log = String::from_utf8_lossy(&child.stderr);
        assert_eq!(child.status.code(), Some(1), "{log}");
        for words in ["a thread has panicked", "bystander", "a made-up fault", "panics.rs"] {
            assert!(log.contains(words), "{log}");
        }
    }
}
