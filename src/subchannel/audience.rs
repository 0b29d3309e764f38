//! A conversation's *audience*: the members of its call who are in its area's coverage. A call
//! with `min_listeners` is broadcast only in areas where the audience is large enough. These rules
//! are mb2u's own, not those of TS 24.380.

use super::{Conversation, State, SubchannelControl, Urgency};
use crate::clock::{Nanos, SECOND};
use crate::collections::Slot;
use smallvec::SmallVec;

/// A mapped conversation keeps its subchannel until it has had too few listeners for this long. A
/// handset at the edge of coverage therefore cannot make the conversation flap.
const TOO_FEW_LISTENERS_FOR: Nanos = 10 * SECOND;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Audience {
    listeners: u32,
    /// The listeners for whom only the area is known. They count as hearing every bearer.
    on_any_bearer: u32,
    /// Pairs of a bearer's slot and the number of listeners who have reported that they hear it.
    by_bearer: SmallVec<[(Slot, u32); 2]>,
}

impl Audience {
    pub fn listeners(&self) -> u32 {
        self.listeners
    }

    pub(super) fn listeners_on(&self, bearer: Slot) -> u32 {
        let reported = self.by_bearer.iter().find(|(slot, _)| *slot == bearer);
        self.on_any_bearer + reported.map_or(0, |&(_, count)| count)
    }

    /// Adds one listener if `change` is 1, and removes one if it is -1. `bearers` lists each bearer
    /// that the listener hears once, and is empty if those are not known.
    pub fn count(&mut self, bearers: &[Slot], change: i32) {
        self.listeners = self.listeners.saturating_add_signed(change);
        if bearers.is_empty() {
            self.on_any_bearer = self.on_any_bearer.saturating_add_signed(change);
        }
        for &bearer in bearers {
            let found = self.by_bearer.binary_search_by_key(&bearer, |&(slot, _)| slot);
            let at = found.unwrap_or_else(|at| {
                self.by_bearer.insert(at, (bearer, 0));
                at
            });
            let (_, count) = &mut self.by_bearer[at];
            *count = count.saturating_add_signed(change);
            if *count == 0 {
                self.by_bearer.remove(at);
            }
        }
    }
}

impl Conversation {
    pub fn listeners(&self) -> u32 {
        self.audience.listeners
    }

    fn is_below_min_listeners(&self) -> bool {
        self.audience.listeners < self.setup.demand.min_listeners.into()
    }

    /// Whether the conversation has too few listeners to be given a subchannel.
    pub(super) fn lacks_listeners(&self) -> bool {
        self.is_below_min_listeners() && self.preemption_priority().urgency != Urgency::Emergency
    }

    /// Returns when a mapped conversation must leave its bearer for lack of listeners, unless more
    /// speech arrives. That is never during a talk burst.
    pub(super) fn leaves_for_lack_of_listeners_at(&self) -> Nanos {
        match self.too_few_listeners_since {
            Some(since) if self.lacks_listeners() => {
                (since + TOO_FEW_LISTENERS_FOR).max(self.end_of_burst())
            }
            _ => Nanos::MAX,
        }
    }

    /// Starts the wait for [`TOO_FEW_LISTENERS_FOR`] again, if the conversation has too few
    /// listeners.
    pub(super) fn restart_wait_for_listeners(&mut self, now: Nanos) {
        self.too_few_listeners_since = self.is_below_min_listeners().then_some(now);
    }
}

impl SubchannelControl {
    /// Replaces a conversation's audience. Call [`Self::admit_waiting`] afterwards.
    pub fn set_audience(&mut self, now: Nanos, slot: Slot, audience: Audience) {
        self.conversations[slot].audience = audience;
        self.apply_min_listeners(now, slot);
    }

    /// Acts on a change of a conversation's audience or `min_listeners`. Call
    /// [`Self::admit_waiting`] afterwards.
    pub(super) fn apply_min_listeners(&mut self, now: Nanos, slot: Slot) {
        let conversation = &mut self.conversations[slot];
        if conversation.is_below_min_listeners() != conversation.too_few_listeners_since.is_some() {
            conversation.restart_wait_for_listeners(now);
        }
        let was_queued = conversation.queued_at.is_some();
        if conversation.state == State::Waiting && !was_queued && !conversation.lacks_listeners() {
            self.areas_to_admit.insert(conversation.area);
        }
        self.update_queue(slot);
        self.schedule(slot);
    }
}
