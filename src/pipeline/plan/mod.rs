//! The planner: from changes of configuration to commands for the shards, off the packet path.

pub(crate) mod command;
pub(crate) mod keys;
pub(crate) mod placement;
pub(crate) mod planner;
pub(crate) mod recovery;
