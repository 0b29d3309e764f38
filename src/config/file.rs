//! Builds a [`Config`] from TOML text and command-line flags.

use super::error::{from_value, unknown_setting};
use super::key_file::{Fault, KeyFile, find_secret};
use super::source::Source;
use super::{
    ApiConfig, ClusterConfig, Config, ConfigError, FileDigests, Host, KeyConfig, Kind, LinkConfig,
    LinkId, Object, Problem, Protocol, text,
};
use serde_json::{Map, Value};
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

const TABLES: [&str; 10] =
    ["runtime", "api", "cluster", "timers", "history", "mb2c", "mbsmf", "keys", "bearers", "calls"];

/// A bearer with all the required settings except `bmsc`. Offline commands use it when the file has no bearer.
pub(crate) const SIMPLEST_BEARER: &str = r#"
tmgi = "00000199f907"
source = "192.0.2.4"
general_purpose = "239.10.0.1:40000"
general_purpose_ssrc = 0x11223344
subchannel_address = "239.10.0.2"
subchannel_ports = "40002-49999"
"#;

/// What a configuration is loaded for, which decides how it is checked and completed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// For `mb2u check`, which applies the rules for real sockets: a call that listens on an address other than
    /// loopback must name its sender in `from`.
    Live,
    /// Like `Live`, but key files are not read and host names are not looked up. A running sidecar does both later, and
    /// retries if they fail.
    Running,
    /// For converting captures: a default bearer is added if the file has none.
    Offline,
    /// For the library and `mb2u listen`, which open no sockets for the calls.
    Embedded,
}

/// Values from command-line flags, which take precedence over the file's.
#[derive(Clone, Default)]
pub(crate) struct Overrides {
    pub runtime: Map<String, Value>,
    pub timers: Map<String, Value>,
    /// Applied to every bearer in the file.
    pub bearer: Map<String, Value>,
}

impl Overrides {
    fn apply(&self, tables: &mut Map<String, Value>) {
        let merge = |table: &mut Value, values: &Map<String, Value>| {
            if let Some(table) = table.as_object_mut() {
                table.extend(values.clone());
            }
        };
        merge(&mut tables["runtime"], &self.runtime);
        merge(&mut tables["timers"], &self.timers);
        for bearer in tables["bearers"].as_object_mut().into_iter().flat_map(Map::values_mut) {
            merge(bearer, &self.bearer);
        }
    }

    /// Returns the flag that set the value at `path`, if a flag did.
    fn flag_for(&self, path: &[String]) -> Option<String> {
        let (values, setting) = match path {
            [table, setting] if table == "runtime" => (&self.runtime, setting),
            [table, setting] if table == "timers" => (&self.timers, setting),
            [table, _, setting] if table == "bearers" => (&self.bearer, setting),
            _ => return None,
        };
        values.contains_key(setting).then(|| format!("--{}", setting.replace('_', "-")))
    }
}

pub(super) fn parse(
    purpose: Purpose,
    file: Option<&Path>,
    text: &str,
    overrides: &Overrides,
) -> Result<Config, ConfigError> {
    let text = text::tidy(text);
    let source = Source::parse(file, &text)?;
    let mut tables = source.to_json();
    let is_blank = tables.is_empty();
    // A missing table counts as an empty one, except [cluster], whose presence turns clustering on.
    for table in TABLES.into_iter().filter(|table| *table != "cluster") {
        tables.entry(table).or_insert_with(|| Map::new().into());
    }
    let has_default_bearer =
        purpose == Purpose::Offline && tables["bearers"].as_object().is_some_and(Map::is_empty);
    if has_default_bearer {
        tables["bearers"]["default"] = Source::parse(None, SIMPLEST_BEARER)?.to_json().into();
        tables["bearers"]["default"]["bmsc"] = "127.0.0.1:6000".into();
    }
    overrides.apply(&mut tables);
    let mut unread = BTreeMap::new();
    for (name, key) in tables["keys"].as_object_mut().into_iter().flatten() {
        let locate = |problem: Problem| source.locate(problem.within(&["keys", name]));
        let key_file = KeyFile::take_from(key, file).map_err(locate)?;
        let Some(key_file) = key_file else { continue };
        if purpose == Purpose::Running {
            unread.insert(name.clone(), key_file);
        } else {
            *key = key_file.merged().map_err(|fault| match fault {
                Fault::Table(problem) => locate(problem),
                Fault::File(error) => error,
            })?;
        }
    }
    let config = build(purpose, file, &tables, unread).map(|mut config| {
        let ApiConfig { token_file, tls_cert, tls_key, .. } = &mut config.api;
        let cluster_files = config.cluster.iter_mut().flat_map(ClusterConfig::files);
        for path in [token_file, tls_cert, tls_key].into_iter().flatten().chain(cluster_files) {
            *path = find_secret(path, file);
        }
        if purpose == Purpose::Running {
            config.digests = FileDigests::new(&config.catalog);
        }
        Config { is_blank, has_default_bearer, ..config }
    });
    config.map_err(|problem| match overrides.flag_for(&problem.path) {
        Some(flag) => Problem::new(&flag, problem.message).into(),
        None => source.locate(problem),
    })
}

