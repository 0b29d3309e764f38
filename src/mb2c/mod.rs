//! MB2-C (TS 29.468): activates MBMS bearers at a BM-SC, and keeps them active. This module does no
//! I/O.
//!
//! A [`Client`] compares the configured bearers with the leases (allocated TMGIs) that it holds.
//! The module `bearer` chooses the next action that brings a bearer closer to its configuration,
//! and the module `exchange` sends that action as a Diameter request. [`SimpleBmsc`] is a minimal
//! BM-SC for trials and tests.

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
mod peers;
mod simple_bmsc;

pub(crate) use client::{Client, Sidecar, stored_grant};
pub(crate) use diameter::Connection;
pub(crate) use lease::Resumption;
pub(crate) use peers::PeerSchedule;
pub(crate) use simple_bmsc::{SimpleBmsc, Tunnels};

#[cfg(fuzzing)]
pub(crate) mod fuzzing;
#[cfg(any(test, fuzzing))]
mod sample;
#[cfg(test)]
mod tests;
