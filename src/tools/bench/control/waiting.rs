//! Waiting with a timeout. After SIGHUP, SIGINT or SIGTERM, every wait returns an error, so that
//! the benchmark returns early and removes its processes and directories.

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

/// The timeout for any one step. It is long, so that a slow version of mb2u can still be measured.
const TIMEOUT: Duration = Duration::from_secs(300);
/// The longest that a thread blocks before it checks for a signal.
pub(super) const SIGNAL_CHECK_INTERVAL: Duration = Duration::from_millis(100);

static IS_INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

pub(super) fn catch_signals() -> Result<()> {
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, IS_INTERRUPTED.clone())?;
    }
    Ok(())
}

pub(super) fn check_for_signal() -> Result<()> {
    ensure!(!IS_INTERRUPTED.load(Relaxed), "the benchmark was interrupted by a signal");
    Ok(())
}

/// Fails if a signal has arrived, or if the wait that began at `start` has timed out.
pub(super) fn check_timeout(start: Instant, awaited: &str) -> Result<()> {
    check_for_signal()?;
    ensure!(
        start.elapsed() < TIMEOUT,
        "timed out after {} s while waiting for {awaited}",
        TIMEOUT.as_secs()
    );
    Ok(())
}

/// Polls `condition` until it holds. `awaited` completes the timeout's error message, after
/// "waiting for".
pub(super) fn wait_for(
    awaited: &str,
    interval: Duration,
    mut condition: impl FnMut() -> Result<bool>,
) -> Result<()> {
    let start = Instant::now();
    while !condition()? {
        check_timeout(start, awaited)?;
        thread::sleep(interval);
    }
    Ok(())
}

pub(super) fn sleep(duration: Duration) -> Result<()> {
    let start = Instant::now();
    while let Some(remaining) = duration.checked_sub(start.elapsed()) {
        check_for_signal()?;
        thread::sleep(remaining.min(SIGNAL_CHECK_INTERVAL));
    }
    Ok(())
}

/// Joins a thread, and propagates its panic.
pub(super) fn join<T>(thread: ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Sets a stop flag when dropped, so that background threads also stop after an error.
pub(super) struct StopOnDrop<'a>(pub &'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}
