//! What the driver runs for each frame. It takes a plain UDP datagram for one of our ports, and
//! leaves anything else, or anything in doubt, to the kernel's stack.

use super::LONGEST_FRAME;
use super::assembler::Condition::{Above, Differs, Equal, SharesABit};
use super::assembler::Size::{U8, U16, U32, U64};
use super::assembler::{Assembler, Label, Register};
use super::object_file::{self, MapDefinition};
use crate::clock::Nanos;
use crate::wire::ip::{IPV4_LEN, IPV6_LEN, PROTOCOL_UDP, UDP_LEN, to_ipv6};
use std::net::{IpAddr, SocketAddr};

pub(super) const NAME: &str = "mb2u";
pub(super) const MAC: &str = "mb2u_mac";
pub(super) const ADDRESSES: &str = "mb2u_addresses";
pub(super) const PORTS: &str = "mb2u_ports";
pub(super) const QUEUES: &str = "mb2u_queues";

/// IPv4 is mapped.
pub(super) type AddressKey = [u8; 16];
/// The address, the port and two zeros.
pub(super) type PortKey = [u8; 20];

pub(super) fn address_key(address: IpAddr) -> AddressKey {
    to_ipv6(address).octets()
}

pub(super) fn port_key(address: SocketAddr) -> PortKey {
    let mut key = PortKey::default();
    key[..16].copy_from_slice(&address_key(address.ip()));
    key[16..18].copy_from_slice(&address.port().to_be_bytes());
    key
}

/// When the driver had a frame, on `CLOCK_MONOTONIC`. The program writes that over the Ethernet
/// addresses, since not every driver has room for it elsewhere.
pub(crate) fn arrival_of(frame: &[u8]) -> Nanos {
    frame.first_chunk().map_or(0, |time| Nanos::from_ne_bytes(*time))
}

const RESULT: Register = Register(0);
const ARGUMENTS: [Register; 3] = [Register(1), Register(2), Register(3)];
const SCRATCH: Register = Register(4);
const OTHER_SCRATCH: Register = Register(5);
const CONTEXT: Register = Register(6);
const FRAME: Register = Register(7);
const FRAME_END: Register = Register(8);
const STACK: Register = Register(10);
/// Where on the stack a key is made.
const KEY: i16 = -24;
const IP: i16 = 14;

const XDP_PASS: i32 = 2;
const XDP_REDIRECT: i32 = 4;
const MAP_LOOKUP_ELEM: i32 = 1;
const KTIME_GET_NS: i32 = 5;
const REDIRECT_MAP: i32 = 51;

/// Where things are in a frame of one IP version.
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

pub(super) fn object_file(queues: u32) -> Vec<u8> {
    const HASH: u32 = 1;
    const ARRAY: u32 = 2;
    const XSKMAP: u32 = 17;
    const NO_PREALLOCATION: u32 = 1;
    let map = |name, kind, key_len, value_len, most_entries| {
        let flags = if kind == HASH { NO_PREALLOCATION } else { 0 };
        MapDefinition { name, kind, key_len, value_len, most_entries, flags }
    };
    let maps = [
        map(MAC, ARRAY, 4, 6, 1),
        map(ADDRESSES, HASH, size_of::<AddressKey>(), 1, 1 << 14),
        map(PORTS, HASH, size_of::<PortKey>(), 1, 1 << 16),
        map(QUEUES, XSKMAP, 4, 4, queues),
    ];
    object_file::write(NAME, &assemble(), &maps)
}

fn assemble() -> Assembler {
    let mut code = Assembler::default();
    let pass = code.label();
    code.set(CONTEXT, ARGUMENTS[0]);
    code.load(U32, FRAME, CONTEXT, 0);
    code.load(U32, FRAME_END, CONTEXT, 4);
    need_octets(&mut code, IP.into(), pass);
    for layout in &LAYOUTS {
        let other_version = code.label();
        code.load(U16, SCRATCH, FRAME, IP - 2);
        code.jump_if(SCRATCH, Differs, i32::from(layout.ether_type.to_be()), other_version);
        need_octets(&mut code, i32::from(layout.udp) + UDP_LEN as i32, pass);
        (layout.check_header)(&mut code, pass);
        check_ends(&mut code, layout, pass);
        check_mac(&mut code, pass);
        redirect(&mut code, pass);
        code.place(other_version);
    }
    code.place(pass);
    code.exit_with(XDP_PASS);
    code
}

fn need_octets(code: &mut Assembler, octets: i32, pass: Label) {
    code.set_to_sum(SCRATCH, FRAME, octets);
    code.jump_if(SCRATCH, Above, FRAME_END, pass);
}

