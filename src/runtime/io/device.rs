//! The seam between a worker and the wire.

use super::{NewSockets, TunnelSocket};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::{Arrival, BATCH, Feedback, Output, PortChange};
use crate::subchannel::Rank;
use arrayvec::ArrayVec;
use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

/// Marks the event by which another thread ends [`Device::wait`].
pub(crate) const WAKER: mio::Token = mio::Token(usize::MAX);

pub(crate) type Arrivals<'a> = ArrayVec<Arrival<'a>, BATCH>;

/// For IPv4 and IPv6 members.
pub(crate) type UnicastSockets = [Option<Arc<UdpSocket>>; 2];

/// Those that only the worker has.
#[derive(Default)]
pub(crate) struct SendingSockets {
    pub tunnels: Vec<(Slot, TunnelSocket)>,
    pub unicast: UnicastSockets,
}

/// One worker's way to receive and send datagrams. Only [`Self::wait`] may block.
///
/// A device never sees the shard. What the shard must learn, it appends to `feedback`.
pub(crate) trait Device {
    /// The memory that received datagrams lie in. The worker owns it, so that it can send while it
    /// still has some of them to handle.
    type Batch: Default;

    /// The control side has bound the port, and `sockets` has it.
    fn change_port(
        &mut self,
        change: PortChange,
        sockets: &NewSockets,
        feedback: &mut Vec<Feedback>,
    ) -> io::Result<()>;

    /// From now on this worker reads the port too, by a socket of its own.
    fn share_port(&mut self, port: Slot, socket: Arc<UdpSocket>) -> io::Result<()>;

    /// An emergency arrives on this port, so it is read ahead of the others from now on.
    fn read_first(&mut self, port: Slot);

    /// Whether the ports receive into common buffers, so that none can be read ahead of another.
    fn shares_buffers(&self) -> bool {
        false
    }

    /// Gives a bearer its first socket or another one. What waits to be sent stays.
    fn put_tunnel(&mut self, bearer: Slot, socket: TunnelSocket, feedback: &mut Vec<Feedback>);

    fn remove_tunnel(&mut self, bearer: Slot);

    /// Gives up a port that the kernel chose for sending. Tells whether it had it.
    fn vacate(&mut self, port: u16) -> bool;

    /// Takes nothing more from the ports' sockets, which another process may then read. What it has
    /// taken already, [`Self::receive`] still gives.
    fn pause(&mut self) -> io::Result<()>;

    fn resume(&mut self) -> io::Result<()>;

    fn sending_sockets(&self) -> SendingSockets;

    /// Goes on with another process's sockets for members, and with the bearers that it found
    /// unreachable.
    fn inherit(&mut self, now: Nanos, unicast: UnicastSockets, unreachable: &[Slot]);

    /// Returns when there is input, when the time is up, or when the worker is woken.
    fn wait(&mut self, timeout: Duration) -> io::Result<()>;

    /// Whether [`Self::receive`] is worth calling before the next wait.
    fn has_input(&self) -> bool;

    /// Fills `arrivals`, which is empty. Each sender's datagrams keep their order.
    fn receive<'a>(
        &mut self,
        batch: &'a mut Self::Batch,
        arrivals: &mut Arrivals<'a>,
    ) -> io::Result<()>;

    /// Sends the backlog and then `out`. Each packet is sent, joins the backlog, or is reported
    /// as lost.
    ///
    /// `outranks` gives, for a bearer and a conversation, a rank that is an emergency's or is not the
    /// lowest there. Only such a conversation's media may wait for a full queue.
    fn send(
        &mut self,
        now: Nanos,
        out: &Output,
        outranks: &dyn Fn(Slot, Slot) -> Option<Rank>,
        feedback: &mut Vec<Feedback>,
    );

    /// Whether [`Self::send`] should be called again soon, even with nothing new.
    fn has_backlog(&self) -> bool;

    /// Whether the interface has yet to take earlier datagrams. Unicast is then left in the
    /// scheduler, where an emergency can still pass it.
    fn is_congested(&self) -> bool;

    /// When [`Self::check`] is next needed.
    fn next_check(&self) -> Nanos;

    /// Looks for faults that no send has met, and for BM-SCs that are back.
    fn check(&mut self, now: Nanos, feedback: &mut Vec<Feedback>);
}
