//! RTP (RFC 3550 5.1), and telling it from RTCP on one port (RFC 5761 4).

use super::{be16, be32};

pub(crate) const FIXED_LEN: usize = 12;

pub(crate) fn is_rtcp(packet: &[u8]) -> bool {
    matches!(packet, [_, 192..=223, ..])
}

/// What senders use to keep a NAT open (RFC 6263): STUN, or nothing but a few zeros or line ends.
pub(crate) fn is_keepalive(packet: &[u8]) -> bool {
    const STUN_COOKIE: u32 = 0x2112_a442;
    match packet.len() {
        ..=4 => packet.iter().all(|octet| b"\0\r\n".contains(octet)),
        len => len >= 20 && packet[0] < 4 && be32(packet, 4) == STUN_COOKIE,
    }
}

/// Whether RTCP that cannot be read starts as SRTCP of reports or feedback would: with the clear
/// header of a packet other than APP, and room after that packet for an index and a tag.
pub(crate) fn is_protected_report(packet: &[u8]) -> bool {
    const SHORTEST_TRAILER: usize = 8;
    matches!(packet, [0x80..=0xbf, 200..=203 | 205..=207, _, _, ..])
        && 4 + 4 * usize::from(be16(packet, 2)) + SHORTEST_TRAILER <= packet.len()
}

/// A packet whose header, CSRC list and extension fit in it. Padding may be encrypted, so it is
/// not looked at.
#[derive(Clone, Copy)]
pub(crate) struct Rtp<'a> {
    bytes: &'a [u8],
    header_len: usize,
}

impl<'a> Rtp<'a> {
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        if bytes.len() < FIXED_LEN || bytes[0] >> 6 != 2 || is_rtcp(bytes) {
            return None;
        }
        let mut header_len = FIXED_LEN + 4 * usize::from(bytes[0] & 15);
        if bytes[0] & 0x10 != 0 {
            header_len += 4 + 4 * usize::from(be16(bytes.get(header_len..header_len + 4)?, 2));
        }
        (header_len <= bytes.len()).then_some(Self { bytes, header_len })
    }

    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    /// With CSRCs and extension: the part that SRTP leaves in the clear.
    pub fn header_len(self) -> usize {
        self.header_len
    }

    /// The same header in front of another payload, as SRTP leaves it.
    pub fn with_bytes(self, bytes: &[u8]) -> Rtp<'_> {
        Rtp { bytes, header_len: self.header_len }
    }

    pub fn csrc_count(self) -> usize {
        usize::from(self.bytes[0] & 15)
    }

    pub fn marker(self) -> bool {
        self.bytes()[1] & 0x80 != 0
    }

    pub fn payload_type(self) -> u8 {
        self.bytes[1] & 0x7f
    }

    /// Of a packet in the clear, without its padding.
    pub fn payload(self) -> &'a [u8] {
        let payload = &self.bytes[self.header_len..];
        let padding =
            payload.last().filter(|_| self.bytes[0] & 0x20 != 0).map_or(0, |&len| len.into());
        &payload[..payload.len().saturating_sub(padding)]
    }

    pub fn sequence(self) -> u16 {
        be16(self.bytes, 2)
    }

    pub fn timestamp(self) -> u32 {
        be32(self.bytes, 4)
    }

    pub fn ssrc(self) -> u32 {
        be32(self.bytes, 8)
    }
}

/// Overwrites the numbers in a packet of at least [`FIXED_LEN`] octets.
pub(crate) fn renumber(packet: &mut [u8], sequence: u16, timestamp: u32, ssrc: u32) {
    packet[2..4].copy_from_slice(&sequence.to_be_bytes());
    packet[4..8].copy_from_slice(&timestamp.to_be_bytes());
    packet[8..12].copy_from_slice(&ssrc.to_be_bytes());
}

/// Serial number comparison (RFC 1982).
pub(crate) fn is_ahead(number: u16, of: u16) -> bool {
    number.wrapping_sub(of) as i16 > 0
}
