//! Builds the events and the status that the server receives about a conversation.

use super::{AreaStage, Broadcaster};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::Name;
use crate::pipeline::event::{PREEMPTED, TOO_FEW_LISTENERS, YIELDED};
use crate::pipeline::{ConversationStatus, DropReason, Event, EventKind, UnicastReason};
use crate::subchannel::{
    Conversation, Decision, Mapping, SubchannelControl, UnmapReason, UrgencyCause,
};

impl AreaStage {
    fn bearer_name(&self, conversation: &Conversation) -> Option<Name> {
        conversation.mapping().map(|mapping| self.tunnels[mapping.bearer].setup.name.clone())
    }

    pub fn status_of(
        &self,
        now: Nanos,
        control: &SubchannelControl,
        conversation: &Conversation,
    ) -> ConversationStatus {
        let mapping = conversation.mapping();
        let preemption = conversation.preemption_priority();
        ConversationStatus {
            call: conversation.setup.call.clone(),
            group: conversation.group().clone(),
            area: conversation.setup.area.clone(),
            state: conversation.state(),
            urgency: preemption.urgency,
            priority: preemption.priority,
            talking: conversation.is_talking(now),
            talker: conversation.talker(now).map(|user| String::from_utf8_lossy(user).into()),
            listeners: conversation.listeners(),
            min_listeners: conversation.setup.demand.min_listeners,
            bearer: self.bearer_name(conversation),
            unicast_reason: UnicastReason::of(control, conversation).map(UnicastReason::name),
            media: mapping.map(Mapping::media),
            floor: mapping.map(Mapping::floor),
            floor_ssrc: mapping.map(|mapping| mapping.floor_ssrc),
            admitted_kbps: mapping.map(|mapping| mapping.bits_per_second as f64 / 1000.0),
            cids: conversation.talkers.cids().collect(),
            not_broadcast: self.drops.totals_of(conversation),
            recent_drop: self.drops.recent_drop_of(now, conversation),
            call_unicast_shed: conversation.setup.unicast_shed.datagrams(),
        }
    }

    fn event(&self, conversation: &Conversation, kind: EventKind) -> Event {
        self.about(conversation, Event::new(kind))
    }

    /// Fills in the fields of `event` that identify a conversation.
    fn about(&self, conversation: &Conversation, event: Event) -> Event {
        Event {
            call: Some(conversation.setup.call.clone()),
            area: Some(conversation.setup.area.clone()),
            bearer: self.bearer_name(conversation),
            media: conversation.mapping().map(Mapping::media),
            ..event
        }
    }
}

impl Broadcaster<'_> {
    /// Reports a conversation's state transition (TS 24.380 clause 10.2), its failed admission or
    /// its new urgency as an event.
    pub(super) fn report_decision(&mut self, conversation: &Conversation, decision: Decision) {
        let with_reason = |kind, reason| Event { reason: Some(reason), ..Event::new(kind) };
        let event = match decision {
            Decision::Mapped => Event::new(EventKind::Mapped),
            Decision::Unmapped(reason) => {
                with_reason(EventKind::Unmapped, unmap_reason_code(reason))
            }
            Decision::Refused { missing, is_area_unreachable } => Event {
                detail: is_area_unreachable.then(|| "no BM-SC of the area was reachable".into()),
                ..with_reason(EventKind::Refused, UnicastReason::NotAdmitted(missing).name())
            },
            Decision::UrgencyChanged(cause) => {
                // A floor message may begin another talker's burst, so it is applied separately.
                if let Some(bursts) = &mut self.stage.bursts
                    && !matches!(cause, UrgencyCause::FloorControl)
                {
                    bursts.raise_urgency(self.now, conversation);
                }
                Event::urgency_changed(conversation.preemption_priority().urgency, cause)
            }
        };
        self.events.push(self.stage.about(conversation, event));
    }

    /// Counts a packet that exceeds the MTU, and returns its drop reason. Only the first such
    /// packet since the conversation was mapped causes an event.
    #[cold]
    pub(super) fn report_oversize(
        &mut self,
        conversation: &mut Conversation,
        bearer: Slot,
        size_and_mtu: (u32, u16),
    ) -> DropReason {
        if !conversation.oversize_reported {
            conversation.oversize_reported = true;
            let event = self.stage.event(conversation, EventKind::Oversize);
            self.events.push(Event { size_and_mtu: Some(size_and_mtu), ..event });
        }
        self.stage.tunnels[bearer].count_refused(DropReason::Oversize)
    }

    /// Counts a packet that could not be encrypted because the key is exhausted, and returns its
    /// drop reason. Only the first of a series of such packets causes an event. `field` is the
    /// configuration field that names the key.
    #[cold]
    pub(super) fn report_key_exhausted(
        &mut self,
        conversation: &mut Conversation,
        bearer: Slot,
        field: &'static str,
    ) -> DropReason {
        if !conversation.exhaustion_reported {
            conversation.exhaustion_reported = true;
            let event = self.stage.event(conversation, EventKind::KeyExhausted);
            self.events.push(Event { reason: Some(field), ..event });
        }
        self.stage.tunnels[bearer].count_refused(DropReason::KeyExhausted)
    }
}

fn unmap_reason_code(reason: UnmapReason) -> &'static str {
    match reason {
        UnmapReason::Silence => "silence",
        UnmapReason::Released => "released",
        UnmapReason::Unicast => "unicast",
        UnmapReason::Displaced => "displaced",
        UnmapReason::Preempted => PREEMPTED,
        UnmapReason::Yielded => YIELDED,
        UnmapReason::TooFewListeners => TOO_FEW_LISTENERS,
        UnmapReason::Shutdown => "shutdown",
    }
}
