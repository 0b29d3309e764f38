//! Handsets keep a subchannel until they are told otherwise. This keeps them right through a
//! restart of ours, and through a bearer that cannot be reached.

use super::bearer::{self, FreedRoom};
use super::numbers::VacatedSubchannel;
use super::saved::{NewEntries, Saved};
use super::{Actions, Mapping, State, SubchannelControl, UnmapReason, Urgency};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::{Multiplex, Name};

/// A subchannel that is given back goes last in line. With more free subchannels than this, it has
/// not come round to another group between two writes to the disk.
const FEW_SUBCHANNELS: usize = 64;

/// What the last run left on one bearer.
#[derive(Default)]
pub(crate) struct RecoveredBearer {
    pub last_number: Option<u32>,
    /// Whether more may have been given out than is known.
    pub is_incomplete: bool,
    /// Each with the conversation that had not left it, if there is one.
    pub subchannels: Vec<(VacatedSubchannel, Option<Slot>)>,
}

/// How the last run left a conversation.
pub(crate) struct RecoveredConversation {
    pub is_held: bool,
    pub urgency: Urgency,
    pub takens: Vec<Vec<u8>>,
}

impl SubchannelControl {
    /// From now on, subchannels that were left are remembered, and [`Self::age`] must be called.
    /// Until `doubt_until`, handsets may hold any subchannel for a group not mapped in this run.
    pub fn start_remembering(&mut self, doubt_until: Nanos) {
        (self.log, self.doubt_until) = (NewEntries::on(), doubt_until);
    }

    /// Puts a conversation of the last run on hold, or in line. Follow it with
    /// [`Self::recover_bearer`].
    pub fn recover_conversation(&mut self, now: Nanos, slot: Slot, from: RecoveredConversation) {
        if self.state(slot) != State::Idle {
            return;
        }
        self.tickets += 1;
        let conversation = &mut self.conversations[slot];
        (conversation.last_input, conversation.ticket) = (now, self.tickets);
        conversation.urgency = from.urgency;
        conversation.recover_floor_holders(now, &from.takens);
        if from.is_held {
            self.enter(slot, State::Held);
        } else {
            self.areas[conversation.area].waiting.insert(conversation.place_in_line(), slot);
            self.unsettled.insert(conversation.area);
            self.enter(slot, State::Waiting);
        }
        self.schedule(slot);
    }

    /// Gives a new bearer's conversations their subchannels back, and unmaps the rest.
    pub fn recover_bearer(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        from: RecoveredBearer,
        actions: &mut impl Actions,
    ) {
        let bearer = &mut self.bearers[bearer_slot];
        // What was given out unrecorded follows the last subchannel, so this run starts far from
        // there.
        let skipped =
            if from.is_incomplete { bearer::subchannel_count(&bearer.config) / 2 } else { 0 };
        bearer
            .numbers
            .start_at(from.last_number.map_or(0, |last| last.saturating_add(1)) + skipped);
        let (mut mappings, mut left) = (Vec::new(), Vec::new());
        for (vacated, slot) in from.subchannels {
            match slot.and_then(|slot| Some((slot, self.remap(bearer_slot, slot, &vacated)?))) {
                Some((slot, mapping)) => {
                    self.conversations[slot].was_mapped = true;
                    mappings.push((slot, mapping));
                }
                None => left.push(vacated),
            }
        }
        let is_in_doubt = self.is_in_doubt(now, bearer_slot);
        for vacated in left {
            self.log.save(|| Saved::subchannel(&self.bearers[bearer_slot].name, &vacated, None));
            actions.unmap_vacated(bearer_slot, &vacated);
            let numbers = &mut self.bearers[bearer_slot].numbers;
            // In doubt, another group may have had it since, so it counts as unused.
            if !is_in_doubt && numbers.reclaim(vacated.number) {
                numbers.give_back(vacated.number, &vacated.group, false);
            }
            numbers.note_vacated(vacated);
        }
        let is_tight = self.bearers[bearer_slot].numbers.free() <= FEW_SUBCHANNELS;
        for (slot, mapping) in mappings {
            if is_tight {
                self.clear_doubt(now, slot, &mapping, actions);
            }
            self.occupy(now, slot, mapping, actions);
        }
    }

    fn remap(
        &mut self,
        bearer_slot: Slot,
        slot: Slot,
        vacated: &VacatedSubchannel,
    ) -> Option<Mapping> {
        let (conversation, bearer) = (&self.conversations[slot], &mut self.bearers[bearer_slot]);
        let holder = (conversation.rank(), slot);
        let can_return = conversation.state == State::Waiting
            && conversation.area == bearer.area
            && !bearer.conversations.contains(&holder)
            && bearer
                .suitability(&self.timers, &conversation.setup.demand, FreedRoom::default())
                .is_ok()
            && vacated.number < bearer::subchannel_count(&bearer.config)
            && bearer.subchannel(vacated.number) == vacated.subchannel
            && bearer.numbers.reclaim(vacated.number);
        can_return.then(|| {
            bearer.map(
                bearer_slot,
                holder,
                vacated.number,
                &self.timers,
                &conversation.setup.demand,
            )
        })
    }

    pub(super) fn is_in_doubt(&self, now: Nanos, bearer_slot: Slot) -> bool {
        now < self.doubt_until && !self.bearers[bearer_slot].is_cleared
    }

    /// Before a subchannel is used, unmaps from it every group that may have had it unrecorded.
    pub(super) fn clear_doubt(
        &mut self,
        now: Nanos,
        slot: Slot,
        mapping: &Mapping,
        actions: &mut impl Actions,
    ) {
        if self.is_in_doubt(now, mapping.bearer) {
            // Its own handsets are about to get a Map.
            self.conversations[slot].was_mapped = true;
            self.clear(mapping.bearer, mapping.number, actions);
        }
    }

