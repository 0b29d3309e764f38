//! A faster way out, which is offered a sender's packets before its socket is.

use crate::collections::Slot;
use crate::pipeline::Output;
use std::net::SocketAddr;

/// What a socket would send with.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Flow {
    /// Its address may be a wildcard.
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub dscp: u8,
}

/// It counts the losses among what it takes.
pub(crate) trait Bypass {
    /// Takes the whole queue or none of it, and returns which. It takes nothing unless
    /// `socket_has_sent_all`, which may cost a system call.
    fn take_for_bearer(
        &mut self,
        bearer: Slot,
        flow: Flow,
        out: &Output,
        queue: &[u32],
        socket_has_sent_all: &mut dyn FnMut() -> bool,
    ) -> bool;

    /// Then the bearer's socket waits, to keep the order.
    fn still_has_some_of(&self, bearer: Slot) -> bool;

    fn take_for_member(&mut self, flow: Flow, payload: &[u8]) -> bool;

    /// Sends what it has taken, as far as the interface has room.
    fn send(&mut self);
}
