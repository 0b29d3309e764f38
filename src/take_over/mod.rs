//! The take-over, or in-service upgrade: a new process replaces an old process that has the same state directory,
//! without losing a packet.
//!
//! The old process stops making changes, and lends its store and its sockets to the new process. The new process loads
//! the configuration while the calls continue. The old process then pauses its workers while its final state is
//! transferred, and meanwhile packets wait in the sockets. A single message, `Commit`, decides which process continues.
//! Before that message, the new process has neither sent nor read a media or floor control packet.

mod channel;
mod messages;
mod new_process;
mod old_process;
mod upgrade_socket;

pub(crate) use new_process::{Outcome, take_over};
pub(crate) use old_process::serve_until_taken_over;
pub(crate) use upgrade_socket::UpgradeSocket;
