//! Packets that are kept for another attempt because a send queue was full. A late Map or Floor Taken is still useful,
//! but late speech is not. So speech is kept only briefly, and only if it belongs to an emergency or if speech of a
//! lower pre-emption priority can be dropped in its place.

use crate::clock::{MILLISECOND, Nanos};
use crate::pipeline::{Output, Packet};
use crate::subchannel::PreemptionPriority;
use std::collections::BTreeSet;
use std::net::SocketAddr;

/// Control packets and media packets each have this limit.
const MAX_PACKETS_PER_KIND: usize = 512;
/// A media packet is kept for this long, plus the same again for each lower priority that also has packets waiting.
const MEDIA_WAIT_STEP: Nanos = 40 * MILLISECOND;
const MAX_LOWER_PRIORITIES: usize = 7;

/// A media packet's pre-emption priority and the time at which it began to wait. `None` for a control packet, and for
/// media that may not wait.
pub(super) type WaitingMedia = Option<(PreemptionPriority, Nanos)>;

/// The packets that a full send queue refused. They stay in order, because otherwise one group's speech could be sent
/// after the Map that gives its subchannel to the next group.
#[derive(Default)]
pub(super) struct UnsentPackets {
    pub out: Output,
    /// One entry for each packet in `out`.
    pub waiting: Vec<WaitingMedia>,
    media_count: usize,
}

impl UnsentPackets {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn has_any_for(&self, destination: SocketAddr) -> bool {
        self.out.packets.iter().any(|packet| packet.destination == destination)
    }

    /// Copies packet number `at` of `from`, if it may wait and the limit allows. Returns whether the packet was kept.
    pub fn try_push(&mut self, from: &Output, at: u32, waiting: WaitingMedia) -> bool {
        let packet = &from.packets[at as usize];
        let is_kept = match packet.media {
            None => self.waiting.len() - self.media_count < MAX_PACKETS_PER_KIND,
            Some(_) => waiting.is_some() && self.media_count < MAX_PACKETS_PER_KIND,
        };
        if is_kept {
            let via = from.origin_of(packet).map_or(packet.via, |origin| self.out.via(origin));
            self.out.packets.push(Packet { start: self.out.bytes.len() as u32, via, ..*packet });
            self.out.bytes.extend_from_slice(from.payload(packet));
            self.waiting.push(waiting.filter(|_| packet.media.is_some()));
            self.media_count += usize::from(packet.media.is_some());
        }
        is_kept
    }

    pub fn take(&mut self) -> Option<Self> {
        (!self.is_empty()).then(|| std::mem::take(self))
    }

    pub fn all_positions(&self) -> Vec<u32> {
        (0..self.waiting.len() as u32).collect()
    }

    /// Returns the positions of the packets that are still worth sending: all control packets, and the media packets
    /// that have not waited too long.
    pub fn unexpired_positions(&self, now: Nanos) -> Vec<u32> {
        let ranks: BTreeSet<_> = self.waiting.iter().flatten().map(|(rank, _)| rank).collect();
        let mut positions = self.all_positions();
        positions.retain(|&at| {
            self.waiting[at as usize].is_none_or(|(rank, since)| {
                let lower = ranks
                    .range::<&PreemptionPriority, _>(..&rank)
                    .take(MAX_LOWER_PRIORITIES)
                    .count();
                now < since + MEDIA_WAIT_STEP * (1 + lower as Nanos)
            })
        });
        positions
    }
}
