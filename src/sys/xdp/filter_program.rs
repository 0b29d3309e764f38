//! The XDP program that the driver runs for each frame. It redirects plain UDP datagrams for the sidecar's ports, and
//! passes everything else, including any doubtful case, to the kernel's network stack.
//!
//! Each `check_*` function emits code that continues if the frame is acceptable, and otherwise passes the frame to the
//! network stack, usually by a jump to the label `pass`.

use super::assembler::Condition::{Above, Differs, Equal, SharesABit};
use super::assembler::Size::{U8, U16, U32, U64};
use super::assembler::{Assembler, Label};
use super::object_file::{MapDefinition, MapKind};
use super::xdp_code::*;
use crate::wire::ip::{IPV4_LEN, IPV6_LEN, PROTOCOL_UDP, UDP_LEN};

/// The map whose only value is the interface's Ethernet address.
pub(super) const MAC: &str = "mb2u_mac";
/// The map from each of the host's addresses (IPv4 as IPv4-mapped IPv6) to a 64-bit mask.
pub(super) const ADDRESSES: &str = "mb2u_addresses";
/// The map from each port number to a 64-bit mask. A port is open at an address if their two masks share a bit. The
/// map is an array, which stays in the CPU cache. A hash table of thousands of ports would not.
pub(super) const PORTS: &str = "mb2u_ports";

/// The offsets of the fields in a frame of one IP version.
struct Layout {
    ether_type: u16,
    source: i16,
    address_len: i16,
    udp: i16,
    check_header: fn(&mut Assembler, Label),
}

const LAYOUTS: [Layout; 2] = [
    Layout {
        ether_type: 0x0800,
        source: IP + 12,
        address_len: 4,
        udp: IP + IPV4_LEN as i16,
        check_header: check_ipv4,
    },
    Layout {
        ether_type: 0x86dd,
        source: IP + 8,
        address_len: 16,
        udp: IP + IPV6_LEN as i16,
        check_header: check_ipv6,
    },
];

pub(super) fn maps() -> Vec<MapDefinition> {
    vec![
        MapDefinition::array(MAC, 6, 1),
        MapDefinition::array(PORTS, 8, 1 << 16),
        MapDefinition {
            name: ADDRESSES,
            kind: MapKind::Hash,
            key_len: 16,
            value_len: 8,
            max_entries: 1 << 14,
        },
    ]
}

pub(super) fn assemble() -> Assembler {
    program(|code, pass| {
        need_octets(code, IP.into(), pass);
        for layout in &LAYOUTS {
            let other_version = code.label();
            code.load(U16, SCRATCH, FRAME, ETHER_TYPE);
            code.jump_if(SCRATCH, Differs, i32::from(layout.ether_type.to_be()), other_version);
            need_octets(code, i32::from(layout.udp) + UDP_LEN as i32, pass);
            (layout.check_header)(code, pass);
            check_ends(code, layout, pass);
            check_mac(code, pass);
            redirect(code, pass);
            code.place(other_version);
        }
    })
}

/// Emits a check that the packet is UDP without IP options or fragmentation, from a source that is valid on a network.
fn check_ipv4(code: &mut Assembler, pass: Label) {
    // The first octet holds the version and the header length, and the tenth holds the protocol.
    for (offset, value) in [(0, 0x45), (9, PROTOCOL_UDP)] {
        code.load(U8, SCRATCH, FRAME, IP + offset);
        code.jump_if(SCRATCH, Differs, i32::from(value), pass);
    }
    // A fragment has the More Fragments flag or a fragment offset.
    code.load(U16, SCRATCH, FRAME, IP + 6);
    code.jump_if(SCRATCH, SharesABit, i32::from(0x3fff_u16.to_be()), pass);
    // The source must not be in 0.0.0.0/8, loopback, multicast or reserved.
    code.load(U8, SCRATCH, FRAME, IP + 12);
    for (condition, first_octet) in [(Equal, 0), (Equal, 127), (Above, 223)] {
        code.jump_if(SCRATCH, condition, first_octet, pass);
    }
}

/// Emits a check that the packet is UDP without extension headers, and that its source is not loopback, IPv4-mapped or
/// multicast.
fn check_ipv6(code: &mut Assembler, pass: Label) {
    code.load(U8, SCRATCH, FRAME, IP + 6);
    code.jump_if(SCRATCH, Differs, i32::from(PROTOCOL_UDP), pass);
    code.load(U8, SCRATCH, FRAME, IP + 8);
    for first_octet in [0, 0xff] {
        code.jump_if(SCRATCH, Equal, first_octet, pass);
    }
}

/// Emits a check that the datagram is for an open port at one of the host's addresses, and that its source is not one
/// of the host's addresses.
fn check_ends(code: &mut Assembler, layout: &Layout, pass: Label) {
    code.load_big_endian_u16(SCRATCH, FRAME, layout.udp + 2);
    code.store(U32, STACK, KEY, SCRATCH);
    look_up(code, PORTS);
    code.jump_if(RESULT, Equal, 0, pass);
    code.load(U64, CALLEE_SAVED, RESULT, 0);
    code.jump_if(CALLEE_SAVED, Equal, 0, pass);
    // `CALLEE_SAVED` now holds the port's mask. The destination address follows the source address.
    look_up_address(code, layout, layout.source + layout.address_len);
    code.jump_if(RESULT, Equal, 0, pass);
    let is_open = code.label();
    code.load(U64, SCRATCH, RESULT, 0);
    code.jump_if(SCRATCH, SharesABit, CALLEE_SAVED, is_open);
    code.exit_with(XDP_PASS);
    code.place(is_open);
    look_up_address(code, layout, layout.source);
    code.jump_if(RESULT, Differs, 0, pass);
}

/// Emits a lookup in [`ADDRESSES`] of the IP address at offset `at` in the frame.
fn look_up_address(code: &mut Assembler, layout: &Layout, at: i16) {
    if layout.address_len == 4 {
        code.store(U64, STACK, KEY, 0);
        code.store(U32, STACK, KEY + 8, 0xffff_i32.to_be());
    }
    for word in (0..layout.address_len).step_by(4) {
        code.load(U32, SCRATCH, FRAME, at + word);
        code.store(U32, STACK, KEY + 16 - layout.address_len + word, SCRATCH);
    }
    look_up(code, ADDRESSES);
}

/// Emits a check that the frame is addressed to the interface's Ethernet address.
fn check_mac(code: &mut Assembler, pass: Label) {
    look_up_the_only_value(code, MAC, pass);
    for (size, offset) in [(U32, 0), (U16, 4)] {
        code.load(size, SCRATCH, FRAME, offset);
        code.load(size, OTHER_SCRATCH, RESULT, offset);
        code.jump_if(SCRATCH, Differs, OTHER_SCRATCH, pass);
    }
}
