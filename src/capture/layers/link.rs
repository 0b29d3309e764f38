//! Parses link-layer headers, and the headers between them and IP: VLAN tags, LLC, PPPoE and MPLS.

use super::{Layer, SNAP, Skipped, Step, skip, split, wifi};
use crate::wire::{be16, be32};

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const ARP: u16 = 0x0806;
const VLAN_TAGS: [u16; 3] = [0x8100, 0x88a8, 0x9100];
const MPLS: [u16; 2] = [0x8847, 0x8848];
const PPPOE_SESSION: u16 = 0x8864;
/// The EtherType of an Ethernet frame inside GRE or Geneve.
const BRIDGED_ETHERNET: u16 = 0x6558;
/// The EtherType of a PPP frame inside GRE or Geneve.
const PPP: u16 = 0x880b;
/// A value up to this one in the EtherType field is not a type, but the length of an 802.3 frame.
const MAX_802_3_LEN: u16 = 1500;

/// Parses a frame by its link type, as numbered by tcpdump.org.
pub(super) fn by_link_type(link_type: u16, frame: &[u8]) -> Step<'_> {
    match link_type {
        // BSD loopback. Its address family is ignored, because the values depend on the capturing
        // host.
        0 | 108 => Ok((Layer::Ip, skip(frame, 4)?)),
        1 => ethernet(frame),
        // Link type 50 is PPP in HDLC framing, but a frame with one of these addresses is Cisco
        // HDLC.
        50 if matches!(frame, [0x0f | 0x8f, ..]) => header_with_ether_type::<4>(frame, 2),
        9 | 50 => ppp(frame),
        // Raw IP.
        12 | 14 | 101 | 228 | 229 => Ok((Layer::Ip, frame)),
        // PPPoE.
        51 => by_ether_type(PPPOE_SESSION, frame),
        // Cisco HDLC.
        104 => header_with_ether_type::<4>(frame, 2),
        // IEEE 802.11.
        105 => {
            let is_padded = false;
            wifi::frame(frame, is_padded)
        }
        // Linux cooked, v1 and v2.
        113 => header_with_ether_type::<16>(frame, 14),
        276 => header_with_ether_type::<20>(frame, 0),
        119 | 163 => wifi::prism_or_avs(frame),
        127 => wifi::radiotap(frame),
        192 => ppi(frame),
        239 => nflog(frame),
        258 => pktap(frame),
        // macOS writes PKTAP under a link type that is reserved for private use.
        149 => pktap(frame).map_err(|_| Skipped::LinkType(link_type)),
        _ => Err(Skipped::LinkType(link_type)),
    }
}

/// Parses a header of `N` octets that has an EtherType at offset `type_at`.
fn header_with_ether_type<const N: usize>(frame: &[u8], type_at: usize) -> Step<'_> {
    let (header, rest) = split::<N>(frame)?;
    Ok((Layer::EtherType(be16(header, type_at)), rest))
}

pub(super) fn ethernet(frame: &[u8]) -> Step<'_> {
    header_with_ether_type::<14>(frame, 12)
}

pub(super) fn by_ether_type(ether_type: u16, bytes: &[u8]) -> Step<'_> {
    match ether_type {
        IPV4 | IPV6 => Ok((Layer::Ip, bytes)),
        ARP => Err(Skipped::Arp),
        _ if VLAN_TAGS.contains(&ether_type) => header_with_ether_type::<4>(bytes, 2),
        _ if MPLS.contains(&ether_type) => mpls(bytes),
        PPPOE_SESSION => Ok((Layer::Ppp, skip(bytes, 6)?)),
        BRIDGED_ETHERNET => ethernet(bytes),
        PPP => ppp(bytes),
        ..=MAX_802_3_LEN => llc(bytes),
        _ => Err(Skipped::NotIp),
    }
}

pub(super) fn llc(bytes: &[u8]) -> Step<'_> {
    if bytes.starts_with(SNAP) {
        header_with_ether_type::<8>(bytes, 6)
    } else {
        Err(Skipped::NotIp)
    }
}

