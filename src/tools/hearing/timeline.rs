//! Where in a group's sound each packet belongs. A talker's timestamps decide, and between talkers
//! the time of arrival does.

use super::Speech;
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::wire::rtp;

/// A longer silence is cut to this.
pub(super) const LONGEST_SILENCE: Nanos = 60 * SECOND;
/// A talker who has sent nothing for this long has stopped.
const STOPPED: Nanos = 400 * MILLISECOND;
/// A talker who has only begun has stopped after this, and as long again as they talked.
const STRAY: Nanos = 30 * MILLISECOND;
/// How far timestamps may differ from the clock, and still be believed.
const SLACK: Nanos = SECOND;
/// How far they may be behind it where a talkspurt starts. Some senders do not count pauses.
const SLACK_AT_A_MARKER: Nanos = 200 * MILLISECOND;
const MOST_TALKERS: usize = 16;

/// The packet that is furthest on.
#[derive(Clone, Copy)]
struct Latest {
    ssrc: u32,
    sequence: u16,
    timestamp: u32,
    time: Nanos,
    position: u64,
    end: u64,
    /// The time and position at which these numbers started.
    since: (Nanos, u64),
}

impl Latest {
    fn has_stopped(&self, time: Nanos) -> bool {
        time >= self.time + STOPPED.min(STRAY + self.time.saturating_sub(self.since.0))
    }
}

pub(super) struct Place {
    /// In samples from the start.
    pub position: u64,
    /// Whether the numbers of this packet have nothing to do with those before it.
    pub starts_anew: bool,
}

pub(super) struct Timeline {
    rate: u32,
    latest: Option<Latest>,
    /// Who has not stopped, and when each last sent.
    talkers: Vec<(u32, Nanos)>,
}

impl Timeline {
    pub fn new(rate: u32) -> Self {
        Self { rate, latest: None, talkers: Vec::new() }
    }

    fn samples(&self, time: Nanos) -> i64 {
        (time.min(LONGEST_SILENCE) * u64::from(self.rate) / SECOND) as i64
    }

    /// `len` is in samples. `None` for a talker whom a newer one has interrupted.
    pub fn place(&mut self, speech: &Speech, len: u64) -> Option<Place> {
        let (time, rtp) = (speech.time, speech.rtp());
        let (ssrc, sequence, timestamp) = (rtp.ssrc(), rtp.sequence(), rtp.timestamp());
        let was_talking = self.note_talker(ssrc, time);
        let (position, since) = match self.latest {
            None => (0, None),
            Some(latest) if latest.ssrc != ssrc && was_talking && !latest.has_stopped(time) => {
                return None;
            }
            Some(latest) => match self.step_by_timestamp(&latest, speech, len) {
                Some(step) => (latest.position.checked_add_signed(step)?, Some(latest.since)),
                None => {
                    let by_clock = self.samples(time.saturating_sub(latest.time));
                    (latest.end.max(latest.position + by_clock as u64), None)
                }
            },
        };
        if self.latest.is_none_or(|latest| position >= latest.position) {
            let (end, since) = (position + len, since.unwrap_or((time, position)));
            self.latest = Some(Latest { ssrc, sequence, timestamp, time, position, end, since });
        }
        Some(Place { position, starts_anew: since.is_none() })
    }

    /// `None` if the timestamp has nothing to do with the latest one.
    fn step_by_timestamp(&self, latest: &Latest, speech: &Speech, len: u64) -> Option<i64> {
        let (rtp, by_clock) = (speech.rtp(), self.samples(speech.time.saturating_sub(latest.time)));
        let step = i64::from(rtp.timestamp().wrapping_sub(latest.timestamp) as i32);
        let is_new = rtp::is_ahead(rtp.sequence(), latest.sequence);
        let behind = if is_new && rtp.marker() { SLACK_AT_A_MARKER } else { SLACK };
        // As in a fast replay, or a capture without times.
        let sound = (latest.position - latest.since.1) as f64 / f64::from(self.rate);
        let is_hurried = sound > 1.5 * latest.time.saturating_sub(latest.since.0) as f64 / 1e9;
        let most = if is_hurried { i64::MAX } else { by_clock + self.samples(SLACK) };
        // With redundancy a new packet may start earlier, but it ends later.
        let goes_back =
            is_new && step < 0 && step + len as i64 <= (latest.end - latest.position) as i64;
        let believed = by_clock - self.samples(behind)..=most.min(self.samples(LONGEST_SILENCE));
        (rtp.ssrc() == latest.ssrc && !goes_back && believed.contains(&step)).then_some(step)
    }

    fn note_talker(&mut self, ssrc: u32, time: Nanos) -> bool {
        self.talkers.retain(|talker| time < talker.1 + STOPPED);
        let known = self
            .talkers
            .iter()
            .position(|talker| talker.0 == ssrc)
            .map(|at| self.talkers.remove(at));
        self.talkers.truncate(MOST_TALKERS - 1);
        self.talkers.insert(0, (ssrc, time));
        known.is_some()
    }
}
