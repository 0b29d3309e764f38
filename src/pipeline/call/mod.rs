//! The call stage: the work that is done once per packet, however many areas and members receive
//! it.
//!
//! `routes` finds the call. `media` or `floor` validates the packet and drops duplicates. Then
//! `delivery` passes it to each area, `unicast` finds the members who do not receive it on a
//! bearer, and `fan_out` generates their datagrams.

mod cross_worker;
mod delivery;
mod duplicates;
mod fan_out;
mod floor;
mod floor_keys;
mod floor_numbers;
mod floor_recipients;
mod loops;
mod media;
mod members;
mod routes;
mod snapshot;
mod unicast;
mod urgency;

pub(crate) use cross_worker::CrossWorkerBatch;
pub(super) use cross_worker::{AreaStagePacket, DroppedSpeech};
pub(super) use delivery::{ConversationAddress, Delivery};
pub(super) use fan_out::{Destination, FanOut};
pub(super) use floor_keys::FloorKeys;
pub(super) use members::{Coverage, Member};
pub(super) use routes::{CallAddress, Route, Routes};
pub(super) use snapshot::CallSnapshot;
pub(super) use unicast::{MemberChange, Unicast};

use super::event::Events;
use super::status::{CallStatus, DropCounts};
use super::verdict::{Input, Verdict, combine, verdict_in};
use super::{DropReason, Event, EventKind};
use crate::clock::{MILLISECOND, Nanos};
use crate::collections::Slot;
use crate::config::Name;
use crate::srtp::RtpSender;
use crate::subchannel::{Order, PreemptionPriority, State, UnicastShed, Urgency, UrgencyCause};
use crate::wire::floor::Floor;
use duplicates::DuplicateFilter;
use floor_numbers::FloorNumbers;
use loops::{LoopDetector, Signature};
use members::TalkerSsrcs;
use smallvec::SmallVec;
use std::net::SocketAddr;
use std::sync::Arc;

/// The less frequently used state of a call. A media packet needs this state only if the call has
/// members or the packet is dropped.
pub(crate) struct CallDetails {
    pub name: Name,
    floor_keys_in: FloorKeys,
    /// The SSRC of the packets that the sidecar itself originates. It is random, as RFC 3550 5.1
    /// requires.
    own_ssrc: u32,
    /// Whether the unicast to the members is spread over all workers. Once true, this stays true,
    /// because the packets to a member could otherwise be reordered.
    is_spread: bool,
    unicast_shed: Arc<UnicastShed>,
    talker_ssrcs: TalkerSsrcs,
    dropped: DropCounts,
    floor_messages_over_limit: u64,
    /// Allocated when the first packet is sent to a member.
    loops: Option<Box<LoopDetector>>,
}

impl CallDetails {
    pub fn new(
        name: Name,
        floor_keys_in: FloorKeys,
        own_ssrc: u32,
        unicast_shed: Arc<UnicastShed>,
    ) -> Self {
        Self {
            name,
            floor_keys_in,
            own_ssrc,
            is_spread: false,
            unicast_shed,
            talker_ssrcs: TalkerSsrcs::default(),
            dropped: DropCounts::default(),
            floor_messages_over_limit: 0,
            loops: None,
        }
    }
}

/// The call stage's state for one call. The field order matters for the cache: a media packet reads
/// the fields up to the start of `duplicates`, and writes one entry in that filter.
#[repr(C, align(64))]
pub(crate) struct Call {
    /// The arrival time of the last packet that would restart a conversation's timer T15
    /// (TS 24.380 clause 10.2).
    last_active: Nanos,
    forwarded: u64,
    conversations: SmallVec<[ConversationAddress; 1]>,
    /// `None` if the call has no members.
    unicast: Option<Box<Unicast>>,
    media_key: Option<RtpSender>,
    floor_numbers: Option<Box<FloorNumbers>>,
    exhaustion_reported: bool,
    /// The call's configured `priority` and `urgency`.
    configured: PreemptionPriority,
    /// The urgency from the last floor message. The pre-emption priority uses this field only if
    /// the call has no areas, and otherwise uses the highest urgency of the call's conversations.
    floor_urgency: Urgency,
    /// Distinguishes this call from other calls that have used the same slot.
    pub serial: u32,
    pub details: Box<CallDetails>,
    duplicates: DuplicateFilter,
}

/// What the loop detector needs in order to recognise a packet if it comes back.
#[derive(Clone, Copy)]
struct LoopSample {
    /// The signature of the packet as it arrived, before any encryption.
    signature: Signature,
    from: SocketAddr,
}

impl Call {
    /// How many cache lines at the start of a call each media packet reads. These lines include the
    /// first 16 bytes of `duplicates`, which precede that filter's history.
    pub(crate) const HOT_LINES: usize = (std::mem::offset_of!(Self, duplicates) + 16).div_ceil(64);

