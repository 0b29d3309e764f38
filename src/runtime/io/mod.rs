//! The way to the wire.

pub(crate) mod backlog;
pub(crate) mod new_sockets;
pub(crate) mod reachability;
pub(crate) mod sockets;
