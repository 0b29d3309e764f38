//! Packet processing, without I/O.
//!
//! A packet passes through two stages. The *call stage* drops duplicates, encrypts the packet once,
//! and sends it to the members who need it by unicast. In each of the call's areas, the *area
//! stage* runs the conversation's state machine (TS 24.380 clause 10.2), and then encapsulates and
//! compresses the packet for the bearer.
//!
//! A `Shard` is one worker's part of both stages, and its `Scheduler` prioritises the work that has
//! to wait. The `Planner` turns configuration changes into commands for the shards. [`Pipeline`] is
//! a planner with a single shard.
//!
//! Calls, conversations, bearers and ports are stored in tables, and a *slot* is an index into such
//! a table. Slots are reused, so calls, conversations and ports also have a *serial number*, which
//! distinguishes successive users of one slot. To *shed* a packet is to drop it because the worker
//! is overloaded.

mod activation;
mod area;
mod call;
#[cfg(test)]
mod crash_tests;
mod embedded;
mod event;
mod output;
mod plan;
mod rejections;
mod scheduler;
mod shard;
mod status;
mod verdict;

pub(crate) use activation::{Activation, ActivationState};
#[cfg(all(test, feature = "sidecar"))]
pub(crate) use area::BurstLabels;
pub(crate) use area::{
    BroadcastDrop, Burst, BurstReports, LOAD_SAMPLE_SECONDS, LOAD_SAMPLES, Loss, MAX_BURST_LENGTH,
    NotBroadcast,
};
pub(crate) use call::CrossWorkerBatch;
pub use embedded::Pipeline;
pub use event::{Event, EventKind};
pub(crate) use output::{EVERY_CONVERSATION, MediaHeader, Packet, UnicastOrigin, Via};
pub use output::{Output, Transmit};
pub(crate) use plan::{
    Command, Placement, Plan, Planner, PortChange, PortUse, ReadyKeys, Recovery, RouteChange,
    Sharing, srtp_key,
};
pub(crate) use rejections::REJECTION_INTERVAL;
pub(crate) use scheduler::Class;
pub(crate) use shard::{Arrival, BATCH, CallParts, ConversationPage, Feedback, Shard, Snapshot};
pub use status::{BearerStatus, ConversationStatus, DropReason, Status};
pub(crate) use status::{CallStatus, UnicastReason};
