//! Recovery after a restart of mb2u, or after a bearer was unreachable.
//!
//! A handset stays on a subchannel until a Map or an Unmap moves it. This module restores or clears
//! the mappings that handsets may still have.

use super::bearer::FreedCapacity;
use super::cleanup::fits_in_a_burst;
use super::number_set::{NumberSet, set_of, set_of_numbers, size_of_set};
use super::numbers::VacatedSubchannel;
use super::reservation::Reservation;
use super::saved::{FEW_SUBCHANNELS, NewEntries, Saved, SavedReservation, initial_reservation};
use super::{Actions, Mapping, State, SubchannelControl, UnmapReason, Urgency};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::Name;

/// The state that the previous run, or an earlier configuration of the same bearer, left on a
/// bearer.
#[derive(Default)]
pub(crate) struct RecoveredBearer {
    pub last_number: Option<u32>,
    pub reservation: Option<SavedReservation>,
    /// Whether this state was read from the store, and so may lack changes that a crash of the host
    /// lost.
    pub is_from_store: bool,
    /// The subchannels that handsets may be tuned to, each with the conversation that was still
    /// using it, if any.
    pub subchannels: Vec<(VacatedSubchannel, Option<Slot>)>,
}

impl RecoveredBearer {
    /// Returns the subchannels that a conversation was still using.
    fn in_use(&self) -> NumberSet {
        let in_use = self.subchannels.iter().filter(|(_, conversation)| conversation.is_some());
        set_of_numbers(in_use.map(|(subchannel, _)| subchannel.number))
    }
}

/// The state in which the previous run left a conversation.
pub(crate) struct RecoveredConversation {
    pub is_held: bool,
    pub urgency: Urgency,
    pub takens: Vec<Vec<u8>>,
}

/// Returns the reservation to assume for state that release 093dfd9 stored. That release stored no
/// reservation, and could allocate any free subchannel. A subchannel that it stored as in use
/// cannot have gone to another group, unless so few were free that it was reused at once.
fn reservation_of_older_release(count: u32, from: &RecoveredBearer) -> NumberSet {
    let free: NumberSet = from.in_use().gaps(&(0..count)).collect();
    if size_of_set(&free) > FEW_SUBCHANNELS as usize { free } else { set_of(Some(0..count)) }
}

impl SubchannelControl {
    /// Enables the conversation log and the tracking of vacated subchannels. From now on,
    /// [`Self::age`] must be called. `quarantine_until` is when the quarantine that follows a crash
    /// of the host expires.
    pub fn enable_recovery(&mut self, quarantine_until: Nanos) {
        self.log = NewEntries::on();
        self.quarantine_until = quarantine_until;
    }

    /// Restores a conversation of the previous run as `Held`, or as `Waiting` in the admission
    /// queue. Call [`Self::recover_bearer`] afterwards.
    pub fn recover_conversation(&mut self, now: Nanos, slot: Slot, from: RecoveredConversation) {
        if self.state(slot) != State::Idle {
            return;
        }
        self.tickets += 1;
        let conversation = &mut self.conversations[slot];
        conversation.last_input = now;
        conversation.ticket = self.tickets;
        conversation.set_urgency(from.urgency);
        conversation.recover_floor_holders(now, &from.takens);
        if from.is_held {
            self.enter(slot, State::Held);
        } else {
            conversation.refusal_reported = false;
            self.areas[conversation.area].enqueue(slot, conversation);
            self.areas_to_admit.insert(conversation.area);
            self.enter(slot, State::Waiting);
        }
        self.schedule(slot);
    }

