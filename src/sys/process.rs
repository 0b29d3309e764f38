//! Settings of the process and its threads.

use crate::clock::{Nanos, nanos};
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::ClockId;
use std::os::fd::{FromRawFd, OwnedFd};
use std::time::SystemTime;

/// The clock of the kernel's receive timestamps.
pub(crate) fn unix_time() -> Nanos {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, nanos)
}

/// What turns a time on `CLOCK_MONOTONIC` into a [`unix_time`].
pub(crate) fn unix_time_at_boot() -> Nanos {
    // A pause between the two readings makes the result too late, so no packet looks stale for it.
    let since_boot = ClockId::CLOCK_MONOTONIC.now().map_or(0, |time| nanos(time.into()));
    unix_time().saturating_sub(since_boot)
}

/// Returns the limit that is then in force.
pub(crate) fn raise_open_file_limit() -> std::io::Result<u64> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(if setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok() { hard } else { soft })
}

pub(crate) fn open_file_limit() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(usize::MAX, |(soft, _)| soft as usize)
}

/// Grows the table of descriptors ahead of need. In a process with threads, each doubling waits for
/// RCU, which takes some milliseconds. Failing only leaves that for later.
pub(crate) fn make_room_for_descriptors(count: usize) {
    let highest = count.min(open_file_limit().saturating_sub(1)) as libc::c_int;
    if let Ok(copy) = fcntl(std::io::stderr(), FcntlArg::F_DUPFD_CLOEXEC(highest)) {
        // SAFETY: the kernel has just opened it, and nothing else knows it.
        drop(unsafe { OwnedFd::from_raw_fd(copy) });
    }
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

/// Gives a thread the lowest of the real-time priorities.
pub(crate) fn run_ahead_of_others(thread: nix::unistd::Pid) -> std::io::Result<()> {
    // SAFETY: a C structure of integers, for which zeros are valid.
    let mut lowest: libc::sched_param = unsafe { std::mem::zeroed() };
    lowest.sched_priority = 1;
    // SAFETY: the kernel only reads `lowest`, which outlives the call.
    let result = unsafe { libc::sched_setscheduler(thread.as_raw(), libc::SCHED_FIFO, &lowest) };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

/// Returns once the kernel has finished with every packet that it had begun on, which it does within
/// RCU's read side. Where membarrier(2) is not to be had, a pause has to do.
pub(crate) fn wait_for_packets_in_flight() {
    // SAFETY: the call takes no pointer.
    if unsafe { libc::syscall(libc::SYS_membarrier, libc::MEMBARRIER_CMD_GLOBAL, 0, 0) } != 0 {
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
}

/// Gives back what reading a large configuration took.
pub(crate) fn release_free_memory() {
    crate::threads::when_simulated!();
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim takes no pointer and is thread-safe.
    unsafe {
        libc::malloc_trim(0);
    }
}
