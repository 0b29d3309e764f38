//! Decides whether two datagrams are successive packets of one RTP stream.
//!
//! One random datagram in four has a valid RTP header by chance, and other protocols have constant
//! fields where RTP has its SSRC. RTP is therefore recognised by how its sequence numbers and
//! timestamps advance.

use crate::clock::{Nanos, SECOND};
use crate::wire::rtp::Rtp;

/// RFC 3550 A.1 treats a larger step in sequence numbers as a restart of the sender.
const MAX_SEQUENCE_STEP: u16 = 3000;
/// The lowest RTP clock rate in use, in Hz.
const MIN_CLOCK_RATE: u64 = 8000;
/// The highest RTP clock rate in use, in Hz.
const MAX_CLOCK_RATE: u64 = 192_000;
/// The duration of the shortest packet in use, in timestamp units: 2.5 ms at 8 kHz.
const MIN_PACKET_DURATION: u64 = 20;
/// How far timestamps may run ahead of the arrival times, as they do after a network delay.
const MAX_TIMESTAMP_LEAD: Nanos = 2 * SECOND;
/// The lowest dynamic RTP payload type.
const FIRST_DYNAMIC_TYPE: u8 = 96;

/// The fields of an RTP header that are compared, and the packet's arrival time.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub time: Nanos,
    pub payload_type: u8,
    pub ssrc: u32,
    sequence: u16,
    timestamp: u32,
}

/// How strongly a pair of packets suggests that their stream is RTP.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Evidence {
    /// The sequence number and the timestamp advance together.
    Strong,
    /// The sequence numbers are consecutive but the timestamps prove nothing, or the sequence
    /// numbers have a gap but the timestamps are equal.
    Weak,
    /// The pair proves nothing, as with a duplicate or a reordered packet.
    Neutral,
    /// An RTP sender produces such a pair only when it restarts.
    Contrary,
}

impl Header {
    pub fn new(time: Nanos, rtp: Rtp) -> Self {
        Self {
            time,
            payload_type: rtp.payload_type(),
            ssrc: rtp.ssrc(),
            sequence: rtp.sequence(),
            timestamp: rtp.timestamp(),
        }
    }

    /// Compares this packet with `previous`, which arrived just before but may have been sent
    /// later.
    pub fn evidence_after(&self, previous: &Self) -> Evidence {
        let is_duplicate = self.sequence == previous.sequence
            && self.timestamp == previous.timestamp
            && self.payload_type == previous.payload_type;
        match self.as_successor_of(previous) {
            Evidence::Contrary if is_duplicate => Evidence::Neutral,
            // The two packets were reordered.
            Evidence::Contrary if previous.as_successor_of(self) == Evidence::Strong => {
                Evidence::Neutral
            }
            evidence => evidence,
        }
    }

    /// Compares the two packets on the assumption that `earlier` was sent first.
    fn as_successor_of(&self, earlier: &Self) -> Evidence {
        let sequence_step = self.sequence.wrapping_sub(earlier.sequence);
        let timestamp_step = self.timestamp.wrapping_sub(earlier.timestamp) as i32;
        let timestamp_units = u64::from(timestamp_step.unsigned_abs());
        let elapsed = self.time.abs_diff(earlier.time);
        let is_too_fast = timestamp_units * SECOND / MAX_CLOCK_RATE > elapsed + MAX_TIMESTAMP_LEAD;
        if self.ssrc != earlier.ssrc
            || !(1..=MAX_SEQUENCE_STEP).contains(&sequence_step)
            || is_too_fast
        {
            return Evidence::Contrary;
        }
        let has_same_type = self.payload_type == earlier.payload_type;
        let is_consecutive = sequence_step == 1;
        // Whether the timestamp has advanced by at least the shortest duration for each packet.
        let has_media_duration =
            timestamp_step > 0 && timestamp_units >= MIN_PACKET_DURATION * u64::from(sequence_step);
        // The timestamp need only cover half of the elapsed time, to allow for jitter.
        let keeps_pace = timestamp_units * SECOND / MIN_CLOCK_RATE >= elapsed / 2;
        // The packets of a telephone event (RFC 4733) or of a video frame share one timestamp.
        let shares_timestamp = timestamp_step == 0 && self.payload_type >= FIRST_DYNAMIC_TYPE;
        match (is_consecutive, has_same_type) {
            (true, true) if has_media_duration || shares_timestamp => Evidence::Strong,
            (true, true) => Evidence::Weak,
            (true, false) | (false, true) if has_media_duration && keeps_pace => Evidence::Strong,
            (false, true) if shares_timestamp => Evidence::Weak,
            _ => Evidence::Neutral,
        }
    }
}
