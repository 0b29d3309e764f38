//! The take-over, or in-service upgrade: a new process replaces an old process that has the same state directory,
//! without losing a packet.
//!
//! The old process stops making changes, and lends its store and its sockets to the new process. The new process loads
//! the configuration while the calls continue. The old process then pauses its workers while its final state is
//! transferred, and meanwhile packets wait in the sockets. A single message, `Commit`, decides which process continues.
//! Before that message, the new process has neither sent nor read a packet.

mod channel;
mod entrance;
mod giver;
mod heir;
mod messages;

pub(crate) use entrance::Entrance;
pub(crate) use giver::give_if_asked;
pub(crate) use heir::{Outcome, take_over};
