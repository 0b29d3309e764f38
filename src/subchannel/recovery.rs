//! Handsets keep a subchannel until they are told otherwise. This keeps them right through a
//! restart of ours, and through a bearer that cannot be reached.

use super::bearer::FreedRoom;
use super::cleanup::fits_in_a_burst;
use super::number_set::{NumberSet, set_of, set_of_numbers, size_of_set};
use super::numbers::VacatedSubchannel;
use super::reservation::Reservation;
use super::saved::{FEW_SUBCHANNELS, NewEntries, Saved, SavedReservation, initial_reservation};
use super::{Actions, Mapping, State, SubchannelControl, UnmapReason, Urgency};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::Name;

/// What the last run, or an earlier version of the same bearer, left on a bearer.
#[derive(Default)]
pub(crate) struct RecoveredBearer {
    pub last_number: Option<u32>,
    pub reservation: Option<SavedReservation>,
    /// Whether this comes from the store, and so may lack what a crash of the host has lost.
    pub is_from_store: bool,
    /// Each with the conversation that had not left it, if there is one.
    pub subchannels: Vec<(VacatedSubchannel, Option<Slot>)>,
}

impl RecoveredBearer {
    /// The subchannels that a conversation had not left.
    fn in_use(&self) -> NumberSet {
        let in_use = self.subchannels.iter().filter(|(_, conversation)| conversation.is_some());
        set_of_numbers(in_use.map(|(subchannel, _)| subchannel.number))
    }
}

/// How the last run left a conversation.
pub(crate) struct RecoveredConversation {
    pub is_held: bool,
    pub urgency: Urgency,
    pub takens: Vec<Vec<u8>>,
}

/// Release 093dfd9 stored no reservation, and gave out any free subchannel. One that it has stored
/// as in use went to no other group, unless it had so few that it came round at once.
fn implied_by_last_release(count: u32, from: &RecoveredBearer) -> NumberSet {
    let free: NumberSet = from.in_use().gaps(&(0..count)).collect();
    if size_of_set(&free) > FEW_SUBCHANNELS as usize { free } else { set_of(Some(0..count)) }
}

impl SubchannelControl {
    /// From now on, subchannels that were left are remembered, and [`Self::age`] must be called.
    /// `doubt_until` is when the quarantine that follows a crash of the host expires.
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
        conversation.set_urgency(from.urgency);
        conversation.recover_floor_holders(now, &from.takens);
        if from.is_held {
            self.enter(slot, State::Held);
        } else {
            conversation.refusal_reported = false;
            self.areas[conversation.area].join_line(slot, conversation);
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
        self.recover_reservation(now, bearer_slot, &from);
        let to_clear = self.lift_quarantine_for_resumed(bearer_slot, &from);
        let (mut mappings, mut left) = (Vec::new(), Vec::new());
        for (vacated, slot) in from.subchannels {
            match slot.and_then(|slot| Some((slot, self.remap(bearer_slot, slot, &vacated)?))) {
                Some(mapping) => mappings.push(mapping),
                None => left.push(vacated),
            }
        }
        for vacated in left {
            let bearer = &mut self.bearers[bearer_slot];
            self.log.save(|| Saved::subchannel(&bearer.name, &vacated, None));
            if bearer.numbers.reclaim(vacated.number) {
                bearer.numbers.give_back(vacated.number, &vacated.group, true);
            }
            let is_resumed = mappings.iter().any(|(_, mapping)| mapping.number == vacated.number);
            self.owe_unmap(now, bearer_slot, vacated, is_resumed, actions);
        }
        self.repeat_owed_unmaps(now, bearer_slot, actions);
        let resumed = mappings.iter().map(|&(slot, _)| slot).collect();
        let is_cleared = self.clear_at_once(now, bearer_slot, &to_clear, &resumed, actions);
        for (slot, mapping) in mappings {
            self.occupy(now, slot, mapping, actions);
        }
        if !is_cleared {
            self.distrust_unmaps(bearer_slot, actions);
        }
        self.clean_up(now, bearer_slot, actions);
        self.unsettled.insert(self.bearers[bearer_slot].area);
    }

    /// Lets the last run's conversations keep their quarantined subchannels, if clearing those
    /// takes no time. Returns the subchannels, which the caller must then clear.
    fn lift_quarantine_for_resumed(
        &mut self,
        bearer_slot: Slot,
        from: &RecoveredBearer,
    ) -> NumberSet {
        let bearer = &mut self.bearers[bearer_slot];
        let in_use = from.in_use();
        let numbers: NumberSet = in_use.intersection(bearer.numbers.quarantined()).collect();
        let groups = self.areas[bearer.area].conversations.len();
        let unmaps = size_of_set(&numbers) * groups.saturating_sub(size_of_set(&in_use));
        if numbers.is_empty() || !bearer.is_reachable || !fits_in_a_burst(&bearer.config, unmaps) {
            return NumberSet::new();
        }
        bearer.numbers.note_cleared(numbers.clone());
        numbers
    }

