//! MB2-C (TS 29.468): getting bearers from a BM-SC, and keeping them. It does no I/O.
//!
//! A [`Client`] compares the bearers that are wanted with the `lease`s that it holds. Each `bearer`
//! says which `action` would bring the two closer, and the `exchange` carries that over `diameter`.
//! [`SimpleBmsc`] is the other side, for trying things out.

mod action;
mod backoff;
mod bearer;
mod client;
mod diameter;
mod exchange;
mod failure;
mod fields;
mod lease;
mod notification;
mod simple_bmsc;

pub(crate) use client::{Client, Sidecar, stored_grant};
pub(crate) use diameter::Connection;
pub(crate) use simple_bmsc::{SimpleBmsc, Tunnels};

#[cfg(fuzzing)]
pub(crate) mod fuzzing;
#[cfg(any(test, fuzzing))]
mod sample;
#[cfg(test)]
mod tests;
