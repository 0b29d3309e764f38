//! Opens the history's SQLite file, and creates its schema.

use super::Time;
use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};
use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The SQLite `application_id` of a history file: "mb2u" in ASCII.
const APPLICATION_ID: i32 = 0x6d62_3275;
/// The SQLite `user_version` of the schema that this version of mb2u reads and writes.
const SCHEMA_VERSION: i32 = 1;
/// How long to wait for a lock that another process holds, such as the old process of a take-over.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// Why the history cannot be written or read.
#[derive(Debug, thiserror::Error)]
pub(crate) enum HistoryError {
    #[error("no history is kept, because `keep_days` in [history] is 0")]
    TurnedOff,
    #[error("the file is not an mb2u history; move it away, or set `file` in [history]")]
    Foreign,
    #[error("the file is damaged; move it away or delete it, and mb2u starts a new one")]
    Damaged,
    #[error(
        "the file has schema version {0}, from a later mb2u; move it away, and mb2u starts a new one"
    )]
    LaterVersion(i32),
    #[error("another program has locked the file")]
    Locked,
    #[error(
        "another program keeps a read transaction open, so the file's write-ahead log has reached its limit"
    )]
    LogTooLong,
    #[error("the disk has less than {0} MiB free, which are left for the state directory")]
    DiskNearlyFull(u64),
    #[error("the query takes too long; name a call, or choose a shorter period")]
    TooSlow,
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("SQLite: {0}")]
    Sqlite(rusqlite::Error),
}

impl From<rusqlite::Error> for HistoryError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::NotADatabase) => Self::Foreign,
            Some(ErrorCode::DatabaseCorrupt) => Self::Damaged,
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => Self::Locked,
            Some(ErrorCode::OperationInterrupted) => Self::TooSlow,
            _ => Self::Sqlite(error),
        }
    }
}

pub(super) type Result<T> = std::result::Result<T, HistoryError>;

/// The writer's connection.
pub(super) struct Database {
    pub connection: Connection,
    path: PathBuf,
    /// The device and inode of the file that the connection has open.
    identity: (u64, u64),
}

fn identity_of(path: &Path) -> io::Result<(u64, u64)> {
    fs::metadata(path).map(|file| (file.dev(), file.ino()))
}

/// Returns the path of one of the two files that SQLite keeps beside a database.
fn companion(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn connect(path: &Path, access: OpenFlags) -> Result<Connection> {
    // Opening a FIFO would block, and SQLite's own message for a missing file names no cause.
    if !fs::metadata(path)?.is_file() {
        return Err(HistoryError::Foreign);
    }
    let connection = Connection::open_with_flags(path, access | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    connection.busy_timeout(LOCK_TIMEOUT)?;
    connection.pragma_update(None, "temp_store", "MEMORY")?;
    Ok(connection)
}

/// Returns true if the file has the current schema, and false if it is empty.
fn has_schema(connection: &Connection) -> Result<bool> {
    let (application, version, tables): (i32, i32, i64) = connection.query_row(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
         FROM pragma_application_id, pragma_user_version",
        [],
        |row| row.try_into(),
    )?;
    match (application, version, tables) {
        (0, 0, 0) => Ok(false),
        (APPLICATION_ID, SCHEMA_VERSION, _) => Ok(true),
        (APPLICATION_ID, later, _) if later > SCHEMA_VERSION => {
            Err(HistoryError::LaterVersion(later))
        }
        _ => Err(HistoryError::Foreign),
    }
}

/// Creates the schema in an empty file. `start` is the time from which the file has records.
fn create_schema(connection: &mut Connection, start: Time) -> Result<()> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    // In a take-over, the other process may have been faster.
    if !has_schema(&transaction)? {
        transaction.execute_batch(include_str!("schema.sql"))?;
        transaction.execute("INSERT INTO coverage VALUES (?1)", [start.ms()])?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", SCHEMA_VERSION)?;
    }
    Ok(transaction.commit()?)
}

/// Opens the file for reading. If the writer has not created the file yet, returns an empty history.
pub(super) fn open_for_reading(path: &Path) -> Result<Connection> {
    match connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY) {
        Ok(connection) if has_schema(&connection)? => return Ok(connection),
        Ok(_) => {}
        Err(HistoryError::Io(error)) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) => return Err(error),
    }
    let mut empty = Connection::open_in_memory()?;
    create_schema(&mut empty, Time::now())?;
    Ok(empty)
}

impl Database {
    /// Opens the file, and creates it if it is missing. A file that is not a history of the current
    /// version is left untouched. `start` is the time from which a new file has records.
    pub fn open(path: &Path, start: Time) -> Result<Self> {
        // SQLite would make the file readable by everyone. An existing file must not be opened here,
        // because closing any descriptor of a file releases all of the process's locks on it.
        match OpenOptions::new().write(true).create_new(true).mode(0o600).open(path) {
            Ok(_) => {
                // These may be left from a file that was deleted or moved.
                for suffix in ["-wal", "-shm"] {
                    let _ = fs::remove_file(companion(path, suffix));
                }
            }
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error.into()),
        }
        let identity = identity_of(path)?;
        let mut connection = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        let is_empty = !has_schema(&connection)?;
        if is_empty {
            // This lets the file shrink. It can be set only before anything is written.
            connection.pragma_update(None, "auto_vacuum", "INCREMENTAL")?;
        }
        // With the write-ahead log, readers never block the writer. NORMAL syncs the disk only at a
        // checkpoint, which is enough for a commit to survive a kill. Deleted records are
        // overwritten, because they hold personal data.
        connection.pragma_update(None, "journal_mode", "WAL")?;
        connection.pragma_update(None, "synchronous", "NORMAL")?;
        connection.pragma_update(None, "secure_delete", "ON")?;
        if is_empty {
            create_schema(&mut connection, start)?;
        }
        Ok(Self { connection, path: path.into(), identity })
    }

    /// Closes the connection and returns `None` if the path no longer leads to the open file. An
    /// operator may delete or move the file at any time.
    pub fn close_if_moved(self) -> Option<Self> {
        if identity_of(&self.path).is_ok_and(|identity| identity == self.identity) {
            return Some(self);
        }
        // SQLite does not copy the write-ahead log into a moved file when it closes that file.
        if let Err(error) = self.checkpoint("TRUNCATE") {
            tracing::warn!(%error, "the history file that was moved may lack its last records");
        }
        None
    }

    pub fn file_bytes(&self) -> u64 {
        fs::metadata(&self.path).map_or(0, |file| file.len())
    }

    pub fn log_bytes(&self) -> u64 {
        fs::metadata(companion(&self.path, "-wal")).map_or(0, |file| file.len())
    }

    pub fn pragma(&self, name: &str) -> Result<u64> {
        let value: i64 = self.connection.pragma_query_value(None, name, |row| row.get(0))?;
        Ok(value as u64)
    }

    /// Copies the write-ahead log into the file. `mode` is one of SQLite's checkpoint modes.
    pub fn checkpoint(&self, mode: &str) -> Result<()> {
        Ok(self.connection.pragma(None, "wal_checkpoint", mode, |_| Ok(()))?)
    }
}
