//! The counters from which rollover counters (ROCs) and SRTCP indexes are allocated.
//!
//! A receiver keeps each SSRC's ROC and SRTCP index across changes of key (RFC 3711 3.3.1, 3.4), so
//! these values belong to the SSRC and not to a key. SSRCs are not known in advance, and the packet
//! path must not wait for the disk. So each SSRC is hashed to one of a fixed set of counters, and
//! every counter has values reserved in advance.
//!
//! A counter's *position* is a 64-bit count that never wraps, and from which the value on the wire
//! is derived. A position is *reserved* once the counter's high-water mark in the store is above
//! it. A later run starts from that mark, and so cannot repeat the position.

mod reservation;

use super::journal::Journal;
use super::lock;
use crate::threads::Unparker;
use serde::{Deserialize, Serialize};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock};

/// The number of counters of each [`CounterKind`]. This and the hash function are part of the
/// stored format.
const PER_KIND: usize = 1 << 10;
pub(crate) const COUNTERS: usize = 2 * PER_KIND;

/// The number of consecutive ROCs that a stream takes at once. Such a *block* lasts for over an
/// hour of speech.
pub(crate) const ROCS_PER_BLOCK: u32 = 4;
/// The number of ROC blocks in the 32-bit range of the ROC.
const BLOCKS: u64 = (1 << 32) / ROCS_PER_BLOCK as u64;
/// An implied ROC, which receivers count for themselves, stays below this value. Carried ROCs,
/// which are sent in each packet, skip this range when they wrap around.
pub(super) const IMPLIED_ROCS: u32 = 1 << 16;
const IMPLIED_BLOCKS: u64 = (IMPLIED_ROCS / ROCS_PER_BLOCK) as u64;

/// The maximum number of positions that a heavily used counter reserves in advance.
const MAX_BUSY_RESERVE: u64 = 1 << 20;
/// The number of entries in the cache of each SSRC's last ROC block.
const BLOCK_CACHE_SIZE: usize = 1 << 13;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CounterKind {
    /// Counts blocks of [`ROCS_PER_BLOCK`] ROCs.
    Roc,
    Srtcp,
}

impl CounterKind {
    pub const ALL: [Self; 2] = [Self::Roc, Self::Srtcp];

    /// Returns the number of positions that a counter passes through before its values on the wire
    /// repeat.
    pub fn index_space(self) -> u64 {
        match self {
            Self::Roc => BLOCKS - IMPLIED_BLOCKS,
            Self::Srtcp => 1 << 31,
        }
    }

    /// Returns the range that the counters of this kind occupy in the array of all counters.
    pub fn counters(self) -> std::ops::Range<usize> {
        self as usize * PER_KIND..(self as usize + 1) * PER_KIND
    }

    pub(super) fn counter_of(self, ssrc: u32) -> usize {
        self.counters().start + hash_to_slot(ssrc, PER_KIND)
    }

    /// Converts a number of SRTCP indexes to the number of positions that make up about the same
    /// fraction of this kind's index space.
    fn positions_for_srtcp_indexes(self, indexes: u32) -> u64 {
        u64::from(indexes) / if self == Self::Roc { 2 } else { 1 }
    }
}

/// Fibonacci hashing, which keeps consecutive SSRCs apart.
fn hash_to_slot(ssrc: u32, slots: usize) -> usize {
    (ssrc.wrapping_mul(0x9e37_79b1) >> (32 - slots.ilog2())) as usize
}

/// Returns the first ROC of the block at a counter position. After the last block, the ROCs wrap
/// around to [`IMPLIED_ROCS`] instead of zero.
pub(super) fn first_roc_of(block: u64) -> u32 {
    let on_wire = match block.checked_sub(IMPLIED_BLOCKS) {
        Some(beyond_implied) => IMPLIED_BLOCKS + beyond_implied % CounterKind::Roc.index_space(),
        None => block,
    };
    on_wire as u32 * ROCS_PER_BLOCK
}

