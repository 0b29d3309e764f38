//! Which of a bearer's subchannels to give out next, so that no handset is still tuned to it for
//! another group.

mod snapshot;

pub(super) use snapshot::NumbersSnapshot;

use super::number_set::{NumberSet, only, set_of, size_of_set};
use crate::config::Name;
use crate::wire::subchannel::Subchannel;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

/// How many seconds after an Unmap a network fault would have shown.
const DELIVERED_AFTER: u8 = 10;

/// A subchannel that a group has left, and whose Unmap may not have got through.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct VacatedSubchannel {
    pub number: u32,
    pub group: Name,
    pub subchannel: Subchannel,
}

/// A subchannel that nobody has.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct FreeSubchannel {
    pub number: u32,
    /// `None` if it has had none in this run.
    pub last_group: Option<Name>,
}

/// Each subchannel is in use, or is in one of `unused`, `returned`, `withheld` and `quarantined`.
/// The first two are free, and the one that has been idle longest is given out first.
#[derive(Clone)]
pub(super) struct SubchannelNumbers {
    count: u32,
    /// Those that no group has had in this run. They go in order from `next`, wrapping round.
    unused: NumberSet,
    next: u32,
    returned: VecDeque<FreeSubchannel>,
    /// Those that wait until the Unmap for their last group has been repeated.
    withheld: Vec<FreeSubchannel>,
    /// Those that handsets of any group may be tuned to, after a crash of the host.
    quarantined: NumberSet,
    /// Unmaps that were sent lately, oldest first, each with its age in seconds.
    vacated: VecDeque<(VacatedSubchannel, u8)>,
    /// Unmaps that are waiting to be repeated.
    owed: VecDeque<VacatedSubchannel>,
    /// Those that left quarantine lately, oldest first, each with its age in seconds.
    cleared: VecDeque<(NumberSet, u8)>,
}

impl SubchannelNumbers {
    pub fn new(count: u32) -> Self {
        Self {
            count,
            unused: set_of(Some(0..count)),
            next: 0,
            returned: VecDeque::new(),
            withheld: Vec::new(),
            quarantined: NumberSet::new(),
            vacated: VecDeque::new(),
            owed: VecDeque::new(),
            cleared: VecDeque::new(),
        }
    }

    pub fn free(&self) -> usize {
        size_of_set(&self.unused) + self.returned.len()
    }

    /// The free subchannels, in the order in which they are given out.
    pub fn free_in_order(&self) -> impl Iterator<Item = u32> {
        self.unused_in_order().flatten().chain(self.returned.iter().map(|free| free.number))
    }

    fn unused_in_order(&self) -> impl Iterator<Item = Range<u32>> {
        let from_next = self.unused.iter().map(|range| range.start.max(self.next)..range.end);
        let before_next = self.unused.iter().map(|range| range.start..range.end.min(self.next));
        from_next.chain(before_next).filter(|range| !range.is_empty())
    }

    fn first_unused_among(&self, allowed: &NumberSet) -> Option<u32> {
        self.unused_in_order().find_map(|unused| {
            let overlap = allowed.overlapping(&unused).next()?;
            Some(overlap.start.max(unused.start))
        })
    }

    pub fn has_free_among(&self, allowed: &NumberSet) -> bool {
        self.first_unused_among(allowed).is_some()
            || self.returned.iter().any(|free| allowed.contains(&free.number))
    }

    /// Takes the subchannel that has been idle longest, of those that are `allowed`.
    pub fn take(&mut self, allowed: &NumberSet) -> Option<FreeSubchannel> {
        if let Some(number) = self.first_unused_among(allowed) {
            self.unused.remove(only(number));
            self.start_at(number + 1);
            return Some(FreeSubchannel { number, last_group: None });
        }
        let position = self.returned.iter().position(|free| allowed.contains(&free.number))?;
        self.returned.remove(position)
    }

    pub fn start_at(&mut self, number: u32) {
        self.next = number % self.count;
    }

    /// Takes a certain subchannel, if it is free and this run has not had it yet.
    pub fn reclaim(&mut self, number: u32) -> bool {
        let is_unused = self.unused.contains(&number);
        if is_unused {
            self.unused.remove(only(number));
        }
        is_unused
    }

    pub fn give_back(&mut self, number: u32, group: &Name, withhold: bool) {
        let free = FreeSubchannel { number, last_group: Some(group.clone()) };
        if withhold { self.withheld.push(free) } else { self.returned.push_back(free) }
    }

    /// Every subchannel that a group has left and whose Unmap may not have got through.
    pub fn vacated(&self) -> impl Iterator<Item = &VacatedSubchannel> {
        self.vacated.iter().map(|(vacated, _)| vacated).chain(&self.owed)
    }

