//! MB2-C (TS 29.468): activates MBMS bearers at a BM-SC, and keeps them active. This module does no
//! I/O.
//!
//! A [`Client`] sends the actions of the module `activation` as Diameter requests, and adds the
//! heartbeats. [`SimpleBmsc`] is a minimal BM-SC for trials and tests.

mod client;
mod diameter;
mod exchange;
mod fields;
mod notification;
mod peers;
mod requests;
mod results;
mod simple_bmsc;

pub(crate) use client::Client;
pub(crate) use diameter::Connection;
pub(crate) use peers::PeerSchedule;
pub(crate) use simple_bmsc::SimpleBmsc;

#[cfg(fuzzing)]
pub(crate) mod fuzzing;
#[cfg(test)]
pub(crate) mod tests;
