//! Which worker has each area and port, and under which slot.

use crate::collections::{Slot, SlotAllocator};
use foldhash::HashMap;
use std::hash::Hash;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub worker: usize,
    pub slot: Slot,
}

/// The slots of one table on every worker.
pub(crate) struct Places(Vec<SlotAllocator>);

impl Places {
    pub fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| SlotAllocator::default()).collect())
    }

    pub fn take(&mut self, worker: usize) -> Place {
        Place { worker, slot: self.0[worker].take() }
    }

    pub fn give_back(&mut self, place: Place) {
        self.0[place.worker].give_back(place.slot);
    }

    pub fn least_used_worker(&self) -> usize {
        (0..self.0.len()).min_by_key(|&worker| self.0[worker].in_use()).unwrap_or(0)
    }
}

/// Things that exist for as long as something uses them.
pub(crate) struct Shared<K> {
    pub places: Places,
    users: HashMap<K, (Place, usize)>,
}

impl<K: Hash + Eq + Clone> Shared<K> {
    pub fn new(workers: usize) -> Self {
        Self { places: Places::new(workers), users: HashMap::default() }
    }

    pub fn get(&self, key: &K) -> Option<Place> {
        self.users.get(key).map(|entry| entry.0)
    }

    /// Adds a user, and tells whether it is the first. Then the thing goes to `worker`, or to the
    /// one that has fewest.
    pub fn acquire(&mut self, key: &K, worker: Option<usize>) -> (Place, bool) {
        let place =
            || (self.places.take(worker.unwrap_or_else(|| self.places.least_used_worker())), 0);
        let (place, users) = self.users.entry(key.clone()).or_insert_with(place);
        *users += 1;
        (*place, *users == 1)
    }

    /// Removes a user, and gives the place if that was the last.
    pub fn release(&mut self, key: &K) -> Option<Place> {
        let (place, users) = self.users.get_mut(key)?;
        *users -= 1;
        let place = (*users == 0).then_some(*place)?;
        self.users.remove(key);
        self.places.give_back(place);
        Some(place)
    }
}