    pub fn new(
        serial: u32,
        details: CallDetails,
        conversations: &[ConversationAddress],
        unicast: Option<Box<Unicast>>,
        media_key: Option<RtpSender>,
        configured: PreemptionPriority,
    ) -> Self {
        Self {
            duplicates: DuplicateFilter::default(),
            last_active: 0,
            forwarded: 0,
            conversations: conversations.into(),
            unicast,
            media_key,
            floor_numbers: None,
            exhaustion_reported: false,
            configured,
            floor_urgency: Urgency::Normal,
            serial,
            details: Box::new(details),
        }
    }

    /// Carries over the state and counters from before the call was reconfigured.
    pub(crate) fn carry_over_from(&mut self, now: Nanos, old: Self, events: &mut Events) {
        self.floor_urgency = old.floor_urgency;
        self.report_urgency(old.own_urgency(), UrgencyCause::Configuration, events);
        self.duplicates = old.duplicates;
        self.last_active = old.last_active;
        self.floor_numbers = old.floor_numbers;
        if let Some(new_key) = &mut self.media_key
            && let Some(old_key) = old.media_key
        {
            new_key.continue_from(old_key);
        }
        self.forwarded = old.forwarded;
        self.details.dropped = old.details.dropped;
        self.details.floor_messages_over_limit = old.details.floor_messages_over_limit;
        self.details.is_spread = old.details.is_spread;
        self.details.loops = old.details.loops;
        self.details.own_ssrc = old.details.own_ssrc;
        self.details.talker_ssrcs = old.details.talker_ssrcs.for_new_members();
        self.details.floor_keys_in.carry_over_from(now, old.details.floor_keys_in);
    }

    #[inline]
    pub(crate) fn count(&mut self, verdict: Verdict) {
        match verdict {
            Ok(()) => self.forwarded += 1,
            Err(reason) => self.details.dropped[reason as usize] += 1,
        }
    }

    /// Counts a datagram that was shed before it was handled.
    pub(crate) fn count_shed(&mut self, is_speech: bool) {
        self.count(Err(DropReason::Shed));
        if is_speech {
            for conversation in &self.conversations {
                conversation.shared.count_shed();
            }
        }
    }

    /// Tells each of the call's conversations that a speech packet has been dropped, and returns
    /// `reason`.
    #[cold]
    pub(crate) fn drop_speech(
        &self,
        ssrc: u32,
        reason: DropReason,
        delivery: &mut Delivery,
    ) -> DropReason {
        for conversation in &self.conversations {
            delivery.report_dropped_speech(conversation, ssrc, reason);
        }
        reason
    }

    /// Prefetches the memory that [`Self::preemption_priority`] and [`Self::count_shed`] need.
    #[inline]
    pub(crate) fn prefetch_for_queueing(&self) {
        crate::collections::prefetch(&self.details.dropped[DropReason::Shed as usize], 1);
        for conversation in &self.conversations {
            crate::collections::prefetch(&*conversation.shared, 1);
        }
    }

    pub(crate) fn area_count(&self) -> usize {
        self.conversations.len()
    }

    pub(crate) fn status(&self) -> CallStatus {
        let over_limit = self.details.floor_messages_over_limit;
        CallStatus {
            floor_messages_over_limit: (over_limit > 0).then_some(over_limit),
            unicast_shed: self.details.unicast_shed.datagrams(),
            ..CallStatus::new(self.forwarded, &self.details.dropped)
        }
    }

    /// Prefetches the memory that a media packet needs beyond [`Self::HOT_LINES`].
    #[inline]
    pub(crate) fn prefetch(&self) {
        self.duplicates.prefetch();
        if let Some(key) = &self.media_key {
            key.prefetch();
        }
    }

    /// Returns the slot of the call's first conversation, if that conversation is on `worker`.
    #[inline]
    pub(crate) fn first_conversation_on(&self, worker: u32) -> Option<Slot> {
        self.conversations
            .first()
            .filter(|conversation| conversation.worker == worker)
            .map(|conversation| conversation.slot)
    }

    /// Applies the part of a command from the server that concerns the call stage.
    pub(crate) fn apply_command(&mut self, order: Order, events: &mut Events) {
        match order {
            Order::Unmap => {
                self.reset_floor_numbers();
                self.set_floor_urgency(Urgency::Normal, UrgencyCause::Released, events);
            }
            Order::Unicast => self.reset_floor_numbers(),
            Order::ResetUrgency => {
                self.set_floor_urgency(Urgency::Normal, UrgencyCause::Configuration, events)
            }
            Order::Map | Order::HoldOnUnicast => {}
        }
    }

