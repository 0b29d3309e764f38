//! An anonymous network namespace. The kernel keeps it until no process, socket or file descriptor
//! refers to it.

use anyhow::{Context, Result, anyhow};
use nix::sched::{CloneFlags, setns, unshare};
use std::fs::File;

pub(in crate::tools::bench) struct Namespace(File);

/// Runs `work` on a temporary thread, so that a change of namespace does not affect the caller.
fn on_a_new_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| scope.spawn(work).join())
        .map_err(|_| anyhow!("a thread that works in a network namespace panicked"))?
}

impl Namespace {
    pub fn new() -> Result<Self> {
        on_a_new_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .context("cannot make a network namespace; --veth needs root")?;
            Ok(Self(File::open("/proc/thread-self/ns/net")?))
        })
    }

    pub fn descriptor(&self) -> std::os::fd::RawFd {
        std::os::fd::AsRawFd::as_raw_fd(&self.0)
    }

    /// Runs `work` in the namespace. Sockets and processes that `work` creates stay in the
    /// namespace.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_a_new_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }
}
