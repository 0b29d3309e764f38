//! The call stage: what is done once for a packet, however many areas and members get it.

pub(crate) mod copies;
pub(crate) mod delivery;
pub(crate) mod floor_keys;
pub(crate) mod floor_numbers;
pub(crate) mod handoff;
pub(crate) mod members;
pub(crate) mod routes;

use super::output::write_rtcp;
use super::{Arrival, DropReason, Event, EventKind, Origin};
use crate::clock::{MILLISECOND, Nanos};
use crate::collections::Slot;
use crate::config::Name;
use crate::srtp::{self, RtpSender, SharedIndex};
use crate::subchannel::State;
use crate::wire::app::{self, App};
use crate::wire::floor::{self, Floor, FloorKind};
use crate::wire::rtp::{self, Rtp};
use copies::CopyFilter;
use delivery::{Input, LegAddress, Surroundings, Verdict, either, verdict_in};
use floor_keys::{FloorKeys, Opened};
use floor_numbers::FloorNumbers;
use members::{Member, Speakers};
use routes::Route;
use smallvec::SmallVec;
use std::sync::Arc;

/// What media needs only if there are members.
pub(crate) struct CallDetails {
    pub name: Name,
    pub routes: Box<[Route]>,
    pub floor_keys_in: FloorKeys,
    /// The SSRC of what the sidecar sends in its own name: random, as RFC 3550 5.1 asks.
    pub own_ssrc: u32,
    /// For the members' media and floor control.
    pub origins: [Origin; 2],
    pub speakers: Arc<Speakers>,
    /// The version of those that the members know.
    pub speakers_seen: u32,
}

/// A packet reads up to the start of `copies`, and writes one entry there.
#[repr(C, align(64))]
pub(crate) struct Call {
    /// When something last came that a conversation would restart T15 for.
    last_active: Nanos,
    legs: SmallVec<[LegAddress; 1]>,
    members: Box<[Member]>,
    media_key: Option<RtpSender>,
    floor_numbers: Option<Box<FloorNumbers>>,
    exhaustion_reported: bool,
    pub details: Box<CallDetails>,
    copies: CopyFilter,
}

impl Call {
    pub(crate) const HOT_LINES: usize = (std::mem::offset_of!(Self, copies) + 16).div_ceil(64);

