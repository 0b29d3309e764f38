//! Where in a group's sound each packet belongs. A talker's timestamps decide, and between talkers
//! the time of arrival does.

use super::Speech;
use crate::clock::{MILLISECOND, Nanos, SECOND};

/// A longer silence is cut to this.
pub(super) const LONGEST_SILENCE: Nanos = 60 * SECOND;
/// A talker who has sent nothing for this long has stopped.
const STOPPED: Nanos = 400 * MILLISECOND;
/// How far timestamps may go back, or fall behind the clock, and still be believed.
const SLACK: Nanos = SECOND;
const MOST_TALKERS: usize = 16;

/// The packet that is furthest on.
#[derive(Clone, Copy)]
struct Latest {
    ssrc: u32,
    timestamp: u32,
    time: Nanos,
    position: u64,
    end: u64,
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
        let (time, ssrc, timestamp) = (speech.time, speech.rtp().ssrc(), speech.rtp().timestamp());
        let was_talking = self.note_talker(ssrc, time);
        let (position, starts_anew) = match self.latest {
            None => (0, true),
            Some(latest) if latest.ssrc != ssrc && was_talking && time < latest.time + STOPPED => {
                return None;
            }
            Some(latest) => {
                let (by_clock, slack) =
                    (self.samples(time.saturating_sub(latest.time)), self.samples(SLACK));
                let by_timestamp = i64::from(timestamp.wrapping_sub(latest.timestamp) as i32);
                match latest.ssrc == ssrc
                    && (by_clock - slack..=self.samples(LONGEST_SILENCE)).contains(&by_timestamp)
                {
                    true => (latest.position.checked_add_signed(by_timestamp)?, false),
                    false => (latest.end.max(latest.position + by_clock as u64), true),
                }
            }
        };
        if self.latest.is_none_or(|latest| position >= latest.position) {
            self.latest = Some(Latest { ssrc, timestamp, time, position, end: position + len });
        }
        Some(Place { position, starts_anew })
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
