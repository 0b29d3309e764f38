//! The live sidecar: pinned workers with their sockets, and the control side that steers them.

mod controller;
mod descriptors;
mod egress;
mod events;
mod held;
mod ingress;
mod lane;
mod log_queue;
mod mailbox;
mod names;
mod opened;
mod reach;
mod runs;
mod sidecar;
mod sockets;
mod taps;
mod tunnel;
mod unicast;
mod worker;
mod workers;

pub(crate) use controller::{Controller, LiveStatus, Percentiles, Put, Refusal};
pub(crate) use descriptors::most_connections;
pub(crate) use events::NumberedEvent;
pub(crate) use log_queue::LogQueue;
pub(crate) use names::Names;
pub(crate) use sidecar::{Handle, Sidecar, control_socket_path, open_store};
pub(crate) use taps::Tapped;
pub(crate) use tunnel::any_source;
pub(crate) use worker::{latency_histogram, usable_cores};
