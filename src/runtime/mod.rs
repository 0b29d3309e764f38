//! The live sidecar. Each `worker` runs a shard of the pipeline on its own core, and sends and receives through `io`.
//! The `control` thread does everything that may block. It owns the `desired` state, follows the `lifecycle`, and
//! publishes a `view` for readers.

mod control;
mod desired;
mod handle;
mod home;
mod io;
mod lifecycle;
mod process;
mod refusal;
mod sidecar;
#[cfg(test)]
mod simulation;
mod status;
mod view;
mod worker;
mod workers;

pub(crate) use control::{
    Estate, EventLog, LastState, LogQueue, NewProcess, NumberedEvent, OldProcess, Resolver,
    most_connections,
};
pub(crate) use desired::{Edit, Effect, Outcome};
pub(crate) use handle::Handle;
pub(crate) use home::{Home, control_socket_path, state_dir};
pub(crate) use io::{any_source, frame};
pub(crate) use process::{Lineage, Predecessor};
pub(crate) use refusal::{Refusal, Rollback};
pub(crate) use sidecar::Sidecar;
pub(crate) use status::{Io, LiveStatus, Percentiles, Role};
pub(crate) use worker::{Tapped, latency_histogram, usable_cores};
