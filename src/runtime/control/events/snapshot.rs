//! Events on their way to another process, which goes on numbering them.

use super::EventLog;
use crate::config::Name;
use crate::pipeline::{Event, EventKind};
use crate::threads::lock;
use serde::{Deserialize, Deserializer, Serialize};
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Mutex;

#[derive(Serialize, Deserialize)]
pub(crate) struct EventsSnapshot {
    pub last_id: u64,
    /// The latest, oldest first.
    events: Vec<Inherited>,
}

#[derive(Serialize, Deserialize)]
struct Inherited(#[serde(deserialize_with = "Fields::deserialize")] Event);

/// Hides the lifetime, from which serde would borrow.
type Word = &'static str;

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
    #[serde(default, deserialize_with = "word")]
    reason: Option<Word>,
    detail: Option<Name>,
    tmgi: Option<Name>,
    mb2c: Option<Name>,
    size_and_mtu: Option<(u32, u16)>,
    worker: Option<u32>,
}

/// A later release may have more kinds.
fn kind_or_gap<'de, D: Deserializer<'de>>(from: D) -> Result<EventKind, D::Error> {
    Ok(EventKind::deserialize(serde_json::Value::deserialize(from)?).unwrap_or(EventKind::Gap))
}

/// There are a few dozen, so each is kept for good.
fn word<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Word>, D::Error> {
    static WORDS: Mutex<BTreeSet<Word>> = Mutex::new(BTreeSet::new());
    let (word, mut words) = (String::deserialize(from)?, lock(&WORDS));
    let kept = words.get(&*word).copied().unwrap_or_else(|| word.leak());
    words.insert(kept);
    Ok(Some(kept))
}

impl EventLog {
    /// With those that are kept after `id`.
    pub fn snapshot(&self, id: u64) -> EventsSnapshot {
        let events = self.kept.iter().skip(id.saturating_sub(self.before_first()) as usize);
        EventsSnapshot { last_id: self.last_id, events: events.cloned().map(Inherited).collect() }
    }

    /// A later snapshot may follow.
    pub fn inherit(&mut self, from: EventsSnapshot) {
        let before_first = from.last_id.saturating_sub(from.events.len() as u64);
        if before_first != self.last_id {
            self.kept.clear();
            self.last_id = before_first;
        }
        from.events.into_iter().for_each(|event| self.push(event.0));
    }
}
