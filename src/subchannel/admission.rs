//! Admission control: allocating a subchannel to a conversation (TS 24.380 clause 4.1.3.2), and
//! releasing the subchannel.

use super::allocator::FreeSubchannel;
use super::placement::Placement;
use super::saved::Saved;
use super::{
    Actions, Decision, Mapping, MissingResource, State, SubchannelControl, UnmapReason, Urgency,
    UrgencyCause,
};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::Multiplex;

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
        conversation.hang_time_from = now;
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
            Err(missing) => self.refuse(slot, missing, actions),
        }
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
            let is_equal = self.preemption_priority(victim) == self.preemption_priority(slot);
            let reason = if is_equal { UnmapReason::Yielded } else { UnmapReason::Preempted };
            self.displace(victim, reason, actions);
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
    /// on unicast, Application Paging (TS 24.380 clause 10.2.3.12) precedes the Unmap. A displaced
    /// conversation is not paged, because it usually moves straight to another bearer.
    pub(super) fn end(
        &mut self,
        slot: Slot,
        reason: UnmapReason,
        next: State,
        actions: &mut impl Actions,
    ) {
        let conversation = &mut self.conversations[slot];
        if let Some(mapping) = conversation.mapping {
            let waits_on_unicast = next == State::Waiting && reason != UnmapReason::Displaced;
            if waits_on_unicast || reason == UnmapReason::Unicast {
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
            UnmapReason::Released => {
                self.set_floor_urgency(slot, Urgency::Normal, UrgencyCause::Released, actions)
            }
            _ => {}
        }
        self.enter_state(slot, next);
        self.schedule(slot);
    }

    /// Takes a conversation off its bearer. An `Active` conversation becomes `Waiting`, and keeps
    /// its order of arrival. A conversation in any other state becomes `Idle`. So does one that
    /// yields while nobody has the floor, because it has nothing to wait for.
    pub(super) fn displace(&mut self, slot: Slot, reason: UnmapReason, actions: &mut impl Actions) {
        let conversation = &self.conversations[slot];
        let has_finished = reason == UnmapReason::Yielded && conversation.floor.holders.is_empty();
        if conversation.state != State::Active || has_finished {
            return self.end(slot, reason, State::Idle, actions);
        }
        self.end(slot, reason, State::Waiting, actions);
        self.request_admission(slot);
    }
}
