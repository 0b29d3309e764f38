//! The Diameter base protocol (RFC 6733), for a node whose only application is MB2-C.

mod avp;
pub(super) mod codes;
mod connection;
pub(super) mod dictionary;
mod duplicates;
mod message;
mod node;

pub(super) use avp::{Avp, Avps};
pub(crate) use connection::Connection;
pub(super) use duplicates::RecentRequests;
pub(super) use message::Message;
pub(super) use node::Node;
