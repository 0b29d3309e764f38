//! The planner: from changes of configuration to commands for the shards, off the packet path.

mod calls;
mod command;
mod keys;
mod placement;
mod planner;
mod recovery;

pub(crate) use command::{Command, PortChange};
pub(crate) use keys::srtp_key;
pub(crate) use planner::{Plan, Planner};
pub(crate) use recovery::Recovery;
