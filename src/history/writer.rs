//! The thread that stores the queued records, a few times per second.

use super::database::{Database, HistoryError, Result};
use super::insert::{store_burst, store_event, store_run};
use super::queue::{Item, Progress, TOO_MANY_RECORDS, finished_count};
use super::records::Run;
use super::retention::{SizeLimits, free_bytes};
use super::{Cursor, NewEvent, RunEnding, Time};
use crate::clock::Nanos;
use crate::config::HistoryConfig;
use crate::pipeline::{Burst, MAX_BURST_LENGTH};
use crate::threads::{self, Unparker, lock};
use crossbeam_channel::{Receiver, Sender, TryRecvError};
use foldhash::HashMap;
use rusqlite::TransactionBehavior;
use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// Workers report a burst every half second, so with this interval a kill loses under a second.
const WRITE_INTERVAL: Duration = Duration::from_millis(200);
/// How often an idle writer stores that the process is still running.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// How often new records are synced to the disk, and old ones are looked for.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(5);

/// A record with its ID.
enum Row {
    Burst(Cursor, Burst),
    Event(Cursor, NewEvent),
}

/// The period in which records have been missed, until that has been stored as an event.
struct MissedPeriod {
    since: Time,
    cause: String,
}

pub(super) struct Writer {
    path: PathBuf,
    config: HistoryConfig,
    progress: Arc<Progress>,
    database: Option<Database>,
    /// The rows that have not been stored yet.
    rows: VecDeque<Row>,
    /// The current run, preceded by those whose end has not been stored yet.
    runs: Vec<Run>,
    /// The ID of each burst in progress, by worker and burst number.
    burst_ids: HashMap<(usize, u64), Cursor>,
    /// Makes the IDs within one millisecond differ. It starts at random, because two processes write
    /// during a take-over.
    id_counter: u16,
    /// The last time at which everything had been stored.
    stored_until: Time,
    /// The value of [`Progress::missed`] that has been reported.
    missed_reported: u64,
    missed_period: Option<MissedPeriod>,
    has_unsynced_records: bool,
    next_heartbeat: Instant,
    next_upkeep: Instant,
}

impl Writer {
    pub fn new(
        path: PathBuf,
        config: HistoryConfig,
        progress: Arc<Progress>,
        started: Time,
    ) -> Self {
        Self {
            path,
            config,
            progress,
            database: None,
            rows: VecDeque::new(),
            runs: Vec::new(),
            burst_ids: HashMap::default(),
            id_counter: fastrand::u16(..1 << 15),
            stored_until: started,
            missed_reported: 0,
            missed_period: None,
            has_unsynced_records: false,
            next_heartbeat: threads::now(),
            next_upkeep: threads::now(),
        }
    }

    pub fn run(mut self, items: &Receiver<Item>) {
        self.progress.writer.get_or_init(Unparker::of_this_thread);
        crate::sys::lower_thread_priority();
        loop {
            let mut waiting_for_close = None;
            let mut is_abandoned = false;
            // Items that arrive meanwhile wait for the next pass. Try to receive at least once,
            // because that is how a disconnected channel is noticed.
            for _ in 0..items.len().max(1) {
                match items.try_recv() {
                    Ok(item) => waiting_for_close = self.accept(item).or(waiting_for_close),
                    Err(error) => is_abandoned = error == TryRecvError::Disconnected,
                }
            }
            let is_last_pass = is_abandoned || waiting_for_close.is_some();
            let mut has_more_to_delete = false;
            // A process that has no role yet may still fail to start, and then must leave no trace.
            if !self.runs.is_empty() {
                has_more_to_delete = self.write_or_count(is_last_pass);
            }
            if is_last_pass {
                // The file is closed before the waiting thread is released.
                self.database = None;
                return;
            }
            if !has_more_to_delete {
                threads::park(WRITE_INTERVAL);
            }
        }
    }

