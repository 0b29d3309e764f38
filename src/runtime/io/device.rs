//! The interface through which a worker sends and receives on the network.
//!
//! A *port* is an address on which calls receive. A *tunnel* is a bearer's MB2-U socket towards its BM-SC. A *round* is
//! one pass of the worker's loop, in which it receives, processes and sends.

use super::{NewSockets, TunnelSocket};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::{Arrival, BATCH, Feedback, Output, PortChange};
use crate::subchannel::PreemptionPriority;
use arrayvec::ArrayVec;
use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

/// The token of the event with which another thread interrupts [`Device::wait`].
pub(crate) const WAKER: mio::Token = mio::Token(usize::MAX);

pub(crate) type Arrivals<'a> = ArrayVec<Arrival<'a>, BATCH>;

/// The default sockets for unicast to members: the first for IPv4, and the second for IPv6.
pub(crate) type UnicastSockets = [Option<Arc<UdpSocket>>; 2];

/// The sending sockets that belong to a worker alone. The control plane has no copy of them.
#[derive(Default)]
pub(crate) struct SendingSockets {
    pub tunnels: Vec<(Slot, TunnelSocket)>,
    pub unicast: UnicastSockets,
}

/// One worker's way to receive and send datagrams. Only [`Self::wait`] may block.
///
/// A device has no access to the shard. It reports losses and faults to the shard by appending to `feedback`.
pub(crate) trait Device {
    /// The memory that holds received datagrams. The worker owns this memory, so that the worker can send while it
    /// still has received datagrams to process.
    type Batch: Default;

    /// Opens or closes a port. To open a port, this takes the port's socket from `sockets`, already bound by the
    /// control plane.
    fn change_port(
        &mut self,
        change: PortChange,
        sockets: &NewSockets,
        feedback: &mut Vec<Feedback>,
    ) -> io::Result<()>;

    /// Makes this worker an additional reader of a port, with a socket of its own.
    fn share_port(&mut self, port: Slot, socket: Arc<UdpSocket>) -> io::Result<()>;

    /// Reads this port ahead of the others from now on, because an emergency call arrives on it.
    fn prioritize_port(&mut self, port: Slot);

    /// Returns whether all ports receive into common buffers, in which case no port can be read ahead of another.
    fn shares_buffers(&self) -> bool {
        false
    }

    /// Sets or replaces a bearer's socket. The bearer's unsent packets are kept.
    fn put_tunnel(&mut self, bearer: Slot, socket: TunnelSocket, feedback: &mut Vec<Feedback>);

    fn remove_tunnel(&mut self, bearer: Slot);

    /// Releases an ephemeral port that the kernel chose for sending. Returns whether this device was using the port.
    fn release_port(&mut self, port: u16) -> bool;

    /// Stops reading the ports' sockets, so that another process can read them. [`Self::receive`] still returns the
    /// datagrams that the device has already read.
    fn pause(&mut self) -> io::Result<()>;

    fn resume(&mut self) -> io::Result<()>;

    fn sending_sockets(&self) -> SendingSockets;

    /// In a take-over, adopts the old process's unicast sockets and its list of unreachable bearers.
    fn inherit(&mut self, now: Nanos, unicast: UnicastSockets, unreachable: &[Slot]);

    /// Blocks until there is input, the timeout expires, or another thread wakes the worker.
    fn wait(&mut self, timeout: Duration) -> io::Result<()>;

    /// Returns whether [`Self::receive`] may have datagrams to return before the next wait.
    fn has_input(&self) -> bool;

    /// Fills `arrivals`, which must be empty. The datagrams of each sender stay in order.
    fn receive<'a>(
        &mut self,
        batch: &'a mut Self::Batch,
        arrivals: &mut Arrivals<'a>,
    ) -> io::Result<()>;

    /// Sends the packets that earlier rounds left unsent, and then those in `out`. Each packet is sent, kept for
    /// another attempt, or reported as lost.
    ///
    /// `elevated_priority(bearer, conversation)` returns the conversation's pre-emption priority if that conversation
    /// is an emergency, or if another conversation on the bearer has a lower priority. When a send queue is full, only
    /// the media of such conversations is kept.
    fn send(
        &mut self,
        now: Nanos,
        out: &Output,
        elevated_priority: &dyn Fn(Slot, Slot) -> Option<PreemptionPriority>,
        feedback: &mut Vec<Feedback>,
    );

    /// Returns whether [`Self::send`] should be called again soon, even if there are no new packets.
    fn has_unsent_packets(&self) -> bool;

    /// Returns whether earlier datagrams are still waiting for the interface. If so, the worker leaves unicast in the
    /// scheduler, where an emergency call can still overtake the unicast packets.
    fn is_congested(&self) -> bool;

    /// Returns the time at which [`Self::check`] must next be called.
    fn next_check(&self) -> Nanos;

    /// Reports the faults that sending has not revealed, and the BM-SCs that have become reachable again.
    fn check(&mut self, now: Nanos, feedback: &mut Vec<Feedback>);
}
