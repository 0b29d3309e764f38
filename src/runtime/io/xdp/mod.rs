//! The device for AF_XDP, which stands in front of the sockets. They stay open, and carry whatever
//! is not the plain case: other interfaces, fragments, a next hop that is not known yet, a bearer
//! in trouble.
//!
//! On a worker, `receive` and `send` move frames, and `paths` remembers where flows go. The `keeper`
//! is a thread that does all that may wait: the `attachment`, and asking the kernel for a
//! `next_hop`.

mod attachment;
mod control;
mod device;
pub(crate) mod frame;
mod keeper;
mod messages;
mod next_hop;
mod paths;
mod receive;
mod send;

pub(crate) use control::{XdpControl, XdpStatus};
pub(crate) use device::Xdp;
pub(crate) use keeper::Keeper;