/// Validates the tables, and builds the configuration. `unread` has the key files that are read later, by key name.
fn build(
    purpose: Purpose,
    file: Option<&Path>,
    tables: &Map<String, Value>,
    mut unread: BTreeMap<String, KeyFile>,
) -> Result<Config, Problem> {
    if let Some(unknown) = tables.keys().find(|table| !TABLES.contains(&table.as_str())) {
        return Err(Problem::new(unknown, unknown_setting(unknown, TABLES.into_iter())));
    }
    let runtime = from_value(&tables["runtime"]).and_then(super::Runtime::validated);
    let timers = from_value(&tables["timers"]).and_then(super::Timers::validated);
    let api = from_value(&tables["api"]).and_then(ApiConfig::validated);
    let history = from_value(&tables["history"]).and_then(super::HistoryConfig::validated);
    let cluster =
        tables.get("cluster").map(|table| from_value(table).and_then(ClusterConfig::validated));
    let has_real_sockets = matches!(purpose, Purpose::Live | Purpose::Running);
    let mut config = Config {
        runtime: runtime.map_err(|problem| problem.within(&["runtime"]))?,
        api: api.map_err(|problem| problem.within(&["api"]))?,
        timers: timers.map_err(|problem| problem.within(&["timers"]))?,
        history: history.map_err(|problem| problem.within(&["history"]))?,
        catalog: super::Catalog::new(has_real_sockets),
        cluster: cluster.transpose().map_err(|problem| problem.within(&["cluster"]))?,
        ..Config::default()
    };
    let entries_of = |table: &str| {
        let wrong_shape =
            || Problem::new(table, format!("write each one as a table, [{table}.NAME]"));
        tables[table].as_object().ok_or_else(wrong_shape)
    };
    for protocol in Protocol::ALL {
        for (name, value) in entries_of(protocol.key())? {
            let locate = |problem: Problem| problem.within(&[protocol.key(), name]);
            let mut link = LinkConfig::parse(protocol, value).map_err(locate)?;
            if let LinkConfig::Mbsmf(mbsmf) = &mut link {
                for path in Arc::make_mut(mbsmf).files() {
                    *path = find_secret(path, file);
                }
            }
            let id = LinkId { protocol, name: name.as_str().into() };
            config.catalog.put_link(id, link).map_err(locate)?;
        }
    }
    for kind in Kind::ALL {
        let table = kind.plural();
        // `number` gives each placeholder grant its own TMGI and tunnel.
        for (number, (name, value)) in (0..=u16::MAX).cycle().zip(entries_of(table)?) {
            Object::parse(kind, value)
                .and_then(|object| match object {
                    Object::Key(key) => {
                        let unread = unread.remove(name).map(Box::new);
                        Ok(Object::Key(Arc::new(KeyConfig { unread, ..Arc::unwrap_or_clone(key) })))
                    }
                    Object::Bearer(bearer)
                        if purpose == Purpose::Offline && !bearer.is_active() =>
                    {
                        Ok(Object::Bearer(Arc::new(bearer.with_placeholder_grant(number))))
                    }
                    Object::Bearer(mut bearer) if purpose != Purpose::Running => {
                        let bmsc = bearer.bmsc.as_ref().map(Host::resolved).transpose();
                        Arc::make_mut(&mut bearer).bmsc =
                            bmsc.map_err(|error| Problem::new("bmsc", error))?;
                        Ok(Object::Bearer(bearer))
                    }
                    object => Ok(object),
                })
                .and_then(|object| config.catalog.put(name.as_str().into(), object))
                .map_err(|problem| problem.within(&[table, name]))?;
        }
    }
    Ok(config)
}
