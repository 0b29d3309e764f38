//! A call's urgency in the call stage, where it decides which packets an overloaded worker serves
//! first.

use super::Call;
use crate::pipeline::Event;
use crate::pipeline::event::Events;
use crate::subchannel::{PreemptionPriority, Urgency, UrgencyCause};

impl Call {
    /// Returns the urgency according to the configuration and the last floor message, without
    /// asking the call's conversations.
    #[inline]
    pub(super) fn own_urgency(&self) -> Urgency {
        self.floor_urgency.max(self.configured.urgency)
    }

    /// Whether the call is an emergency. This is cheaper than [`Self::preemption_priority`].
    #[inline]
    pub(crate) fn is_emergency(&self) -> bool {
        self.own_urgency() == Urgency::Emergency
    }

    pub(crate) fn preemption_priority(&self) -> PreemptionPriority {
        let urgencies = self.conversations.iter().map(|conversation| conversation.shared.urgency());
        PreemptionPriority {
            urgency: urgencies.max().unwrap_or(self.own_urgency()),
            ..self.configured
        }
    }

    #[inline]
    pub(super) fn set_floor_urgency(
        &mut self,
        urgency: Urgency,
        cause: UrgencyCause,
        events: &mut Events,
    ) {
        let before = self.own_urgency();
        self.floor_urgency = urgency;
        self.report_urgency(before, cause, events);
    }

    /// Generates an `urgency_changed` event if the urgency differs from `before`. Only a call
    /// without areas needs this, because conversations report their own changes.
    #[inline]
    pub(super) fn report_urgency(&self, before: Urgency, cause: UrgencyCause, events: &mut Events) {
        if self.own_urgency() != before && self.conversations.is_empty() {
            let call = Some(self.details.name.clone());
            events.push(Event { call, ..Event::urgency_changed(self.own_urgency(), cause) });
        }
    }
}
