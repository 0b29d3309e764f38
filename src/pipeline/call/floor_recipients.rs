//! Detects duplicate floor messages when the server numbers them separately for each recipient.
//!
//! TS 24.380 clause 6.5.2.2 has one Message Sequence Number for the session, but some controlling
//! functions keep one for each participant. Sequence numbers then cannot be compared across SSRCs.
//! Duplicates are instead recognised by their content, and by tracking which messages have already
//! arrived for each recipient. A recipient is identified by the SSRC that the server uses towards
//! it.

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::wire::floor::Floor;
use crate::wire::rtp::is_ahead;
use foldhash::quality::FixedState;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};
use std::hash::{BuildHasher, Hash, Hasher};

/// The longest time by which a duplicate is expected to follow the original message.
pub(super) const DUPLICATE_WINDOW: Nanos = 2 * SECOND;
/// Two messages with identical content and different sequence numbers are evidence of per-recipient
/// numbering only if they arrive within this time of each other.
const EVIDENCE_WINDOW: Nanos = 500 * MILLISECOND;
/// How many forwarded messages are remembered.
pub(super) const HISTORY_LEN: usize = 32;
/// The maximum number of SSRCs that are tracked. A server may use a different SSRC for each
/// recipient of a message.
pub(super) const MAX_SSRCS: usize = 8192;

/// A floor message with a Message Sequence Number, as the server sent it for one recipient.
#[derive(Clone, Copy)]
pub(super) struct NumberedMessage {
    pub ssrc: u32,
    pub number: u16,
    kind: u8,
    /// A hash of those fields that do not differ between recipients.
    content: u64,
}

impl NumberedMessage {
    /// Returns `None` if the message has no Message Sequence Number.
    pub fn of(floor: Floor, hasher: &FixedState) -> Option<Self> {
        let number = floor.sequence()?;
        let kind = floor.kind as u8;
        let mut content = hasher.build_hasher();
        (kind, floor.is_emergency(), floor.is_imminent_peril()).hash(&mut content);
        for party in floor.all_parties() {
            (party.user, party.ssrc).hash(&mut content);
        }
        Some(Self { ssrc: floor.app.ssrc(), number, kind, content: content.finish() })
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Forwarded {
    /// The message's position among the conversation's forwarded messages, counted from 1.
    position: u64,
    number: u16,
    kind: u8,
    content: u64,
    at: Nanos,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Recipient {
    last_number: u16,
    /// The position of the last forwarded message that has arrived with this recipient's SSRC, or 0
    /// if none has.
    position: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct RecipientNumbering {
    /// Whether the server has been found to keep a separate numbering for each recipient.
    are_numbered_apart: bool,
    /// The most recently forwarded messages, oldest first.
    forwarded: VecDeque<Forwarded>,
    by_ssrc: BTreeMap<u32, Recipient>,
}

impl RecipientNumbering {
    /// Records that a message has arrived. Returns `Some(true)` if it is new, and `Some(false)` if
    /// it is a duplicate. Returns `None` as long as all messages are consistent with one numbering
    /// for all recipients, in which case the caller must decide.
    pub fn record_arrival(&mut self, now: Nanos, message: NumberedMessage) -> Option<bool> {
        let recipient = self.by_ssrc.get(&message.ssrc).copied();
        // Within one SSRC, sequence numbers can be compared under either numbering.
        if recipient.is_some_and(|recipient| !is_ahead(message.number, recipient.last_number)) {
            return self.are_numbered_apart.then_some(false);
        }
        let last_position = recipient.map_or(0, |recipient| recipient.position);
        // The message can only duplicate a forwarded message that has not yet arrived for this
        // recipient.
        let mut candidates =
            self.forwarded.iter().filter(|earlier| earlier.position > last_position);
        let has_same_content = |earlier: &&Forwarded| {
            earlier.content == message.content && now < earlier.at + DUPLICATE_WINDOW
        };
        let mut original = candidates.find(has_same_content).copied();
        if !self.are_numbered_apart {
            match self.forwarded.iter().rfind(|earlier| earlier.number == message.number) {
                // The same number and kind: a duplicate under a shared numbering.
                Some(same_number) if same_number.kind == message.kind => {
                    original = Some(*same_number)
                }
                // Two kinds of message have the same number, which a shared numbering rules out.
                Some(_) if recipient.is_some() => self.are_numbered_apart = true,
                // The same content has just arrived with a different number.
                _ if original.is_some_and(|original| now < original.at + EVIDENCE_WINDOW) => {
                    self.are_numbered_apart = true
                }
                _ => {}
            }
        }
        let position = original.map_or(last_position, |original| original.position);
        self.record_recipient_position(message, position);
        self.are_numbered_apart.then_some(original.is_none())
    }

    pub fn record_forwarded(&mut self, now: Nanos, message: NumberedMessage) {
        let position = self.forwarded.back().map_or(0, |last| last.position) + 1;
        if self.forwarded.len() == HISTORY_LEN {
            self.forwarded.pop_front();
        }
        let NumberedMessage { number, kind, content, .. } = message;
        self.forwarded.push_back(Forwarded { position, number, kind, content, at: now });
        self.record_recipient_position(message, position);
    }

    /// Forgets all messages. Call this when the controlling function has restarted, because the
    /// earlier sequence numbers no longer apply.
    pub fn forget_forwarded(&mut self) {
        self.forwarded.clear();
        self.by_ssrc.clear();
    }

    fn record_recipient_position(&mut self, message: NumberedMessage, position: u64) {
        if self.by_ssrc.len() < MAX_SSRCS || self.by_ssrc.contains_key(&message.ssrc) {
            self.by_ssrc.insert(message.ssrc, Recipient { last_number: message.number, position });
        }
    }
}