pub(super) fn srtcp_index_of(position: u64) -> u32 {
    (position % CounterKind::Srtcp.index_space()) as u32
}

struct Counter {
    /// The next position to take.
    next: AtomicU64,
    /// The stored high-water mark. Only positions below it are reserved.
    limit: AtomicU64,
    /// When `next` reaches this position, more positions must be reserved.
    top_up_at: AtomicU64,
    /// The starting position, plus the positions skipped by each jump to a new reserved range.
    /// `next - usage_origin` is therefore the number of positions used.
    usage_origin: AtomicU64,
}

impl Counter {
    /// Returns how many positions to reserve in advance: at least `reserve`, the reserve size of an
    /// idle counter. A busy counter reserves as many positions as it has used since mb2u started,
    /// up to [`MAX_BUSY_RESERVE`].
    fn positions_to_reserve(&self, kind: CounterKind, reserve: u32) -> u64 {
        let used = self.next.load(SeqCst).saturating_sub(self.usage_origin.load(Relaxed));
        used.min(MAX_BUSY_RESERVE).max(kind.positions_for_srtcp_indexes(reserve))
    }
}

/// The state of the counters, for the new process in a take-over.
#[derive(Serialize, Deserialize)]
pub(super) struct CountersSnapshot {
    /// For each counter, its `next`, `limit`, `top_up_at` and `usage_origin`.
    counters: Vec<[u64; 4]>,
    /// SSRCs, each with the low 32 bits of the last ROC block that it took.
    latest_blocks: Vec<(u32, u32)>,
}

pub(super) struct Counters {
    counters: Box<[Counter]>,
    /// A cache of each SSRC's last ROC block. An entry has the SSRC in its high 32 bits, and the
    /// low 32 bits of the block's position in the rest.
    latest_blocks: Box<[AtomicU64]>,
    journal: Option<Arc<dyn Journal>>,
    /// The result of [`Journal::record_first_use`], once it has been called.
    is_use_recorded: OnceLock<bool>,
    running_low: AtomicBool,
    /// Held while counters jump to a newly reserved range that does not continue the old one.
    /// During a jump, `next` can briefly exceed `limit`.
    jumping: Mutex<()>,
    pub reserving_thread: OnceLock<Unparker>,
}

impl Counters {
    /// Creates the counters. With a journal, which stores the high-water marks, no position can be
    /// taken until [`Self::reserve`] has succeeded.
    pub fn new(journal: Option<Arc<dyn Journal>>) -> Self {
        let limit = if journal.is_some() { 0 } else { u64::MAX };
        let counter = |_| Counter {
            next: 0.into(),
            limit: limit.into(),
            top_up_at: limit.into(),
            usage_origin: 0.into(),
        };
        Self {
            counters: (0..COUNTERS).map(counter).collect(),
            latest_blocks: (0..BLOCK_CACHE_SIZE).map(|_| AtomicU64::new(0)).collect(),
            journal,
            is_use_recorded: OnceLock::new(),
            running_low: false.into(),
            jumping: Mutex::default(),
            reserving_thread: OnceLock::new(),
        }
    }

    pub fn position(&self, counter: usize) -> u64 {
        self.counters[counter].next.load(SeqCst)
    }

    pub fn positions(&self) -> Arc<[u64]> {
        (0..COUNTERS).map(|counter| self.position(counter)).collect()
    }

    /// Takes a counter's next position, if that position is reserved and below `end`.
    pub fn take(&self, counter: usize, end: u64) -> Option<u64> {
        let counter = self.counter_for_use(counter)?;
        let try_take = || {
            let end = end.min(counter.limit.load(SeqCst));
            counter.next.fetch_update(SeqCst, SeqCst, |at| (at < end).then(|| at + 1)).ok()
        };
        let mut taken = try_take();
        if taken.is_none() {
            // The counter may only seem exhausted because it is jumping to a new range. Wait for
            // any jump to finish, and try again.
            let _not_jumping = lock(&self.jumping);
            taken = try_take();
        }
        self.wake_reserver_if_low(counter);
        taken
    }

