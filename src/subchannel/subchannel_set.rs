//! Sets of subchannel numbers, stored as ranges because a bearer may have 65,536 subchannels.

use std::ops::Range;

pub(crate) type SubchannelSet = rangemap::RangeSet<u32>;

/// Builds a set from ranges, ignoring empty ones.
pub(super) fn set_of(ranges: impl IntoIterator<Item = Range<u32>>) -> SubchannelSet {
    ranges.into_iter().filter(|range| !range.is_empty()).collect()
}

/// Builds a set from single numbers. Consecutive numbers are first joined into ranges, which is
/// much faster than inserting them one by one.
pub(super) fn set_of_numbers(numbers: impl IntoIterator<Item = u32>) -> SubchannelSet {
    let mut runs = Vec::<Range<u32>>::new();
    for number in numbers {
        match runs.last_mut() {
            Some(run) if run.end == number => run.end += 1,
            _ => runs.push(only(number)),
        }
    }
    set_of(runs)
}

/// Returns the range that contains only `number`.
pub(super) fn only(number: u32) -> Range<u32> {
    number..number + 1
}

pub(super) fn size_of_set(set: &SubchannelSet) -> usize {
    set.iter().map(ExactSizeIterator::len).sum()
}
