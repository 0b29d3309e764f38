//! Detects duplicate floor messages by their Message Sequence Number (TS 24.380 clause 8.2.3.10).
//! The detection allows for a controlling function that restarts and resets its sequence numbers.

use super::floor_recipients::{
    DUPLICATE_WINDOW, HISTORY_LEN, MAX_SSRCS, NumberedMessage, RecipientNumbering,
};
use crate::clock::Nanos;
use crate::wire::rtp::is_ahead;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct FloorNumbers {
    /// The sequence number of the last forwarded message.
    last: Option<u16>,
    /// The sequence numbers of the most recently forwarded messages, each with the time until which
    /// a duplicate may still arrive.
    forwarded: [(u16, Nanos); HISTORY_LEN],
    /// The entry of `forwarded` to overwrite next.
    next: usize,
    /// The SSRCs that have been seen since the controlling function last restarted, sorted.
    ssrcs: Vec<u32>,
    /// The value of `ssrcs` before the controlling function restarted.
    former_ssrcs: Vec<u32>,
    /// The value of `last` before the controlling function restarted.
    former_last: u16,
    /// Detects the duplicates instead, once the server has been found to number its messages
    /// separately for each recipient.
    #[serde(default)]
    recipients: RecipientNumbering,
}

impl FloorNumbers {
    pub fn clear(&mut self) {
        self.last = None;
        self.forwarded = Default::default();
        self.ssrcs.clear();
        self.former_ssrcs.clear();
        self.recipients = RecipientNumbering::default();
    }

    pub fn last(&self) -> Option<u16> {
        self.last
    }

    /// Records that a message has arrived. Returns true if it is new, and false if it is a
    /// duplicate.
    pub fn record_arrival(&mut self, now: Nanos, message: NumberedMessage) -> bool {
        let NumberedMessage { ssrc, number, .. } = message;
        let ssrc_position = self.ssrcs.binary_search(&ssrc);
        // A delayed duplicate from before the restart would appear to be far ahead.
        let is_from_before_restart = ssrc_position.is_err()
            && usize::from(self.former_last.wrapping_sub(number)) < HISTORY_LEN
            && self.former_ssrcs.binary_search(&ssrc).is_ok();
        if is_from_before_restart {
            return false;
        }
        let per_recipient_result = self.recipients.record_arrival(now, message);
        if let Some(is_new) = per_recipient_result {
            return is_new;
        }
        let is_ahead_of_last = self.last.is_none_or(|last| is_ahead(number, last));
        let Err(insert_at) = ssrc_position else { return is_ahead_of_last };
        // The SSRC is new. If the sequence number is old too, this is either a duplicate for another
        // recipient, or the controlling function has restarted.
        let is_same_and_recent =
            |&(forwarded, until): &(u16, Nanos)| forwarded == number && now < until;
        let has_restarted = !is_ahead_of_last && !self.forwarded.iter().any(is_same_and_recent);
        if has_restarted && let Some(last) = self.last {
            std::mem::swap(&mut self.ssrcs, &mut self.former_ssrcs);
            self.ssrcs.clear();
            self.ssrcs.push(ssrc);
            self.former_last = last;
            self.last = None;
            self.recipients.forget_forwarded();
            return true;
        }
        if self.ssrcs.len() < MAX_SSRCS {
            self.ssrcs.insert(insert_at, ssrc);
        }
        is_ahead_of_last
    }

    pub fn record_forwarded(&mut self, now: Nanos, message: NumberedMessage) {
        self.recipients.record_forwarded(now, message);
        self.last = Some(message.number);
        self.forwarded[self.next] = (message.number, now + DUPLICATE_WINDOW);
        self.next = (self.next + 1) % HISTORY_LEN;
    }
}
