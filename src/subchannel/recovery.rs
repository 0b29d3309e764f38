//! Handsets keep a subchannel until they are told otherwise. This keeps them right through a
//! restart of ours, and through a bearer that cannot be reached.

use super::lanes::Vacated;
use super::pool::{self, Freed};
use super::{Air, Control, Ending, Grant, State, Urgency};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::{Multiplex, Name};

/// A lane that is given back goes last in line. With more free lanes than this, it has not come
/// round to another group between two writes to the disk.
const FEW_LANES: usize = 64;

/// What the last run left on one bearer.
#[derive(Default)]
pub(crate) struct Inheritance {
    pub last_lane: Option<u32>,
    /// Whether more may have been given out than is known.
    pub is_incomplete: bool,
    /// Each with the conversation that had not left it, if there is one.
    pub subchannels: Vec<(Vacated, Option<Slot>)>,
}

/// How the last run left a conversation.
pub(crate) struct Resumed {
    pub is_held: bool,
    pub urgency: Urgency,
    pub takens: Vec<Vec<u8>>,
}

impl Control {
    /// From now on, subchannels that were left are remembered, and [`Self::age`] must be called.
    /// Until `doubt_until`, handsets may hold any subchannel for a group not mapped in this run.
    pub fn start_remembering(&mut self, doubt_until: Nanos) {
        (self.remembers, self.doubt_until) = (true, doubt_until);
    }

    /// Puts a conversation of the last run on hold, or in line. Follow it with [`Self::inherit`].
    pub fn resume(&mut self, now: Nanos, slot: Slot, from: Resumed, air: &mut impl Air) {
        if self.state(slot) != State::Idle {
            return;
        }
        self.tickets += 1;
        let conversation = &mut self.conversations[slot];
        (conversation.last_input, conversation.ticket) = (now, self.tickets);
        conversation.urgency = from.urgency;
        conversation.inherit_talkers(now, &from.takens);
        if from.is_held {
            conversation.enter(State::Held, air);
        } else {
            self.areas[conversation.area].waiting.insert(conversation.turn(), slot);
            self.unsettled.insert(conversation.area);
            conversation.enter(State::Waiting, air);
        }
        self.arm(slot);
    }

    /// Gives a new bearer's conversations their subchannels back, and unmaps the rest.
    pub fn inherit(&mut self, now: Nanos, bearer: Slot, from: Inheritance, air: &mut impl Air) {
        let stock = &mut self.bearers[bearer];
        // What was given out unrecorded follows the last lane, so this run starts far from there.
        let skipped = if from.is_incomplete { pool::lanes(&stock.config) / 2 } else { 0 };
        stock.lanes.start_at(from.last_lane.map_or(0, |last| last.saturating_add(1)) + skipped);
        let (mut grants, mut left) = (Vec::new(), Vec::new());
        for (place, slot) in from.subchannels {
            match slot.and_then(|slot| Some((slot, self.regrant(bearer, slot, &place)?))) {
                Some((slot, grant)) => {
                    self.conversations[slot].was_mapped = true;
                    grants.push((slot, grant));
                }
                None => left.push(place),
            }
        }
        let is_in_doubt = self.is_in_doubt(now, bearer);
        for place in left {
            air.vacated(bearer, &place);
            air.unmap_vacated(bearer, &place);
            let lanes = &mut self.bearers[bearer].lanes;
            // In doubt, another group may have had it since, so it counts as unused.
            if !is_in_doubt && lanes.reclaim(place.lane) {
                lanes.give_back(place.lane, &place.group, false);
            }
            lanes.note_vacated(place);
        }
        let is_tight = self.bearers[bearer].lanes.free() <= FEW_LANES;
        for (slot, grant) in grants {
            if is_tight {
                self.clear_doubt(now, slot, &grant, air);
            }
            self.occupy(now, slot, grant, air);
        }
    }

    fn regrant(&mut self, bearer: Slot, slot: Slot, place: &Vacated) -> Option<Grant> {
        let (conversation, stock) = (&self.conversations[slot], &mut self.bearers[bearer]);
        let holder = (conversation.rank(), slot);
        let can_return = conversation.state == State::Waiting
            && conversation.area == stock.area
            && !stock.conversations.contains(&holder)
            && stock.suitability(&self.timers, &conversation.demand, Freed::default()).is_ok()
            && place.lane < pool::lanes(&stock.config)
            && stock.subchannel(place.lane) == place.subchannel
            && stock.lanes.reclaim(place.lane);
        can_return
            .then(|| stock.grant(bearer, holder, place.lane, &self.timers, &conversation.demand))
    }

    pub(super) fn is_in_doubt(&self, now: Nanos, bearer: Slot) -> bool {
        now < self.doubt_until && !self.bearers[bearer].is_cleared
    }

    /// Before a subchannel is used, unmaps from it every group that may have had it unrecorded.
    pub(super) fn clear_doubt(
        &mut self,
        now: Nanos,
        slot: Slot,
        grant: &Grant,
        air: &mut impl Air,
    ) {
        if self.is_in_doubt(now, grant.bearer) {
            // Its own handsets are about to get a Map.
            self.conversations[slot].was_mapped = true;
            self.clear(grant.bearer, grant.lane, air);
        }
    }

