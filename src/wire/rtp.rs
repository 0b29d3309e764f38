//! RTP packets (RFC 3550 5.1), and how to distinguish them from RTCP on a shared port (RFC 5761 4).

use super::{be16, be32};

pub(crate) const FIXED_LEN: usize = 12;

pub(crate) fn is_rtcp(packet: &[u8]) -> bool {
    matches!(packet, [_, 192..=223, ..])
}

/// Whether a packet is a NAT keep-alive (RFC 6263): either STUN, or at most four octets that are
/// each zero, CR or LF.
pub(crate) fn is_keepalive(packet: &[u8]) -> bool {
    const STUN_COOKIE: u32 = 0x2112_a442;
    match packet.len() {
        ..=4 => packet.iter().all(|octet| b"\0\r\n".contains(octet)),
        len => len >= 20 && packet[0] < 4 && be32(packet, 4) == STUN_COOKIE,
    }
}

/// Whether RTCP that could not be parsed looks like SRTCP that carries RTCP reports or feedback, as
/// opposed to floor control. Such a packet starts with the unencrypted header of a type other than
/// APP, and is long enough for an SRTCP index and an authentication tag to follow.
pub(crate) fn is_srtcp_report(packet: &[u8]) -> bool {
    const MIN_TRAILER_LEN: usize = 8;
    matches!(packet, [0x80..=0xbf, 200..=203 | 205..=207, _, _, ..])
        && 4 + 4 * usize::from(be16(packet, 2)) + MIN_TRAILER_LEN <= packet.len()
}

/// An RTP packet that is long enough for its fixed header, CSRC list and header extension. The
/// padding is not validated, because the padding may be encrypted.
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
        let has_extension = bytes[0] & 0x10 != 0;
        if has_extension {
            let extension_header = bytes.get(header_len..header_len + 4)?;
            header_len += 4 + 4 * usize::from(be16(extension_header, 2));
        }
        (header_len <= bytes.len()).then_some(Self { bytes, header_len })
    }

    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    /// Returns the header's length in octets, including CSRCs and extension. SRTP leaves this part
    /// unencrypted.
    pub fn header_len(self) -> usize {
        self.header_len
    }

    /// Wraps `bytes` without parsing them. They must start with the same header as `self`, as this
    /// packet does after SRTP encryption.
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

    /// Returns the payload without padding. The packet must be unencrypted.
    pub fn payload(self) -> &'a [u8] {
        let payload = &self.bytes[self.header_len..];
        let has_padding = self.bytes[0] & 0x20 != 0;
        let padding_len = match payload.last() {
            Some(&len) if has_padding => usize::from(len),
            _ => 0,
        };
        &payload[..payload.len().saturating_sub(padding_len)]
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

/// Overwrites the sequence number, timestamp and SSRC of a packet, which must have at least
/// [`FIXED_LEN`] octets.
pub(crate) fn renumber(packet: &mut [u8], sequence: u16, timestamp: u32, ssrc: u32) {
    packet[2..4].copy_from_slice(&sequence.to_be_bytes());
    packet[4..8].copy_from_slice(&timestamp.to_be_bytes());
    packet[8..12].copy_from_slice(&ssrc.to_be_bytes());
}

/// Whether `sequence` is a later sequence number than `reference`, allowing for wrap-around (RFC
/// 1982).
pub(crate) fn is_ahead(sequence: u16, reference: u16) -> bool {
    sequence.wrapping_sub(reference) as i16 > 0
}
