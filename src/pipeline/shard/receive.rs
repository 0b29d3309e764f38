//! The way into the stages: for a datagram from the wire, and for what another worker hands over.

use super::Shard;
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::pipeline::area::Broadcaster;
use crate::pipeline::call::{Call, CallAddress, Delivery, HandedPacket};
use crate::pipeline::verdict::{Input, Verdict};
use crate::pipeline::{DropReason, Handoff, Output};
use crate::subchannel::{Conversation, State};
use crate::wire::app::App;
use crate::wire::floor::Floor;
use crate::wire::rtp::{self, Rtp};
use arrayvec::ArrayVec;
use std::net::{IpAddr, SocketAddr};

/// Nothing longer fits in a tunnel, and up to here no length field can overflow.
const LONGEST_DATAGRAM: usize = 60_000;

/// The most datagrams that are looked up together.
pub(crate) const BATCH: usize = 64;
/// How many packets lie between one load and the next that depends on it.
pub(super) const AHEAD: usize = 2;
pub(super) const NO_CALL: Slot = Slot::MAX;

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

impl Shard {
    /// Handles a datagram and counts it once. This is for a shard that has all the calls.
    pub fn receive(&mut self, now: Nanos, arrival: &Arrival, out: &mut Output) -> Verdict {
        let call = self.routes.find(arrival.port, arrival.from);
        self.receive_for(call.map_or(NO_CALL, |call| call.slot), now, arrival, out)
    }

    /// Handles datagrams from the start of `arrivals`, or puts them in the outbox for their call's
    /// worker, and tells how many. It stops early when `out` is full.
    pub fn receive_some(&mut self, now: Nanos, arrivals: &[Arrival], out: &mut Output) -> usize {
        arrivals.iter().take(BATCH).for_each(|it| self.routes.prefetch(it.port));
        let found = arrivals.iter().take(BATCH).map(|it| self.routes.find(it.port, it.from));
        let calls: ArrayVec<_, BATCH> = found.collect();
        self.receive_batch(now, &calls, arrivals, out)
    }

    /// The same for the datagrams of a handoff, from the `first` on.
    pub fn receive_some_handed(
        &mut self,
        now: Nanos,
        handoff: &Handoff,
        first: usize,
        out: &mut Output,
    ) -> usize {
        let (mut calls, mut arrivals) = (ArrayVec::<_, BATCH>::new(), ArrayVec::<_, BATCH>::new());
        for (call, arrival) in handoff.datagrams_from(first).take(BATCH) {
            // The call may have gone since, and its slot to another.
            let in_slot = self.calls.get(call.slot);
            calls.push(in_slot.filter(|it| it.serial == call.serial).map(|_| call));
            arrivals.push(arrival);
        }
        self.receive_batch(now, &calls, &arrivals, out)
    }

    /// A call's state has left the cache by its next packet, and one load leads to the next. So
    /// each load is started a few packets ahead, and waits while others are encrypted. `call_at`
    /// gives the call for each of four stages, of which stage 0 is the furthest ahead.
    #[inline(always)]
    pub(super) fn prefetch_for_handling(
        &self,
        now: Nanos,
        call_at: impl Fn(usize) -> Option<Slot>,
    ) {
        if let Some(call) = call_at(0) {
            self.calls.prefetch(call, Call::HOT_LINES);
        }
        if let Some(call) = call_at(1).and_then(|call| self.calls.get(call)) {
            if let Some(slot) = call.first_conversation_on(self.worker) {
                self.control.conversations.prefetch(slot, Conversation::HOT_LINES);
            }
            call.prefetch();
        }
        let conversation_at = |stage| {
            let slot = self.calls.get(call_at(stage)?)?.first_conversation_on(self.worker)?;
            self.control.conversations.get(slot)
        };
        if let Some(conversation) = conversation_at(2) {
            self.areas.prefetch_context(conversation);
        }
        if let Some(conversation) = conversation_at(3) {
            self.areas.prefetch_refreshes(now, conversation);
        }
    }

    /// The same for packets that will only be queued, which takes little more than the call's rank.
    #[inline(always)]
    fn prefetch_for_queueing(&self, call_at: impl Fn(usize) -> Option<Slot>) {
        if let (Some(call), Some(scheduler)) = (call_at(0), &self.scheduler) {
            self.calls.prefetch(call, Call::HOT_LINES);
            scheduler.prefetch_for_call(call);
        }
        if let Some(call) = call_at(2).and_then(|call| self.calls.get(call)) {
            call.prefetch_for_queueing();
        }
    }

