//! Opening, reading and writing the state directory's database.

use super::directory::{DATABASE_FILE, Directory, damaged};
use super::migration;
use super::tables::{commit, create_tables};
use crate::collections::lock;
use redb::{Database, ReadTransaction, ReadableDatabase, WriteTransaction};
use std::io;
use std::path::Path;
use std::sync::{Condvar, Mutex, PoisonError};

const CACHE_OCTETS: usize = 128 << 10;

enum Opening {
    Open(Database),
    /// After a failure: redb refuses all work until it is opened again.
    Closed,
    /// Another process has it, and all work waits.
    Lent,
}

pub(crate) struct Disk {
    pub directory: Directory,
    database: Mutex<Opening>,
    is_back: Condvar,
}

impl Disk {
    pub fn open(directory: Directory) -> io::Result<Self> {
        let opened = || {
            let create = |path: &Path| commit(&Database::create(path)?, create_tables);
            let is_current = directory.check_format(|path| create(path).map_err(explain))?;
            let database = open_database(&directory)?;
            // First, so that no earlier release can open what has been migrated.
            if !is_current {
                directory.write_format()?;
            }
            migration::from_format_1(&database).map_err(explain)?;
            migration::add_missing_tables(&database).map_err(explain)?;
            Ok(database)
        };
        let database = opened().map_err(|error| directory.explain(error))?;
        Ok(Self { directory, database: Opening::Open(database).into(), is_back: Condvar::new() })
    }

    /// Closes the database, which only one process can have open.
    pub fn lend(&self) {
        *lock(&self.database) = Opening::Lent;
    }

    /// Fails while the borrower has it. If this is not tried again, the next work does that.
    pub fn take_back(&self) -> io::Result<()> {
        let mut kept = lock(&self.database);
        self.is_back.notify_all();
        if !matches!(*kept, Opening::Open(_)) {
            *kept = Opening::Closed;
            *kept = Opening::Open(open_database(&self.directory)?);
        }
        Ok(())
    }

    pub(super) fn read<T>(
        &self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, redb::Error>,
    ) -> io::Result<T> {
        self.with_database(|database| work(&database.begin_read()?))
    }

    /// Reads with code that also serves a write. Nothing reaches the disk.
    pub(super) fn inspect<T>(
        &self,
        work: impl FnOnce(&WriteTransaction) -> Result<T, redb::Error>,
    ) -> io::Result<T> {
        self.with_database(|database| {
            let transaction = database.begin_write()?;
            let value = work(&transaction)?;
            Ok(transaction.abort().map(|()| value)?)
        })
    }

    pub(super) fn write<T>(
        &self,
        work: impl FnOnce(&WriteTransaction) -> Result<T, redb::Error>,
    ) -> io::Result<T> {
        self.with_database(|database| commit(database, work))
    }

    fn with_database<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> io::Result<T> {
        let kept = self.is_back.wait_while(lock(&self.database), |it| matches!(it, Opening::Lent));
        let mut kept = kept.unwrap_or_else(PoisonError::into_inner);
        let database = match std::mem::replace(&mut *kept, Opening::Closed) {
            Opening::Open(database) => Ok(database),
            _ => open_database(&self.directory),
        };
        let result = database.and_then(|database| {
            let value = work(&database).map_err(explain)?;
            *kept = Opening::Open(database);
            Ok(value)
        });
        result.map_err(|error| self.directory.explain(error))
    }
}

fn open_database(directory: &Directory) -> io::Result<Database> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_OCTETS).set_check_integrity_on_open(true);
    builder.open(directory.path.join(DATABASE_FILE)).map_err(|error| explain(error.into()))
}

fn explain(error: redb::Error) -> io::Error {
    match error {
        redb::Error::Io(error) if error.raw_os_error().is_some() => error,
        redb::Error::DatabaseAlreadyOpen => io::Error::new(
            io::ErrorKind::ResourceBusy,
            "another process has the database open; end that process",
        ),
        other => damaged(other),
    }
}
