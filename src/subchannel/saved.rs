//! The entries of the conversation log, from which conversations are recovered after a restart.
//!
//! The JSON of these types is part of the stored format. In that format, `lane` means a
//! subchannel's number.

use super::layout::Layout;
use super::subchannel_set::{SubchannelSet, set_of};
use super::{Conversation, Mapping, RecoveredConversation, State, Urgency, VacatedSubchannel};
use crate::config::Name;
use crate::wire::subchannel::Subchannel;
use serde::{Deserialize, Serialize};

/// An entry's key with the new value, or with `None` to remove the entry.
pub(crate) type LogEntry = (String, Option<String>);

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Saved {
    /// A subchannel to which the group's handsets may be tuned.
    Subchannel {
        bearer: Name,
        #[serde(rename = "lane")]
        number: u32,
        group: Name,
        /// The Map's Subchannel field (TS 24.380 clause 8.4.3.3), in hex.
        field: String,
        /// `None` once the group has left the subchannel.
        conversation: Option<SavedConversation>,
    },
    /// A conversation that is waiting for a subchannel or, with `is_held`, is forced to unicast.
    OnUnicast {
        conversation: SavedConversation,
        group: Name,
        is_held: bool,
    },
    /// The subchannel that the bearer allocated most recently.
    #[serde(rename = "last_lane")]
    LastNumber {
        bearer: Name,
        #[serde(rename = "lane")]
        number: u32,
    },
    Reservation {
        bearer: Name,
        subchannels: SavedReservation,
    },
}

/// A bearer's reserved and quarantined subchannels. Handsets may be tuned to any of them, even if
/// the store has no [`Saved::Subchannel`] entry for it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct SavedReservation {
    /// The address and ports that the subchannel numbers refer to.
    pub(super) layout: Layout,
    /// The subchannels that may be allocated without waiting for the store.
    pub(super) reserved: SubchannelSet,
    /// The quarantined subchannels, which were reserved when the host crashed. A subchannel leaves
    /// this set once Unmaps for every group have been delivered on it, or when the quarantine
    /// expires.
    pub(super) in_doubt: SubchannelSet,
}

/// A bearer with at most this many subchannels starts with all of them reserved.
pub(super) const FEW_SUBCHANNELS: u32 = 64;

/// Returns the subchannels that count as reserved on a bearer with no stored reservation, so that
/// its first Maps need not wait for the store. `count` is the bearer's number of subchannels. This
/// rule is part of the stored format.
pub(super) fn initial_reservation(count: u32) -> SubchannelSet {
    let spare = if count <= FEW_SUBCHANNELS { 0 } else { count.div_ceil(4).min(128) };
    set_of(Some(0..count - spare))
}

impl SavedReservation {
    /// Returns the reservation to keep for a removed bearer, in case the bearer is created again
    /// while handsets may still be on the quarantined subchannels. Returns `None` if no subchannel
    /// is quarantined.
    pub fn after_removal(&self) -> Option<Self> {
        if self.in_doubt.is_empty() {
            return None;
        }
        Some(Self { reserved: initial_reservation(self.layout.count), ..self.clone() })
    }

    pub fn end_quarantine(&mut self) {
        self.in_doubt.clear();
    }
}

/// A stored conversation.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedConversation {
    pub call: Name,
    pub area: Name,
    /// The conversation's `arrival_order`.
    pub ticket: u64,
    /// The urgency that floor control has indicated.
    #[serde(default)]
    pub urgency: Urgency,
    /// The Floor Taken message of each talker, in hex. Empty unless the conversation shares its
    /// media port.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub takens: Vec<String>,
}

impl SavedConversation {
    fn of(conversation: &Conversation) -> Self {
        Self {
            call: conversation.setup.call.clone(),
            area: conversation.setup.area.clone(),
            ticket: conversation.arrival_order,
            urgency: conversation.floor_urgency,
            takens: conversation.floor_taken_messages_to_save().map(hex::encode).collect(),
        }
    }

    pub(crate) fn recovered(&self, is_held: bool) -> RecoveredConversation {
        let messages = self.takens.iter().filter_map(|taken| hex::decode(taken).ok()).collect();
        RecoveredConversation { is_held, urgency: self.urgency, floor_taken_messages: messages }
    }
}

impl Saved {
    /// Returns the entry for a conversation that has a subchannel. An `Unmapping` conversation is
    /// stored as having left the subchannel, so that a restart does not resume it.
    pub(super) fn mapped(bearer: &Name, mapping: &Mapping, conversation: &Conversation) -> Self {
        let active =
            (conversation.state == State::Active).then(|| SavedConversation::of(conversation));
        Self::subchannel(bearer, &mapping.vacated_by(conversation.group()), active)
    }

    pub(super) fn on_unicast(conversation: &Conversation) -> Self {
        Self::OnUnicast {
            conversation: SavedConversation::of(conversation),
            group: conversation.group().clone(),
            is_held: conversation.state == State::Held,
        }
    }

    pub(super) fn last_number(bearer: &Name, number: u32) -> Self {
        Self::LastNumber { bearer: bearer.clone(), number }
    }

