//! The way to the wire. A worker knows it only as a [`Device`].
//!
//! `sockets` is the device for UDP sockets, and `xdp` puts AF_XDP in front of it. `backlog` and
//! `reachability` do no I/O.

mod backlog;
mod device;
mod new_sockets;
mod payloads;
mod reachability;
mod sockets;
mod xdp;

pub(super) use device::{Arrivals, Device, SendingSockets, UnicastSockets, WAKER};
pub(super) use new_sockets::NewSockets;
pub(crate) use sockets::any_source;
pub(super) use sockets::{Sockets, TunnelEnds, TunnelSocket};
pub(crate) use xdp::frame;
pub(super) use xdp::{Keeper, Xdp, XdpControl};
