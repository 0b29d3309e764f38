//! CIDs, padding and packet types: the framework of RFC 5795 5.2.

use super::Error;
use super::encoding::Reader;

pub(super) const IR_RTP: u8 = 0b1111_1101;
pub(super) const IR_UNCOMPRESSED: u8 = 0b1111_1100;
pub(super) const CO_REPAIR: u8 = 0b1111_1011;
/// The profile 0x0101 as it appears in an IR, which carries only the identifier's low octet.
pub(super) const PROFILE_RTP: u8 = 0x01;
pub(super) const PROFILE_UNCOMPRESSED: u8 = 0x00;

/// A padding octet. An Add-CID octet has the same high four bits, and a small CID in the low four.
const PADDING: u8 = 0b1110_0000;
const LARGEST_SMALL_CID: u16 = 15;
pub(super) const LARGEST_ONE_OCTET_CID: u16 = 127;

/// A context ID, and whether it is encoded as a small or a large CID.
#[derive(Clone, Copy)]
pub(super) struct Cid {
    pub number: u16,
    /// Whether the channel uses large CIDs. That depends on MAX_CID, and not on `number`.
    large: bool,
}

impl Cid {
    pub fn new(number: u16, max_cid: u16) -> Self {
        Self { number, large: max_cid > LARGEST_SMALL_CID }
    }

    /// Returns the number of octets that the CID adds to a header.
    pub fn len(self) -> usize {
        match self.large {
            true => 1 + usize::from(self.number > LARGEST_ONE_OCTET_CID),
            false => usize::from(self.number != 0),
        }
    }

    /// Parses a packet of this CID's channel.
    pub fn parse(self, packet: &[u8]) -> Result<Framed<'_>, Error> {
        Framed::parse(packet, if self.large { super::MAX_CID } else { LARGEST_SMALL_CID })
    }

    /// Writes a header's first octet together with the CID. A small CID goes before that octet, and
    /// a large CID after it.
    #[inline]
    pub fn write_with(self, first: u8, out: &mut Vec<u8>) {
        let [high, low] = self.number.to_be_bytes();
        match (self.large, self.number) {
            (false, 0) => out.push(first),
            (false, _) => out.extend_from_slice(&[PADDING | low, first]),
            (true, ..=LARGEST_ONE_OCTET_CID) => out.extend_from_slice(&[first, low]),
            (true, _) => out.extend_from_slice(&[first, 0x80 | high, low]),
        }
    }

    /// Calls `write` to append a header to `out`, and adds the CID to that header.
    pub fn frame(self, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        // Write the CID with a placeholder for the header's first octet.
        self.write_with(0, out);
        let placeholder_at = if self.large { start } else { out.len() - 1 };
        // Remove the last octet, so that the rest of the header lands in its final position. Then
        // move the header's first octet to the placeholder, and restore the removed octet. With a
        // small CID the removed octet is the placeholder itself, so nothing moves.
        let removed = out.pop().unwrap_or_default();
        let written_at = out.len();
        write(out);
        let first = std::mem::replace(&mut out[written_at], removed);
        out[placeholder_at] = first;
    }
}

/// A received packet, split into its CID, the first header octet and the rest.
pub(super) struct Framed<'a> {
    pub cid: u16,
    pub first: u8,
    pub rest: Reader<'a>,
    /// The whole packet, without leading padding.
    pub whole: &'a [u8],
}

impl<'a> Framed<'a> {
    pub fn parse(packet: &'a [u8], max_cid: u16) -> Result<Self, Error> {
        let padding_len = packet.iter().take_while(|&&octet| octet == PADDING).count();
        let whole = &packet[padding_len..];
        let mut rest = Reader { remaining: whole };
        let mut first = rest.u8()?;
        let mut cid = 0;
        if max_cid <= LARGEST_SMALL_CID {
            if first & 0xf0 == PADDING {
                cid = u16::from(first & 15);
                first = rest.u8()?;
            }
        } else {
            cid = match rest.u8()? {
                low @ ..0x80 => low.into(),
                high @ ..0xc0 => {
                    let low = rest.u8()?;
                    u16::from_be_bytes([high & 0x3f, low])
                }
                _ => return Err(Error::Malformed("a CID of more than two octets")),
            };
        }
        match first {
            0xe0..=0xef => Err(Error::Malformed("an Add-CID octet out of place")),
            0xf0..=0xf7 => Err(Error::Unsupported("feedback on a unidirectional channel")),
            0xf8 => Err(Error::Unsupported("IR-DYN packets")),
            0xfe | 0xff => Err(Error::Unsupported("ROHC segments")),
            _ if cid > max_cid => Err(Error::CidOutOfRange),
            _ => Ok(Self { cid, first, rest, whole }),
        }
    }

    /// Returns the header octets that have been read so far.
    pub fn read_so_far(&self) -> &'a [u8] {
        &self.whole[..self.whole.len() - self.rest.remaining.len()]
    }
}
