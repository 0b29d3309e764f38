//! The streams of one key whose receivers count the ROC by themselves.

use super::Error;
use super::stream::{self, Window};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

/// Each SSRC must be remembered for as long as the key lives.
const MOST_STREAMS: usize = 65_536;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct ImpliedStream {
    window: Window,
    /// Added to the talker's sequence numbers since they last went back.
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

    /// Such a receiver cannot follow a step back, so a talker who restarts is renumbered to go on
    /// from where it was.
    pub fn next_index(&mut self, ssrc: u32, sequence: u16) -> Result<u64, Error> {
        if let Some(stream) = self.0.get_mut(&ssrc) {
            let estimate = stream.window.estimate(sequence.wrapping_add(stream.offset));
            return Ok(estimate.filter(|&index| stream.window.admit(index)).unwrap_or_else(|| {
                let next = stream.window.highest() + 1;
                stream.window.admit(next);
                stream.offset = (next as u16).wrapping_sub(sequence);
                next
            }));
        }
        if self.0.len() >= MOST_STREAMS {
            return Err(Error::TooManyStreams);
        }
        let index = stream::index(0, sequence);
        self.0.insert(ssrc, ImpliedStream { window: Window::starting_at(index), offset: 0 });
        Ok(index)
    }

    /// Goes on from where a stream stood under another key, unless it is further under this one.
    pub fn adopt(&mut self, ssrc: u32, other: ImpliedStream) {
        let has_room = self.0.len() < MOST_STREAMS;
        match self.0.get_mut(&ssrc) {
            Some(own) if own.window.highest() < other.window.highest() => {
                *own = ImpliedStream { window: other.window.filled(), ..other }
            }
            None if has_room => drop(self.0.insert(ssrc, other)),
            _ => {}
        }
    }
}
