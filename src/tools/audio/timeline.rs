//! Calculates each packet's position in a group's audio. RTP timestamps position the packets of one
//! talker, and arrival times determine the gap between talkers.

use super::SpeechPacket;
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::wire::rtp;

/// A longer silence is shortened to this.
pub(super) const LONGEST_SILENCE: Nanos = 60 * SECOND;
/// A talker who has sent nothing for this long is considered to have stopped.
const TALKER_TIMEOUT: Nanos = 400 * MILLISECOND;
/// A talker who has only just begun is considered to have stopped sooner: after this time plus the
/// time for which they have talked.
const NEW_TALKER_TIMEOUT: Nanos = 30 * MILLISECOND;
/// How far RTP timestamps may deviate from the arrival times and still be trusted.
const TIMESTAMP_TOLERANCE: Nanos = SECOND;
/// How far RTP timestamps may lag behind the arrival times at the start of a talk spurt. Some
/// senders do not advance the timestamp during pauses.
const TIMESTAMP_TOLERANCE_AT_MARKER: Nanos = 200 * MILLISECOND;
const MAX_TALKERS: usize = 16;

/// The packet with the highest position so far.
#[derive(Clone, Copy)]
struct Latest {
    ssrc: u32,
    sequence: u16,
    timestamp: u32,
    time: Nanos,
    position: u64,
    end: u64,
    /// The time and position at which the current series of timestamps started.
    since: (Nanos, u64),
}

impl Latest {
    fn has_stopped(&self, time: Nanos) -> bool {
        time >= self.time
            + TALKER_TIMEOUT.min(NEW_TALKER_TIMEOUT + self.time.saturating_sub(self.since.0))
    }
}

pub(super) struct AudioPosition {
    /// The position in samples from the start of the audio.
    pub position: u64,
    /// Whether this packet starts a new series of sequence numbers and timestamps, unrelated to the
    /// previous packet's.
    pub is_discontinuity: bool,
}

pub(super) struct Timeline {
    rate: u32,
    latest: Option<Latest>,
    /// The SSRC of each active talker, and the time of their latest packet.
    talkers: Vec<(u32, Nanos)>,
}

impl Timeline {
    pub fn new(rate: u32) -> Self {
        Self { rate, latest: None, talkers: Vec::new() }
    }

    fn samples(&self, time: Nanos) -> i64 {
        (time.min(LONGEST_SILENCE) * u64::from(self.rate) / SECOND) as i64
    }

    /// Returns the position of a packet of `len` samples. Returns `None` if a newer talker has
    /// interrupted the packet's talker, or if the position is before the start.
    pub fn place(&mut self, speech: &SpeechPacket, len: u64) -> Option<AudioPosition> {
        let time = speech.time;
        let rtp = speech.rtp();
        let (ssrc, sequence, timestamp) = (rtp.ssrc(), rtp.sequence(), rtp.timestamp());
        let was_talking = self.record_talker(ssrc, time);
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
            let end = position + len;
            let since = since.unwrap_or((time, position));
            self.latest = Some(Latest { ssrc, sequence, timestamp, time, position, end, since });
        }
        Some(AudioPosition { position, is_discontinuity: since.is_none() })
    }

    /// Returns the packet's distance in samples from the latest packet, or `None` if their
    /// timestamps are unrelated.
    fn step_by_timestamp(&self, latest: &Latest, speech: &SpeechPacket, len: u64) -> Option<i64> {
        let rtp = speech.rtp();
        let by_clock = self.samples(speech.time.saturating_sub(latest.time));
        let step = i64::from(rtp.timestamp().wrapping_sub(latest.timestamp) as i32);
        let is_new = rtp::is_ahead(rtp.sequence(), latest.sequence);
        let max_lag = if is_new && rtp.marker() {
            TIMESTAMP_TOLERANCE_AT_MARKER
        } else {
            TIMESTAMP_TOLERANCE
        };
        // The audio runs faster than the arrival times in a fast replay, or in a capture without
        // times.
        let audio_seconds = (latest.position - latest.since.1) as f64 / f64::from(self.rate);
        let is_faster_than_real_time =
            audio_seconds > 1.5 * latest.time.saturating_sub(latest.since.0) as f64 / 1e9;
        let max_step = if is_faster_than_real_time {
            i64::MAX
        } else {
            by_clock + self.samples(TIMESTAMP_TOLERANCE)
        };
        // With redundancy, a new packet may start before the latest one, but it still ends after
        // it.
        let goes_back =
            is_new && step < 0 && step + len as i64 <= (latest.end - latest.position) as i64;
        let plausible_steps =
            by_clock - self.samples(max_lag)..=max_step.min(self.samples(LONGEST_SILENCE));
        (rtp.ssrc() == latest.ssrc && !goes_back && plausible_steps.contains(&step)).then_some(step)
    }

    /// Records that a talker has sent a packet. Returns whether the talker was already active.
    fn record_talker(&mut self, ssrc: u32, time: Nanos) -> bool {
        self.talkers.retain(|talker| time < talker.1 + TALKER_TIMEOUT);
        let known = self.talkers.iter().position(|talker| talker.0 == ssrc);
        if let Some(index) = known {
            self.talkers.remove(index);
        }
        self.talkers.truncate(MAX_TALKERS - 1);
        self.talkers.insert(0, (ssrc, time));
        known.is_some()
    }
}
