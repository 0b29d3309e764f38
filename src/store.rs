//! The state directory: what the API has acknowledged, and which indexes each key has spent.
//!
//! Format 1 is a file `format` that holds `1`, and a redb database `state.redb` with the three
//! tables below.

use crate::config::{Kind, Name};
use crate::srtp::{Fingerprint, Journal, Ledgers, Mark};
use redb::{
    Database, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction,
};
use serde_json::Value;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "format";
const DATABASE_FILE: &str = "state.redb";

/// By collection, name and member, the JSON that the API took. An object's own member is empty,
/// and a call's JSON has no members.
const OBJECTS: TableDefinition<(&str, &str, &str), &[u8]> = TableDefinition::new("objects");
/// By key fingerprint, the first ROC and SRTCP index that are certainly unused.
const MARKS: TableDefinition<&Fingerprint, (u32, u32)> = TableDefinition::new("marks");
/// `runs`: how often the sidecar has started here.
const COUNTERS: TableDefinition<&str, u64> = TableDefinition::new("counters");

const CACHE_OCTETS: usize = 128 << 10;
const TOP_UP_EVERY: Duration = Duration::from_millis(100);

/// Opens ledgers that outlive the process, in a directory that is made if need be.
///
/// A thread keeps indexes reserved ahead for as long as the ledgers live, and the directory is
/// locked for that long.
pub fn open_ledgers(directory: impl AsRef<Path>) -> io::Result<Ledgers> {
    Arc::new(Store::open(directory.as_ref())?).ledgers()
}

/// One stored object, or one member of a call.
pub(crate) struct Stored {
    pub kind: Kind,
    pub name: Name,
    pub member: Option<Name>,
    pub value: Value,
}

pub(crate) struct Store {
    directory: PathBuf,
    /// `None` after a failure: redb refuses all work until it is opened again.
    database: Mutex<Option<Database>>,
    _lock: File,
}

impl Store {
    pub fn open(directory: &Path) -> io::Result<Self> {
        let opened = || {
            let lock = lock(directory)?;
            check_format(directory)?;
            let database = Mutex::new(Some(open_database(directory)?));
            Ok(Self { directory: directory.into(), database, _lock: lock })
        };
        opened().map_err(|error| in_directory(directory, error))
    }

    pub fn ledgers(self: &Arc<Self>) -> io::Result<Ledgers> {
        let ledgers = Ledgers::new(Some(self.clone()));
        let (top_up, mut failing) = (ledgers.keeper(), false);
        std::thread::Builder::new().name("mb2u-ledgers".into()).spawn(move || {
            while let Some(result) = top_up() {
                match &result {
                    Err(error) if !failing => tracing::error!(%error, "cannot reserve more indexes; sending under a key stops when its reserve is spent"),
                    Ok(()) if failing => tracing::info!("indexes can be reserved again"),
                    _ => {}
                }
                failing = result.is_err();
                std::thread::sleep(TOP_UP_EVERY);
            }
        })?;
        Ok(ledgers)
    }

    /// Counts this start, and tells how many came before it.
    pub fn count_run(&self) -> io::Result<u64> {
        self.write(|transaction| {
            let mut counters = transaction.open_table(COUNTERS)?;
            let runs = counters.get("runs")?.map_or(0, |runs| runs.value());
            counters.insert("runs", runs + 1)?;
            Ok(runs)
        })
    }

    pub fn objects(&self) -> io::Result<Vec<Stored>> {
        self.read(|transaction| {
            let mut objects = Vec::new();
            for entry in transaction.open_table(OBJECTS)?.iter()? {
                let (key, json) = entry?;
                let (collection, name, member) = key.value();
                let kind = Kind::ALL.into_iter().find(|kind| kind.plural() == collection);
                let (kind, value) = kind
                    .zip(serde_json::from_slice(json.value()).ok())
                    .ok_or(redb::Error::Corrupted("an object cannot be read".into()))?;
                objects.push(Stored {
                    kind,
                    name: name.into(),
                    member: (!member.is_empty()).then(|| member.into()),
                    value,
                });
            }
            Ok(objects)
        })
    }

    /// Replaces an object with all its members, or removes it. Tells whether there was one.
    pub fn set(&self, kind: Kind, name: &str, value: Option<&Value>) -> io::Result<bool> {
        self.write(|transaction| {
            let (mut objects, collection) = (transaction.open_table(OBJECTS)?, kind.plural());
            let mut existed = false;
            objects.retain_in(
                (collection, name, "")..(collection, &*format!("{name}\0"), ""),
                |_, _| {
                    existed = true;
                    false
                },
            )?;
            if let Some(mut value) = value.cloned() {
                let members = value.as_object_mut().and_then(|fields| fields.remove("members"));
                objects.insert((collection, name, ""), value.to_string().as_bytes())?;
                for (member, value) in members.iter().filter_map(Value::as_object).flatten() {
                    objects.insert(
                        (collection, name, member.as_str()),
                        value.to_string().as_bytes(),
                    )?;
                }
            }
            Ok(existed)
        })
    }

