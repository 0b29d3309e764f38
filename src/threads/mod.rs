//! Threads, clocks and blocking primitives for the control plane.
//!
//! Outside the simulation tests, each function here calls the standard library. In the simulation, threads are
//! coroutines on virtual time, and they switch only inside these functions.

/// If this thread is part of a simulation, returns from the enclosing function with the given expression.
macro_rules! when_simulated {
    ($($call:expr)?) => {
        #[cfg(all(test, feature = "sidecar"))]
        if crate::threads::simulated::is_running() {
            return $($call)?;
        }
    };
}
pub(crate) use when_simulated;

#[cfg(feature = "sidecar")]
mod channels;
#[cfg(all(test, feature = "sidecar"))]
pub(crate) mod simulated;

#[cfg(all(test, feature = "sidecar"))]
pub(crate) use channels::Channel;
#[cfg(feature = "sidecar")]
pub(crate) use channels::{receive, wait_for_any};

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

/// A timeout that is too long ever to expire.
pub(crate) const FOREVER: Duration = Duration::from_secs(1 << 31);

pub(crate) fn now() -> Instant {
    when_simulated!(simulated::now());
    Instant::now()
}

pub(crate) fn elapsed_since(start: Instant) -> Duration {
    now().saturating_duration_since(start)
}

/// Returns the time since the Unix epoch. Unlike [`now`], it can step forwards or backwards.
pub(crate) fn wall_clock() -> Duration {
    when_simulated!(simulated::wall_clock());
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub(crate) fn sleep(time: Duration) {
    when_simulated!(simulated::sleep(time));
    thread::sleep(time);
}

/// Locks a mutex even if it is poisoned.
///
/// In `mb2u run` no mutex is ever poisoned, because a panic ends the process before it unwinds. In a program that
/// embeds the library, one thread's panic must not spread to the others. Ignoring the poison is safe there, because the
/// library's only locks protect the reservation of SRTP indexes, and a limit is raised only after it has been stored.
/// So an interrupted change can waste indexes, but cannot cause an index to be reused.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    when_simulated!(simulated::lock(mutex));
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Blocks until a message arrives. Returns `None` once the sender has been dropped.
fn wait_for_message<T>(receiver: &mpsc::Receiver<T>) -> Option<T> {
    when_simulated!(simulated::wait_for_message(receiver));
    receiver.recv().ok()
}

/// Wakes a thread that is waiting in [`park`].
#[derive(Clone)]
pub(crate) enum Unparker {
    System(thread::Thread),
    #[cfg(all(test, feature = "sidecar"))]
    Simulated(simulated::Unparker),
}

impl Unparker {
    pub fn of_this_thread() -> Self {
        when_simulated!(Self::Simulated(simulated::Unparker::of_this_thread()));
        Self::System(thread::current())
    }

    pub fn unpark(&self) {
        match self {
            Self::System(thread) => thread.unpark(),
            #[cfg(all(test, feature = "sidecar"))]
            Self::Simulated(thread) => thread.unpark(),
        }
    }
}

pub(crate) fn park(timeout: Duration) {
    when_simulated!(simulated::park(timeout));
    thread::park_timeout(timeout);
}

type Work = Box<dyn FnOnce() + Send>;

/// A thread that has been started but has no work yet. Starting a thread can fail, so the new process in a take-over
/// starts all of its threads before it commits.
pub(crate) struct IdleThread {
    work: mpsc::Sender<Work>,
    running: RunningThread,
}

/// A handle for joining a thread. Dropping the handle leaves the thread running.
pub(crate) struct RunningThread(mpsc::Receiver<()>);

impl IdleThread {
    pub fn start(name: &str) -> io::Result<Self> {
        let (work, work_to_do) = mpsc::channel::<Work>();
        // Nothing is sent on this channel. The thread drops the sender when it ends, and `join` waits for that.
        let (exit_sender, exit_receiver) = mpsc::channel();
        start_thread(name, move || {
            let _dropped_at_exit = exit_sender;
            if let Some(work) = wait_for_message(&work_to_do) {
                work();
            }
        })?;
        Ok(Self { work, running: RunningThread(exit_receiver) })
    }

    pub fn run(self, work: impl FnOnce() + Send + 'static) -> RunningThread {
        self.work.send(Box::new(work)).expect("an idle thread waits for its work");
        self.running
    }
}

impl RunningThread {
    pub fn join(self) {
        wait_for_message(&self.0);
    }
}

fn start_thread(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    when_simulated!(simulated::start_thread(name, work));
    thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<RunningThread> {
    Ok(IdleThread::start(name)?.run(work))
}
