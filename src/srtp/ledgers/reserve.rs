//! Keeping the counters reserved in advance, and releasing the unused indexes at shutdown.

use super::{Ledgers, Shared, write_corrections};
use crate::srtp::counters::CounterKind;
use crate::srtp::high_water_marks::release_ranges;
use crate::srtp::lock;
use crate::store_error::StoreError;
use crate::threads::{self, IdleThread, Unparker};
use std::time::Duration;

/// The range of the reserve size: the number of indexes that an idle counter reserves in advance. A
/// crash forfeits these indexes. The size is halved at each start of mb2u, and grows back with
/// uptime. A crash loop therefore cannot use up indexes faster than the size grows.
pub(super) const RESERVE_SIZES: std::ops::RangeInclusive<u32> = 1 << 8..=1 << 16;
const RESERVE_GROWTH_PER_SECOND: u64 = 1 << 10;
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// The reserve size of this run.
pub(super) struct Reserve {
    /// The current size, in SRTCP indexes.
    pub size: u32,
    initial_size: u32,
    /// The time of the first top-up check, on the reserving thread's clock.
    first_check: Option<Duration>,
}

impl Reserve {
    pub fn new(size: u32) -> Self {
        Self { size, initial_size: size, first_check: None }
    }

    /// Returns the size to which the reserve may have grown, `elapsed` after the first top-up
    /// check.
    fn size_after(&self, elapsed: Duration) -> u32 {
        let grown = u64::from(self.initial_size) + elapsed.as_secs() * RESERVE_GROWTH_PER_SECOND;
        grown.min((*RESERVE_SIZES.end()).into()) as u32
    }
}

/// Returns the reserve size for a new run: half the stored size, or the maximum if none is stored.
pub(super) fn reserve_size_at_start(stored: Option<u32>) -> u32 {
    stored.map_or(u32::MAX, |stored| stored / 2).clamp(*RESERVE_SIZES.start(), *RESERVE_SIZES.end())
}

impl Ledgers {
    /// Runs a thread that keeps indexes reserved in advance, until the ledgers are dropped.
    pub(crate) fn keep_reserving(&self, thread: IdleThread) {
        let top_up = self.top_up_job();
        let start = threads::now();
        let mut failing = false;
        thread.run(move || {
            while let Some(result) = top_up(threads::elapsed_since(start)) {
                match &result {
                    Err(error) if !failing => {
                        tracing::error!(%error, "cannot reserve more SRTP indexes in the store; repair the store, or encrypted packets will be dropped once the reserved indexes run out")
                    }
                    Ok(()) if failing => tracing::info!("SRTP indexes can be reserved in the store again"),
                    _ => {}
                }
                failing = result.is_err();
                threads::park(CHECK_INTERVAL);
            }
        });
    }

