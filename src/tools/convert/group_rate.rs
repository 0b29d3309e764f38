//! What one group takes of a bearer while someone talks without pause, as the capture shows it.

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::Slot;
use foldhash::HashMap;

/// After a longer gap a packet is comfort noise, or the first of a spurt.
const LONGEST_PACKET_TIME: Nanos = 100 * MILLISECOND;
/// After a longer one, the group was off the air.
const LONGEST_BETWEEN_MAPS: Nanos = 10 * SECOND;

/// The packets that closely follow another of their conversation.
#[derive(Default)]
struct Steady {
    last_sent: HashMap<Slot, Nanos>,
    time: Nanos,
    octets: [u64; 2],
}

#[derive(Default)]
pub(super) struct GroupRate {
    speech: Steady,
    control: Steady,
}

impl GroupRate {
    /// `octets` are as sent, and as they would be without ROHC.
    pub fn sent(&mut self, now: Nanos, conversation: Slot, is_media: bool, octets: [usize; 2]) {
        let (steady, longest) = if is_media {
            (&mut self.speech, LONGEST_PACKET_TIME)
        } else {
            (&mut self.control, LONGEST_BETWEEN_MAPS)
        };
        let gap = steady.last_sent.insert(conversation, now).map(|last| now.saturating_sub(last));
        if let Some(gap) = gap.filter(|&gap| gap <= longest) {
            steady.time += gap;
            steady.octets = [0, 1].map(|at| steady.octets[at] + octets[at] as u64);
        }
    }

    /// With ROHC and without, Maps and floor control included. `None` if nobody talked steadily.
    pub fn kbps(&self) -> Option<[f64; 2]> {
        let rate =
            |it: &Steady, at: usize| it.octets[at] as f64 * 8e6 / it.time.max(MILLISECOND) as f64;
        (self.speech.time > 0)
            .then(|| [0, 1].map(|at| rate(&self.speech, at) + rate(&self.control, at)))
    }
}
