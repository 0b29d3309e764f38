//! One worker's share of the calls and areas.

use super::area::air::{Areas, Sending};
use super::area::leg::Leg;
use super::area::memo::Memo;
use super::area::talkers::Talkers;
use super::area::tunnel::{Bearer, BearerSetup, Loss};
use super::call::Call;
use super::call::delivery::{Input, Surroundings, Verdict};
use super::call::routes::Routes;
use super::status::Counters;
use super::{Command, DropReason, Entry, Event, EventKind, Handoff, Output, Status};
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::config::Name;
use crate::subchannel::{Control, Inheritance, Rank, State, keeps_conversations};
use crate::wire::app::App;
use crate::wire::floor::Floor;
use crate::wire::rtp::{self, Rtp};
use foldhash::quality::RandomState;
use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

/// Nothing longer fits in a tunnel, and up to here no length field can overflow.
const LONGEST_DATAGRAM: usize = 60_000;

/// The most datagrams that are looked up together.
pub(crate) const BATCH: usize = 64;
/// How many packets lie between one load and the next that depends on it.
const AHEAD: usize = 2;
const NO_CALL: Slot = Slot::MAX;

/// A datagram that has come to one of the shard's ports.
#[derive(Clone, Copy)]
pub(crate) struct Arrival<'a> {
    pub port: Slot,
    pub from: SocketAddr,
    /// The address that it came to, if the port has several.
    pub to: Option<IpAddr>,
    pub bytes: &'a [u8],
    pub truncated: bool,
    /// When the kernel got it, on a clock of the caller's, or zero.
    pub at: Nanos,
}

pub(crate) struct Shard {
    worker: u32,
    routes: Routes,
    calls: Slots<Call>,
    control: Control,
    areas: Areas,
    /// By worker.
    pub outbox: Vec<Handoff>,
    /// Media that arrived before this is dropped, on the clock of [`Arrival::at`].
    pub stale_before: Nanos,
    counters: Counters,
    hasher: RandomState,
    scratch: Vec<u8>,
}

impl Shard {
    pub fn new(worker: usize, workers: usize) -> Self {
        Self {
            worker: worker as u32,
            routes: Routes::default(),
            calls: Slots::default(),
            control: Control::default(),
            areas: Areas::default(),
            outbox: (0..workers).map(|_| Handoff::default()).collect(),
            stale_before: 0,
            counters: Counters::default(),
            hasher: RandomState::default(),
            scratch: Vec::new(),
        }
    }