/// Parses a PPP frame. The address, the control octet and the protocol's high octet may be left out
/// (RFC 1661 6.5).
pub(super) fn ppp(frame: &[u8]) -> Step<'_> {
    match frame.strip_prefix(&[0xff, 3]).unwrap_or(frame) {
        // Protocol 0x21 is IPv4, 0x57 is IPv6, and 0x281 and 0x283 are MPLS.
        [0x21 | 0x57, rest @ ..] | [0, 0x21 | 0x57, rest @ ..] => Ok((Layer::Ip, rest)),
        [2, 0x81 | 0x83, rest @ ..] => Ok((Layer::Mpls, rest)),
        [] | [_] => Err(Skipped::Damaged),
        _ => Err(Skipped::NotIp),
    }
}

/// Skips one MPLS label.
pub(super) fn mpls(bytes: &[u8]) -> Step<'_> {
    let (label, rest) = split::<4>(bytes)?;
    let is_bottom = label[2] & 1 != 0;
    if is_bottom { guess_payload_type(rest) } else { Ok((Layer::Mpls, rest)) }
}

/// Parses the payload of MPLS or GTP-U, whose type is not stated in any header. The payload is IP,
/// or Ethernet with or without a control word (RFC 4385). A MAC address can start like an IP header
/// or a control word, so the possibilities are tried in turn.
pub(super) fn guess_payload_type(bytes: &[u8]) -> Step<'_> {
    let version = bytes.first().ok_or(Skipped::Damaged)? >> 4;
    match version {
        _ if super::ip::stated_len(bytes) == Some(bytes.len()) => Ok((Layer::Ip, bytes)),
        _ if is_ethernet_with_ip(bytes) => ethernet(bytes),
        4 | 6 => Ok((Layer::Ip, bytes)),
        // A control word.
        0 => ethernet(skip(bytes, 4)?),
        _ => ethernet(bytes),
    }
}

fn is_ethernet_with_ip(frame: &[u8]) -> bool {
    let is_tag = |at: usize| frame.len() > at + 2 && VLAN_TAGS.contains(&be16(frame, at));
    // The EtherType follows up to two VLAN tags, and must agree with the version field of the IP
    // header.
    let type_at = [12, 16].into_iter().find(|&at| !is_tag(at)).unwrap_or(20);
    frame.len() > type_at + 2
        && matches!((be16(frame, type_at), frame[type_at + 2] >> 4), (IPV4, 4) | (IPV6, 6))
}

fn le32(bytes: &[u8], at: usize) -> u32 {
    be32(bytes, at).swap_bytes()
}

/// Skips a header that states its own length, `len`, and the link type of the frame after it.
/// `fixed` is the part of the header that is always present.
fn skip_wrapper_header<'a>(frame: &'a [u8], fixed: &[u8], len: usize, link_type: u32) -> Step<'a> {
    if len < fixed.len() {
        return Err(Skipped::Damaged);
    }
    let link_type = u16::try_from(link_type).map_err(|_| Skipped::Damaged)?;
    let inner = skip(frame, len)?;
    Ok((Layer::Link(link_type), inner))
}

/// Parses Apple's packet tap header.
fn pktap(frame: &[u8]) -> Step<'_> {
    let (header, _) = split::<12>(frame)?;
    skip_wrapper_header(frame, header, le32(header, 0) as usize, le32(header, 8))
}

/// Parses a Per-Packet Information header.
fn ppi(frame: &[u8]) -> Step<'_> {
    let (header, _) = split::<8>(frame)?;
    skip_wrapper_header(frame, header, be16(header, 2).swap_bytes().into(), le32(header, 4))
}

/// Parses NFLOG. Its attributes are in the capturing host's byte order, which is detected from the
/// first attribute's type.
fn nflog(frame: &[u8]) -> Step<'_> {
    const PAYLOAD: u16 = 9;
    let mut rest = skip(frame, 4)?;
    // Attribute types are below 256, so the first octet of a big-endian type is zero.
    let (&[_, _, type_octet, _], _) = split::<4>(rest)?;
    let is_little_endian = type_octet != 0;
    loop {
        let (header, value) = split::<4>(rest)?;
        let [len, kind] = [0, 2]
            .map(|at| be16(header, at))
            .map(|field| if is_little_endian { field.swap_bytes() } else { field });
        if kind == PAYLOAD {
            return Ok((Layer::Ip, value));
        }
        rest = skip(rest, usize::from(len).max(header.len()).next_multiple_of(4))?;
    }
}
