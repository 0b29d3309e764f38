//! Recovery after a restart of mb2u, or after a bearer was unreachable.
//!
//! A handset stays on a subchannel until a Map or an Unmap moves it. For each mapping that handsets
//! may still have, this module either resumes the conversation or unmaps the group. It uses these
//! terms:
//!
//! - A *vacated* subchannel is one that a known group has left, although the Unmap may not have
//!   been delivered. The subchannel is *withheld* from allocation while that Unmap waits to be sent
//!   again.
//! - A *quarantined* subchannel is one that any group may have been using, because a crash of the
//!   host lost the latest records. It is not allocated until the quarantine expires or the
//!   subchannel is cleared.
//! - To *clear* a quarantined subchannel is to send an Unmap on it for every group of the area that
//!   is not being broadcast.
//! - A bearer's *reservation* is the stored set of subchannels that it may allocate next.

use super::allocator::VacatedSubchannel;
use super::bearer::FreedCapacity;
use super::cleanup::fits_in_a_burst;
use super::reservation::Reservation;
use super::saved::{FEW_SUBCHANNELS, NewEntries, Saved, SavedReservation, initial_reservation};
use super::subchannel_set::{SubchannelSet, set_of, set_of_numbers, size_of_set};
use super::{Actions, Mapping, State, SubchannelControl, UnmapReason, Urgency};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::Name;

/// A bearer's state from the previous run, or from before the bearer was reconfigured.
#[derive(Default)]
pub(crate) struct RecoveredBearer {
    /// The number of the subchannel that the bearer allocated most recently.
    pub last_number: Option<u32>,
    pub reservation: Option<SavedReservation>,
    /// Whether this state was read from the store. If so, a crash of the host may have lost the
    /// latest changes.
    pub is_from_store: bool,
    /// The subchannels that handsets may be tuned to, each with the conversation that was still
    /// using it, if any.
    pub subchannels: Vec<(VacatedSubchannel, Option<Slot>)>,
}

impl RecoveredBearer {
    /// Returns the subchannels that a conversation was still using.
    fn in_use(&self) -> SubchannelSet {
        let in_use = self.subchannels.iter().filter(|(_, conversation)| conversation.is_some());
        set_of_numbers(in_use.map(|(subchannel, _)| subchannel.number))
    }
}

/// The state in which the previous run left a conversation.
pub(crate) struct RecoveredConversation {
    /// Whether the conversation was forced to unicast ([`State::Held`]).
    pub is_held: bool,
    pub urgency: Urgency,
    /// The Floor Taken message of each talker who had the floor.
    pub floor_taken_messages: Vec<Vec<u8>>,
}

/// Returns the reservation to assume for state that version 0.1.0 stored, on a bearer with `count`
/// subchannels.
///
/// Version 0.1.0 stored no reservation and could allocate any free subchannel, so all the free ones
/// count as reserved. If few were free, that version may also have reused a subchannel as soon as a
/// conversation left it, so the subchannels that are stored as in use count as reserved too.
fn reservation_of_version_0_1(count: u32, from: &RecoveredBearer) -> SubchannelSet {
    let free: SubchannelSet = from.in_use().gaps(&(0..count)).collect();
    if size_of_set(&free) > FEW_SUBCHANNELS as usize { free } else { set_of(Some(0..count)) }
}

impl SubchannelControl {
    /// Enables the conversation log and the tracking of vacated subchannels. From now on,
    /// [`Self::expire_recovery_records`] must be called once per second. `quarantine_until` is when
    /// the quarantine that follows a crash of the host expires.
    pub fn enable_recovery(&mut self, quarantine_until: Nanos) {
        self.log = NewEntries::enabled();
        self.quarantine_until = quarantine_until;
    }