    /// Returns the job that tops up the reserve. One thread, off the packet path, must run the job
    /// periodically and whenever that thread is unparked. The job's argument is the uptime. The job
    /// returns `None` once the ledgers have been dropped.
    pub(super) fn top_up_job(
        &self,
    ) -> impl Fn(Duration) -> Option<Result<(), StoreError>> + Send + 'static {
        let shared = std::sync::Arc::downgrade(&self.0);
        move |uptime| {
            let shared = shared.upgrade()?;
            shared.counters.reserving_thread.get_or_init(Unparker::of_this_thread);
            Some(shared.top_up(uptime))
        }
    }

    /// Reserves one extra SRTCP index for each SSRC in `ssrcs`, so that they can all send at once.
    pub(crate) fn reserve_for_burst(
        &self,
        ssrcs: impl Iterator<Item = u32>,
    ) -> Result<(), StoreError> {
        let counters: Vec<_> = ssrcs.map(|ssrc| CounterKind::Srtcp.counter_of(ssrc)).collect();
        match &*lock(&self.0.reserve) {
            Some(reserve) if !counters.is_empty() => self.0.top_up_marks(reserve.size, &counters),
            _ => Ok(()),
        }
    }

    /// Reserves new indexes, above all those that any sidecar has used, so that this sidecar can
    /// send. Any earlier reservation is forfeited.
    pub(crate) fn acquire(&self) -> Result<(), StoreError> {
        let Some(journal) = self.0.journal.as_deref() else { return Ok(()) };
        let open = lock(&self.0.open);
        let mut reserve = lock(&self.0.reserve);
        self.0.counters.cancel_reservations();
        let minimum = &open.latest_baseline.positions;
        let size = self.0.counters.reserve(journal, reserve_size_at_start, minimum, &[])?;
        *reserve = Some(Reserve::new(size));
        Ok(())
    }

    /// Forfeits the reserved indexes. No sender may be active.
    pub(crate) fn abandon(&self) {
        let old_reserve = lock(&self.0.reserve).take();
        if old_reserve.is_some() {
            self.0.counters.cancel_reservations();
        }
    }

    /// Releases the unused reserved indexes to the journal. Afterwards no sender can take another
    /// index.
    pub(crate) fn close(&self) -> Result<(), StoreError> {
        let mut open = lock(&self.0.open);
        let mut reserve = lock(&self.0.reserve);
        let Some(old_reserve) = reserve.take() else { return Ok(()) };
        // A clean stop forfeits nothing, so double the size to cancel the halving at the next
        // start.
        let size_to_store = 2 * old_reserve.size;
        let unused = self.0.counters.cancel_reservations();
        let Some(journal) = self.0.journal.as_deref() else { return Ok(()) };
        release_ranges(journal, &unused, size_to_store)?;
        if journal.is_shared() {
            return Ok(());
        }
        // Record a use even if this run used no index, so that the next run starts from the marks
        // just written.
        journal.record_first_use();
        write_corrections(journal, open.by_key.drain())
    }
}

impl Shared {
    /// Raises the high-water marks of the counters that need it, using the reserve size `size`.
    /// Each occurrence of a counter in `expected` reserves one extra index. The caller holds the
    /// `reserve` lock.
    pub(super) fn top_up_marks(&self, size: u32, expected: &[usize]) -> Result<(), StoreError> {
        let Some(journal) = self.journal.as_deref() else { return Ok(()) };
        let no_minimum = super::initial_baseline().positions;
        self.counters.reserve(journal, |_| size, &no_minimum, expected).map(drop)
    }

    /// Advances the counters to the latest baseline. A baseline that another sidecar recorded may
    /// lie beyond this sidecar's reserved ranges, and a key must use no position before its
    /// baseline.
    pub(super) fn advance_to_latest_baseline(&self) -> Result<(), StoreError> {
        let Some(journal) = self.journal.as_deref() else { return Ok(()) };
        let minimum = lock(&self.open).latest_baseline.positions.clone();
        if !self.counters.is_below(&minimum) {
            return Ok(());
        }
        let reserve = lock(&self.reserve);
        if let Some(reserve) = &*reserve {
            self.counters.reserve(journal, |_| reserve.size, &minimum, &[])?;
        }
        Ok(())
    }

    /// Reserves more indexes if a counter is running low, or if the reserve size has doubled or
    /// reached its maximum.
    fn top_up(&self, uptime: Duration) -> Result<(), StoreError> {
        let mut reserve = lock(&self.reserve);
        let Some(reserve) = reserve.as_mut() else { return Ok(()) };
        let first_check = *reserve.first_check.get_or_insert(uptime);
        let grown = reserve.size_after(uptime.saturating_sub(first_check));
        let size = reserve.size;
        let is_worth_a_write = grown > size && grown >= (2 * size).min(*RESERVE_SIZES.end());
        if is_worth_a_write || self.counters.is_running_low() {
            self.top_up_marks(grown, &[])?;
            reserve.size = grown;
        }
        Ok(())
    }
}
