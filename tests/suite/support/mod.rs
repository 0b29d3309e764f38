//! Test helpers. The packet builders and parsers here are written independently of the product's own.

pub mod air;
pub mod city;
pub mod fixture;
pub mod packets;
pub mod pcap;
pub mod process;
pub mod streams;
mod veth;

pub use air::*;
pub use fixture::*;
pub use packets::*;
pub use process::*;
