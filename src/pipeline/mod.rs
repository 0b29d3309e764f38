//! The way of a packet, without I/O.
//!
//! The call stage drops copies, encrypts once and serves unicast members. The area stage runs the
//! conversation and wraps and compresses for its bearer. A `Shard` is one worker's share of both,
//! and the `Planner` turns configuration into commands for the shards. [`Pipeline`] is a planner
//! with one shard.

mod area;
mod call;
mod embedded;
mod event;
mod output;
mod plan;
mod shard;
mod status;

pub(crate) use area::memo::{Entry, Memo};
pub(crate) use area::tunnel::Loss;
pub(crate) use call::handoff::Handoff;
pub use embedded::Pipeline;
pub use event::{Event, EventKind};
pub(crate) use output::{EVERY_LEG, Media, Origin, Packet, Via};
pub use output::{Output, Transmit};
pub(crate) use plan::command::Command;
pub(crate) use plan::keys::srtp_key;
pub(crate) use plan::planner::{Plan, Planner};
pub(crate) use plan::recovery::Resumption;
pub(crate) use shard::{Arrival, Shard};
pub use status::{BearerStatus, ConversationStatus, DropReason, Status};
