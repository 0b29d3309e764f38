//! Where ROCs and SRTCP indexes come from.
//!
//! A receiver keeps both for each SSRC across changes of key (RFC 3711 3.3.1, 3.4), so they belong
//! to the SSRC and not to a key. SSRCs are not known beforehand and nothing may wait for the disk,
//! so each is hashed to one of a fixed set of counters, all of which are reserved ahead.

mod reservation;

use super::journal::Journal;
use super::lock;
use crate::threads::Unparker;
use serde::{Deserialize, Serialize};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock};

/// The counters of each [`CounterKind`]. With the hash, this is part of the stored format.
const PER_KIND: usize = 1 << 10;
pub(crate) const COUNTERS: usize = 2 * PER_KIND;

/// Consecutive ROCs that a stream takes at once: over an hour of speech.
pub(crate) const ROCS_PER_BLOCK: u32 = 4;
const BLOCKS: u64 = (1 << 32) / ROCS_PER_BLOCK as u64;
/// An implied ROC stays below this, and carried ones leave these out when they come round.
pub(super) const IMPLIED_ROCS: u32 = 1 << 16;
const IMPLIED_BLOCKS: u64 = (IMPLIED_ROCS / ROCS_PER_BLOCK) as u64;

/// The most that a counter in heavy use is reserved ahead.
const BUSIEST_RESERVE: u64 = 1 << 20;
const LATEST_BLOCKS: usize = 1 << 13;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CounterKind {
    /// Counts blocks of ROCs.
    Roc,
    Srtcp,
}

impl CounterKind {
    pub const ALL: [Self; 2] = [Self::Roc, Self::Srtcp];

    /// How far a counter goes before its numbers on the wire come again.
    pub fn lap(self) -> u64 {
        match self {
            Self::Roc => BLOCKS - IMPLIED_BLOCKS,
            Self::Srtcp => 1 << 31,
        }
    }

    pub fn counters(self) -> std::ops::Range<usize> {
        self as usize * PER_KIND..(self as usize + 1) * PER_KIND
    }

    pub(super) fn counter_of(self, ssrc: u32) -> usize {
        self.counters().start + spread(ssrc, PER_KIND)
    }

    /// The same share of a lap as so many SRTCP indexes.
    fn scaled(self, indexes: u32) -> u64 {
        u64::from(indexes) / if self == Self::Roc { 2 } else { 1 }
    }
}

/// Fibonacci hashing, which keeps consecutive SSRCs apart.
fn spread(ssrc: u32, slots: usize) -> usize {
    (ssrc.wrapping_mul(0x9e37_79b1) >> (32 - slots.ilog2())) as usize
}

pub(super) fn first_roc_of(block: u64) -> u32 {
    let on_wire = block
        .checked_sub(IMPLIED_BLOCKS)
        .map_or(block, |beyond| IMPLIED_BLOCKS + beyond % CounterKind::Roc.lap());
    on_wire as u32 * ROCS_PER_BLOCK
}

pub(super) fn srtcp_index_of(position: u64) -> u32 {
    (position % CounterKind::Srtcp.lap()) as u32
}

struct Counter {
    next: AtomicU64,
    /// The durable mark.
    limit: AtomicU64,
    /// Where more is to be reserved.
    low_at: AtomicU64,
    /// Where it would have started, had it never jumped.
    at_start: AtomicU64,
}

impl Counter {
    /// How far ahead to reserve it: for a busy one, as far as it has come in this run.
    fn wanted_ahead(&self, kind: CounterKind, reserve: u32) -> u64 {
        let used = self.next.load(SeqCst).saturating_sub(self.at_start.load(Relaxed));
        used.min(BUSIEST_RESERVE).max(kind.scaled(reserve))
    }
}

/// The counters, for a process that goes on with them.
#[derive(Serialize, Deserialize)]
pub(super) struct CountersSnapshot {
    /// Of each: its next position, its mark, where it is low, and its start.
    counters: Vec<[u64; 4]>,
    /// SSRCs, each with the low half of the last block that it took.
    latest_blocks: Vec<(u32, u32)>,
}

pub(super) struct Counters {
    counters: Box<[Counter]>,
    /// A cache of SSRCs, each above the low half of the last block that it took.
    latest_blocks: Box<[AtomicU64]>,
    journal: Option<Arc<dyn Journal>>,
    may_spend: OnceLock<bool>,
    running_low: AtomicBool,
    /// Held while counters jump, which for a moment leaves them above their marks.
    jumping: Mutex<()>,
    pub keeper: OnceLock<Unparker>,
}

