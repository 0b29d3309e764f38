//! What the fuzz targets of both protocols need.

use super::{ServiceArea, Sidecar, Tunnels};
use crate::config::{Grant, Name};
use crate::pipeline::{Activation, Event};
use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;

/// Runs one step of a script on a message. If the low three bits of `kind` equal `on_kind`, this sets one
/// octet to `value`. The other five bits and `at` choose the octet.
pub fn corrupt(message: &mut [u8], [kind, at, value]: [u8; 3], on_kind: u8) {
    let index = (usize::from(kind >> 3) << 8 | usize::from(at)) % message.len().max(1);
    if kind & 7 == on_kind && index < message.len() {
        message[index] = value;
    }
}

/// A sidecar and a user plane that accept everything.
pub struct Stub;

impl Sidecar for Stub {
    fn store(&mut self, _: &BTreeMap<Name, Option<String>>) -> Result<(), String> {
        Ok(())
    }

    fn apply_grant(&mut self, _: &Name, _: Option<&Grant>) -> Result<(), String> {
        Ok(())
    }

    fn publish_status(&mut self, _: &Name, _: Option<Activation>, _: Vec<Event>) {}
}

impl Tunnels for Stub {
    fn open(&mut self, _: ServiceArea) -> io::Result<SocketAddr> {
        Ok(([192, 0, 2, 1], 6000).into())
    }

    fn close(&mut self, _: SocketAddr) {}

    fn log(&mut self, _: String) {}
}
