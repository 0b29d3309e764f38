//! The way to the wire. A worker knows it only as a [`Device`].
//!
//! `sockets` is the device for UDP sockets. `backlog` and `reachability` do no I/O, and are for any
//! device.

mod backlog;
mod device;
mod new_sockets;
mod reachability;
mod sockets;

pub(super) use device::{Arrivals, Device, WAKER};
pub(super) use new_sockets::NewSockets;
pub(crate) use sockets::any_source;
pub(super) use sockets::{Sockets, TunnelEnds, TunnelSocket};
