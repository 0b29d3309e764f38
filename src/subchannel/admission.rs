//! Admission control: allocating a subchannel to a conversation (TS 24.380 clause 4.1.3.2),
//! queueing the conversation when no bearer has capacity, and releasing the subchannel.

use super::allocator::FreeSubchannel;
use super::bearer::FreedCapacity;
use super::preemption::Placement;
use super::saved::Saved;
use super::{
    Actions, Decision, Demand, Mapping, MissingResource, PreemptionPriority, State,
    SubchannelControl, UnmapReason, Urgency,
};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::Multiplex;
use std::ops::Bound::{Excluded, Unbounded};

impl SubchannelControl {
    /// Admits waiting conversations in each area whose capacity may have changed, and moves
    /// conversations off unreachable bearers. Call this after a batch of changes or commands.
    #[inline]
    pub fn admit_waiting(&mut self, now: Nanos, actions: &mut impl Actions) {
        while let Some(area) = self.areas_to_admit.pop_first() {
            self.leave_unreachable_bearers(now, area, actions);
            self.admit_from_queue(now, area, actions);
            for position in 0..self.areas[area].bearers.len() {
                let bearer_slot = self.areas[area].bearers[position];
                self.keep_subchannels_ready(now, bearer_slot);
            }
        }
    }

    /// Tries to admit an area's waiting conversations in queue order, until no more can fit.
    fn admit_from_queue(&mut self, now: Nanos, area: Slot, actions: &mut impl Actions) {
        let mut from = Unbounded;
        // The last priority for which `is_full_for` returned false. Remembering it saves repeating
        // that check until the next admission.
        let mut not_full_at_priority = None;
        while let Some((&position, &slot)) =
            self.areas[area].waiting.range((from, Unbounded)).next()
        {
            from = Excluded(position);
            self.map_or_wait(now, slot, actions);
            // A conversation that was just pre-empted may now be ahead in the queue, so return and
            // let `admit_waiting` start again from the head of the queue.
            if self.areas_to_admit.contains(&area) {
                return;
            }
            let priority = self.conversations[slot].preemption_priority();
            if self.state(slot) != State::Waiting {
                not_full_at_priority = None;
            } else if not_full_at_priority != Some(priority) {
                if self.is_full_for(now, area, priority) {
                    break;
                }
                not_full_at_priority = Some(priority);
            }
        }
        // Report a refusal for each conversation that has joined the queue and was not reached
        // above.
        let mut newly_waiting = std::mem::take(&mut self.areas[area].newly_waiting);
        newly_waiting.retain(|&slot| {
            // The slot may have been emptied or reused since the conversation joined the queue.
            let Some(conversation) = self.conversations.get(slot) else { return false };
            conversation.area == area
                && conversation.state == State::Waiting
                && !conversation.refusal_reported
        });
        newly_waiting.sort_unstable_by_key(|&slot| self.conversations[slot].queue_position());
        for slot in newly_waiting {
            let missing = self.find_placement(now, slot).err();
            debug_assert!(
                missing.is_some(),
                "admission stopped although a waiting conversation fits"
            );
            self.queue_as_refused(slot, missing.unwrap_or(MissingResource::Bandwidth), actions);
        }
    }

    /// Whether no conversation of the area could be admitted at this priority, whatever its demand.
    /// If so, none could be admitted at a lower priority either.
    fn is_full_for(&self, now: Nanos, area: Slot, priority: PreemptionPriority) -> bool {
        self.areas[area]
            .demands
            .keys()
            .all(|demand| self.placement_for(now, area, demand, priority).is_err())
    }

    /// Gets subchannels ready for a bearer's next conversations. Renews the reservation, which is
    /// the stored set of subchannels that may be allocated, and schedules the clean-up, which sends
    /// the Unmaps that make subchannels safe to reuse.
    fn keep_subchannels_ready(&mut self, now: Nanos, bearer_slot: Slot) {
        self.renew_reservation(bearer_slot);
        self.schedule_cleanup(now, bearer_slot);
    }

