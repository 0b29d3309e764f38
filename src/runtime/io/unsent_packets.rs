//! Packets that are kept for another attempt because a send queue was full. A late Map or Floor Taken is still useful,
//! but late media is not. So media is kept only briefly, and only if it belongs to an emergency or if media of a
//! lower pre-emption priority can be dropped in its place.

use crate::clock::{MILLISECOND, Nanos};
use crate::pipeline::{Output, Packet};
use crate::subchannel::PreemptionPriority;
use std::collections::BTreeSet;
use std::net::SocketAddr;

/// The most control packets that are kept, and separately the most media packets.
const MAX_PACKETS_PER_KIND: usize = 512;
/// A media packet is kept for this long, plus the same again for each lower priority that also has packets waiting.
const MEDIA_WAIT_STEP: Nanos = 40 * MILLISECOND;
/// At most this many lower priorities add a [`MEDIA_WAIT_STEP`] to a packet's waiting time.
const MAX_LOWER_PRIORITIES: usize = 7;

/// Determines how long a media packet may wait.
#[derive(Clone, Copy)]
pub(super) struct WaitingMedia {
    pub priority: PreemptionPriority,
    /// The time at which the packet began to wait.
    pub since: Nanos,
}

/// The packets that a full send queue refused. They stay in order, because otherwise one group's media could be sent
/// after the Map that gives that group's subchannel to the next group.
#[derive(Default)]
pub(super) struct UnsentPackets {
    pub out: Output,
    /// One entry for each packet in `out`. It is `None` for a control packet.
    pub waiting: Vec<Option<WaitingMedia>>,
    media_count: usize,
}

impl UnsentPackets {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn has_any_for(&self, destination: SocketAddr) -> bool {
        self.out.packets.iter().any(|packet| packet.destination == destination)
    }

    /// Keeps a copy of the packet at position `at` in `from`. Returns false instead if the limit has been reached, or
    /// if the packet is media and `waiting` is `None`.
    pub fn try_push(&mut self, from: &Output, at: u32, waiting: Option<WaitingMedia>) -> bool {
        let packet = &from.packets[at as usize];
        let is_media = packet.media.is_some();
        let is_kept = if is_media {
            waiting.is_some() && self.media_count < MAX_PACKETS_PER_KIND
        } else {
            let control_count = self.waiting.len() - self.media_count;
            control_count < MAX_PACKETS_PER_KIND
        };
        if is_kept {
            // A unicast packet's `via` refers to an origin in `from`, so the origin is copied too.
            let via = match from.origin_of(packet) {
                Some(origin) => self.out.register_origin(origin),
                None => packet.via,
            };
            self.out.packets.push(Packet { start: self.out.bytes.len() as u32, via, ..*packet });
            self.out.bytes.extend_from_slice(from.payload(packet));
            self.waiting.push(if is_media { waiting } else { None });
            self.media_count += usize::from(is_media);
        }
        is_kept
    }

    /// Removes and returns all the packets, or returns `None` if there are none.
    pub fn take(&mut self) -> Option<Self> {
        if self.is_empty() { None } else { Some(std::mem::take(self)) }
    }

    pub fn all_positions(&self) -> Vec<u32> {
        (0..self.waiting.len() as u32).collect()
    }

    /// Returns the positions of the packets that are still worth sending: all control packets, and the media packets
    /// that have not waited too long.
    pub fn unexpired_positions(&self, now: Nanos) -> Vec<u32> {
        let priorities: BTreeSet<PreemptionPriority> =
            self.waiting.iter().flatten().map(|media| media.priority).collect();
        let mut positions = self.all_positions();
        positions.retain(|&at| {
            let Some(media) = self.waiting[at as usize] else { return true };
            let lower_count = priorities.range(..media.priority).take(MAX_LOWER_PRIORITIES).count();
            now < media.since + MEDIA_WAIT_STEP * (1 + lower_count as Nanos)
        });
        positions
    }
}
