//! Detects duplicates of RTP packets, and of floor messages that have no Message Sequence Number. A
//! packet is a duplicate if the same content arrived within the last second, and among the call's
//! last [`HISTORY_LEN`] packets.

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::wire::floor::Floor;
use crate::wire::rtp::{self, Rtp};
use foldhash::quality::FixedState;
use serde::{Deserialize, Serialize};
use std::hash::BuildHasher;

/// How many packets the filter remembers. This is 640 ms of speech.
const HISTORY_LEN: usize = 32;
/// The unit of the timestamps in the filter.
const TICK: Nanos = 16 * MILLISECOND;
const DUPLICATE_WINDOW: Nanos = SECOND;

/// Remembers the most recent packets of one call. Each entry has a 48-bit hash in its high bits and
/// a 16-bit timestamp in its low bits.
#[derive(Clone, Default, Serialize, Deserialize)]
#[repr(C)]
pub(super) struct DuplicateFilter {
    /// When the last packet was recorded, or zero if none has been.
    last_heard: Nanos,
    last_ssrc: u32,
    last_sequence: u16,
    /// The entry of `recent` to overwrite next, modulo [`HISTORY_LEN`].
    next: u8,
    /// How many consecutive packets had the same SSRC and ascending sequence numbers. Once this run
    /// covers all of `recent`, a packet that continues it cannot be a duplicate, so `recent` need
    /// not be searched.
    ascending: u8,
    recent: [u64; HISTORY_LEN],
}

impl DuplicateFilter {
    pub fn is_empty(&self) -> bool {
        self.last_heard == 0
    }

    #[inline]
    pub fn prefetch(&self) {
        crate::collections::prefetch(&self.recent[usize::from(self.next) % HISTORY_LEN], 1);
    }

    /// Returns whether an RTP packet is a duplicate, and remembers the packet if it is not.
    #[inline]
    pub fn detect_duplicate_rtp(&mut self, now: Nanos, rtp: Rtp, hasher: &FixedState) -> bool {
        // Only small steps in the sequence number continue a run, so that the run cannot wrap
        // around to its own start.
        let step = rtp.sequence().wrapping_sub(self.last_sequence);
        let ascends = rtp.ssrc() == self.last_ssrc
            && rtp::is_ahead(rtp.sequence(), self.last_sequence)
            && step < 512;
        let is_duplicate = self.detect_duplicate(now, hasher.hash_one(rtp.bytes()), ascends);
        if !is_duplicate {
            self.last_ssrc = rtp.ssrc();
            self.last_sequence = rtp.sequence();
        }
        is_duplicate
    }

    /// Like [`Self::detect_duplicate_rtp`], for a floor message that has no Message Sequence
    /// Number. The SSRC and the ack request bit are ignored, because they may differ for each
    /// recipient. `last_number` is the call's latest Message Sequence Number. Once that number
    /// changes, the same content counts as new again.
    pub fn detect_duplicate_floor(
        &mut self,
        now: Nanos,
        floor: Floor,
        last_number: Option<u16>,
        hasher: &FixedState,
    ) -> bool {
        let name_and_fields = &floor.app.bytes()[8..];
        let hash = hasher.hash_one((floor.kind as u8, last_number, name_and_fields));
        let ascends = false;
        self.detect_duplicate(now, hash, ascends)
    }

    /// Returns whether `hash` was seen recently, and remembers it if not. `ascends` says whether
    /// the packet continues the run that [`Self::ascending`] counts.
    #[inline]
    fn detect_duplicate(&mut self, now: Nanos, hash: u64, ascends: bool) -> bool {
        let tick = (now / TICK) as u16;
        let entry = hash << 16 | u64::from(tick);
        if now.saturating_sub(self.last_heard) > DUPLICATE_WINDOW {
            // The 16-bit timestamps wrap around, so old entries would eventually look recent.
            self.recent.fill(0);
        } else if !ascends || usize::from(self.ascending) < HISTORY_LEN {
            let matches = |old: &u64| {
                let has_same_hash = (old ^ entry) >> 16 == 0;
                let age_in_ticks = Nanos::from(tick.wrapping_sub(*old as u16));
                has_same_hash && age_in_ticks <= DUPLICATE_WINDOW / TICK
            };
            if self.recent.iter().any(matches) {
                return true;
            }
        }
        self.recent[usize::from(self.next) % HISTORY_LEN] = entry;
        self.next = self.next.wrapping_add(1);
        self.ascending = if ascends { self.ascending.saturating_add(1) } else { 0 };
        self.last_heard = now;
        false
    }
}
