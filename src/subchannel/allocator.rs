//! Choosing which of a bearer's subchannels to allocate next, so that handsets of another group are
//! not still tuned to it.
//!
//! A bearer's subchannels are numbered from 0. A subchannel is *vacated* if a group has left it and
//! the Unmap may not have been delivered. The record of a vacated subchannel also stands for that
//! Unmap.
//!
//! After a crash of the host, some subchannels are *quarantined*, because handsets of any group may
//! be tuned to them. To *clear* such a subchannel is to send an Unmap on it for every group of the
//! area that is not being broadcast.

mod snapshot;

pub(super) use snapshot::AllocatorSnapshot;

use super::subchannel_set::{SubchannelSet, only, set_of, size_of_set};
use crate::config::Name;
use crate::wire::subchannel::Subchannel;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

/// An Unmap counts as delivered after this many seconds, because a network fault would have been
/// detected by then.
const DELIVERED_AFTER_SECONDS: u8 = 10;

/// A group and a subchannel, which is all that an Unmap needs. Usually the group has left the
/// subchannel, and the Unmap may not have been delivered. Recovery and snapshots also use this type
/// for subchannels that were still in use.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct VacatedSubchannel {
    pub number: u32,
    pub group: Name,
    pub subchannel: Subchannel,
}

/// A subchannel that no conversation is using.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct FreeSubchannel {
    pub number: u32,
    /// The group that last used the subchannel, or `None` if no group has since mb2u started.
    pub last_group: Option<Name>,
}

/// The allocation state of a bearer's subchannels. Each one is either in use or in one of `unused`,
/// `released`, `withheld` and `quarantined`. Those in `unused` and `released` are free, and the one
/// that has been idle longest is allocated first.
#[derive(Clone)]
pub(super) struct SubchannelAllocator {
    count: u32,
    /// The subchannels that no group has used since mb2u started. They are allocated in order from
    /// `next`, wrapping around.
    unused: SubchannelSet,
    next: u32,
    /// The free subchannels that a group has used, in the order in which they were released.
    released: VecDeque<FreeSubchannel>,
    /// The subchannels that cannot be reused until the Unmap for their last group has been
    /// repeated.
    withheld: Vec<FreeSubchannel>,
    /// The subchannels to which handsets of any group may be tuned, after a crash of the host.
    quarantined: SubchannelSet,
    /// Recently sent Unmaps, oldest first, each with its age in seconds.
    vacated: VecDeque<(VacatedSubchannel, u8)>,
    /// Unmaps that are waiting to be repeated.
    queued_unmaps: VecDeque<VacatedSubchannel>,
    /// The recently cleared subchannels, oldest first, each set with its age in seconds. They are
    /// quarantined again if the Unmaps that cleared them may have been lost.
    cleared: VecDeque<(SubchannelSet, u8)>,
}

impl SubchannelAllocator {
    pub fn new(count: u32) -> Self {
        Self {
            count,
            unused: set_of(Some(0..count)),
            next: 0,
            released: VecDeque::new(),
            withheld: Vec::new(),
            quarantined: SubchannelSet::new(),
            vacated: VecDeque::new(),
            queued_unmaps: VecDeque::new(),
            cleared: VecDeque::new(),
        }
    }

    pub fn free_count(&self) -> usize {
        size_of_set(&self.unused) + self.released.len()
    }

    /// Returns the free subchannels in order of allocation.
    pub fn free_in_order(&self) -> impl Iterator<Item = u32> {
        self.unused_in_order().flatten().chain(self.released.iter().map(|free| free.number))
    }

    fn unused_in_order(&self) -> impl Iterator<Item = Range<u32>> {
        let from_next = self.unused.iter().map(|range| range.start.max(self.next)..range.end);
        let before_next = self.unused.iter().map(|range| range.start..range.end.min(self.next));
        from_next.chain(before_next).filter(|range| !range.is_empty())
    }

