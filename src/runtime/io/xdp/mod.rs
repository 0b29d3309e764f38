//! The device for AF_XDP, which is a fast path in front of the UDP sockets. The sockets stay open, and handle every
//! special case: other interfaces, fragments, a next hop that is not known yet, or an unreachable bearer.
//!
//! A *flow* is a source, a destination and a DSCP. Its *path* is what is needed to build the flow's frames: the
//! Ethernet and IP addresses, the hop limit and the MTU.
//!
//! On a worker, `receive` and `send` move frames, the `pacer` holds frames until the driver can take them, and `paths`
//! caches the path of each flow. `switchover` decides when a worker may start to read its queues. The `monitor` thread
//! does everything that may block: it checks the `interface`, makes the `attachment`, and queries the kernel for a
//! `next_hop` and for the `route_ranges`.

mod attachment;
mod control;
mod device;
pub(crate) mod frame;
mod interface;
mod messages;
mod monitor;
mod next_hop;
mod pacer;
mod paths;
mod receive;
mod route_ranges;
mod send;
mod switchover;

pub(crate) use control::XdpControl;
pub(crate) use device::Xdp;
pub(crate) use monitor::XdpMonitor;
