//! The call stage: what is done once for a packet, however many areas and members get it.

use super::air::write_rtcp;
use super::copies::CopyFilter;
use super::delivery::{Input, LegAddress, Surroundings, Verdict, either, verdict_in};

use super::routes::Route;

use super::{DropReason, Event, EventKind, Via};
use crate::clock::{MILLISECOND, Nanos};
use crate::config::Name;
use crate::slots::Slot;
use crate::srtp::{self, RtcpReceiver, RtcpSender, RtpSender};
use crate::subchannel::State;
use crate::wire::app::{self, App};
use crate::wire::floor::{self, Floor, FloorKind};
use crate::wire::rtp::{self, Rtp};

use smallvec::SmallVec;
use std::net::SocketAddr;

pub(crate) struct Member {
    pub media: SocketAddr,
    pub floor: SocketAddr,
    pub floor_key: Option<RtcpSender>,
    pub floor_ssrc: Option<u32>,
    pub listening: bool,
    /// The position of the leg in whose area the member listens, if that is known.
    pub leg: Option<usize>,
}

/// Authenticates floor control, and protects the acks that go back.
pub(crate) struct FloorKeyIn {
    pub key: srtp::Key,
    pub receiver: RtcpReceiver,
    pub sender: RtcpSender,
}

/// What media does not need.
pub(crate) struct CallDetails {
    pub name: Name,
    pub routes: Box<[Route]>,
    pub floor_key_in: Option<Box<FloorKeyIn>>,
    /// The SSRC of what the sidecar sends in its own name.
    pub own_ssrc: u32,
}

/// A packet reads up to the start of `copies`, and writes one entry there.
#[repr(C, align(64))]
pub(crate) struct Call {
    /// When something last came that a conversation would restart T15 for.
    last_active: Nanos,
    legs: SmallVec<[LegAddress; 1]>,
    members: Box<[Member]>,
    media_key: Option<RtpSender>,
    last_floor_number: Option<u16>,
    exhaustion_reported: bool,
    pub details: Box<CallDetails>,
    copies: CopyFilter,
}

impl Call {
    pub(super) const HOT_LINES: usize = (std::mem::offset_of!(Self, copies) + 16).div_ceil(64);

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
            last_floor_number: None,
            exhaustion_reported: false,
            details: Box::new(details),
        }
    }

    /// Carries on from an earlier version of the same call.
    pub(super) fn succeed(&mut self, old: Self) {
        (self.copies, self.last_active, self.last_floor_number) =
            (old.copies, old.last_active, old.last_floor_number);
        if let (Some(new), Some(old)) = (&mut self.media_key, old.media_key) {
            new.succeed(old);
        }
        if let (Some(new), Some(old)) = (&mut self.details.floor_key_in, old.details.floor_key_in)
            && new.key == old.key
        {
            new.receiver.succeed(old.receiver);
        }
    }

    /// Starts loading what a media packet needs beyond [`Self::HOT_LINES`].
    #[inline]
    pub(super) fn prefetch(&self) {
        self.copies.prefetch();
        self.media_key.as_ref().map(RtpSender::prefetch);
    }

    #[inline]
    pub(super) fn first_leg_on(&self, worker: u32) -> Option<Slot> {
        self.legs.first().filter(|leg| leg.worker == worker).map(|leg| leg.slot)
    }

    pub(super) fn forget_floor(&mut self) {
        self.last_floor_number = None;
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
    pub(super) fn receive_rtp(
        &mut self,
        bytes: &[u8],
        scratch: &mut Vec<u8>,
        around: &mut Surroundings,
    ) -> Verdict {
        let (now, mut rtp) = (around.air.now, Rtp::parse(bytes).ok_or(DropReason::Malformed)?);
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

    pub(super) fn receive_rtcp(
        &mut self,
        port: Slot,
        from: SocketAddr,
        bytes: &[u8],
        scratch: &mut Vec<u8>,
        around: &mut Surroundings,
    ) -> Verdict {
        let (mut clear, mut fresh) = (bytes, true);
        if let Some(key) = &mut self.details.floor_key_in {
            scratch.clear();
            fresh = key.receiver.open(bytes, scratch).map_err(|_| DropReason::Authentication)?;
            clear = scratch;
        }
        let mut verdict = None;
        for packet in app::split_compound(clear).ok_or(DropReason::Malformed)? {
            let next = match App::parse(packet).map(Floor::parse) {
                Some(Some(floor)) => self.receive_floor(port, from, floor, fresh, around),
                None if packet[1] == app::PACKET_TYPE => Err(DropReason::Malformed),
                _ => Err(DropReason::NoProcedure),
            };
            verdict = either(verdict, next);
        }
        verdict.unwrap_or(Err(DropReason::Malformed))
    }

    fn receive_floor(
        &mut self,
        port: Slot,
        from: SocketAddr,
        floor: Floor,
        fresh: bool,
        around: &mut Surroundings,
    ) -> Verdict {
        if floor.wants_ack() {
            let key = self.details.floor_key_in.as_ref().map(|key| &key.sender);
            let ssrc = self.own_ssrc(floor);
            if around
                .unicast(Via::Port(port), from, |out| {
                    write_rtcp(key, out, |out| floor.write_ack(ssrc, out))
                })
                .is_err()
            {
                self.key_exhausted("floor_key_in", around);
            }
        }
        self.expire_floor(around);
        let is_copy = match (floor.kind, floor.sequence()) {
            _ if !fresh => true,
            (FloorKind::Request, _) => false,
            (_, Some(number)) => {
                self.last_floor_number.is_some_and(|last| !rtp::is_ahead(number, last))
            }
            (_, None) => self.copies.is_copy(around.air.now, floor.app.bytes(), around.hasher),
        };
        if is_copy {
            return Err(DropReason::Duplicate);
        }
        let verdict = self.distribute(Input::Floor(floor), around);
        if floor.kind != FloorKind::Request && verdict != Err(DropReason::NoProcedure) {
            self.last_floor_number = floor.sequence().or(self.last_floor_number);
            self.last_active = around.air.now;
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
        let on_air = |leg: &LegAddress| leg.state.get() == State::Active;
        let on_air_anywhere = self.legs.iter().any(on_air);
        let hears = |member: &Member| {
            member.listening && member.leg.map_or(on_air_anywhere, |at| on_air(&self.legs[at]))
        };
        let (mut verdict, mut exhausted) = (None, false);
        for member in self.members.iter().filter(|member| !hears(member)) {
            let next = match input {
                Input::Media(rtp) => around.unicast(Via::Unicast, member.media, |out| {
                    out.extend_from_slice(rtp.bytes());
                    Ok(())
                }),
                Input::Floor(Floor { kind: FloorKind::Request, .. }) => return None,
                Input::Floor(floor) => {
                    let write = |out: &mut Vec<u8>| {
                        floor::write_forwarded(floor.app.bytes(), self.ssrc_for(member, floor), out)
                    };
                    around.unicast(Via::Unicast, member.floor, |out| {
                        write_rtcp(member.floor_key.as_ref(), out, write)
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
        let keys = member.floor_key.as_ref().zip(self.details.floor_key_in.as_ref());
        let shares_peers_key =
            keys.is_some_and(|(key, key_in)| key.shares_key_with(&key_in.sender));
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
