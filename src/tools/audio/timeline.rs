//! Calculates each packet's position in a group's audio. RTP timestamps position the packets of one
//! talker, and arrival times determine the gap between talkers.

use super::SpeechPacket;
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::wire::rtp;

/// A longer silence is shortened to this.
pub(super) const MAX_SILENCE: Nanos = 60 * SECOND;
/// A talker who has sent nothing for this long is considered to have stopped.
const TALKER_TIMEOUT: Nanos = 400 * MILLISECOND;
/// A talker who has only just begun gets a shorter timeout than `TALKER_TIMEOUT`: this time, plus
/// the time for which they have talked.
const NEW_TALKER_TIMEOUT: Nanos = 30 * MILLISECOND;
/// How far RTP timestamps may deviate from the arrival times and still be trusted.
const TIMESTAMP_TOLERANCE: Nanos = SECOND;
/// How far RTP timestamps may lag behind the arrival times at the start of a talk spurt. Some
/// senders do not advance the timestamp during pauses.
const TIMESTAMP_TOLERANCE_AT_MARKER: Nanos = 200 * MILLISECOND;
const MAX_TALKERS: usize = 16;

/// The arrival time and position of the first packet of a series. A series is a run of packets with
/// continuous timestamps. A new talker, or a jump in the timestamps, starts a new one.
#[derive(Clone, Copy)]
struct SeriesStart {
    time: Nanos,
    position: u64,
}

/// The packet with the highest position so far.
#[derive(Clone, Copy)]
struct LatestPacket {
    ssrc: u32,
    sequence: u16,
    timestamp: u32,
    time: Nanos,
    /// Where the packet's audio starts, in samples.
    position: u64,
    /// Where the packet's audio ends, in samples.
    end: u64,
    series: SeriesStart,
}

impl LatestPacket {
    /// Whether this packet's talker is considered to have stopped by `time`.
    fn has_stopped(&self, time: Nanos) -> bool {
        let talked_for = self.time.saturating_sub(self.series.time);
        let timeout = TALKER_TIMEOUT.min(NEW_TALKER_TIMEOUT + talked_for);
        time >= self.time + timeout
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
    /// The number of samples per second.
    rate: u32,
    latest: Option<LatestPacket>,
    /// The SSRC of each active talker, and the time of their latest packet.
    talkers: Vec<(u32, Nanos)>,
}

impl Timeline {
    pub fn new(rate: u32) -> Self {
        Self { rate, latest: None, talkers: Vec::new() }
    }

    /// Converts a duration to samples, after limiting it to the maximum length of a silence.
    fn samples(&self, time: Nanos) -> i64 {
        (time.min(MAX_SILENCE) * u64::from(self.rate) / SECOND) as i64
    }

    /// Adds a packet of `len` samples to the timeline, and returns its position. Returns `None` if
    /// another talker has interrupted this packet's talker and is still talking, or if the position
    /// would be before the start of the audio.
    pub fn place(&mut self, speech: &SpeechPacket, len: u64) -> Option<AudioPosition> {
        let time = speech.time;
        let rtp = speech.rtp();
        let (ssrc, sequence, timestamp) = (rtp.ssrc(), rtp.sequence(), rtp.timestamp());
        let was_talking = self.record_talker(ssrc, time);
        // `continued_series` is `None` if the packet starts a new series.
        let (position, continued_series) = match self.latest {
            None => (0, None),
            Some(latest) if latest.ssrc != ssrc && was_talking && !latest.has_stopped(time) => {
                return None;
            }
            Some(latest) => match self.step_by_timestamp(&latest, speech, len) {
                Some(step) => {
                    let position = latest.position.checked_add_signed(step)?;
                    (position, Some(latest.series))
                }
                None => {
                    let step_by_arrival = self.samples(time.saturating_sub(latest.time));
                    (latest.end.max(latest.position + step_by_arrival as u64), None)
                }
            },
        };
        if self.latest.is_none_or(|latest| position >= latest.position) {
            let end = position + len;
            let series = continued_series.unwrap_or(SeriesStart { time, position });
            self.latest =
                Some(LatestPacket { ssrc, sequence, timestamp, time, position, end, series });
        }
        Some(AudioPosition { position, is_discontinuity: continued_series.is_none() })
    }

    /// Returns the packet's distance in samples from the latest packet, or `None` if their
    /// timestamps are unrelated.
    fn step_by_timestamp(
        &self,
        latest: &LatestPacket,
        speech: &SpeechPacket,
        len: u64,
    ) -> Option<i64> {
        let rtp = speech.rtp();
        let step_by_arrival = self.samples(speech.time.saturating_sub(latest.time));
        let step = i64::from(rtp.timestamp().wrapping_sub(latest.timestamp) as i32);
        let is_new = rtp::is_ahead(rtp.sequence(), latest.sequence);
        let max_lag = if is_new && rtp.marker() {
            TIMESTAMP_TOLERANCE_AT_MARKER
        } else {
            TIMESTAMP_TOLERANCE
        };
        // The audio runs faster than the arrival times in a fast replay, or in a capture without
        // times.
        let audio_seconds =
            (latest.position - latest.series.position) as f64 / f64::from(self.rate);
        let elapsed = latest.time.saturating_sub(latest.series.time);
        let is_faster_than_real_time = audio_seconds > 1.5 * elapsed as f64 / 1e9;
        let max_step = if is_faster_than_real_time {
            i64::MAX
        } else {
            step_by_arrival + self.samples(TIMESTAMP_TOLERANCE)
        };
        // With redundancy, a new packet may start before the latest packet, but then it ends later.
        // A new packet that starts earlier and ends no later means that the timestamps have jumped
        // back.
        let latest_len = (latest.end - latest.position) as i64;
        let goes_back = is_new && step < 0 && step + len as i64 <= latest_len;
        let plausible_steps =
            step_by_arrival - self.samples(max_lag)..=max_step.min(self.samples(MAX_SILENCE));
        (rtp.ssrc() == latest.ssrc && !goes_back && plausible_steps.contains(&step)).then_some(step)
    }

    /// Records that a talker has sent a packet. Returns whether the talker was already active.
    fn record_talker(&mut self, ssrc: u32, time: Nanos) -> bool {
        self.talkers.retain(|&(_, last_sent)| time < last_sent + TALKER_TIMEOUT);
        let known = self.talkers.iter().position(|&(talker, _)| talker == ssrc);
        if let Some(index) = known {
            self.talkers.remove(index);
        }
        self.talkers.truncate(MAX_TALKERS - 1);
        self.talkers.insert(0, (ssrc, time));
        known.is_some()
    }
}
