//! Simulated threads: coroutines on virtual time. A seed decides the order in which they run.
//!
//! A thread runs until it waits. A waiting thread's condition is polled again whenever another thread of the same
//! simulated process has made progress, and whenever [`notify`] or [`notify_all`] is called.

use crate::sys::coroutine::{self, Coroutine};
use crossbeam_channel::{Receiver, RecvTimeoutError, TryRecvError};
use std::cell::{Cell, RefCell};
use std::io;
use std::sync::{Mutex, MutexGuard, TryLockError, mpsc};
use std::time::{Duration, Instant};

/// The Unix time at the start of a simulation.
const START: Duration = Duration::from_secs(1_800_000_000);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ProcessId(usize);

#[derive(Clone, Copy, PartialEq)]
enum WaitsFor {
    Time,
    Condition,
    Unpark,
}

struct Thread {
    /// An ID that is unique within the simulation.
    id: usize,
    process: ProcessId,
    name: Box<str>,
    /// `None` while the thread is running.
    coroutine: Option<Coroutine>,
    wakes_at: Duration,
    waits_for: WaitsFor,
    /// Whether the condition that the thread waits for may have changed since it was last polled.
    should_poll: bool,
    paused_until: Duration,
    /// Whether the thread has been unparked since it last returned from [`park`].
    is_unparked: bool,
}

struct Scheduler {
    origin: Instant,
    random: fastrand::Rng,
    threads: Vec<Thread>,
    threads_started: usize,
    /// The index in `threads` of the thread that is running.
    current: usize,
    /// How many seconds each process's wall clock is ahead, indexed by process.
    clock_offsets_s: Vec<i64>,
    /// The processes that have been killed, and whose threads have not been removed yet.
    killed: Vec<ProcessId>,
    /// Whether the running thread has done anything besides polling a condition that was still false.
    has_progressed: bool,
}

thread_local! {
    static IS_RUNNING: Cell<bool> = const { Cell::new(false) };
    static REVERTED_FIX: Cell<Option<&'static str>> = const { Cell::new(None) };
    static TIME: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static SCHEDULER: RefCell<Option<Scheduler>> = const { RefCell::new(None) };
}

fn with_scheduler<T>(visit: impl FnOnce(&mut Scheduler) -> T) -> T {
    SCHEDULER.with_borrow_mut(|scheduler| visit(scheduler.as_mut().expect("a simulation runs")))
}

pub(crate) fn is_running() -> bool {
    IS_RUNNING.get()
}

/// Disables the named bug fix, so that a test can show that the simulation detects the bug.
pub(crate) fn revert(fix: Option<&'static str>) {
    REVERTED_FIX.set(fix);
}

pub(crate) fn is_reverted(fix: &str) -> bool {
    REVERTED_FIX.get() == Some(fix)
}

/// The time since the simulation started.
pub(crate) fn time() -> Duration {
    TIME.get()
}

pub(crate) fn with_random<T>(draw: impl FnOnce(&mut fastrand::Rng) -> T) -> T {
    with_scheduler(|scheduler| draw(&mut scheduler.random))
}

/// Ends the simulation when dropped, even if one of its threads has panicked.
struct Teardown;

impl Drop for Teardown {
    fn drop(&mut self) {
        drop(with_scheduler(|scheduler| std::mem::take(&mut scheduler.threads)));
        IS_RUNNING.set(false);
        SCHEDULER.set(None);
    }
}

/// Runs `main` as the first thread of the first process, and returns when it has ended.
pub(crate) fn run(seed: u64, main: impl FnOnce() + 'static) {
    SCHEDULER.set(Some(Scheduler {
        origin: Instant::now(),
        random: fastrand::Rng::with_seed(seed),
        threads: Vec::new(),
        threads_started: 0,
        current: 0,
        clock_offsets_s: Vec::new(),
        killed: Vec::new(),
        has_progressed: false,
    }));
    TIME.set(Duration::ZERO);
    IS_RUNNING.set(true);
    let _teardown = Teardown;
    let first = start_process("main", main);
    loop {
        let mut coroutine = with_scheduler(Scheduler::next_to_run);
        let has_ended = coroutine.resume();
        let unfinished = (!has_ended).then_some(coroutine);
        let (process, was_first) = with_scheduler(|scheduler| scheduler.finish_step(unfinished));
        if has_ended && was_first && process == first {
            return;
        }
        // The killed threads' destructors run here, when the scheduler is no longer borrowed.
        let killed = with_scheduler(Scheduler::take_killed);
        drop(killed);
    }
}

