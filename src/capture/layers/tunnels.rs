//! Parses the headers of tunnels over IP and over UDP.

use super::{Layer, Skipped, Step, ip, link, skip, split};
use crate::wire::be16;

/// Parses an IP payload according to its protocol number, which must not be UDP's.
pub(super) fn by_protocol(protocol: u8, bytes: &[u8]) -> Step<'_> {
    match protocol {
        ip::IPV4 | ip::IPV6 => Ok((Layer::Ip, bytes)),
        ip::GRE => gre(bytes),
        // MPLS directly in IP.
        137 => Ok((Layer::Mpls, bytes)),
        // Ethernet directly in IP, as in SRv6.
        143 => Ok((Layer::Ethernet, bytes)),
        ip::TCP => Err(Skipped::Tcp),
        ip::SCTP => Err(Skipped::Sctp),
        ip::ICMP | ip::ICMPV6 => Err(Skipped::Icmp),
        _ => Err(Skipped::OtherProtocol),
    }
}

/// Parses the tunnel protocol that uses this UDP port. Returns `None` if no tunnel uses it.
pub(super) fn by_port(port: u16, payload: &[u8]) -> Option<Step<'_>> {
    Some(match port {
        2152 => gtp_u(payload),
        4754 => gre(payload),
        // 8472 is Linux's default port for VXLAN.
        4789 | 4790 | 8472 => vxlan(payload),
        6081 => geneve(payload),
        6635 => Ok((Layer::Mpls, payload)),
        37008 => tzsp(payload),
        _ => return None,
    })
}

/// Parses GTP-U (TS 29.281 5). On N3, the PDU session container is one of the extension headers.
fn gtp_u(message: &[u8]) -> Step<'_> {
    const G_PDU: u8 = 255;
    let (&[flags @ 0x30..=0x3f, G_PDU, ..], mut rest) = split::<8>(message)? else {
        return Err(Skipped::NotIp);
    };
    // Any of the flags E, S and PN adds four octets. The last of those octets is the type of the
    // first extension header.
    if flags & 7 != 0 {
        let (&[.., first_extension], after) = split::<4>(rest)?;
        let mut has_extension = flags & 4 != 0 && first_extension != 0;
        rest = after;
        while has_extension {
            let (&[len_in_words], _) = split::<1>(rest)?;
            let len = 4 * usize::from(len_in_words);
            let Some(([.., next], after)) = rest.split_at_checked(len) else {
                return Err(Skipped::Damaged);
            };
            has_extension = *next != 0;
            rest = after;
        }
    }
    link::guess_payload_type(rest)
}

/// Parses GRE (RFC 2784 and 2890), including the routing field of RFC 1701, PPTP's version 1, and
/// ERSPAN.
fn gre(packet: &[u8]) -> Step<'_> {
    const ERSPAN_I_OR_II: u16 = 0x88be;
    const ERSPAN_III: u16 = 0x22eb;
    let (header, rest) = split::<4>(packet)?;
    let [has_checksum, has_routing, has_key, has_sequence] =
        [0x80, 0x40, 0x20, 0x10].map(|flag| header[0] & flag != 0);
    // Only version 1 has an acknowledgement number.
    let has_acknowledgement = header[1] & 0x87 == 0x81;
    let optional_words = [has_checksum || has_routing, has_key, has_sequence, has_acknowledgement]
        .into_iter()
        .filter(|&is_present| is_present)
        .count();
    let mut rest = skip(rest, 4 * optional_words)?;
    let mut has_route_entry = has_routing;
    while has_route_entry {
        let (&[.., len], after) = split::<4>(rest)?;
        has_route_entry = len > 0;
        rest = skip(after, len.into())?;
    }
    match be16(header, 2) {
        ERSPAN_I_OR_II => {
            // ERSPAN type II has a GRE sequence number and an ERSPAN header. Type I has neither.
            let header_len = if has_sequence { 8 } else { 0 };
            let frame = skip(rest, header_len)?;
            Ok((Layer::Ethernet, frame))
        }
        ERSPAN_III => {
            let (&[.., frame_type, flags], rest) = split::<12>(rest)?;
            let is_ip = frame_type >> 2 & 0x1f == 2;
            let has_subheader = flags & 1 != 0;
            let layer = if is_ip { Layer::Ip } else { Layer::Ethernet };
            let inner = skip(rest, 8 * usize::from(has_subheader))?;
            Ok((layer, inner))
        }
        ether_type => Ok((Layer::EtherType(ether_type), rest)),
    }
}

/// Parses VXLAN (RFC 7348) and its generic protocol extension.
fn vxlan(packet: &[u8]) -> Step<'_> {
    let (&[flags, _, _, protocol, ..], rest) = split::<8>(packet)?;
    let has_network_id = flags & 8 != 0;
    let names_protocol = flags & 4 != 0;
    match (has_network_id, names_protocol, protocol) {
        (true, false, _) | (true, true, 3) => Ok((Layer::Ethernet, rest)),
        (true, true, 1 | 2) => Ok((Layer::Ip, rest)),
        (true, true, 5) => Ok((Layer::Mpls, rest)),
        _ => Err(Skipped::NotIp),
    }
}

/// Parses Geneve (RFC 8926).
fn geneve(packet: &[u8]) -> Step<'_> {
    // In version 0, the first octet is below 0x40, and equals the length of the options in 32-bit
    // words.
    let (header @ &[option_words @ ..0x40, ..], rest) = split::<8>(packet)? else {
        return Err(Skipped::NotIp);
    };
    Ok((Layer::EtherType(be16(header, 2)), skip(rest, 4 * usize::from(option_words))?))
}

/// Parses TZSP, which MikroTik routers send to a remote sniffer.
fn tzsp(packet: &[u8]) -> Step<'_> {
    const PADDING: u8 = 0;
    const END: u8 = 1;
    // Version 1, a received or transmitted packet, and the two-octet type of the medium.
    let (&[1, 0 | 1, 0, medium], mut rest) = split::<4>(packet)? else {
        return Err(Skipped::NotIp);
    };
    let layer = match medium {
        1 => Layer::Ethernet,
        18 => Layer::Wifi { is_padded: false },
        // Prism or AVS.
        119 | 127 => Layer::Link(119),
        // Radiotap.
        126 => Layer::Link(127),
        _ => return Err(Skipped::NotIp),
    };
    loop {
        rest = match rest {
            [END, frame @ ..] => return Ok((layer, frame)),
            [PADDING, after @ ..] => after,
            [_, len, after @ ..] => skip(after, usize::from(*len))?,
            _ => return Err(Skipped::Damaged),
        };
    }
}