    fn clear(&mut self, bearer_slot: Slot, number: u32, actions: &mut impl Actions) {
        let bearer = &mut self.bearers[bearer_slot];
        let (area, subchannel) = (bearer.area, bearer.subchannel(number));
        for (_, other) in self.conversations.iter() {
            if other.area == area && !other.was_mapped {
                let group = other.group().clone();
                actions
                    .unmap_vacated(bearer_slot, &VacatedSubchannel { number, group, subchannel });
                bearer.numbers.note_cleared(number);
            }
        }
        // On a shared floor port, every handset has heard that.
        bearer.is_cleared = bearer.config.multiplex != Multiplex::None;
    }

    /// A handset that missed its Unmap would hear the next group, so it is told again, unless that
    /// group has waited for the subchannel and so follows the Unmap at once.
    pub(super) fn unmap_last_group(
        &self,
        slot: Slot,
        mapping: &Mapping,
        group: &Name,
        actions: &mut impl Actions,
    ) {
        if self.log.is_on()
            && self.state(slot) != State::Waiting
            && !self.is_on_floor_port(mapping.bearer, group, mapping.floor().port())
            && self.conversations[slot].group() != group
        {
            actions.unmap_vacated(mapping.bearer, &mapping.vacated_by(group));
        }
    }

    pub fn set_reachable(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        is_reachable: bool,
        actions: &mut impl Actions,
    ) {
        let bearer = &mut self.bearers[bearer_slot];
        bearer.is_reachable = is_reachable;
        bearer
            .slots()
            .for_each(|slot| self.conversations[slot].setup.shared.set_cut_off(!is_reachable));
        self.unsettled.insert(bearer.area);
        if is_reachable {
            self.repeat_unmaps(bearer_slot, actions)
        } else {
            self.distrust_unmaps(now, bearer_slot, actions)
        }
    }

    /// The latest Unmaps may be lost, and the link may mend at any moment. So a subchannel that
    /// they were to empty carries nothing until they have been repeated, even if it has been given
    /// out since, as at a start that did not know of the fault.
    fn distrust_unmaps(&mut self, now: Nanos, bearer_slot: Slot, actions: &mut impl Actions) {
        let (is_in_doubt, bearer) =
            (self.is_in_doubt(now, bearer_slot), &mut self.bearers[bearer_slot]);
        let is_tight = bearer.numbers.free() <= FEW_SUBCHANNELS;
        let cleared = if is_tight { bearer.numbers.lately_cleared() } else { <_>::default() };
        // One round of Unmaps has stood for all of them.
        let are_all_in_doubt = bearer.is_cleared && !cleared.is_empty();
        if are_all_in_doubt || (is_in_doubt && is_tight) {
            bearer.numbers.withhold_unused();
        }
        bearer.numbers.withhold_vacated();
        for slot in bearer.slots().collect::<Vec<_>>() {
            let (conversation, numbers) =
                (&mut self.conversations[slot], &self.bearers[bearer_slot].numbers);
            let Some(Mapping { number, .. }) = conversation.mapping else { continue };
            let is_doubted = are_all_in_doubt || cleared.contains(&number);
            conversation.was_mapped &= !is_doubted;
            if is_doubted || numbers.is_contested(number, conversation.group()) {
                self.displace(slot, UnmapReason::Displaced, actions);
            }
        }
    }

    fn repeat_unmaps(&mut self, bearer_slot: Slot, actions: &mut impl Actions) {
        for vacated in self.bearers[bearer_slot].numbers.release_withheld() {
            if !self.is_on_floor_port(bearer_slot, &vacated.group, vacated.subchannel.floor_port) {
                actions.unmap_vacated(bearer_slot, &vacated);
            }
        }
        for number in self.bearers[bearer_slot].numbers.lately_cleared() {
            self.clear(bearer_slot, number, actions);
        }
    }

    fn is_on_floor_port(&self, bearer_slot: Slot, group: &Name, port: u16) -> bool {
        self.bearers[bearer_slot].slots().map(|slot| &self.conversations[slot]).any(|it| {
            it.group() == group && it.mapping.is_some_and(|mapping| mapping.floor().port() == port)
        })
    }

    /// Moves conversations from bearers that cannot be reached to those that can and have room.
    pub(super) fn leave_unreachable_bearers(
        &mut self,
        now: Nanos,
        area: Slot,
        actions: &mut impl Actions,
    ) {
        let bearers =
            self.areas[area].bearers.iter().map(|&bearer_slot| &self.bearers[bearer_slot]);
        let cut_off = bearers.filter(|bearer| !bearer.is_reachable);
        let mut stranded: Vec<_> = cut_off.flat_map(|bearer| bearer.slots()).collect();
        stranded.sort_unstable_by_key(|&slot| self.conversations[slot].place_in_line());
        for slot in stranded {
            if self.state(slot) == State::Active
                && self.find_room(now, slot).is_ok_and(|it| self.bearers[it.bearer].is_reachable)
            {
                self.displace(slot, UnmapReason::Displaced, actions);
                self.map_or_wait(now, slot, actions);
            }
        }
    }

    /// Call this once a second.
    pub fn age(&mut self) {
        for (_, bearer) in self.bearers.iter_mut().filter(|(_, bearer)| bearer.is_reachable) {
            bearer.numbers.age().for_each(|vacated| self.log.settle(&bearer.name, &vacated));
        }
    }
}
