//! The tables that exist only in the configuration file, and not in the API.

use super::model::number;
use super::values::{Endpoint, Host, LocalAddress, Name, PortRange};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::Value;
use std::path::PathBuf;

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Runtime {
    pub workers: Option<usize>,
    pub cores: Option<Vec<usize>>,
    pub batch_us: u32,
    pub stale_ms: u32,
    pub state_dir: Option<PathBuf>,
    pub control_socket: Option<PathBuf>,
    pub control_group: Option<String>,
    pub ports: Option<PortRange>,
    pub metrics: Option<Endpoint>,
    pub xdp_interface: Option<String>,
    pub xdp_mode: XdpMode,
}

/// How AF_XDP exchanges frames with the driver.
#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum XdpMode {
    /// Zero-copy mode if the driver offers it, and otherwise copy mode.
    Auto,
    /// Copy mode, whatever the driver offers.
    Copy,
}

impl Default for Runtime {
    fn default() -> Self {
        Self {
            workers: None,
            cores: None,
            batch_us: 2000,
            stale_ms: 1000,
            state_dir: None,
            control_socket: None,
            control_group: None,
            ports: None,
            metrics: None,
            xdp_interface: None,
            xdp_mode: XdpMode::Auto,
        }
    }
}

impl Runtime {
    /// Returns a warning if a setting is probably a mistake.
    pub fn warning(&self) -> Option<&'static str> {
        let name = self.control_socket.as_ref()?.to_str()?;
        let is_url = name.contains("://");
        let ends_in_port = name.rsplit(':').next().is_some_and(|port| port.parse::<u16>().is_ok());
        let is_address = is_url || (ends_in_port && !name.contains('/'));
        is_address.then_some(
            "control_socket looks like an address, but names a Unix socket's file; \
            for TCP, set `listen` in [api]",
        )
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Timers {
    pub map_repeat_ms: u32,
    pub silence_ms: u32,
    pub hang_time_ms: u32,
    pub unmap_repeat_ms: u32,
    pub unmap_repeats: u8,
    pub floor_repeats: u8,
    pub floor_repeat_ms: u32,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            map_repeat_ms: 500,
            silence_ms: 30_000,
            hang_time_ms: 1000,
            unmap_repeat_ms: 200,
            unmap_repeats: 3,
            floor_repeats: 0,
            floor_repeat_ms: 100,
        }
    }
}

/// The `[history]` table.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct HistoryConfig {
    /// Zero turns the history off.
    pub keep_days: u32,
    pub max_mib: u32,
    /// A relative path is in the state directory.
    pub file: PathBuf,
    /// Whether talkers' and members' IDs are stored.
    pub user_ids: bool,
}

impl HistoryConfig {
    pub const DEFAULT_FILE: &str = "history.sqlite";
}

impl Default for HistoryConfig {
    fn default() -> Self {
        Self { keep_days: 7, max_mib: 1024, file: Self::DEFAULT_FILE.into(), user_ids: true }
    }
}

/// The `[api]` table, which serves the control API on TCP.
#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ApiConfig {
    pub listen: Option<Endpoint>,
    pub token_file: Option<PathBuf>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
}

/// The `[cluster]` table: the etcd cluster that stores the state, and the name under which instances share it.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ClusterConfig {
    #[serde(deserialize_with = "one_or_more")]
    pub etcd: Vec<String>,
    pub name: Name,
    pub instance: Option<Name>,
    pub secret_file: PathBuf,
    #[serde(default = "number::<2>")]
    pub lease_s: u16,
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub user: Option<String>,
    pub password_file: Option<PathBuf>,
    pub health_url: Option<String>,
    /// A program and its arguments.
    pub on_role_change: Option<Vec<String>>,
    #[serde(default = "number::<10>")]
    pub role_change_timeout_s: u16,
    pub kubernetes_service: Option<String>,
}

impl ClusterConfig {
    pub(super) fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let optional =
            [&mut self.ca_file, &mut self.cert_file, &mut self.key_file, &mut self.password_file];
        optional.into_iter().flatten().chain([&mut self.secret_file])
    }
}

/// An `[mb2c]` table: a Diameter connection to a BM-SC, or to an agent in front of one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Mb2cConfig {
    #[serde(deserialize_with = "one_or_more")]
    pub peer: Vec<Host>,
    /// This is left out of the stored copy of the table, which other hosts and older versions read.
    #[serde(skip_serializing)]
    pub local_address: Option<LocalAddress>,
    pub origin_host: Name,
    pub origin_realm: Name,
    pub destination_realm: Option<Name>,
    pub destination_host: Option<Name>,
    #[serde(default = "number::<10>")]
    pub watchdog_s: u16,
    #[serde(default = "number::<30>")]
    pub heartbeat_s: u16,
    #[serde(default = "number::<5>")]
    pub timeout_s: u16,
}

/// Deserializes either a list, or a single value as a list of one.
pub(super) fn one_or_more<'de, D: Deserializer<'de>, T: de::DeserializeOwned>(
    from: D,
) -> Result<Vec<T>, D::Error> {
    let items = match Value::deserialize(from)? {
        Value::Array(items) => items,
        one => vec![one],
    };
    items.iter().map(|item| T::deserialize(item).map_err(de::Error::custom)).collect()
}
