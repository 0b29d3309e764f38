//! A write-ahead log in shared memory. Writing to it never waits for a disk. It survives `kill -9`,
//! but not a reboot. The file starts with the log's *token*, a random number that must match the
//! copy in the store.

use super::Directory;
use super::backend::{ReopenedLog, WriteAheadLog};
use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Once;

const SHARED_MEMORY: &str = "/dev/shm";

pub(super) struct SharedMemoryLog {
    path: PathBuf,
    /// `None` if shared memory is unavailable.
    file: Option<File>,
    token: u64,
}

fn path_of(directory: &Directory, name: &str) -> io::Result<PathBuf> {
    let metadata = directory.locked.metadata()?;
    let file_name = format!("mb2u-{}-{}-{name}", metadata.dev(), metadata.ino());
    Ok(Path::new(SHARED_MEMORY).join(file_name))
}

/// Replaces the log atomically. Any user can put a file or a symbolic link in shared memory, so
/// this writes only to a newly created file, and then renames it.
fn replace(path: &Path, token: u64, contents: &[u8]) -> io::Result<File> {
    let draft = path.with_extension("draft");
    let _ = fs::remove_file(&draft);
    let mut file = OpenOptions::new().append(true).create_new(true).mode(0o600).open(&draft)?;
    let written = file.write_all(&[&token.to_be_bytes(), contents].concat());
    let renamed = written.and_then(|()| fs::rename(&draft, path));
    if let Err(error) = renamed {
        let _ = fs::remove_file(&draft);
        return Err(error);
    }
    Ok(file)
}

impl SharedMemoryLog {
    pub fn create(directory: &Directory, name: &str) -> io::Result<Self> {
        static WARNED: Once = Once::new();
        let path = path_of(directory, name)?;
        let token = u64::from_ne_bytes(crate::srtp::random::octets());
        let warn = |error: &io::Error| {
            WARNED.call_once(|| {
                tracing::warn!(%error, "cannot write to {SHARED_MEMORY}; if mb2u is killed, it will recover as from a crash of the host, and quarantine subchannels")
            })
        };
        let file = replace(&path, token, &[]).inspect_err(warn).ok();
        Ok(Self { path, file, token })
    }

    /// Reopens a log and reads its contents. Returns `None` unless the log is a regular file, is
    /// owned by root or by the state directory's owner, and starts with `token`.
    pub fn reopen(
        directory: &Directory,
        name: &str,
        token: u64,
    ) -> io::Result<Option<ReopenedLog>> {
        let path = path_of(directory, name)?;
        let owner = directory.locked.metadata()?.uid();
        let read = || {
            let mut options = OpenOptions::new();
            options.read(true).append(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
            let mut file = options.open(&path).ok()?;
            let metadata = file.metadata().ok()?;
            if !metadata.is_file() || ![owner, 0].contains(&metadata.uid()) {
                return None;
            }
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes).ok()?;
            let contents = bytes.strip_prefix(&token.to_be_bytes())?.to_vec();
            let log = Box::new(Self { path: path.clone(), file: Some(file), token });
            Some(ReopenedLog { log, contents })
        };
        Ok(read())
    }
}

impl WriteAheadLog for SharedMemoryLog {
    fn token(&self) -> u64 {
        self.token
    }

    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        // With no file, the next run finds no log and assumes that changes were lost.
        let Some(mut file) = self.file.as_ref() else { return Ok(()) };
        file.write_all(bytes)
    }

    fn rewrite(&mut self, contents: &[u8]) -> io::Result<()> {
        self.file = Some(replace(&self.path, self.token, contents)?);
        Ok(())
    }

    fn invalidate(&self) -> io::Result<()> {
        let Some(file) = &self.file else { return Ok(()) };
        // Removing the file and emptying it each invalidate the log, so either success is enough.
        let removed = fs::remove_file(&self.path);
        file.set_len(0).or(removed)
    }
}
