//! Which of a bearer's subchannels to give out next, so that no handset is still tuned to it for
//! another group.

use crate::config::Name;
use crate::wire::subchannel::Subchannel;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// Calls of [`SubchannelNumbers::age`] after which a network fault would have shown.
const SETTLED: u8 = 10;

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

/// Subchannels go longest idle first.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SubchannelNumbers {
    count: u32,
    /// Those not yet given out in this run are `unused` steps from `next`, going round.
    next: u32,
    unused: u32,
    /// Among those, the ones that the last run left in use or vacated.
    reclaimed: BTreeSet<u32>,
    returned: VecDeque<FreeSubchannel>,
    /// Free, but kept back until Unmaps can get through again.
    withheld: Vec<FreeSubchannel>,
    /// Oldest first, each with its age.
    vacated: VecDeque<(VacatedSubchannel, u8)>,
    /// Lately unmapped for every group that may have had them unrecorded, each with its age.
    cleared: BTreeMap<u32, u8>,
}

impl SubchannelNumbers {
    pub fn new(count: u32) -> Self {
        Self {
            count,
            next: 0,
            unused: count,
            reclaimed: BTreeSet::new(),
            returned: VecDeque::new(),
            withheld: Vec::new(),
            vacated: VecDeque::new(),
            cleared: BTreeMap::new(),
        }
    }

    pub fn count(&self) -> u32 {
        self.count
    }

    pub fn vacated(&self) -> impl Iterator<Item = &VacatedSubchannel> {
        self.vacated.iter().map(|(it, _)| it)
    }

    pub fn free(&self) -> usize {
        self.unused as usize - self.reclaimed.len() + self.returned.len()
    }

    /// With `spare_unused`, one that was returned long enough ago comes first.
    pub fn take(&mut self, spare_unused: bool) -> Option<FreeSubchannel> {
        let is_settled =
            |free: &mut FreeSubchannel| self.vacated.iter().all(|(it, _)| it.number != free.number);
        if let Some(free) = self.returned.pop_front_if(|free| spare_unused && is_settled(free)) {
            return Some(free);
        }
        while self.unused > 0 {
            let number = self.next;
            (self.next, self.unused) = ((number + 1) % self.count, self.unused - 1);
            if !self.reclaimed.remove(&number) {
                return Some(FreeSubchannel { number, last_group: None });
            }
        }
        self.returned.pop_front()
    }

    /// Goes on from an earlier run. Call it before any subchannel is taken.
    pub fn start_at(&mut self, number: u32) {
        self.next = number % self.count;
    }

    /// Takes a certain subchannel, if this run has not had it yet.
    pub fn reclaim(&mut self, number: u32) -> bool {
        number < self.count
            && (number + self.count - self.next) % self.count < self.unused
            && self.reclaimed.insert(number)
    }

    pub fn give_back(&mut self, number: u32, group: &Name, withhold: bool) {
        let free = FreeSubchannel { number, last_group: Some(group.clone()) };
        if withhold { self.withheld.push(free) } else { self.returned.push_back(free) }
    }

    pub fn note_vacated(&mut self, vacated: VacatedSubchannel) {
        self.vacated.push_back((vacated, 0));
    }

    /// The group is back on that subchannel.
    pub fn note_reoccupied(&mut self, number: u32, group: &Name) {
        self.vacated.retain(|(it, _)| (it.number, &it.group) != (number, group));
    }

    /// Whether another group's handsets are still on the subchannel if the latest Unmaps were lost.
    pub fn is_contested(&self, number: u32, group: &Name) -> bool {
        self.vacated.iter().any(|(it, _)| it.number == number && it.group != *group)
    }

    pub fn note_cleared(&mut self, number: u32) {
        self.cleared.insert(number, 0);
    }

    pub fn lately_cleared(&self) -> BTreeSet<u32> {
        self.cleared.keys().copied().collect()
    }

    /// Keeps back those that could only be used after clearing them.
    pub fn withhold_unused(&mut self) {
        while self.unused as usize > self.reclaimed.len() {
            let unused = self.take(false);
            self.withheld.extend(unused);
        }
    }

    pub fn withhold_vacated(&mut self) {
        let mut vacated = self.lately_cleared();
        vacated.extend(self.vacated.iter().map(|(it, _)| it.number));
        self.withheld
            .extend(self.returned.iter().filter(|it| vacated.contains(&it.number)).cloned());
        self.returned.retain(|it| !vacated.contains(&it.number));
    }

    /// Frees what was withheld, and gives the Unmaps to send again first.
    pub fn release_withheld(&mut self) -> Vec<VacatedSubchannel> {
        self.returned.extend(self.withheld.drain(..));
        self.vacated.iter_mut().for_each(|(_, age)| *age = 0);
        self.vacated.iter().map(|(it, _)| it.clone()).collect()
    }

    /// Gives those whose Unmap must have got through by now.
    pub fn age(&mut self) -> impl Iterator<Item = VacatedSubchannel> {
        self.cleared.values_mut().for_each(|age| *age += 1);
        self.cleared.retain(|_, age| *age < SETTLED);
        self.vacated.iter_mut().for_each(|(_, age)| *age += 1);
        let settled = self.vacated.partition_point(|(_, age)| *age >= SETTLED);
        self.vacated.drain(..settled).map(|(it, _)| it)
    }

    pub fn forget_vacated(&mut self) -> impl Iterator<Item = VacatedSubchannel> {
        self.vacated.drain(..).map(|(it, _)| it)
    }
}
