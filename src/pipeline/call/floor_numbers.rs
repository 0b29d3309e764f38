//! Telling a new floor message from a copy by its Message Sequence Number, also when the
//! controlling function restarts and numbers afresh.

use super::floor_recipients::{
    DUPLICATE_WINDOW, MAX_SSRCS, NumberedMessage, REMEMBERED, Recipients,
};
use crate::clock::Nanos;
use crate::wire::rtp::is_ahead;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct FloorNumbers {
    last: Option<u16>,
    /// The latest numbers that were forwarded, each with when it stops being recent.
    forwarded: [(u16, Nanos); REMEMBERED],
    next: usize,
    /// Sorted. Those that the present numbering has come under.
    ssrcs: Vec<u32>,
    /// The same and the last number, from before the controlling function restarted.
    former_ssrcs: Vec<u32>,
    former_last: u16,
    /// Decides instead, once the recipients turn out to be numbered apart.
    #[serde(default)]
    recipients: Recipients,
}

impl FloorNumbers {
    pub fn clear(&mut self) {
        (self.last, self.forwarded) = (None, Default::default());
        self.ssrcs.clear();
        self.former_ssrcs.clear();
        self.recipients = Recipients::default();
    }

    pub fn last(&self) -> Option<u16> {
        self.last
    }

    pub fn is_new(&mut self, now: Nanos, message: NumberedMessage) -> bool {
        let NumberedMessage { ssrc, number, .. } = message;
        let known = self.ssrcs.binary_search(&ssrc);
        // A late copy from before the restart would look far ahead.
        let is_straggler = known.is_err()
            && usize::from(self.former_last.wrapping_sub(number)) < REMEMBERED
            && self.former_ssrcs.binary_search(&ssrc).is_ok();
        if is_straggler {
            return false;
        }
        if let Some(is_new) = self.recipients.is_new(now, message) {
            return is_new;
        }
        let behind = self.last.filter(|&last| !is_ahead(number, last));
        let Err(at) = known else { return behind.is_none() };
        if let Some(last) = behind
            && !self.forwarded.iter().any(|&(it, until)| it == number && now < until)
        {
            std::mem::swap(&mut self.ssrcs, &mut self.former_ssrcs);
            self.ssrcs.clear();
            self.ssrcs.push(ssrc);
            (self.former_last, self.last) = (last, None);
            self.recipients.forget_forwarded();
            return true;
        }
        if self.ssrcs.len() < MAX_SSRCS {
            self.ssrcs.insert(at, ssrc);
        }
        behind.is_none()
    }

    pub fn note_forwarded(&mut self, now: Nanos, message: NumberedMessage) {
        self.recipients.note_forwarded(now, message);
        self.last = Some(message.number);
        self.forwarded[self.next] = (message.number, now + DUPLICATE_WINDOW);
        self.next = (self.next + 1) % REMEMBERED;
    }
}
