//! Broadcasts 3GPP MCPTT groups over an MBMS bearer or a 5G MBS session.
//!
//! [`Pipeline`] is the sidecar's packet processing without sockets or threads, for a participating
//! function to embed. It takes (S)RTP and floor control packets together with the current time, and
//! produces MB2-U datagrams. [`rohc`] and [`srtp`] can each be used alone. The `examples` folder
//! has one program for the pipeline and one for ROHC.
//!
//! The default feature `sidecar` adds the `mb2u` program. With `default-features = false`, the
//! crate contains only the library that is documented here, and has no `unsafe` code.

#![cfg_attr(not(feature = "sidecar"), forbid(unsafe_code))]
// Some functions in the library's modules are used only by the sidecar. The default build still
// reports dead code.
#![cfg_attr(not(feature = "sidecar"), allow(dead_code, unused_imports))]

mod clock;
mod collections;
mod config;
mod pipeline;
pub mod rohc;
pub mod srtp;
pub mod store;
mod store_error;
mod subchannel;
mod threads;
mod wire;

#[cfg(feature = "sidecar")]
mod activation;
#[cfg(feature = "sidecar")]
mod announcement;
#[cfg(feature = "sidecar")]
mod api;
#[cfg(feature = "sidecar")]
mod capture;
#[cfg(feature = "sidecar")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "sidecar")]
mod cluster;
#[cfg(feature = "sidecar")]
mod console;
#[cfg(feature = "sidecar")]
mod history;
#[cfg(feature = "sidecar")]
mod listener;
#[cfg(feature = "sidecar")]
mod mb2c;
#[cfg(feature = "sidecar")]
mod mbsmf;
#[cfg(feature = "sidecar")]
mod pem;
#[cfg(feature = "sidecar")]
mod runtime;
#[cfg(feature = "sidecar")]
mod sys;
#[cfg(feature = "sidecar")]
mod take_over;
#[cfg(feature = "sidecar")]
mod tools;

pub use config::{Config, ConfigError};
pub use pipeline::{
    BearerStatus, ConversationStatus, DropReason, Event, EventKind, Output, Pipeline, Status,
    Transmit,
};
pub use subchannel::{Order, State, Urgency};
#[cfg(fuzzing)]
pub use tools::fuzzing;
