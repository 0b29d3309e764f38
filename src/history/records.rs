//! The records of the history. The doc comments on the fields of [`BurstRecord`] and
//! [`EventRecord`] become the descriptions in the API's OpenAPI document.

use super::{Cursor, Time};
use crate::config::{Name, Urgency};
use crate::pipeline::Event;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::borrow::Cow;
use std::collections::BTreeMap;

/// The most calls that an `unknown_sender` event names.
pub(crate) const MAX_NAMED_CALLS: usize = 16;

/// One talk burst in one area. The packet counts are of speech, and `packets_in` equals
/// `packets_broadcast` plus the sum of `not_broadcast`.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Burst")]
pub(crate) struct BurstRecord {
    /// Pass this as `after` to read the records that follow this one.
    #[schemars(with = "String")]
    pub cursor: Cursor,
    /// The call's name.
    pub call: String,
    /// The call's MCPTT group ID.
    pub group: String,
    /// The area's name.
    pub area: String,
    /// The last bearer that the conversation had during the burst, if it had one.
    pub bearer: Option<String>,
    /// When the Floor Taken or the first speech packet arrived.
    pub start: Time,
    /// When the last speech packet or the floor message that ended the burst arrived.
    pub end: Time,
    /// Whether the burst is still going on.
    pub in_progress: bool,
    /// The user ID that Floor Taken gave, if any. It is always null with `user_ids = false`.
    pub talker: Option<String>,
    /// The SSRC of the speech or, if no speech arrived, the one that Floor Taken gave.
    pub ssrc: Option<u32>,
    /// The conversation's highest urgency during the burst.
    pub urgency: Urgency,
    /// The fingerprint of the call's `media_key`, or null if mb2u did not encrypt the speech.
    pub key_fingerprint: Option<String>,
    /// How many of the call's members were in the area's coverage when the burst began.
    pub listeners: u32,
    /// Speech packets that arrived, without duplicates.
    pub packets_in: u32,
    /// Speech packets that were put on a bearer whose BM-SC was reachable.
    pub packets_broadcast: u32,
    /// Speech packets that at least one of the call's members, in any area, needed by unicast.
    pub packets_unicast: u32,
    /// Datagrams for the call's members, in any area, that an overloaded worker dropped during the
    /// burst. A packet makes one datagram for each member.
    pub unicast_shed: u32,
    /// Speech packets that were not broadcast, by reason, whether or not they were sent by unicast.
    pub not_broadcast: BTreeMap<String, u32>,
    /// Why the members depended on unicast, if they did. The values are those of a conversation's
    /// `unicast_reason`.
    pub unicast_reason: Option<String>,
    /// The longest time during the burst in which no speech arrived, in milliseconds.
    pub longest_pause_ms: u32,
}

/// A stored event, or a change that was made by the API or a reload. An event also has the other
/// fields of its kind, as in the event stream. docs/history.md lists the kinds and fields that exist
/// only in the history.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "StoredEvent")]
pub(crate) struct EventRecord {
    /// Pass this as `after` to read the records that follow this one.
    #[schemars(with = "String")]
    pub cursor: Cursor,
    /// When the event happened.
    pub time: Time,
    /// The kind of event. Later versions may add kinds.
    pub event: String,
    /// The call's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub call: Option<String>,
    /// The name of the conversation's or the bearer's area.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub area: Option<String>,
    /// The bearer's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bearer: Option<String>,
    #[serde(flatten)]
    pub fields: Map<String, Value>,
}

impl EventRecord {
    /// Returns a field that holds text.
    pub(super) fn text(&self, field: &str) -> Option<&str> {
        self.fields.get(field)?.as_str()
    }
}

/// Whose timelines an event belongs to.
#[derive(Clone)]
pub(super) enum Subject {
    Call(Name),
    /// The keys of a call. A timeline looks further back for these events than for the call's others.
    KeysOfCall(Name),
    /// Every call in an area.
    Area(Name),
    /// Every call that listens on this address and port.
    Port(String),
    /// Every call.
    Sidecar,
    /// No call in particular, as for a key or a user.
    Other,
}

impl Subject {
    /// Returns the value of the column `subject`.
    pub fn column(&self) -> String {
        match self {
            Self::Call(call) => format!("call:{call}"),
            Self::KeysOfCall(call) => format!("keys:{call}"),
            Self::Area(area) => format!("area:{area}"),
            Self::Port(listen) => format!("port:{listen}"),
            Self::Sidecar => "sidecar".into(),
            Self::Other => "other".into(),
        }
    }
}

