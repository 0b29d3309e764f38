//! The control API's Unix socket, and its permissions.

use anyhow::{Context, Result, ensure};
use nix::unistd::Group;
use socket2::{Domain, SockAddr, Socket, Type};
use std::fs::{self, Permissions};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, chown};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

/// Removes the socket's file when dropped.
pub(super) struct SocketFile(Option<PathBuf>);

impl SocketFile {
    pub fn of(path: &Path) -> Self {
        Self(Some(path.into()))
    }

    /// Keeps the file, because another process now serves the socket.
    pub fn disown(mut self) {
        self.0 = None;
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if let Some(path) = &self.0 {
            // A failure is harmless: a leftover file is replaced at the next start.
            let _ = fs::remove_file(path);
        }
    }
}

/// Binds the socket and restricts its permissions. The caller calls `listen` afterwards, so nobody can connect while
/// the permissions are still too wide.
pub(super) fn bind(path: &Path, group: Option<&str>) -> Result<(Socket, SocketFile)> {
    if let Ok(existing) = fs::symlink_metadata(path) {
        ensure!(existing.file_type().is_socket(), "the path exists, and is not a socket");
        ensure!(UnixStream::connect(path).is_err(), "another process is serving this socket");
        fs::remove_file(path)?;
    }
    if let Some(directory) = path.parent() {
        fs::create_dir_all(directory)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(
        &SockAddr::unix(path)
            .context("the path is too long for a socket; set a shorter control_socket")?,
    )?;
    let file = SocketFile::of(path);
    restrict(path, group)?;
    socket.set_nonblocking(true)?;
    Ok((socket, file))
}

/// Lets only the socket's owner connect to it, and also the members of `group` if one is given.
pub(super) fn restrict(path: &Path, group: Option<&str>) -> Result<()> {
    if let Some(group) = group {
        set_group(group, path)?;
    }
    Ok(fs::set_permissions(
        path,
        Permissions::from_mode(if group.is_some() { 0o660 } else { 0o600 }),
    )?)
}

/// Whether two paths lead to the same socket file.
pub(super) fn is_same(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    identity(one).is_some_and(|one| Some(one) == identity(other))
}

fn set_group(group: &str, path: &Path) -> Result<()> {
    let id = match group.parse() {
        Ok(id) => id,
        Err(_) => {
            let missing = || format!("control_group: there is no group {group:?}");
            Group::from_name(group)?.with_context(missing)?.gid.as_raw()
        }
    };
    // The systemd unit forbids chown, but with its `Group=` setting the socket already has the right group.
    if fs::metadata(path)?.gid() != id {
        chown(path, None, Some(id)).with_context(|| {
            format!(
                "control_group: cannot give the socket to group {group:?}; run mb2u with that group"
            )
        })?;
    }
    let shuts_group_out = |directory: &&Path| {
        directory.metadata().is_ok_and(|metadata| {
            // The permission to enter a directory is its execute bit, either for its group or for others.
            let execute_bit = if metadata.gid() == id { 0o010 } else { 0o001 };
            metadata.mode() & execute_bit == 0
        })
    };
    if let Some(directory) = path.canonicalize()?.ancestors().skip(1).find(shuts_group_out) {
        tracing::warn!(
            ?directory,
            "control_group cannot enter this directory, and so cannot reach the socket; put control_socket elsewhere"
        );
    }
    Ok(())
}
