//! What the planner tells a shard. Ciphers come ready-made, so a worker derives no key.

use crate::collections::Slot;
use crate::config::Timers;
use crate::pipeline::UnicastOrigin;
use crate::pipeline::area::TunnelSetup;
use crate::pipeline::call::{Call, CallAddress, MemberChange, Route};
use crate::subchannel::{ConversationSetup, Order, RecoveredBearer, RecoveredConversation};
use std::net::SocketAddr;
use std::sync::Arc;

#[expect(clippy::large_enum_variant, reason = "a box for each call would leave a hole in the heap")]
pub(crate) enum Command {
    SetTimers(Timers),
    /// The same for every worker, and the last of a plan.
    Route(Arc<[RouteChange]>),
    PutBearer {
        slot: Slot,
        area: Slot,
        setup: Box<TunnelSetup>,
    },
    RemoveBearer(Slot),
    PutConversation {
        slot: Slot,
        area: Slot,
        setup: Box<ConversationSetup>,
    },
    RemoveConversation(Slot),
    PutCall(Slot, Call),
    /// The origins are those of the call's unicast, for media and for floor control.
    ChangeMember(Slot, Box<MemberChange>, [UnicastOrigin; 2]),
    RemoveCall(Slot),
    Order(Slot, Order),
    /// A conversation of the last run goes on, on hold or in line for a subchannel.
    RecoverConversation(Slot, RecoveredConversation),
    /// What the last run left on a bearer that has just been put.
    RecoverBearer(Slot, Box<RecoveredBearer>),
    /// The call's next floor message is new, whatever its number.
    ForgetFloor(Slot),
    /// Ends every conversation.
    ShutDown,
}

#[derive(Clone, Copy)]
pub(crate) enum RouteChange {
    /// For the worker's device. The shard knows a port only by the routes to it.
    Port(PortChange),
    Put(Route, CallAddress),
    Remove(Route, CallAddress),
}

#[derive(Clone, Copy)]
pub(crate) enum PortChange {
    /// One worker reads its socket, and any may answer from it.
    Open {
        slot: Slot,
        address: SocketAddr,
        for_floor: bool,
        reader: usize,
    },
    Close(Slot),
    /// Unicast leaves by this port.
    OpenSource(Slot, SocketAddr),
    CloseSource(Slot),
}
