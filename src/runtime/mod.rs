//! The live sidecar. Each `worker` runs a shard of the pipeline on its core, and reaches the wire
//! through `io`. `control` does all that may have to wait.

mod control;
mod failover;
mod handle;
mod home;
mod io;
mod sidecar;
mod worker;

pub(crate) use control::{
    Controller, Edit, Effect, Estate, EventLog, Io, LastState, LiveStatus, LogQueue, NumberedEvent,
    Outcome, Percentiles, Refusal, Resolver, Role, Rollback, most_connections,
};
pub(crate) use handle::{Handle, Turn};
pub(crate) use home::{Home, control_socket_path, state_dir};
pub(crate) use io::{any_source, frame};
pub(crate) use sidecar::{Heir, Lineage, Sidecar};
pub(crate) use worker::{Tapped, latency_histogram, usable_cores};