/// An event that is about to be stored.
#[derive(Clone)]
pub(crate) struct NewEvent {
    pub(super) kind: &'static str,
    pub(super) subject: Subject,
    pub(super) call: Option<Name>,
    pub(super) area: Option<Name>,
    pub(super) bearer: Option<Name>,
    /// A map would take several times as much memory, and many events may be waiting.
    fields: Vec<(Cow<'static, str>, Value)>,
}

impl NewEvent {
    /// Creates an event that concerns every call.
    pub fn of_sidecar(kind: &'static str) -> Self {
        let subject = Subject::Sidecar;
        Self { kind, subject, call: None, area: None, bearer: None, fields: Vec::new() }
    }

    pub fn of_call(kind: &'static str, call: &Name) -> Self {
        let subject = Subject::Call(call.clone());
        Self { subject, call: Some(call.clone()), ..Self::of_sidecar(kind) }
    }

    pub(super) fn of_bearer(kind: &'static str, bearer: &Name, area: Option<Name>) -> Self {
        let subject = area.clone().map_or(Subject::Other, Subject::Area);
        Self { subject, area, bearer: Some(bearer.clone()), ..Self::of_sidecar(kind) }
    }

    /// Creates an event that concerns no call in particular.
    pub fn of_other(kind: &'static str) -> Self {
        Self { subject: Subject::Other, ..Self::of_sidecar(kind) }
    }

    /// Adds a field, unless its value is null.
    pub fn with(mut self, field: &'static str, value: impl Serialize) -> Self {
        let value = serde_json::to_value(value).ok().filter(|value| !value.is_null());
        self.fields.extend(value.map(|value| (field.into(), value)));
        self
    }

    /// Empties the fields that identify a person. The fields stay, so that an event about a member is
    /// not taken for one about the call.
    pub(super) fn remove_user_ids(&mut self) {
        for (field, value) in &mut self.fields {
            if matches!(&**field, "user" | "member") {
                *value = "".into();
            }
        }
    }

    /// Returns the value of the column `fields`.
    pub(super) fn fields_as_json(&self) -> String {
        let fields = self.fields.iter().map(|(field, value)| (field, value));
        serde_json::json!(BTreeMap::from_iter(fields)).to_string()
    }

    /// Converts an event of the event stream. `bearer_area` is the area of the event's bearer. An
    /// event about an unknown sender is stored once for each call that it names, so that it can be
    /// found after the call has been removed.
    pub(super) fn from_stream(event: &Event, bearer_area: Option<Name>) -> Vec<Self> {
        use crate::pipeline::EventKind::{OverloadEnded, Overloaded};
        let kind = event.event.name();
        let mut fields = match serde_json::to_value(event) {
            Ok(Value::Object(fields)) => fields,
            _ => Map::new(),
        };
        fields.retain(|field, _| !["event", "call", "area", "bearer"].contains(&field.as_str()));
        let fields = fields.into_iter().map(|(field, value)| (field.into(), value)).collect();
        let area = event.area.clone().or(bearer_area);
        let subject = match (event, &area) {
            // The call that an overload names is only the first of those affected.
            (Event { event: Overloaded | OverloadEnded, .. }, _) => Subject::Sidecar,
            (Event { call: Some(call), .. }, _) => Subject::Call(call.clone()),
            (Event { listen: Some(listen), .. }, _) => Subject::Port(listen.to_string()),
            (_, Some(area)) => Subject::Area(area.clone()),
            (Event { key: None, bearer: None, .. }, None) => Subject::Sidecar,
            _ => Subject::Other,
        };
        let (call, bearer) = (event.call.clone(), event.bearer.clone());
        let stored = Self { kind, subject, call, area, bearer, fields };
        match event.calls.as_deref() {
            // A list of the greatest length may be incomplete.
            Some(calls) if (1..MAX_NAMED_CALLS).contains(&calls.len()) => {
                let for_call =
                    |call| Self { fields: stored.fields.clone(), ..Self::of_call(kind, call) };
                calls.iter().map(for_call).collect()
            }
            _ => vec![stored],
        }
    }
}

/// The role that a process had during a [`Run`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum RunRole {
    Active,
    Standby,
}

/// Why a [`Run`] ended.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum RunEnding {
    Stopped,
    TakenOver,
    RoleChanged,
}

/// A period in which one process was running in one role.
#[derive(Debug, Clone, Copy)]
pub(super) struct Run {
    pub start: Time,
    /// The last time at which the process is known to have had the role.
    pub end: Time,
    pub role: RunRole,
    /// `None` while the run lasts, and if the process was killed.
    pub ending: Option<RunEnding>,
}

impl RunRole {
    pub(super) const ALL: [Self; 2] = [Self::Active, Self::Standby];

    pub(super) fn name(self) -> &'static str {
        ["active", "standby"][self as usize]
    }
}

impl RunEnding {
    pub(super) const ALL: [Self; 3] = [Self::Stopped, Self::TakenOver, Self::RoleChanged];

    pub(super) fn name(self) -> &'static str {
        ["stopped", "taken_over", "role_changed"][self as usize]
    }
}
