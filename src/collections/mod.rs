//! Small containers, and cache prefetching.

mod idle_pool;
mod prefetch;
mod slots;

pub(crate) use idle_pool::IdlePool;
pub(crate) use prefetch::prefetch;
pub(crate) use slots::{Slot, SlotAllocator, Slots};
