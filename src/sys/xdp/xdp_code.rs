//! The registers, constants and instruction sequences that both XDP programs use.

use super::MAX_FRAME_LEN;
use super::assembler::Condition::{Above, Differs, Equal};
use super::assembler::Size::{U32, U64};
use super::assembler::{Assembler, Label, Register};
use crate::clock::Nanos;

/// The map of AF_XDP sockets, by queue.
pub(super) const QUEUES: &str = "mb2u_queues";

pub(super) const RESULT: Register = Register(0);
const ARGUMENTS: [Register; 3] = [Register(1), Register(2), Register(3)];
/// A call to a BPF helper clobbers the two scratch registers, and preserves the four that follow.
pub(super) const SCRATCH: Register = Register(4);
pub(super) const OTHER_SCRATCH: Register = Register(5);
const CONTEXT: Register = Register(6);
pub(super) const FRAME: Register = Register(7);
pub(super) const FRAME_END: Register = Register(8);
pub(super) const CALLEE_SAVED: Register = Register(9);
pub(super) const STACK: Register = Register(10);
/// The stack offset at which the key for a map lookup is built.
pub(super) const KEY: i16 = -16;

/// Offsets in a frame.
pub(super) const ETHER_TYPE: i16 = 12;
pub(super) const IP: i16 = 14;

pub(super) const XDP_DROP: i32 = 1;
pub(super) const XDP_PASS: i32 = 2;
const XDP_REDIRECT: i32 = 4;
/// The numbers of the BPF helper functions.
const MAP_LOOKUP_ELEM: i32 = 1;
const KTIME_GET_NS: i32 = 5;
const REDIRECT_MAP: i32 = 51;

/// Assembles a program. Every path through `body` must exit, or else reach the given label, which passes the frame to
/// the network stack.
pub(super) fn program(body: impl FnOnce(&mut Assembler, Label)) -> Assembler {
    let mut code = Assembler::default();
    let pass = code.label();
    code.set(CONTEXT, ARGUMENTS[0]);
    // The context is an `xdp_md`, which starts with the fields `data` and `data_end`.
    code.load(U32, FRAME, CONTEXT, 0);
    code.load(U32, FRAME_END, CONTEXT, 4);
    body(&mut code, pass);
    code.place(pass);
    code.exit_with(XDP_PASS);
    code
}

/// Emits a jump to `otherwise` if fewer than `octets` lie between [`FRAME`] and the end of the frame.
pub(super) fn need_octets(code: &mut Assembler, octets: i32, otherwise: Label) {
    code.set_to_sum(SCRATCH, FRAME, octets);
    code.jump_if(SCRATCH, Above, FRAME_END, otherwise);
}

/// Emits a map lookup for the key at [`KEY`]. It leaves a pointer to the value in [`RESULT`], or zero if there is none.
pub(super) fn look_up(code: &mut Assembler, map: &'static str) {
    code.set_to_map(ARGUMENTS[0], map);
    code.set_to_sum(ARGUMENTS[1], STACK, KEY.into());
    code.call(MAP_LOOKUP_ELEM);
}

/// Like [`look_up`], for an array map with one entry. The code jumps to `pass` if the lookup fails.
pub(super) fn look_up_the_only_value(code: &mut Assembler, map: &'static str, pass: Label) {
    code.store(U32, STACK, KEY, 0);
    look_up(code, map);
    code.jump_if(RESULT, Equal, 0, pass);
}

/// Emits code that redirects the frame to its queue's socket, and writes the time into the frame. A frame that is too
/// long, or whose queue has no socket, is passed to the network stack unchanged.
pub(super) fn redirect(code: &mut Assembler, pass: Label) {
    let fits = code.label();
    need_octets(code, MAX_FRAME_LEN as i32 + 1, fits);
    code.exit_with(XDP_PASS);
    code.place(fits);
    code.set_to_map(ARGUMENTS[0], QUEUES);
    // Offset 16 of the context is `rx_queue_index`.
    code.load(U32, ARGUMENTS[1], CONTEXT, 16);
    code.set(ARGUMENTS[2], XDP_PASS);
    code.call(REDIRECT_MAP);
    code.jump_if(RESULT, Differs, XDP_REDIRECT, pass);
    code.call(KTIME_GET_NS);
    code.store(U64, FRAME, 0, RESULT);
    code.exit_with(XDP_REDIRECT);
}

/// Returns the time at which the driver received a frame, on `CLOCK_MONOTONIC`. The XDP program writes that time over
/// the Ethernet addresses, since not every driver has space for metadata elsewhere.
pub(crate) fn arrival_of(frame: &[u8]) -> Nanos {
    frame.first_chunk().map_or(0, |time| Nanos::from_ne_bytes(*time))
}
