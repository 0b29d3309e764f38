//! A conversation's pre-emption priority, and the changes of urgency that alter it.

use super::{Actions, Conversation, Decision, SubchannelControl, Urgency, UrgencyCause};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::wire::floor::{Floor, FloorKind};

impl Urgency {
    /// Returns the urgency after a floor control message. A Floor Request can raise the urgency but
    /// not lower it. The floor control server's Floor Taken and Floor Idle can do either.
    pub(crate) fn after(self, floor: Floor) -> Self {
        let flagged = match (floor.is_emergency(), floor.is_imminent_peril()) {
            (true, _) => Self::Emergency,
            (_, true) => Self::ImminentPeril,
            _ => Self::Normal,
        };
        match floor.kind {
            FloorKind::Taken | FloorKind::Idle => flagged,
            FloorKind::Request => flagged.max(self),
            FloorKind::ReleaseMultiTalker => self,
        }
    }
}

/// Decides which conversation may pre-empt another. Urgency is compared first, then the call's
/// configured priority, and the higher value wins.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PreemptionPriority {
    pub urgency: Urgency,
    pub priority: u8,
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
        let is_elevated = priority > *lowest || priority.urgency == Urgency::Emergency;
        is_elevated.then_some(priority)
    }

    /// Applies a change that may alter a conversation's pre-emption priority. Re-sorts the
    /// admission queue and the bearer's conversations, and notifies the server if the urgency has
    /// changed. Call [`Self::admit_waiting`] afterwards.
    pub(super) fn reprioritize(
        &mut self,
        slot: Slot,
        cause: UrgencyCause,
        change: impl FnOnce(&mut Conversation),
        actions: &mut impl Actions,
    ) {
        let conversation = &mut self.conversations[slot];
        let old = conversation.preemption_priority();
        change(conversation);
        let new = conversation.preemption_priority();
        if new == old {
            return;
        }
        if new.urgency != old.urgency {
            conversation.setup.shared.set_urgency(new.urgency);
            actions.report(conversation, Decision::UrgencyChanged(cause));
        }
        if let Some(mapping) = conversation.mapping {
            let bearer = &mut self.bearers[mapping.bearer];
            bearer.conversations.remove(&(old, slot));
            bearer.conversations.insert((new, slot));
            bearer.reservation.is_outdated = true;
        }
        self.areas_to_admit.insert(conversation.area);
        self.update_queue(slot);
    }

    /// Sets the urgency that floor control has indicated. Call [`Self::admit_waiting`] afterwards.
    pub(super) fn set_floor_urgency(
        &mut self,
        slot: Slot,
        urgency: Urgency,
        cause: UrgencyCause,
        actions: &mut impl Actions,
    ) {
        self.reprioritize(
            slot,
            cause,
            |conversation| conversation.floor_urgency = urgency,
            actions,
        );
    }

    /// Forgets the urgency that floor control has indicated, if the conversation has ended and its
    /// T15 has expired. An emergency therefore survives a move to unicast, but not silence.
    pub(super) fn forget_old_urgency(
        &mut self,
        now: Nanos,
        slot: Slot,
        actions: &mut impl Actions,
    ) {
        if self.is_over(now, slot) {
            self.set_floor_urgency(slot, Urgency::Normal, UrgencyCause::Silence, actions);
        }
    }
}
