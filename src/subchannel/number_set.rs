//! Sets of subchannel numbers, kept as ranges because a bearer may have 65,536 of them.

use std::ops::Range;

pub(crate) type NumberSet = rangemap::RangeSet<u32>;

pub(super) fn set_of(ranges: impl IntoIterator<Item = Range<u32>>) -> NumberSet {
    ranges.into_iter().filter(|range| !range.is_empty()).collect()
}

/// Joins consecutive numbers first, which is much quicker than inserting them one by one.
pub(super) fn set_of_numbers(numbers: impl IntoIterator<Item = u32>) -> NumberSet {
    let mut runs = Vec::<Range<u32>>::new();
    for number in numbers {
        match runs.last_mut() {
            Some(run) if run.end == number => run.end += 1,
            _ => runs.push(only(number)),
        }
    }
    set_of(runs)
}

pub(super) fn only(number: u32) -> Range<u32> {
    number..number + 1
}

pub(super) fn size_of_set(set: &NumberSet) -> usize {
    set.iter().map(ExactSizeIterator::len).sum()
}