impl Counters {
    /// With a journal, nothing can be taken before [`Self::reserve`].
    pub fn new(journal: Option<Arc<dyn Journal>>) -> Self {
        let limit = if journal.is_some() { 0 } else { u64::MAX };
        let counter = |_| Counter {
            next: 0.into(),
            limit: limit.into(),
            low_at: limit.into(),
            at_start: 0.into(),
        };
        Self {
            counters: (0..COUNTERS).map(counter).collect(),
            latest_blocks: (0..LATEST_BLOCKS).map(|_| AtomicU64::new(0)).collect(),
            journal,
            may_spend: OnceLock::new(),
            running_low: false.into(),
            jumping: Mutex::default(),
            keeper: OnceLock::new(),
        }
    }

    pub fn position(&self, counter: usize) -> u64 {
        self.counters[counter].next.load(SeqCst)
    }

    pub fn positions(&self) -> Arc<[u64]> {
        (0..COUNTERS).map(|counter| self.position(counter)).collect()
    }

    /// The next position, if it is reserved and below `end`.
    pub fn take(&self, counter: usize, end: u64) -> Option<u64> {
        let counter = self.for_spending(counter)?;
        let take = || {
            let end = end.min(counter.limit.load(SeqCst));
            counter.next.fetch_update(SeqCst, SeqCst, |at| (at < end).then(|| at + 1)).ok()
        };
        let taken = take().or_else(|| {
            let _not_jumping = lock(&self.jumping);
            take()
        });
        self.notice_if_low(counter);
        taken
    }

    /// Makes sure that nobody takes `position` from now on, if it is reserved.
    pub fn pass(&self, counter: usize, position: u64) -> Option<()> {
        let counter = self.for_spending(counter)?;
        (position < counter.limit.load(SeqCst)).then_some(())?;
        counter.next.fetch_max(position + 1, SeqCst);
        self.notice_if_low(counter);
        Some(())
    }

    pub fn note_block(&self, ssrc: u32, block: u64) {
        let entry = u64::from(ssrc) << 32 | u64::from(block as u32);
        self.latest_blocks[spread(ssrc, LATEST_BLOCKS)].store(entry, Relaxed);
    }

    /// Whether the SSRC is known to have taken another block since this one.
    pub fn has_moved_on(&self, ssrc: u32, block: u64) -> bool {
        let entry = self.latest_blocks[spread(ssrc, LATEST_BLOCKS)].load(Relaxed);
        entry >> 32 == u64::from(ssrc) && entry as u32 != block as u32
    }

    #[inline]
    pub fn may_spend(&self) -> bool {
        *self.may_spend.get_or_init(|| self.journal.as_ref().is_none_or(|it| it.begin_spending()))
    }

    fn for_spending(&self, counter: usize) -> Option<&Counter> {
        self.may_spend().then(|| &self.counters[counter])
    }

    pub fn is_shared(&self) -> bool {
        self.journal.as_ref().is_some_and(|journal| journal.is_shared())
    }

    fn notice_if_low(&self, counter: &Counter) {
        if counter.next.load(Relaxed) >= counter.low_at.load(Relaxed)
            && !self.running_low.swap(true, Relaxed)
        {
            self.keeper.get().map(Unparker::unpark);
        }
    }

    pub fn is_running_low(&self) -> bool {
        self.running_low.load(Relaxed)
    }

    pub fn snapshot(&self) -> CountersSnapshot {
        let numbers = |it: &Counter| {
            [&it.next, &it.limit, &it.low_at, &it.at_start].map(|it| it.load(SeqCst))
        };
        let entries = self.latest_blocks.iter().map(|it| it.load(Relaxed)).filter(|it| *it != 0);
        CountersSnapshot {
            counters: self.counters.iter().map(numbers).collect(),
            latest_blocks: entries.map(|entry| ((entry >> 32) as u32, entry as u32)).collect(),
        }
    }

    /// Nothing goes back, so a later snapshot may follow an earlier. Tells whether it was whole.
    pub fn inherit(&self, from: &CountersSnapshot) -> bool {
        for (own, numbers) in self.counters.iter().zip(&from.counters) {
            for (own, &number) in
                [&own.next, &own.limit, &own.low_at, &own.at_start].iter().zip(numbers)
            {
                own.fetch_max(number, SeqCst);
            }
            self.notice_if_low(own);
        }
        from.latest_blocks.iter().for_each(|&(ssrc, block)| self.note_block(ssrc, block.into()));
        from.counters.len() == COUNTERS
    }
}
