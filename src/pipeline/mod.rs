//! The way of a packet, without I/O.
//!
//! The call stage drops copies, encrypts once and serves unicast members. The area stage runs the
//! conversation and wraps and compresses for its bearer. A `Shard` is one worker's share of both,
//! its `Scheduler` orders the work that has to wait, and the `Planner` turns configuration into commands for the shards. [`Pipeline`] is a planner
//! with one shard.

mod activation;
mod area;
mod call;
#[cfg(test)]
mod crash_tests;
mod embedded;
mod event;
mod output;
mod plan;
mod scheduler;
mod shard;
mod status;
mod verdict;

pub(crate) use activation::{Activation, ActivationState};
pub(crate) use area::{Loss, Miss};
pub(crate) use call::Handoff;
pub use embedded::Pipeline;
pub use event::{Event, EventKind};
pub(crate) use output::{EVERY_CONVERSATION, MediaHeader, Packet, UnicastOrigin, Via};
pub use output::{Output, Transmit};
pub(crate) use plan::{
    Command, Placement, Plan, Planner, PortChange, PortUse, ReadyKeys, Recovery, RouteChange,
    Sharing, srtp_key,
};
pub(crate) use scheduler::Class;
pub(crate) use shard::{Arrival, BATCH, CallParts, Feedback, Shard, Snapshot};
pub(crate) use status::CallStatus;
pub use status::{BearerStatus, ConversationStatus, DropReason, Status};
