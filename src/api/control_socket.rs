//! The API's Unix socket, and who may open it.

use anyhow::{Context, Result, ensure};
use nix::unistd::Group;
use socket2::{Domain, SockAddr, Socket, Type};
use std::fs::{self, Permissions};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, chown};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

/// Removes the socket when dropped.
pub(super) struct SocketFile(Option<PathBuf>);

impl SocketFile {
    pub fn of(path: &Path) -> Self {
        Self(Some(path.into()))
    }

    /// Another process serves it now.
    pub fn leave(mut self) {
        self.0 = None;
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // One that is left behind is replaced at the next start.
        let _ = self.0.as_ref().map(fs::remove_file);
    }
}

/// Nobody can connect before `listen`, so the mode is never too wide.
pub(super) fn bind(path: &Path, group: Option<&str>) -> Result<(Socket, SocketFile)> {
    if let Ok(existing) = fs::symlink_metadata(path) {
        ensure!(existing.file_type().is_socket(), "a file of another kind is there");
        ensure!(UnixStream::connect(path).is_err(), "another process is serving it");
        fs::remove_file(path)?;
    }
    path.parent().map(fs::create_dir_all).transpose()?;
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

pub(super) fn restrict(path: &Path, group: Option<&str>) -> Result<()> {
    group.map(|group| give_to(group, path)).transpose()?;
    Ok(fs::set_permissions(
        path,
        Permissions::from_mode(if group.is_some() { 0o660 } else { 0o600 }),
    )?)
}

/// Whether two paths lead to one socket.
pub(super) fn is_same(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
    identity(one).is_some_and(|one| Some(one) == identity(other))
}

fn give_to(group: &str, path: &Path) -> Result<()> {
    let id = match group.parse() {
        Ok(id) => id,
        Err(_) => {
            let missing = || format!("control_group: there is no group {group:?}");
            Group::from_name(group)?.with_context(missing)?.gid.as_raw()
        }
    };
    // The systemd unit forbids chown, and its `Group=` makes that needless.
    if fs::metadata(path)?.gid() != id {
        chown(path, None, Some(id)).with_context(|| {
            format!("control_group: cannot give it to {group:?}; run mb2u with that group")
        })?;
    }
    let is_closed = |directory: &&Path| {
        let may_enter = |it: fs::Metadata| it.mode() & if it.gid() == id { 0o010 } else { 0o001 };
        directory.metadata().is_ok_and(|it| may_enter(it) == 0)
    };
    if let Some(directory) = path.canonicalize()?.ancestors().skip(1).find(is_closed) {
        tracing::warn!(
            ?directory,
            "control_group cannot enter this, and so cannot reach the socket; put control_socket elsewhere"
        );
    }
    Ok(())
}
