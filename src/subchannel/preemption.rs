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
    /// Returns a conversation's pre-emption priority if it is an emergency or is above the lowest
    /// priority on the bearer.
    pub fn elevated_priority_on(
        &self,
        bearer_slot: Slot,
        slot: Slot,
    ) -> Option<PreemptionPriority> {
        let (lowest, _) = self.bearers.get(bearer_slot)?.conversations.first()?;
        Some(self.conversations.get(slot)?.preemption_priority())
            .filter(|priority| priority > lowest || priority.urgency == super::Urgency::Emergency)
    }

    /// Applies a change that may alter a conversation's pre-emption priority, and updates the
    /// collections that are sorted by it. Call [`Self::admit_waiting`] afterwards.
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
            let holders = &mut self.bearers[mapping.bearer].conversations;
            holders.remove(&(old_priority, slot));
            holders.insert((conversation.preemption_priority(), slot));
            self.bearers[mapping.bearer].reservation.is_outdated = true;
        }
        self.areas_to_admit.insert(conversation.area);
    }

    /// Finds the reachable bearer on which pre-empting lower priorities frees enough capacity with
    /// the least harm.
    pub(super) fn placement_by_preemption(
        &self,
        now: Nanos,
        area: Slot,
        demand: &Demand,
        priority: PreemptionPriority,
    ) -> Option<Placement> {
        let bearers = self.areas[area].bearers.iter();
        let placements = bearers.filter_map(|&bearer_slot| {
            let bearer = Some(&self.bearers[bearer_slot]).filter(|bearer| bearer.is_reachable)?;
            let suitability = |freed| bearer.suitability(&self.timers, demand, freed);
            let below = Some(priority);
            let victims =
                self.choose_victims(now, bearer_slot, below, |freed| suitability(freed).is_ok())?;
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
    /// a lower priority are candidates. Returns false, and removes none, if that would not be
    /// enough.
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
    /// silent, then latest to arrive. None is chosen unless it has to leave. Returns `None` if
    /// removing all candidates would not free enough.
    fn choose_victims(
        &self,
        now: Nanos,
        bearer_slot: Slot,
        below: Option<PreemptionPriority>,
        is_enough: impl Fn(FreedCapacity) -> bool,
    ) -> Option<Vec<Slot>> {
        let holders = self.bearers[bearer_slot].conversations.iter();
        let lower = holders.take_while(|(priority, _)| below.is_none_or(|below| *priority < below));
        let mut victims: Vec<_> = lower.map(|&(_, slot)| slot).collect();
        let mut freed = self.freed_by(bearer_slot, &victims);
        if !is_enough(freed) {
            return None;
        }
        victims.sort_unstable_by_key(|&slot| {
            let conversation = &self.conversations[slot];
            Reverse((
                conversation.preemption_priority(),
                conversation.is_talking(now),
                conversation.talks_until.min(now),
                Reverse(conversation.ticket),
            ))
        });
        victims.retain(|&slot| {
            let without = freed - self.freed_by(bearer_slot, &[slot]);
            let must_leave = !is_enough(without);
            freed = if must_leave { freed } else { without };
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
