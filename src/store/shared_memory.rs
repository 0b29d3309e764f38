//! A write-ahead log in shared memory. Writing one never waits for a disk, and it outlives
//! `kill -9`, though not a reboot. The file starts with the log's token.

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
    /// `None` where there is no shared memory to be had.
    file: Option<File>,
    token: u64,
}

fn path_of(directory: &Directory, name: &str) -> io::Result<PathBuf> {
    let directory = directory.locked.metadata()?;
    Ok(Path::new(SHARED_MEMORY).join(format!(
        "mb2u-{}-{}-{name}",
        directory.dev(),
        directory.ino()
    )))
}

/// Anyone can put a file or a link there, so only a new file is written, and then renamed.
fn replace(path: &Path, token: u64, contents: &[u8]) -> io::Result<File> {
    let draft = path.with_extension("draft");
    let _ = fs::remove_file(&draft);
    let mut file = OpenOptions::new().append(true).create_new(true).mode(0o600).open(&draft)?;
    let written = file.write_all(&[&token.to_be_bytes(), contents].concat());
    let renamed = written.and_then(|()| fs::rename(&draft, path));
    renamed.inspect_err(|_| _ = fs::remove_file(&draft)).map(|()| file)
}

impl SharedMemoryLog {
    pub fn create(directory: &Directory, name: &str) -> io::Result<Self> {
        static WARNED: Once = Once::new();
        let (path, token) =
            (path_of(directory, name)?, u64::from_ne_bytes(crate::srtp::random::octets()));
        let warn = |error: &io::Error| {
            WARNED.call_once(|| {
                tracing::warn!(%error, "cannot write to {SHARED_MEMORY}; a kill will count as a crash of the host")
            })
        };
        Ok(Self { file: replace(&path, token, &[]).inspect_err(warn).ok(), path, token })
    }

    /// `None` unless the log has this token.
    pub fn reopen(
        directory: &Directory,
        name: &str,
        token: u64,
    ) -> io::Result<Option<ReopenedLog>> {
        let (path, owner) = (path_of(directory, name)?, directory.locked.metadata()?.uid());
        let read = || {
            let mut options = OpenOptions::new();
            options.read(true).append(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
            let (mut file, mut bytes) = (options.open(&path).ok()?, Vec::new());
            file.metadata().ok().filter(|it| it.is_file() && [owner, 0].contains(&it.uid()))?;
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
        self.file.as_ref().map_or(Ok(()), |mut file| file.write_all(bytes))
    }

    fn rewrite(&mut self, contents: &[u8]) -> io::Result<()> {
        replace(&self.path, self.token, contents).map(|file| self.file = Some(file))
    }

    fn void(&self) -> io::Result<()> {
        let Some(file) = &self.file else { return Ok(()) };
        let removed = fs::remove_file(&self.path);
        file.set_len(0).or(removed)
    }
}
