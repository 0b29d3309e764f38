//! Parses IPv4, and IPv6 with its extension headers.

use super::fragments::Fragment;
use super::{Skipped, skip, split};
use crate::wire::{be16, be32};
use pnet::packet::ipv4::{Ipv4Flags, Ipv4Packet};
use pnet::packet::ipv6::Ipv6Packet;
use std::net::IpAddr;

pub(super) const ICMP: u8 = 1;
pub(super) const IPV4: u8 = 4;
pub(super) const TCP: u8 = 6;
pub(super) const UDP: u8 = crate::wire::ip::PROTOCOL_UDP;
pub(super) const IPV6: u8 = 41;
pub(super) const GRE: u8 = 47;
pub(super) const ESP: u8 = 50;
pub(super) const ICMPV6: u8 = 58;
pub(super) const SCTP: u8 = 132;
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
    /// Whether the snap length removed the end of the packet.
    pub is_cut: bool,
}

/// Returns the packet's total length according to its header.
pub(super) fn stated_len(packet: &[u8]) -> Option<usize> {
    match packet.first()? >> 4 {
        4 => {
            let header = Ipv4Packet::new(packet)?;
            Some(header.get_total_length().into())
        }
        6 => {
            let header = Ipv6Packet::new(packet)?;
            Some(Ipv6Packet::minimum_packet_size() + usize::from(header.get_payload_length()))
        }
        _ => None,
    }
}

pub(super) fn parse(packet: &[u8]) -> Result<Ip<'_>, Skipped> {
    // With segmentation offload, the header's length field may be zero.
    let len = stated_len(packet).filter(|&len| len > 0).unwrap_or(packet.len());
    let is_cut = len > packet.len();
    let without_trailer = &packet[..len.min(packet.len())];
    match packet.first().ok_or(Skipped::Damaged)? >> 4 {
        4 => ipv4(without_trailer, is_cut),
        6 => ipv6(without_trailer, is_cut),
        _ => Err(Skipped::NotIp),
    }
}

fn ipv4(packet: &[u8], is_cut: bool) -> Result<Ip<'_>, Skipped> {
    let header = Ipv4Packet::new(packet)
        .filter(|header| header.get_header_length() >= 5)
        .ok_or(Skipped::Damaged)?;
    let hosts = [header.get_source().into(), header.get_destination().into()];
    let protocol = header.get_next_level_protocol().0;
    let payload = skip(packet, 4 * usize::from(header.get_header_length()))?;
    let offset = usize::from(header.get_fragment_offset()) * 8;
    let is_last = header.get_flags() & Ipv4Flags::MoreFragments == 0;
    if offset > 0 || !is_last {
        let key = (hosts[0], hosts[1], protocol, header.get_identification().into());
        return Ok(Ip {
            hosts,
            protocol,
            payload,
            fragment: Some(Fragment { key, offset, is_last, is_cut }),
            is_cut,
        });
    }
    let (protocol, payload) = after_extensions(protocol, payload)?;
    Ok(Ip { hosts, protocol, payload, fragment: None, is_cut })
}

fn ipv6(packet: &[u8], is_cut: bool) -> Result<Ip<'_>, Skipped> {
    let header = Ipv6Packet::new(packet).ok_or(Skipped::Damaged)?;
    let hosts = [header.get_source().into(), header.get_destination().into()];
    let (protocol, payload) =
        after_extensions(header.get_next_header().0, &packet[Ipv6Packet::minimum_packet_size()..])?;
    if protocol != FRAGMENT {
        return Ok(Ip { hosts, protocol, payload, fragment: None, is_cut });
    }
    let (header, payload) = split::<8>(payload)?;
    let protocol = header[0];
    let offset_and_flags = be16(header, 2);
    let key = (hosts[0], hosts[1], protocol, be32(header, 4));
    let fragment = Some(Fragment {
        key,
        offset: usize::from(offset_and_flags & !7),
        is_last: offset_and_flags & 1 == 0,
        is_cut,
    });
    Ok(Ip { hosts, protocol, payload, fragment, is_cut })
}

/// Skips the extension headers that do not affect how the payload is parsed. Returns the protocol
/// number and the octets that follow those headers.
pub(super) fn after_extensions(mut protocol: u8, mut bytes: &[u8]) -> Result<(u8, &[u8]), Skipped> {
    loop {
        let length_unit = match protocol {
            HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => 8,
            AUTHENTICATION => 4,
            _ => return Ok((protocol, bytes)),
        };
        let (&[next, len], _) = split::<2>(bytes)?;
        protocol = next;
        bytes = skip(bytes, 8 + length_unit * usize::from(len))?;
    }
}
