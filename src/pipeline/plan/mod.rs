//! The planner: from changes of configuration to commands for the shards, off the packet path.

mod calls;
mod command;
mod keys;
mod placement;
mod planner;
mod ports;
mod recovery;

pub(crate) use command::{Command, PortChange, RouteChange};
pub(crate) use keys::srtp_key;
pub(crate) use planner::{Plan, Planner};
pub(crate) use ports::{PortUse, Sharing};
pub(crate) use recovery::Recovery;
