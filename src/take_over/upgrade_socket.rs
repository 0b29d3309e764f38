//! The upgrade socket: the Unix socket in the state directory to which a new process connects to start a take-over.

use crate::store::Directory;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;

const NAME: &str = "take-over";

/// The listening upgrade socket. Its file stays when the process exits, and is replaced at the next start.
pub(crate) struct UpgradeSocket {
    pub(super) listener: Arc<UnixListener>,
    /// The open state directory. This descriptor holds the lock on the directory.
    pub(super) directory: Arc<File>,
}

/// Returns the socket's path. A Unix socket address has a short length limit, so a long path is replaced by one that
/// goes through the open directory's descriptor in `/proc`.
fn address(directory: &Path, opened: &File) -> PathBuf {
    let direct = directory.join(NAME);
    match SocketAddr::from_pathname(&direct) {
        Ok(_) => direct,
        Err(_) => format!("/proc/self/fd/{}/{NAME}", opened.as_raw_fd()).into(),
    }
}

impl UpgradeSocket {
    /// Creates the socket, with permissions that let only its owner connect.
    pub fn open(directory: &Directory) -> io::Result<Self> {
        let address = address(&directory.path, &directory.locked);
        // If an old socket file cannot be removed, the bind below fails and reports the error.
        let _ = fs::remove_file(&address);
        let listener = UnixListener::bind(&address)?;
        fs::set_permissions(address, fs::Permissions::from_mode(0o600))?;
        Ok(Self { listener: listener.into(), directory: directory.locked.clone() })
    }
}

pub(super) fn connect(directory: &Path) -> io::Result<UnixStream> {
    let opened = File::open(directory)?;
    UnixStream::connect(address(directory, &opened))
}
