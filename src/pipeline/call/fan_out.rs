//! Fan-out: sending one packet to many members by unicast. The packet is stored once, and any
//! worker can generate the datagrams for its share of the members, a few at a time.

use crate::clock::Nanos;
use crate::config::Name;
use crate::pipeline::event::Events;
use crate::pipeline::output::write_rtcp;
use crate::pipeline::scheduler::JobInfo;
use crate::pipeline::status::Counters;
use crate::pipeline::{Event, EventKind, Output, UnicastOrigin};
use crate::srtp::{RtcpSender, SharedIndex};
use crate::subchannel::UnicastShed;
use crate::wire::floor;
use smallvec::SmallVec;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Where and how one member's unicast is sent.
#[derive(Clone)]
pub(crate) struct Destination {
    pub media: SocketAddr,
    pub floor: SocketAddr,
    pub floor_key: Option<Arc<RtcpSender>>,
    /// Whether floor messages to this member use the [`SharedIndex`], which is one SRTCP index for
    /// several members with different keys. At most one member per key may use that index, or a
    /// nonce would repeat.
    pub shares_index: bool,
    pub floor_ssrc: Option<u32>,
    /// The worker that serves the member if the call is large. The choice depends only on the
    /// member's name, so the member's packets stay in order when other members join or leave.
    pub worker: u32,
}

impl Destination {
    pub(super) fn key_identity(&self) -> Option<usize> {
        self.floor_key.as_deref().map(RtcpSender::key_identity)
    }

    /// Whether both destinations have the same addresses, floor control SSRC and key.
    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        self.media == other.media
            && self.floor == other.floor
            && self.floor_ssrc == other.floor_ssrc
            && self.floor_key.as_ref().map(Arc::as_ptr) == other.floor_key.as_ref().map(Arc::as_ptr)
    }
}

/// The unicast destinations of a call, as it was configured at one time, shared by all workers.
pub(super) struct Destinations {
    pub call: Name,
    /// Sorted by worker, and then by the member's name.
    pub members: Vec<Destination>,
    pub media_origin: UnicastOrigin,
    pub floor_origin: UnicastOrigin,
    /// Whether a `key_exhausted` event has been generated for any member's key.
    pub exhaustion_reported: AtomicBool,
}

/// The members who need a packet by unicast.
#[derive(Clone)]
pub(super) struct Recipients {
    pub destinations: Arc<Destinations>,
    /// Indexes into [`Destinations::members`], in ascending order.
    pub positions: Vec<u32>,
}

/// The SSRCs for the RTCP header of a floor message that is forwarded to members.
pub(super) struct FloorSsrcs {
    /// The SSRC with which the server sent the message.
    pub as_received: u32,
    /// The sidecar's own SSRC. This replaces `as_received` if the member and the server use the
    /// same key, because sending with the server's SSRC and key would repeat the server's nonces.
    pub own: u32,
    /// The [`RtcpSender::key_identity`] of each key that the server sends with.
    pub server_keys: SmallVec<[usize; 2]>,
}

impl FloorSsrcs {
    fn for_member(&self, member: &Destination) -> u32 {
        let ssrc = member.floor_ssrc.unwrap_or(self.as_received);
        let key = member.floor_key.as_ref();
        let shares_key_with_server =
            key.is_some_and(|key| self.server_keys.contains(&key.key_identity()));
        if shares_key_with_server && ssrc == self.as_received { self.own } else { ssrc }
    }
}

impl Recipients {
    /// Splits `positions` into one range per worker, and returns each worker with its range.
    pub fn by_worker(&self) -> impl Iterator<Item = (u32, Range<usize>)> {
        let worker_at = |position: &u32| self.destinations.members[*position as usize].worker;
        let mut start = 0;
        std::iter::from_fn(move || {
            let rest = &self.positions[start..];
            let first = rest.first()?;
            let worker = worker_at(first);
            let count = rest.partition_point(|position| worker_at(position) == worker);
            let share = start..start + count;
            start = share.end;
            Some((worker, share))
        })
    }

