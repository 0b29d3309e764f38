//! The streams of a key with an implied ROC, whose receivers work out the ROC by counting sequence
//! number wraps.

use super::Error;
use super::stream::{self, Window};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

/// The maximum number of SSRCs per key. Each must be remembered for the life of the key.
const MAX_STREAMS: usize = 65_536;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct ImpliedStream {
    window: Window,
    /// The offset that is added to the talker's sequence numbers. It changes whenever the talker
    /// repeats a sequence number or jumps back beyond the replay window.
    offset: u16,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct ImpliedStreams(HashMap<u32, ImpliedStream>);

impl ImpliedStreams {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, ssrc: u32) -> Option<ImpliedStream> {
        self.0.get(&ssrc).copied()
    }

    /// Returns the SRTP index for a packet. A receiver with an implied ROC cannot follow a jump
    /// back, so a talker whose sequence numbers restart is renumbered to continue from its highest
    /// index.
    pub fn allocate_index(&mut self, ssrc: u32, sequence: u16) -> Result<u64, Error> {
        if let Some(stream) = self.0.get_mut(&ssrc) {
            let estimate = stream.window.estimate(sequence.wrapping_add(stream.offset));
            if let Some(index) = estimate {
                let is_unused = stream.window.mark_used(index);
                if is_unused {
                    return Ok(index);
                }
            }
            let next = stream.window.highest() + 1;
            // An index above the highest is always unused.
            stream.window.mark_used(next);
            stream.offset = (next as u16).wrapping_sub(sequence);
            return Ok(next);
        }
        if self.0.len() >= MAX_STREAMS {
            return Err(Error::TooManyStreams);
        }
        let index = stream::index(0, sequence);
        self.0.insert(ssrc, ImpliedStream { window: Window::starting_at(index), offset: 0 });
        Ok(index)
    }

    /// Continues an SSRC's stream from `other`, the stream's state under another key. Does nothing
    /// if the stream is at least as far ahead under this key.
    pub fn adopt(&mut self, ssrc: u32, other: ImpliedStream) {
        let has_capacity = self.0.len() < MAX_STREAMS;
        match self.0.get_mut(&ssrc) {
            Some(own) if own.window.highest() < other.window.highest() => {
                // The other window does not show which indexes this key has used, so all of them
                // count as used.
                *own = ImpliedStream { window: other.window.filled(), ..other }
            }
            None if has_capacity => {
                self.0.insert(ssrc, other);
            }
            _ => {}
        }
    }
}
