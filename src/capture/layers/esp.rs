//! Reads IPsec ESP with a null cipher. An ESP packet does not show whether it is encrypted, and
//! does not state the lengths of its initialization vector (IV) and integrity check value (ICV). So
//! each usual pair of lengths is tried, until the trailer and the inner header agree (RFC 5879).

use super::ip::{self, GRE, ICMP, ICMPV6, IPV4, IPV6, SCTP, TCP, UDP};
use super::{Skipped, split};
use crate::wire::be16;

/// The UDP port of ESP in UDP (RFC 3948).
pub(super) const PORT: u16 = 4500;
/// The usual pairs of IV length and ICV length, in octets.
const USUAL_LENGTHS: [(usize, usize); 6] = [(0, 12), (0, 16), (8, 16), (0, 24), (0, 32), (0, 0)];

/// A packet's contents, for one guess at the lengths of its IV and ICV.
#[derive(Clone, Copy)]
struct Contents<'a> {
    protocol: u8,
    inner: &'a [u8],
    /// The length of the padding, in octets.
    padding: u8,
}

/// Returns the inner protocol's number and the inner packet. Fails if the contents are encrypted.
/// `is_cut` says that the snap length removed the end of the packet.
pub(super) fn decode(packet: &[u8], is_cut: bool) -> Result<(u8, &[u8]), Skipped> {
    let (header, body) = split::<8>(packet)?;
    // In UDP, four zero octets mark an IKE message (RFC 3948 2.2).
    if header.starts_with(&[0; 4]) {
        return Err(Skipped::NotIp);
    }
    if is_cut {
        return Err(Skipped::CutIpsec);
    }
    let guesses = || USUAL_LENGTHS.into_iter().filter_map(|(iv, icv)| Contents::of(body, iv, icv));
    // The stricter test, `may_carry_udp`, runs first on all the guesses, so that a chance match of
    // the looser test cannot hide a UDP datagram.
    let contents = guesses()
        .find(Contents::may_carry_udp)
        .or_else(|| guesses().find(Contents::is_other_cleartext))
        .ok_or(Skipped::Ipsec)?;
    Ok((contents.protocol, contents.inner))
}

impl<'a> Contents<'a> {
    /// Splits an ESP packet's body, assuming these lengths. Returns `None` unless the padding
    /// octets are then 1, 2, 3 and so on (RFC 4303 2.4).
    fn of(body: &'a [u8], iv_len: usize, icv_len: usize) -> Option<Self> {
        let icv_at = body.len().checked_sub(icv_len)?;
        let with_trailer = body.get(iv_len..icv_at)?;
        let (padded, &[padding, protocol]) = with_trailer.split_last_chunk()?;
        let inner_len = padded.len().checked_sub(padding.into())?;
        let (inner, pad) = padded.split_at(inner_len);
        pad.iter().copied().eq(1..=padding).then_some(Self { protocol, inner, padding })
    }

    /// Whether the contents are plausibly UDP, or a tunnel that could hold UDP.
    fn may_carry_udp(&self) -> bool {
        let inner = self.inner;
        match self.protocol {
            UDP => inner.len() >= 8 && usize::from(be16(inner, 4)) == inner.len(),
            IPV4 | IPV6 => ip::stated_len(inner).is_some_and(|len| len <= inner.len()),
            // Version 0, and the first octet of an EtherType that can lead to IP.
            GRE => matches!(inner, [_, 0, 0x08 | 0x65 | 0x86 | 0x88, _, ..]),
            _ => false,
        }
    }

    /// Whether the contents are plausibly cleartext of a protocol that mb2u only counts and does
    /// not decode (RFC 5879 8.3).
    fn is_other_cleartext(&self) -> bool {
        let inner = self.inner;
        match self.protocol {
            UDP | IPV4 | IPV6 | GRE => false,
            // Valid padding of two or more octets is proof enough: in ciphertext, it occurs by
            // chance only once in millions of packets.
            _ if self.padding >= 2 => true,
            TCP if inner.len() >= 20 => {
                let header_len = 4 * usize::from(inner[12] >> 4);
                let reserved_bits = inner[12] & 0x0e;
                (20..=inner.len()).contains(&header_len) && reserved_bits == 0
            }
            // Check the length of the first chunk.
            SCTP if inner.len() >= 16 => (4..=inner.len() - 12).contains(&be16(inner, 14).into()),
            // The ICMP checksum can be trusted, because checksum offload never leaves it
            // unfinished.
            ICMP if inner.len() >= 8 => pnet::util::checksum(inner, 1) == be16(inner, 2),
            // Accept only the assigned types and codes.
            ICMPV6 => matches!(inner, [1..=4 | 128..=161, 0..=15, _, _, _, _, _, _, ..]),
            _ => false,
        }
    }
}
