//! IP reassembly, in bounded memory.

use crate::clock::{Nanos, SECOND};
use std::collections::VecDeque;
use std::net::IpAddr;

/// The maximum number of IP datagrams that are being reassembled at once.
const MAX_DATAGRAMS: usize = 128;
const REASSEMBLY_TIMEOUT: Nanos = 30 * SECOND;
const MAX_DATAGRAM_LEN: usize = 65_535;

/// Source, destination, protocol and identification.
type Key = (IpAddr, IpAddr, u8, u32);

#[derive(Clone, Copy)]
pub(super) struct Fragment {
    pub key: Key,
    pub offset: usize,
    pub is_last: bool,
    /// Whether the snap length truncated the fragment.
    pub is_cut: bool,
}

struct PartialDatagram {
    key: Key,
    started: Nanos,
    bytes: Vec<u8>,
    /// For each block of eight octets, whether it has arrived.
    received_blocks: Vec<bool>,
    /// The length of the whole IP payload, once the last fragment has arrived.
    len: Option<usize>,
}

#[derive(Default)]
pub(super) struct Fragments {
    partial: VecDeque<PartialDatagram>,
    /// The number of partial datagrams that were dropped, because of their age or `MAX_DATAGRAMS`.
    abandoned: u64,
}

impl Fragments {
    /// Adds a fragment whose data is `part`. Returns the reassembled IP payload if it is now
    /// complete.
    pub fn add(&mut self, now: Nanos, fragment: Fragment, part: &[u8]) -> Option<Vec<u8>> {
        while self.partial.len() >= MAX_DATAGRAMS
            || self.partial.front().is_some_and(|oldest| now > oldest.started + REASSEMBLY_TIMEOUT)
        {
            self.partial.pop_front();
            self.abandoned += 1;
        }
        let key = fragment.key;
        let index = match self.partial.iter().position(|partial| partial.key == key) {
            Some(index) => index,
            None => {
                self.partial.push_back(PartialDatagram {
                    key,
                    started: now,
                    bytes: Vec::new(),
                    received_blocks: Vec::new(),
                    len: None,
                });
                self.partial.len() - 1
            }
        };
        let partial = &mut self.partial[index];
        let end = fragment.offset + part.len();
        let has_valid_len = end <= MAX_DATAGRAM_LEN && (fragment.is_last || end.is_multiple_of(8));
        // An unusable fragment still leaves an entry in `self.partial`, so that the datagram counts
        // as incomplete.
        if fragment.is_cut || !has_valid_len {
            return None;
        }
        partial.bytes.resize(end.max(partial.bytes.len()), 0);
        partial.received_blocks.resize(partial.bytes.len().div_ceil(8), false);
        partial.bytes[fragment.offset..end].copy_from_slice(part);
        partial.received_blocks[fragment.offset / 8..end.div_ceil(8)].fill(true);
        partial.len = partial.len.or(fragment.is_last.then_some(end));
        let len = partial.len?;
        if partial.received_blocks[..len.div_ceil(8)].contains(&false) {
            return None;
        }
        let mut bytes = self.partial.remove(index)?.bytes;
        bytes.truncate(len);
        Some(bytes)
    }

    /// Returns the number of datagrams that were abandoned or are still missing a fragment.
    pub fn incomplete(&self) -> u64 {
        self.abandoned + self.partial.len() as u64
    }
}
