//! Which worker has each area and port, and under which slot.

use crate::collections::{Slot, SlotAllocator};
use foldhash::HashMap;
use std::hash::Hash;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct WorkerSlot {
    pub worker: usize,
    pub slot: Slot,
}

/// The slots of one table on every worker.
pub(super) struct WorkerSlots(Vec<SlotAllocator>);

impl WorkerSlots {
    pub fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| SlotAllocator::default()).collect())
    }

    pub fn take(&mut self, worker: usize) -> WorkerSlot {
        WorkerSlot { worker, slot: self.0[worker].take() }
    }

    pub fn give_back(&mut self, at: WorkerSlot) {
        self.0[at.worker].give_back(at.slot);
    }

    pub fn least_used_worker(&self) -> usize {
        (0..self.0.len()).min_by_key(|&worker| self.0[worker].in_use()).unwrap_or(0)
    }
}

/// Things that exist for as long as something uses them.
pub(super) struct CountedSlots<K> {
    pub slots: WorkerSlots,
    users: HashMap<K, (WorkerSlot, usize)>,
}

impl<K: Hash + Eq + Clone> CountedSlots<K> {
    pub fn new(workers: usize) -> Self {
        Self { slots: WorkerSlots::new(workers), users: HashMap::default() }
    }

    pub fn get(&self, key: &K) -> Option<WorkerSlot> {
        self.users.get(key).map(|entry| entry.0)
    }

    /// Adds a user, and tells whether it is the first. Then the thing goes to `worker`, or to the
    /// one that has fewest.
    pub fn acquire(&mut self, key: &K, worker: Option<usize>) -> (WorkerSlot, bool) {
        let at = || (self.slots.take(worker.unwrap_or_else(|| self.slots.least_used_worker())), 0);
        let (at, users) = self.users.entry(key.clone()).or_insert_with(at);
        *users += 1;
        (*at, *users == 1)
    }

    /// Removes a user, and gives the slot if that was the last.
    pub fn release(&mut self, key: &K) -> Option<WorkerSlot> {
        let (at, users) = self.users.get_mut(key)?;
        *users -= 1;
        let at = (*users == 0).then_some(*at)?;
        self.users.remove(key);
        self.slots.give_back(at);
        Some(at)
    }
}
