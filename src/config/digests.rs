//! Digests of the objects in a configuration file. They tell whether this process's file defines an object in the same
//! way as another process's file did.

use super::file::SIMPLEST_BEARER;
use super::source::Source;
use super::{Catalog, FileSummary, KeyConfig, Kind, LinkId, Name, Object};
use ring::digest;
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// The digest of a key whose key file cannot be read. It matches every other digest.
pub(super) const UNKNOWN: u64 = 0;
/// The fields of bearers and calls that may hold addresses of the instance's own host, or of the server beside it.
const HOST_FIELDS: [&str; 7] = [
    "outer_source",
    "listen",
    "floor_listen",
    "from",
    "floor_from",
    "unicast_from",
    "unicast_floor_from",
];

/// The digest of each object in the file, by kind and name. Only fields that differ from their defaults are hashed, so
/// a digest changes neither with the way the object is written nor when a new version adds a field.
#[derive(Clone, Default)]
pub(crate) struct FileDigests([BTreeMap<Name, Digests>; 3]);

#[derive(Clone, Copy)]
struct Digests {
    whole: u64,
    /// This leaves out [`HOST_FIELDS`], so it should be the same on all instances of a cluster.
    shared: u64,
}

impl FileDigests {
    pub(super) fn new(file: &Catalog) -> Self {
        Self(Kind::ALL.map(|kind| {
            let defaults = default_fields(kind);
            let entry = |(name, object): (&Name, _)| (name.clone(), digests_of(object, &defaults));
            file.all(kind).iter().map(entry).collect()
        }))
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(BTreeMap::is_empty)
    }

    pub fn of(&self, kind: Kind, name: &str) -> Option<u64> {
        self.0[kind as usize].get(name).map(|digests| digests.whole)
    }

    /// Summarizes what must be the same in the files of all instances. Of an `[mb2c]` or `[mbsmf]` table, that is
    /// only its name.
    pub fn summary<'a>(&self, links: impl Iterator<Item = &'a LinkId>) -> FileSummary {
        let objects = Kind::ALL.into_iter().flat_map(|kind| {
            let path = move |name: &Name| format!("{}.{name}", kind.plural());
            self.0[kind as usize].iter().map(move |(name, digests)| (path(name), digests.shared))
        });
        let tables = links.map(|link| (link.to_string(), UNKNOWN));
        FileSummary::new(objects.chain(tables).collect())
    }

    /// Whether the file defines this object, and its digest matches `other`.
    pub fn matches(&self, kind: Kind, name: &str, other: u64) -> bool {
        self.of(kind, name).is_some_and(|own| own == other || own == UNKNOWN || other == UNKNOWN)
    }
}

/// Returns a minimal object of this kind as JSON, in which every optional field has its default.
fn default_fields(kind: Kind) -> Value {
    let table = match kind {
        Kind::Key => json!({}),
        Kind::Bearer => {
            Source::parse(None, SIMPLEST_BEARER).map_or(json!({}), |source| source.to_json().into())
        }
        Kind::Call => json!({
            "group": "g", "listen": "127.0.0.1:1", "members": { "m": { "media": "127.0.0.1:1" } }
        }),
    };
    json!(Object::parse(kind, &table).ok())
}

fn drop_defaults(fields: &mut Value, defaults: &Value) {
    if let Some(fields) = fields.as_object_mut() {
        fields.retain(|field, value| *value != defaults[field] && *value != json!({}));
    }
}

fn digests_of(object: &Object, defaults: &Value) -> Digests {
    let mut context = digest::Context::new(&digest::SHA256);
    let mut fields = json!(object);
    if let Object::Key(key) = object {
        let from_key_file = match &key.unread {
            Some(file) => {
                let Some(key) = file.read_if_regular_file() else {
                    return Digests { whole: UNKNOWN, shared: UNKNOWN };
                };
                Some(key)
            }
            None => None,
        };
        let key = from_key_file.as_ref().unwrap_or(&**key);
        // The secrets are left out of the JSON, so they are hashed separately.
        let KeyConfig { master_key, master_salt, key: ts_33_180_key, rand, .. } = key;
        let secrets = [master_key, master_salt, ts_33_180_key, rand];
        for secret in secrets.into_iter().flatten() {
            context.update(&secret.0);
        }
        fields = json!(key);
    }
    let members = fields.get_mut("members").and_then(Value::as_object_mut);
    let members = members.into_iter().flat_map(|members| members.values_mut());
    for member in members {
        // "m" is the one member of the minimal call in `default_fields`.
        drop_defaults(member, &defaults["members"]["m"]);
    }
    drop_defaults(&mut fields, defaults);
    let digest_with = |fields: &Value| {
        let mut context = context.clone();
        context.update(fields.to_string().as_bytes());
        u64::from_be_bytes(crate::wire::octets(context.finish().as_ref(), 0))
    };
    let whole = digest_with(&fields);
    if let Some(fields) = fields.as_object_mut() {
        fields.retain(|field, _| !HOST_FIELDS.contains(&field.as_str()));
    }
    Digests { whole, shared: digest_with(&fields) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Config, Purpose};

    /// If a new version changed the digests, an upgrade would discard the stored API edits to the file's objects.
    #[test]
    fn digests_ignore_explicit_defaults_and_stay_the_same_across_versions() {
        assert!(Kind::ALL.into_iter().all(|kind| default_fields(kind).is_object()));
        let of = |more: Value| {
            let mut table = json!({ "group": "sip:a@x", "listen": "127.0.0.1:5000" });
            table.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
            digests_of(&Object::parse(Kind::Call, &table).unwrap(), &default_fields(Kind::Call))
                .whole
        };
        let hashed =
            digest::digest(&digest::SHA256, br#"{"group":"sip:a@x","listen":"127.0.0.1:5000"}"#);
        assert_eq!(of(json!({})).to_be_bytes(), hashed.as_ref()[..8]);
        assert_eq!(of(json!({})), of(json!({ "priority": 0, "packet_ms": 20 })));
        assert_ne!(of(json!({})), of(json!({ "priority": 1 })));
        assert_ne!(of(json!({})), of(json!({ "members": { "m": { "media": "127.0.0.1:1" } } })));
    }

    #[test]
    fn summaries_name_every_difference_except_the_addresses_of_the_host() {
        let summary = |key: &str, listen: &str, more: &str| {
            let salt = "11".repeat(12);
            let text = format!(
                "keys.k = {{ master_key = '{}', master_salt = '{salt}' }}\n\
                 calls.c = {{ group = 'g', listen = '{listen}:5004', areas = [] }}\n{more}",
                key.repeat(16)
            );
            let config = Config::from_toml_for(Purpose::Running, &text).unwrap();
            config.digests.summary(config.catalog.links().keys())
        };
        let own = summary("22", "127.0.0.1", "");
        assert_eq!(own.digest, summary("22", "127.0.0.2", "").digest);
        let table =
            "mb2c.core = { peer = '127.0.0.1:3868', origin_host = 'a', origin_realm = 'b' }";
        let other = summary("33", "127.0.0.1", table);
        let expected =
            ["keys.k is defined differently", "mb2c.core is missing from this instance's file"];
        assert_eq!(own.differences(&other), expected);
        assert_eq!(other.differences(&own)[1], "mb2c.core is only in this instance's file");
        assert_eq!(own.differences(&other.without_objects()).len(), 1);
    }
}
