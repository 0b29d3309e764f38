//! The planner, which turns configuration changes into commands for the shards. It runs outside the
//! packet path.

mod audiences;
mod calls;
mod command;
mod keys;
mod members;
mod placement;
mod planner;
mod ports;
mod recovery;
mod slots;

pub(crate) use command::{Command, PortChange, RouteChange};
pub(crate) use keys::srtp_key;
pub(crate) use placement::Placement;
pub(crate) use planner::{Plan, Planner, ReadyKeys};
pub(crate) use ports::{PortUse, Sharing};
pub(crate) use recovery::Recovery;
