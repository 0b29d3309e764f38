//! Creates 5G MBS sessions at an MB-SMF (TS 29.532) or through a NEF (TS 29.522), and keeps them.
//!
//! A [`Client`] sends the actions of the module `activation` as HTTP requests. It does no I/O, and
//! leaves that to a [`Transport`]. The module `http2` is the real transport. [`SimpleMbsmf`] is a
//! minimal MB-SMF for trials and tests.

mod answers;
mod checks;
mod client;
mod events;
mod exchange;
pub(crate) mod http2;
mod json;
mod peers;
mod problem;
mod requests;
mod simple_mbsmf;
mod transport;

pub(crate) use client::Client;
pub(crate) use simple_mbsmf::SimpleMbsmf;
pub(crate) use transport::{OpenTransport, ServerRequest, Transport};

#[cfg(fuzzing)]
pub(crate) mod fuzzing;
#[cfg(test)]
pub(crate) mod tests;
#[cfg(test)]
pub(crate) use transport::{Command, Input};