    pub fn new(
        details: CallDetails,
        legs: &[LegAddress],
        members: Box<[Member]>,
        media_key: Option<RtpSender>,
    ) -> Self {
        Self {
            copies: CopyFilter::default(),
            last_active: 0,
            legs: legs.into(),
            members,
            media_key,
            floor_numbers: None,
            exhaustion_reported: false,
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
        self.details.own_ssrc = old.details.own_ssrc;
        self.details.floor_keys_in.succeed(now, old.details.floor_keys_in);
    }

    /// Starts loading what a media packet needs beyond [`Self::HOT_LINES`].
    #[inline]
    pub(crate) fn prefetch(&self) {
        self.copies.prefetch();
    }

    #[inline]
    pub(crate) fn first_leg_on(&self, worker: u32) -> Option<Slot> {
        self.legs.first().filter(|leg| leg.worker == worker).map(|leg| leg.slot)
    }

    pub(crate) fn forget_floor(&mut self) {
        self.floor_numbers.as_deref_mut().map(FloorNumbers::clear);
    }

    /// Floor numbering starts afresh with each conversation.
    #[inline]
    fn expire_floor(&mut self, around: &Surroundings) {
        let silence = Nanos::from(around.control.timers().silence_ms) * MILLISECOND;
        if around.air.now >= self.last_active + silence {
            self.forget_floor();
        }
    }

    #[inline]
    pub(crate) fn receive_rtp(
        &mut self,
        bytes: &[u8],
        scratch: &mut Vec<u8>,
        around: &mut Surroundings,
    ) -> Verdict {
        let not_rtp =
            || if rtp::is_keepalive(bytes) { DropReason::Keepalive } else { DropReason::Malformed };
        let (now, mut rtp) = (around.air.now, Rtp::parse(bytes).ok_or_else(not_rtp)?);
        if around.is_stale() {
            return Err(DropReason::Stale);
        }
        if self.copies.is_copy_of_rtp(now, rtp, around.hasher) {
            return Err(DropReason::Duplicate);
        }
        self.expire_floor(around);
        self.last_active = now;
        if let Some(key) = &mut self.media_key {
            scratch.clear();
            match key.protect(now, rtp, scratch) {
                Ok(()) => rtp = rtp.with_bytes(scratch),
                Err(srtp::Error::TooManyStreams) => return Err(DropReason::TooManyTalkers),
                Err(_) => return Err(self.key_exhausted("media_key", around)),
            }
        }
        self.distribute(Input::Media(rtp), around)
    }

    pub(crate) fn receive_rtcp(
        &mut self,
        arrival: &Arrival,
        scratch: &mut Vec<u8>,
        around: &mut Surroundings,
    ) -> Verdict {
        let (keys, bytes) = (&mut self.details.floor_keys_in, arrival.bytes);
        scratch.clear();
        let opened = keys.open(around.air.now, bytes, scratch);
        let packets = match opened {
            Some(_) => app::split_compound(scratch).ok_or(DropReason::Malformed),
            None if keys.are_required() => Err(DropReason::Authentication),
            None => app::split_compound(bytes).ok_or(DropReason::Malformed),
        };
        // Media that is SRTP already has its reports under the same key, which we do not have.
        if packets.is_err() && self.media_key.is_none() && rtp::is_protected_report(bytes) {
            return Err(DropReason::NoProcedure);
        }
        let mut verdict = None;
        for packet in packets? {
            let next = match App::parse(packet).map(Floor::parse) {
                Some(Some(floor)) => self.receive_floor(arrival, floor, opened, around),
                None if packet[1] == app::PACKET_TYPE => Err(DropReason::Malformed),
                _ => Err(DropReason::NoProcedure),
            };
            verdict = either(verdict, next);
        }
        verdict.unwrap_or(Err(DropReason::Malformed))
    }

    fn receive_floor(
        &mut self,
        arrival: &Arrival,
        floor: Floor,
        opened: Option<Opened>,
        around: &mut Surroundings,
    ) -> Verdict {
        if floor.wants_ack() {
            let key = opened.map(|opened| self.details.floor_keys_in.for_ack(opened));
            let write = |out: &mut Vec<u8>| floor.write_ack(self.own_ssrc(floor), out);
            if around.reply(arrival, |out| write_rtcp(key, None, out, write)).is_err() {
                self.key_exhausted("floor_key_in", around);
            }
        }
        self.expire_floor(around);
        let now = around.air.now;
        let is_copy = match (floor.kind, floor.sequence()) {
            _ if opened.is_some_and(|opened| opened.is_replay) => true,
            (FloorKind::Request, _) => false,
            (_, Some(number)) => {
                !self.floor_numbers.get_or_insert_default().is_new(now, floor.app.ssrc(), number)
            }
            (_, None) => {
                let last = self.floor_numbers.as_ref().and_then(|numbers| numbers.last());
                self.copies.is_copy_of_floor(now, floor, last, around.hasher)
            }
        };
        if is_copy {
            return Err(DropReason::Duplicate);
        }
        if floor.kind == FloorKind::Taken {
            self.details.speakers.note(floor);
        }
        let verdict = self.distribute(Input::Floor(floor), around);
        if floor.kind != FloorKind::Request && verdict != Err(DropReason::NoProcedure) {
            if let Some((numbers, number)) = self.floor_numbers.as_mut().zip(floor.sequence()) {
                numbers.note_forwarded(now, number);
            }
            self.last_active = now;
        }
        verdict
    }

    /// Never the peer's SSRC: under a shared key that would repeat the peer's nonces.
    fn own_ssrc(&self, floor: Floor) -> u32 {
        self.details.own_ssrc ^ u32::from(self.details.own_ssrc == floor.app.ssrc())
    }

    #[inline]
    fn distribute(&mut self, input: Input, around: &mut Surroundings) -> Verdict {
        let mut verdict = None;
        for leg in &self.legs {
            verdict = either(verdict, around.deliver(leg, input));
        }
        if !self.members.is_empty() {
            verdict =
                self.serve_members(input, around).map_or(verdict, |next| either(verdict, next));
        }
        verdict.unwrap_or_else(|| verdict_in(State::Waiting, input))
    }

    fn serve_members(&mut self, input: Input, around: &mut Surroundings) -> Option<Verdict> {
        let CallDetails { speakers, speakers_seen, origins, .. } = &mut *self.details;
        speakers.teach(&mut self.members, speakers_seen);
        let via = around.air.out.via(origins[usize::from(matches!(input, Input::Floor(_)))]);
        let on_air = |leg: &LegAddress| leg.state.is_on_air();
        let on_air_anywhere = self.legs.iter().any(on_air);
        let hears = |member: &Member| {
            member.listening && member.leg.map_or(on_air_anywhere, |at| on_air(&self.legs[at]))
        };
        let (mut verdict, mut exhausted, mut shared) = (None, false, SharedIndex::default());
        for member in self.members.iter().filter(|it| !hears(it) && !it.is_source_of(input)) {
            let next = match input {
                Input::Media(rtp) => around.unicast(via, member.media, |out| {
                    out.extend_from_slice(rtp.bytes());
                    Ok(())
                }),
                Input::Floor(Floor { kind: FloorKind::Request, .. }) => return None,
                Input::Floor(floor) => {
                    let write = |out: &mut Vec<u8>| {
                        floor::write_forwarded(floor.app.bytes(), self.ssrc_for(member, floor), out)
                    };
                    let shared = member.is_first_with_key.then_some(&mut shared);
                    around.unicast(via, member.floor, |out| {
                        write_rtcp(member.floor_key.as_ref(), shared, out, write)
                    })
                }
            };
            exhausted |= next.is_err();
            verdict = either(verdict, next);
        }
        if exhausted {
            self.key_exhausted("floor_key", around);
        }
        verdict
    }

    fn ssrc_for(&self, member: &Member, floor: Floor) -> u32 {
        let ssrc = member.floor_ssrc.unwrap_or(floor.app.ssrc());
        let shares_peers_key =
            member.floor_key.as_ref().is_some_and(|key| self.details.floor_keys_in.include(key));
        if shares_peers_key && ssrc == floor.app.ssrc() { self.own_ssrc(floor) } else { ssrc }
    }

    #[cold]
    fn key_exhausted(&mut self, field: &'static str, around: &mut Surroundings) -> DropReason {
        if !std::mem::replace(&mut self.exhaustion_reported, true) {
            let call = Some(self.details.name.clone());
            around.air.areas.events.push(Event {
                call,
                reason: Some(field),
                ..Event::new(EventKind::KeyExhausted)
            });
        }
        DropReason::KeyExhausted
    }
}
