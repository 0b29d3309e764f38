//! The ways out of the call stage: to an area here, to one on another worker, or by unicast.

use super::handoff::{Handoff, Parcel};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::area::air::Sending;
use crate::pipeline::area::leg::SharedState;
use crate::pipeline::status::Counters;
use crate::pipeline::{Arrival, DropReason, Media, Via};
use crate::srtp;
use crate::subchannel::{Control, State};
use crate::wire::floor::{Floor, FloorKind};
use crate::wire::rtp::{self, Rtp};
use foldhash::quality::RandomState;
use std::net::SocketAddr;
use std::sync::Arc;

pub(crate) type Verdict = Result<(), DropReason>;

/// A datagram counts as forwarded if any part of it went anywhere, else under its first reason.
pub(crate) fn either(first: Option<Verdict>, next: Verdict) -> Option<Verdict> {
    Some(first.map_or(next, |first| first.or(next.or(first))))
}

#[derive(Clone)]
pub(crate) struct LegAddress {
    pub worker: u32,
    pub slot: Slot,
    pub serial: u32,
    pub state: Arc<SharedState>,
}

#[derive(Clone, Copy)]
pub(crate) enum Input<'a> {
    Media(Rtp<'a>),
    Floor(Floor<'a>),
}

/// All that a call may touch on its worker.
pub(crate) struct Surroundings<'a> {
    pub worker: u32,
    pub control: &'a mut Control,
    pub air: Sending<'a>,
    pub outbox: &'a mut [Handoff],
    pub counters: &'a mut Counters,
    pub hasher: &'a RandomState,
    pub stale_before: Nanos,
}

impl Surroundings<'_> {
    /// Whether the datagram that is being handled has waited too long, if it is media.
    #[inline]
    pub fn is_stale(&self) -> bool {
        (1..self.stale_before).contains(&self.air.out.arrived)
    }

    /// The area stage.
    #[inline]
    pub fn enter_area(&mut self, leg: Slot, input: Input) -> Verdict {
        let now = self.air.now;
        match input {
            Input::Media(rtp) => {
                verdict_in(self.control.media(now, leg, rtp.ssrc(), &mut self.air), input)?;
                self.air.send_media(leg, rtp)
            }
            Input::Floor(floor) => {
                let verdict = verdict_in(self.control.floor(now, leg, floor, &mut self.air), input)
                    .and_then(|()| self.air.send_floor(leg, floor.app.bytes()));
                self.control.settle(now, &mut self.air);
                verdict
            }
        }
    }

    #[inline]
    pub fn deliver(&mut self, leg: &LegAddress, input: Input) -> Verdict {
        if leg.worker == self.worker {
            self.enter_area(leg.slot, input)
        } else {
            self.hand_off(leg, input)
        }
    }

    /// Judges by the state that the other worker last published.
    fn hand_off(&mut self, leg: &LegAddress, input: Input) -> Verdict {
        let (bytes, is_media) = match input {
            Input::Media(rtp) => (rtp.bytes(), true),
            Input::Floor(floor) => (floor.app.bytes(), false),
        };
        let parcel =
            Parcel { leg: leg.slot, serial: leg.serial, arrived: self.air.out.arrived, bytes };
        if !self.outbox[leg.worker as usize].push(&parcel, is_media) {
            self.counters.handoff_lost += 1;
            return Err(DropReason::QueueFull);
        }
        match leg.state.get() {
            // This starts the conversation, or something just ahead of it may have.
            State::Idle | State::Unmapping => verdict_in(State::Active, input),
            state => verdict_in(state, input),
        }
    }

    /// Answers from the address and port that a datagram came to.
    pub fn reply(
        &mut self,
        arrival: &Arrival,
        write: impl FnOnce(&mut Vec<u8>) -> Result<(), srtp::Error>,
    ) -> Verdict {
        let position = self.air.out.packets.len() as u32;
        self.unicast(Via::Port(arrival.port), arrival.from, write)?;
        self.air.out.sources.extend(arrival.to.map(|to| (position, to)));
        Ok(())
    }

    pub fn unicast(
        &mut self,
        via: Via,
        to: SocketAddr,
        write: impl FnOnce(&mut Vec<u8>) -> Result<(), srtp::Error>,
    ) -> Verdict {
        let out = &mut *self.air.out;
        let start = out.bytes.len();
        self.counters.unicast_packets += 1;
        if write(&mut out.bytes).is_err() {
            self.counters.unicast_lost += 1;
            return Err(DropReason::KeyExhausted);
        }
        let is_media = !rtp::is_rtcp(&out.bytes[start..]);
        out.finish(start, via, to).media =
            is_media.then_some(Media { format: None, header_before: 0, header_after: 0 });
        Ok(())
    }
}

#[inline]
pub(crate) fn verdict_in(state: State, input: Input) -> Verdict {
    match (state, input) {
        (_, Input::Floor(Floor { kind: FloorKind::Request, .. })) => Err(DropReason::FloorRequest),
        (State::Active, _) => Ok(()),
        (State::Waiting | State::Held, _) => Err(DropReason::NoSubchannel),
        (State::Idle | State::Unmapping, _) => Err(DropReason::NoProcedure),
    }
}
