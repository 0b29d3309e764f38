//! Reserving indexes by raising the high-water marks, which other sidecars may raise too.
//!
//! A counter's *high-water mark* is the stored position below which everything has been reserved.
//! Each reservation is a range that starts at the mark, so no two reservations overlap. If a
//! counter's previous range does not end at the mark, the counter jumps to the new range and
//! forfeits the rest of the old one. A mark is raised only if its counter needs more indexes, so a
//! key's usage depends on the traffic and not on the number of sidecars that share the marks.

use super::{COUNTERS, CounterKind, Counters};
use crate::srtp::high_water_marks::{UnusedRange, raise_marks};
use crate::srtp::journal::{HighWaterMarks, Journal};
use crate::srtp::lock;
use crate::store_error::StoreError;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// A newly reserved range for one counter.
struct ReservedRange {
    counter: usize,
    /// The start of the range, or `None` if it continues the counter's previous range.
    jump_to: Option<u64>,
    /// The end of the range, which becomes the new high-water mark.
    limit: u64,
    /// The position at which the next range must be reserved.
    top_up_at: u64,
}

impl Counters {
    /// Whether any counter is below its position in `minimum`.
    pub fn is_below(&self, minimum: &[u64]) -> bool {
        minimum.iter().enumerate().any(|(counter, &minimum)| self.position(counter) < minimum)
    }

    /// Reserves indexes for each counter that needs them, and returns the reserve size that was
    /// used and stored. The reserve size is how many indexes an idle counter reserves in advance.
    ///
    /// - `choose_size` receives the stored reserve size, and returns the size to use.
    /// - A counter that is below its position in `minimum` jumps to at least that position.
    /// - `expected` lists counters that are about to be used. Each occurrence reserves one extra
    ///   index.
    pub fn reserve(
        &self,
        journal: &dyn Journal,
        choose_size: impl Fn(Option<u32>) -> u32,
        minimum: &[u64],
        expected: &[usize],
    ) -> Result<u32, StoreError> {
        self.running_low.store(false, Relaxed);
        let mut extra = vec![0; COUNTERS];
        for &counter in expected {
            extra[counter] += 1;
        }
        // The closure runs again whenever another sidecar writes first. These variables keep the
        // results of the last attempt.
        let mut ranges = Vec::<ReservedRange>::new();
        let mut size = 0;
        let result = raise_marks(journal, |stored| {
            let mut positions = stored.map_or(vec![0; COUNTERS], |marks| marks.positions.to_vec());
            size = choose_size(stored.map(|marks| marks.reserve));
            ranges.clear();
            for kind in CounterKind::ALL {
                for at in kind.counters() {
                    let range = self.range_to_reserve(
                        kind,
                        at,
                        size,
                        positions[at],
                        minimum[at],
                        extra[at],
                    );
                    ranges.extend(range);
                }
            }
            // A high-water mark can be below a counter's limit only if the store was restored from
            // a backup.
            for (position, counter) in positions.iter_mut().zip(&self.counters) {
                *position = counter.limit.load(SeqCst).max(*position);
            }
            for range in &ranges {
                positions[range.counter] = range.limit;
            }
            HighWaterMarks { positions: positions.into(), reserve: size }
        });
        if let Err(error) = result {
            // Make the reserving thread try again.
            self.running_low.store(true, Relaxed);
            return Err(error);
        }
        let _jumping = lock(&self.jumping);
        for ReservedRange { counter, jump_to, limit, top_up_at } in ranges {
            let counter = &self.counters[counter];
            // Jump before raising the limit, or other sidecars' ranges would briefly be usable.
            if let Some(start) = jump_to {
                let before = counter.next.fetch_max(start, SeqCst);
                let skipped = start.saturating_sub(before);
                counter.usage_origin.fetch_add(skipped, Relaxed);
            }
            counter.limit.store(limit, SeqCst);
            counter.top_up_at.store(top_up_at, Relaxed);
            self.wake_reserver_if_low(counter);
        }
        Ok(size)
    }

    /// Returns the range that the counter `at` should reserve, given its stored high-water `mark`.
    /// Returns `None` if the counter has enough reserved.
    fn range_to_reserve(
        &self,
        kind: CounterKind,
        at: usize,
        reserve: u32,
        mark: u64,
        minimum: u64,
        extra: u64,
    ) -> Option<ReservedRange> {
        let counter = &self.counters[at];
        let [next, limit, top_up_at] =
            [&counter.next, &counter.limit, &counter.top_up_at].map(|value| value.load(SeqCst));
        let ahead = counter.positions_to_reserve(kind, reserve);
        let has_enough = next < top_up_at && next + ahead / 2 + extra < limit;
        if has_enough && next >= minimum {
            return None;
        }
        // A mark above this counter's limit means that an earlier run or another sidecar has
        // reserved the positions in between.
        let start = mark.max(minimum);
        let must_jump = start > limit || next < minimum;
        let jump_to = must_jump.then_some(start.max(limit));
        let limit = (jump_to.unwrap_or(next) + ahead + extra).max(limit);
        Some(ReservedRange { counter: at, jump_to, limit, top_up_at: limit - ahead / 2 })
    }

    /// Cancels all reservations in memory, and returns each counter's unused range.
    pub(in crate::srtp) fn cancel_reservations(&self) -> Vec<UnusedRange> {
        let cancel = |counter: &super::Counter| {
            let next = counter.next.load(SeqCst);
            counter.top_up_at.store(next, Relaxed);
            let old_limit = counter.limit.swap(next, SeqCst);
            UnusedRange { start: next, end: old_limit }
        };
        self.counters.iter().map(cancel).collect()
    }
}
