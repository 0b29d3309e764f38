//! The storage backend that keeps the state in a redb database on this host.

use super::backend::{Backend, ReopenedLog, WriteAheadLog};
use super::directory::damaged;
use super::disk_rows::{restore_rows, scan_rows, set_rows};
use super::journal::StoredJournal;
use super::rows::{RowChanges, Rows, Table, Visitor};
use super::tables::{commit, commit_twice};
use crate::srtp::Journal;
use crate::store_error::{StoreError, WriteError};
use crate::threads::lock;
use redb::{Database, ReadTransaction, ReadableDatabase, WriteTransaction};
use std::io;
use std::sync::{Arc, Mutex};

const CACHE_OCTETS: usize = 1 << 20;

/// The location of the database and the write-ahead logs. Outside tests, this is the state
/// directory.
pub(crate) trait Volume: Send + Sync {
    fn open_database(&self, builder: &redb::Builder) -> Result<Database, redb::DatabaseError>;

    fn create_log(&self, name: &str) -> io::Result<Box<dyn WriteAheadLog>>;

    fn reopen_log(&self, name: &str, token: u64) -> io::Result<Option<ReopenedLog>>;

    /// Adds the volume's location to an error message.
    fn add_location(&self, error: io::Error) -> io::Error;
}

enum Access {
    Open(Database),
    /// The database was closed after a failure, because redb then refuses all work until it is
    /// reopened.
    Closed,
    /// The new process in a take-over has the database.
    Lent,
}

struct State {
    access: Access,
    /// The values to which rows must be rolled back, after a commit reported failure but may have
    /// been applied.
    to_restore: RowChanges,
}

pub(crate) struct Disk {
    volume: Box<dyn Volume>,
    state: Mutex<State>,
}

impl Disk {
    /// Opens a volume's database. `migrate` must bring an older database to the current format.
    pub fn open(
        volume: Box<dyn Volume>,
        migrate: impl FnOnce(&Database) -> io::Result<()>,
    ) -> io::Result<Self> {
        let database = open_database(&*volume).and_then(|database| {
            migrate(&database)?;
            Ok(database)
        });
        let access = Access::Open(database.map_err(|error| volume.add_location(error))?);
        Ok(Self { volume, state: Mutex::new(State { access, to_restore: RowChanges::new() }) })
    }

    pub(super) fn read<T>(
        &self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        self.with_database(&mut lock(&self.state), |database| work(&database.begin_read()?))
    }

    /// Commits a write without rollback. A write that reports an error may still have been applied,
    /// so use this only where that is harmless.
    pub(super) fn write(
        &self,
        work: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>,
    ) -> Result<(), StoreError> {
        self.with_database(&mut lock(&self.state), |database| commit(database, work))
    }

    /// Restores the rows in `state.to_restore`. [`Self::with_database`] does that before any work,
    /// so the work here is empty.
    fn roll_back(&self, state: &mut State) -> Result<(), StoreError> {
        self.with_database(state, |_| Ok(()))
    }

    /// Runs `work` on the database. If an earlier operation failed, first reopens the database and
    /// rolls back any failed commit.
    fn with_database<T>(
        &self,
        state: &mut State,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        // The state stays `Closed` unless everything below succeeds.
        let access = std::mem::replace(&mut state.access, Access::Closed);
        let database = match access {
            Access::Open(database) => Ok(database),
            Access::Closed => open_database(&*self.volume),
            Access::Lent => {
                state.access = Access::Lent;
                return Err(StoreError::Unavailable("a new process is taking over".into()));
            }
        };
        let result = database.and_then(|database| {
            if !state.to_restore.is_empty() {
                restore_rows(&database, &state.to_restore).map_err(to_io_error)?;
                state.to_restore.clear();
            }
            let value = work(&database).map_err(to_io_error)?;
            state.access = Access::Open(database);
            Ok(value)
        });
        result.map_err(|error| self.volume.add_location(error).into())
    }
}

impl Rows for Disk {
    fn scan(&self, table: Table, prefix: &[&str], visit: &mut Visitor) -> Result<(), StoreError> {
        let is_readable = self.read(|transaction| scan_rows(transaction, table, prefix, visit))?;
        if is_readable { Ok(()) } else { Err(super::rows::unreadable(table)) }
    }
}

impl Backend for Disk {
    fn commit(&self, changes: &RowChanges) -> Result<(), WriteError> {
        if changes.is_empty() {
            return Ok(());
        }
        let mut state = lock(&self.state);
        let mut earlier_values = None;
        let result = self.with_database(&mut state, |database| {
            let transaction = database.begin_write()?;
            earlier_values = Some(set_rows(&transaction, changes)?);
            commit_twice(database, transaction)
        });
        let Err(cause) = result else { return Ok(()) };
        // Without earlier values, the failure came before the commit, so nothing was stored.
        let Some(earlier_values) = earlier_values else { return Err(cause.into()) };
        state.to_restore = earlier_values.into_iter().collect();
        let rollback = self.roll_back(&mut state);
        match rollback {
            Ok(()) => Err(WriteError::NotStored(cause)),
            Err(_) => Err(WriteError::OutcomeUnknown(cause)),
        }
    }

    fn undo_unknown_writes(&self) -> Result<(), StoreError> {
        let mut state = lock(&self.state);
        if state.to_restore.is_empty() {
            return Ok(());
        }
        self.roll_back(&mut state)
    }

    fn journal(self: Arc<Self>, is_taking_over: bool) -> Result<Arc<dyn Journal>, StoreError> {
        let journal = StoredJournal::new(self);
        if !is_taking_over {
            journal.start()?;
        }
        Ok(Arc::new(journal))
    }

    fn create_log(&self, name: &str) -> io::Result<Option<Box<dyn WriteAheadLog>>> {
        self.volume.create_log(name).map(Some)
    }

    fn reopen_log(&self, name: &str) -> Result<Option<ReopenedLog>, StoreError> {
        let Some(token) = self.number(name)? else { return Ok(None) };
        Ok(self.volume.reopen_log(name, token)?)
    }

    /// Closes the database, which only one process can have open.
    fn lend(&self) {
        lock(&self.state).access = Access::Lent;
    }

    /// If this fails and is not retried, the next read or write reopens the database.
    fn reclaim(&self) -> io::Result<()> {
        let access = &mut lock(&self.state).access;
        if !matches!(access, Access::Open(_)) {
            // Leave `Lent` first, so that the state is `Closed` if opening fails.
            *access = Access::Closed;
            *access = Access::Open(open_database(&*self.volume)?);
        }
        Ok(())
    }
}

fn open_database(volume: &dyn Volume) -> io::Result<Database> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_OCTETS).set_check_integrity_on_open(true);
    volume.open_database(&builder).map_err(|error| to_io_error(error.into()))
}

/// Converts a redb error to an I/O error for the operator. Every error counts as damage to the
/// store, except an operating system error and "database already open".
pub(super) fn to_io_error(error: redb::Error) -> io::Error {
    match error {
        redb::Error::Io(error) if error.raw_os_error().is_some() => error,
        redb::Error::DatabaseAlreadyOpen => io::Error::new(
            io::ErrorKind::ResourceBusy,
            "another process has the database open; end that process",
        ),
        other => damaged(other),
    }
}
