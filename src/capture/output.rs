//! Output files that replace their destination only when they are committed, so that a command that
//! fails or is killed leaves the old file as it was.

use anyhow::{Context, Result};
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::statfs::{PROC_SUPER_MAGIC, statfs};
use nix::unistd::linkat;
use std::fs::{self, File, Metadata, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Seek, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tempfile::TempPath;

/// Linux follows at most this many symbolic links in a path.
const MAX_SYMLINKS: usize = 40;
/// The mode of a new file, before the umask is applied.
const NEW_FILE_MODE: u32 = 0o666;
const TEMPORARY_PREFIX: &str = ".mb2u-";

/// An unbuffered output. Data goes to a temporary file, which is discarded unless [`Self::commit`]
/// is called. The exceptions are standard output, pipes and devices, which are written directly.
pub(crate) struct OutputFile {
    file: Arc<File>,
    pending: Option<Pending>,
}

/// What is needed to commit a temporary file to its destination.
struct Pending {
    destination: PathBuf,
    /// The name of the temporary file, or `None` for an unnamed file (`O_TMPFILE`).
    temporary: Option<TempPath>,
    /// The regular file that will be replaced, whose owner and mode the new file gets.
    replaced: Option<Metadata>,
}

impl OutputFile {
    pub fn standard_output() -> io::Result<Self> {
        Ok(Self::direct(io::stdout().as_fd().try_clone_to_owned()?.into()))
    }

    /// Opens a path that the user named. Symbolic links are followed, and stay in place.
    pub fn create(path: &Path) -> Result<Self> {
        Self::open(path).with_context(|| cannot_write(path))
    }

    /// Opens a path that mb2u chose. The commit replaces whatever is at that path, even a symbolic
    /// link.
    pub fn replacing(path: &Path) -> Result<Self> {
        Self::staged(path.into(), None).with_context(|| cannot_write(path))
    }

    fn direct(file: File) -> Self {
        Self { file: file.into(), pending: None }
    }

    fn open(path: &Path) -> io::Result<Self> {
        let existing = match fs::metadata(path) {
            Ok(existing) => Some(existing),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        let is_regular = existing.as_ref().is_none_or(Metadata::is_file);
        let names_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
        match follow_symlinks(path) {
            Some(destination) if is_regular && !names_folder => {
                if existing.is_some() {
                    // Check that the file is writable, because a rename would replace even a
                    // write-protected file.
                    OpenOptions::new().write(true).open(&destination)?;
                }
                Self::staged(destination, existing)
            }
            _ if Self::leads_to_standard_output(path) => Self::standard_output(),
            _ => File::create(path).map(Self::direct),
        }
    }

    /// Opens a temporary file that [`Self::commit`] will move to `destination`.
    fn staged(destination: PathBuf, replaced: Option<Metadata>) -> io::Result<Self> {
        // The file to be replaced may be private, so only the owner may access the replacement
        // until the commit.
        let mode = if replaced.is_some() { 0o600 } else { NEW_FILE_MODE };
        let (file, temporary) = match temporary_file_in(folder_of(&destination), mode) {
            Err(error) if replaced.is_some() && prevents_rename(&error) => {
                // Use the system's folder for temporary files instead. `commit` will copy the
                // output over the old file.
                let elsewhere = tempfile::tempfile()?;
                (elsewhere, None)
            }
            created => created?,
        };
        Ok(Self { file: file.into(), pending: Some(Pending { destination, temporary, replaced }) })
    }

    /// Returns a second handle to a file from [`Self::replacing`], for a writer that must own its
    /// handle.
    pub fn handle(&self) -> Arc<File> {
        self.file.clone()
    }

    /// Whether the output is still in a temporary file, waiting for [`Self::commit`].
    pub fn is_pending(&self) -> bool {
        self.pending.is_some()
    }

    /// Whether `path` is `/dev/stdout` or another name for standard output's descriptor.
    pub fn leads_to_standard_output(path: &Path) -> bool {
        let identity = |file: Metadata| (file.dev(), file.ino());
        let stdout = Self::standard_output().and_then(|stdout| stdout.file.metadata());
        let (Ok(file), Ok(stdout)) = (fs::metadata(path), stdout) else { return false };
        follow_symlinks(path).is_none() && identity(file) == identity(stdout)
    }

    /// Moves the temporary file to its destination, if it has not been moved yet. Later writes
    /// append to the file there.
    pub fn commit(&mut self) -> Result<()> {
        let Some(Pending { destination, temporary, replaced }) = self.pending.take() else {
            return Ok(());
        };
        let renamed = self.rename(temporary, &destination, replaced.as_ref());
        let committed = match renamed {
            Err(error) if replaced.is_some() && prevents_rename(&error) => {
                self.overwrite(&destination)
            }
            renamed => renamed,
        };
        committed.with_context(|| cannot_write(&destination))
    }

    fn rename(
        &self,
        temporary: Option<TempPath>,
        destination: &Path,
        replaced: Option<&Metadata>,
    ) -> io::Result<()> {
        let temporary = match temporary {
            Some(temporary) => temporary,
            None => link_in(folder_of(destination), &self.file)?,
        };
        if let Some(replaced) = replaced {
            // Errors are ignored, because only root may change the owner, and some file systems
            // have neither owners nor modes.
            let _ = fchown(&self.file, None, Some(replaced.gid()));
            let _ = fchown(&self.file, Some(replaced.uid()), None);
            let _ = self.file.set_permissions(Permissions::from_mode(replaced.mode() & 0o777));
            self.file.sync_data()?;
        }
        Ok(temporary.persist(destination)?)
    }

    /// Copies the output into the existing file, for when a rename is impossible. Unlike a rename,
    /// this is not atomic.
    fn overwrite(&mut self, destination: &Path) -> io::Result<()> {
        self.file.rewind()?;
        let mut file = OpenOptions::new().write(true).truncate(true).open(destination)?;
        io::copy(&mut &*self.file, &mut file)?;
        self.file = file.into();
        Ok(())
    }
}

impl Write for OutputFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// Whether `error` may mean that a writable file cannot be replaced by a rename. That happens if
/// its folder is write-protected, or if the file is a mount point, as it may be in a container.
fn prevents_rename(error: &io::Error) -> bool {
    use ErrorKind::{CrossesDevices, PermissionDenied, ReadOnlyFilesystem, ResourceBusy};
    matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem | ResourceBusy | CrossesDevices)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Follows any symbolic links and returns the final path, which need not exist. Returns `None` if
/// there are too many links, or if the path leads through `/proc` to an open descriptor, as
/// `/dev/stdout` does.
fn follow_symlinks(path: &Path) -> Option<PathBuf> {
    let mut path = path.to_path_buf();
    for _ in 0..=MAX_SYMLINKS {
        let folder = folder_of(&path);
        if statfs(folder).is_ok_and(|system| system.filesystem_type() == PROC_SUPER_MAGIC) {
            return None;
        }
        match fs::read_link(&path) {
            Ok(target) => path = folder.join(target),
            Err(_) => return Some(path),
        }
    }
    None
}

/// Creates a temporary file in `folder`, and returns the file and its name, if any. An unnamed file
/// is preferred, since it leaves nothing behind if the process is killed.
fn temporary_file_in(folder: &Path, mode: u32) -> io::Result<(File, Option<TempPath>)> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(mode).custom_flags(libc::O_TMPFILE);
    // `link_in` needs `/proc` to give the file a name later.
    if let Ok(file) = options.open(folder)
        && descriptor_path(&file).exists()
    {
        return Ok((file, None));
    }
    options.custom_flags(0).create_new(true);
    let named = tempfile::Builder::new()
        .prefix(TEMPORARY_PREFIX)
        .make_in(folder, |name| options.open(name));
    let (file, name) = named?.into_parts();
    Ok((file, Some(name)))
}

/// Gives a temporary name to a file that has none.
fn link_in(folder: &Path, file: &File) -> io::Result<TempPath> {
    let source = descriptor_path(file);
    let link =
        |name: &Path| Ok(linkat(AT_FDCWD, &source, AT_FDCWD, name, AtFlags::AT_SYMLINK_FOLLOW)?);
    Ok(tempfile::Builder::new().prefix(TEMPORARY_PREFIX).make_in(folder, link)?.into_temp_path())
}

fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}