impl Scheduler {
    /// Picks the next thread to run. If no thread can run now, it advances virtual time until one can.
    fn next_to_run(&mut self) -> Coroutine {
        let mut earliest = Duration::MAX;
        let count = self.threads.len();
        // The search starts at a random thread, so the seed decides which of the runnable threads is picked.
        let first = self.random.usize(..count);
        for index in (first..count).chain(0..first) {
            let thread = &self.threads[index];
            let due = if thread.should_poll { Duration::ZERO } else { thread.wakes_at };
            let due = due.max(thread.paused_until);
            if due < earliest {
                earliest = due;
                self.current = index;
                if due <= time() {
                    break;
                }
            }
        }
        TIME.set(earliest.max(time()));
        self.has_progressed = false;
        let thread = &mut self.threads[self.current];
        thread.should_poll = false;
        thread.coroutine.take().expect("only one thread runs")
    }

    /// Puts back the coroutine of the thread that has just run, or removes that thread if `unfinished` is `None`.
    /// Returns the thread's process, and whether the thread was the simulation's first.
    fn finish_step(&mut self, unfinished: Option<Coroutine>) -> (ProcessId, bool) {
        let process = self.threads[self.current].process;
        if self.has_progressed || unfinished.is_none() {
            for (index, thread) in self.threads.iter_mut().enumerate() {
                let is_sibling = thread.process == process && index != self.current;
                thread.should_poll |= is_sibling && thread.waits_for == WaitsFor::Condition;
            }
        }
        match unfinished {
            Some(coroutine) => self.threads[self.current].coroutine = Some(coroutine),
            None => drop(self.threads.remove(self.current)),
        }
        (process, self.current == 0)
    }

    fn take_killed(&mut self) -> Vec<Thread> {
        let killed = std::mem::take(&mut self.killed);
        if killed.is_empty() {
            return Vec::new();
        }
        self.threads.extract_if(.., |thread| killed.contains(&thread.process)).collect()
    }

    fn add_thread(&mut self, process: ProcessId, name: &str, work: impl FnOnce() + 'static) {
        let coroutine = Coroutine::new(|| {
            record_progress();
            work();
        });
        self.threads_started += 1;
        self.threads.push(Thread {
            id: self.threads_started,
            process,
            name: name.into(),
            coroutine: Some(coroutine),
            wakes_at: Duration::ZERO,
            waits_for: WaitsFor::Time,
            should_poll: false,
            paused_until: Duration::ZERO,
            is_unparked: false,
        });
    }
}

pub(crate) fn start_process(name: &str, main: impl FnOnce() + 'static) -> ProcessId {
    with_scheduler(|scheduler| {
        let process = ProcessId(scheduler.clock_offsets_s.len());
        scheduler.clock_offsets_s.push(0);
        scheduler.add_thread(process, name, main);
        process
    })
}

pub(crate) fn start_thread_in(process: ProcessId, name: &str, work: impl FnOnce() + 'static) {
    with_scheduler(|scheduler| scheduler.add_thread(process, name, work));
}

pub(crate) fn this_process() -> ProcessId {
    with_scheduler(|scheduler| scheduler.threads[scheduler.current].process)
}

/// Kills a process. Its threads are removed when the calling thread next waits.
pub(crate) fn kill(process: ProcessId) {
    with_scheduler(|scheduler| scheduler.killed.push(process));
    notify_all();
}

/// Pauses a process's threads for `duration`: all of them, or only those named `only`.
pub(crate) fn pause(process: ProcessId, only: Option<&str>, duration: Duration) {
    with_scheduler(|scheduler| {
        for thread in scheduler.threads.iter_mut().filter(|thread| thread.process == process) {
            if only.is_none_or(|name| *thread.name == *name) {
                thread.paused_until = thread.paused_until.max(time() + duration);
            }
        }
    });
}

/// Moves a process's wall clock forwards by `seconds`, or backwards if that is negative.
pub(crate) fn step_wall_clock(process: ProcessId, seconds: i64) {
    with_scheduler(|scheduler| scheduler.clock_offsets_s[process.0] += seconds);
}