    /// Turns an item into rows. For [`Item::Close`], returns the sender to drop afterwards.
    fn accept(&mut self, item: Item) -> Option<Sender<()>> {
        self.progress.queued.fetch_sub(item.weight(), Relaxed);
        match item {
            Item::Bursts { worker, clock_origin, bursts } => {
                for burst in bursts {
                    self.add_burst(worker, clock_origin, burst);
                }
            }
            Item::StreamEvent(time, event, area) => {
                for event in NewEvent::from_stream(&event, area) {
                    self.add_event(time, event);
                }
            }
            Item::Event(time, event) => self.add_event(time, event),
            Item::Changes(time, changes) => changes.describe(|event| self.add_event(time, event)),
            Item::Role(time, role) => {
                self.end_run(time, RunEnding::RoleChanged);
                self.runs.push(Run { start: time, end: time, role, ending: None });
            }
            Item::Close(time, ending, done) => {
                self.end_run(time, ending);
                return Some(done);
            }
        }
        None
    }

    fn end_run(&mut self, time: Time, ending: RunEnding) {
        if let Some(run) = self.runs.last_mut() {
            run.end = time.max(run.start);
            run.ending = Some(ending);
        }
        self.next_heartbeat = threads::now();
    }

    fn new_id(&mut self, time: Time) -> Cursor {
        self.id_counter = self.id_counter.wrapping_add(1);
        Cursor::new(time, self.id_counter)
    }

    fn add_row(&mut self, row: Row) {
        self.progress.queued.fetch_add(1, Relaxed);
        self.rows.push_back(row);
    }

    fn add_burst(&mut self, worker: usize, clock_origin: Nanos, burst: Burst) {
        let key = (worker, burst.labels.number);
        let known = self.burst_ids.remove(&key);
        let id =
            known.unwrap_or_else(|| self.new_id(Time::from_unix_nanos(clock_origin + burst.start)));
        if burst.is_in_progress {
            self.burst_ids.insert(key, id);
        }
        self.add_row(Row::Burst(id, burst));
    }

    fn add_event(&mut self, time: Time, mut event: NewEvent) {
        if !self.config.user_ids {
            event.remove_user_ids();
        }
        let id = self.new_id(time);
        self.add_row(Row::Event(id, event));
    }

    /// Stores the rows, or else counts them as missed and reports why. Returns whether there are more
    /// old records to delete.
    fn write_or_count(&mut self, is_last_pass: bool) -> bool {
        let started = Time::now();
        let result = self.write(is_last_pass);
        let problem =
            result.as_ref().err().map(|error| format!("{}: {error}", self.path.display()));
        match &result {
            Ok(_) => {}
            // The rows wait for the lock, and the queue's limit applies to them.
            Err(HistoryError::Locked) if !is_last_pass => {}
            Err(error) => {
                if matches!(error, HistoryError::Sqlite(_) | HistoryError::Damaged) {
                    self.database = None;
                }
                self.discard_rows();
            }
        }
        let has_missed = self.progress.missed.load(Relaxed) > self.missed_reported;
        if self.missed_period.is_none() && (has_missed || problem.is_some()) {
            let cause = result.as_ref().err().map_or(TOO_MANY_RECORDS.into(), ToString::to_string);
            self.missed_period = Some(MissedPeriod { since: self.stored_until, cause });
        }
        if result.is_ok() {
            self.stored_until = started;
        }
        self.report_problem(problem);
        result.unwrap_or(false)
    }

    fn discard_rows(&mut self) {
        let missed = self.rows.iter().map(|row| match row {
            Row::Burst(_, burst) => finished_count([burst]),
            Row::Event(..) => 1,
        });
        self.progress.missed.fetch_add(missed.sum(), Relaxed);
        self.progress.queued.fetch_sub(self.rows.len(), Relaxed);
        self.rows = VecDeque::new();
    }

    fn report_problem(&self, problem: Option<String>) {
        let before = std::mem::replace(&mut *lock(&self.progress.problem), problem.clone());
        match problem {
            _ if problem == before => {}
            Some(problem) => tracing::warn!(
                problem,
                "cannot write the history; calls are not affected, and mb2u keeps trying"
            ),
            None => tracing::info!("the history is being written again"),
        }
    }

    /// Adds an event that says how many records have been missed, if any have.
    fn report_missed(&mut self) {
        let Some(MissedPeriod { since, cause }) = self.missed_period.take() else { return };
        let total = self.progress.missed.load(Relaxed);
        let records = total - std::mem::replace(&mut self.missed_reported, total);
        if records > 0 {
            tracing::warn!(
                records,
                cause,
                "some bursts, events or changes are missing from the history"
            );
            let event = NewEvent::of_sidecar("records_missed").with("records", records);
            self.add_event(Time::now(), event.with("since", since).with("detail", cause));
        }
    }

