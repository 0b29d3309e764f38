//! Settings of the process and its threads.

use crate::clock::{Nanos, nanos};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use std::time::SystemTime;

/// The clock of the kernel's receive timestamps.
pub(crate) fn unix_time() -> Nanos {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, nanos)
}

/// Returns the limit that is then in force.
pub(crate) fn raise_open_file_limit() -> std::io::Result<u64> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(if setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok() { hard } else { soft })
}

pub(crate) fn open_file_limit() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(usize::MAX, |(soft, _)| soft as usize)
}

/// Zero without `/proc`.
pub(crate) fn open_files() -> usize {
    std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count)
}

/// A core dump would hold the keys. The limit alone does not stop one that is piped (core(5)).
pub(crate) fn forbid_core_dumps() -> std::io::Result<()> {
    setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
    Ok(nix::sys::prctl::set_dumpable(false)?)
}

/// Lets this thread's sleeps run a microsecond over, not fifty. Failing only costs that much.
pub(crate) fn sharpen_sleep() {
    let _ = nix::sys::prctl::set_timerslack(1000);
}

/// Gives back what reading a large configuration took.
pub(crate) fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim takes no pointer and is thread-safe.
    unsafe {
        libc::malloc_trim(0);
    }
}
