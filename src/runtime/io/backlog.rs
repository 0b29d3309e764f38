//! What waits for a full queue. A late Map or Floor Taken is still of use. Late speech is not, so
//! it waits only briefly, and only in an emergency or if a lower rank can make way for it.

use crate::clock::{MILLISECOND, Nanos};
use crate::pipeline::{Output, Packet};
use crate::subchannel::Rank;
use std::collections::BTreeSet;
use std::net::SocketAddr;

/// Of control, and of media.
const MOST: usize = 512;
/// Media waits this long, and as long again for each lower rank that waits too.
const PATIENCE: Nanos = 40 * MILLISECOND;
const MOST_LOWER_RANKS: usize = 7;

/// A media packet's rank, and since when it has waited.
pub(super) type WaitingMedia = Option<(Rank, Nanos)>;

/// Packets keep their order, or a group's speech could follow the next group's Map.
#[derive(Default)]
pub(super) struct Backlog {
    pub out: Output,
    /// One for each packet.
    pub waiting: Vec<WaitingMedia>,
    media: usize,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn has_any_for(&self, destination: SocketAddr) -> bool {
        self.out.packets.iter().any(|packet| packet.destination == destination)
    }

    /// Tells whether the packet was kept.
    pub fn offer(&mut self, from: &Output, at: u32, waiting: WaitingMedia) -> bool {
        let packet = &from.packets[at as usize];
        let is_kept = match packet.media {
            None => self.waiting.len() - self.media < MOST,
            Some(_) => waiting.is_some() && self.media < MOST,
        };
        if is_kept {
            let via = from.origin_of(packet).map_or(packet.via, |origin| self.out.via(origin));
            self.out.packets.push(Packet { start: self.out.bytes.len() as u32, via, ..*packet });
            self.out.bytes.extend_from_slice(from.payload(packet));
            self.waiting.push(waiting.filter(|_| packet.media.is_some()));
            self.media += usize::from(packet.media.is_some());
        }
        is_kept
    }

    pub fn take(&mut self) -> Option<Self> {
        (!self.is_empty()).then(|| std::mem::take(self))
    }

    pub fn all(&self) -> Vec<u32> {
        (0..self.waiting.len() as u32).collect()
    }

    /// The positions of those that are still worth sending.
    pub fn in_time(&self, now: Nanos) -> Vec<u32> {
        let ranks: BTreeSet<_> = self.waiting.iter().flatten().map(|(rank, _)| rank).collect();
        let mut positions = self.all();
        positions.retain(|&at| {
            self.waiting[at as usize].is_none_or(|(rank, since)| {
                let lower = ranks.range::<&Rank, _>(..&rank).take(MOST_LOWER_RANKS).count();
                now < since + PATIENCE * (1 + lower as Nanos)
            })
        });
        positions
    }
}
