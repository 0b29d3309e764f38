//! The live sidecar. Each `worker` runs a shard of the pipeline on its own core, and sends and receives through `io`.
//! The `control` thread does everything that may block. It owns the `desired` state, follows the `lifecycle`, and
//! publishes a `view` for readers.

mod control;
mod desired;
mod handle;
mod io;
mod lifecycle;
mod process;
mod refusal;
mod sidecar;
#[cfg(test)]
mod simulation;
mod state_store;
mod status;
mod view;
mod worker;
mod workers;

pub(crate) use control::{
    EventLog, LastState, LogQueue, Mb2cStatus, MbsmfStatus, NewProcess, NumberedEvent, OldProcess,
    Resolver, UpgradeState, max_connections,
};
pub(crate) use desired::{Edit, Effect, Outcome, ShownObject, UserStatus};
pub(crate) use handle::Handle;
pub(crate) use io::{any_source, frame};
pub(crate) use process::{ClockAndSeed, OldProcessInfo};
pub(crate) use refusal::{Refusal, RefusedTransaction};
pub(crate) use sidecar::Sidecar;
pub(crate) use state_store::{StateStore, control_socket_path, state_dir};
pub(crate) use status::{Io, LiveStatus, Percentiles, Role};
pub(crate) use worker::{Tapped, latency_histogram, usable_cores};
