//! The configuration: its model, how a file is read, and what makes it valid.

mod bearer;
mod catalog;
mod digests;
mod error;
mod file;
mod general_purpose;
mod indexes;
mod key_changes;
mod key_file;
mod listening;
mod loops;
mod mbs_area;
mod mbsmf;
mod members;
mod model;
mod object;
mod protocol;
mod rules;
mod settings;
mod source;
mod summary;
mod text;
mod urgency;
mod validate;
mod values;

pub(crate) use bearer::{BearerConfig, BearerRequest, Grant, TunnelAddress};
pub(crate) use catalog::Catalog;
pub(crate) use digests::FileDigests;
pub use error::ConfigError;
pub(crate) use error::{Problem, from_value, hide_keys};
pub(crate) use file::{Overrides, Purpose, SIMPLEST_BEARER};
pub(crate) use general_purpose::{GeneralPurposeStatus, ReportedBearer};
pub(crate) use key_file::KeyFile;
pub(crate) use listening::Tmgis;
pub(crate) use mbs_area::{Cell, MbsArea, Plmn, TrackingArea};
pub(crate) use mbsmf::{MbsmfConfig, Url};
pub(crate) use members::{Difference, Members, differences};
pub(crate) use model::{CallConfig, KeyConfig, MemberConfig};
pub(crate) use object::{Change, Kind, Object};
pub(crate) use protocol::{LinkConfig, LinkConfigs, LinkId, Protocol};
pub(crate) use settings::{
    ApiConfig, ClusterConfig, HistoryConfig, Mb2cConfig, Runtime, Timers, XdpMode,
};
pub(crate) use summary::FileSummary;
pub(crate) use text::{from_utf_16, read as read_text, token_in};
pub use urgency::Urgency;
pub(crate) use values::{
    Compression, Hex, Host, Inlet, MbsMode, Multiplex, Name, PortRange, RocMode, Sender, System,
};

use std::path::Path;

/// Limits well above real use, which keep time and memory bounded.
pub(crate) mod limits {
    pub const FILE_OCTETS: u64 = 32 << 20;
    pub const FILE_TABLES: usize = 400_000;
    pub const FILE_VALUES: usize = 1_500_000;
    pub const KEYS: usize = 2_500_000;
    pub const BEARERS: usize = 20_000;
    pub const CALLS: usize = 200_000;
    pub const USERS: usize = 2_500_000;
    pub const MEMBERS: usize = 4096;
    pub const AREAS_OF_A_CALL: usize = 256;
    pub const TMGIS_OF_A_MEMBER: usize = 256;
    /// The number of `[mb2c]` tables, and also the number of `[mbsmf]` tables.
    pub const TABLES_OF_A_PROTOCOL: usize = 64;
    pub const NAME_OCTETS: usize = 255;
}

/// A valid configuration, in the format that `mb2u run` reads.
#[derive(Clone, Default)]
pub struct Config {
    pub(crate) runtime: Runtime,
    pub(crate) api: ApiConfig,
    pub(crate) timers: Timers,
    pub(crate) history: HistoryConfig,
    pub(crate) cluster: Option<ClusterConfig>,
    pub(crate) catalog: Catalog,
    /// The digests of the file's objects. Empty unless the configuration was loaded for a running sidecar.
    pub(crate) digests: FileDigests,
    /// Whether the text had nothing in it but comments.
    pub(crate) is_blank: bool,
    /// Whether the only bearer is a default one, added for an offline command because the file has none.
    pub(crate) has_default_bearer: bool,
}

impl Config {
    pub(crate) const IS_EMPTY: &str =
        "the file is empty; to remove all of its objects, leave a line such as [calls] in it";

    /// Reads and validates a configuration file. Key files with relative paths are looked for beside it.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::load_for(Purpose::Embedded, Some(path.as_ref()), &Overrides::default())
    }

    /// Parses and validates a configuration from TOML text.
    pub fn from_toml(text: &str) -> Result<Self, ConfigError> {
        Self::from_toml_for(Purpose::Embedded, text)
    }

    pub(crate) fn from_toml_for(purpose: Purpose, text: &str) -> Result<Self, ConfigError> {
        file::parse(purpose, None, text, &Overrides::default())
    }

    pub(crate) fn load_for(
        purpose: Purpose,
        path: Option<&Path>,
        overrides: &Overrides,
    ) -> Result<Self, ConfigError> {
        let text = path.map(text::read).transpose()?.unwrap_or_default();
        file::parse(purpose, path, &text, overrides)
    }
}
