//! Recognising a call's own unicast when it comes back, as when a member's address is another
//! call's port or another sidecar's.
//!
//! The duplicate filter is not enough for that: each encryption on the way changes the packet, and
//! a long burst outruns the filter's memory. So this keeps a sample of the packets that went to
//! members. One that comes back shows where the loop enters, and that sender is then cut off.

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::pipeline::verdict::Input;
use foldhash::quality::FixedState;
use smallvec::SmallVec;
use std::hash::BuildHasher;
use std::net::SocketAddr;

/// More than the packets of speech in [`KEPT_FOR`], so at that pace the sample has them all.
const SAMPLES: usize = 128;
/// A later packet does not replace a sample before this, so no burst can push one out.
const KEPT_FOR: Nanos = 2 * SECOND;
/// How long a sender stays cut off after the last packet of theirs that had looped. That
/// is long enough to empty the loop, and short in case the sender is a server that repeats itself.
const CUT_FOR: Nanos = 250 * MILLISECOND;
const MAX_CUT_SENDERS: usize = 16;
/// The least that encryption adds to a packet.
const TAG_LEN: usize = 16;
/// An unchanged packet that comes again within so many others is the duplicate filter's to judge.
const LEFT_TO_DUPLICATE_FILTER: u16 = 32;

/// What stays the same when a packet goes round a loop, and its length.
#[derive(Clone, Copy)]
pub(super) struct Signature {
    slot: usize,
    hash: u32,
    len: u16,
}

impl Signature {
    #[inline]
    pub fn of(input: Input, hasher: &FixedState) -> Self {
        let (slot, hash, len) = match input {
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
        Self { slot: slot % SAMPLES, hash: hash as u32, len: len as u16 }
    }
}

#[derive(Clone, Copy, Default)]
struct Sample {
    kept_until: Nanos,
    hash: u32,
    /// A hash of the sender's address and port.
    sender: u32,
    len: u16,
    /// The value of [`LoopDetector::sent`] at the time.
    position: u16,
}

pub(super) struct LoopDetector {
    samples: [Sample; SAMPLES],
    /// Counts the packets that have gone to members.
    sent: u16,
    /// Each with the time until which it is cut off.
    cut_senders: SmallVec<[(SocketAddr, Nanos); 1]>,
}

impl Default for LoopDetector {
    fn default() -> Self {
        Self { samples: [Sample::default(); SAMPLES], sent: 0, cut_senders: SmallVec::new() }
    }
}

impl LoopDetector {
    /// A packet, as it arrived, has gone to at least one member.
    pub fn note_sent(
        &mut self,
        now: Nanos,
        packet: Signature,
        from: SocketAddr,
        hasher: &FixedState,
    ) {
        self.sent = self.sent.wrapping_add(1);
        let sample = &mut self.samples[packet.slot];
        if now >= sample.kept_until {
            *sample = Sample {
                kept_until: now + KEPT_FOR,
                hash: packet.hash,
                sender: hasher.hash_one(from) as u32,
                len: packet.len,
                position: self.sent,
            };
        }
    }

    /// Whether a packet has looped, or comes from a sender through which one has.
    pub fn has_looped(
        &mut self,
        now: Nanos,
        packet: Signature,
        from: SocketAddr,
        hasher: &FixedState,
    ) -> bool {
        self.cut_senders.retain(|(_, until)| now < *until);
        let sample = self.samples[packet.slot];
        if now >= sample.kept_until || sample.hash != packet.hash {
            return self.is_cut(from);
        }
        let is_encrypted_again = usize::from(packet.len) >= usize::from(sample.len) + TAG_LEN;
        if sample.sender == hasher.hash_one(from) as u32 {
            // The talk comes from there too, so only this packet can be dropped.
            return is_encrypted_again;
        }
        let is_late_duplicate = packet.len == sample.len
            && now + SECOND < sample.kept_until
            && self.sent.wrapping_sub(sample.position) >= LEFT_TO_DUPLICATE_FILTER;
        if !is_encrypted_again && !is_late_duplicate {
            return self.is_cut(from);
        }
        self.cut_senders.retain(|(sender, _)| *sender != from);
        if self.cut_senders.len() < MAX_CUT_SENDERS {
            self.cut_senders.push((from, now + CUT_FOR));
        }
        true
    }

    fn is_cut(&self, from: SocketAddr) -> bool {
        self.cut_senders.iter().any(|(sender, _)| *sender == from)
    }
}
