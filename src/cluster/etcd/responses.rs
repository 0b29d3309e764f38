//! etcd's responses. In the JSON of its gateway, byte strings are in base64, integers are strings, and fields that are
//! zero or empty are omitted.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Deserializer, de};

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
pub(crate) struct Page {
    pub header: Header,
    pub kvs: Vec<Entry>,
    pub more: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Outcome {
    pub header: Header,
    pub succeeded: bool,
    pub responses: Vec<Response>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Response {
    pub response_range: Option<Page>,
    pub response_txn: Option<Outcome>,
}

impl Outcome {
    /// Whether every comparison succeeded, including those of nested transactions.
    pub fn has_all_succeeded(&self) -> bool {
        let mut inner = self.responses.iter().filter_map(|response| response.response_txn.as_ref());
        self.succeeded && inner.all(Self::has_all_succeeded)
    }

    /// Returns the entries that each read of the transaction found, in the order of the reads.
    pub fn found(self) -> Vec<Vec<Entry>> {
        let found = |response: Response| match (response.response_range, response.response_txn) {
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
    /// The lease's time to live in seconds, which may be longer than was asked for. It is zero once it has expired.
    #[serde(rename = "TTL", deserialize_with = "integer")]
    pub seconds: i64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Changes {
    /// Whether etcd has cancelled the watch, for example because its start revision has been compacted.
    pub canceled: bool,
    pub cancel_reason: String,
    /// This is nonzero if the watch was cancelled because of a compaction.
    #[serde(deserialize_with = "integer")]
    pub compact_revision: i64,
    pub events: Vec<Change>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Change {
    /// `DELETE` for a deletion. etcd omits the field for a put.
    #[serde(rename = "type")]
    pub kind: String,
    pub kv: Entry,
}

impl Change {
    pub fn is_removal(&self) -> bool {
        self.kind == "DELETE"
    }
}