    /// Restores a conversation of the previous run as `Held`, or as `Waiting` in the admission
    /// queue. Call [`Self::recover_bearer`] afterwards.
    pub fn recover_conversation(&mut self, now: Nanos, slot: Slot, from: RecoveredConversation) {
        if self.state(slot) != State::Idle {
            return;
        }
        self.conversations_started += 1;
        let conversation = &mut self.conversations[slot];
        conversation.last_input = now;
        conversation.arrival_order = self.conversations_started;
        conversation.hang_time_from = now;
        conversation.restart_wait_for_listeners(now);
        conversation.restore_floor_urgency(from.urgency);
        conversation.recover_floor_holders(now, &from.floor_taken_messages);
        if from.is_held {
            self.enter_state(slot, State::Held);
        } else {
            self.enter_state(slot, State::Waiting);
            self.request_admission(slot);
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
        // Decide which conversations resume. Their Maps are sent after the Unmaps below.
        let mut resumed = Vec::new();
        let mut to_unmap = Vec::new();
        for (previous, slot) in from.subchannels {
            let Some(slot) = slot else {
                to_unmap.push(previous);
                continue;
            };
            let mapping = self.restore_mapping(bearer_slot, slot, &previous);
            match mapping {
                Some(mapping) => resumed.push((slot, mapping)),
                None => to_unmap.push(previous),
            }
        }

        for vacated in to_unmap {
            let bearer = &mut self.bearers[bearer_slot];
            self.log.save(|| Saved::subchannel(&bearer.name, &vacated, None));
            bearer.allocator.withhold_if_unused(vacated.number, &vacated.group);
            // A subchannel can have several entries: one for the group that resumes on it, and
            // others for groups that left it earlier.
            let is_in_use = resumed.iter().any(|(_, mapping)| mapping.number == vacated.number);
            self.queue_or_send_unmap(now, bearer_slot, vacated, is_in_use, actions);
        }
        self.send_queued_unmaps(now, bearer_slot, actions);

        let resumed_slots = resumed.iter().map(|&(slot, _)| slot).collect();
        let all_unmaps_sent =
            self.clear_without_pacing(now, bearer_slot, &to_clear, &resumed_slots, actions);
        for (slot, mapping) in resumed {
            self.occupy(now, slot, mapping, actions);
        }
        if !all_unmaps_sent {
            // This displaces the conversations on the subchannels in `to_clear`, and quarantines
            // those subchannels again.
            self.assume_unmaps_lost(bearer_slot, actions);
        }
        self.run_cleanup(now, bearer_slot, actions);
        self.areas_to_admit.insert(self.bearers[bearer_slot].area);
    }

    /// Takes the subchannels that were still in use out of quarantine, so that their conversations
    /// can resume on them. Does nothing unless the bearer is reachable and one burst of Unmaps can
    /// clear them all. Returns the subchannels taken out, which the caller must clear.
    fn lift_quarantine_for_resumed(
        &mut self,
        bearer_slot: Slot,
        from: &RecoveredBearer,
    ) -> SubchannelSet {
        let bearer = &mut self.bearers[bearer_slot];
        let in_use = from.in_use();
        let to_clear: SubchannelSet = in_use.intersection(bearer.allocator.quarantined()).collect();
        let groups = self.areas[bearer.area].conversations.len();
        // A group that resumes is sent a Map, so it needs no Unmap.
        let groups_to_unmap = groups.saturating_sub(size_of_set(&in_use));
        let unmaps = size_of_set(&to_clear) * groups_to_unmap;
        if to_clear.is_empty() || !bearer.is_reachable || !fits_in_a_burst(&bearer.config, unmaps) {
            return SubchannelSet::new();
        }
        // The subchannels are freed before their Unmaps are sent, because only a free subchannel
        // can be allocated to a resuming conversation.
        bearer.allocator.free_as_cleared(to_clear.clone());
        to_clear
    }

    /// Determines which of a bearer's subchannels may be allocated, and which must be quarantined.
    fn recover_reservation(&mut self, now: Nanos, bearer_slot: Slot, from: &RecoveredBearer) {
        let bearer = &mut self.bearers[bearer_slot];
        let layout = bearer.layout;
        let mut to_quarantine = SubchannelSet::new();
        if let Some(saved) = &from.reservation {
            to_quarantine = layout.translate(&saved.in_doubt, &saved.layout);
        }
        let reserved = match (&from.reservation, from.last_number) {
            (Some(saved), _) if saved.layout == layout => saved.reserved.clone(),
            (None, Some(_)) => reservation_of_version_0_1(layout.count, from),
            _ => initial_reservation(layout.count),
        };
        // After a crash, the reserved subchannels must be quarantined. For a stored reservation,
        // `Saved::after_crash` has already put them in `in_doubt`. For a reservation that was only
        // assumed above, they must be added here.
        let was_stored = from.reservation.as_ref().is_some_and(|saved| saved.layout == layout);
        if from.is_from_store && !was_stored {
            to_quarantine.extend(reserved.iter().cloned());
        }
        if now < self.quarantine_until {
            bearer.allocator.quarantine(&to_quarantine);
        }
        let next_number = from.last_number.map_or(0, |last| last.saturating_add(1));
        bearer.allocator.start_at(next_number);
        if self.log.is_enabled() {
            bearer.reservation = Reservation::new(reserved);
        }
    }

    /// Queues an Unmap for the paced clean-up, or sends it now.
    ///
    /// An Unmap can wait only while nothing else is sent to its ports, which withholding the
    /// subchannel normally ensures. So the Unmap is sent now if another conversation has the
    /// subchannel (`is_in_use`), or if a configuration change has moved the subchannel to other
    /// ports.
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
            self.resend_unmap(now, bearer_slot, vacated, actions);
        } else {
            bearer.allocator.queue_unmap(vacated);
        }
    }

    /// Gives a recovered conversation its previous subchannel, without sending a Map.
    /// Returns `None` if the conversation cannot resume there.
    fn restore_mapping(
        &mut self,
        bearer_slot: Slot,
        slot: Slot,
        previous: &VacatedSubchannel,
    ) -> Option<Mapping> {
        let conversation = &self.conversations[slot];
        let bearer = &mut self.bearers[bearer_slot];
        let priority_and_slot = (conversation.preemption_priority(), slot);
        let demand = &conversation.setup.demand;
        let is_waiting_in_area =
            conversation.state == State::Waiting && conversation.area == bearer.area;
        let is_already_on_bearer = bearer.conversations.contains(&priority_and_slot);
        if !is_waiting_in_area || is_already_on_bearer {
            return None;
        }
        let suitability = bearer.suitability(&self.timers, demand, FreedCapacity::ONE_SUBCHANNEL);
        if suitability.is_err() {
            return None;
        }
        let is_subchannel_unchanged = previous.number < bearer.layout.count
            && bearer.subchannel(previous.number) == previous.subchannel;
        if !is_subchannel_unchanged {
            return None;
        }
        let is_allocated = bearer.allocator.allocate_if_unused(previous.number);
        if !is_allocated {
            return None;
        }
        Some(bearer.add_conversation(
            bearer_slot,
            priority_and_slot,
            previous.number,
            &self.timers,
            demand,
        ))
    }

    /// Repeats the Unmap for a subchannel's last group before the subchannel is reused, because a
    /// handset that missed the Unmap would hear the new group. This is skipped if the new
    /// conversation was waiting for the subchannel, since the original Unmap has then only just
    /// been sent.
    pub(super) fn unmap_last_group(
        &self,
        slot: Slot,
        mapping: &Mapping,
        last_group: &Name,
        actions: &mut impl Actions,
    ) {
        let is_recovery_enabled = self.log.is_enabled();
        if !is_recovery_enabled || self.state(slot) == State::Waiting {
            return;
        }
        // If the last group is using this floor control port again, or is about to, the Unmap would
        // end that group's new mapping.
        let is_last_group_back =
            self.is_on_floor_port(mapping.bearer, last_group, mapping.floor().port())
                || self.conversations[slot].group() == last_group;
        if !is_last_group_back {
            actions.unmap_vacated(mapping.bearer, &mapping.vacated_by(last_group));
        }
    }

    /// Records that a bearer has become reachable or unreachable. Unmaps sent shortly before or
    /// during an outage count as lost, and are sent again when the outage ends.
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
            self.requeue_recent_unmaps(now, bearer_slot, actions)
        } else {
            self.assume_unmaps_lost(bearer_slot, actions)
        }
    }

    /// Treats a bearer's recent Unmaps as lost, so that the subchannels on which they were sent
    /// carry nothing until the Unmaps have been repeated.
    ///
    /// The link may recover at any moment, and handsets that missed an Unmap would then hear
    /// another group. mb2u may have reallocated such a subchannel before detecting the fault. In
    /// that case the new conversation is displaced.
    fn assume_unmaps_lost(&mut self, bearer_slot: Slot, actions: &mut impl Actions) {
        let bearer = &mut self.bearers[bearer_slot];
        let recently_cleared = bearer.allocator.take_recently_cleared();
        bearer.cleanup.clearing = None;
        bearer.allocator.withhold_vacated();
        for slot in bearer.slots().collect::<Vec<_>>() {
            let conversation = &self.conversations[slot];
            let Some(Mapping { number, .. }) = conversation.mapping else { continue };
            let allocator = &self.bearers[bearer_slot].allocator;
            let may_reach_other_group = recently_cleared.contains(&number)
                || allocator.was_vacated_by_other_group(number, conversation.group());
            if may_reach_other_group {
                self.displace(slot, UnmapReason::Displaced, actions);
            }
        }
        let bearer = &mut self.bearers[bearer_slot];
        bearer.allocator.quarantine(&recently_cleared);
        bearer.reservation.is_outdated = true;
    }

    /// Queues a bearer's recent Unmaps again after an outage, and starts sending them.
    fn requeue_recent_unmaps(&mut self, now: Nanos, bearer_slot: Slot, actions: &mut impl Actions) {
        let recent_unmaps = self.bearers[bearer_slot].allocator.take_vacated();
        for vacated in recent_unmaps {
            // Any conversation on one of these subchannels was displaced when the fault was
            // detected.
            let is_in_use = false;
            self.queue_or_send_unmap(now, bearer_slot, vacated, is_in_use, actions);
        }
        self.run_cleanup(now, bearer_slot, actions);
    }

    /// Whether the group is currently mapped to a subchannel of this bearer with the floor control
    /// port `port`.
    pub(super) fn is_on_floor_port(&self, bearer_slot: Slot, group: &Name, port: u16) -> bool {
        self.bearers[bearer_slot].slots().any(|slot| {
            let conversation = &self.conversations[slot];
            conversation.group() == group
                && conversation.mapping.is_some_and(|mapping| mapping.floor().port() == port)
        })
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
        let mut to_move: Vec<_> = unreachable.flat_map(|bearer| bearer.slots()).collect();
        to_move.sort_unstable_by_key(|&slot| {
            let is_silent = !self.conversations[slot].has_talker(now);
            self.queue_position(slot, is_silent)
        });
        for slot in to_move {
            if self.state(slot) != State::Active {
                continue;
            }
            let Ok(placement) = self.find_placement(now, slot) else { continue };
            if self.bearers[placement.bearer].is_reachable {
                self.displace(slot, UnmapReason::Displaced, actions);
                self.map_or_wait(now, slot, actions);
            }
        }
    }

    /// Forgets the Unmaps that are now old enough to count as delivered, and ends the quarantine
    /// when it expires. Unreachable bearers are skipped, since their Unmaps are not being
    /// delivered.
    ///
    /// Call this once per second, because it adds one second to each record's age. Call
    /// [`Self::admit_waiting`] afterwards.
    pub fn expire_recovery_records(&mut self, now: Nanos) {
        for (_, bearer) in self.bearers.iter_mut().filter(|(_, bearer)| bearer.is_reachable) {
            for delivered in bearer.allocator.expire_vacated() {
                self.log.forget_subchannel(&bearer.name, &delivered);
            }
            let has_quarantine_expired =
                now >= self.quarantine_until && !bearer.allocator.quarantined().is_empty();
            let mut is_clearing_delivered = false;
            if has_quarantine_expired {
                bearer.allocator.end_quarantine();
                bearer.cleanup.clearing = None;
            } else {
                is_clearing_delivered = bearer.allocator.expire_cleared();
            }
            // Either event shrinks the `in_doubt` set that is stored with the reservation.
            if has_quarantine_expired || is_clearing_delivered {
                bearer.reservation.is_outdated = true;
                self.areas_to_admit.insert(bearer.area);
            }
        }
    }
}