    /// Maps the recovered conversations of a newly added bearer to their previous subchannels, and
    /// sends or queues Unmaps for the other recovered subchannels.
    pub fn recover_bearer(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        from: RecoveredBearer,
        actions: &mut impl Actions,
    ) {
        self.recover_reservation(now, bearer_slot, &from);
        let to_clear = self.lift_quarantine_for_resumed(bearer_slot, &from);
        let mut mappings = Vec::new();
        let mut left = Vec::new();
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
                bearer.numbers.release(vacated.number, &vacated.group, true);
            }
            let is_resumed = mappings.iter().any(|(_, mapping)| mapping.number == vacated.number);
            self.queue_or_send_unmap(now, bearer_slot, vacated, is_resumed, actions);
        }
        self.send_queued_unmaps(now, bearer_slot, actions);
        let resumed = mappings.iter().map(|&(slot, _)| slot).collect();
        let is_cleared = self.clear_at_once(now, bearer_slot, &to_clear, &resumed, actions);
        for (slot, mapping) in mappings {
            self.occupy(now, slot, mapping, actions);
        }
        if !is_cleared {
            self.assume_unmaps_lost(bearer_slot, actions);
        }
        self.clean_up(now, bearer_slot, actions);
        self.areas_to_admit.insert(self.bearers[bearer_slot].area);
    }

    /// Lets the previous run's conversations keep their quarantined subchannels, if the Unmaps that
    /// clear them fit in one burst. Returns those subchannels, which the caller must then clear.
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

    /// Determines which of a bearer's subchannels may be allocated, and which must be quarantined.
    fn recover_reservation(&mut self, now: Nanos, bearer_slot: Slot, from: &RecoveredBearer) {
        let bearer = &mut self.bearers[bearer_slot];
        let layout = bearer.layout;
        let mut in_doubt = NumberSet::new();
        if let Some(saved) = &from.reservation {
            in_doubt = layout.translate(&saved.in_doubt, &saved.layout);
        }
        let reserved = match (&from.reservation, from.last_number) {
            (Some(saved), _) if saved.layout == layout => saved.reserved.clone(),
            (None, Some(_)) => reservation_of_older_release(layout.count, from),
            _ => initial_reservation(layout.count),
        };
        // A stored reservation was added to `in_doubt` when the crash was found.
        let was_stored = from.reservation.as_ref().is_some_and(|saved| saved.layout == layout);
        if from.is_from_store && !was_stored {
            in_doubt.extend(reserved.iter().cloned());
        }
        if now < self.quarantine_until {
            bearer.numbers.quarantine(&in_doubt);
        }
        bearer.numbers.start_at(from.last_number.map_or(0, |last| last.saturating_add(1)));
        if self.log.is_on() {
            bearer.reservation = Reservation::new(reserved);
        }
    }

    /// Queues an Unmap for the clean-up. The Unmap is sent at once if withholding its subchannel
    /// would not keep its ports unused, either because the subchannel is in use or because the
    /// bearer's ports have changed.
    fn queue_or_send_unmap(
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
            bearer.numbers.queue_unmap(vacated);
        }
    }

    fn remap(
        &mut self,
        bearer_slot: Slot,
        slot: Slot,
        vacated: &VacatedSubchannel,
    ) -> Option<Mapping> {
        let conversation = &self.conversations[slot];
        let bearer = &mut self.bearers[bearer_slot];
        let holder = (conversation.preemption_priority(), slot);
        let can_return = conversation.state == State::Waiting
            && conversation.area == bearer.area
            && !bearer.conversations.contains(&holder)
            && bearer
                .suitability(
                    &self.timers,
                    &conversation.setup.demand,
                    FreedCapacity::ONE_SUBCHANNEL,
                )
                .is_ok()
            && vacated.number < bearer.layout.count
            && bearer.subchannel(vacated.number) == vacated.subchannel;
        if !can_return {
            return None;
        }
        let is_reclaimed = bearer.numbers.reclaim(vacated.number);
        is_reclaimed.then(|| {
            bearer.map(
                bearer_slot,
                holder,
                vacated.number,
                &self.timers,
                &conversation.setup.demand,
            )
        })
    }

    /// Repeats the Unmap for a subchannel's previous group before the subchannel is reused, because
    /// a handset that missed the Unmap would hear the new group. This is skipped if the new
    /// conversation was waiting for the subchannel, since the original Unmap has then only just
    /// been sent.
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
        for slot in bearer.slots() {
            self.conversations[slot].setup.shared.set_bearer_unreachable(!is_reachable);
        }
        self.areas_to_admit.insert(bearer.area);
        if is_reachable {
            self.repeat_unmaps(now, bearer_slot, actions)
        } else {
            self.assume_unmaps_lost(bearer_slot, actions)
        }
    }

    /// Handles the possible loss of a bearer's latest Unmaps. The link may recover at any moment,
    /// so a subchannel that they should have cleared must carry nothing until they have been
    /// repeated. That applies even if the subchannel has been allocated since, as happens when mb2u
    /// starts before it has detected the fault.
    fn assume_unmaps_lost(&mut self, bearer_slot: Slot, actions: &mut impl Actions) {
        let bearer = &mut self.bearers[bearer_slot];
        let recently_cleared = bearer.numbers.take_recently_cleared();
        bearer.cleanup.clearing = None;
        bearer.numbers.withhold_vacated();
        for slot in bearer.slots().collect::<Vec<_>>() {
            let conversation = &self.conversations[slot];
            let Some(Mapping { number, .. }) = conversation.mapping else { continue };
            if recently_cleared.contains(&number)
                || self.bearers[bearer_slot].numbers.is_contested(number, conversation.group())
            {
                self.displace(slot, UnmapReason::Displaced, actions);
            }
        }
        let bearer = &mut self.bearers[bearer_slot];
        bearer.numbers.quarantine(&recently_cleared);
        bearer.reservation.is_outdated = true;
    }

    fn repeat_unmaps(&mut self, now: Nanos, bearer_slot: Slot, actions: &mut impl Actions) {
        for vacated in self.bearers[bearer_slot].numbers.take_vacated() {
            // Any conversation on one of these subchannels was displaced when the fault was
            // detected.
            self.queue_or_send_unmap(now, bearer_slot, vacated, false, actions);
        }
        self.clean_up(now, bearer_slot, actions);
    }

    pub(super) fn is_on_floor_port(&self, bearer_slot: Slot, group: &Name, port: u16) -> bool {
        self.bearers[bearer_slot].slots().map(|slot| &self.conversations[slot]).any(
            |conversation| {
                conversation.group() == group
                    && conversation.mapping.is_some_and(|mapping| mapping.floor().port() == port)
            },
        )
    }

    /// Moves active conversations from unreachable bearers to reachable ones that can admit them.
    pub(super) fn leave_unreachable_bearers(
        &mut self,
        now: Nanos,
        area: Slot,
        actions: &mut impl Actions,
    ) {
        let bearers =
            self.areas[area].bearers.iter().map(|&bearer_slot| &self.bearers[bearer_slot]);
        let unreachable = bearers.filter(|bearer| !bearer.is_reachable);
        let mut stranded: Vec<_> = unreachable.flat_map(|bearer| bearer.slots()).collect();
        stranded.sort_unstable_by_key(|&slot| self.conversations[slot].queue_position());
        for slot in stranded {
            if self.state(slot) == State::Active
                && self
                    .find_placement(now, slot)
                    .is_ok_and(|placement| self.bearers[placement.bearer].is_reachable)
            {
                self.displace(slot, UnmapReason::Displaced, actions);
                self.map_or_wait(now, slot, actions);
            }
        }
    }

    /// Expires the records of recent Unmaps, and the quarantine. Call this once per second, and
    /// call [`Self::admit_waiting`] afterwards.
    pub fn age(&mut self, now: Nanos) {
        for (_, bearer) in self.bearers.iter_mut().filter(|(_, bearer)| bearer.is_reachable) {
            for vacated in bearer.numbers.age_vacated() {
                self.log.forget_subchannel(&bearer.name, &vacated);
            }
            if now >= self.quarantine_until && !bearer.numbers.quarantined().is_empty() {
                bearer.numbers.end_quarantine();
                bearer.cleanup.clearing = None;
            } else if !bearer.numbers.age_cleared() {
                continue;
            }
            bearer.reservation.is_outdated = true;
            self.areas_to_admit.insert(bearer.area);
        }
    }
}
