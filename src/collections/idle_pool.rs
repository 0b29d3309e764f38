//! Numbers handed out longest idle first, so that a handset's stale state has time to fade.

use std::collections::VecDeque;
use std::ops::Range;

pub(crate) struct IdlePool {
    never_used: Range<u32>,
    returned: VecDeque<u32>,
}

impl IdlePool {
    pub fn new(numbers: Range<u32>) -> Self {
        Self { never_used: numbers, returned: VecDeque::new() }
    }

    pub fn take(&mut self) -> Option<u32> {
        self.never_used.next().or_else(|| self.returned.pop_front())
    }

    pub fn give_back(&mut self, number: u32) {
        self.returned.push_back(number);
    }

    pub fn len(&self) -> usize {
        self.never_used.len() + self.returned.len()
    }
}
