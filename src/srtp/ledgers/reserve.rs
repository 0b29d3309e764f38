//! Keeping the counters reserved ahead, and giving back what is left at the end.

use super::{Ledgers, Shared, write_corrections};
use crate::srtp::counters::CounterKind;
use crate::srtp::lock;
use crate::srtp::marks::release_ranges;
use crate::store_error::StoreError;
use crate::threads::{self, IdleThread, Unparker};
use std::time::Duration;

/// How far ahead an idle counter is reserved, which is what a crash forfeits. Each start halves
/// it and running restores it, so that no loop of crashes can spend faster than it grows.
pub(super) const RESERVE: std::ops::RangeInclusive<u32> = 1 << 8..=1 << 16;
const RESERVE_GROWTH_A_SECOND: u64 = 1 << 10;
const LOOK_EVERY: Duration = Duration::from_millis(500);

pub(super) struct Reserve {
    pub ahead: u32,
    first: u32,
    /// On the keeper's clock, from its first look.
    since: Option<Duration>,
}

impl Reserve {
    pub fn new(ahead: u32) -> Self {
        Self { ahead, first: ahead, since: None }
    }

    fn grown(&mut self, now: Duration) -> u32 {
        let seconds = now.saturating_sub(*self.since.get_or_insert(now)).as_secs();
        let grown = u64::from(self.first) + seconds * RESERVE_GROWTH_A_SECOND;
        grown.min((*RESERVE.end()).into()) as u32
    }
}

pub(super) fn at_a_start(stored: Option<u32>) -> u32 {
    stored.map_or(u32::MAX, |stored| stored / 2).clamp(*RESERVE.start(), *RESERVE.end())
}

impl Ledgers {
    /// Has a thread keep them reserved ahead, for as long as they live.
    pub(crate) fn keep_reserving(&self, thread: IdleThread) {
        let top_up = self.keeper();
        let start = threads::now();
        let mut failing = false;
        thread.run(move || {
            while let Some(result) = top_up(threads::elapsed_since(start)) {
                match &result {
                    Err(error) if !failing => {
                        tracing::error!(%error, "cannot reserve more indexes; sending under a key stops when its reserve is spent")
                    }
                    Ok(()) if failing => tracing::info!("indexes can be reserved again"),
                    _ => {}
                }
                failing = result.is_err();
                threads::park(LOOK_EVERY);
            }
        });
    }

    /// A job for one thread, off the packet path, to run with the time since the start: now and
    /// then, and whenever it is unparked. It returns `None` once the ledgers are gone.
    pub(super) fn keeper(
        &self,
    ) -> impl Fn(Duration) -> Option<Result<(), StoreError>> + Send + 'static {
        let shared = std::sync::Arc::downgrade(&self.0);
        move |uptime| {
            let shared = shared.upgrade()?;
            shared.counters.keeper.get_or_init(Unparker::of_this_thread);
            Some(shared.top_up(uptime))
        }
    }

    /// Reserves one more SRTCP index for each of some SSRCs that are about to send all at once.
    pub(crate) fn expect(&self, ssrcs: impl Iterator<Item = u32>) -> Result<(), StoreError> {
        let counters: Vec<_> = ssrcs.map(|ssrc| CounterKind::Srtcp.counter_of(ssrc)).collect();
        match &*lock(&self.0.reserve) {
            Some(reserve) if !counters.is_empty() => self.0.move_marks(reserve.ahead, &counters),
            _ => Ok(()),
        }
    }

    /// Reserves indexes from above all that anybody has used.
    pub(crate) fn acquire(&self) -> Result<(), StoreError> {
        let Some(journal) = self.0.journal.as_deref() else { return Ok(()) };
        let (open, mut reserve) = (lock(&self.0.open), lock(&self.0.reserve));
        self.0.counters.give_up_reserve();
        let floor = &open.latest_era.positions;
        let ahead = self.0.counters.reserve(journal, at_a_start, floor, &[])?;
        *reserve = Some(Reserve::new(ahead));
        Ok(())
    }

    /// Forfeits the reserve. Nothing may be sending.
    pub(crate) fn abandon(&self) {
        if lock(&self.0.reserve).take().is_some() {
            self.0.counters.give_up_reserve();
        }
    }

    /// Ends all sending, and gives back to the journal what was reserved and not used.
    pub(crate) fn close(&self) -> Result<(), StoreError> {
        let (mut open, mut reserve) = (lock(&self.0.open), lock(&self.0.reserve));
        // Nothing was forfeited, so the next start's halving is made up for.
        let Some(reserve) = reserve.take().map(|it| 2 * it.ahead) else { return Ok(()) };
        let unused = self.0.counters.give_up_reserve();
        let Some(journal) = self.0.journal.as_deref() else { return Ok(()) };
        release_ranges(journal, &unused, reserve)?;
        if journal.is_shared() {
            return Ok(());
        }
        journal.begin_spending();
        write_corrections(journal, open.by_key.drain())
    }
}

impl Shared {
    /// The caller holds `reserve`.
    pub(super) fn move_marks(&self, ahead: u32, expected: &[usize]) -> Result<(), StoreError> {
        let Some(journal) = self.journal.as_deref() else { return Ok(()) };
        let none = super::beginning().positions;
        self.counters.reserve(journal, |_| ahead, &none, expected).map(drop)
    }

    /// Another sidecar's era may lie ahead of this one's ranges, and a key must use nothing before
    /// its era.
    pub(super) fn rise_to_latest_era(&self) -> Result<(), StoreError> {
        let Some(journal) = self.journal.as_deref() else { return Ok(()) };
        let floor = lock(&self.open).latest_era.positions.clone();
        if !self.counters.is_below(&floor) {
            return Ok(());
        }
        let reserve = lock(&self.reserve);
        let rise = |it: &Reserve| self.counters.reserve(journal, |_| it.ahead, &floor, &[]);
        reserve.as_ref().map(rise).transpose().map(drop)
    }

    fn top_up(&self, uptime: Duration) -> Result<(), StoreError> {
        let mut reserve = lock(&self.reserve);
        let Some(reserve) = reserve.as_mut() else { return Ok(()) };
        let (grown, ahead) = (reserve.grown(uptime), reserve.ahead);
        let is_worth_a_write = grown > ahead && grown >= (2 * ahead).min(*RESERVE.end());
        if is_worth_a_write || self.counters.is_running_low() {
            self.move_marks(grown, &[])?;
            reserve.ahead = grown;
        }
        Ok(())
    }
}
