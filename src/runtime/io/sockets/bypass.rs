//! The interface to a faster send path (AF_XDP), which is offered a sender's packets before its socket gets them.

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

/// A send path that bypasses the sockets. It counts its own losses among the packets that it accepts.
pub(crate) trait Bypass {
    /// Accepts either all of `queue` or none of it, and returns whether it accepted. `queue` holds positions in `out`.
    ///
    /// The bypass accepts only if `prepare_socket` returns true, which means that the bearer's socket is watched for
    /// errors and has sent all of its earlier packets. That may cost system calls, so it should be called last.
    fn take_for_bearer(
        &mut self,
        bearer: Slot,
        flow: Flow,
        out: &Output,
        queue: &[u32],
        prepare_socket: &mut dyn FnMut() -> bool,
    ) -> bool;

    /// Returns whether packets of this bearer are still unsent. If so, the bearer's socket must wait, so that the
    /// packets stay in order.
    fn has_unsent_for(&self, bearer: Slot) -> bool;

    /// Offers one unicast packet, and returns whether the bypass accepted it.
    fn take_for_member(&mut self, flow: Flow, payload: &[u8]) -> bool;

    /// Sends as many of the accepted packets as the interface can take.
    fn send(&mut self);
}
