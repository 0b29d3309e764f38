//! Network I/O for the workers, which use it only through the trait [`Device`].
//!
//! `sockets` is the device for UDP sockets, and `xdp` adds an AF_XDP fast path in front of it. `unsent_packets` and
//! `reachability` are pure logic, and do no I/O.

mod device;
mod new_sockets;
mod payloads;
mod reachability;
mod sockets;
mod unsent_packets;
mod xdp;

pub(super) use device::{Arrivals, Device, SendingSockets, UnicastSockets, WAKER};
pub(super) use new_sockets::NewSockets;
pub(crate) use sockets::any_source;
pub(super) use sockets::{Sockets, TunnelEnds, TunnelSocket};
pub(crate) use xdp::frame;
pub(super) use xdp::{Xdp, XdpControl, XdpMonitor};