    #[inline]
    fn split<'a>(
        &'a mut self,
        now: Nanos,
        out: &'a mut Output,
    ) -> (&'a mut Slots<Call>, &'a mut Vec<u8>, Surroundings<'a>) {
        let around = Surroundings {
            worker: self.worker,
            control: &mut self.control,
            air: Sending { now, areas: &mut self.areas, out },
            outbox: &mut self.outbox,
            counters: &mut self.counters,
            hasher: &self.hasher,
            stale_before: self.stale_before,
        };
        (&mut self.calls, &mut self.scratch, around)
    }

    /// Handles a datagram and counts it once.
    pub fn receive(&mut self, now: Nanos, arrival: &Arrival, out: &mut Output) -> Verdict {
        self.receive_for(
            self.routes.find(arrival.port, arrival.from).unwrap_or(NO_CALL),
            now,
            arrival,
            out,
        )
    }

    /// Does the same for datagrams from the start of `arrivals`, and tells how many. It stops early
    /// when `out` is full.
    ///
    /// A call's state has left the cache by its next packet, and one load leads to the next. So each
    /// load is started a few packets ahead, and waits while others are encrypted.
    pub fn receive_some(&mut self, now: Nanos, arrivals: &[Arrival], out: &mut Output) -> usize {
        let (arrivals, mut calls) = (&arrivals[..arrivals.len().min(BATCH)], [NO_CALL; BATCH]);
        for (call, arrival) in calls.iter_mut().zip(arrivals) {
            *call = self.routes.find(arrival.port, arrival.from).unwrap_or(NO_CALL);
        }
        let calls = &calls[..arrivals.len()];
        for step in 0..arrivals.len() + 3 * AHEAD {
            let at =
                |steps_behind: usize| calls.get(step.wrapping_sub(steps_behind * AHEAD)).copied();
            if let Some(call) = at(0) {
                self.calls.prefetch(call, Call::HOT_LINES);
            }
            if let Some(call) = at(1).and_then(|call| self.calls.get(call)) {
                if let Some(leg) = call.first_leg_on(self.worker) {
                    self.control.prefetch(leg);
                    self.areas.legs.prefetch(leg, size_of::<Leg>() / 64);
                }
                call.prefetch();
            }
            if let Some(leg) =
                at(2).and_then(|call| self.calls.get(call)?.first_leg_on(self.worker))
            {
                self.areas.prefetch_flow(leg);
            }
            if let Some(call) = at(3) {
                // The verdict is counted.
                let _ = self.receive_for(call, now, &arrivals[step - 3 * AHEAD], out);
                if out.is_full() {
                    return step - 3 * AHEAD + 1;
                }
            }
        }
        arrivals.len()
    }

    #[inline]
    fn receive_for(
        &mut self,
        call: Slot,
        now: Nanos,
        arrival: &Arrival,
        out: &mut Output,
    ) -> Verdict {
        let Arrival { bytes, truncated, at, .. } = *arrival;
        out.arrived = at;
        let (calls, scratch, mut around) = self.split(now, out);
        let verdict = match calls.get_mut(call) {
            None => Err(DropReason::UnknownSender),
            Some(_) if truncated => Err(DropReason::Truncated),
            Some(_) if bytes.len() > LONGEST_DATAGRAM => Err(DropReason::Oversize),
            Some(call) if rtp::is_rtcp(bytes) => call.receive_rtcp(arrival, scratch, &mut around),
            Some(call) => call.receive_rtp(bytes, scratch, &mut around),
        };
        match verdict {
            Ok(()) => self.counters.forwarded += 1,
            Err(reason) => self.counters.dropped[reason as usize] += 1,
        }
        verdict
    }

    /// Runs the area stage for what another worker's calls have sent.
    pub fn receive_handoff(&mut self, now: Nanos, handoff: &Handoff, out: &mut Output) {
        let (_, _, mut around) = self.split(now, out);
        for parcel in handoff.parcels() {
            around.air.out.arrived = parcel.arrived;
            let leg = around
                .air
                .areas
                .legs
                .get(parcel.leg)
                .filter(|leg| leg.setup.serial == parcel.serial);
            let was_refused = leg
                .is_some_and(|leg| matches!(leg.setup.state.get(), State::Waiting | State::Held));
            let floor = || App::parse(parcel.bytes).and_then(Floor::parse).map(Input::Floor);
            let input = leg.and_then(|_| Rtp::parse(parcel.bytes).map(Input::Media).or_else(floor));
            let input =
                input.filter(|input| matches!(input, Input::Floor(_)) || !around.is_stale());
            // The bearer counts its own refusals, and the call stage those it could foresee.
            let lost = match input.map(|input| around.enter_area(parcel.leg, input)) {
                None | Some(Err(DropReason::NoProcedure)) => true,
                Some(Err(DropReason::NoSubchannel)) => !was_refused,
                Some(_) => false,
            };
            around.counters.handoff_lost += u64::from(lost);
        }
    }

    pub fn next_wakeup(&self) -> Option<Nanos> {
        self.control.next_wakeup()
    }

    /// Acts on at most `most` timers, and offers any free room to those who wait.
    pub fn handle_timeout(&mut self, now: Nanos, most: usize, out: &mut Output) {
        out.arrived = 0;
        self.control.handle_timeout(now, most, &mut Sending { now, areas: &mut self.areas, out });
    }

    /// Follow a run of commands with [`Self::handle_timeout`].
    pub fn apply(&mut self, now: Nanos, command: Command, out: &mut Output) {
        out.arrived = 0;
        let (control, air) = (&mut self.control, &mut Sending { now, areas: &mut self.areas, out });
        match command {
            Command::SetTimers(timers) => control.set_timers(now, timers, air),
            Command::OpenPort { .. }
            | Command::ClosePort(_)
            | Command::OpenSource(..)
            | Command::CloseSource(_) => {}
            Command::PutBearer { slot, area, setup } => put_bearer(control, air, slot, area, setup),
            Command::RemoveBearer(slot) => {
                control.remove_bearer(slot, air);
                if let Some(bearer) = air.areas.bearers.remove(slot) {
                    let memo = Memo::LastLane { bearer: bearer.setup.name, lane: 0 };
                    air.areas.memos.add(|| memo.dropped());
                }
            }
            Command::PutLeg { slot, area, demand, setup } => {
                match air.areas.legs.get_mut(slot) {
                    Some(leg) => (leg.setup, leg.exhaustion_reported) = (setup, false),
                    None => drop(air.areas.legs.insert(slot, Leg::new(setup))),
                }
                control.put_conversation(now, slot, area, demand, air);
            }
            Command::RemoveLeg(slot) => {
                control.remove_conversation(slot, air);
                air.areas.legs.remove(slot);
            }
            Command::PutCall(slot, mut call) => {
                if let Some(old) = self.remove_call(slot) {
                    call.succeed(now, old);
                }
                call.details.routes.iter().for_each(|route| self.routes.insert(route, slot));
                self.calls.insert(slot, call);
            }
            Command::RemoveCall(slot) => drop(self.remove_call(slot)),
            Command::OrderLeg(slot, order) => {
                self.counters.orders_discarded += u64::from(!control.order(now, slot, order, air));
            }
            Command::ResumeLeg(slot, from) => control.resume(now, slot, from, air),
            Command::Inherit(slot, inheritance) => control.inherit(now, slot, *inheritance, air),
            Command::ForgetFloor(slot) => self.calls[slot].forget_floor(),
            Command::ShutDown => control.shut_down(air),
        }
    }

    fn remove_call(&mut self, slot: Slot) -> Option<Call> {
        let call = self.calls.remove(slot)?;
        call.details.routes.iter().for_each(|route| self.routes.remove(route, slot));
        Some(call)
    }

    pub fn events(&mut self) -> &mut VecDeque<Event> {
        &mut self.areas.events.0
    }

    /// Counts datagrams that could not be sent.
    pub fn lose(&mut self, bearer: Option<Slot>, loss: Loss, packets: usize) {
        match bearer.map(|bearer| self.areas.bearers.get_mut(bearer)) {
            Some(Some(bearer)) => bearer.lose(loss, packets),
            Some(None) => {}
            None => self.counters.unicast_lost += packets as u64,
        }
    }

    pub fn bounce(&mut self, bearer: Slot, packets: usize) {
        if let Some(bearer) = self.areas.bearers.get_mut(bearer) {
            bearer.bounce(packets);
        }
    }

    /// `trouble` is why the BM-SC cannot be reached, or `None` when it can again. Follow it with
    /// [`Self::handle_timeout`], which moves conversations.
    pub fn set_reachable(
        &mut self,
        now: Nanos,
        slot: Slot,
        trouble: Option<&'static str>,
        out: &mut Output,
    ) {
        let (Areas { bearers, legs, events, .. }, reachable) = (&mut self.areas, trouble.is_none());
        let Some(bearer) = bearers.get_mut(slot).filter(|it| it.reachable != reachable) else {
            return;
        };
        bearer.reachable = reachable;
        bearer.legs.iter().for_each(|&leg| legs[leg].setup.state.set_cut_off(!reachable));
        let kind = if reachable { EventKind::BmscReachable } else { EventKind::BmscUnreachable };
        let bearer = Some(bearer.setup.name.clone());
        events.push(Event { bearer, reason: trouble, ..Event::new(kind) });
        out.arrived = 0;
        self.control.set_reachable(
            now,
            slot,
            reachable,
            &mut Sending { now, areas: &mut self.areas, out },
        );
    }

    pub fn probe(&mut self, now: Nanos, bearer: Slot, out: &mut Output) {
        out.arrived = 0;
        Sending { now, areas: &mut self.areas, out }.probe(bearer);
    }

    /// From now on it makes entries for a logbook, and needs [`Self::age`] once a second. Until
    /// `doubt_until`, handsets may hold subchannels that no entry tells of.
    pub fn start_remembering(&mut self, doubt_until: Nanos, has_run_before: bool) {
        (self.areas.memos.0, self.areas.has_run_before) = (Some(Vec::new()), has_run_before);
        self.control.start_remembering(doubt_until);
    }

    pub fn age(&mut self, now: Nanos, out: &mut Output) {
        self.control.age(&mut Sending { now, areas: &mut self.areas, out });
    }

    /// What must be in the logbook before the output is sent.
    #[inline]
    pub fn take_entries(&mut self) -> Option<Vec<Entry>> {
        self.areas.memos.0.as_mut().filter(|entries| !entries.is_empty()).map(std::mem::take)
    }

    /// A leg's rank, unless it is the lowest on the bearer.
    pub fn outranks_on(&self, bearer: Slot, leg: Slot) -> Option<Rank> {
        self.control.outranks_on(bearer, leg)
    }

    /// The call whose leg this is.
    pub fn call_of(&self, leg: Slot) -> Option<&Name> {
        self.areas.legs.get(leg).map(|leg| &leg.setup.call)
    }

    pub fn status(&mut self, now: Nanos, with_conversations: bool) -> Status {
        let mut status = self.counters.to_status();
        status.conversations_waiting = self.control.waiting();
        for (slot, bearer) in self.areas.bearers.iter_mut() {
            let (conversations, admitted) = self.control.load(slot);
            status
                .bearers
                .insert(bearer.setup.name.clone(), bearer.status(now, conversations, admitted));
        }
        for (slot, leg) in self.areas.legs.iter().take_while(|_| with_conversations) {
            let bearer = leg.grant.map(|grant| &self.areas.bearers[grant.bearer].setup.name);
            match self.control.state(slot) {
                State::Idle => {}
                state => {
                    status.conversations.push(leg.status(state, self.control.rank(slot), bearer))
                }
            }
        }
        status
    }
}

