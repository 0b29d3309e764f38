//! Index estimation and the replay window for one SSRC.

use serde::{Deserialize, Serialize};

/// A replay window (RFC 3711 3.3.2): the highest index so far, and which of the last 128 indexes
/// have been used.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Window {
    highest: u64,
    /// A 128-bit mask, low word first. Bit `n` is set if the index `highest - n` has been used.
    seen: [u64; 2],
}

impl Window {
    pub fn starting_at(index: u64) -> Self {
        Self { highest: index, seen: [1, 0] }
    }

    /// Returns the window with every index up to the highest marked as used.
    pub fn filled(self) -> Self {
        Self { seen: [u64::MAX; 2], ..self }
    }

    pub fn roc(&self) -> u32 {
        (self.highest >> 16) as u32
    }

    pub fn highest(&self) -> u64 {
        self.highest
    }

    /// Estimates the index of a packet (RFC 3711 3.3.1). Among the indexes whose low 16 bits are
    /// `sequence`, the result is the nearest to the highest so far. Returns `None` if that would be
    /// below zero.
    #[inline]
    pub fn estimate(&self, sequence: u16) -> Option<u64> {
        let step = sequence.wrapping_sub(self.highest as u16) as i16;
        self.highest.checked_add_signed(step.into())
    }

    /// Marks an index as used. Returns false if it was used before, or is older than the window.
    #[inline]
    pub fn mark_used(&mut self, index: u64) -> bool {
        let mut seen = u128::from(self.seen[1]) << 64 | u128::from(self.seen[0]);
        if index > self.highest {
            seen = if index - self.highest < 128 { seen << (index - self.highest) } else { 0 };
            self.highest = index;
        }
        let age = self.highest - index;
        if age >= 128 || seen >> age & 1 != 0 {
            return false;
        }
        seen |= 1 << age;
        self.seen = [seen as u64, (seen >> 64) as u64];
        true
    }
}

/// Returns the 48-bit SRTP index of a ROC and a sequence number.
pub(super) fn index(roc: u32, sequence: u16) -> u64 {
    u64::from(roc) << 16 | u64::from(sequence)
}