    fn first_unused_among(&self, allowed: &SubchannelSet) -> Option<u32> {
        self.unused_in_order().find_map(|unused| {
            let overlap = allowed.overlapping(&unused).next()?;
            Some(overlap.start.max(unused.start))
        })
    }

    pub fn has_free_among(&self, allowed: &SubchannelSet) -> bool {
        self.first_unused_among(allowed).is_some()
            || self.released.iter().any(|free| allowed.contains(&free.number))
    }

    /// Allocates the subchannel in `allowed` that has been idle longest.
    pub fn allocate(&mut self, allowed: &SubchannelSet) -> Option<FreeSubchannel> {
        if let Some(number) = self.first_unused_among(allowed) {
            self.unused.remove(only(number));
            self.start_at(number + 1);
            return Some(FreeSubchannel { number, last_group: None });
        }
        let position = self.released.iter().position(|free| allowed.contains(&free.number))?;
        self.released.remove(position)
    }

    /// Sets the subchannel from which the search for an unused one starts.
    pub fn start_at(&mut self, number: u32) {
        self.next = number % self.count;
    }

    /// Allocates a specific subchannel, if it is free and has not been used since mb2u started.
    /// Returns whether the subchannel was allocated.
    pub fn allocate_if_unused(&mut self, number: u32) -> bool {
        let is_unused = self.unused.contains(&number);
        if is_unused {
            self.unused.remove(only(number));
        }
        is_unused
    }

    /// Withholds a subchannel that `group` had before recovery, unless it is already in use,
    /// withheld or quarantined.
    pub fn withhold_if_unused(&mut self, number: u32, group: &Name) {
        let was_unused = self.allocate_if_unused(number);
        if was_unused {
            self.withheld.push(FreeSubchannel { number, last_group: Some(group.clone()) });
        }
    }

    /// Releases a subchannel that `group` was using. With `withhold`, the subchannel becomes free
    /// only in a later [`Self::release_withheld`].
    pub fn release(&mut self, number: u32, group: &Name, withhold: bool) {
        let free = FreeSubchannel { number, last_group: Some(group.clone()) };
        if withhold { self.withheld.push(free) } else { self.released.push_back(free) }
    }

    /// Returns the Unmaps that may not have been delivered: the recently sent ones and the queued
    /// ones.
    pub fn vacated(&self) -> impl Iterator<Item = &VacatedSubchannel> {
        self.vacated.iter().map(|(vacated, _)| vacated).chain(&self.queued_unmaps)
    }

    /// Records that an Unmap has just been sent for a subchannel.
    pub fn record_vacated(&mut self, vacated: VacatedSubchannel) {
        self.vacated.push_back((vacated, 0));
    }

    /// Records that a group is back on a subchannel that it had left. The earlier Unmap is
    /// forgotten, because repeating it would end the new mapping.
    pub fn record_reoccupied(&mut self, number: u32, group: &Name) {
        let is_other_unmap =
            |vacated: &VacatedSubchannel| (vacated.number, &vacated.group) != (number, group);
        self.vacated.retain(|(vacated, _)| is_other_unmap(vacated));
        self.queued_unmaps.retain(is_other_unmap);
    }

    /// Whether a group other than `group` has recently left the subchannel. If the Unmap was lost,
    /// the other group's handsets are still tuned to the subchannel.
    pub fn was_vacated_by_other_group(&self, number: u32, group: &Name) -> bool {
        self.vacated().any(|vacated| vacated.number == number && vacated.group != *group)
    }

    /// Withholds each released subchannel whose Unmap may not have been delivered.
    pub fn withhold_vacated(&mut self) {
        let vacated: BTreeSet<_> = self.vacated().map(|vacated| vacated.number).collect();
        let is_vacated = |free: &FreeSubchannel| vacated.contains(&free.number);
        self.withheld.extend(self.released.iter().filter(|free| is_vacated(free)).cloned());
        self.released.retain(|free| !is_vacated(free));
    }

