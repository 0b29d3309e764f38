//! Settings of the process and its threads.

use crate::clock::{Nanos, nanos};
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::ClockId;
use std::os::fd::{FromRawFd, OwnedFd};
use std::time::SystemTime;

/// Returns the time since 1970, which is the clock of the kernel's receive timestamps.
pub(crate) fn unix_time() -> Nanos {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, nanos)
}

/// Returns the offset that converts a time on `CLOCK_MONOTONIC` to a [`unix_time`].
pub(crate) fn unix_time_at_boot() -> Nanos {
    // Read the monotonic clock first. A pause between the two readings then makes the offset too large, so packets look
    // newer than they are, and none is wrongly taken to be stale.
    let since_boot = ClockId::CLOCK_MONOTONIC.now().map_or(0, |time| nanos(time.into()));
    unix_time().saturating_sub(since_boot)
}

/// Raises the soft limit on open files to the hard limit, if possible. Returns the limit that then applies.
pub(crate) fn raise_open_file_limit() -> std::io::Result<u64> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let is_raised = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok();
    Ok(if is_raised { hard } else { soft })
}

pub(crate) fn open_file_limit() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(usize::MAX, |(soft, _)| soft as usize)
}

/// Grows the descriptor table in advance. In a multi-threaded process, each doubling of the table waits for an RCU
/// grace period, which takes some milliseconds. If this fails, the table simply grows later.
pub(crate) fn grow_descriptor_table(count: usize) {
    let highest = count.min(open_file_limit().saturating_sub(1)) as libc::c_int;
    // Duplicating any descriptor to a high number grows the table, which keeps its size when the duplicate is closed.
    if let Ok(copy) = fcntl(std::io::stderr(), FcntlArg::F_DUPFD_CLOEXEC(highest)) {
        // SAFETY: the kernel has just opened the descriptor, and nothing else owns it.
        drop(unsafe { OwnedFd::from_raw_fd(copy) });
    }
}

/// Returns the number of open file descriptors, or zero if `/proc` is unavailable.
pub(crate) fn open_files() -> usize {
    std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count)
}

/// Disables core dumps, which would contain the keys. The resource limit alone does not prevent a dump that is piped to
/// a program (core(5)).
pub(crate) fn forbid_core_dumps() -> std::io::Result<()> {
    setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
    Ok(nix::sys::prctl::set_dumpable(false)?)
}

/// Reduces this thread's timer slack from 50 µs to 1 µs. If this fails, sleeps merely overrun by that much more.
pub(crate) fn reduce_timer_slack() {
    let _ = nix::sys::prctl::set_timerslack(1000);
}

/// Lowers this thread's CPU priority, so that it gets about a tenth of a core that a worker needs. If this fails, the
/// thread keeps its priority.
pub(crate) fn lower_thread_priority() {
    // SAFETY: the call takes no pointer. On Linux, it changes only the calling thread (setpriority(2)).
    unsafe { libc::nice(10) };
}

/// Gives a thread the lowest of the real-time priorities.
pub(crate) fn set_realtime_priority(thread: nix::unistd::Pid) -> std::io::Result<()> {
    // SAFETY: a C structure of integers, for which zeros are valid.
    let mut lowest: libc::sched_param = unsafe { std::mem::zeroed() };
    lowest.sched_priority = 1;
    // SAFETY: the kernel only reads `lowest`, which outlives the call.
    let result = unsafe { libc::sched_setscheduler(thread.as_raw(), libc::SCHED_FIFO, &lowest) };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

/// Waits until the kernel has finished every packet that it had begun to process. Packets are processed in RCU
/// read-side sections, which membarrier(2) waits for. If that system call is unavailable, this function sleeps instead.
pub(crate) fn wait_for_packets_in_flight() {
    // SAFETY: the call takes no pointer.
    if unsafe { libc::syscall(libc::SYS_membarrier, libc::MEMBARRIER_CMD_GLOBAL, 0, 0) } != 0 {
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
}

/// Returns free heap memory to the system, for example after a large configuration has been read.
pub(crate) fn release_free_memory() {
    crate::threads::when_simulated!();
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim takes no pointer and is thread-safe.
    unsafe {
        libc::malloc_trim(0);
    }
}
