//! An object as the API shows it.

use crate::config::{KeyConfig, Kind, Object};
use crate::pipeline::srtp_key;
use serde::{Serialize, Serializer};
use serde_json::Value;
use std::borrow::Cow;

/// Serializes like the object, with a `fingerprint` added to a key.
pub(crate) struct ShownObject<'a>(pub &'a Object);

#[derive(Serialize)]
struct ShownKey<'a> {
    #[serde(flatten)]
    key: &'a KeyConfig,
    fingerprint: String,
}

impl Serialize for ShownObject<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Object::Key(key) => {
                ShownKey { key, fingerprint: srtp_key(key).fingerprint().to_string() }
                    .serialize(serializer)
            }
            other => other.serialize(serializer),
        }
    }
}

/// Removes the field that [`ShownObject`] adds, so that a client can read a key, add new material, and put it back.
pub(super) fn without_fingerprint(kind: Kind, value: &Value) -> Cow<'_, Value> {
    let mut value = Cow::Borrowed(value);
    if kind == Kind::Key
        && value.get("fingerprint").is_some()
        && let Some(fields) = value.to_mut().as_object_mut()
    {
        fields.remove("fingerprint");
    }
    value
}
