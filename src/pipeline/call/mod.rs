//! The call stage: what is done once for a packet, however many areas and members get it.
//!
//! `routes` finds the call. `media` or `floor` checks the packet and drops copies. Then `delivery`
//! takes it to each area, `unicast` finds the members who do not hear a bearer, and `fan_out` makes
//! their datagrams.

mod copies;
mod delivery;
mod fan_out;
mod floor;
mod floor_keys;
mod floor_numbers;
mod floor_recipients;
mod handoff;
mod loops;
mod media;
mod members;
mod routes;
mod snapshot;
mod unicast;

pub(super) use delivery::{ConversationAddress, Delivery};
pub(super) use fan_out::{Destination, FanOut};
pub(super) use floor_keys::FloorKeys;
pub(super) use handoff::HandedPacket;
pub(crate) use handoff::Handoff;
pub(super) use members::{Coverage, Member};
pub(super) use routes::{CallAddress, Route, Routes};
pub(super) use snapshot::CallSnapshot;
pub(super) use unicast::{MemberChange, Unicast};

use super::status::{CallStatus, DropCounts};
use super::verdict::{Input, Verdict, combine, verdict_in};
use super::{DropReason, Event, EventKind};
use crate::clock::{MILLISECOND, Nanos};
use crate::collections::Slot;
use crate::config::Name;
use crate::srtp::RtpSender;
use crate::subchannel::{Rank, State, Urgency};
use crate::wire::floor::Floor;
use copies::CopyFilter;
use floor_numbers::FloorNumbers;
use loops::{LoopDetector, Signature};
use members::TalkerSsrcs;
use smallvec::SmallVec;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// What media needs only if there are members, or if it is dropped.
pub(crate) struct CallDetails {
    pub name: Name,
    floor_keys_in: FloorKeys,
    /// The SSRC of what the sidecar sends in its own name: random, as RFC 3550 5.1 asks.
    own_ssrc: u32,
    /// Whether every worker serves a share of the members. Once true it stays so, since a member's
    /// packets could otherwise pass each other.
    is_spread: bool,
    /// The datagrams for members that any worker has shed. Made with the call's first fan-out.
    unicast_shed: Option<Arc<AtomicU64>>,
    talker_ssrcs: TalkerSsrcs,
    dropped: DropCounts,
    floor_messages_over_limit: u64,
    /// Made when the first packet goes to a member.
    loops: Option<Box<LoopDetector>>,
}

impl CallDetails {
    pub fn new(name: Name, floor_keys_in: FloorKeys, own_ssrc: u32) -> Self {
        Self {
            name,
            floor_keys_in,
            own_ssrc,
            is_spread: false,
            unicast_shed: None,
            talker_ssrcs: TalkerSsrcs::default(),
            dropped: DropCounts::default(),
            floor_messages_over_limit: 0,
            loops: None,
        }
    }
}

/// A packet reads up to the start of `copies`, and writes one entry there.
#[repr(C, align(64))]
pub(crate) struct Call {
    /// When something last came that a conversation would restart T15 for.
    last_active: Nanos,
    forwarded: u64,
    conversations: SmallVec<[ConversationAddress; 1]>,
    /// `None` without members.
    unicast: Option<Box<Unicast>>,
    media_key: Option<RtpSender>,
    floor_numbers: Option<Box<FloorNumbers>>,
    exhaustion_reported: bool,
    priority: u8,
    /// Decides the rank only of a call without areas. Otherwise its conversations do.
    urgency: Urgency,
    /// See [`CallAddress`].
    pub serial: u32,
    pub details: Box<CallDetails>,
    copies: CopyFilter,
}

impl Call {
    pub(crate) const HOT_LINES: usize = (std::mem::offset_of!(Self, copies) + 16).div_ceil(64);

    pub fn new(
        serial: u32,
        details: CallDetails,
        conversations: &[ConversationAddress],
        unicast: Option<Box<Unicast>>,
        media_key: Option<RtpSender>,
        priority: u8,
    ) -> Self {
        Self {
            copies: CopyFilter::default(),
            last_active: 0,
            forwarded: 0,
            conversations: conversations.into(),
            unicast,
            media_key,
            floor_numbers: None,
            exhaustion_reported: false,
            priority,
            urgency: Urgency::Normal,
            serial,
            details: Box::new(details),
        }
    }

    /// Carries on from an earlier version of the same call.
    pub(crate) fn succeed(&mut self, now: Nanos, old: Self) {
        (self.copies, self.last_active, self.floor_numbers) =
            (old.copies, old.last_active, old.floor_numbers);
        if let (Some(new), Some(old)) = (&mut self.media_key, old.media_key) {
            new.succeed(old);
        }
        (self.forwarded, self.details.dropped) = (old.forwarded, old.details.dropped);
        self.details.floor_messages_over_limit = old.details.floor_messages_over_limit;
        self.urgency = old.urgency;
        self.details.is_spread = old.details.is_spread;
        self.details.unicast_shed = old.details.unicast_shed;
        self.details.loops = old.details.loops;
        self.details.own_ssrc = old.details.own_ssrc;
        self.details.talker_ssrcs = old.details.talker_ssrcs.inherited();
        self.details.floor_keys_in.succeed(now, old.details.floor_keys_in);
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
        for conversation in self.conversations.iter().filter(|_| is_speech) {
            conversation.shared.count_shed();
        }
    }

