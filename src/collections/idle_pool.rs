//! A pool of numbers, such as ROHC CIDs, that allocates the least recently used one first. This
//! gives a handset's stale state for a number as much time as possible to expire.

use std::collections::VecDeque;
use std::ops::Range;

pub(crate) struct IdlePool {
    never_used: Range<u32>,
    released: VecDeque<u32>,
}

impl IdlePool {
    pub fn new(numbers: Range<u32>) -> Self {
        Self { never_used: numbers, released: VecDeque::new() }
    }

    /// Allocates a number, or returns `None` if all are in use.
    pub fn take(&mut self) -> Option<u32> {
        self.never_used.next().or_else(|| self.released.pop_front())
    }

    /// Allocates a specific number, and returns whether that succeeded. Fails if the number is
    /// outside the pool, or if this number or a higher one has ever been allocated.
    pub fn take_unused(&mut self, number: u32) -> bool {
        let is_unused = self.never_used.contains(&number);
        if is_unused {
            // The skipped numbers stay available.
            self.released.extend(self.never_used.start..number);
            self.never_used.start = number + 1;
        }
        is_unused
    }

    pub fn release(&mut self, number: u32) {
        self.released.push_back(number);
    }

    /// Returns how many numbers are available.
    pub fn available_count(&self) -> usize {
        self.never_used.len() + self.released.len()
    }
}
