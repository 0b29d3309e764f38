//! One change that the API makes to what is stored.

use crate::config::{Kind, Name};
use serde_json::Value;

pub(crate) enum Write {
    /// Replaces an object with all its members, or removes it.
    Object(Kind, Name, Option<Value>),
    /// Replaces one member, or all of an object but its members, if that is stored. So what is only
    /// the file's does not outlive it.
    Amend(Kind, Name, Option<Name>, Value),
    Member(Name, Name, Option<Value>),
    Hearing(Name, Name, Option<Value>),
    Ports(Name, [u16; 2]),
    /// The file's version of an object counts again.
    ForgetFileEdits(Kind, Name),
}

pub(super) fn without_members(value: &Value) -> Value {
    let fields = value.as_object().into_iter().flatten().filter(|field| field.0 != "members");
    fields.map(|(key, value)| (key, value.clone())).collect()
}
