//! The interface to a faster send path (AF_XDP), the *bypass*. Packets are offered to the bypass first, and only the
//! rest are sent through the sockets.

use crate::collections::Slot;
use crate::pipeline::Output;
use std::net::SocketAddr;

/// The addresses and the DSCP with which a socket would send a packet.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Flow {
    /// The source, whose IP address may be a wildcard.
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub dscp: u8,
}

/// A send path that bypasses the sockets. Once it has accepted a packet, it is responsible for counting any loss.
pub(crate) trait Bypass {
    /// Accepts either all of `queue` or none of it, and returns whether it accepted. `queue` holds positions in `out`.
    ///
    /// The bypass accepts only if `prepare_socket` returns true, which means that the bearer's socket is watched for
    /// errors and has sent all of its earlier packets. `prepare_socket` may cost system calls, so the bypass should
    /// check its other conditions first.
    fn take_for_bearer(
        &mut self,
        bearer: Slot,
        flow: Flow,
        out: &Output,
        queue: &[u32],
        prepare_socket: &mut dyn FnMut() -> bool,
    ) -> bool;

    /// Returns whether the bypass still holds unsent packets for this bearer. If so, the bearer's socket must wait, so
    /// that the packets stay in order.
    fn has_unsent_for(&self, bearer: Slot) -> bool;

    /// Offers one unicast packet, and returns whether the bypass accepted it.
    fn take_for_member(&mut self, flow: Flow, payload: &[u8]) -> bool;

    /// Sends as many of the accepted packets as the interface can take.
    fn send(&mut self);
}
