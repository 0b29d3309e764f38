//! The state directory: its lock, its format version, and atomic creation of its files.

use super::backend::{ReopenedLog, WriteAheadLog};
use super::disk::{Volume, to_io_error};
use super::shared_memory::SharedMemoryLog;
use super::{Disk, migration, tables};
use redb::Database;
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The version of the stored format that this mb2u writes.
const FORMAT: u32 = 2;
const FORMAT_FILE: &str = "format";
/// Replaces the version in the format file once the state has moved into a cluster.
const IN_A_CLUSTER: &str = "cluster";
const DATABASE_FILE: &str = "state.redb";
/// The temporary name under which a file is written before it is renamed into place.
const DRAFT_FILE: &str = "draft";
const PRIVATE: u32 = 0o700;
const STICKY: u32 = 0o1000;
/// An environment variable that makes mb2u refuse a state directory on the root file system. The
/// container image sets it, because files outside a volume are lost with the container.
const NEEDS_VOLUME: &str = "MB2U_STATE_NEEDS_VOLUME";

/// A state directory that this sidecar has locked.
#[derive(Clone)]
pub(crate) struct Directory {
    pub path: PathBuf,
    /// The open directory. The lock is held as long as any process has this descriptor open.
    pub locked: Arc<File>,
}

impl Directory {
    /// Locks the directory, creating it if necessary. The error is `ResourceBusy` if another
    /// process holds the lock.
    pub fn lock(path: &Path) -> io::Result<Self> {
        let locked = lock(path).map_err(|error| in_directory(path, error))?;
        Ok(Self { path: path.into(), locked: Arc::new(locked) })
    }

    /// Opens the database as a storage backend, after creating or migrating the database if
    /// necessary.
    pub fn open_disk(&self) -> io::Result<Disk> {
        let is_current =
            self.check_format_or_create_database().map_err(|error| self.add_location(error))?;
        Disk::open(Box::new(self.clone()), |database| {
            // Update the format file first, so that no earlier version of mb2u can open a migrated
            // database.
            if !is_current {
                self.create_atomically(FORMAT_FILE, |_, mut file| writeln!(file, "{FORMAT}"))?;
            }
            migration::from_format_1(database).map_err(to_io_error)
        })
    }

    /// Opens the database that the old process has lent for a take-over. The old process continues
    /// if the take-over fails, so nothing may be migrated.
    pub fn borrow_disk(&self) -> io::Result<Disk> {
        let format = self.format().map_err(|error| self.add_location(error))?;
        if format != Some(FORMAT.to_string()) {
            let why = format!(
                "it has format {}, and a take-over needs format {FORMAT}; restart instead",
                format.as_deref().unwrap_or("none")
            );
            return Err(self.add_location(io::Error::other(why)));
        }
        Disk::open(Box::new(self.clone()), |_| Ok(()))
    }

    /// Returns the contents of the format file, or `None` if the file does not exist.
    fn format(&self) -> io::Result<Option<String>> {
        match fs::read(self.path.join(FORMAT_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            text => Ok(Some(String::from_utf8_lossy(&text?).trim().into())),
        }
    }

    fn has_database(&self) -> io::Result<bool> {
        self.path.join(DATABASE_FILE).try_exists()
    }

    /// Whether the directory holds a store that has not been moved into a cluster.
    pub fn has_own_state(&self) -> io::Result<bool> {
        let has_own = |format: Option<String>| match format {
            Some(format) => Ok(format != IN_A_CLUSTER),
            None => self.has_database(),
        };
        self.format().and_then(has_own).map_err(|error| self.add_location(error))
    }

    /// Marks the state as moved into a cluster. From then on, a sidecar without a cluster refuses
    /// the directory.
    pub fn mark_moved_to_cluster(&self) -> io::Result<()> {
        let mark = || {
            if self.format()?.as_deref() != Some(IN_A_CLUSTER) {
                self.create_atomically(FORMAT_FILE, |_, mut file| {
                    writeln!(file, "{IN_A_CLUSTER}")
                })?;
            }
            Ok(())
        };
        mark().map_err(|error| self.add_location(error))
    }

    fn is_on_root_file_system(&self) -> io::Result<bool> {
        let device = self.locked.metadata()?.dev();
        let root_device = fs::metadata("/")?.dev();
        Ok(device == root_device)
    }

    /// Checks the format, and creates the database if there is none. Returns whether the format
    /// file is up to date.
    fn check_format_or_create_database(&self) -> io::Result<bool> {
        let needs_volume = std::env::var_os(NEEDS_VOLUME).is_some_and(|value| !value.is_empty());
        if needs_volume && self.is_on_root_file_system()? {
            return Err(io::Error::other(
                "it is not on a volume, so the next container would repeat nonces; mount a named volume there, as in `docker run -v mb2u-state:/var/lib/mb2u`",
            ));
        }
        let has_database = self.has_database()?;
        let Some(format) = self.format()? else {
            if !has_database {
                let create = |path: &Path| tables::initialize(&Database::create(path)?);
                self.create_atomically(DATABASE_FILE, |path, _| create(path).map_err(to_io_error))?;
            }
            return Ok(false);
        };
        match format.parse::<u32>() {
            Ok(format @ 1..=FORMAT) if has_database => Ok(format == FORMAT),
            Ok(1..=FORMAT) => Err(damaged(format!("{DATABASE_FILE} is missing"))),
            Ok(newer) if newer > FORMAT => Err(io::Error::other(format!(
                "it has format {newer}, from a newer mb2u, and this version reads up to format {FORMAT}; run the newer version"
            ))),
            _ if format == IN_A_CLUSTER => Err(io::Error::other(
                "its state is in a cluster, which has the only record of used nonces; restore the [cluster] table, or use a new directory and replace every key",
            )),
            _ => Err(damaged(format!("the file `{FORMAT_FILE}` holds no format version"))),
        }
    }

    /// Creates or replaces a file so that a crash leaves either the old or the complete new one.
    /// `fill` receives the path and the handle of the temporary file.
    fn create_atomically(
        &self,
        name: &str,
        fill: impl FnOnce(&Path, &File) -> io::Result<()>,
    ) -> io::Result<()> {
        let draft = self.path.join(DRAFT_FILE);
        let file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        fill(&draft, &file)?;
        file.sync_all()?;
        fs::rename(draft, self.path.join(name))?;
        self.locked.sync_all()
    }
}

impl Volume for Directory {
    fn open_database(&self, builder: &redb::Builder) -> Result<Database, redb::DatabaseError> {
        builder.open(self.path.join(DATABASE_FILE))
    }