/// Makes a process's waiting threads poll their conditions again.
pub(crate) fn notify(process: ProcessId) {
    with_scheduler(|scheduler| {
        for thread in scheduler.threads.iter_mut().filter(|thread| thread.process == process) {
            thread.should_poll |= thread.waits_for == WaitsFor::Condition;
        }
    });
}

/// Makes the waiting threads of every process poll their conditions again.
pub(crate) fn notify_all() {
    with_scheduler(|scheduler| {
        for thread in &mut scheduler.threads {
            thread.should_poll |= thread.waits_for == WaitsFor::Condition;
        }
    });
}

fn record_progress() {
    with_scheduler(|scheduler| scheduler.has_progressed = true);
}

fn suspend(until: Duration, waits_for: WaitsFor) {
    with_scheduler(|scheduler| {
        let thread = &mut scheduler.threads[scheduler.current];
        thread.wakes_at = until;
        thread.waits_for = waits_for;
        thread.should_poll = false;
    });
    coroutine::suspend();
}

/// Waits until `condition` returns a value, or returns `None` when the timeout expires.
pub(crate) fn wait_for<T>(
    timeout: Duration,
    mut condition: impl FnMut() -> Option<T>,
) -> Option<T> {
    let deadline = time() + timeout;
    loop {
        let value = condition();
        if value.is_some() || time() >= deadline {
            record_progress();
            return value;
        }
        suspend(deadline, WaitsFor::Condition);
    }
}

pub(crate) fn sleep(duration: Duration) {
    suspend(time() + duration, WaitsFor::Time);
    record_progress();
}

pub(super) fn now() -> Instant {
    with_scheduler(|scheduler| scheduler.origin + time())
}

pub(super) fn wall_clock() -> Duration {
    let process = this_process();
    let step = with_scheduler(|scheduler| scheduler.clock_offsets_s[process.0]);
    Duration::from_secs(START.as_secs().saturating_add_signed(step)) + time()
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    let try_lock = || match mutex.try_lock() {
        Ok(guard) => Some(guard),
        // A killed thread was unwound while it held the lock.
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    };
    try_lock().or_else(|| wait_for(super::FOREVER, try_lock)).expect("no lock is held forever")
}

pub(super) fn wait_for_message<T>(receiver: &mpsc::Receiver<T>) -> Option<T> {
    let poll = || match receiver.try_recv() {
        Err(mpsc::TryRecvError::Empty) => None,
        result => Some(result.ok()),
    };
    wait_for(super::FOREVER, poll).flatten()
}

pub(super) fn receive<T>(receiver: &Receiver<T>, timeout: Duration) -> Result<T, RecvTimeoutError> {
    let poll = || match receiver.try_recv() {
        Ok(message) => Some(Ok(message)),
        Err(TryRecvError::Disconnected) => Some(Err(RecvTimeoutError::Disconnected)),
        Err(TryRecvError::Empty) => None,
    };
    wait_for(timeout, poll).unwrap_or(Err(RecvTimeoutError::Timeout))
}

pub(super) fn start_thread(name: &str, work: impl FnOnce() + 'static) -> io::Result<()> {
    start_thread_in(this_process(), name, work);
    Ok(())
}

#[derive(Clone)]
pub(crate) struct Unparker {
    thread_id: usize,
}

impl Unparker {
    pub(super) fn of_this_thread() -> Self {
        with_scheduler(|scheduler| Self { thread_id: scheduler.threads[scheduler.current].id })
    }

    pub(super) fn unpark(&self) {
        with_scheduler(|scheduler| {
            if let Some(thread) =
                scheduler.threads.iter_mut().find(|thread| thread.id == self.thread_id)
            {
                thread.is_unparked = true;
                thread.should_poll |= thread.waits_for == WaitsFor::Unpark;
            }
        });
    }
}

pub(super) fn park(timeout: Duration) {
    let take_unpark = || {
        with_scheduler(|scheduler| {
            std::mem::take(&mut scheduler.threads[scheduler.current].is_unparked)
        })
    };
    let was_unparked = take_unpark();
    if !was_unparked {
        suspend(time() + timeout, WaitsFor::Unpark);
        record_progress();
        take_unpark();
    }
}
