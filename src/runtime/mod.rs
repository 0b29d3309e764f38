//! The live sidecar: pinned workers with their sockets, and the control side that steers them.

mod controller;
mod egress;
mod events;
mod ingress;
mod lane;
mod mailbox;
mod overlay;
mod runs;
mod sidecar;
mod sockets;
mod worker;

pub(crate) use controller::{Controller, LiveStatus, Percentiles, Refusal};
pub(crate) use egress::any_source;
pub(crate) use events::NumberedEvent;
pub(crate) use lane::Tapped;
pub(crate) use sidecar::{Handle, Sidecar, control_socket_path};
pub(crate) use worker::{latency_histogram, usable_cores};
