//! Opens the state store, which is either the local state directory or a cluster's etcd.

use crate::cluster::Cluster;
use crate::config::{Config, Runtime};
use crate::store::{Directory, Disk, Store};
use anyhow::{Context, Result};
use std::path::PathBuf;
use std::sync::Arc;

#[derive(Clone)]
pub(crate) struct StateStore {
    pub directory: Directory,
    pub store: Store,
    pub cluster: Option<Cluster>,
}

impl StateStore {
    /// Locks the state directory, and opens the store.
    pub fn open(config: &Config) -> Result<Self> {
        let path = state_dir(&config.runtime)?;
        let directory = Directory::lock(&path)?;
        Self::open_in(directory, config)
    }

    /// Opens the store in a state directory that this process has already locked.
    pub fn open_in(directory: Directory, config: &Config) -> Result<Self> {
        Self::open_with(directory, config, Directory::open_disk)
    }

    /// Opens the store for a take-over, in a way that leaves it readable by the old process.
    pub fn borrow(directory: Directory, config: &Config) -> Result<Self> {
        Self::open_with(directory, config, Directory::borrow_disk)
    }

    fn open_with(
        directory: Directory,
        config: &Config,
        open_disk: fn(&Directory) -> std::io::Result<Disk>,
    ) -> Result<Self> {
        let Some(cluster) = &config.cluster else {
            let store = Store(Arc::new(open_disk(&directory)?));
            return Ok(Self { directory, store, cluster: None });
        };
        let cluster = Cluster::join(cluster, &directory)?;
        // Allow binding addresses that the host does not have yet: a floating IP address is assigned only once this
        // instance is ready.
        crate::sys::allow_nonlocal_bind();
        Ok(Self { directory, store: cluster.store(), cluster: Some(cluster) })
    }
}

/// Returns the first path in an environment variable, if it is absolute. systemd may list several directories.
fn directory_from(variable: &str) -> Option<PathBuf> {
    let paths = std::env::var_os(variable)?;
    std::env::split_paths(&paths).next().filter(|path| path.is_absolute())
}

/// Returns the state directory. The first of these that is set applies: `state_dir`, `$STATE_DIRECTORY`,
/// `$XDG_STATE_HOME/mb2u` and `$HOME/.local/state/mb2u`.
pub(crate) fn state_dir(runtime: &Runtime) -> Result<PathBuf> {
    if let Some(directory) = runtime.state_dir.clone().or_else(|| directory_from("STATE_DIRECTORY"))
    {
        return Ok(directory);
    }
    let state_home = directory_from("XDG_STATE_HOME")
        .or_else(|| directory_from("HOME").map(|home| home.join(".local/state")))
        .context("cannot choose a default state directory without $HOME; set state_dir")?;
    Ok(state_home.join("mb2u"))
}

/// Returns `control_socket` if it is set, and otherwise `api` in `$RUNTIME_DIRECTORY` or in the state directory.
pub(crate) fn control_socket_path(runtime: &Runtime) -> Result<PathBuf> {
    if let Some(path) = &runtime.control_socket {
        return Ok(path.clone());
    }
    let directory = match directory_from("RUNTIME_DIRECTORY") {
        Some(directory) => directory,
        None => state_dir(runtime)?,
    };
    Ok(directory.join("api"))
}