    pub(crate) fn rank(&self) -> Rank {
        let urgencies = self.conversations.iter().map(|conversation| conversation.shared.urgency());
        Rank { urgency: urgencies.max().unwrap_or(self.urgency), priority: self.priority }
    }

    /// Whether its last floor message marked an emergency. This is cheaper than [`Self::rank`].
    #[inline]
    pub(crate) fn seems_to_be_emergency(&self) -> bool {
        self.urgency == Urgency::Emergency
    }

    /// Starts loading what [`Self::rank`] and [`Self::count_shed`] need.
    #[inline]
    pub(crate) fn prefetch_for_queueing(&self) {
        crate::collections::prefetch(&self.details.dropped[DropReason::Shed as usize], 1);
        for conversation in &self.conversations {
            crate::collections::prefetch(&*conversation.shared, 1);
        }
    }

    pub(crate) fn status(&self) -> CallStatus {
        let over_limit = self.details.floor_messages_over_limit;
        CallStatus {
            floor_messages_over_limit: (over_limit > 0).then_some(over_limit),
            unicast_shed: self.details.unicast_shed.as_ref().map_or(0, |shed| shed.load(Relaxed)),
            ..CallStatus::new(self.forwarded, &self.details.dropped)
        }
    }

    /// Starts loading what a media packet needs beyond [`Self::HOT_LINES`].
    #[inline]
    pub(crate) fn prefetch(&self) {
        self.copies.prefetch();
        self.media_key.as_ref().map(RtpSender::prefetch);
    }

    #[inline]
    pub(crate) fn first_conversation_on(&self, worker: u32) -> Option<Slot> {
        self.conversations
            .first()
            .filter(|conversation| conversation.worker == worker)
            .map(|conversation| conversation.slot)
    }

    pub(crate) fn forget_floor(&mut self) {
        self.floor_numbers.as_deref_mut().map(FloorNumbers::clear);
    }

    /// Floor numbering and urgency start afresh with each conversation.
    #[inline]
    fn expire_floor(&mut self, delivery: &Delivery) {
        let silence = Nanos::from(delivery.control.timers().silence_ms) * MILLISECOND;
        if delivery.broadcaster.now >= self.last_active + silence {
            self.forget_floor();
            self.urgency = Urgency::Normal;
        }
    }

    /// Never the peer's SSRC: under a shared key that would repeat the peer's nonces.
    fn own_ssrc(&self, floor: Floor) -> u32 {
        self.details.own_ssrc ^ u32::from(self.details.own_ssrc == floor.app.ssrc())
    }

    /// Drops a packet that this call has itself sent to a member. Returns what [`Self::distribute`]
    /// needs in order to recognise the packet later. Only a call with members can be in a loop.
    #[inline]
    fn check_for_loop(
        &mut self,
        input: Input,
        from: SocketAddr,
        delivery: &Delivery,
    ) -> Result<Option<(Signature, SocketAddr)>, DropReason> {
        if self.unicast.is_none() {
            return Ok(None);
        }
        let signature = Signature::of(input, delivery.hasher);
        if let Some(loops) = &mut self.details.loops
            && loops.has_looped(delivery.broadcaster.now, signature, from, delivery.hasher)
        {
            return Err(DropReason::Loop);
        }
        Ok(Some((signature, from)))
    }

    #[inline]
    fn distribute(
        &mut self,
        input: Input,
        arrived_as: Option<(Signature, SocketAddr)>,
        delivery: &mut Delivery,
    ) -> Verdict {
        let mut verdict = None;
        let mut rank_before = Rank::default();
        if let Input::Floor(floor) = input {
            // The message that ends an emergency is still part of it.
            rank_before = self.rank();
            self.urgency = self.urgency.after(floor);
        }
        for conversation in &self.conversations {
            verdict = combine(verdict, delivery.deliver(conversation, input));
        }
        if let Some((signature, from)) = arrived_as
            && let Some(by_unicast) = self.serve_members(input, rank_before, delivery)
        {
            let loops = self.details.loops.get_or_insert_default();
            loops.note_sent(delivery.broadcaster.now, signature, from, delivery.hasher);
            verdict = combine(verdict, by_unicast);
        }
        verdict.unwrap_or_else(|| verdict_in(State::Waiting, input))
    }

    #[cold]
    fn key_exhausted(&mut self, field: &'static str, delivery: &mut Delivery) -> DropReason {
        if !std::mem::replace(&mut self.exhaustion_reported, true) {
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
