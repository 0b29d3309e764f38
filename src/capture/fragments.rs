//! IP reassembly, in bounded memory.

use super::frame::{Fragment, IpPayload};
use crate::clock::{Nanos, SECOND};
use std::collections::VecDeque;
use std::net::IpAddr;

const MOST_DATAGRAMS: usize = 128;
const PATIENCE: Nanos = 30 * SECOND;
const LONGEST: usize = 65_535;

struct PartialDatagram {
    key: (IpAddr, IpAddr, u32),
    started: Nanos,
    bytes: Vec<u8>,
    /// For each eight octets, whether they have come.
    have: Vec<bool>,
    len: Option<usize>,
}

#[derive(Default)]
pub(super) struct Fragments {
    partial: VecDeque<PartialDatagram>,
    abandoned: u64,
}

impl Fragments {
    /// Gives the datagram that this fragment completes.
    pub fn add(&mut self, now: Nanos, part: &IpPayload, fragment: Fragment) -> Option<Vec<u8>> {
        while self.partial.len() >= MOST_DATAGRAMS
            || self.partial.front().is_some_and(|oldest| now > oldest.started + PATIENCE)
        {
            self.partial.pop_front();
            self.abandoned += 1;
        }
        let key = (part.source, part.destination, fragment.id);
        let at = self.partial.iter().position(|partial| partial.key == key).unwrap_or_else(|| {
            self.partial.push_back(PartialDatagram {
                key,
                started: now,
                bytes: Vec::new(),
                have: Vec::new(),
                len: None,
            });
            self.partial.len() - 1
        });
        let (partial, end) = (&mut self.partial[at], fragment.offset + part.bytes.len());
        if part.cut || end > LONGEST || !(fragment.is_last || end.is_multiple_of(8)) {
            return None;
        }
        partial.bytes.resize(end.max(partial.bytes.len()), 0);
        partial.have.resize(partial.bytes.len().div_ceil(8), false);
        partial.bytes[fragment.offset..end].copy_from_slice(part.bytes);
        partial.have[fragment.offset / 8..end.div_ceil(8)].fill(true);
        partial.len = partial.len.or(fragment.is_last.then_some(end));
        let len =
            partial.len.filter(|len| partial.have[..len.div_ceil(8)].iter().all(|&have| have))?;
        let mut bytes = self.partial.remove(at)?.bytes;
        bytes.truncate(len);
        Some(bytes)
    }

    pub fn incomplete(&self) -> u64 {
        self.abandoned + self.partial.len() as u64
    }
}
