//! What a later run must know of the conversations, as entries of a logbook.
//!
//! The JSON of these types is part of the stored format.

use crate::config::Name;
use crate::subchannel::{Resumed, Urgency, Vacated};
use crate::wire::subchannel::Subchannel;
use serde::{Deserialize, Serialize};

/// A key, and its value or `None` to remove it.
pub(crate) type Entry = (String, Option<String>);

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Memo {
    /// Handsets may be tuned to this for the group.
    Subchannel {
        bearer: Name,
        lane: u32,
        group: Name,
        /// The Map's Subchannel field, in hex.
        field: String,
        /// `None` once the group has left it.
        conversation: Option<Turn>,
    },
    OnUnicast {
        conversation: Turn,
        group: Name,
        is_held: bool,
    },
    /// The lane that the bearer gave out last.
    LastLane {
        bearer: Name,
        lane: u32,
    },
}

/// A conversation, with its place in the order of arrival.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Turn {
    pub call: Name,
    pub area: Name,
    pub ticket: u64,
    #[serde(default)]
    pub urgency: Urgency,
    /// On a shared media port, the Floor Taken of each talker, in hex.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub takens: Vec<String>,
}

impl Turn {
    pub(crate) fn resumed(&self, is_held: bool) -> Resumed {
        let takens = self.takens.iter().filter_map(|taken| hex::decode(taken).ok()).collect();
        Resumed { is_held, urgency: self.urgency, takens }
    }
}

impl Memo {
    pub(crate) fn subchannel(bearer: &Name, place: &Vacated, conversation: Option<Turn>) -> Self {
        Self::Subchannel {
            bearer: bearer.clone(),
            lane: place.lane,
            group: place.group.clone(),
            field: hex::encode(place.subchannel.to_bytes()),
            conversation,
        }
    }

    pub fn parse(value: &str) -> Option<Self> {
        serde_json::from_str(value).ok()
    }

    pub(crate) fn place(&self) -> Option<Vacated> {
        let Self::Subchannel { lane, group, field, .. } = self else { return None };
        let subchannel = Subchannel::parse(&hex::decode(field).ok()?)?;
        Some(Vacated { lane: *lane, group: group.clone(), subchannel })
    }

    fn key(&self) -> String {
        match self {
            Self::Subchannel { bearer, lane, group, .. } => json(&("lane", bearer, lane, group)),
            Self::OnUnicast { conversation: it, .. } => json(&("unicast", &it.call, &it.area)),
            Self::LastLane { bearer, .. } => json(&("last", bearer)),
        }
    }

    pub fn kept(&self) -> Entry {
        (self.key(), Some(json(self)))
    }

    pub fn dropped(&self) -> Entry {
        (self.key(), None)
    }
}

fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("names and numbers are JSON")
}

/// The entries that are to be entered before the packets made with them are sent. A pipeline
/// without a logbook makes none.
#[derive(Default)]
pub(crate) struct Memos(pub Option<Vec<Entry>>);

impl Memos {
    pub fn add(&mut self, entry: impl FnOnce() -> Entry) {
        if let Some(entries) = &mut self.0 {
            entries.push(entry());
        }
    }
}
