//! The admission queue of an area, in which conversations wait for capacity on a bearer.

use super::placement::Claim;
use super::{
    Actions, Audience, Decision, MissingResource, PreemptionPriority, State, SubchannelControl,
};
use crate::clock::Nanos;
use crate::collections::Slot;
use std::cmp::Reverse;
use std::ops::Bound::{Excluded, Unbounded};

/// The sort key of the admission queue. The fields are compared from first to last, and the lowest
/// key is admitted first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct QueuePosition {
    priority: Reverse<PreemptionPriority>,
    /// Nothing marks the moment at which speech stops. A conversation is therefore queued as a
    /// talker, and is moved back when admission reaches it and finds it silent.
    is_known_silent: bool,
    listeners: Reverse<u32>,
    arrival_order: u64,
}

impl SubchannelControl {
    /// Returns the position that a conversation would have in the admission queue.
    pub(super) fn queue_position(&self, slot: Slot, is_known_silent: bool) -> QueuePosition {
        let conversation = &self.conversations[slot];
        QueuePosition {
            priority: Reverse(conversation.preemption_priority()),
            is_known_silent,
            listeners: Reverse(conversation.audience.listeners()),
            arrival_order: conversation.arrival_order,
        }
    }

    /// Adds a conversation to the admission queue, moves it, or takes it out, to match its state,
    /// priority and audience. A conversation with too few listeners waits outside the queue.
    pub(super) fn update_queue(&mut self, slot: Slot) {
        let conversation = &self.conversations[slot];
        let needs_capacity =
            conversation.state == State::Waiting && !conversation.lacks_listeners();
        let is_known_silent = false;
        let position = needs_capacity.then(|| self.queue_position(slot, is_known_silent));
        self.move_in_queue(slot, position);
    }

    fn move_in_queue(&mut self, slot: Slot, position: Option<QueuePosition>) {
        let conversation = &mut self.conversations[slot];
        let queue = &mut self.areas[conversation.area].waiting;
        if let Some(old) = std::mem::replace(&mut conversation.queued_at, position) {
            queue.remove(&old);
        }
        if let Some(position) = position {
            queue.insert(position, slot);
        }
    }

    /// Call this when a conversation has just become `Waiting`. The next [`Self::admit_waiting`]
    /// then either maps the conversation, or notifies the server of the refusal.
    pub(super) fn request_admission(&mut self, slot: Slot) {
        let conversation = &mut self.conversations[slot];
        conversation.refusal_reported = false;
        self.areas[conversation.area].newly_waiting.push(slot);
        self.areas_to_admit.insert(conversation.area);
    }

    /// Makes a conversation wait on unicast and notifies the server of the refusal, unless the
    /// server has already been notified.
    pub(super) fn refuse(
        &mut self,
        slot: Slot,
        missing: MissingResource,
        actions: &mut impl Actions,
    ) {
        self.conversations[slot].last_missing = missing;
        if !self.conversations[slot].refusal_reported {
            self.conversations[slot].refusal_reported = true;
            self.enter_state(slot, State::Waiting);
            let conversation = &self.conversations[slot];
            let is_area_unreachable = self.are_all_bmscs_unreachable(conversation);
            actions.report(conversation, Decision::Refused { missing, is_area_unreachable });
        }
        self.schedule(slot);
    }

    /// Runs admission again for a `Waiting` conversation that is talking, or is about to. Returns
    /// the conversation's new state.
    ///
    /// Speech triggers this, so hang times need no timers. Admission runs at the start of a talk
    /// burst, and afterwards only when a hang time in the area may have expired.
    #[cold]
    pub(super) fn retry_for_talker(
        &mut self,
        now: Nanos,
        slot: Slot,
        starts_burst: bool,
        actions: &mut impl Actions,
    ) -> State {
        let conversation = &self.conversations[slot];
        let area = conversation.area;
        let may_fit = starts_burst || now >= self.areas[area].next_hang_expiry;
        if may_fit && conversation.queued_at.is_some() {
            self.update_queue(slot);
            self.areas_to_admit.insert(area);
            self.admit_waiting(now, actions);
        }
        self.state(slot)
    }

    /// Tries to admit an area's waiting conversations in queue order, until no more can fit.
    pub(super) fn admit_from_queue(&mut self, now: Nanos, area: Slot, actions: &mut impl Actions) {
        let mut from = Unbounded;
        // The last claim for which `is_full_for` returned false. Remembering it saves repeating
        // that check until the next admission.
        let mut not_full_for = None;
        while let Some((&position, &slot)) =
            self.areas[area].waiting.range((from, Unbounded)).next()
        {
            from = Excluded(position);
            let claim = self.conversations[slot].claim(now);
            if !claim.is_talker && !position.is_known_silent {
                let further_back = QueuePosition { is_known_silent: true, ..position };
                self.move_in_queue(slot, Some(further_back));
                continue;
            }
            self.map_or_wait(now, slot, actions);
            // A conversation that was just pre-empted may now be ahead in the queue, so return and
            // let `admit_waiting` start again from the head of the queue.
            if self.areas_to_admit.contains(&area) {
                return;
            }
            if self.state(slot) != State::Waiting {
                not_full_for = None;
            } else if not_full_for != Some(claim) {
                if self.is_full_for(now, area, claim) {
                    break;
                }
                not_full_for = Some(claim);
            }
        }
        self.report_new_refusals(now, area, actions);
        let is_anyone_waiting = !self.areas[area].waiting.is_empty();
        self.areas[area].next_hang_expiry =
            if is_anyone_waiting { self.next_hang_expiry(now, area) } else { 0 };
    }

    /// Whether no conversation of the area could be admitted with this claim, whatever its demand.
    /// If so, none could be admitted with a weaker claim either.
    fn is_full_for(&self, now: Nanos, area: Slot, claim: Claim) -> bool {
        let mut demands = self.areas[area].demands.keys();
        demands.all(|demand| {
            self.placement_for(now, area, demand, claim, &Audience::default()).is_err()
        })
    }

    /// Reports a refusal for each conversation that has just become `Waiting`, and that admission
    /// did not reach.
    fn report_new_refusals(&mut self, now: Nanos, area: Slot, actions: &mut impl Actions) {
        let mut newly_waiting = std::mem::take(&mut self.areas[area].newly_waiting);
        newly_waiting.retain(|&slot| {
            // The slot may have been emptied or reused since the conversation began to wait.
            let Some(conversation) = self.conversations.get(slot) else { return false };
            conversation.area == area
                && conversation.state == State::Waiting
                && !conversation.refusal_reported
        });
        newly_waiting.sort_by_key(|&slot| self.conversations[slot].queued_at);
        for slot in newly_waiting {
            let missing = self.find_placement(now, slot).err();
            debug_assert!(
                missing.is_some(),
                "admission stopped although a waiting conversation fits"
            );
            self.refuse(slot, missing.unwrap_or(MissingResource::Bandwidth), actions);
        }
    }
}
