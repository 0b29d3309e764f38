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
        Self::open_in(Directory::lock(&state_dir(&config.runtime)?)?, config)
    }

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
    std::env::split_paths(&std::env::var_os(variable)?).next().filter(|path| path.is_absolute())
}

pub(crate) fn state_dir(runtime: &Runtime) -> Result<PathBuf> {
    let xdg = || {
        directory_from("XDG_STATE_HOME")
            .or_else(|| Some(directory_from("HOME")?.join(".local/state")))
    };
    let directory = runtime.state_dir.clone().or_else(|| directory_from("STATE_DIRECTORY"));
    directory
        .or_else(|| Some(xdg()?.join("mb2u")))
        .context("there is no home directory; set state_dir")
}

pub(crate) fn control_socket_path(runtime: &Runtime) -> Result<PathBuf> {
    match &runtime.control_socket {
        Some(path) => Ok(path.clone()),
        None => Ok(directory_from("RUNTIME_DIRECTORY")
            .map_or_else(|| state_dir(runtime), Ok)?
            .join("api")),
    }
}