    fn create_log(&self, name: &str) -> io::Result<Box<dyn WriteAheadLog>> {
        Ok(Box::new(SharedMemoryLog::create(self, name)?))
    }

    fn reopen_log(&self, name: &str, token: u64) -> io::Result<Option<ReopenedLog>> {
        SharedMemoryLog::reopen(self, name, token)
    }

    fn add_location(&self, error: io::Error) -> io::Error {
        in_directory(&self.path, error)
    }
}

fn lock(directory: &Path) -> io::Result<File> {
    DirBuilder::new().recursive(true).mode(PRIVATE).create(directory)?;
    make_private(directory)?;
    let lock = File::open(directory)?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => io::Error::new(
            io::ErrorKind::ResourceBusy,
            "another mb2u is using it; stop that one, take its place with --take-over, or give this one its own state_dir",
        ),
        TryLockError::Error(error) => error,
    })?;
    Ok(lock)
}

/// Sets the directory's mode to 0700. Fails if the directory looks shared with other users. If the
/// directory holds other files but only its owner can write there, this just logs a warning,
/// because 0700 could lock other users out of those files.
fn make_private(directory: &Path) -> io::Result<()> {
    let mode = fs::metadata(directory)?.permissions().mode() & 0o7777;
    if mode & 0o777 == PRIVATE {
        return Ok(());
    }
    let has_other_files = has_other_files(directory)?;
    let is_writable_by_others = mode & 0o022 != 0;
    // A directory that already holds mb2u's state is accepted even if it is writable by others,
    // because Kubernetes's `fsGroup` makes the volume writable by the group at each start.
    let holds_state = directory.join(FORMAT_FILE).try_exists()?;
    let is_sticky = mode & STICKY != 0;
    let looks_shared = has_other_files && is_writable_by_others && !holds_state;
    if is_sticky || looks_shared {
        return Err(io::Error::other(format!(
            "it is shared with other users (mode {mode:04o}), who could replace the state; the state holds keys and needs a directory of its own, such as {}",
            directory.join("mb2u").display()
        )));
    }
    if has_other_files && !is_writable_by_others {
        tracing::warn!(
            ?directory,
            "the state directory holds other files, so its mode stays {mode:04o}; only this user can read the state, but a directory of its own is safer"
        );
        return Ok(());
    }
    fs::set_permissions(directory, Permissions::from_mode(PRIVATE))?;
    tracing::info!(
        ?directory,
        "changed the mode of the state directory from {mode:04o} to 0700, because it holds keys"
    );
    Ok(())
}

/// Whether the directory contains anything but mb2u's own files and sockets.
fn has_other_files(directory: &Path) -> io::Result<bool> {
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        // The root of a new volume has `lost+found`.
        let known = [FORMAT_FILE, DATABASE_FILE, DRAFT_FILE, "lost+found"].map(OsStr::new);
        // SQLite keeps two more files beside the history, whose names begin with the history's.
        let is_history = entry
            .file_name()
            .as_encoded_bytes()
            .starts_with(crate::config::HistoryConfig::DEFAULT_FILE.as_bytes());
        if !known.contains(&&*entry.file_name()) && !is_history && !entry.file_type()?.is_socket() {
            return Ok(true);
        }
    }
    Ok(false)
}

fn in_directory(directory: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("state directory {}: {error}", directory.display()))
}

/// Returns the error for a damaged store, with its remedy.
pub(super) fn damaged(how: impl std::fmt::Display) -> io::Error {
    let remedy = "the store records which nonces have been used, so move it aside only if you also replace every key";
    io::Error::new(io::ErrorKind::InvalidData, format!("the store is damaged ({how}); {remedy}"))
}