    /// An Unmap has just been sent for it.
    pub fn note_vacated(&mut self, vacated: VacatedSubchannel) {
        self.vacated.push_back((vacated, 0));
    }

    /// The group is back on that subchannel.
    pub fn note_reoccupied(&mut self, number: u32, group: &Name) {
        let is_another = |it: &VacatedSubchannel| (it.number, &it.group) != (number, group);
        self.vacated.retain(|(vacated, _)| is_another(vacated));
        self.owed.retain(is_another);
    }

    /// Whether another group's handsets are still on the subchannel if the latest Unmaps were lost.
    pub fn is_contested(&self, number: u32, group: &Name) -> bool {
        self.vacated().any(|vacated| vacated.number == number && vacated.group != *group)
    }

    pub fn withhold_vacated(&mut self) {
        let vacated: BTreeSet<_> = self.vacated().map(|vacated| vacated.number).collect();
        let is_vacated = |free: &FreeSubchannel| vacated.contains(&free.number);
        self.withheld.extend(self.returned.iter().filter(|free| is_vacated(free)).cloned());
        self.returned.retain(|free| !is_vacated(free));
    }

    /// Queues an Unmap. The caller has withheld its subchannel.
    pub fn owe(&mut self, vacated: VacatedSubchannel) {
        self.owed.push_back(vacated);
    }

    /// Takes the first Unmap from that queue. Follow it with [`Self::note_vacated`].
    pub fn next_owed(&mut self) -> Option<VacatedSubchannel> {
        self.owed.pop_front()
    }

    pub fn owes_unmaps(&self) -> bool {
        !self.owed.is_empty()
    }

    /// Frees the withheld subchannels for which no Unmap is queued, and tells whether there were any.
    pub fn release_withheld(&mut self) -> bool {
        let owed: BTreeSet<_> = self.owed.iter().map(|vacated| vacated.number).collect();
        let before = self.returned.len();
        self.returned.extend(self.withheld.extract_if(.., |free| !owed.contains(&free.number)));
        self.returned.len() > before
    }

    pub fn quarantined(&self) -> &NumberSet {
        &self.quarantined
    }

    /// None of `numbers` may be in use.
    pub fn quarantine(&mut self, numbers: &NumberSet) {
        for range in set_of(Some(0..self.count)).intersection(numbers) {
            self.unused.remove(range.clone());
            self.quarantined.insert(range);
        }
        self.returned.retain(|free| !numbers.contains(&free.number));
        self.withheld.retain(|free| !numbers.contains(&free.number));
    }

    /// Frees quarantined subchannels on which every group has just been unmapped.
    pub fn note_cleared(&mut self, numbers: NumberSet) {
        for range in numbers.iter() {
            self.quarantined.remove(range.clone());
            self.unused.insert(range.clone());
        }
        self.cleared.push_back((numbers, 0));
    }

    /// Frees all quarantined subchannels, because no handset can be left on them.
    pub fn end_quarantine(&mut self) {
        self.unused.extend(std::mem::take(&mut self.quarantined));
    }

    /// Forgets and returns the subchannels whose clearing Unmaps may not have got through.
    pub fn take_lately_cleared(&mut self) -> NumberSet {
        self.cleared.drain(..).flat_map(|(numbers, _)| numbers).collect()
    }

    /// The subchannels that a later run must quarantine.
    pub fn in_doubt(&self) -> NumberSet {
        let lately_cleared = self.cleared.iter().flat_map(|(numbers, _)| numbers.iter());
        self.quarantined.iter().chain(lately_cleared).cloned().collect()
    }

    /// Call this once a second. Tells whether [`Self::in_doubt`] has changed.
    pub fn age_cleared(&mut self) -> bool {
        let before = self.cleared.len();
        self.cleared.retain_mut(|(_, age)| {
            *age += 1;
            *age < DELIVERED_AFTER
        });
        self.cleared.len() < before
    }

    /// Call this once a second. Returns those whose Unmap must have got through by now.
    pub fn age_vacated(&mut self) -> impl Iterator<Item = VacatedSubchannel> {
        self.vacated.iter_mut().for_each(|(_, age)| *age += 1);
        let delivered = self.vacated.partition_point(|(_, age)| *age >= DELIVERED_AFTER);
        self.vacated.drain(..delivered).map(|(vacated, _)| vacated)
    }

    /// Forgets and returns the Unmaps that were sent lately.
    pub fn take_vacated(&mut self) -> Vec<VacatedSubchannel> {
        self.vacated.drain(..).map(|(vacated, _)| vacated).collect()
    }
}
