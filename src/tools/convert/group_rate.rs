//! Estimates from a capture the bit rate that one group needs on a bearer during continuous speech.

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::Slot;
use foldhash::HashMap;

/// The longest gap within continuous speech. A packet after a longer gap is comfort noise, or the
/// start of a talk spurt.
const MAX_SPEECH_GAP: Nanos = 100 * MILLISECOND;
/// A longer gap between control messages means that the group was not being broadcast.
const MAX_CONTROL_GAP: Nanos = 10 * SECOND;

/// Totals of one class of packets, speech or control. A packet counts only if it closely follows
/// another of that class in the same conversation.
#[derive(Default)]
struct ContinuousTraffic {
    /// The time of the latest packet of each conversation.
    last_sent: HashMap<Slot, Nanos>,
    /// The sum of the gaps before the counted packets.
    time: Nanos,
    octets_as_sent: u64,
    octets_without_rohc: u64,
}

#[derive(Default)]
pub(super) struct GroupRate {
    speech: ContinuousTraffic,
    control: ContinuousTraffic,
}

impl GroupRate {
    /// Records a packet of `len` octets that was sent on a bearer. `is_media` is true for speech,
    /// and false for control messages.
    pub fn record_packet(
        &mut self,
        now: Nanos,
        conversation: Slot,
        is_media: bool,
        len: usize,
        len_without_rohc: usize,
    ) {
        let (totals, max_gap) = if is_media {
            (&mut self.speech, MAX_SPEECH_GAP)
        } else {
            (&mut self.control, MAX_CONTROL_GAP)
        };
        let previous = totals.last_sent.insert(conversation, now);
        let Some(previous) = previous else { return };
        let gap = now.saturating_sub(previous);
        if gap <= max_gap {
            totals.time += gap;
            totals.octets_as_sent += len as u64;
            totals.octets_without_rohc += len_without_rohc as u64;
        }
    }

    /// Returns two rates in kbit/s: first with ROHC, and then without. Both include Map Group To
    /// Bearer messages and floor control. Returns `None` if the capture has no continuous speech.
    pub fn kbps(&self) -> Option<[f64; 2]> {
        let Self { speech, control } = self;
        if speech.time == 0 {
            return None;
        }
        let rate = |octets: u64, time: Nanos| octets as f64 * 8e6 / time.max(MILLISECOND) as f64;
        let with_rohc =
            rate(speech.octets_as_sent, speech.time) + rate(control.octets_as_sent, control.time);
        let without_rohc = rate(speech.octets_without_rohc, speech.time)
            + rate(control.octets_without_rohc, control.time);
        Some([with_rohc, without_rohc])
    }
}
