//! One process takes the place of another that has the same state directory, and loses no packet.
//!
//! The `giver` stops changing, and lends the `heir` its store and its sockets. The heir loads the
//! configuration while the calls go on. Then the giver holds still for as long as its last state
//! takes to cross, and packets wait in the sockets. One message, `Commit`, decides who goes on: up
//! to it the heir has sent nothing and read nothing.

mod channel;
mod entrance;
mod giver;
mod heir;
mod messages;

pub(crate) use entrance::Entrance;
pub(crate) use giver::give_if_asked;
pub(crate) use heir::{Outcome, take_over};
