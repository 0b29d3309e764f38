//! UDP sockets.

pub(crate) mod gso;
pub(crate) mod receive;
pub(crate) mod send;
pub(crate) mod tunnel_sender;
pub(crate) mod tunnel_socket;
pub(crate) mod unicast_sender;
