//! The parts of the mb2u broadcast sidecar.

mod clock;
mod idle_pool;
pub mod rohc;
pub mod srtp;
mod wire;