    fn clear(&mut self, bearer: Slot, lane: u32, air: &mut impl Air) {
        let stock = &mut self.bearers[bearer];
        let (area, subchannel) = (stock.area, stock.subchannel(lane));
        for (_, other) in self.conversations.iter() {
            if other.area == area && !other.was_mapped {
                let group = other.demand.group.clone();
                air.unmap_vacated(bearer, &Vacated { lane, group, subchannel });
                stock.lanes.note_cleared(lane);
            }
        }
        // On a shared floor port, every handset has heard that.
        stock.is_cleared = stock.config.multiplex != Multiplex::None;
    }

    /// A handset that missed its Unmap would hear the next group, so it is told again, unless that
    /// group has waited for the subchannel and so follows the Unmap at once.
    pub(super) fn unmap_last_group(
        &self,
        slot: Slot,
        grant: &Grant,
        group: &Name,
        air: &mut impl Air,
    ) {
        if self.remembers
            && self.state(slot) != State::Waiting
            && !self.is_on_floor_port(grant.bearer, group, grant.floor().port())
            && self.conversations[slot].demand.group != *group
        {
            air.unmap_vacated(grant.bearer, &grant.vacated_by(group));
        }
    }

    pub fn set_reachable(&mut self, now: Nanos, bearer: Slot, is_so: bool, air: &mut impl Air) {
        let stock = &mut self.bearers[bearer];
        stock.is_reachable = is_so;
        self.unsettled.insert(stock.area);
        if is_so { self.repeat_unmaps(bearer, air) } else { self.distrust_unmaps(now, bearer, air) }
    }

    /// The latest Unmaps may be lost, and the link may mend at any moment. So a subchannel that
    /// they were to empty carries nothing until they have been repeated, even if it has been given
    /// out since, as at a start that did not know of the fault.
    fn distrust_unmaps(&mut self, now: Nanos, bearer: Slot, air: &mut impl Air) {
        let (is_in_doubt, stock) = (self.is_in_doubt(now, bearer), &mut self.bearers[bearer]);
        let is_tight = stock.lanes.free() <= FEW_LANES;
        let cleared = if is_tight { stock.lanes.lately_cleared() } else { <_>::default() };
        // One round of Unmaps has stood for all of them.
        let are_all_in_doubt = stock.is_cleared && !cleared.is_empty();
        if are_all_in_doubt || (is_in_doubt && is_tight) {
            stock.lanes.withhold_unused();
        }
        stock.lanes.withhold_vacated();
        for slot in stock.slots().collect::<Vec<_>>() {
            let (conversation, lanes) =
                (&mut self.conversations[slot], &self.bearers[bearer].lanes);
            let Some(Grant { lane, .. }) = conversation.grant else { continue };
            let is_doubted = are_all_in_doubt || cleared.contains(&lane);
            conversation.was_mapped &= !is_doubted;
            if is_doubted || lanes.is_contested(lane, &conversation.demand.group) {
                self.displace(slot, Ending::Displaced, air);
            }
        }
    }

    fn repeat_unmaps(&mut self, bearer: Slot, air: &mut impl Air) {
        for place in self.bearers[bearer].lanes.release_withheld() {
            if !self.is_on_floor_port(bearer, &place.group, place.subchannel.floor_port) {
                air.unmap_vacated(bearer, &place);
            }
        }
        for lane in self.bearers[bearer].lanes.lately_cleared() {
            self.clear(bearer, lane, air);
        }
    }

    fn is_on_floor_port(&self, bearer: Slot, group: &Name, port: u16) -> bool {
        self.bearers[bearer].slots().map(|slot| &self.conversations[slot]).any(|it| {
            it.demand.group == *group && it.grant.is_some_and(|grant| grant.floor().port() == port)
        })
    }

    /// Moves conversations from bearers that cannot be reached to those that can and have room.
    pub(super) fn rescue(&mut self, now: Nanos, area: Slot, air: &mut impl Air) {
        let stocks = self.areas[area].bearers.iter().map(|&bearer| &self.bearers[bearer]);
        let cut_off = stocks.filter(|stock| !stock.is_reachable);
        let mut stranded: Vec<_> = cut_off.flat_map(|stock| stock.slots()).collect();
        stranded.sort_unstable_by_key(|&slot| self.conversations[slot].turn());
        for slot in stranded {
            if self.state(slot) == State::Active
                && self.find_room(now, slot).is_ok_and(|it| self.bearers[it.bearer].is_reachable)
            {
                self.displace(slot, Ending::Displaced, air);
                self.seek_room(now, slot, air);
            }
        }
    }

    /// Call this once a second.
    pub fn age(&mut self, air: &mut impl Air) {
        for (bearer, stock) in self.bearers.iter_mut().filter(|(_, stock)| stock.is_reachable) {
            stock.lanes.age().for_each(|place| air.settled(bearer, &place));
        }
    }
}