    /// Starts a conversation and its silence timer T15 (TS 24.380 clause 10.2). The state becomes
    /// `Active`, or `Waiting` if no bearer has capacity. A conversation that is `Unmapping` keeps
    /// its subchannel and is mapped again at once, which is mb2u's own rule.
    #[cold]
    pub(super) fn start(&mut self, now: Nanos, slot: Slot, actions: &mut impl Actions) -> State {
        let conversation = &mut self.conversations[slot];
        conversation.last_input = now;
        if let Some(mapping) = conversation.mapping {
            if !self.bearers[mapping.bearer].is_reachable {
                self.areas_to_admit.insert(conversation.area);
            }
            self.activate(now, slot, mapping.bearer, actions);
        } else {
            self.conversations_started += 1;
            conversation.arrival_order = self.conversations_started;
            conversation.refusal_reported = false;
            self.map_or_wait(now, slot, actions);
        }
        self.admit_waiting(now, actions);
        if let Some(mapping) = self.conversations[slot].mapping {
            self.keep_subchannels_ready(now, mapping.bearer);
        }
        self.state(slot)
    }

    pub(super) fn map_or_wait(&mut self, now: Nanos, slot: Slot, actions: &mut impl Actions) {
        let admission = self.admit(now, slot, actions);
        match admission {
            Ok(mapping) => self.occupy(now, slot, mapping, actions),
            Err(missing) => self.queue_as_refused(slot, missing, actions),
        }
    }

    /// Puts a conversation in the admission queue and notifies the server of the refusal, unless
    /// the server has already been notified.
    fn queue_as_refused(
        &mut self,
        slot: Slot,
        missing: MissingResource,
        actions: &mut impl Actions,
    ) {
        let conversation = &mut self.conversations[slot];
        if !conversation.refusal_reported {
            conversation.refusal_reported = true;
            self.areas[conversation.area].waiting.insert(conversation.queue_position(), slot);
            self.enter_state(slot, State::Waiting);
            actions.report(&self.conversations[slot], Decision::Refused(missing));
        }
        self.schedule(slot);
    }

    /// Gives a conversation the mapping that was allocated for it, notifies the server, and sends
    /// the first Map.
    pub(super) fn occupy(
        &mut self,
        now: Nanos,
        slot: Slot,
        mapping: Mapping,
        actions: &mut impl Actions,
    ) {
        let conversation = &mut self.conversations[slot];
        let bearer = &mut self.bearers[mapping.bearer];
        self.areas[conversation.area].waiting.remove(&conversation.queue_position());
        bearer.allocator.record_reoccupied(mapping.number, conversation.group());
        self.mappings_made += 1;
        conversation.mapping = Some(mapping);
        conversation.mapping_order = self.mappings_made;
        conversation.oversize_reported = false;
        conversation.exhaustion_reported = false;
        conversation.setup.shared.set_bearer_unreachable(!bearer.is_reachable);
        conversation.setup.shared.set_tmgi(bearer.config.tmgi());
        self.log.save(|| Saved::last_number(&bearer.name, mapping.number));
        actions.report(conversation, Decision::Mapped);
        self.activate(now, slot, mapping.bearer, actions);
    }

    /// Enters `Active`, sends the first Map and starts the Map repeat timer T16
    /// (TS 24.380 clause 10.2). Then repeats the Floor Taken of each current talker, for the
    /// handsets that the Map brings to the subchannel.
    fn activate(&mut self, now: Nanos, slot: Slot, bearer_slot: Slot, actions: &mut impl Actions) {
        let conversation = &mut self.conversations[slot];
        let config = &self.bearers[bearer_slot].config;
        conversation.shares_media_port = config.multiplex == Multiplex::All;
        // With no earlier deadline to follow, `record_map` starts T16 from now.
        conversation.next_repeat = Nanos::MAX;
        conversation.record_map(now, config.late_entry_ms(&self.timers), &self.timers);
        self.enter_state(slot, State::Active);
        actions.send_maps(bearer_slot, &mut self.conversations, &[slot]);
        self.conversations[slot].repeat_floor_holders(now, actions);
        self.schedule(slot);
    }

    /// Chooses a bearer for a conversation. The first choice is free capacity on a reachable
    /// bearer, the second is pre-empting lower priorities, and the last is free capacity on an
    /// unreachable bearer.
    pub(super) fn find_placement(
        &self,
        now: Nanos,
        slot: Slot,
    ) -> Result<Placement, MissingResource> {
        let conversation = &self.conversations[slot];
        self.placement_for(
            now,
            conversation.area,
            &conversation.setup.demand,
            conversation.preemption_priority(),
        )
    }

