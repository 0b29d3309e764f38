//! Packet layouts: IP, UDP, RTP, and the RTCP APP messages of TS 24.380.

pub(crate) mod app;
pub(crate) mod floor;
pub(crate) mod ip;
pub(crate) mod rtp;
pub(crate) mod subchannel;

/// The big-endian number at `at`. The caller has checked the length.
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

/// FNV-1a: a number that looks random and is the same in every run, for making SSRCs.
pub(crate) fn scatter(bytes: &[u8]) -> u32 {
    bytes
        .iter()
        .fold(0x811c_9dc5, |hash, &octet| (hash ^ u32::from(octet)).wrapping_mul(0x0100_0193))
}

#[cfg(test)]
pub(crate) fn from_hex(text: &str) -> Vec<u8> {
    hex::decode(text.split_whitespace().collect::<String>()).unwrap()
}
