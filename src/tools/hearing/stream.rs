//! A group's talkers as one stream of RTP, with one SSRC, payload type and series of numbers.

use super::Speech;
use super::amr;
use super::codec::{Codec, FIRST_DYNAMIC, Law};
use super::timeline::Timeline;
use crate::wire::rtp::{self, Rtp};
use std::collections::VecDeque;

const SSRC: u32 = u32::from_be_bytes(*b"mb2u");
/// For the pause between two talkers, if nothing tells the rate.
const USUAL_RATE: u32 = 8000;
/// A group that is on several bearers comes several times.
const REMEMBERED: usize = 64;

pub(super) struct Stream {
    codec: Option<Codec>,
    payload_type: u8,
    timeline: Timeline,
    /// What is added to the talker's sequence numbers, and the highest that has come of that.
    sequence_offset: u16,
    last_sequence: u16,
    /// The SSRC, sequence number and timestamp of the latest packets that were heard.
    heard: VecDeque<(u32, u16, u32)>,
    has_warned: bool,
}

impl Stream {
    pub fn new(codec: Option<Codec>, payload_type: u8) -> Self {
        let timeline = Timeline::new(codec.as_ref().map_or(USUAL_RATE, Codec::rate));
        let (sequence_offset, last_sequence, heard, has_warned) = Default::default();
        Self { codec, payload_type, timeline, sequence_offset, last_sequence, heard, has_warned }
    }

    /// The packet for the player, if it is to get one.
    pub fn take(&mut self, speech: &Speech) -> Option<Vec<u8>> {
        let rtp = speech.rtp();
        let identity = (rtp.ssrc(), rtp.sequence(), rtp.timestamp());
        if self.heard.contains(&identity) {
            return None;
        }
        let (mut packet, place) = (self.in_own_codec(rtp)?, self.timeline.place(speech, 1)?);
        if place.starts_anew {
            self.sequence_offset = self.last_sequence.wrapping_add(1).wrapping_sub(rtp.sequence());
        }
        let sequence = rtp.sequence().wrapping_add(self.sequence_offset);
        if rtp::is_ahead(sequence, self.last_sequence) {
            self.last_sequence = sequence;
        }
        rtp::renumber(&mut packet, sequence, place.position as u32, SSRC);
        self.heard.truncate(REMEMBERED - 1);
        speech.is_heard.then(|| self.heard.push_front(identity)).map(|()| packet)
    }

    /// Each talker's SDP may have given the codec another number, or the other law.
    fn in_own_codec(&mut self, rtp: Rtp) -> Option<Vec<u8>> {
        let (mut packet, payload_type) = (rtp.bytes().to_vec(), rtp.payload_type());
        packet[1] = packet[1] & 0x80 | self.payload_type;
        match (&self.codec, Law::of(payload_type)) {
            _ if payload_type == self.payload_type => {}
            (Some(Codec::G711(own)), Some(law)) => {
                let samples = &mut packet[rtp.header_len()..][..rtp.payload().len()];
                samples.iter_mut().for_each(|octet| *octet = own.encode(law.decode(*octet)));
            }
            (Some(Codec::Amr(band, packing)), None)
                if amr::unpack(*band, *packing, rtp.payload()).is_some() => {}
            (Some(Codec::Other(..)), _) if payload_type.min(self.payload_type) >= FIRST_DYNAMIC => {
            }
            _ => {
                if !std::mem::replace(&mut self.has_warned, true) {
                    tracing::warn!(
                        payload_type,
                        "speech in another codec than the SDP's is left out"
                    );
                }
                return None;
            }
        }
        Some(packet)
    }
}
