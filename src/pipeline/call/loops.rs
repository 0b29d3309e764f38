//! Detects routing loops, in which a packet that was sent to a member comes back to the same call.
//! That can happen when a member's address is the port of another call or of another sidecar.
//!
//! The duplicate filter is not enough: each encryption along the loop changes the packet, and a
//! long burst exceeds the filter's history. So this module keeps a sample of the packets that were
//! sent to members. When a sampled packet comes back, the address that it came back from is part of
//! the loop, and is blocked briefly.

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::pipeline::verdict::Input;
use foldhash::quality::FixedState;
use smallvec::SmallVec;
use std::hash::BuildHasher;
use std::net::SocketAddr;

/// The number of samples. This exceeds the number of speech packets that one talker sends during
/// [`KEPT_FOR`], so at the normal packet rate every packet is sampled.
const SAMPLES: usize = 128;
/// How long a sample is kept. No later packet replaces a sample sooner, so a burst of packets
/// cannot evict the samples.
const KEPT_FOR: Nanos = 2 * SECOND;
/// How long a sender stays blocked after its last looped packet. This is long enough for the loop
/// to empty. It is kept short because the sender may just be a server that repeats packets.
const BLOCKED_FOR: Nanos = 250 * MILLISECOND;
const MAX_BLOCKED_SENDERS: usize = 16;
/// The minimum number of bytes that encryption adds to a packet.
const TAG_LEN: usize = 16;
/// The duplicate filter catches an unchanged packet if it returns within this many packets.
const DUPLICATE_FILTER_REACH: u16 = 32;

/// A packet's length, and a hash of those parts of the packet that do not change along a loop.
#[derive(Clone, Copy)]
pub(super) struct Signature {
    /// The packet's index in [`LoopDetector::samples`].
    sample_index: usize,
    hash: u32,
    len: u16,
}

impl Signature {
    #[inline]
    pub fn of(input: Input, hasher: &FixedState) -> Self {
        let (index, hash, len) = match input {
            Input::Media(rtp) => {
                let hash = hasher.hash_one((rtp.ssrc(), rtp.sequence(), rtp.timestamp()));
                (usize::from(rtp.sequence()), hash, rtp.bytes().len())
            }
            Input::Floor(floor) => {
                let name_and_fields = &floor.app.bytes()[8..];
                let hash = hasher.hash_one((floor.kind as u8, name_and_fields));
                ((hash >> 32) as usize, hash, name_and_fields.len())
            }
        };
        Self { sample_index: index % SAMPLES, hash: hash as u32, len: len as u16 }
    }
}

#[derive(Clone, Copy, Default)]
struct Sample {
    kept_until: Nanos,
    hash: u32,
    /// A hash of the sender's address and port.
    sender: u32,
    len: u16,
    /// The value of [`LoopDetector::sent_count`] when the sample was taken.
    position: u16,
}

pub(super) struct LoopDetector {
    samples: [Sample; SAMPLES],
    /// A wrapping count of the packets that have been sent to members.
    sent_count: u16,
    /// The blocked senders, each with the time at which its block expires.
    blocked_senders: SmallVec<[(SocketAddr, Nanos); 1]>,
}

impl Default for LoopDetector {
    fn default() -> Self {
        Self {
            samples: [Sample::default(); SAMPLES],
            sent_count: 0,
            blocked_senders: SmallVec::new(),
        }
    }
}

impl LoopDetector {
    /// Records that a packet was sent to at least one member. `packet` is the signature of the
    /// packet as it arrived.
    pub fn record_sent(
        &mut self,
        now: Nanos,
        packet: Signature,
        from: SocketAddr,
        hasher: &FixedState,
    ) {
        self.sent_count = self.sent_count.wrapping_add(1);
        let sample = &mut self.samples[packet.sample_index];
        if now >= sample.kept_until {
            *sample = Sample {
                kept_until: now + KEPT_FOR,
                hash: packet.hash,
                sender: hasher.hash_one(from) as u32,
                len: packet.len,
                position: self.sent_count,
            };
        }
    }

    /// Returns true if a packet must be dropped, because the packet has looped or comes from a
    /// blocked sender. Blocks the sender of a looped packet, unless the original packet came from
    /// there too.
    pub fn detect_loop(
        &mut self,
        now: Nanos,
        packet: Signature,
        from: SocketAddr,
        hasher: &FixedState,
    ) -> bool {
        self.blocked_senders.retain(|(_, until)| now < *until);
        let sample = self.samples[packet.sample_index];
        if now >= sample.kept_until || sample.hash != packet.hash {
            return self.is_blocked(from);
        }
        let is_encrypted_again = usize::from(packet.len) >= usize::from(sample.len) + TAG_LEN;
        if sample.sender == hasher.hash_one(from) as u32 {
            // The original speech comes from this sender too, so drop at most this packet and do
            // not block the sender.
            return is_encrypted_again;
        }
        let is_sample_recent = now + SECOND < sample.kept_until;
        let packets_since_sample = self.sent_count.wrapping_sub(sample.position);
        let is_late_duplicate = packet.len == sample.len
            && is_sample_recent
            && packets_since_sample >= DUPLICATE_FILTER_REACH;
        let has_looped = is_encrypted_again || is_late_duplicate;
        if !has_looped {
            return self.is_blocked(from);
        }
        self.blocked_senders.retain(|(sender, _)| *sender != from);
        if self.blocked_senders.len() < MAX_BLOCKED_SENDERS {
            self.blocked_senders.push((from, now + BLOCKED_FOR));
        }
        true
    }

    fn is_blocked(&self, from: SocketAddr) -> bool {
        self.blocked_senders.iter().any(|(sender, _)| *sender == from)
    }
}
