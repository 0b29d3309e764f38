//! Reserving indexes by raising the high-water marks, which other sidecars may raise too.
//!
//! Each reservation is a range that starts at the high-water mark, so no two overlap. If a
//! counter's previous range does not end at the mark, the counter jumps to the new range and
//! forfeits the rest of the old one. Only the counters that need more indexes are raised, so a
//! key's usage depends on the traffic and not on the number of sidecars that share the marks.

use super::{COUNTERS, CounterKind, Counters};
use crate::srtp::high_water_marks::{UnusedRange, raise_marks};
use crate::srtp::journal::{HighWaterMarks, Journal};
use crate::srtp::lock;
use crate::store_error::StoreError;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// A newly reserved range for one counter.
struct Claim {
    counter: usize,
    /// The start of the range, or `None` if it continues the counter's previous range.
    jump_to: Option<u64>,
    limit: u64,
    low_at: u64,
}

impl Counters {
    pub fn is_below(&self, floor: &[u64]) -> bool {
        floor.iter().enumerate().any(|(counter, &floor)| self.position(counter) < floor)
    }

    /// Reserves indexes for each counter that needs them, plus one for each occurrence of the
    /// counter in `expected`. Counters that are below `floor` jump to at least that position.
    ///
    /// `reserve` receives the stored reserve size and returns the size to use, which is stored and
    /// returned.
    pub fn reserve(
        &self,
        journal: &dyn Journal,
        reserve: impl Fn(Option<u32>) -> u32,
        floor: &[u64],
        expected: &[usize],
    ) -> Result<u32, StoreError> {
        self.running_low.store(false, Relaxed);
        let mut more = vec![0; COUNTERS];
        for &counter in expected {
            more[counter] += 1;
        }
        let mut claims = Vec::new();
        let mut chosen = 0;
        let moved = raise_marks(journal, |stored| {
            let mut positions = stored.map_or(vec![0; COUNTERS], |marks| marks.positions.to_vec());
            chosen = reserve(stored.map(|marks| marks.reserve));
            let all = CounterKind::ALL
                .into_iter()
                .flat_map(|kind| kind.counters().map(move |counter| (kind, counter)));
            claims = all
                .filter_map(|(kind, at)| {
                    self.claim(kind, at, chosen, [positions[at], floor[at], more[at]])
                })
                .collect();
            // A high-water mark can be below a counter's limit only if the store was restored from
            // a backup.
            for (position, counter) in positions.iter_mut().zip(&self.counters) {
                *position = counter.limit.load(SeqCst).max(*position);
            }
            for claim in &claims {
                positions[claim.counter] = claim.limit;
            }
            HighWaterMarks { positions: positions.into(), reserve: chosen }
        });
        moved.inspect_err(|_| self.running_low.store(true, Relaxed))?;
        let _jumping = lock(&self.jumping);
        for Claim { counter, jump_to, limit, low_at } in claims {
            let counter = &self.counters[counter];
            // Jump before raising the limit, or other sidecars' ranges would briefly be usable.
            if let Some(start) = jump_to {
                let before = counter.next.fetch_max(start, SeqCst);
                let skipped = start.saturating_sub(before);
                counter.at_start.fetch_add(skipped, Relaxed);
            }
            counter.limit.store(limit, SeqCst);
            counter.low_at.store(low_at, Relaxed);
            self.wake_reserver_if_low(counter);
        }
        Ok(chosen)
    }

    fn claim(
        &self,
        kind: CounterKind,
        at: usize,
        reserve: u32,
        [mark, floor, more]: [u64; 3],
    ) -> Option<Claim> {
        let counter = &self.counters[at];
        let [next, limit, low_at] =
            [&counter.next, &counter.limit, &counter.low_at].map(|value| value.load(SeqCst));
        let ahead = counter.wanted_ahead(kind, reserve);
        if (floor..low_at).contains(&next) && next + ahead / 2 + more < limit {
            return None;
        }
        let jump_to = Some(mark.max(floor)).filter(|&start| start > limit || next < floor);
        let jump_to = jump_to.map(|start| start.max(limit));
        let limit = (jump_to.unwrap_or(next) + ahead + more).max(limit);
        Some(Claim { counter: at, jump_to, limit, low_at: limit - ahead / 2 })
    }

    /// Cancels all reservations in memory, and returns each counter's unused range.
    pub(in crate::srtp) fn give_up_reserve(&self) -> Vec<UnusedRange> {
        let give_up = |counter: &super::Counter| {
            let next = counter.next.load(SeqCst);
            counter.low_at.store(next, Relaxed);
            UnusedRange { start: next, end: counter.limit.swap(next, SeqCst) }
        };
        self.counters.iter().map(give_up).collect()
    }
}
