//! Describes the differences between two catalogs as events. An object's JSON has no key material,
//! so neither has a description.

use super::NewEvent;
use super::records::Subject;
use crate::config::{
    CallConfig, Catalog, Change, KeyConfig, Kind, Members, Name, Object, differences,
};
use crate::pipeline::srtp_key;
use serde::Serialize;
use serde_json::{Value, json};
use std::sync::Arc;

/// If more of a call's members than this change at once, they get one record together.
const MAX_MEMBER_RECORDS: usize = 16;
/// A longer value, such as a long list of areas, is cut to this many characters.
const MAX_VALUE_LEN: usize = 300;

/// What made a change.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Origin {
    Api,
    Reload,
}

/// The replacement of a key's material.
pub(crate) struct KeyReplacement {
    pub previous_fingerprint: Arc<str>,
    pub fingerprint: Arc<str>,
    /// `same_id` if handsets cannot tell the two keys apart.
    pub reason: Option<&'static str>,
}

impl KeyReplacement {
    /// Returns `None` if both keys encrypt alike.
    pub fn between(old: &KeyConfig, new: &KeyConfig) -> Option<Self> {
        let [old_srtp, new_srtp] = [old, new].map(srtp_key);
        let [previous_fingerprint, fingerprint] =
            [&old_srtp, &new_srtp].map(|key| Arc::from(key.fingerprint().to_string()));
        let neither_has_mki = !old_srtp.has_mki() && !new_srtp.has_mki();
        let is_mistaken = new.is_mistaken_for(old) || neither_has_mki;
        let reason = is_mistaken.then_some("same_id");
        (previous_fingerprint != fingerprint).then_some(Self {
            previous_fingerprint,
            fingerprint,
            reason,
        })
    }
}

pub(super) struct Changes {
    pub origin: Origin,
    pub before: Catalog,
    pub after: Catalog,
}

impl Changes {
    pub fn describe(&self, mut record: impl FnMut(NewEvent)) {
        let mut record = |event: NewEvent| record(event.with("origin", self.origin));
        // This list also has the objects that are unchanged themselves, but use a replaced key.
        for change in self.before.changes_to(&self.after) {
            let (kind, name) = change.subject();
            let [old, new] = [&self.before, &self.after].map(|catalog| catalog.all(kind).get(name));
            match (old, new) {
                (Some(old), Some(new)) => {
                    if !matches!(change, Change::Members(..)) {
                        self.describe_replacement(name, old, new, &mut record);
                    }
                    if let Some((old, new)) = old.as_call().zip(new.as_call()) {
                        describe_members(name, &old.members, &new.members, &mut record);
                    }
                }
                (None, Some(new)) => {
                    record(event_about("created", name, new).with("detail", summary(new)))
                }
                (Some(old), None) => record(event_about("removed", name, old)),
                (None, None) => {}
            }
        }
    }

    fn describe_replacement(
        &self,
        name: &Name,
        old: &Object,
        new: &Object,
        record: &mut impl FnMut(NewEvent),
    ) {
        let changed = changed_fields(&settings_of(old), &settings_of(new), |field, old, new| {
            format!("{field} from {} to {}", shortened(old), shortened(new))
        });
        if let Some(detail) = changed {
            record(event_about("changed", name, new).with("detail", detail));
        }
        for (field, key) in new.keys() {
            let old_key = old.keys().find(|(old_field, _)| *old_field == field);
            let old_key = old_key.and_then(|(_, key)| self.before.key(key));
            let keys = old_key.zip(self.after.key(key));
            let Some(replacement) = keys.and_then(|(old, new)| KeyReplacement::between(old, new))
            else {
                continue;
            };
            let mut event = event_about("key_changed", name, new);
            if new.kind() == Kind::Call {
                event.subject = Subject::KeysOfCall(name.clone());
            }
            let KeyReplacement { previous_fingerprint, fingerprint, reason } = replacement;
            let event = event.with("field", field).with("key", key).with("reason", reason);
            record(
                event
                    .with("fingerprint", fingerprint)
                    .with("previous_fingerprint", previous_fingerprint),
            );
        }
    }
}

fn event_about(kind: &'static str, name: &Name, object: &Object) -> NewEvent {
    match object {
        Object::Key(_) => NewEvent::of_other(kind).with("key", name),
        Object::Bearer(bearer) => NewEvent::of_bearer(kind, name, Some(bearer.area.clone())),
        Object::Call(_) => NewEvent::of_call(kind, name),
    }
}

/// Returns an object's settings as JSON, without a call's members.
fn settings_of(object: &Object) -> Value {
    match object {
        Object::Call(call) => json!(CallConfig { members: Members::default(), ..(**call).clone() }),
        Object::Bearer(bearer) => json!(bearer),
        Object::Key(key) => {
            let mut settings = json!(key);
            settings["fingerprint"] = srtp_key(key).fingerprint().to_string().into();
            // The user is personal data, and the fingerprint changes with it.
            settings["user"].take();
            settings
        }
    }
}

/// Returns the settings of a new object that most often explain a fault.
fn summary(object: &Object) -> String {
    let fields: &[&str] = match object.kind() {
        Kind::Key => &["fingerprint", "id", "mki"],
        Kind::Bearer => &["tmgi", "bmsc", "mb2c", "mbsmf", "gbr_kbps"],
        Kind::Call => &["group", "listen", "floor_listen", "from", "areas", "media_key"],
    };
    let settings = settings_of(object);
    let present = fields.iter().filter(|field| !settings[field].is_null());
    Vec::from_iter(present.map(|field| format!("{field} {}", shortened(&settings[field]))))
        .join(", ")
}

fn shortened(value: &Value) -> String {
    let text = if value.is_null() { "none".into() } else { value.to_string() };
    match text.char_indices().nth(MAX_VALUE_LEN) {
        Some((at, _)) => format!("{}…", &text[..at]),
        None => text,
    }
}

/// Describes each field that differs between two JSON objects. Returns `None` if none does.
fn changed_fields(
    old: &Value,
    new: &Value,
    describe: impl Fn(&str, &Value, &Value) -> String,
) -> Option<String> {
    let fields = new.as_object().into_iter().flatten();
    let changed = fields.filter(|(field, value)| old[field] != **value);
    let descriptions =
        Vec::from_iter(changed.map(|(field, value)| describe(field, &old[field], value)));
    (!descriptions.is_empty()).then(|| descriptions.join(", "))
}

/// Records which members have changed. Their values are left out, because they are personal data.
fn describe_members(call: &Name, old: &Members, new: &Members, record: &mut impl FnMut(NewEvent)) {
    let changes = Vec::from_iter(differences(old, new));
    if changes.len() > MAX_MEMBER_RECORDS {
        let added = changes.iter().filter(|change| change.old.is_none()).count();
        let removed = changes.iter().filter(|change| change.new.is_none()).count();
        let changed = changes.len() - added - removed;
        let detail = format!("members: {added} added, {removed} removed, {changed} changed");
        return record(NewEvent::of_call("changed", call).with("detail", detail));
    }
    for change in changes {
        let event = match change.old.zip(change.new) {
            Some((old, new)) => {
                let fields = changed_fields(&json!(old), &json!(new), |field, _, _| field.into());
                let Some(fields) = fields else { continue };
                NewEvent::of_call("changed", call).with("detail", fields)
            }
            None if change.new.is_some() => NewEvent::of_call("created", call),
            None => NewEvent::of_call("removed", call),
        };
        record(event.with("member", change.key));
    }
}
