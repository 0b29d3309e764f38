//! Merges a group's talkers into one RTP stream, with one SSRC, one payload type, and continuous
//! sequence numbers and timestamps.

use super::SpeechPacket;
use super::amr;
use super::codec::{Codec, FIRST_DYNAMIC_PAYLOAD_TYPE, Law};
use super::timeline::Timeline;
use crate::wire::rtp::{self, Rtp};
use std::collections::VecDeque;

const SSRC: u32 = u32::from_be_bytes(*b"mb2u");
/// The clock rate in Hz that is assumed for an unknown codec, to convert the pause between talkers
/// into timestamp units.
const DEFAULT_CLOCK_RATE: u32 = 8000;
/// How many packets are remembered to detect duplicates. A group on several bearers arrives once
/// per bearer.
const DUPLICATE_WINDOW: usize = 64;

pub(super) struct Stream {
    codec: Option<Codec>,
    payload_type: u8,
    timeline: Timeline,
    /// The offset that is added to the current talker's sequence numbers.
    sequence_offset: u16,
    /// The highest sequence number in the merged stream so far.
    last_sequence: u16,
    /// The SSRC, sequence number and timestamp of the latest packets that were forwarded.
    recent_packets: VecDeque<(u32, u16, u32)>,
    /// Whether the warning about speech in another codec has been logged.
    has_warned: bool,
}

impl Stream {
    pub fn new(codec: Option<Codec>, payload_type: u8) -> Self {
        let timeline = Timeline::new(codec.as_ref().map_or(DEFAULT_CLOCK_RATE, Codec::rate));
        Self {
            codec,
            payload_type,
            timeline,
            sequence_offset: 0,
            last_sequence: 0,
            recent_packets: VecDeque::new(),
            has_warned: false,
        }
    }

    /// Returns the rewritten packet for the player, or `None` if the packet is not to be forwarded.
    pub fn rewrite(&mut self, speech: &SpeechPacket) -> Option<Vec<u8>> {
        let rtp = speech.rtp();
        let identity = (rtp.ssrc(), rtp.sequence(), rtp.timestamp());
        if self.recent_packets.contains(&identity) {
            return None;
        }
        let mut packet = self.convert_to_stream_codec(rtp)?;
        // The packet's length in samples is unknown for some codecs. A length of 1 is enough to keep
        // a new talker's timestamps ahead of the previous talker's.
        let len_in_samples = 1;
        let placed = self.timeline.place(speech, len_in_samples)?;
        if placed.is_discontinuity {
            self.sequence_offset = self.last_sequence.wrapping_add(1).wrapping_sub(rtp.sequence());
        }
        let sequence = rtp.sequence().wrapping_add(self.sequence_offset);
        if rtp::is_ahead(sequence, self.last_sequence) {
            self.last_sequence = sequence;
        }
        rtp::renumber(&mut packet, sequence, placed.position as u32, SSRC);
        self.recent_packets.truncate(DUPLICATE_WINDOW - 1);
        // A packet that the simulated handset missed still uses up a sequence number, so the player
        // sees the loss.
        if !speech.is_received {
            return None;
        }
        self.recent_packets.push_front(identity);
        Some(packet)
    }

    /// Converts a packet to the stream's payload type and G.711 law, which may differ between
    /// talkers. Returns `None` for a packet in another codec.
    fn convert_to_stream_codec(&mut self, rtp: Rtp) -> Option<Vec<u8>> {
        let mut packet = rtp.bytes().to_vec();
        let payload_type = rtp.payload_type();
        let marker_bit = packet[1] & 0x80;
        packet[1] = marker_bit | self.payload_type;
        let are_both_dynamic = payload_type.min(self.payload_type) >= FIRST_DYNAMIC_PAYLOAD_TYPE;
        match (&self.codec, Law::of(payload_type)) {
            _ if payload_type == self.payload_type => {}
            (Some(Codec::G711(stream_law)), Some(law)) => {
                let samples = &mut packet[rtp.header_len()..][..rtp.payload().len()];
                for octet in samples {
                    *octet = stream_law.encode(law.decode(*octet));
                }
            }
            // In the next two cases, the talker's SDP gave the same codec another payload type.
            (Some(Codec::Amr(band, packing)), None)
                if amr::unpack(*band, *packing, rtp.payload()).is_some() => {}
            (Some(Codec::Other(..)), _) if are_both_dynamic => {}
            _ => {
                if !self.has_warned {
                    self.has_warned = true;
                    tracing::warn!(
                        payload_type,
                        "some speech is not forwarded to the player, because its codec differs from the one in the SDP"
                    );
                }
                return None;
            }
        }
        Some(packet)
    }
}
