//! Buffers the first packets of a group until the codec can be detected from them. "Sample" here
//! means that set of packets, and not an audio sample. A packet is "empty" if it holds only AMR
//! frames without audio.

use super::SpeechPacket;
use super::amr;
use super::codec::{Codec, CodecOverrides};
use crate::wire::rtp::Rtp;

/// How many packets with audio are examined to detect the codec.
pub(super) const FULL_SAMPLE: usize = 25;
/// How many packets with audio are enough to detect the codec when a live talker pauses. Fewer than
/// this may be stray packets, so they stay buffered until more speech arrives.
const SHORT_SAMPLE: usize = 5;
/// Once this many packets are buffered, only the last of each run of empty packets is kept. That
/// packet's timestamp preserves the length of the silence.
const MAX_BUFFERED_PACKETS: usize = 500;

#[derive(Default)]
pub(super) struct DetectionSample {
    pub packets: Vec<SpeechPacket>,
    /// How many of `packets` contain audio.
    packets_with_audio: usize,
}

impl DetectionSample {
    pub fn push(&mut self, speech: &SpeechPacket) {
        if has_audio(speech.rtp()) {
            self.packets_with_audio += 1;
        } else if self.packets.len() >= MAX_BUFFERED_PACKETS {
            self.packets.pop_if(|last| !has_audio(last.rtp()));
        }
        self.packets.push(speech.clone());
    }

    pub fn is_full(&self) -> bool {
        self.packets_with_audio >= FULL_SAMPLE
    }

    /// Whether the codec can be determined from this partial sample, now that the talker has paused.
    pub fn is_enough_at_a_pause(&self, overrides: &CodecOverrides) -> bool {
        self.packets_with_audio >= SHORT_SAMPLE
            || (overrides.codec.is_some() && !self.packets.is_empty())
    }

    pub fn codec(&self, overrides: &CodecOverrides) -> Option<Codec> {
        overrides.detect_codec(&self.evidence())
    }

    /// Returns the commonest payload type among the packets that are used to detect the codec.
    pub fn payload_type(&self) -> Option<u8> {
        super::codec::commonest_payload_type(&self.evidence())
    }

    /// Returns the packets with audio, or all packets if none has any.
    fn evidence(&self) -> Vec<Rtp<'_>> {
        let packets = self.packets.iter().map(SpeechPacket::rtp);
        packets.filter(|rtp| self.packets_with_audio == 0 || has_audio(*rtp)).collect()
    }
}

/// Whether a packet holds anything other than empty AMR frames. Empty frames are the same in AMR
/// and AMR-WB, so they do not show the codec.
pub(super) fn has_audio(rtp: Rtp) -> bool {
    !amr::has_only_empty_frames(rtp.payload())
}
