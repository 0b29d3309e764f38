//! The control API on a Unix socket and on TCP, the read-only metrics address, the web console, and a client.

mod access;
mod activity;
mod announcements;
mod changes;
mod client;
mod connections;
mod console;
mod console_proxy;
mod control_socket;
mod error;
mod escaping;
mod history;
mod http;
mod listener;
mod metrics;
mod openapi;
mod operations;
mod request;
mod schemas;
mod server;
mod streams;
mod warnings;

pub(crate) use access::{Access, Credentials};
pub(crate) use client::{Client, Refused, path, with_query};
pub(crate) use console_proxy::ConsoleProxy;
pub(crate) use escaping::escape_control_characters;
pub(crate) use request::BODY_LIMIT;
pub(crate) use server::{PassedServer, Server};