    fn placement_for(
        &self,
        now: Nanos,
        area: Slot,
        demand: &Demand,
        priority: PreemptionPriority,
    ) -> Result<Placement, MissingResource> {
        let mut best = None;
        let mut missing = MissingResource::Bearer;
        for &bearer_slot in &self.areas[area].bearers {
            let bearer = &self.bearers[bearer_slot];
            match bearer.suitability(&self.timers, demand, FreedCapacity::default()) {
                Ok(suitability) if best.is_none_or(|(best, _)| suitability < best) => {
                    best = Some((suitability, bearer_slot))
                }
                Ok(_) => {}
                // Keep the reason from the bearer that passed the most checks.
                Err(reason) => missing = missing.max(reason),
            }
        }
        let without_preemption =
            best.map(|(_, bearer_slot)| Placement { bearer: bearer_slot, victims: Vec::new() });
        match without_preemption {
            Some(placement) if self.bearers[placement.bearer].is_reachable => Ok(placement),
            last_resort => {
                let by_preemption = self.placement_by_preemption(now, area, demand, priority);
                by_preemption.or(last_resort).ok_or(missing)
            }
        }
    }

    /// Allocates a subchannel and bandwidth to a conversation, pre-empting others if necessary.
    /// Call [`Self::occupy`] with the result.
    fn admit(
        &mut self,
        now: Nanos,
        slot: Slot,
        actions: &mut impl Actions,
    ) -> Result<Mapping, MissingResource> {
        let Placement { bearer: bearer_slot, victims } = self.find_placement(now, slot)?;
        for victim in victims {
            self.displace(victim, UnmapReason::Preempted, actions);
        }
        let bearer = &mut self.bearers[bearer_slot];
        let conversation = &self.conversations[slot];
        let FreeSubchannel { number, last_group } =
            bearer.allocator.allocate(&bearer.reservation.usable).ok_or(MissingResource::Port)?;
        bearer.reservation.is_outdated = true;
        let priority_and_slot = (conversation.preemption_priority(), slot);
        let mapping = bearer.add_conversation(
            bearer_slot,
            priority_and_slot,
            number,
            &self.timers,
            &conversation.setup.demand,
        );
        if let Some(group) = last_group {
            self.unmap_last_group(slot, &mapping, &group, actions);
        }
        Ok(mapping)
    }

    /// Releases the conversation's subchannel, bandwidth and CIDs, and enters the state `next`
    /// (TS 24.380 clause 10.2).
    ///
    /// Sends one Unmap (TS 24.380 clause 8.4.5), unless the reason is silence, in which case the
    /// Unmaps were already sent when the timers T15 and T17 expired. If the conversation continues
    /// on unicast by command or after pre-emption, Application Paging (TS 24.380 clause 10.2.3.12)
    /// precedes the Unmap.
    pub(super) fn end(
        &mut self,
        slot: Slot,
        reason: UnmapReason,
        next: State,
        actions: &mut impl Actions,
    ) {
        let conversation = &mut self.conversations[slot];
        self.areas[conversation.area].waiting.remove(&conversation.queue_position());
        if let Some(mapping) = conversation.mapping {
            if reason == UnmapReason::Unicast
                || (reason, next) == (UnmapReason::Preempted, State::Waiting)
            {
                actions.send_paging(conversation);
            }
            if reason != UnmapReason::Silence {
                actions.send_unmap(conversation);
            }
            actions.report(conversation, Decision::Unmapped(reason));
            actions.free_cids(conversation);
            conversation.mapping = None;
            let bearer = &mut self.bearers[mapping.bearer];
            bearer.release(
                (conversation.preemption_priority(), slot),
                conversation.group(),
                &mapping,
            );
            if self.log.is_enabled() {
                let vacated = mapping.vacated_by(conversation.group());
                self.log.save(|| Saved::subchannel(&bearer.name, &vacated, None));
                bearer.allocator.record_vacated(vacated);
            }
            self.areas_to_admit.insert(conversation.area);
        }
        match reason {
            UnmapReason::Unicast => conversation.forget_floor_holders(),
            UnmapReason::Released => conversation.set_urgency(Urgency::Normal),
            _ => {}
        }
        self.enter_state(slot, next);
        self.schedule(slot);
    }

    /// Takes a conversation off its bearer. An `Active` conversation becomes `Waiting`, and keeps
    /// its original position in the admission queue. A conversation in any other state becomes
    /// `Idle`.
    pub(super) fn displace(&mut self, slot: Slot, reason: UnmapReason, actions: &mut impl Actions) {
        if self.state(slot) != State::Active {
            return self.end(slot, reason, State::Idle, actions);
        }
        self.end(slot, reason, State::Waiting, actions);
        let conversation = &mut self.conversations[slot];
        conversation.refusal_reported = false;
        self.areas[conversation.area].enqueue(slot, conversation);
    }
}
