//! The socket in the state directory, at which an heir asks.

use crate::store::Directory;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;

const NAME: &str = "take-over";

/// The file stays at the end, and is replaced at the next start.
pub(crate) struct Entrance {
    pub(super) listener: Arc<UnixListener>,
    /// The open state directory, which holds its lock.
    pub(super) directory: Arc<File>,
}

/// A socket's address is short, so a long path goes by the open directory.
fn address(path: &Path, opened: &File) -> PathBuf {
    let direct = path.join(NAME);
    match SocketAddr::from_pathname(&direct) {
        Ok(_) => direct,
        Err(_) => format!("/proc/self/fd/{}/{NAME}", opened.as_raw_fd()).into(),
    }
}

impl Entrance {
    /// Only its owner can connect to it.
    pub fn open(directory: &Directory) -> io::Result<Self> {
        let address = address(&directory.path, &directory.locked);
        // If this fails, so does binding.
        let _ = fs::remove_file(&address);
        let listener = UnixListener::bind(&address)?;
        fs::set_permissions(address, fs::Permissions::from_mode(0o600))?;
        Ok(Self { listener: listener.into(), directory: directory.locked.clone() })
    }
}

pub(super) fn knock(directory: &Path) -> io::Result<UnixStream> {
    let opened = File::open(directory)?;
    UnixStream::connect(address(directory, &opened))
}
