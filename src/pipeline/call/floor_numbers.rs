//! Detects duplicate floor messages by their Message Sequence Number (TS 24.380 clause 8.2.3.10).
//! It also handles a controlling function that restarts and resets its sequence numbers.

use super::floor_recipients::{
    DUPLICATE_WINDOW, HISTORY_LEN, MAX_SSRCS, NumberedMessage, RecipientNumbering,
};
use crate::clock::Nanos;
use crate::wire::rtp::is_ahead;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct FloorNumbers {
    last: Option<u16>,
    /// The most recently forwarded sequence numbers, each with the time until which a duplicate is
    /// expected.
    forwarded: [(u16, Nanos); HISTORY_LEN],
    next: usize,
    /// The SSRCs that have been seen with the current numbering, sorted.
    ssrcs: Vec<u32>,
    /// The values of `ssrcs` and, in the next field, of `last` before the controlling function
    /// restarted.
    former_ssrcs: Vec<u32>,
    former_last: u16,
    /// Detects duplicates instead, once it is clear that each recipient has its own numbering.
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

    pub fn is_new(&mut self, now: Nanos, message: NumberedMessage) -> bool {
        let NumberedMessage { ssrc, number, .. } = message;
        let known = self.ssrcs.binary_search(&ssrc);
        // A delayed duplicate from before the restart would appear to be far ahead.
        let is_from_before_restart = known.is_err()
            && usize::from(self.former_last.wrapping_sub(number)) < HISTORY_LEN
            && self.former_ssrcs.binary_search(&ssrc).is_ok();
        if is_from_before_restart {
            return false;
        }
        if let Some(is_new) = self.recipients.is_new(now, message) {
            return is_new;
        }
        let behind = self.last.filter(|&last| !is_ahead(number, last));
        let Err(at) = known else { return behind.is_none() };
        if let Some(last) = behind
            && !self.forwarded.iter().any(|&(forwarded, until)| forwarded == number && now < until)
        {
            std::mem::swap(&mut self.ssrcs, &mut self.former_ssrcs);
            self.ssrcs.clear();
            self.ssrcs.push(ssrc);
            self.former_last = last;
            self.last = None;
            self.recipients.forget_forwarded();
            return true;
        }
        if self.ssrcs.len() < MAX_SSRCS {
            self.ssrcs.insert(at, ssrc);
        }
        behind.is_none()
    }

    pub fn record_forwarded(&mut self, now: Nanos, message: NumberedMessage) {
        self.recipients.record_forwarded(now, message);
        self.last = Some(message.number);
        self.forwarded[self.next] = (message.number, now + DUPLICATE_WINDOW);
        self.next = (self.next + 1) % HISTORY_LEN;
    }
}