    /// Works out which subchannels may be given out, and which must be quarantined.
    fn recover_reservation(&mut self, now: Nanos, bearer_slot: Slot, from: &RecoveredBearer) {
        let bearer = &mut self.bearers[bearer_slot];
        let layout = bearer.layout;
        let mut in_doubt = NumberSet::new();
        if let Some(saved) = &from.reservation {
            in_doubt = layout.translate(&saved.in_doubt, &saved.layout);
        }
        let reserved = match (&from.reservation, from.last_number) {
            (Some(saved), _) if saved.layout == layout => saved.reserved.clone(),
            (None, Some(_)) => implied_by_last_release(layout.count, from),
            _ => initial_reservation(layout.count),
        };
        // A stored reservation was added to `in_doubt` when the crash was found.
        let was_stored = from.reservation.as_ref().is_some_and(|saved| saved.layout == layout);
        if from.is_from_store && !was_stored {
            in_doubt.extend(reserved.iter().cloned());
        }
        if now < self.doubt_until {
            bearer.numbers.quarantine(&in_doubt);
        }
        bearer.numbers.start_at(from.last_number.map_or(0, |last| last.saturating_add(1)));
        if self.log.is_on() {
            bearer.reservation = Reservation::new(reserved);
        }
    }

    /// Queues an Unmap for the clean-up. It goes at once if withholding its subchannel would not
    /// keep its ports unused: when that is in use, or the bearer's ports have changed.
    fn owe_unmap(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        vacated: VacatedSubchannel,
        is_in_use: bool,
        actions: &mut impl Actions,
    ) {
        let bearer = &mut self.bearers[bearer_slot];
        let ports = (vacated.subchannel.media_port, vacated.subchannel.floor_port);
        if is_in_use || bearer.layout.ports(vacated.number) != ports {
            self.repeat_unmap(now, bearer_slot, vacated, actions);
        } else {
            bearer.numbers.owe(vacated);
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
                .suitability(&self.timers, &conversation.setup.demand, FreedRoom::ONE_SUBCHANNEL)
                .is_ok()
            && vacated.number < bearer.layout.count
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
            self.repeat_unmaps(now, bearer_slot, actions)
        } else {
            self.distrust_unmaps(bearer_slot, actions)
        }
    }

    /// The latest Unmaps may be lost, and the link may mend at any moment. So a subchannel that
    /// they were to empty carries nothing until they have been repeated, even if it has been given
    /// out since, as at a start that did not know of the fault.
    fn distrust_unmaps(&mut self, bearer_slot: Slot, actions: &mut impl Actions) {
        let bearer = &mut self.bearers[bearer_slot];
        let lately_cleared = bearer.numbers.take_lately_cleared();
        bearer.cleanup.clearing = None;
        bearer.numbers.withhold_vacated();
        for slot in bearer.slots().collect::<Vec<_>>() {
            let conversation = &self.conversations[slot];
            let Some(Mapping { number, .. }) = conversation.mapping else { continue };
            if lately_cleared.contains(&number)
                || self.bearers[bearer_slot].numbers.is_contested(number, conversation.group())
            {
                self.displace(slot, UnmapReason::Displaced, actions);
            }
        }
        let bearer = &mut self.bearers[bearer_slot];
        bearer.numbers.quarantine(&lately_cleared);
        bearer.reservation.is_outdated = true;
    }

    fn repeat_unmaps(&mut self, now: Nanos, bearer_slot: Slot, actions: &mut impl Actions) {
        for vacated in self.bearers[bearer_slot].numbers.take_vacated() {
            // A conversation that had such a subchannel was displaced when the fault was found.
            self.owe_unmap(now, bearer_slot, vacated, false, actions);
        }
        self.clean_up(now, bearer_slot, actions);
    }

    pub(super) fn is_on_floor_port(&self, bearer_slot: Slot, group: &Name, port: u16) -> bool {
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

    /// Call this once a second, and follow it with [`Self::settle`].
    pub fn age(&mut self, now: Nanos) {
        for (_, bearer) in self.bearers.iter_mut().filter(|(_, bearer)| bearer.is_reachable) {
            for vacated in bearer.numbers.age_vacated() {
                self.log.settle(&bearer.name, &vacated);
            }
            if now >= self.doubt_until && !bearer.numbers.quarantined().is_empty() {
                bearer.numbers.end_quarantine();
                bearer.cleanup.clearing = None;
            } else if !bearer.numbers.age_cleared() {
                continue;
            }
            bearer.reservation.is_outdated = true;
            self.unsettled.insert(bearer.area);
        }
    }
}