/// No options, no fragment, and no source that cannot be on a wire.
fn check_ipv4(code: &mut Assembler, pass: Label) {
    for (offset, value) in [(0, 0x45), (9, PROTOCOL_UDP)] {
        code.load(U8, SCRATCH, FRAME, IP + offset);
        code.jump_if(SCRATCH, Differs, i32::from(value), pass);
    }
    code.load(U16, SCRATCH, FRAME, IP + 6);
    code.jump_if(SCRATCH, SharesABit, i32::from(0x3fff_u16.to_be()), pass);
    code.load(U8, SCRATCH, FRAME, IP + 12);
    for (condition, first_octet) in [(Equal, 0), (Equal, 127), (Above, 223)] {
        code.jump_if(SCRATCH, condition, first_octet, pass);
    }
}

/// No extension header, and no source that is loopback, mapped IPv4 or a group.
fn check_ipv6(code: &mut Assembler, pass: Label) {
    code.load(U8, SCRATCH, FRAME, IP + 6);
    code.jump_if(SCRATCH, Differs, i32::from(PROTOCOL_UDP), pass);
    code.load(U8, SCRATCH, FRAME, IP + 8);
    for first_octet in [0, 0xff] {
        code.jump_if(SCRATCH, Equal, first_octet, pass);
    }
}

/// It is for an open port at an address of this host, and does not claim to come from one.
fn check_ends(code: &mut Assembler, layout: &Layout, pass: Label) {
    let (destination, is_open) = (layout.source + layout.address_len, code.label());
    for offset in [0, 8, 16] {
        code.store(U64, STACK, KEY + offset, 0);
    }
    if layout.address_len == 4 {
        code.store(U16, STACK, KEY + 10, 0xffff);
    }
    code.load(U16, SCRATCH, FRAME, layout.udp + 2);
    code.store(U16, STACK, KEY + 16, SCRATCH);
    look_up_address(code, layout, Some(destination), PORTS);
    code.jump_if(RESULT, Differs, 0, is_open);
    look_up_address(code, layout, None, PORTS);
    code.jump_if(RESULT, Equal, 0, pass);
    code.place(is_open);
    look_up_address(code, layout, Some(destination), ADDRESSES);
    code.jump_if(RESULT, Equal, 0, pass);
    look_up_address(code, layout, Some(layout.source), ADDRESSES);
    code.jump_if(RESULT, Differs, 0, pass);
}

/// With the address at this offset in the key, or the wildcard.
fn look_up_address(code: &mut Assembler, layout: &Layout, at: Option<i16>, map: &'static str) {
    for word in (0..layout.address_len).step_by(4) {
        match at {
            Some(at) => code.load(U32, SCRATCH, FRAME, at + word),
            None => code.set(SCRATCH, 0),
        }
        code.store(U32, STACK, KEY + 16 - layout.address_len + word, SCRATCH);
    }
    look_up(code, map);
}

fn look_up(code: &mut Assembler, map: &'static str) {
    code.set_to_map(ARGUMENTS[0], map);
    code.set_to_sum(ARGUMENTS[1], STACK, KEY.into());
    code.call(MAP_LOOKUP_ELEM);
}

fn check_mac(code: &mut Assembler, pass: Label) {
    code.store(U32, STACK, KEY, 0);
    look_up(code, MAC);
    code.jump_if(RESULT, Equal, 0, pass);
    for (size, offset) in [(U32, 0), (U16, 4)] {
        code.load(size, SCRATCH, FRAME, offset);
        code.load(size, OTHER_SCRATCH, RESULT, offset);
        code.jump_if(SCRATCH, Differs, OTHER_SCRATCH, pass);
    }
}

/// A frame that is too long for the queue, or whose queue has no socket, stays as it was.
fn redirect(code: &mut Assembler, pass: Label) {
    let fits = code.label();
    need_octets(code, LONGEST_FRAME as i32 + 1, fits);
    code.exit_with(XDP_PASS);
    code.place(fits);
    code.set_to_map(ARGUMENTS[0], QUEUES);
    code.load(U32, ARGUMENTS[1], CONTEXT, 16);
    code.set(ARGUMENTS[2], XDP_PASS);
    code.call(REDIRECT_MAP);
    code.jump_if(RESULT, Differs, XDP_REDIRECT, pass);
    code.call(KTIME_GET_NS);
    code.store(U64, FRAME, 0, RESULT);
    code.exit_with(XDP_REDIRECT);
}