fn put_bearer(
    control: &mut Control,
    air: &mut Sending,
    slot: Slot,
    area: Slot,
    setup: Box<BearerSetup>,
) {
    let (config, overhead) = (setup.config.clone(), setup.control_overhead);
    let old = air.areas.bearers.get(slot).map(|old| &old.setup.config);
    let starts_afresh = old.is_some_and(|old| !keeps_conversations(old, &config));
    let still_held = if starts_afresh { control.remove_bearer(slot, air) } else { Vec::new() };
    let Areas { bearers, legs, has_run_before, .. } = air.areas;
    match bearers.get_mut(slot) {
        Some(bearer) => {
            let afresh = bearer.update(setup);
            for &leg in &bearer.legs {
                legs[leg].exhaustion_reported = false;
                if afresh {
                    legs[leg].talkers = Talkers::default();
                }
            }
        }
        None => drop(bearers.insert(slot, Bearer::new(slot, setup, *has_run_before))),
    }
    control.put_bearer(air.now, slot, area, config, overhead, air);
    if !still_held.is_empty() {
        let subchannels = still_held.into_iter().map(|place| (place, None)).collect();
        control.inherit(air.now, slot, Inheritance { subchannels, ..<_>::default() }, air);
    }
    if !air.areas.bearers[slot].reachable {
        control.set_reachable(air.now, slot, false, air);
    }
}
