//! The other end of the relay's link, where the talkers, the BM-SCs and the members are.

use super::audience::Sink;
use crate::clock::Nanos;
use std::io;
use std::net::SocketAddr;
use std::ops::Range;

/// A talker's packet: its call, and its place in a buffer.
pub(super) type Spoken = (usize, Range<usize>);

/// Takes a sink's number, a datagram, and when the kernel had it.
pub(super) type Heard<'a> = &'a mut dyn FnMut(usize, &[u8], Nanos);

pub(super) trait FarEnd: Send {
    fn talker(&self, call: usize) -> SocketAddr;

    /// Members with different numbers for their `host` have different addresses, if the link allows.
    fn address_of(&self, sink: Sink, host: usize) -> SocketAddr;

    /// The `nth` of the ports that the relay may listen on.
    fn relay_port(&self, nth: usize) -> SocketAddr;

    /// The time between two bursts of packets. Zero sends each when it is due.
    fn send_every(&self) -> Nanos;

    /// `listen` is by call.
    fn send(&mut self, bytes: &[u8], packets: &[Spoken], listen: &[SocketAddr]) -> io::Result<()>;

    /// Reads a few datagrams, so that sending stays punctual, or more if it `is_behind`. Tells how
    /// long it is until the next reading is due.
    fn read_some(&mut self, is_behind: bool, each: Heard) -> io::Result<Nanos>;

    /// The talkers' packets that came to a sink which only counts them.
    fn counted_unread(&self) -> anyhow::Result<u64>;

    /// What came and was not read in time.
    fn dropped(&self) -> u64;
}