    /// Adds a datagram to `out` for each member in a range of `positions`. Returns how many were
    /// added, which is fewer than the range if a member's key is exhausted. `floor` is `None` for
    /// speech.
    pub fn write(
        &self,
        range: Range<usize>,
        bytes: &[u8],
        floor: Option<&FloorSsrcs>,
        out: &mut Output,
        counters: &mut Counters,
        events: &mut Events,
    ) -> usize {
        let Destinations { members, media_origin, floor_origin, .. } = &*self.destinations;
        let wanted = range.len();
        let members = self.positions[range].iter().map(|&at| &members[at as usize]);
        counters.unicast_packets += wanted as u64;
        let Some(ssrcs) = floor else {
            out.push_speech_for_members(*media_origin, bytes, members.map(|member| member.media));
            return wanted;
        };
        let via = out.register_origin(*floor_origin);
        let mut shared_index = SharedIndex::default();
        let mut generated = 0;
        for member in members {
            let start = out.bytes.len();
            let index = member.shares_index.then_some(&mut shared_index);
            let write = |out: &mut _| floor::write_forwarded(bytes, ssrcs.for_member(member), out);
            let written = write_rtcp(member.floor_key.as_deref(), index, &mut out.bytes, write);
            if written.is_ok() {
                out.finish_datagram(start, via, member.floor);
                generated += 1;
            }
        }
        counters.unicast_lost += (wanted - generated) as u64;
        if generated < wanted {
            let was_reported = self.destinations.exhaustion_reported.swap(true, Relaxed);
            if !was_reported {
                events.push(Event {
                    call: Some(self.destinations.call.clone()),
                    reason: Some("floor_key"),
                    ..Event::new(EventKind::KeyExhausted)
                });
            }
        }
        generated
    }
}

/// A packet that is waiting to be sent to members.
pub(super) struct StoredPacket {
    pub job_info: JobInfo,
    pub recipients: Arc<Recipients>,
    pub bytes: SmallVec<[u8; 112]>,
    /// `None` for speech.
    pub floor: Option<FloorSsrcs>,
    pub arrived: Nanos,
    pub shed: Arc<UnicastShed>,
}

/// One worker's share of a packet's recipients.
pub(crate) struct FanOut {
    packet: Arc<StoredPacket>,
    /// The range of [`Recipients::positions`] that has not been sent to yet.
    unsent: Range<usize>,
}

impl FanOut {
    pub(super) fn new(packet: Arc<StoredPacket>, share: Range<usize>) -> Self {
        Self { packet, unsent: share }
    }

    pub(in crate::pipeline) fn job_info(&self) -> JobInfo {
        self.packet.job_info
    }

    pub fn arrived(&self) -> Nanos {
        self.packet.arrived
    }

    pub fn call(&self) -> &Name {
        &self.packet.recipients.destinations.call
    }

    /// Returns how many datagrams remain to be generated.
    pub fn remaining(&self) -> usize {
        self.unsent.len()
    }

    /// Whether the packet is speech that arrived before `stale_before`. An arrival time of zero
    /// means unknown, and is not stale.
    pub fn is_stale(&self, stale_before: Nanos) -> bool {
        self.packet.floor.is_none() && (1..stale_before).contains(&self.packet.arrived)
    }

    /// Whether both fan-outs are speech for the same members. If so, comparing their remaining
    /// counts shows which members have been sent both packets.
    pub fn may_interleave_with(&self, other: &Self) -> bool {
        self.packet.floor.is_none()
            && other.packet.floor.is_none()
            && Arc::ptr_eq(&self.packet.recipients, &other.packet.recipients)
            && self.unsent.end == other.unsent.end
    }

    /// Adds the datagrams for up to `limit` more members to `out`.
    pub(in crate::pipeline) fn send_some(
        &mut self,
        limit: usize,
        out: &mut Output,
        counters: &mut Counters,
        events: &mut Events,
    ) {
        let StoredPacket { recipients, bytes, floor, arrived, .. } = &*self.packet;
        let step = self.unsent.start..self.unsent.end.min(self.unsent.start + limit);
        self.unsent.start = step.end;
        out.arrived = *arrived;
        recipients.write(step, bytes, floor.as_ref(), out, counters, events);
    }

    /// Counts the remaining datagrams as shed (dropped because of overload).
    pub(in crate::pipeline) fn count_as_shed(&self, counters: &mut Counters) {
        counters.unicast_shed += self.remaining() as u64;
        self.packet.shed.add(self.remaining() as u64, self.packet.job_info.made_at);
    }
}
