//! The database: its tables, and how it is read and written.

use super::directory::{self, DATABASE_FILE, damaged};
use super::migration;
use crate::srtp::Fingerprint;
use crate::sync::lock;
use redb::{
    Database, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction,
};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

/// By collection, name and member, the JSON that the API took. An object's own member is empty,
/// and a call's JSON has no members.
pub(super) const OBJECTS: TableDefinition<(&str, &str, &str), &[u8]> =
    TableDefinition::new("objects");
/// By host name and port, the last address that it had.
pub(super) const ADDRESSES: TableDefinition<&str, &str> = TableDefinition::new("addresses");
/// By fingerprint, a key's era, and whether it is carried and used up.
pub(super) const KEYS: TableDefinition<&Fingerprint, (u32, bool, bool)> =
    TableDefinition::new("keys");
/// By number, where the counters stood.
pub(super) const ERAS: TableDefinition<u32, Vec<u64>> = TableDefinition::new("eras");
/// The reserve and the counters' marks: `reserved` as they are, and `unspent` as a run found them.
pub(super) const MARKS: TableDefinition<&str, (u32, Vec<u64>)> =
    TableDefinition::new("counter_marks");
/// The entries of the logbook.
pub(super) const CONVERSATIONS: TableDefinition<&str, &str> = TableDefinition::new("conversations");
/// `runs`: how often the sidecar has started here. `doubt_until`: see `logbook`. By the name of a
/// note, its token.
pub(super) const NUMBERS: TableDefinition<&str, u64> = TableDefinition::new("counters");

const CACHE_OCTETS: usize = 128 << 10;

pub(crate) struct Store {
    pub(super) directory: PathBuf,
    /// `None` after a failure: redb refuses all work until it is opened again.
    database: Mutex<Option<Database>>,
    pub(super) locked: File,
}

impl Store {
    pub fn open(directory: &Path) -> io::Result<Self> {
        let opened = || {
            let locked = directory::lock(directory)?;
            let create = |path: &Path| commit(&Database::create(path)?, create_tables);
            let is_current =
                directory::check_format(directory, |path| create(path).map_err(explain))?;
            let database = open_database(directory)?;
            // First, so that no earlier release can open what has been migrated.
            if !is_current {
                directory::write_format(directory)?;
            }
            migration::from_format_1(&database).map_err(explain)?;
            Ok(Self { directory: directory.into(), database: Mutex::new(Some(database)), locked })
        };
        opened().map_err(|error| in_directory(directory, error))
    }

    /// Counts this start, and tells how many came before it.
    pub fn count_run(&self) -> io::Result<u64> {
        self.write(|transaction| {
            let mut numbers = transaction.open_table(NUMBERS)?;
            let runs = numbers.get("runs")?.map_or(0, |runs| runs.value());
            numbers.insert("runs", runs + 1)?;
            Ok(runs)
        })
    }

    pub(super) fn number(&self, name: &str) -> io::Result<Option<u64>> {
        self.read(|transaction| {
            Ok(transaction.open_table(NUMBERS)?.get(name)?.map(|it| it.value()))
        })
    }

    pub(super) fn read<T>(
        &self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, redb::Error>,
    ) -> io::Result<T> {
        self.with_database(|database| work(&database.begin_read()?))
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
        let mut kept = lock(&self.database);
        let result =
            kept.take().map_or_else(|| open_database(&self.directory), Ok).and_then(|database| {
                let value = work(&database).map_err(explain)?;
                *kept = Some(database);
                Ok(value)
            });
        result.map_err(|error| in_directory(&self.directory, error))
    }
}

/// redb keeps the last two commits, and damage can make it fall back in silence to the older. So
/// each change is followed by an empty commit, and both then hold it.
pub(super) fn commit<T>(
    database: &Database,
    work: impl FnOnce(&WriteTransaction) -> Result<T, redb::Error>,
) -> Result<T, redb::Error> {
    let transaction = database.begin_write()?;
    let value = work(&transaction)?;
    transaction.commit()?;
    database.begin_write()?.commit()?;
    Ok(value)
}

pub(super) fn create_tables(transaction: &WriteTransaction) -> Result<(), redb::Error> {
    transaction.open_table(OBJECTS)?;
    transaction.open_table(ADDRESSES)?;
    transaction.open_table(KEYS)?;
    transaction.open_table(ERAS)?;
    transaction.open_table(MARKS)?;
    transaction.open_table(CONVERSATIONS)?;
    transaction.open_table(NUMBERS)?;
    Ok(())
}

fn open_database(directory: &Path) -> io::Result<Database> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_OCTETS).set_check_integrity_on_open(true);
    builder.open(directory.join(DATABASE_FILE)).map_err(|error| explain(error.into()))
}

fn explain(error: redb::Error) -> io::Error {
    match error {
        redb::Error::Io(error) if error.raw_os_error().is_some() => error,
        other => damaged(other),
    }
}

fn in_directory(directory: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("state directory {}: {error}", directory.display()))
}
