//! Pre-emption: choosing which conversations leave a bearer that lacks the capacity for all of
//! them. These rules are mb2u's own, not those of TS 24.380.

use super::bearer::FreedCapacity;
use super::placement::Claim;
use super::{Actions, Conversation, PreemptionPriority, SubchannelControl, UnmapReason};
use crate::clock::Nanos;
use crate::collections::Slot;
use std::cmp::Reverse;

impl SubchannelControl {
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
        let claim = below.map(|priority| Claim { priority, is_talker: false });
        let victims = self.choose_victims(now, bearer_slot, claim, is_enough);
        let Some(victims) = victims else { return false };
        for slot in victims {
            self.displace(slot, reason, actions);
        }
        true
    }

    /// Chooses the conversations to remove from a bearer, least important first. With a `claim`,
    /// only the conversations that must give way to it are candidates. Returns `None` if removing
    /// all candidates would not free enough.
    ///
    /// The lowest priority goes first, then the longest silent, then the one with the fewest
    /// listeners, and then the latest to arrive. But an equal that has finished talking goes before
    /// a lower priority is cut off. It loses nothing, since it can pre-empt that lower priority as
    /// soon as it talks again.
    pub(super) fn choose_victims(
        &self,
        now: Nanos,
        bearer_slot: Slot,
        claim: Option<Claim>,
        is_enough: impl Fn(FreedCapacity) -> bool,
    ) -> Option<Vec<Slot>> {
        let mut candidates = self.candidates(now, bearer_slot, claim);
        if !is_enough(self.freed_by(bearer_slot, &candidates)) {
            return None;
        }
        candidates.sort_unstable_by_key(|&slot| {
            let conversation = &self.conversations[slot];
            (
                conversation.preemption_priority(),
                conversation.is_talking(now),
                conversation.talks_until.min(now),
                conversation.listeners(),
                Reverse(conversation.arrival_order),
            )
        });
        let victims = self.needed_victims(bearer_slot, &candidates, &is_enough);
        let is_cut_off =
            |&slot: &Slot| !self.conversations[slot].has_hang_time_expired(now, &self.timers);
        if !victims.iter().any(is_cut_off) {
            return Some(victims);
        }
        let is_finished_equal = |conversation: &Conversation| {
            claim.is_some_and(|claim| claim.priority == conversation.preemption_priority())
                && conversation.floor.holders.is_empty()
        };
        candidates.sort_by_key(|&slot| !is_finished_equal(&self.conversations[slot]));
        Some(self.needed_victims(bearer_slot, &candidates, &is_enough))
    }

    /// Returns those of `candidates` that must leave, in the same order. As many as possible are
    /// spared, starting from the last. Removing all candidates must free enough.
    fn needed_victims(
        &self,
        bearer_slot: Slot,
        candidates: &[Slot],
        is_enough: impl Fn(FreedCapacity) -> bool,
    ) -> Vec<Slot> {
        let mut freed = self.freed_by(bearer_slot, candidates);
        let mut victims = Vec::new();
        for &slot in candidates.iter().rev() {
            let freed_if_spared = freed - self.freed_by(bearer_slot, &[slot]);
            if is_enough(freed_if_spared) {
                freed = freed_if_spared;
            } else {
                victims.push(slot);
            }
        }
        victims.reverse();
        victims
    }

    /// Returns the conversations on a bearer that must give way to `claim`, or all of them if there
    /// is no claim.
    fn candidates(&self, now: Nanos, bearer_slot: Slot, claim: Option<Claim>) -> Vec<Slot> {
        let bearer = &self.bearers[bearer_slot];
        let Some(claim) = claim else { return bearer.slots().collect() };
        let mut candidates = Vec::new();
        for &(priority, slot) in &bearer.conversations {
            if priority < claim.priority {
                candidates.push(slot);
            } else if priority > claim.priority || !claim.is_talker {
                break;
            } else if self.conversations[slot].has_hang_time_expired(now, &self.timers) {
                candidates.push(slot);
            }
        }
        candidates
    }

    pub(super) fn freed_by(&self, bearer_slot: Slot, victims: &[Slot]) -> FreedCapacity {
        let mappings = victims.iter().filter_map(|&slot| self.conversations[slot].mapping);
        self.bearers[bearer_slot].freed_by(mappings)
    }
}
