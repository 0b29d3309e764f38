//! Raising and lowering the stored high-water marks. Every index below a counter's mark has been
//! reserved, and several sidecars may reserve from the same marks.
//!
//! A write to the store may be applied although no response arrives, and even long after the
//! request was sent. Raising the marks is safe to repeat, because doing it twice only forfeits
//! indexes. Lowering the marks is safe only if nobody has written since they were read, so that is
//! never retried.

use super::journal::{HighWaterMarks, Journal};
use crate::store_error::StoreError;
use std::sync::Arc;

/// The maximum number of attempts at a reservation while other sidecars keep writing first.
const MAX_ATTEMPTS: usize = 64;

/// The indexes of one counter that a sidecar has reserved and not used.
#[derive(Clone, Copy)]
pub(super) struct UnusedRange {
    pub start: u64,
    pub end: u64,
}

/// Returns, for each counter, the higher of two positions.
pub(crate) fn furthest(one: &[u64], other: &[u64]) -> Arc<[u64]> {
    one.iter().zip(other).map(|(one, other)| *one.max(other)).collect()
}

/// Raises the high-water marks to the values that `wanted` computes from the stored ones. No mark
/// is lowered, whatever `wanted` returns. `wanted` is called again whenever another write gets in
/// first.
pub(crate) fn raise_marks(
    journal: &dyn Journal,
    mut wanted: impl FnMut(Option<&HighWaterMarks>) -> HighWaterMarks,
) -> Result<(), StoreError> {
    for _ in 0..MAX_ATTEMPTS {
        let (stored, revision) = journal.read_marks()?;
        let mut marks = wanted(stored.as_ref());
        if let Some(stored) = &stored {
            marks.positions = furthest(&marks.positions, &stored.positions);
        }
        if stored.as_ref() == Some(&marks) {
            return Ok(());
        }
        let is_written = journal.compare_and_swap(revision, &marks)?;
        if is_written {
            return Ok(());
        }
    }
    let why =
        "no SRTP indexes could be reserved, because other sidecars kept writing first; try again";
    Err(StoreError::Unavailable(why.into()))
}

/// Releases each counter's unused range by lowering its high-water mark, unless another sidecar has
/// reserved above the range. `reserve` is the reserve size to store.
///
/// Only one compare-and-swap is attempted. If it does not clearly succeed, the ranges are
/// forfeited. A retry would be unsafe, because the first write may have been applied and another
/// sidecar may since have reserved the same indexes.
pub(super) fn release_ranges(
    journal: &dyn Journal,
    ranges: &[UnusedRange],
    reserve: u32,
) -> Result<(), StoreError> {
    let (stored, revision) = journal.read_marks()?;
    let new_mark = |(counter, range): (usize, &UnusedRange)| {
        let mark = stored.as_ref().map_or(0, |stored| stored.positions[counter]);
        if mark == range.end { range.start } else { mark.max(range.start) }
    };
    let positions = ranges.iter().enumerate().map(new_mark).collect();
    let is_released = journal.compare_and_swap(revision, &HighWaterMarks { positions, reserve })?;
    // A simulation can enable this unsafe retry, to check that the resulting fault is detected.
    #[cfg(all(test, feature = "sidecar"))]
    if !is_released && crate::threads::simulated::is_reverted("release the indexes only once") {
        return release_ranges(journal, ranges, reserve);
    }
    if !is_released {
        tracing::debug!(
            "the unused SRTP indexes are forfeited, because another write to the store came first"
        );
    }
    Ok(())
}
