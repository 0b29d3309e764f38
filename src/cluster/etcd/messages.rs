//! etcd's messages, in the JSON of its gateway: octets are in base64, integers are text, and what is
//! zero or empty is left out.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Deserializer, de};
use serde_json::{Value, json};

/// etcd takes 128 operations in a transaction, less those of the transactions around it.
const MOST_AT_A_LEVEL: usize = 40;

fn octets<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
    STANDARD.decode(String::deserialize(from)?).map_err(de::Error::custom)
}

fn text<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    Ok(String::from_utf8_lossy(&octets(from)?).into())
}

fn integer<'de, D: Deserializer<'de>>(from: D) -> Result<i64, D::Error> {
    String::deserialize(from)?.parse().map_err(de::Error::custom)
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Entry {
    #[serde(deserialize_with = "text")]
    pub key: String,
    #[serde(deserialize_with = "octets")]
    pub value: Vec<u8>,
    #[serde(deserialize_with = "integer")]
    pub mod_revision: i64,
    #[serde(deserialize_with = "integer")]
    pub lease: i64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Header {
    #[serde(deserialize_with = "integer")]
    pub revision: i64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Range {
    pub header: Header,
    pub kvs: Vec<Entry>,
    pub more: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Outcome {
    pub header: Header,
    pub succeeded: bool,
    responses: Vec<Response>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Response {
    response_range: Option<Range>,
    response_txn: Option<Outcome>,
}

impl Outcome {
    /// Whether every comparison held, in the transactions within too.
    pub fn has_all_succeeded(&self) -> bool {
        let mut inner = self.responses.iter().filter_map(|it| it.response_txn.as_ref());
        self.succeeded && inner.all(Self::has_all_succeeded)
    }

    /// What each read found, in order.
    pub fn found(self) -> Vec<Vec<Entry>> {
        let found = |it: Response| match (it.response_range, it.response_txn) {
            (Some(range), _) => vec![range.kvs],
            (None, inner) => inner.map(Self::found).unwrap_or_default(),
        };
        self.responses.into_iter().flat_map(found).collect()
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Lease {
    #[serde(rename = "ID", deserialize_with = "integer")]
    pub id: i64,
    /// Zero once it has run out.
    #[serde(rename = "TTL", deserialize_with = "integer")]
    pub seconds: i64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Changes {
    /// As when the revision has been compacted away.
    pub canceled: bool,
    pub events: Vec<Change>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Change {
    /// Left out for a put.
    #[serde(rename = "type")]
    kind: String,
    pub kv: Entry,
}

impl Change {
    pub fn is_removal(&self) -> bool {
        self.kind == "DELETE"
    }
}

/// One of a stream. Without a result it is an error.
#[derive(Deserialize)]
pub(crate) struct Streamed<T> {
    pub result: Option<T>,
}

pub(crate) fn encode(octets: impl AsRef<[u8]>) -> String {
    STANDARD.encode(octets)
}

/// The keys from `first` on that start with `prefix`, which ends in a slash.
pub(crate) fn span(prefix: &str, first: &str) -> Value {
    json!({ "key": encode(first), "range_end": encode(format!("{}0", prefix.trim_end_matches('/'))) })
}

pub(crate) fn get(key: &str) -> Value {
    json!({ "request_range": { "key": encode(key) } })
}

pub(crate) fn get_all(prefix: &str) -> Value {
    json!({ "request_range": span(prefix, prefix) })
}

/// With no `lease`, that is zero.
pub(crate) fn put(key: &str, value: &[u8], lease: i64) -> Value {
    json!({ "request_put": { "key": encode(key), "value": encode(value), "lease": lease.to_string() } })
}

pub(crate) fn remove(key: &str) -> Value {
    json!({ "request_delete_range": { "key": encode(key) } })
}

/// Revision zero is that of a key which is not there.
pub(crate) fn is_as_of(key: &str, revision: i64) -> Value {
    json!({ "key": encode(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision.to_string() })
}

pub(crate) fn is_below(key: &str, value: &str) -> Value {
    json!({ "key": encode(key), "target": "VALUE", "result": "LESS", "value": encode(value) })
}

/// Many operations go in transactions of their own within it.
pub(crate) fn transaction(
    compare: Vec<Value>,
    mut success: Vec<Value>,
    failure: Vec<Value>,
) -> Value {
    while success.len() > MOST_AT_A_LEVEL {
        let mut rest = success.into_iter().peekable();
        let lot =
            || rest.peek().is_some().then(|| Value::from_iter(rest.by_ref().take(MOST_AT_A_LEVEL)));
        let wrap = |lot| Value::from_iter([("request_txn", Value::from_iter([("success", lot)]))]);
        success = std::iter::from_fn(lot).map(wrap).collect();
    }
    Value::from_iter([("compare", compare), ("success", success), ("failure", failure)])
}

/// An operation. It counts as a failed comparison if the key is there.
pub(crate) fn create(key: &str, value: &[u8]) -> Value {
    json!({ "request_txn": transaction(vec![is_as_of(key, 0)], vec![put(key, value, 0)], vec![]) })
}
