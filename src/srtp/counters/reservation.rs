//! Reserving indexes from the high-water marks, which other sidecars may move too.
//!
//! Each reservation is a range that starts at the mark, so no two overlap. A counter whose last
//! range does not end there jumps, and forfeits the rest of that range. Only the counters that need
//! it are moved, so that a key wears by what is sent and not by how many share the marks.

use super::{COUNTERS, CounterKind, Counters};
use crate::srtp::journal::{Journal, Marks};
use crate::srtp::lock;
use crate::srtp::marks::{UnusedRange, raise_marks};
use crate::store_error::StoreError;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// A range for one counter.
struct Claim {
    counter: usize,
    /// Unless it goes on from the last range.
    jump_to: Option<u64>,
    limit: u64,
    low_at: u64,
}

impl Counters {
    pub fn is_below(&self, floor: &[u64]) -> bool {
        floor.iter().enumerate().any(|(counter, &floor)| self.position(counter) < floor)
    }

    /// Reserves ahead for each counter that needs it, and one more for each time that the counter
    /// is in `expected`. No counter stays below `floor`. `reserve` is given the stored size of the
    /// reserve, and its answer is stored and returned.
    pub fn reserve(
        &self,
        journal: &dyn Journal,
        reserve: impl Fn(Option<u32>) -> u32,
        floor: &[u64],
        expected: &[usize],
    ) -> Result<u32, StoreError> {
        self.running_low.store(false, Relaxed);
        let (mut more, mut claims, mut chosen) = (vec![0; COUNTERS], Vec::new(), 0);
        expected.iter().for_each(|&counter| more[counter] += 1);
        let moved = raise_marks(journal, |stored| {
            let mut positions = stored.map_or(vec![0; COUNTERS], |it| it.positions.to_vec());
            chosen = reserve(stored.map(|it| it.reserve));
            let all = CounterKind::ALL
                .into_iter()
                .flat_map(|kind| kind.counters().map(move |it| (kind, it)));
            claims = all
                .filter_map(|(kind, at)| {
                    self.claim(kind, at, chosen, [positions[at], floor[at], more[at]])
                })
                .collect();
            // A mark is below a limit only if the marks were restored from a backup.
            for (position, counter) in positions.iter_mut().zip(&self.counters) {
                *position = counter.limit.load(SeqCst).max(*position);
            }
            claims.iter().for_each(|claim| positions[claim.counter] = claim.limit);
            Marks { positions: positions.into(), reserve: chosen }
        });
        moved.inspect_err(|_| self.running_low.store(true, Relaxed))?;
        let _jumping = lock(&self.jumping);
        for Claim { counter, jump_to, limit, low_at } in claims {
            let counter = &self.counters[counter];
            // First, or others' ranges would lie below the mark.
            if let Some(start) = jump_to {
                let skipped = start.saturating_sub(counter.next.fetch_max(start, SeqCst));
                counter.at_start.fetch_add(skipped, Relaxed);
            }
            counter.limit.store(limit, SeqCst);
            counter.low_at.store(low_at, Relaxed);
            self.notice_if_low(counter);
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
            [&counter.next, &counter.limit, &counter.low_at].map(|it| it.load(SeqCst));
        let ahead = counter.wanted_ahead(kind, reserve);
        if (floor..low_at).contains(&next) && next + ahead / 2 + more < limit {
            return None;
        }
        let jump_to = Some(mark.max(floor)).filter(|&start| start > limit || next < floor);
        let jump_to = jump_to.map(|start| start.max(limit));
        let limit = (jump_to.unwrap_or(next) + ahead + more).max(limit);
        Some(Claim { counter: at, jump_to, limit, low_at: limit - ahead / 2 })
    }

    /// Leaves nothing reserved, and returns what each counter had left.
    pub(in crate::srtp) fn give_up_reserve(&self) -> Vec<UnusedRange> {
        let give_up = |counter: &super::Counter| {
            let next = counter.next.load(SeqCst);
            counter.low_at.store(next, Relaxed);
            UnusedRange { start: next, end: counter.limit.swap(next, SeqCst) }
        };
        self.counters.iter().map(give_up).collect()
    }
}