    /// Stores the rows and the runs, and deletes old records. Returns whether there are more to
    /// delete.
    fn write(&mut self, is_last_pass: bool) -> Result<bool> {
        let now = threads::now();
        let is_upkeep_due = is_last_pass || now >= self.next_upkeep;
        if is_upkeep_due {
            self.forget_lost_bursts();
        }
        let is_failing = lock(&self.progress.problem).is_some();
        if self.rows.is_empty() && now < self.next_heartbeat && !is_upkeep_due && !is_failing {
            return Ok(false);
        }
        let free_bytes = free_bytes(&self.path)?;
        let in_place = self.database.take().and_then(Database::close_if_moved);
        let mut database =
            in_place.map_or_else(|| Database::open(&self.path, self.stored_until), Ok)?;
        let limits = SizeLimits::new(self.config.max_mib, database.file_bytes(), free_bytes);
        let result = self.write_to(&mut database, limits, is_upkeep_due);
        self.progress.bytes.store(database.file_bytes() + database.log_bytes(), Relaxed);
        self.database = Some(database);
        result
    }

    fn write_to(
        &mut self,
        database: &mut Database,
        limits: SizeLimits,
        is_upkeep_due: bool,
    ) -> Result<bool> {
        let mut has_room = self.store_rows(database, limits)?;
        // Missed records are reported only after a write has succeeded, or the report would be missed
        // too.
        let has_recovered = lock(&self.progress.problem).is_some();
        if is_upkeep_due || has_recovered {
            self.report_missed();
        }
        while !self.rows.is_empty() {
            has_room = self.store_rows(database, limits)?;
        }
        self.next_heartbeat = threads::now() + HEARTBEAT_INTERVAL;
        if !is_upkeep_due {
            return Ok(!has_room);
        }
        let has_deleted = database.delete_expired(&self.config, Time::now(), limits)?;
        if has_deleted || !has_room {
            self.has_unsynced_records = true;
            return Ok(true);
        }
        if std::mem::take(&mut self.has_unsynced_records) {
            database.checkpoint("PASSIVE")?;
        }
        self.next_upkeep = threads::now() + UPKEEP_INTERVAL;
        Ok(false)
    }

    /// Stores the runs and some of the rows in one transaction. Returns false if the file is still
    /// above its size limit, as after `max_mib` has been lowered.
    fn store_rows(&mut self, database: &mut Database, limits: SizeLimits) -> Result<bool> {
        /// Enough steps to delete more than a transaction adds.
        const MAX_STEPS: usize = 32;
        let mut has_room = false;
        for _ in 0..MAX_STEPS {
            database.limit_log(limits)?;
            has_room = database.make_room(limits)?;
            if has_room {
                break;
            }
        }
        if let Some(run) = self.runs.last_mut().filter(|run| run.ending.is_none()) {
            run.end = Time::now().max(run.end);
        }
        let count = self.rows.len().min(limits.records_per_transaction());
        let transaction =
            database.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for row in self.rows.range(..count) {
            match row {
                Row::Burst(id, burst) => {
                    store_burst(&transaction, *id, burst, self.config.user_ids)?
                }
                Row::Event(id, event) => store_event(&transaction, *id, event)?,
            }
        }
        for run in &self.runs {
            store_run(&transaction, run)?;
        }
        transaction.commit()?;
        self.rows.drain(..count);
        self.progress.queued.fetch_sub(count, Relaxed);
        self.runs.drain(..self.runs.len() - 1);
        self.has_unsynced_records |= count > 0;
        Ok(has_room)
    }

    /// Forgets the bursts whose last report found the queue full, and releases the memory that a
    /// backlog has used.
    fn forget_lost_bursts(&mut self) {
        let oldest_possible = Time::now().minus(2 * MAX_BURST_LENGTH);
        self.burst_ids.retain(|_, id| id.time() >= oldest_possible);
        self.rows.shrink_to(1024);
    }
}
