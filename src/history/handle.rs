//! The handle through which other threads add to the history. None of them ever waits for the disk:
//! a record goes into a bounded queue, or is counted as missed.

use super::changes::Changes;
use super::database::HistoryError;
use super::queue::{Item, MAX_QUEUED, Progress, TOO_MANY_RECORDS, finished_count};
use super::writer::Writer;
use super::{NewEvent, Origin, Reader, RunEnding, RunRole, Time};
use crate::clock::Nanos;
use crate::config::{Catalog, HistoryConfig, Name};
use crate::pipeline::{BurstReports, Event};
use crate::threads::{IdleThread, lock};
use crossbeam_channel::{Sender, bounded, unbounded};
use schemars::JsonSchema;
use serde::Serialize;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How long a process that is ending waits for its last records to be stored.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// The state of the history.
#[derive(Debug, Clone, Default, Serialize, JsonSchema)]
pub(crate) struct HistoryStatus {
    /// Whether a history is kept.
    pub enabled: bool,
    /// Why records cannot be stored at present, if they cannot.
    pub problem: Option<String>,
    /// Bursts, events and changes that could not be stored, since the process started.
    pub missed: u64,
    /// The size of the history's file and its write-ahead log, in bytes.
    pub bytes: u64,
}

struct Shared {
    path: PathBuf,
    items: Sender<Item>,
    progress: Arc<Progress>,
    started: Time,
}

/// A handle to the history. The default is a history that is turned off, and discards everything.
#[derive(Clone, Default)]
pub(crate) struct History(Option<Arc<Shared>>);

impl History {
    /// Starts the writer's thread, unless the history is turned off. If the file cannot be opened,
    /// this still succeeds, and the status reports the problem.
    pub fn start(config: &HistoryConfig, state_directory: &Path) -> io::Result<Self> {
        if config.keep_days == 0 {
            return Ok(Self::default());
        }
        let path = std::path::absolute(state_directory.join(&config.file))?;
        let (items, receiver) = unbounded();
        let progress = Arc::<Progress>::default();
        let started = Time::now();
        let writer = Writer::new(path.clone(), config.clone(), progress.clone(), started);
        IdleThread::start("mb2u-history")?.run(move || writer.run(&receiver));
        Ok(Self(Some(Arc::new(Shared { path, items, progress, started }))))
    }

    pub fn is_enabled(&self) -> bool {
        self.0.is_some()
    }

    /// Queues an item. The writer polls the queue, so this makes no system call.
    fn add(&self, item: impl FnOnce() -> Item) {
        let Some(shared) = &self.0 else { return };
        let item = item();
        let weight = item.weight();
        let Progress { queued, missed, .. } = &*shared.progress;
        if weight > 0 && queued.load(Relaxed) >= MAX_QUEUED {
            let count = match &item {
                Item::Bursts { bursts, .. } => finished_count(bursts),
                _ => 1,
            };
            missed.fetch_add(count, Relaxed);
            return;
        }
        queued.fetch_add(weight, Relaxed);
        // Sending fails only once the history has been closed.
        let _ = shared.items.send(item);
    }

    /// Adds or updates a worker's bursts. `clock_origin` is the Unix time at which the worker's
    /// clock was zero.
    pub fn add_bursts(&self, worker: usize, clock_origin: Nanos, reports: BurstReports) {
        let BurstReports { bursts, missed } = reports;
        if let Some(shared) = &self.0
            && missed > 0
        {
            shared.progress.missed.fetch_add(missed, Relaxed);
        }
        self.add(|| Item::Bursts { worker, clock_origin, bursts });
    }

    /// Adds an event of the event stream. `bearer_area` is the area of the event's bearer.
    pub fn add_stream_event(&self, time: Time, event: &Event, bearer_area: Option<Name>) {
        self.add(|| Item::StreamEvent(time, Box::new(event.clone()), bearer_area));
    }

    /// Adds an event that exists only in the history.
    pub fn add_event(&self, event: NewEvent) {
        self.add(|| Item::Event(Time::now(), event));
    }

    /// Adds one record for each difference between two catalogs. The writer compares them.
    pub fn add_changes(&self, origin: Origin, before: &Catalog, after: &Catalog) {
        let changes = || Changes { origin, before: before.clone(), after: after.clone() };
        self.add(|| Item::Changes(Time::now(), Box::new(changes())));
    }

    /// Records that this process has `role` from now on.
    pub fn set_role(&self, role: RunRole) {
        self.add(|| Item::Role(Time::now(), role));
    }

    /// Stores what is queued, and closes the file. Waits only briefly for a slow disk.
    pub fn close(&self, ending: RunEnding) {
        let Some(shared) = &self.0 else { return };
        let (done, closed) = bounded(0);
        self.add(|| Item::Close(Time::now(), ending, done));
        if let Some(writer) = shared.progress.writer.get() {
            writer.unpark();
        }
        let _ = closed.recv_timeout(CLOSE_TIMEOUT);
    }

    pub fn status(&self) -> HistoryStatus {
        let Some(shared) = &self.0 else { return HistoryStatus::default() };
        let Progress { queued, missed, bytes, problem, .. } = &*shared.progress;
        let is_behind = queued.load(Relaxed) >= MAX_QUEUED;
        let behind = || is_behind.then(|| TOO_MANY_RECORDS.into());
        HistoryStatus {
            enabled: true,
            problem: lock(problem).clone().or_else(behind),
            missed: missed.load(Relaxed),
            bytes: bytes.load(Relaxed),
        }
    }

    pub fn reader(&self) -> Result<Reader, HistoryError> {
        let shared = self.0.as_ref().ok_or(HistoryError::TurnedOff)?;
        Reader::open(&shared.path, shared.started)
    }
}
