//! Choosing a bearer for a conversation. These rules are mb2u's own, not those of TS 24.380.

use super::bearer::Suitability;
use super::{
    Audience, Conversation, Demand, MissingResource, PreemptionPriority, SubchannelControl,
};
use crate::clock::Nanos;
use crate::collections::Slot;
use std::cmp::Reverse;

/// A bearer for a conversation, and the conversations that must leave that bearer first.
pub(super) struct Placement {
    pub bearer: Slot,
    pub victims: Vec<Slot>,
}

/// What entitles a conversation to the place of another.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Claim {
    /// The conversation may pre-empt those of a lower priority.
    pub priority: PreemptionPriority,
    /// A talker may also take the place of an equal whose hang time has expired.
    pub is_talker: bool,
}

impl Conversation {
    pub(super) fn claim(&self, now: Nanos) -> Claim {
        Claim { priority: self.preemption_priority(), is_talker: self.has_talker(now) }
    }
}

/// The drawbacks of a placement. Lower is better, and the fields are compared from first to last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Drawbacks {
    is_unreachable: bool,
    /// The area has listeners, but none of them hears this bearer.
    is_unheard: bool,
    /// Of the victims whose hang time has not expired: the highest priority, whether that victim is
    /// talking, and how many such victims there are.
    harm: Option<(PreemptionPriority, bool, usize)>,
    listeners: Reverse<u32>,
    /// The highest priority among all victims.
    highest_victim: Option<PreemptionPriority>,
    suitability: Suitability,
}

impl SubchannelControl {
    /// Returns the best placement for a conversation, or what the conversation lacks.
    pub(super) fn find_placement(
        &self,
        now: Nanos,
        slot: Slot,
    ) -> Result<Placement, MissingResource> {
        let conversation = &self.conversations[slot];
        if conversation.lacks_listeners() {
            return Err(MissingResource::Listeners);
        }
        let demand = &conversation.setup.demand;
        let claim = conversation.claim(now);
        self.placement_for(now, conversation.area, demand, claim, &conversation.audience)
    }

    pub(super) fn placement_for(
        &self,
        now: Nanos,
        area: Slot,
        demand: &Demand,
        claim: Claim,
        audience: &Audience,
    ) -> Result<Placement, MissingResource> {
        let mut options = Vec::new();
        let mut full = Vec::new();
        let mut missing = MissingResource::Bearer;
        for &bearer in &self.areas[area].bearers {
            let placement = Placement { bearer, victims: Vec::new() };
            match self.drawbacks_of(now, &placement, demand, audience) {
                Ok(drawbacks) => options.push((drawbacks, placement)),
                Err(reason) => {
                    // Keep the reason from the bearer that passed the most checks.
                    missing = missing.max(reason);
                    full.push(bearer);
                }
            }
        }
        // Making room on a full bearer is pointless if a reachable one with capacity has as many
        // listeners.
        let reachable = options.iter().filter(|(drawbacks, _)| !drawbacks.is_unreachable);
        let listeners_to_beat = reachable.map(|(_, free)| audience.listeners_on(free.bearer)).max();
        full.retain(|&bearer| {
            self.bearers[bearer].is_reachable
                && Some(audience.listeners_on(bearer)) > listeners_to_beat
        });
        for bearer in full {
            let is_enough =
                |freed| self.bearers[bearer].suitability(&self.timers, demand, freed).is_ok();
            let Some(victims) = self.choose_victims(now, bearer, Some(claim), is_enough) else {
                continue;
            };
            let placement = Placement { bearer, victims };
            options.push((self.drawbacks_of(now, &placement, demand, audience)?, placement));
        }
        let best = options.into_iter().min_by_key(|(drawbacks, _)| *drawbacks);
        best.map(|(_, placement)| placement).ok_or(missing)
    }

    /// Returns the drawbacks of a placement, or what the bearer would still lack without the
    /// victims.
    fn drawbacks_of(
        &self,
        now: Nanos,
        Placement { bearer: bearer_slot, victims }: &Placement,
        demand: &Demand,
        audience: &Audience,
    ) -> Result<Drawbacks, MissingResource> {
        let bearer = &self.bearers[*bearer_slot];
        let freed = self.freed_by(*bearer_slot, victims);
        let suitability = bearer.suitability(&self.timers, demand, freed)?;
        let victims = victims.iter().map(|&slot| &self.conversations[slot]);
        let harmed =
            victims.clone().filter(|victim| !victim.has_hang_time_expired(now, &self.timers));
        let worst_harm = harmed
            .clone()
            .map(|victim| (victim.preemption_priority(), victim.is_talking(now)))
            .max();
        let listeners = audience.listeners_on(*bearer_slot);
        Ok(Drawbacks {
            is_unreachable: !bearer.is_reachable,
            is_unheard: listeners == 0 && audience.listeners() > 0,
            harm: worst_harm.map(|(priority, is_talking)| (priority, is_talking, harmed.count())),
            listeners: Reverse(listeners),
            highest_victim: victims.map(Conversation::preemption_priority).max(),
            suitability,
        })
    }
}