    /// Queues an Unmap for repetition. The caller has already withheld its subchannel.
    pub fn queue_unmap(&mut self, vacated: VacatedSubchannel) {
        self.queued_unmaps.push_back(vacated);
    }

    /// Takes the oldest queued Unmap. Call [`Self::record_vacated`] afterwards.
    pub fn take_queued_unmap(&mut self) -> Option<VacatedSubchannel> {
        self.queued_unmaps.pop_front()
    }

    pub fn has_queued_unmaps(&self) -> bool {
        !self.queued_unmaps.is_empty()
    }

    /// Frees each withheld subchannel that has no queued Unmap. Returns whether any was freed.
    pub fn release_withheld(&mut self) -> bool {
        let queued: BTreeSet<_> = self.queued_unmaps.iter().map(|vacated| vacated.number).collect();
        let before = self.released.len();
        let freed = self.withheld.extract_if(.., |free| !queued.contains(&free.number));
        self.released.extend(freed);
        self.released.len() > before
    }

    pub fn quarantined(&self) -> &SubchannelSet {
        &self.quarantined
    }

    /// Quarantines subchannels. None of them may be in use.
    pub fn quarantine(&mut self, subchannels: &SubchannelSet) {
        for range in set_of(Some(0..self.count)).intersection(subchannels) {
            self.unused.remove(range.clone());
            self.quarantined.insert(range);
        }
        self.released.retain(|free| !subchannels.contains(&free.number));
        self.withheld.retain(|free| !subchannels.contains(&free.number));
    }

    /// Frees quarantined subchannels, and remembers them as recently cleared. The caller must have
    /// just cleared them, or must do so before sending anything else on them.
    pub fn free_as_cleared(&mut self, subchannels: SubchannelSet) {
        for range in subchannels.iter() {
            self.quarantined.remove(range.clone());
            self.unused.insert(range.clone());
        }
        self.cleared.push_back((subchannels, 0));
    }

    /// Frees all quarantined subchannels, once no handset can still be tuned to them.
    pub fn end_quarantine(&mut self) {
        self.unused.extend(std::mem::take(&mut self.quarantined));
    }

    /// Removes and returns the record of recently cleared subchannels, whose Unmaps may not have
    /// been delivered.
    pub fn take_recently_cleared(&mut self) -> SubchannelSet {
        self.cleared.drain(..).flat_map(|(subchannels, _)| subchannels).collect()
    }

    /// Returns the subchannels that must be quarantined after a restart.
    pub fn quarantined_or_recently_cleared(&self) -> SubchannelSet {
        let recently_cleared = self.cleared.iter().flat_map(|(subchannels, _)| subchannels.iter());
        self.quarantined.iter().chain(recently_cleared).cloned().collect()
    }

    /// Adds one second to the age of the recently cleared subchannels, and forgets those whose
    /// Unmaps now count as delivered. Returns whether any were forgotten.
    pub fn expire_cleared(&mut self) -> bool {
        let before = self.cleared.len();
        self.cleared.retain_mut(|(_, age)| {
            *age += 1;
            *age < DELIVERED_AFTER_SECONDS
        });
        self.cleared.len() < before
    }

    /// Adds one second to the age of each recently sent Unmap. Removes and returns the Unmaps that
    /// now count as delivered.
    pub fn expire_vacated(&mut self) -> impl Iterator<Item = VacatedSubchannel> {
        for (_, age) in &mut self.vacated {
            *age += 1;
        }
        let delivered = self.vacated.partition_point(|(_, age)| *age >= DELIVERED_AFTER_SECONDS);
        self.vacated.drain(..delivered).map(|(vacated, _)| vacated)
    }

    /// Removes and returns the recently sent Unmaps.
    pub fn take_vacated(&mut self) -> Vec<VacatedSubchannel> {
        self.vacated.drain(..).map(|(vacated, _)| vacated).collect()
    }
}
