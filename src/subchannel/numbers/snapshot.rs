//! The allocation state of a bearer's subchannels, in the form that is sent to the new process in a
//! take-over.

use super::{FreeSubchannel, SubchannelNumbers, VacatedSubchannel};
use crate::subchannel::number_set::{NumberSet, only, set_of, set_of_numbers};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};

/// The serialized form of [`SubchannelNumbers`]. Release 093dfd9 knows only the fields without a
/// default.
#[derive(Serialize, Deserialize)]
pub(in crate::subchannel) struct NumbersSnapshot {
    pub count: u32,
    /// The subchannels that no group has used are the `unused` consecutive numbers from `next`,
    /// wrapping around, except those in `reclaimed`.
    next: u32,
    unused: u32,
    reclaimed: Vec<u32>,
    returned: VecDeque<FreeSubchannel>,
    withheld: Vec<FreeSubchannel>,
    vacated: VecDeque<(VacatedSubchannel, u8)>,
    cleared: BTreeMap<u32, u8>,
    #[serde(default)]
    owed: VecDeque<VacatedSubchannel>,
    #[serde(default)]
    quarantined: Option<NumberSet>,
}

impl SubchannelNumbers {
    pub fn snapshot(&self) -> NumbersSnapshot {
        let without_a_group: NumberSet = self.unused.union(&self.quarantined).collect();
        let mut cleared = BTreeMap::new();
        for (numbers, age) in &self.cleared {
            cleared.extend(numbers.iter().cloned().flatten().map(|number| (number, *age)));
        }
        NumbersSnapshot {
            count: self.count,
            next: self.next,
            unused: self.count,
            reclaimed: without_a_group.gaps(&(0..self.count)).flatten().collect(),
            returned: self.returned.clone(),
            withheld: self.withheld.clone(),
            vacated: self.vacated.clone(),
            cleared,
            owed: self.queued_unmaps.clone(),
            quarantined: Some(self.quarantined.clone()),
        }
    }

    /// Restores the state from a snapshot. If `is_in_doubt` is set and the snapshot has no
    /// `quarantined` field, every subchannel that no group has used is quarantined.
    pub fn inherit(from: &NumbersSnapshot, is_in_doubt: bool) -> Self {
        let end = from.next + from.unused;
        let mut unused =
            set_of([from.next..end.min(from.count), 0..end.saturating_sub(from.count)]);
        for &number in &from.reclaimed {
            unused.remove(only(number));
        }
        let cleared = set_of_numbers(from.cleared.keys().copied());
        let mut numbers = Self {
            count: from.count,
            unused,
            next: from.next,
            returned: from.returned.clone(),
            withheld: from.withheld.clone(),
            quarantined: NumberSet::new(),
            vacated: from.vacated.clone(),
            queued_unmaps: from.owed.clone(),
            cleared: VecDeque::from_iter((!cleared.is_empty()).then_some((cleared, 0))),
        };
        match &from.quarantined {
            Some(quarantined) => numbers.quarantine(quarantined),
            None if is_in_doubt => {
                let free = from.returned.iter().chain(&from.withheld);
                let without_a_group = free.filter(|free| free.last_group.is_none());
                let mut in_doubt = numbers.unused.clone();
                in_doubt.extend(without_a_group.map(|free| only(free.number)));
                numbers.quarantine(&in_doubt);
            }
            None => {}
        }
        numbers
    }
}
