//! Converts RTP payloads of AMR and AMR-WB to storage frames, which are the frames of an audio file
//! (RFC 4867 5.3). The two RTP payload formats, bandwidth-efficient and octet-aligned (RFC 4867
//! 4.3, 4.4), are called packings here.

use smallvec::SmallVec;

/// The storage frame for 20 ms in which nothing was sent or nothing arrived.
pub(super) const NO_DATA: u8 = 0x7c;
const QUALITY_FLAG: u8 = 4;
/// The maximum number of frames per packet, which is more than any `maxptime` in use allows.
const MAX_FRAMES: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Band {
    Narrow,
    Wide,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Packing {
    BandwidthEfficient,
    OctetAligned,
}

impl Band {
    /// Returns the size in bits of a frame type (TS 26.101 and 26.201), or `None` if the type may
    /// not be sent.
    fn bits_of(self, frame_type: u8) -> Option<usize> {
        let sizes: &[usize] = match self {
            Self::Narrow => &[95, 103, 118, 134, 148, 159, 204, 244, 39],
            Self::Wide => &[132, 177, 253, 285, 317, 365, 397, 461, 477, 40],
        };
        // Type 15 is NO_DATA. Type 14 is SPEECH_LOST, which only AMR-WB has.
        let is_empty = frame_type == 15 || (frame_type, self) == (14, Self::Wide);
        sizes.get(usize::from(frame_type)).copied().or(is_empty.then_some(0))
    }
}

/// A storage frame: its header octet, followed by its speech bits.
pub(super) type Frame = SmallVec<[u8; 64]>;

/// Reads a payload bit by bit.
struct Bits<'a> {
    bytes: &'a [u8],
    /// The position of the next bit to read.
    bit_position: usize,
    /// Whether a padding bit, which must be zero, was set.
    has_nonzero_padding: bool,
}

impl Bits<'_> {
    /// Reads up to eight bits, and returns them in the high bits of an octet. Returns `None` if
    /// the payload has too few bits left.
    fn take(&mut self, count: usize) -> Option<u8> {
        let octet = |at| self.bytes.get(at).copied().unwrap_or(0);
        let pair =
            u16::from_be_bytes([octet(self.bit_position / 8), octet(self.bit_position / 8 + 1)])
                << (self.bit_position % 8);
        self.bit_position += count;
        let mask = 0xff00_u16 >> count;
        let value = ((pair >> 8) & mask) as u8;
        (self.bit_position <= 8 * self.bytes.len()).then_some(value)
    }

    /// Skips the padding up to the next octet boundary, and records whether any of it was set.
    fn align(&mut self) {
        let padding = self.take(self.bit_position.next_multiple_of(8) - self.bit_position);
        self.has_nonzero_padding |= padding != Some(0);
    }
}

pub(super) struct Payload {
    pub frames: Vec<Frame>,
    /// Whether the padding is zero and no frame is marked as damaged. If a payload has a valid size
    /// in both packings, this shows which packing is the right one.
    pub is_clean: bool,
}

/// Splits a payload into frames. Returns `None` unless the table of contents accounts for exactly
/// the payload's length.
pub(super) fn unpack(band: Band, packing: Packing, bytes: &[u8]) -> Option<Payload> {
    let mut bits = Bits { bytes, bit_position: 0, has_nonzero_padding: false };
    let end_field = |bits: &mut Bits| {
        if packing == Packing::OctetAligned {
            bits.align();
        }
    };
    let _mode_request = bits.take(4)?;
    let mut frames = Vec::new();
    end_field(&mut bits);
    loop {
        // An entry of the table of contents has three fields: F (more entries follow), the frame
        // type and the quality flag. With F cleared, the entry is the storage frame's header octet.
        let entry = bits.take(6)?;
        if frames.len() >= MAX_FRAMES {
            return None;
        }
        end_field(&mut bits);
        frames.push(Frame::from_slice(&[entry & 0x7f]));
        if entry & 0x80 == 0 {
            break;
        }
    }
    for frame in &mut frames {
        let len = band.bits_of(frame[0] >> 3)?;
        for start in (0..len).step_by(8) {
            let octet = bits.take((len - start).min(8))?;
            frame.push(octet);
        }
        end_field(&mut bits);
    }
    bits.align();
    let is_clean =
        !bits.has_nonzero_padding && frames.iter().all(|frame| frame[0] & QUALITY_FLAG != 0);
    (bits.bit_position == 8 * bytes.len()).then_some(Payload { frames, is_clean })
}

/// Whether a payload holds nothing but NO_DATA and SPEECH_LOST frames, when read in at least one of
/// the packings.
pub(super) fn has_only_empty_frames(bytes: &[u8]) -> bool {
    [Packing::OctetAligned, Packing::BandwidthEfficient]
        .into_iter()
        .filter_map(|packing| unpack(Band::Wide, packing, bytes))
        // An empty frame is only its header octet.
        .any(|payload| payload.frames.iter().all(|frame| frame.len() == 1))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::from_hex;

    fn frames(band: Band, packing: Packing, payload: &str) -> Option<Vec<String>> {
        Some(unpack(band, packing, &from_hex(payload))?.frames.iter().map(hex::encode).collect())
    }

    #[test]
    fn the_same_frames_are_unpacked_from_either_packing() {
        // A comfort noise frame, and then a NO_DATA frame.
        let expected = Some(vec!["4cffffffffff".into(), "7c".into()]);
        assert_eq!(frames(Band::Wide, Packing::OctetAligned, "f0 cc 7c ffffffffff"), expected);
        assert_eq!(frames(Band::Wide, Packing::BandwidthEfficient, "fc df ffffffffff"), expected);
    }

    #[test]
    fn a_payload_is_accepted_only_if_it_matches_a_valid_table_of_contents() {
        assert!(frames(Band::Narrow, Packing::OctetAligned, "f0 44 fffffffffe").is_some());
        for payload in ["f0 44 ffffffff", "f0 44 fffffffffe00", "f0 c4", "f0 64", ""] {
            assert!(frames(Band::Narrow, Packing::OctetAligned, payload).is_none());
        }
    }
}
