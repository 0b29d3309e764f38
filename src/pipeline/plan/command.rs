//! What the planner tells a shard. Ciphers come ready-made, so a worker derives no key.

use crate::collections::Slot;
use crate::config::Timers;
use crate::pipeline::area::leg::LegSetup;
use crate::pipeline::area::tunnel::BearerSetup;
use crate::pipeline::call::Call;
use crate::subchannel::{Demand, Inheritance, Order, Resumed};
use std::net::SocketAddr;

#[expect(clippy::large_enum_variant, reason = "a box for each call would leave a hole in the heap")]
pub(crate) enum Command {
    SetTimers(Timers),
    /// For the runtime. The shard knows a port only by the routes to it.
    OpenPort {
        slot: Slot,
        address: SocketAddr,
        for_floor: bool,
    },
    ClosePort(Slot),
    /// For the runtime, on every worker: unicast leaves by this port's socket.
    OpenSource(Slot, SocketAddr),
    CloseSource(Slot),
    PutBearer {
        slot: Slot,
        area: Slot,
        setup: Box<BearerSetup>,
    },
    RemoveBearer(Slot),
    PutLeg {
        slot: Slot,
        area: Slot,
        demand: Box<Demand>,
        setup: Box<LegSetup>,
    },
    RemoveLeg(Slot),
    PutCall(Slot, Call),
    RemoveCall(Slot),
    OrderLeg(Slot, Order),
    /// A conversation of the last run goes on, on hold or in line for a subchannel.
    ResumeLeg(Slot, Resumed),
    /// What the last run left on a bearer that has just been put.
    Inherit(Slot, Box<Inheritance>),
    /// The call's next floor message is new, whatever its number.
    ForgetFloor(Slot),
    /// Ends every conversation.
    ShutDown,
}
