//! Allocates slots in the workers' tables.

use crate::collections::{Slot, SlotAllocator};
use foldhash::HashMap;
use std::hash::Hash;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct WorkerSlot {
    pub worker: usize,
    pub slot: Slot,
}

/// The slot allocators for one kind of table, one per worker.
pub(super) struct WorkerSlots {
    allocators: Vec<SlotAllocator>,
}

impl WorkerSlots {
    pub fn new(workers: usize) -> Self {
        Self { allocators: (0..workers).map(|_| SlotAllocator::default()).collect() }
    }

    pub fn take(&mut self, worker: usize) -> WorkerSlot {
        WorkerSlot { worker, slot: self.allocators[worker].take() }
    }

    pub fn release(&mut self, at: WorkerSlot) {
        self.allocators[at.worker].release(at.slot);
    }

    pub fn least_used_worker(&self) -> usize {
        (0..self.allocators.len())
            .min_by_key(|&worker| self.allocators[worker].in_use())
            .unwrap_or(0)
    }
}

/// Reference-counted slots. A hash key, such as an area's name, keeps its slot until the last
/// reference is released.
pub(super) struct CountedSlots<K> {
    slots: WorkerSlots,
    /// Each key's slot and reference count.
    users: HashMap<K, (WorkerSlot, usize)>,
}

impl<K: Hash + Eq + Clone> CountedSlots<K> {
    pub fn new(workers: usize) -> Self {
        Self { slots: WorkerSlots::new(workers), users: HashMap::default() }
    }

    /// Adds a reference to `key`. The first reference allocates a slot on the worker with the
    /// fewest slots in use.
    pub fn acquire(&mut self, key: &K) -> WorkerSlot {
        let allocate = || (self.slots.take(self.slots.least_used_worker()), 0);
        let (at, users) = self.users.entry(key.clone()).or_insert_with(allocate);
        *users += 1;
        *at
    }

    pub fn release(&mut self, key: &K) {
        let Some((at, users)) = self.users.get_mut(key) else { return };
        *users -= 1;
        if *users == 0 {
            self.slots.release(*at);
            self.users.remove(key);
        }
    }
}