    pub(super) fn reservation(bearer: &Name, subchannels: SavedReservation) -> Self {
        Self::Reservation { bearer: bearer.clone(), subchannels }
    }

    /// Amends a stored entry for use after a crash of the host. Returns the replacement, or `None`
    /// if the entry does not change. Only reservations change: their reserved subchannels become
    /// quarantined.
    pub fn after_crash(value: &str) -> Option<LogEntry> {
        let Self::Reservation { bearer, mut subchannels } = Self::parse(value)? else {
            return None;
        };
        subchannels.in_doubt.extend(subchannels.reserved.iter().cloned());
        Some(Self::Reservation { bearer, subchannels }.to_entry())
    }

    pub(super) fn subchannel(
        bearer: &Name,
        vacated: &VacatedSubchannel,
        conversation: Option<SavedConversation>,
    ) -> Self {
        Self::Subchannel {
            bearer: bearer.clone(),
            number: vacated.number,
            group: vacated.group.clone(),
            field: hex::encode(vacated.subchannel.to_bytes()),
            conversation,
        }
    }

    pub fn parse(value: &str) -> Option<Self> {
        serde_json::from_str(value).ok()
    }

    pub(crate) fn vacated_subchannel(&self) -> Option<VacatedSubchannel> {
        let Self::Subchannel { number, group, field, .. } = self else { return None };
        let subchannel = Subchannel::parse(&hex::decode(field).ok()?)?;
        Some(VacatedSubchannel { number: *number, group: group.clone(), subchannel })
    }

    fn key(&self) -> String {
        match self {
            Self::Subchannel { bearer, number, group, .. } => {
                json(&("lane", bearer, number, group))
            }
            Self::OnUnicast { conversation, .. } => {
                json(&("unicast", &conversation.call, &conversation.area))
            }
            Self::LastNumber { bearer, .. } => json(&("last", bearer)),
            // A subchannel's entry must reach the store before a reservation that no longer
            // includes the subchannel. Entries are written sorted by key, and `lane` sorts before
            // `reservation`.
            Self::Reservation { bearer, .. } => json(&("reservation", bearer)),
        }
    }

    pub fn to_entry(&self) -> LogEntry {
        (self.key(), Some(json(self)))
    }

    pub fn to_removal(&self) -> LogEntry {
        (self.key(), None)
    }
}

fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("names and numbers are JSON")
}

/// The entries that are waiting to be appended to the conversation log. `None` while recovery is
/// disabled, in which case `save` and `erase` do nothing.
#[derive(Default)]
pub(super) struct NewEntries(Option<Vec<LogEntry>>);

impl NewEntries {
    pub fn enabled() -> Self {
        Self(Some(Vec::new()))
    }

    pub fn is_enabled(&self) -> bool {
        self.0.is_some()
    }

    pub fn save(&mut self, saved: impl FnOnce() -> Saved) {
        if let Some(entries) = &mut self.0 {
            entries.push(saved().to_entry());
        }
    }

    /// Removes the entry with the same key as `saved`. The rest of `saved` is ignored.
    pub fn erase(&mut self, saved: impl FnOnce() -> Saved) {
        if let Some(entries) = &mut self.0 {
            entries.push(saved().to_removal());
        }
    }

    /// Erases a subchannel's entry, once no handset of its group can still be tuned to it.
    pub fn forget_subchannel(&mut self, bearer: &Name, vacated: &VacatedSubchannel) {
        self.erase(|| Saved::subchannel(bearer, vacated, None));
    }

    /// Takes the waiting entries, if there are any.
    #[inline]
    pub fn take(&mut self) -> Option<Vec<LogEntry>> {
        let entries = self.0.as_mut()?;
        if entries.is_empty() { None } else { Some(std::mem::take(entries)) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_entries_are_read_and_written_back_unchanged() {
        for (key, value) in [
            (
                r#"["lane","north",7,"sip:fire@x"]"#,
                r#"{"subchannel":{"bearer":"north","lane":7,"group":"sip:fire@x","field":"0c","conversation":{"call":"fire","area":"city","ticket":3,"urgency":"emergency","takens":["80cc"]}}}"#,
            ),
            (
                r#"["lane","north",8,"sip:rail@x"]"#,
                r#"{"subchannel":{"bearer":"north","lane":8,"group":"sip:rail@x","field":"0c","conversation":null}}"#,
            ),
            (
                r#"["unicast","fire","city"]"#,
                r#"{"on_unicast":{"conversation":{"call":"fire","area":"city","ticket":3,"urgency":"normal"},"group":"sip:fire@x","is_held":true}}"#,
            ),
            (r#"["last","north"]"#, r#"{"last_lane":{"bearer":"north","lane":8}}"#),
            (
                r#"["reservation","north"]"#,
                r#"{"reservation":{"bearer":"north","subchannels":{"layout":{"address":"239.1.0.2","count":499,"media":[40002,2],"floor":[40003,2]},"reserved":[[9,73]],"in_doubt":[[0,4],[5,8]]}}}"#,
            ),
        ] {
            assert_eq!(Saved::parse(value).unwrap().to_entry(), (key.into(), Some(value.into())));
        }
    }
}
