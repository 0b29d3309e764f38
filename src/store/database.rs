//! Opening, reading and writing the database.

use super::directory::{self, DATABASE_FILE, damaged};
use super::migration;
use super::tables::{NUMBERS, commit, create_tables};
use crate::collections::lock;
use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable, WriteTransaction};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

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
            migration::add_missing_tables(&database).map_err(explain)?;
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
