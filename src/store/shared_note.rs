//! A file in shared memory. Writing one never waits for a disk, and it outlives `kill -9`, though
//! not a reboot. So it can tell the next run what the store had no time to learn.
//!
//! It starts with a token that the store has too. Without a match it is ignored, and the next run
//! assumes the worst.

use super::Disk;
use super::rows::number_in;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Once;

const SHARED_MEMORY: &str = "/dev/shm";

pub(super) struct SharedNote {
    path: PathBuf,
    /// `None` where there is no shared memory to be had.
    file: Option<File>,
    pub token: u64,
}

fn path_of(disk: &Disk, name: &str) -> io::Result<PathBuf> {
    let directory = disk.directory.locked.metadata()?;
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

impl SharedNote {
    /// The caller stores its token.
    pub fn create(disk: &Disk, name: &str) -> io::Result<Self> {
        static WARNED: Once = Once::new();
        let (path, token) =
            (path_of(disk, name)?, u64::from_ne_bytes(crate::srtp::random::octets()));
        let warn = |error: &io::Error| {
            WARNED.call_once(|| {
                tracing::warn!(%error, "cannot write to {SHARED_MEMORY}; a kill will count as a crash of the host")
            })
        };
        Ok(Self { file: replace(&path, token, &[]).inspect_err(warn).ok(), path, token })
    }

    /// The note that the store has the token of, with what it holds.
    pub fn reopen(disk: &Disk, name: &str) -> io::Result<Option<(Self, Vec<u8>)>> {
        let (path, owner) = (path_of(disk, name)?, disk.directory.locked.metadata()?.uid());
        let read = |token: u64| {
            let mut options = OpenOptions::new();
            options.read(true).append(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
            let (mut file, mut bytes) = (options.open(&path).ok()?, Vec::new());
            file.metadata().ok().filter(|it| it.is_file() && [owner, 0].contains(&it.uid()))?;
            file.read_to_end(&mut bytes).ok()?;
            let contents = bytes.strip_prefix(&token.to_be_bytes())?.to_vec();
            Some((Self { path: path.clone(), file: Some(file), token }, contents))
        };
        Ok(number_in(disk, name)?.and_then(read))
    }

    pub fn append(&self, bytes: &[u8]) -> io::Result<()> {
        self.file.as_ref().map_or(Ok(()), |mut file| file.write_all(bytes))
    }

    /// Replaces what it holds, whole or not at all.
    pub fn rewrite(&mut self, contents: &[u8]) -> io::Result<()> {
        replace(&self.path, self.token, contents).map(|file| self.file = Some(file))
    }

    /// No later run will find it, unless it is rewritten.
    pub fn void(&self) -> io::Result<()> {
        let Some(file) = &self.file else { return Ok(()) };
        let removed = fs::remove_file(&self.path);
        file.set_len(0).or(removed)
    }
}
