//! Pre-emption: choosing which conversations leave a bearer that lacks the capacity for all of
//! them. These rules are mb2u's own, not those of TS 24.380.

use super::bearer::FreedCapacity;
use super::conversation::Conversation;
use super::{Actions, Demand, PreemptionPriority, SubchannelControl, UnmapReason};
use crate::clock::Nanos;
use crate::collections::Slot;
use std::cmp::Reverse;

/// A bearer for a conversation, and the conversations that must be pre-empted from it first.
pub(super) struct Placement {
    pub bearer: Slot,
    pub victims: Vec<Slot>,
}

impl SubchannelControl {
    /// Returns a conversation's pre-emption priority, but only if the conversation is an emergency
    /// or outranks the lowest priority on the bearer.
    pub fn elevated_priority_on(
        &self,
        bearer_slot: Slot,
        slot: Slot,
    ) -> Option<PreemptionPriority> {
        let (lowest, _) = self.bearers.get(bearer_slot)?.conversations.first()?;
        let priority = self.conversations.get(slot)?.preemption_priority();
        let is_elevated = priority > *lowest || priority.urgency == super::Urgency::Emergency;
        is_elevated.then_some(priority)
    }

    /// Applies a change that may alter a conversation's pre-emption priority, and re-sorts the
    /// admission queue and the bearer's conversations. Call [`Self::admit_waiting`] afterwards.
    pub(super) fn reprioritize(&mut self, slot: Slot, change: impl FnOnce(&mut Conversation)) {
        let conversation = &mut self.conversations[slot];
        let old_priority = conversation.preemption_priority();
        let old_position = conversation.queue_position();
        change(conversation);
        if conversation.preemption_priority() == old_priority {
            return;
        }
        let waiting = &mut self.areas[conversation.area].waiting;
        if waiting.remove(&old_position).is_some() {
            waiting.insert(conversation.queue_position(), slot);
        }
        if let Some(mapping) = conversation.mapping {
            let on_bearer = &mut self.bearers[mapping.bearer].conversations;
            on_bearer.remove(&(old_priority, slot));
            on_bearer.insert((conversation.preemption_priority(), slot));
            self.bearers[mapping.bearer].reservation.is_outdated = true;
        }
        self.areas_to_admit.insert(conversation.area);
    }

    /// Finds the reachable bearer on which pre-empting lower priorities frees enough capacity with
    /// the least harm. Harm is compared by the priority of the highest victim, then by whether that
    /// victim is talking, and then by the number of victims.
    pub(super) fn placement_by_preemption(
        &self,
        now: Nanos,
        area: Slot,
        demand: &Demand,
        priority: PreemptionPriority,
    ) -> Option<Placement> {
        let bearers = self.areas[area].bearers.iter();
        let placements = bearers.filter_map(|&bearer_slot| {
            let bearer = &self.bearers[bearer_slot];
            if !bearer.is_reachable {
                return None;
            }
            let suitability = |freed| bearer.suitability(&self.timers, demand, freed);
            let is_enough = |freed| suitability(freed).is_ok();
            let victims = self.choose_victims(now, bearer_slot, Some(priority), is_enough)?;
            let highest_victim = victims.last().map(|&last| &self.conversations[last]);
            let harm = highest_victim.map(|victim| {
                (victim.preemption_priority(), victim.is_talking(now), victims.len())
            });
            let suitability = suitability(self.freed_by(bearer_slot, &victims)).ok()?;
            Some(((harm, suitability), Placement { bearer: bearer_slot, victims }))
        });
        placements.min_by_key(|(cost, _)| *cost).map(|(_, placement)| placement)
    }

    /// Removes conversations until a bearer is within its GBR. With `below`, only conversations of
    /// a lower priority than that are candidates, and they count as pre-empted. Otherwise all
    /// conversations are candidates, and those removed count as displaced. Returns whether the
    /// bearer is now within its GBR. If removing every candidate would not be enough, none is
    /// removed.
    pub(super) fn shrink_to_gbr(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        below: Option<PreemptionPriority>,
        actions: &mut impl Actions,
    ) -> bool {
        let is_enough = |freed| self.bearers[bearer_slot].fits(0, freed);
        if is_enough(FreedCapacity::default()) {
            return true;
        }
        let reason = if below.is_some() { UnmapReason::Preempted } else { UnmapReason::Displaced };
        let victims = self.choose_victims(now, bearer_slot, below, is_enough);
        let Some(victims) = victims else { return false };
        for slot in victims {
            self.displace(slot, reason, actions);
        }
        true
    }

    /// Chooses the conversations to remove from a bearer: lowest priority first, then longest
    /// silent, then latest to arrive. The result is in that order. A candidate stays on the bearer
    /// if removing the other victims frees enough capacity. With `below`, only lower priorities are
    /// candidates. Returns `None` if removing all candidates would not free enough.
    fn choose_victims(
        &self,
        now: Nanos,
        bearer_slot: Slot,
        below: Option<PreemptionPriority>,
        is_enough: impl Fn(FreedCapacity) -> bool,
    ) -> Option<Vec<Slot>> {
        let on_bearer = self.bearers[bearer_slot].conversations.iter();
        let lower =
            on_bearer.take_while(|(priority, _)| below.is_none_or(|below| *priority < below));
        let mut victims: Vec<_> = lower.map(|&(_, slot)| slot).collect();
        let mut freed = self.freed_by(bearer_slot, &victims);
        if !is_enough(freed) {
            return None;
        }
        // Start with every candidate as a victim, and spare as many as possible, most important
        // first.
        victims.sort_unstable_by_key(|&slot| {
            let conversation = &self.conversations[slot];
            Reverse((
                conversation.preemption_priority(),
                conversation.is_talking(now),
                conversation.talks_until.min(now),
                Reverse(conversation.arrival_order),
            ))
        });
        victims.retain(|&slot| {
            let freed_if_spared = freed - self.freed_by(bearer_slot, &[slot]);
            let must_leave = !is_enough(freed_if_spared);
            if !must_leave {
                freed = freed_if_spared;
            }
            must_leave
        });
        victims.reverse();
        Some(victims)
    }

    fn freed_by(&self, bearer_slot: Slot, victims: &[Slot]) -> FreedCapacity {
        let mappings = victims.iter().filter_map(|&slot| self.conversations[slot].mapping);
        self.bearers[bearer_slot].freed_by(mappings)
    }
}