    /// Advances a counter past `position`, so that this position is never taken afterwards. Returns
    /// `None` if the position is not reserved.
    pub fn skip_past(&self, counter: usize, position: u64) -> Option<()> {
        let counter = self.counter_for_use(counter)?;
        if position >= counter.limit.load(SeqCst) {
            return None;
        }
        counter.next.fetch_max(position + 1, SeqCst);
        self.wake_reserver_if_low(counter);
        Some(())
    }

    /// Records the last ROC block that an SSRC has taken.
    pub fn record_block(&self, ssrc: u32, block: u64) {
        let entry = u64::from(ssrc) << 32 | u64::from(block as u32);
        self.latest_blocks[hash_to_slot(ssrc, BLOCK_CACHE_SIZE)].store(entry, Relaxed);
    }

    /// Whether the SSRC is known to have taken another ROC block after `block`.
    pub fn has_newer_block(&self, ssrc: u32, block: u64) -> bool {
        let entry = self.latest_blocks[hash_to_slot(ssrc, BLOCK_CACHE_SIZE)].load(Relaxed);
        entry >> 32 == u64::from(ssrc) && entry as u32 != block as u32
    }

    /// Tells the journal that indexes are about to be used, unless this has been tried before.
    /// Returns whether the journal recorded the use. If not, no index may be used.
    #[inline]
    pub fn ensure_use_recorded(&self) -> bool {
        let record = || self.journal.as_ref().is_none_or(|journal| journal.record_first_use());
        *self.is_use_recorded.get_or_init(record)
    }

    /// Returns a counter from which to take positions, or `None` if [`Self::ensure_use_recorded`]
    /// fails.
    fn counter_for_use(&self, counter: usize) -> Option<&Counter> {
        let is_recorded = self.ensure_use_recorded();
        if is_recorded { Some(&self.counters[counter]) } else { None }
    }

    /// Whether other sidecars reserve from the same high-water marks.
    pub fn is_shared(&self) -> bool {
        self.journal.as_ref().is_some_and(|journal| journal.is_shared())
    }

    fn wake_reserver_if_low(&self, counter: &Counter) {
        if counter.next.load(Relaxed) < counter.top_up_at.load(Relaxed) {
            return;
        }
        let was_low = self.running_low.swap(true, Relaxed);
        if !was_low && let Some(thread) = self.reserving_thread.get() {
            thread.unpark();
        }
    }

    pub fn is_running_low(&self) -> bool {
        self.running_low.load(Relaxed)
    }

    pub fn snapshot(&self) -> CountersSnapshot {
        let values = |counter: &Counter| {
            [&counter.next, &counter.limit, &counter.top_up_at, &counter.usage_origin]
                .map(|value| value.load(SeqCst))
        };
        let entries =
            self.latest_blocks.iter().map(|entry| entry.load(Relaxed)).filter(|entry| *entry != 0);
        CountersSnapshot {
            counters: self.counters.iter().map(values).collect(),
            latest_blocks: entries.map(|entry| ((entry >> 32) as u32, entry as u32)).collect(),
        }
    }

    /// Restores the counters from a snapshot. No value decreases, so a later snapshot may be
    /// applied after an earlier one. Returns whether the snapshot had all the counters.
    pub fn inherit(&self, from: &CountersSnapshot) -> bool {
        for (counter, values) in self.counters.iter().zip(&from.counters) {
            let fields = [&counter.next, &counter.limit, &counter.top_up_at, &counter.usage_origin];
            for (field, &value) in fields.iter().zip(values) {
                field.fetch_max(value, SeqCst);
            }
            self.wake_reserver_if_low(counter);
        }
        for &(ssrc, block) in &from.latest_blocks {
            self.record_block(ssrc, block.into());
        }
        from.counters.len() == COUNTERS
    }
}
