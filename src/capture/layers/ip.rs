//! IPv4, IPv6 with its extension headers, and IPsec that has no cipher.

use super::fragments::Fragment;
use super::{Skipped, skip, split};
use crate::wire::{be16, be32};
use pnet::packet::ipv4::{Ipv4Flags, Ipv4Packet};
use pnet::packet::ipv6::Ipv6Packet;
use std::net::IpAddr;

pub(super) const IPV4: u8 = 4;
pub(super) const UDP: u8 = crate::wire::ip::PROTOCOL_UDP;
pub(super) const IPV6: u8 = 41;
pub(super) const GRE: u8 = 47;
pub(super) const ESP: u8 = 50;
/// ESP in UDP (RFC 3948).
pub(super) const ESP_PORT: u16 = 4500;
const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;

pub(super) struct Ip<'a> {
    /// Source and destination.
    pub hosts: [IpAddr; 2],
    pub protocol: u8,
    pub payload: &'a [u8],
    pub fragment: Option<Fragment>,
}

/// The length that a packet's header gives it.
pub(super) fn stated_len(packet: &[u8]) -> Option<usize> {
    match packet.first()? >> 4 {
        4 => Some(Ipv4Packet::new(packet)?.get_total_length().into()),
        6 => Some(
            Ipv6Packet::minimum_packet_size()
                + usize::from(Ipv6Packet::new(packet)?.get_payload_length()),
        ),
        _ => None,
    }
}

pub(super) fn parse(packet: &[u8]) -> Result<Ip<'_>, Skipped> {
    // Segmentation offload leaves the length zero.
    let len = stated_len(packet).filter(|&len| len > 0).unwrap_or(packet.len());
    let (is_cut, whole) = (len > packet.len(), &packet[..len.min(packet.len())]);
    match packet.first().ok_or(Skipped::Damaged)? >> 4 {
        4 => ipv4(whole, is_cut),
        6 => ipv6(whole, is_cut),
        _ => Err(Skipped::NotIp),
    }
}

fn ipv4(packet: &[u8], is_cut: bool) -> Result<Ip<'_>, Skipped> {
    let header =
        Ipv4Packet::new(packet).filter(|it| it.get_header_length() >= 5).ok_or(Skipped::Damaged)?;
    let hosts = [header.get_source().into(), header.get_destination().into()];
    let (protocol, payload) = (
        header.get_next_level_protocol().0,
        skip(packet, 4 * usize::from(header.get_header_length()))?,
    );
    let offset = usize::from(header.get_fragment_offset()) * 8;
    let is_last = header.get_flags() & Ipv4Flags::MoreFragments == 0;
    if offset > 0 || !is_last {
        let key = (hosts[0], hosts[1], protocol, header.get_identification().into());
        return Ok(Ip {
            hosts,
            protocol,
            payload,
            fragment: Some(Fragment { key, offset, is_last, is_cut }),
        });
    }
    let (protocol, payload) = after_extensions(protocol, payload)?;
    Ok(Ip { hosts, protocol, payload, fragment: None })
}

fn ipv6(packet: &[u8], is_cut: bool) -> Result<Ip<'_>, Skipped> {
    let header = Ipv6Packet::new(packet).ok_or(Skipped::Damaged)?;
    let hosts = [header.get_source().into(), header.get_destination().into()];
    let (protocol, payload) =
        after_extensions(header.get_next_header().0, &packet[Ipv6Packet::minimum_packet_size()..])?;
    if protocol != FRAGMENT {
        return Ok(Ip { hosts, protocol, payload, fragment: None });
    }
    let (header, payload) = split::<8>(payload)?;
    let (protocol, place) = (header[0], be16(header, 2));
    let key = (hosts[0], hosts[1], protocol, be32(header, 4));
    let fragment =
        Some(Fragment { key, offset: usize::from(place & !7), is_last: place & 1 == 0, is_cut });
    Ok(Ip { hosts, protocol, payload, fragment })
}

/// Skips the headers that change nothing in what follows them.
pub(super) fn after_extensions(mut protocol: u8, mut bytes: &[u8]) -> Result<(u8, &[u8]), Skipped> {
    loop {
        let unit = match protocol {
            HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => 8,
            AUTHENTICATION => 4,
            _ => return Ok((protocol, bytes)),
        };
        let &[next, len] = split::<2>(bytes)?.0;
        (protocol, bytes) = (next, skip(bytes, 8 + unit * usize::from(len))?);
    }
}

/// The protocol and octets in ESP, if they are in the clear. Nothing in the packet says so, nor how
/// long its IV and ICV are, so each usual pair is tried until the trailer and the inner header
/// agree (RFC 5879).
pub(super) fn esp_without_cipher(packet: &[u8]) -> Result<(u8, &[u8]), Skipped> {
    let (header, body) = split::<8>(packet)?;
    // In UDP, this marks IKE.
    if header.starts_with(&[0; 4]) {
        return Err(Skipped::NotIp);
    }
    let with_lengths = |(iv, icv): (usize, usize)| {
        let (padded, &[padding, protocol]) =
            body.get(iv..body.len().checked_sub(icv)?)?.split_last_chunk()?;
        let (inner, pad) = padded.split_at(padded.len().checked_sub(padding.into())?);
        let fits = match protocol {
            UDP => inner.len() >= 8 && usize::from(be16(inner, 4)) == inner.len(),
            IPV4 | IPV6 => stated_len(inner).is_some_and(|len| len <= inner.len()),
            GRE => matches!(inner, [_, 0, 0x08 | 0x65 | 0x86 | 0x88, _, ..]),
            _ => false,
        };
        (fits && pad.iter().copied().eq(1..=padding)).then_some((protocol, inner))
    };
    [(0, 12), (0, 16), (8, 16), (0, 24), (0, 32), (0, 0)]
        .into_iter()
        .find_map(with_lengths)
        .ok_or(Skipped::Ipsec)
}
