//! The device for AF_XDP, which stands in front of the sockets. They stay open, and carry whatever
//! is not the plain case: other interfaces, fragments, a next hop that is not known yet, a bearer
//! in trouble.
//!
//! On a worker, `receive` and `send` move frames, the `pacer` holds them until the driver has room,
//! and `paths` remembers where flows go. The `keeper` is a thread that does all that may wait:
//! checking the `interface`, the `attachment`, and asking the kernel for a `next_hop` and for the
//! `route_ranges`.

mod attachment;
mod control;
mod device;
pub(crate) mod frame;
mod interface;
mod keeper;
mod messages;
mod next_hop;
mod pacer;
mod paths;
mod receive;
mod route_ranges;
mod send;

pub(crate) use control::XdpControl;
pub(crate) use device::Xdp;
pub(crate) use keeper::Keeper;
