//! Subchannel and floor control that waits for a full queue. Late speech is of no use, but a late
//! Map or Floor Taken is.

use crate::pipeline::{Output, Packet};
use std::net::SocketAddr;

const MOST: usize = 512;

#[derive(Default)]
pub(super) struct Held(Output);

impl Held {
    pub fn is_empty(&self) -> bool {
        self.0.packets.is_empty()
    }

    pub fn has_any_for(&self, destination: SocketAddr) -> bool {
        self.0.packets.iter().any(|packet| packet.destination == destination)
    }

    /// Tells whether the packet was kept.
    pub fn offer(&mut self, out: &Output, at: u32) -> bool {
        let packet = &out.packets[at as usize];
        let is_kept = packet.media.is_none() && self.0.packets.len() < MOST;
        if is_kept {
            self.0.packets.push(Packet { start: self.0.bytes.len() as u32, ..*packet });
            self.0.bytes.extend_from_slice(out.payload(packet));
        }
        is_kept
    }

    /// The packets, and their positions in order.
    pub fn take(&mut self) -> Option<(Output, Vec<u32>)> {
        let order = (!self.is_empty()).then(|| (0..self.0.packets.len() as u32).collect())?;
        Some((std::mem::take(&mut self.0), order))
    }
}
