//! High-water marks from which several sidecars reserve, and the only two ways to change them.
//!
//! A write may be applied although its answer is lost, and may be applied long after it was sent.
//! Raising the marks is safe to repeat, because doing it twice only forfeits indexes. Lowering them
//! is safe only against the version that was read, so it is never worked out a second time.

use super::journal::Marks;
use std::io;
use std::sync::Arc;

/// How often a reservation is tried while other sidecars keep writing first.
const MAX_ATTEMPTS: usize = 64;

/// Identifies one stored value of the marks. Every write gives a new one.
pub(crate) type Revision = i64;

pub(crate) trait SharedMarks {
    fn read(&self) -> io::Result<(Option<Marks>, Revision)>;

    /// Stores `marks` if the stored ones are still those of `revision`, and returns true if that
    /// is known to have happened. After `false` or an error, the write may have been applied all
    /// the same, or may yet be.
    fn compare_and_swap(&self, revision: Revision, marks: &Marks) -> io::Result<bool>;

    /// The marks as they were at most a few seconds ago. This does not wait.
    fn last_seen(&self) -> Option<Marks>;
}

/// The indexes of one counter that a sidecar has reserved and not used.
#[derive(Clone, Copy)]
pub(super) struct UnusedRange {
    pub start: u64,
    pub end: u64,
}

/// For each counter, the higher of two positions.
pub(crate) fn furthest(one: &[u64], other: &[u64]) -> Arc<[u64]> {
    one.iter().zip(other).map(|(one, other)| *one.max(other)).collect()
}

/// Raises the marks to what `wanted` makes of the stored ones. No mark is lowered, whatever
/// `wanted` returns. It is called again each time that another write has come first.
pub(crate) fn raise_marks(
    shared: &dyn SharedMarks,
    mut wanted: impl FnMut(Option<&Marks>) -> Marks,
) -> io::Result<()> {
    for _ in 0..MAX_ATTEMPTS {
        let (stored, revision) = shared.read()?;
        let mut marks = wanted(stored.as_ref());
        if let Some(stored) = &stored {
            marks.positions = furthest(&marks.positions, &stored.positions);
        }
        if stored.as_ref() == Some(&marks) || shared.compare_and_swap(revision, &marks)? {
            return Ok(());
        }
    }
    Err(io::Error::new(
        io::ErrorKind::NotConnected,
        "no indexes could be reserved, because other sidecars kept writing first; try again",
    ))
}

/// Returns each counter's unused range, unless another sidecar has reserved above it.
///
/// There is one compare-and-swap. If it does not clearly succeed, the ranges are forfeited: the
/// write may have been applied, and another sidecar may since have reserved those very indexes.
pub(super) fn release_ranges(
    shared: &dyn SharedMarks,
    ranges: &[UnusedRange],
    reserve: u32,
) -> io::Result<()> {
    let (stored, revision) = shared.read()?;
    let position = |(counter, range): (usize, &UnusedRange)| {
        let mark = stored.as_ref().map_or(0, |stored| stored.positions[counter]);
        if mark == range.end { range.start } else { mark.max(range.start) }
    };
    let positions = ranges.iter().enumerate().map(position).collect();
    shared.compare_and_swap(revision, &Marks { positions, reserve }).map(drop)
}
