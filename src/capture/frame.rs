//! From a link-layer frame to the IP payload in it. Checksums are ignored, since offload leaves
//! them unfinished, and lengths come from IP, since frames may have trailers.

use pnet::packet::ethernet::{EtherType, EtherTypes, EthernetPacket};
use pnet::packet::ip::{IpNextHeaderProtocol, IpNextHeaderProtocols as Protocols};
use pnet::packet::ipv4::{Ipv4Flags, Ipv4Packet};
use pnet::packet::ipv6::{ExtensionPacket, Ipv6Packet};
use pnet::packet::vlan::VlanPacket;
use pnet::packet::{sll::SLLPacket, sll2::SLL2Packet};
use std::net::IpAddr;

/// What a frame holds instead of UDP.
pub(super) type NotUdp = &'static str;
const DAMAGED: NotUdp = "cut or damaged before the UDP payload";
const NOT_IP: NotUdp = "not IP";

#[derive(Clone, Copy)]
pub(super) struct Fragment {
    pub id: u32,
    pub offset: usize,
    pub is_last: bool,
}

/// A UDP header and payload, or a fragment of them.
pub(super) struct IpPayload<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub bytes: &'a [u8],
    pub cut: bool,
    pub fragment: Option<Fragment>,
}

pub(super) fn dissect(link_type: u16, frame: &[u8]) -> Result<IpPayload<'_>, NotUdp> {
    let packet = match link_type {
        // BSD loopback, whose address family is in the capturing host's terms.
        0 | 108 => frame.get(4..).ok_or(DAMAGED)?,
        1 => after_header(frame, 14, |header| Some(EthernetPacket::new(header)?.get_ethertype()))?,
        12 | 14 | 101 | 228 | 229 => frame,
        113 => after_header(frame, 16, |header| Some(SLLPacket::new(header)?.get_protocol()))?,
        276 => {
            after_header(frame, 20, |header| Some(SLL2Packet::new(header)?.get_protocol_type()))?
        }
        _ => return Err("of a link type other than Ethernet, Linux cooked, raw IP and loopback"),
    };
    match packet.first().ok_or(DAMAGED)? >> 4 {
        4 => ipv4(packet),
        6 => ipv6(packet),
        _ => Err(NOT_IP),
    }
}

/// What follows a link header and any VLAN tags. The length is checked here, since pnet accepts
/// cooked headers that are too short and then panics on them.
fn after_header(
    frame: &[u8],
    len: usize,
    type_of: fn(&[u8]) -> Option<EtherType>,
) -> Result<&[u8], NotUdp> {
    let (header, mut rest) = frame.split_at_checked(len).ok_or(DAMAGED)?;
    let mut ether_type = type_of(header).ok_or(DAMAGED)?;
    while [EtherTypes::Vlan, EtherTypes::PBridge, EtherTypes::QinQ].contains(&ether_type) {
        ether_type = VlanPacket::new(rest).ok_or(DAMAGED)?.get_ethertype();
        rest = &rest[VlanPacket::minimum_packet_size()..];
    }
    match ether_type {
        EtherTypes::Ipv4 | EtherTypes::Ipv6 => Ok(rest),
        EtherTypes::Arp => Err("ARP"),
        _ => Err(NOT_IP),
    }
}

fn require_udp(protocol: IpNextHeaderProtocol) -> Result<(), NotUdp> {
    match protocol {
        Protocols::Udp => Ok(()),
        Protocols::Tcp => Err("TCP"),
        Protocols::Sctp => Err("SCTP"),
        Protocols::Esp => Err("IPsec"),
        Protocols::Icmp | Protocols::Icmpv6 => Err("ICMP"),
        _ => Err("other IP protocols"),
    }
}

fn ipv4(packet: &[u8]) -> Result<IpPayload<'_>, NotUdp> {
    let header = Ipv4Packet::new(packet).ok_or(DAMAGED)?;
    require_udp(header.get_next_level_protocol())?;
    // Segmentation offload leaves the length zero.
    let len =
        Some(usize::from(header.get_total_length())).filter(|&len| len > 0).unwrap_or(packet.len());
    let offset = usize::from(header.get_fragment_offset()) * 8;
    let is_last = header.get_flags() & Ipv4Flags::MoreFragments == 0;
    Ok(IpPayload {
        source: header.get_source().into(),
        destination: header.get_destination().into(),
        bytes: packet
            .get(usize::from(header.get_header_length()) * 4..len.min(packet.len()))
            .ok_or(DAMAGED)?,
        cut: len > packet.len(),
        fragment: (offset > 0 || !is_last).then(|| Fragment {
            id: header.get_identification().into(),
            offset,
            is_last,
        }),
    })
}

fn ipv6(packet: &[u8]) -> Result<IpPayload<'_>, NotUdp> {
    let header = Ipv6Packet::new(packet).ok_or(DAMAGED)?;
    let len = Ipv6Packet::minimum_packet_size() + usize::from(header.get_payload_length());
    let mut rest = &packet[Ipv6Packet::minimum_packet_size()..len.min(packet.len())];
    let (mut protocol, mut fragment) = (header.get_next_header(), None);
    while matches!(
        protocol,
        Protocols::Hopopt | Protocols::Ipv6Route | Protocols::Ipv6Opts | Protocols::Ipv6Frag
    ) && fragment.is_none()
    {
        let extension = ExtensionPacket::new(rest).filter(|_| rest.len() >= 8).ok_or(DAMAGED)?;
        if protocol == Protocols::Ipv6Frag {
            let (id, place) = (crate::wire::be32(rest, 4), crate::wire::be16(rest, 2));
            fragment =
                Some(Fragment { id, offset: usize::from(place & !7), is_last: place & 1 == 0 });
        }
        protocol = extension.get_next_header();
        rest = rest.get(8 + 8 * usize::from(extension.get_hdr_ext_len())..).ok_or(DAMAGED)?;
    }
    require_udp(protocol)?;
    let (source, destination) = (header.get_source().into(), header.get_destination().into());
    Ok(IpPayload { source, destination, bytes: rest, cut: len > packet.len(), fragment })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_that_ends_in_its_link_header_is_damaged() {
        for (link_type, header_len) in [(0, 4), (1, 14), (113, 16), (276, 20)] {
            for len in 0..header_len {
                assert_eq!(dissect(link_type, &[0; 20][..len]).err(), Some(DAMAGED));
            }
        }
    }
}
