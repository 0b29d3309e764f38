//! The allocation state of a bearer's subchannels, in the form that is sent to the new process in a
//! take-over.

use super::{FreeSubchannel, SubchannelAllocator, VacatedSubchannel};
use crate::subchannel::subchannel_set::{SubchannelSet, only, set_of, set_of_numbers};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};

/// The serialized form of [`SubchannelAllocator`]. The field names are part of the take-over
/// format. Version 0.1.0 does not know the fields that are marked `#[serde(default)]`.
#[derive(Serialize, Deserialize)]
pub(in crate::subchannel) struct AllocatorSnapshot {
    pub count: u32,
    /// `next`, `unused` and `reclaimed` together encode the subchannels that no group has used:
    /// start with the range that begins at `next` and has the length `unused`, wrapping around, and
    /// remove the subchannels in `reclaimed`. This version of mb2u always writes a range that
    /// covers the whole bearer.
    next: u32,
    unused: u32,
    reclaimed: Vec<u32>,
    /// The allocator's `released` subchannels.
    returned: VecDeque<FreeSubchannel>,
    withheld: Vec<FreeSubchannel>,
    vacated: VecDeque<(VacatedSubchannel, u8)>,
    /// The age in seconds of each recently cleared subchannel.
    cleared: BTreeMap<u32, u8>,
    /// The queued Unmaps.
    #[serde(default)]
    owed: VecDeque<VacatedSubchannel>,
    #[serde(default)]
    quarantined: Option<SubchannelSet>,
}

impl SubchannelAllocator {
    pub fn snapshot(&self) -> AllocatorSnapshot {
        let without_a_group: SubchannelSet = self.unused.union(&self.quarantined).collect();
        let mut cleared = BTreeMap::new();
        for (subchannels, age) in &self.cleared {
            cleared.extend(subchannels.iter().cloned().flatten().map(|number| (number, *age)));
        }
        AllocatorSnapshot {
            count: self.count,
            next: self.next,
            unused: self.count,
            reclaimed: without_a_group.gaps(&(0..self.count)).flatten().collect(),
            returned: self.released.clone(),
            withheld: self.withheld.clone(),
            vacated: self.vacated.clone(),
            cleared,
            owed: self.queued_unmaps.clone(),
            quarantined: Some(self.quarantined.clone()),
        }
    }

    /// Restores the state from a snapshot. A snapshot from version 0.1.0 does not list the
    /// quarantined subchannels. For such a snapshot, `needs_quarantine` says whether to quarantine
    /// every subchannel that no group has used.
    pub fn inherit(from: &AllocatorSnapshot, needs_quarantine: bool) -> Self {
        let end = from.next + from.unused;
        let mut unused =
            set_of([from.next..end.min(from.count), 0..end.saturating_sub(from.count)]);
        for &number in &from.reclaimed {
            unused.remove(only(number));
        }
        // The recently cleared subchannels restart at age 0, which is harmless: they are just
        // remembered for longer.
        let recently_cleared = set_of_numbers(from.cleared.keys().copied());
        let mut cleared = VecDeque::new();
        if !recently_cleared.is_empty() {
            cleared.push_back((recently_cleared, 0));
        }
        let mut allocator = Self {
            count: from.count,
            unused,
            next: from.next,
            released: from.returned.clone(),
            withheld: from.withheld.clone(),
            quarantined: SubchannelSet::new(),
            vacated: from.vacated.clone(),
            queued_unmaps: from.owed.clone(),
            cleared,
        };
        match &from.quarantined {
            Some(quarantined) => allocator.quarantine(quarantined),
            None if needs_quarantine => {
                let free = from.returned.iter().chain(&from.withheld);
                let without_a_group = free.filter(|free| free.last_group.is_none());
                let mut to_quarantine = allocator.unused.clone();
                to_quarantine.extend(without_a_group.map(|free| only(free.number)));
                allocator.quarantine(&to_quarantine);
            }
            None => {}
        }
        allocator
    }
}
