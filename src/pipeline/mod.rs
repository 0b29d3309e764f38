//! The way of a packet, without I/O.
//!
//! The call stage drops copies, encrypts once and serves unicast members. The area stage runs the
//! conversation and wraps and compresses for its bearer. A `Shard` is one worker's share of both,
//! and the `Planner` turns configuration into commands for the shards. [`Pipeline`] is a planner
//! with one shard.

mod air;
mod bearer;
mod call;
mod command;
mod copies;
mod delivery;
mod embedded;
mod event;
mod floor_keys;
mod floor_numbers;
mod handoff;
mod leg;
mod maps;
mod members;
mod memo;
mod notices;
mod output;
mod placement;
mod planner;
mod resumption;
mod routes;
mod shard;
mod status;
mod talkers;

pub(crate) use bearer::Loss;
pub(crate) use command::Command;
pub use embedded::Pipeline;
pub use event::{Event, EventKind};
pub(crate) use handoff::Handoff;
pub(crate) use memo::{Entry, Memo};
pub(crate) use output::{EVERY_LEG, Media, Origin, Packet, Via};
pub use output::{Output, Transmit};
pub(crate) use planner::{Plan, Planner};
pub(crate) use resumption::Resumption;
pub(crate) use shard::{Arrival, Shard};
pub use status::{BearerStatus, ConversationStatus, DropReason, Status};
