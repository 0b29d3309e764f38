//! The live sidecar. Each `worker` runs a shard of the pipeline on its core, and reaches the wire
//! through `io`. `control` does all that may have to wait.

mod control;
mod io;
mod sidecar;
mod worker;

pub(crate) use control::{
    Controller, Edit, Effect, Io, LiveStatus, LogQueue, NumberedEvent, Outcome, Percentiles,
    Refusal, Resolver, Rollback, most_connections,
};
pub(crate) use io::{any_source, frame};
pub(crate) use sidecar::{Handle, Sidecar, control_socket_path, open_store};
pub(crate) use worker::{Tapped, latency_histogram, usable_cores};
