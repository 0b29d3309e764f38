//! Packet layouts: IP, UDP, RTP, and the RTCP APP messages for floor control (TS 24.380 clause 8.2)
//! and subchannel control (TS 24.380 clause 8.4, TS 24.380 clause 8.6).

pub(crate) mod app;
pub(crate) mod floor;
pub(crate) mod ip;
pub(crate) mod rtp;
pub(crate) mod subchannel;

/// Reads a big-endian `u16` at offset `at`. The caller must have checked the length.
#[inline]
pub(crate) fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(octets(bytes, at))
}

#[inline]
pub(crate) fn be32(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(octets(bytes, at))
}

#[inline]
pub(crate) fn octets<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut octets = [0; N];
    octets.copy_from_slice(&bytes[at..at + N]);
    octets
}

/// The 32-bit FNV-1a hash. The result looks random but is the same in every run, which is useful
/// for deriving SSRCs.
pub(crate) fn fnv1a(bytes: &[u8]) -> u32 {
    bytes
        .iter()
        .fold(0x811c_9dc5, |hash, &octet| (hash ^ u32::from(octet)).wrapping_mul(0x0100_0193))
}

#[cfg(test)]
pub(crate) fn from_hex(text: &str) -> Vec<u8> {
    hex::decode(text.split_whitespace().collect::<String>()).unwrap()
}
