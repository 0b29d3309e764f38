//! The directory itself: its lock, its format, and files that appear whole or not at all.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

const FORMAT: u32 = 2;
const FORMAT_FILE: &str = "format";
pub(super) const DATABASE_FILE: &str = "state.redb";
/// A container's image sets this, since its own files end with the container.
const NEEDS_VOLUME: &str = "MB2U_STATE_NEEDS_VOLUME";

pub(super) fn lock(directory: &Path) -> io::Result<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    let metadata = fs::metadata(directory)?;
    if std::env::var_os(NEEDS_VOLUME).is_some_and(|value| !value.is_empty())
        && metadata.dev() == fs::metadata("/")?.dev()
    {
        return Err(io::Error::other(
            "it is not on a volume, so the next container would repeat nonces; mount a named one there, as in `docker run -v mb2u-state:/var/lib/mb2u`",
        ));
    }
    if metadata.permissions().mode() & 0o777 != 0o700 {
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

/// Makes the store if there is none, and tells whether the file `format` is up to date.
pub(super) fn check_format(
    directory: &Path,
    create_database: impl FnOnce(&Path) -> io::Result<()>,
) -> io::Result<bool> {
    let has_database = directory.join(DATABASE_FILE).try_exists()?;
    match fs::read(directory.join(FORMAT_FILE))
        .map(|text| String::from_utf8_lossy(&text).trim().parse::<u32>())
    {
        Ok(Ok(format @ 1..=FORMAT)) if has_database => Ok(format == FORMAT),
        Ok(Ok(1..=FORMAT)) => Err(damaged(format!("{DATABASE_FILE} is missing"))),
        Ok(Ok(newer)) if newer > FORMAT => Err(io::Error::other(format!(
            "it has format {newer}, from a newer mb2u, and this one reads up to format {FORMAT}; run the newer version"
        ))),
        Ok(_) => Err(damaged(format!("the file `{FORMAT_FILE}` holds no version"))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            if !has_database {
                create_whole(directory, DATABASE_FILE, |path, _| create_database(path))?;
            }
            Ok(false)
        }
        Err(error) => Err(error),
    }
}

pub(super) fn write_format(directory: &Path) -> io::Result<()> {
    create_whole(directory, FORMAT_FILE, |_, mut file| writeln!(file, "{FORMAT}"))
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

pub(super) fn damaged(how: impl std::fmt::Display) -> io::Error {
    let remedy = "it recorded which nonces are spent, so move it aside only together with replacing every key";
    io::Error::new(io::ErrorKind::InvalidData, format!("the store is damaged ({how}); {remedy}"))
}
