//! The parts of the mb2u broadcast sidecar.

mod clock;
mod config;
mod idle_pool;
mod keys;
mod pipeline;
pub mod rohc;
mod slots;
pub mod srtp;
mod subchannel;
mod wire;

pub use config::{Config, ConfigError};
pub use pipeline::{
    BearerStatus, ConversationStatus, DropReason, Event, EventKind, Output, Pipeline, Status,
    Transmit,
};
pub use subchannel::{Order, State};
