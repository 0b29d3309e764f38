//! The benchmark's side of the link to the relay. It sends as the talkers, and receives as the
//! BM-SCs and the members. A receiver of the relay's output is called a sink.

use super::topology::Sink;
use crate::clock::Nanos;
use std::io;
use std::net::SocketAddr;
use std::ops::Range;

/// A packet to send: the index of the packet's call, and the packet's range in a buffer.
pub(super) type OutgoingPacket = (usize, Range<usize>);

/// A callback that receives a sink's number, a datagram, and the kernel's timestamp of its arrival.
pub(super) type OnDatagram<'a> = &'a mut dyn FnMut(usize, &[u8], Nanos);

pub(super) trait TrafficEndpoints: Send {
    /// Returns the source address of a call's talker.
    fn talker(&self, call: usize) -> SocketAddr;

    /// Returns a sink's address. `host` is [`super::topology::BMSC_HOST`] for a bearer, and a
    /// member's number otherwise. On veth each host has its own IP address.
    fn address_of(&self, sink: Sink, host: usize) -> SocketAddr;

    /// Returns the `nth` address and port on which the relay may listen.
    fn relay_port(&self, nth: usize) -> SocketAddr;

    /// Returns the interval between bursts of packets. With zero, each packet is sent when it is
    /// due.
    fn send_interval(&self) -> Nanos;

    /// Sends packets to the relay. `listen` holds the relay's address for each call.
    fn send(
        &mut self,
        bytes: &[u8],
        packets: &[OutgoingPacket],
        listen: &[SocketAddr],
    ) -> io::Result<()>;

    /// Reads some of the relay's output. It reads only a few datagrams, so that sending stays on
    /// schedule, but may read more if `is_behind` is set. Returns the time until the next read is
    /// due.
    fn read_some(&mut self, is_behind: bool, on_datagram: OnDatagram) -> io::Result<Nanos>;

    /// Returns how many speech packets were counted on arrival and then discarded. `read_some`
    /// never sees those packets.
    fn counted_unread(&self) -> anyhow::Result<u64>;

    /// Returns how many packets reached a sink, but were dropped because the benchmark did not read
    /// them in time.
    fn dropped(&self) -> u64;
}
