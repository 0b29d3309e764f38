//! Reloading the configuration file, which someone may still be writing, and applying it.

use crate::api::{Access, Credentials};
use crate::config::{ApiConfig, ClusterConfig, Config, ConfigError, HistoryConfig};
use crate::runtime::Handle;
use anyhow::{Result, bail, ensure};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

/// A file that changes within this time is assumed to be still being written.
const STABLE_FOR: Duration = Duration::from_millis(100);
const MAX_TRIES: usize = 20;
/// The number of objects and members from which a file counts as large. Free heap is released to the system only after
/// a large file has been parsed, because that takes time in proportion to the whole heap.
const LARGE_FILE: usize = 500;

/// The parts of the applied configuration that the control thread does not keep.
pub(super) struct AppliedConfig {
    /// Whether the applied file held nothing but comments.
    pub is_blank: bool,
    pub api: ApiConfig,
    pub cluster: Option<ClusterConfig>,
    pub history: HistoryConfig,
    pub access: Option<Access>,
}

impl AppliedConfig {
    /// Applies `config`, and returns the number of objects that changed.
    pub fn apply(&mut self, config: Config, handle: &Handle) -> Result<usize> {
        let is_blank = config.is_blank;
        let credentials = Credentials::read(&config.api)?;
        let api_needs_restart = config.api.listen != self.api.listen
            || config.api.tls_cert.is_some() != self.api.tls_cert.is_some();
        let has_cluster_changed = config.cluster != self.cluster;
        let has_history_changed = config.history != self.history;
        let is_large = config.catalog.size() >= LARGE_FILE;
        let outcome = handle.reload(config);
        // The memory is released even if the reload was refused.
        if is_large {
            crate::sys::release_free_memory();
        }
        let changes = outcome?;
        if has_cluster_changed {
            tracing::warn!(
                "the changes to [cluster] were not applied; [cluster] changes only with a restart"
            );
        }
        if has_history_changed {
            tracing::warn!(
                "the changes to [history] were not applied; [history] changes only with a restart or a take-over"
            );
        }
        self.is_blank = is_blank;
        if let Some((access, credentials)) = self.access.as_ref().zip(credentials) {
            access.renew(credentials);
        }
        if api_needs_restart {
            tracing::warn!(
                "the change to the address or the use of TLS in [api] was not applied; \
                 only the token and the certificate change without a restart"
            );
        }
        Ok(changes)
    }
}

/// Loads the configuration once the file has stopped changing. A half-written file may be valid, and applying it would
/// stop the calls in its missing half. A file with nothing but comments is refused unless `may_be_blank`.
pub(super) fn load_when_stable(
    file: Option<&Path>,
    may_be_blank: bool,
    load: impl Fn() -> Result<Config, ConfigError>,
) -> Result<Config> {
    let version = || {
        let metadata = file?.metadata().ok()?;
        Some((metadata.ino(), metadata.len(), metadata.modified().ok()))
    };
    for _ in 0..MAX_TRIES {
        let before = version();
        let config = load();
        std::thread::sleep(STABLE_FOR);
        if version() == before {
            let config = config?;
            ensure!(may_be_blank || !config.is_blank, "{}", Config::IS_EMPTY);
            return Ok(config);
        }
    }
    bail!("the configuration file keeps changing; try again once it is written")
}
