//! The call stage: what is done once for a packet, however many areas and members get it.
//!
//! `routes` finds the call. `media` or `floor` checks the packet and drops copies. Then `delivery`
//! takes it to each area, and `unicast` to each member who does not hear a bearer.

mod copies;
mod delivery;
mod floor;
mod floor_keys;
mod floor_numbers;
mod handoff;
mod media;
mod members;
mod routes;
mod snapshot;
mod unicast;

pub(super) use delivery::{ConversationAddress, Delivery};
pub(super) use floor_keys::FloorKeys;
pub(crate) use handoff::Handoff;
pub(super) use members::{Member, TalkerSsrcs};
pub(super) use routes::{CallAddress, Route, Routes};
pub(super) use snapshot::CallSnapshot;

use super::status::{CallStatus, DropCounts};
use super::verdict::{Input, Verdict, combine, verdict_in};
use super::{DropReason, Event, EventKind, UnicastOrigin};
use crate::clock::{MILLISECOND, Nanos};
use crate::collections::Slot;
use crate::config::Name;
use crate::srtp::RtpSender;
use crate::subchannel::State;
use crate::wire::floor::Floor;
use copies::CopyFilter;
use floor_numbers::FloorNumbers;
use smallvec::SmallVec;

/// What media needs only if there are members, or if it is dropped.
pub(crate) struct CallDetails {
    pub name: Name,
    pub floor_keys_in: FloorKeys,
    /// The SSRC of what the sidecar sends in its own name: random, as RFC 3550 5.1 asks.
    pub own_ssrc: u32,
    /// For the members' media and floor control. None without members.
    pub origins: Box<[UnicastOrigin]>,
    pub talker_ssrcs: TalkerSsrcs,
    pub dropped: DropCounts,
}

/// A packet reads up to the start of `copies`, and writes one entry there.
#[repr(C, align(64))]
pub(crate) struct Call {
    /// When something last came that a conversation would restart T15 for.
    last_active: Nanos,
    forwarded: u64,
    conversations: SmallVec<[ConversationAddress; 1]>,
    members: Box<[Member]>,
    media_key: Option<RtpSender>,
    floor_numbers: Option<Box<FloorNumbers>>,
    exhaustion_reported: bool,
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
        members: Box<[Member]>,
        media_key: Option<RtpSender>,
    ) -> Self {
        Self {
            copies: CopyFilter::default(),
            last_active: 0,
            forwarded: 0,
            conversations: conversations.into(),
            members,
            media_key,
            floor_numbers: None,
            exhaustion_reported: false,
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

    pub(crate) fn status(&self) -> CallStatus {
        CallStatus::new(self.forwarded, &self.details.dropped)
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

    /// Floor numbering starts afresh with each conversation.
    #[inline]
    fn expire_floor(&mut self, delivery: &Delivery) {
        let silence = Nanos::from(delivery.control.timers().silence_ms) * MILLISECOND;
        if delivery.broadcaster.now >= self.last_active + silence {
            self.forget_floor();
        }
    }

    /// Never the peer's SSRC: under a shared key that would repeat the peer's nonces.
    fn own_ssrc(&self, floor: Floor) -> u32 {
        self.details.own_ssrc ^ u32::from(self.details.own_ssrc == floor.app.ssrc())
    }

    #[inline]
    fn distribute(&mut self, input: Input, delivery: &mut Delivery) -> Verdict {
        let mut verdict = None;
        for conversation in &self.conversations {
            verdict = combine(verdict, delivery.deliver(conversation, input));
        }
        if !self.members.is_empty() {
            verdict =
                self.serve_members(input, delivery).map_or(verdict, |next| combine(verdict, next));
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
