//! The event log as it is passed to the new process in a take-over, which continues the numbering.

use super::EventLog;
use crate::config::{Name, Urgency};
use crate::history::Time;
use crate::pipeline::{Event, EventKind};
use crate::threads::lock;
use serde::{Deserialize, Deserializer, Serialize};
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

#[derive(Serialize, Deserialize)]
pub(crate) struct EventsSnapshot {
    pub last_id: u64,
    /// The latest events, oldest first.
    events: Vec<InheritedEvent>,
}

#[derive(Serialize, Deserialize)]
struct InheritedEvent {
    /// Version 0.1.0 gave its events no time, so they get the time of the take-over.
    #[serde(default = "Time::now")]
    time: Time,
    #[serde(flatten, deserialize_with = "Fields::deserialize")]
    event: Event,
}

/// An alias that hides the lifetime from serde, which would otherwise try to borrow from the input.
type Reason = &'static str;

/// The fields of [`Event`], repeated here so that serde can deserialize that type.
#[derive(Deserialize)]
#[serde(remote = "Event")]
struct Fields {
    #[serde(deserialize_with = "kind_or_gap")]
    event: EventKind,
    call: Option<Name>,
    area: Option<Name>,
    bearer: Option<Name>,
    key: Option<Name>,
    member: Option<Name>,
    media: Option<SocketAddr>,
    #[serde(default, deserialize_with = "intern_reason")]
    reason: Option<Reason>,
    detail: Option<Name>,
    tmgi: Option<Name>,
    mb2c: Option<Name>,
    mbsmf: Option<Name>,
    size_and_mtu: Option<(u32, u16)>,
    worker: Option<u32>,
    urgency: Option<Urgency>,
    source: Option<SocketAddr>,
    listen: Option<SocketAddr>,
    calls: Option<Arc<[Name]>>,
    packets: Option<u64>,
    fingerprint: Option<Name>,
    previous_fingerprint: Option<Name>,
}

/// Reads an unknown event kind as `gap`, because the other process may be a later version of mb2u with more kinds.
fn kind_or_gap<'de, D: Deserializer<'de>>(from: D) -> Result<EventKind, D::Error> {
    Ok(EventKind::deserialize(serde_json::Value::deserialize(from)?).unwrap_or(EventKind::Gap))
}

/// Interns an event's reason. There are only a few dozen reasons, so each is leaked once and never freed.
fn intern_reason<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Reason>, D::Error> {
    static INTERNED: Mutex<BTreeSet<Reason>> = Mutex::new(BTreeSet::new());
    let text = String::deserialize(from)?;
    let mut interned = lock(&INTERNED);
    let reason = interned.get(&*text).copied().unwrap_or_else(|| text.leak());
    interned.insert(reason);
    Ok(Some(reason))
}

impl EventLog {
    /// Returns a snapshot with the kept events after `id`.
    pub fn snapshot(&self, id: u64) -> EventsSnapshot {
        let events = self.kept.iter().skip(id.saturating_sub(self.id_before_oldest()) as usize);
        EventsSnapshot {
            last_id: self.last_id,
            events: events.cloned().map(|(time, event)| InheritedEvent { time, event }).collect(),
        }
    }

    /// Adds the events of the old process's snapshot. It may be called again with a later snapshot.
    pub fn inherit(&mut self, from: EventsSnapshot) {
        let id_before_snapshot = from.last_id.saturating_sub(from.events.len() as u64);
        // The kept events must have consecutive IDs, so they are discarded unless the snapshot continues from them.
        if id_before_snapshot != self.last_id {
            self.kept.clear();
            self.last_id = id_before_snapshot;
        }
        for InheritedEvent { time, event } in from.events {
            self.push(time, event);
        }
    }
}
