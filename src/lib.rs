//! Broadcasts 3GPP MCPTT groups over an MBMS bearer or a 5G MBS session.
//!
//! [`Pipeline`] is the sidecar without sockets or threads, for a participating function to embed:
//! it takes (S)RTP and floor control with the time, and gives MB2-U datagrams. [`rohc`] and
//! [`srtp`] can each be used alone. The `examples` folder has a program for the pipeline and one
//! for ROHC.

mod api;
mod capture;
#[doc(hidden)]
pub mod cli;
mod clock;
mod config;
#[cfg(fuzzing)]
pub mod fuzzing;
mod idle_pool;
mod keys;
mod listener;
mod load;
mod offline;
mod pipeline;
mod random;
mod report;
pub mod rohc;
mod runtime;
mod slots;
pub mod srtp;
pub mod store;
mod subchannel;
mod sync;
mod sys;
mod wire;

pub use config::{Config, ConfigError};
pub use pipeline::{
    BearerStatus, ConversationStatus, DropReason, Event, EventKind, Output, Pipeline, Status,
    Transmit,
};
pub use subchannel::{Order, State, Urgency};