    pub fn set_member(&self, call: &str, member: &str, value: Option<&Value>) -> io::Result<()> {
        self.write(|transaction| {
            let (mut objects, key) =
                (transaction.open_table(OBJECTS)?, (Kind::Call.plural(), call, member));
            match value {
                Some(value) => objects.insert(key, value.to_string().as_bytes())?,
                None => objects.remove(key)?,
            };
            Ok(())
        })
    }

    fn read<T>(
        &self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, redb::Error>,
    ) -> io::Result<T> {
        self.with_database(|database| work(&database.begin_read()?))
    }

    fn write<T>(
        &self,
        work: impl FnOnce(&WriteTransaction) -> Result<T, redb::Error>,
    ) -> io::Result<T> {
        self.with_database(|database| commit(database, work))
    }

    fn with_database<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> io::Result<T> {
        let mut kept = self.database.lock().unwrap_or_else(PoisonError::into_inner);
        let result =
            kept.take().map_or_else(|| open_database(&self.directory), Ok).and_then(|database| {
                let value = work(&database).map_err(explain)?;
                *kept = Some(database);
                Ok(value)
            });
        result.map_err(|error| in_directory(&self.directory, error))
    }
}

impl Journal for Store {
    fn read(&self, keys: &[Fingerprint]) -> io::Result<Vec<Mark>> {
        self.read(|transaction| {
            let marks = transaction.open_table(MARKS)?;
            let mark = |key| {
                Ok(marks.get(key)?.map_or((0, 0), |mark| mark.value()))
                    .map(|(roc, srtcp)| Mark { roc, srtcp })
            };
            keys.iter().map(mark).collect()
        })
    }

    fn write(&self, marks: &[(Fingerprint, Mark)]) -> io::Result<()> {
        self.write(|transaction| {
            let mut table = transaction.open_table(MARKS)?;
            for (key, mark) in marks {
                table.insert(key, (mark.roc, mark.srtcp))?;
            }
            Ok(())
        })
    }
}

fn commit<T>(
    database: &Database,
    work: impl FnOnce(&WriteTransaction) -> Result<T, redb::Error>,
) -> Result<T, redb::Error> {
    let mut transaction = database.begin_write()?;
    // With one phase, damage to the last commit would pass for a crash during it, and the store
    // would fall back in silence to older marks.
    transaction.set_two_phase_commit(true);
    let value = work(&transaction)?;
    transaction.commit()?;
    Ok(value)
}

fn lock(directory: &Path) -> io::Result<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    if fs::metadata(directory)?.permissions().mode() & 0o777 != 0o700 {
        fs::set_permissions(directory, Permissions::from_mode(0o700))?;
    }
    let lock = File::open(directory)?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => io::Error::new(
            io::ErrorKind::ResourceBusy,
            "another mb2u is using it; stop that one, or give this one its own state_dir",
        ),
        TryLockError::Error(error) => error,
    })?;
    Ok(lock)
}

/// Makes the store if there is none. Each file appears whole or not at all.
fn check_format(directory: &Path) -> io::Result<()> {
    let has_database = directory.join(DATABASE_FILE).try_exists()?;
    match fs::read(directory.join(FORMAT_FILE))
        .map(|text| String::from_utf8_lossy(&text).trim().parse::<u32>())
    {
        Ok(Ok(FORMAT)) if has_database => Ok(()),
        Ok(Ok(FORMAT)) => Err(damaged(format!("{DATABASE_FILE} is missing"))),
        Ok(Ok(newer)) if newer > FORMAT => Err(io::Error::other(format!(
            "it has format {newer}, from a newer mb2u, and this one reads format {FORMAT}; run the newer version"
        ))),
        Ok(_) => Err(damaged(format!("the file `{FORMAT_FILE}` holds no version"))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            if !has_database {
                create_whole(directory, DATABASE_FILE, |path, _| {
                    create_tables(path).map_err(explain)
                })?;
            }
            create_whole(directory, FORMAT_FILE, |_, mut file| writeln!(file, "{FORMAT}"))
        }
        Err(error) => Err(error),
    }
}

fn create_whole(
    directory: &Path,
    name: &str,
    fill: impl FnOnce(&Path, &File) -> io::Result<()>,
) -> io::Result<()> {
    let draft = directory.join("draft");
    let file =
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    fill(&draft, &file)?;
    file.sync_all()?;
    fs::rename(draft, directory.join(name))?;
    File::open(directory)?.sync_all()
}

fn create_tables(path: &Path) -> Result<(), redb::Error> {
    commit(&Database::create(path)?, |transaction| {
        transaction.open_table(OBJECTS)?;
        transaction.open_table(MARKS)?;
        transaction.open_table(COUNTERS)?;
        Ok(())
    })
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

fn damaged(how: impl std::fmt::Display) -> io::Error {
    let remedy = "it recorded which nonces are spent, so move it aside only together with replacing every key";
    io::Error::new(io::ErrorKind::InvalidData, format!("the store is damaged ({how}); {remedy}"))
}

fn in_directory(directory: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("state directory {}: {error}", directory.display()))
}
