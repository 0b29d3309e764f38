//! Estimates from a capture the bit rate that one group needs on a bearer during continuous speech.

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::Slot;
use foldhash::HashMap;

/// A packet after a longer gap is comfort noise, or the start of a talk spurt.
const LONGEST_PACKET_TIME: Nanos = 100 * MILLISECOND;
/// A longer gap between control messages means that the group was not being broadcast.
const MAX_CONTROL_GAP: Nanos = 10 * SECOND;

/// Totals of the packets that closely follow another packet of the same conversation.
#[derive(Default)]
struct ContinuousTraffic {
    last_sent: HashMap<Slot, Nanos>,
    time: Nanos,
    octets: [u64; 2],
}

#[derive(Default)]
pub(super) struct GroupRate {
    speech: ContinuousTraffic,
    control: ContinuousTraffic,
}

impl GroupRate {
    /// Records a packet. `octets` holds its size as sent, and its size without ROHC.
    pub fn sent(&mut self, now: Nanos, conversation: Slot, is_media: bool, octets: [usize; 2]) {
        let (steady, longest) = if is_media {
            (&mut self.speech, LONGEST_PACKET_TIME)
        } else {
            (&mut self.control, MAX_CONTROL_GAP)
        };
        let gap = steady.last_sent.insert(conversation, now).map(|last| now.saturating_sub(last));
        if let Some(gap) = gap.filter(|&gap| gap <= longest) {
            steady.time += gap;
            steady.octets = [0, 1].map(|at| steady.octets[at] + octets[at] as u64);
        }
    }

    /// Returns the bit rate with and without ROHC, including Map Group To Bearer messages and floor
    /// control. Returns `None` if the capture has no continuous speech.
    pub fn kbps(&self) -> Option<[f64; 2]> {
        let rate = |totals: &ContinuousTraffic, at: usize| {
            totals.octets[at] as f64 * 8e6 / totals.time.max(MILLISECOND) as f64
        };
        (self.speech.time > 0)
            .then(|| [0, 1].map(|at| rate(&self.speech, at) + rate(&self.control, at)))
    }
}
