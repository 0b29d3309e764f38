//! The commands that the planner sends to a shard. They contain initialised ciphers, so a worker
//! never derives a key.

use crate::collections::Slot;
use crate::config::Timers;
use crate::pipeline::UnicastOrigin;
use crate::pipeline::area::TunnelSetup;
use crate::pipeline::call::{Call, CallAddress, MemberChange, Route};
use crate::subchannel::{
    Audience, ConversationSetup, Order, RecoveredBearer, RecoveredConversation,
};
use std::net::SocketAddr;
use std::sync::Arc;

#[expect(clippy::large_enum_variant, reason = "boxing each call would fragment the heap")]
pub(crate) enum Command {
    SetTimers(Timers),
    /// Changes routes and ports. Every worker gets the same changes, after the plan's changes to
    /// calls and bearers.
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
    /// Replaces a conversation's audience.
    SetAudience(Slot, Audience),
    PutCall(Slot, Call),
    /// Adds, changes or removes one member. The two origins are for the call's unicast media and
    /// unicast floor control.
    ChangeMember(Slot, Box<MemberChange>, [UnicastOrigin; 2]),
    RemoveCall(Slot),
    /// Applies a command from the server, such as map or unmap, to a conversation.
    Order(Slot, Order),
    /// Applies a command from the server to a call's call stage.
    OrderForCall(Slot, Order),
    /// Resumes a conversation from the previous run, either in forced unicast or waiting for a
    /// subchannel.
    RecoverConversation(Slot, RecoveredConversation),
    /// Restores the previous run's state of a bearer that has just been created.
    RecoverBearer(Slot, Box<RecoveredBearer>),
    /// Ends every conversation.
    ShutDown,
}

#[derive(Clone, Copy)]
pub(crate) enum RouteChange {
    /// A change for the worker's network device. The shard only notes each port's address, for its
    /// events.
    Port(PortChange),
    Put(Route, CallAddress),
    Remove(Route, CallAddress),
}

#[derive(Clone, Copy)]
pub(crate) enum PortChange {
    /// Opens a port. The worker with index `reader` reads the port's socket, and any worker may
    /// reply from that socket.
    Open {
        slot: Slot,
        address: SocketAddr,
        for_floor: bool,
        reader: usize,
    },
    Close(Slot),
    /// Makes a port available as the source address of unicast to members.
    OpenSource(Slot, SocketAddr),
    CloseSource(Slot),
}
