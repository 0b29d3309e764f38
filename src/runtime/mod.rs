//! The live sidecar: pinned workers with their sockets, and the control side that steers them.

mod control;
mod io;
mod sidecar;
mod worker;

pub(crate) use control::descriptors::most_connections;
pub(crate) use control::events::NumberedEvent;
pub(crate) use control::log_queue::LogQueue;
pub(crate) use control::resolver::Names;
pub(crate) use control::{Controller, LiveStatus, Percentiles, Put, Refusal};
pub(crate) use io::sockets::tunnel_socket::any_source;
pub(crate) use sidecar::{Handle, Sidecar, control_socket_path, open_store};
pub(crate) use worker::taps::Tapped;
pub(crate) use worker::{latency_histogram, usable_cores};
