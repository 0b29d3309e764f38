//! Reading the configuration again, which someone may be in the middle of writing, and changing to it.

use crate::api::{Access, Credentials};
use crate::config::{ApiConfig, ClusterConfig, Config, ConfigError};
use crate::runtime::Handle;
use anyhow::{Result, bail, ensure};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

/// A file that changes within this time is still being written.
const STILL_FOR: Duration = Duration::from_millis(100);
const MOST_TRIES: usize = 20;
/// Reading a file with this many objects and members leaves enough free memory to be worth giving
/// back, which takes time in proportion to the whole heap.
const LARGE_FILE: usize = 500;

/// What the controller does not know of the file in force.
pub(super) struct InForce {
    pub is_blank: bool,
    pub api: ApiConfig,
    pub cluster: Option<ClusterConfig>,
    pub access: Option<Access>,
}

impl InForce {
    /// Tells how many objects changed.
    pub fn change_to(&mut self, config: Config, handle: &Handle) -> Result<usize> {
        let (is_blank, credentials) = (config.is_blank, Credentials::read(&config.api)?);
        let fixed = |api: &ApiConfig| (api.listen, api.tls_cert.is_some());
        let needs_restart = fixed(&config.api) != fixed(&self.api);
        let has_another_cluster = config.cluster != self.cluster;
        let is_large = config.catalog.size() >= LARGE_FILE;
        let changes = handle.reload(config);
        if is_large {
            crate::sys::release_free_memory();
        }
        let changes = changes?;
        if has_another_cluster {
            tracing::warn!("[cluster] changes only with a restart");
        }
        self.is_blank = is_blank;
        if let Some((access, credentials)) = self.access.as_ref().zip(credentials) {
            access.renew(credentials);
        }
        if needs_restart {
            tracing::warn!("of [api], only the token and the certificate change without a restart");
        }
        Ok(changes)
    }
}

/// Half a file may be valid, and would take the other half off the air. `was_blank` is whether the
/// file in force had nothing in it.
pub(super) fn read_whole(
    file: Option<&Path>,
    was_blank: bool,
    load: impl Fn() -> Result<Config, ConfigError>,
) -> Result<Config> {
    let version = || {
        let metadata = file?.metadata().ok()?;
        Some((metadata.ino(), metadata.len(), metadata.modified().ok()))
    };
    for _ in 0..MOST_TRIES {
        let (before, config) = (version(), load());
        std::thread::sleep(STILL_FOR);
        if version() == before {
            let config = config?;
            ensure!(was_blank || !config.is_blank, "{}", Config::IS_EMPTY);
            return Ok(config);
        }
    }
    bail!("the file keeps changing; try again once it is written")
}
