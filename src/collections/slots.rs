//! Tables indexed by small integers, called slots, so that lookups on the packet path need no
//! hashing.

use std::ops::{Index, IndexMut};

pub(crate) type Slot = u32;

pub(crate) struct Slots<T> {
    values: Vec<Option<T>>,
}

impl<T> Default for Slots<T> {
    fn default() -> Self {
        Self { values: Vec::new() }
    }
}

impl<T> Slots<T> {
    /// Stores a value, and returns the slot's previous value.
    pub fn insert(&mut self, slot: Slot, value: T) -> Option<T> {
        let slot = slot as usize;
        if self.values.len() <= slot {
            self.values.resize_with(slot + 1, || None);
        }
        self.values[slot].replace(value)
    }

    pub fn remove(&mut self, slot: Slot) -> Option<T> {
        self.values.get_mut(slot as usize)?.take()
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&T> {
        self.values.get(slot as usize)?.as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, slot: Slot) -> Option<&mut T> {
        self.values.get_mut(slot as usize)?.as_mut()
    }

    /// Prefetches the first `lines` cache lines of a slot. Does not check whether the slot is in
    /// use, because that check would wait for the memory.
    #[inline]
    pub fn prefetch(&self, slot: Slot, lines: usize) {
        if let Some(value) = self.values.get(slot as usize) {
            super::prefetch(value, lines);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Slot, &T)> {
        (0..).zip(&self.values).filter_map(|(slot, value)| Some((slot, value.as_ref()?)))
    }

    /// Returns one more than the highest slot that has ever been used.
    pub fn end(&self) -> Slot {
        self.values.len() as Slot
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (Slot, &mut T)> {
        (0..).zip(&mut self.values).filter_map(|(slot, value)| Some((slot, value.as_mut()?)))
    }
}

impl<T> Index<Slot> for Slots<T> {
    type Output = T;

    #[inline]
    fn index(&self, slot: Slot) -> &T {
        self.get(slot).expect("an indexed slot must hold a value")
    }
}

impl<T> IndexMut<Slot> for Slots<T> {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        self.get_mut(slot).expect("an indexed slot must hold a value")
    }
}

/// Allocates slots. Released slots are reused first, which keeps the tables dense.
#[derive(Default)]
pub(crate) struct SlotAllocator {
    next: Slot,
    free: Vec<Slot>,
}

impl SlotAllocator {
    pub fn take(&mut self) -> Slot {
        if let Some(slot) = self.free.pop() {
            return slot;
        }
        let slot = self.next;
        self.next += 1;
        slot
    }

    pub fn in_use(&self) -> usize {
        self.next as usize - self.free.len()
    }

    pub fn release(&mut self, slot: Slot) {
        self.free.push(slot);
    }
}