    /// Resets the floor sequence numbers, so that the next floor message counts as new.
    fn reset_floor_numbers(&mut self) {
        if let Some(numbers) = &mut self.floor_numbers {
            numbers.clear();
        }
    }

    /// Resets the floor sequence numbers and the urgency if the call has been silent for T15, which
    /// ends a conversation (TS 24.380 clause 10.2).
    #[inline]
    fn expire_floor_state(&mut self, delivery: &mut Delivery) {
        let silence = Nanos::from(delivery.control.timers().silence_ms) * MILLISECOND;
        if delivery.broadcaster.now >= self.last_active + silence {
            self.reset_floor_numbers();
            self.set_floor_urgency(
                Urgency::Normal,
                UrgencyCause::Silence,
                delivery.broadcaster.events,
            );
        }
    }

    /// Returns the sidecar's own SSRC, with one bit flipped if it equals the SSRC of `floor`. Using
    /// the server's SSRC with a key that the server also uses would repeat the server's nonces.
    fn own_ssrc(&self, floor: Floor) -> u32 {
        let own = self.details.own_ssrc;
        if own == floor.app.ssrc() { own ^ 1 } else { own }
    }

    /// Fails if the packet is part of a routing loop. Otherwise returns the sample to pass to
    /// [`Self::distribute`], or `None` if the call has no members and so cannot be in a loop.
    #[inline]
    fn check_for_loop(
        &mut self,
        input: Input,
        from: SocketAddr,
        delivery: &Delivery,
    ) -> Result<Option<LoopSample>, DropReason> {
        if self.unicast.is_none() {
            return Ok(None);
        }
        let signature = Signature::of(input, delivery.hasher);
        if let Some(loops) = &mut self.details.loops {
            let has_looped =
                loops.detect_loop(delivery.broadcaster.now, signature, from, delivery.hasher);
            if has_looped {
                return Err(DropReason::Loop);
            }
        }
        Ok(Some(LoopSample { signature, from }))
    }

    /// Passes a packet to each of the call's areas, and to the members who need it by unicast.
    /// `loop_sample` is `None` if the call has no members.
    #[inline]
    fn distribute(
        &mut self,
        input: Input,
        loop_sample: Option<LoopSample>,
        delivery: &mut Delivery,
    ) -> Verdict {
        let mut verdict = None;
        let mut priority_before = PreemptionPriority::default();
        if let Input::Floor(floor) = input {
            // The message that ends an emergency is still sent with emergency priority.
            priority_before = self.preemption_priority();
            let urgency = self.floor_urgency.after(floor);
            self.set_floor_urgency(
                urgency,
                UrgencyCause::FloorControl,
                delivery.broadcaster.events,
            );
        }
        // The areas on this worker come first, because a packet that starts a conversation changes
        // which members need unicast.
        let worker = delivery.worker;
        for conversation in self.conversations.iter().filter(|address| address.worker == worker) {
            let in_area = delivery.broadcaster.process(delivery.control, conversation.slot, input);
            verdict = combine(verdict, in_area);
        }
        let mut by_unicast = None;
        if let Some(LoopSample { signature, from }) = loop_sample {
            by_unicast = self.serve_members(input, priority_before, delivery);
            if by_unicast.is_some() {
                let loops = self.details.loops.get_or_insert_default();
                loops.record_sent(delivery.broadcaster.now, signature, from, delivery.hasher);
            }
        }
        let is_unicast_speech = by_unicast == Some(Ok(())) && matches!(input, Input::Media(_));
        for conversation in &self.conversations {
            if conversation.worker != worker {
                let in_area = delivery.forward_to_worker(conversation, input, is_unicast_speech);
                verdict = combine(verdict, in_area);
            } else if is_unicast_speech {
                delivery.broadcaster.count_unicast(conversation.slot);
            }
        }
        if let Some(by_unicast) = by_unicast {
            verdict = combine(verdict, by_unicast);
        }
        // A packet for which there is neither an area nor a member gets the same drop reason as in
        // a conversation that is waiting for a subchannel.
        verdict.unwrap_or_else(|| verdict_in(State::Waiting, input))
    }

    /// Generates a `key_exhausted` event, unless the call has already done so since it was last
    /// reconfigured. `field` is the configuration field that names the key. Returns the drop reason
    /// for the packet.
    #[cold]
    fn report_key_exhausted(&mut self, field: &'static str, delivery: &mut Delivery) -> DropReason {
        if !self.exhaustion_reported {
            self.exhaustion_reported = true;
            let call = Some(self.details.name.clone());
            delivery.broadcaster.events.push(Event {
                call,
                reason: Some(field),
                ..Event::new(EventKind::KeyExhausted)
            });
        }
        DropReason::KeyExhausted
    }
}
