//! The control API on a Unix socket, the read-only metrics address, and a client.

mod client;
mod connections;
mod error;
mod metrics;
mod openapi;
mod operations;
mod request;
mod server;
mod streams;

pub(crate) use client::{Client, path};
pub(crate) use request::BODY_LIMIT;
pub(crate) use server::Server;