    fn receive_batch(
        &mut self,
        now: Nanos,
        calls: &[Option<CallAddress>],
        arrivals: &[Arrival],
        out: &mut Output,
    ) -> usize {
        let is_here = |call: &CallAddress| call.worker == self.worker;
        let slots = calls.iter().map(|call| call.filter(is_here).map_or(NO_CALL, |it| it.slot));
        let slots: ArrayVec<_, BATCH> = slots.collect();
        let is_queueing = arrivals.first().is_some_and(|first| self.must_queue(first.at, out));
        for step in 0..calls.len() + 4 * AHEAD {
            let at =
                |steps_behind: usize| slots.get(step.wrapping_sub(steps_behind * AHEAD)).copied();
            if is_queueing {
                self.prefetch_for_queueing(at);
            } else {
                self.prefetch_for_handling(now, at);
            }
            if let Some(slot) = at(4) {
                let position = step - 4 * AHEAD;
                match calls[position].filter(|call| call.worker != self.worker) {
                    Some(call) => self.hand_off(call, &arrivals[position]),
                    None if slot != NO_CALL && self.must_queue(arrivals[position].at, out) => {
                        self.queue_datagram(now, slot, &arrivals[position])
                    }
                    None => {
                        // The verdict is counted.
                        let _ = self.receive_for(slot, now, &arrivals[position], out);
                        self.note_if_emergency(slot, arrivals[position].port);
                    }
                }
                if out.is_full() {
                    return position + 1;
                }
            }
        }
        calls.len()
    }

    /// The call's worker counts it, unless there is no room.
    fn hand_off(&mut self, call: CallAddress, arrival: &Arrival) {
        if !self.outbox[call.worker as usize].push_datagram(call, arrival) {
            self.counters.handoff_lost += 1;
            self.counters.dropped[DropReason::QueueFull as usize] += 1;
        }
    }

    #[inline]
    pub(super) fn receive_for(
        &mut self,
        call: Slot,
        now: Nanos,
        arrival: &Arrival,
        out: &mut Output,
    ) -> Verdict {
        let Arrival { bytes, truncated, at, .. } = *arrival;
        out.arrived = at;
        let (calls, scratch, mut delivery) = self.split(now, out);
        let verdict = calls.get_mut(call).map_or(Err(DropReason::UnknownSender), |call| {
            let verdict = match bytes {
                _ if truncated => Err(DropReason::Truncated),
                _ if bytes.len() > LONGEST_DATAGRAM => Err(DropReason::Oversize),
                _ if rtp::is_rtcp(bytes) => call.receive_rtcp(arrival, scratch, &mut delivery),
                _ => call.receive_rtp(arrival, scratch, &mut delivery),
            };
            call.count(verdict);
            verdict
        });
        match verdict {
            Ok(()) => self.counters.forwarded += 1,
            Err(reason) => self.counters.dropped[reason as usize] += 1,
        }
        verdict
    }

    /// Takes the fan-outs of a handoff, and runs the area stage for its packets or queues them.
    pub fn receive_handed_packets(&mut self, now: Nanos, handoff: &mut Handoff, out: &mut Output) {
        if let Some(scheduler) = &mut self.scheduler {
            for fan_out in handoff.take_fan_outs() {
                scheduler.push_fan_out(fan_out, &mut self.counters);
            }
        }
        for packet in handoff.packets() {
            if self.must_queue(packet.arrived, out) {
                self.queue_handed_packet(now, &packet);
            } else {
                self.receive_handed_packet(now, &packet, out);
            }
        }
    }

    pub(super) fn receive_handed_packet(
        &mut self,
        now: Nanos,
        packet: &HandedPacket,
        out: &mut Output,
    ) {
        out.arrived = packet.arrived;
        let (_, _, mut delivery) = self.split(now, out);
        let in_slot = delivery.control.conversations.get(packet.conversation);
        let state = in_slot.filter(|it| it.setup.serial == packet.serial).map(|it| it.state());
        let floor = || App::parse(packet.bytes).and_then(Floor::parse).map(Input::Floor);
        let input = state.and_then(|_| Rtp::parse(packet.bytes).map(Input::Media).or_else(floor));
        let is_stale = matches!(input, Some(Input::Media(_))) && delivery.is_stale();
        if is_stale {
            let conversation = &delivery.control.conversations[packet.conversation];
            delivery.broadcaster.stage.misses.count(conversation, DropReason::Stale);
        }
        let input = input.filter(|_| !is_stale);
        // The bearer counts its own refusals, and the call stage those it could foresee.
        let enter =
            |input| delivery.broadcaster.enter(delivery.control, packet.conversation, input);
        let lost = match input.map(enter) {
            None | Some(Err(DropReason::NoProcedure)) => true,
            Some(Err(DropReason::NoSubchannel)) => {
                !matches!(state, Some(State::Waiting | State::Held))
            }
            Some(_) => false,
        };
        delivery.counters.handoff_lost += u64::from(lost);
    }

    #[inline]
    fn split<'a>(
        &'a mut self,
        now: Nanos,
        out: &'a mut Output,
    ) -> (&'a mut Slots<Call>, &'a mut Vec<u8>, Delivery<'a>) {
        let delivery = Delivery {
            worker: self.worker,
            control: &mut self.control,
            broadcaster: Broadcaster { now, stage: &mut self.areas, events: &mut self.events, out },
            outbox: &mut self.outbox,
            scheduler: self.scheduler.as_mut(),
            counters: &mut self.counters,
            hasher: &self.hasher,
            stale_before: self.stale_before,
        };
        (&mut self.calls, &mut self.scratch, delivery)
    }
}
