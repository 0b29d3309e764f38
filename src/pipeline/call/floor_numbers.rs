//! Telling a new floor message from a copy by its Message Sequence Number, also when the
//! controlling function restarts and numbers afresh.

use crate::clock::{Nanos, SECOND};
use crate::wire::rtp::is_ahead;
use serde::{Deserialize, Serialize};

/// A copy comes no later than this after the message.
const RECENT: Nanos = 2 * SECOND;
const REMEMBERED: usize = 32;
/// A server may send each recipient's copy under an SSRC of its own.
const MOST_SSRCS: usize = 8192;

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
}

impl FloorNumbers {
    pub fn clear(&mut self) {
        (self.last, self.forwarded) = (None, Default::default());
        self.ssrcs.clear();
        self.former_ssrcs.clear();
    }

    pub fn last(&self) -> Option<u16> {
        self.last
    }

    pub fn is_new(&mut self, now: Nanos, ssrc: u32, number: u16) -> bool {
        let known = self.ssrcs.binary_search(&ssrc);
        // A late copy from before the restart would look far ahead.
        let is_straggler = known.is_err()
            && usize::from(self.former_last.wrapping_sub(number)) < REMEMBERED
            && self.former_ssrcs.binary_search(&ssrc).is_ok();
        if is_straggler {
            return false;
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
            return true;
        }
        if self.ssrcs.len() < MOST_SSRCS {
            self.ssrcs.insert(at, ssrc);
        }
        behind.is_none()
    }

    pub fn note_forwarded(&mut self, now: Nanos, number: u16) {
        self.last = Some(number);
        self.forwarded[self.next] = (number, now + RECENT);
        self.next = (self.next + 1) % REMEMBERED;
    }
}
