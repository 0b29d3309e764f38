//! The shard's entry points, for datagrams from the network and for batches from other workers.

use super::Shard;
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::pipeline::area::Broadcaster;
use crate::pipeline::call::{Call, CallAddress, CrossWorkerPacket, Delivery};
use crate::pipeline::verdict::{Input, Verdict};
use crate::pipeline::{CrossWorkerBatch, DropReason, Output};
use crate::subchannel::{Conversation, State};
use crate::wire::app::App;
use crate::wire::floor::Floor;
use crate::wire::rtp::{self, Rtp};
use arrayvec::ArrayVec;
use std::net::{IpAddr, SocketAddr};

/// The maximum datagram length in bytes. Nothing longer fits in a tunnel, and up to this length no
/// length field can overflow.
const LONGEST_DATAGRAM: usize = 60_000;

/// The maximum number of datagrams whose calls are looked up together.
pub(crate) const BATCH: usize = 64;
/// The distance in packets between one prefetch and the next one that depends on it.
pub(super) const PREFETCH_DISTANCE: usize = 2;
pub(super) const NO_CALL: Slot = Slot::MAX;

/// A datagram that was received on one of the shard's ports.
#[derive(Clone, Copy)]
pub(crate) struct Arrival<'a> {
    pub port: Slot,
    pub from: SocketAddr,
    /// The datagram's destination address, if the port receives on several addresses.
    pub to: Option<IpAddr>,
    pub bytes: &'a [u8],
    pub truncated: bool,
    /// When the kernel received the datagram, on a clock that the caller chooses. Zero means
    /// unknown.
    pub at: Nanos,
}

impl Shard {
    /// Handles one datagram, and counts it exactly once. Use this only if the shard owns all calls.
    pub fn receive(&mut self, now: Nanos, arrival: &Arrival, out: &mut Output) -> Verdict {
        let call = self.routes.find(arrival.port, arrival.from);
        self.receive_for(call.map_or(NO_CALL, |call| call.slot), now, arrival, out)
    }

    /// Handles datagrams from the start of `arrivals`, and returns how many it consumed. A datagram
    /// for another worker's call is put in the outbox. It stops after [`BATCH`] datagrams, or
    /// earlier if `out` is full.
    pub fn receive_some(&mut self, now: Nanos, arrivals: &[Arrival], out: &mut Output) -> usize {
        for arrival in arrivals.iter().take(BATCH) {
            self.routes.prefetch(arrival.port);
        }
        let found =
            arrivals.iter().take(BATCH).map(|arrival| self.routes.find(arrival.port, arrival.from));
        let calls: ArrayVec<_, BATCH> = found.collect();
        self.receive_batch(now, &calls, arrivals, out)
    }

    /// Like [`Self::receive_some`], for the datagrams in a batch from another worker, starting at
    /// index `first`.
    pub fn receive_cross_worker_datagrams(
        &mut self,
        now: Nanos,
        batch: &CrossWorkerBatch,
        first: usize,
        out: &mut Output,
    ) -> usize {
        let mut calls = ArrayVec::<_, BATCH>::new();
        let mut arrivals = ArrayVec::<_, BATCH>::new();
        for (call, arrival) in batch.datagrams_from(first).take(BATCH) {
            // The call may have been removed in the meantime, and its slot reused.
            let in_slot = self.calls.get(call.slot);
            calls.push(in_slot.filter(|current| current.serial == call.serial).map(|_| call));
            arrivals.push(arrival);
        }
        self.receive_batch(now, &calls, &arrivals, out)
    }

    /// Prefetches the state of upcoming packets. A call's state has left the cache by the time its
    /// next packet arrives, and each load depends on the previous one. So each load is started a
    /// few packets ahead, and completes while other packets are encrypted. `call_at` returns the
    /// call for each of four prefetch stages, of which stage 0 is the furthest ahead.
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

    /// Like [`Self::prefetch_for_handling`], for packets that will only be queued. Queueing needs
    /// little more than the call's pre-emption priority.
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
        let slots = calls.iter().map(|call| call.filter(is_here).map_or(NO_CALL, |call| call.slot));
        let slots: ArrayVec<_, BATCH> = slots.collect();
        let is_queueing = arrivals.first().is_some_and(|first| self.must_queue(first.at, out));
        for step in 0..calls.len() + 4 * PREFETCH_DISTANCE {
            let at = |steps_behind: usize| {
                slots.get(step.wrapping_sub(steps_behind * PREFETCH_DISTANCE)).copied()
            };
            if is_queueing {
                self.prefetch_for_queueing(at);
            } else {
                self.prefetch_for_handling(now, at);
            }
            if let Some(slot) = at(4) {
                let position = step - 4 * PREFETCH_DISTANCE;
                match calls[position].filter(|call| call.worker != self.worker) {
                    Some(call) => self.forward_to_worker(call, &arrivals[position]),
                    None if slot != NO_CALL && self.must_queue(arrivals[position].at, out) => {
                        self.queue_datagram(now, slot, &arrivals[position])
                    }
                    None => {
                        // `receive_for` has already counted the result.
                        let _ = self.receive_for(slot, now, &arrivals[position], out);
                        self.record_if_emergency(slot, arrivals[position].port);
                    }
                }
                if out.is_full() {
                    return position + 1;
                }
            }
        }
        calls.len()
    }

    /// Queues a datagram for the worker that owns its call. That worker counts the datagram, unless
    /// the batch is full and it is dropped here.
    fn forward_to_worker(&mut self, call: CallAddress, arrival: &Arrival) {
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

    /// Processes the rest of a batch from another worker: queues its fan-outs, and either runs the
    /// area stage for its packets or queues them.
    pub fn receive_cross_worker_packets(
        &mut self,
        now: Nanos,
        batch: &mut CrossWorkerBatch,
        out: &mut Output,
    ) {
        if let Some(scheduler) = &mut self.scheduler {
            for fan_out in batch.take_fan_outs() {
                scheduler.push_fan_out(fan_out, &mut self.counters);
            }
        }
        for packet in batch.packets() {
            if self.must_queue(packet.arrived, out) {
                self.queue_cross_worker_packet(now, &packet);
            } else {
                self.receive_cross_worker_packet(now, &packet, out);
            }
        }
    }

    pub(super) fn receive_cross_worker_packet(
        &mut self,
        now: Nanos,
        packet: &CrossWorkerPacket,
        out: &mut Output,
    ) {
        out.arrived = packet.arrived;
        let (_, _, mut delivery) = self.split(now, out);
        let in_slot = delivery.control.conversations.get(packet.conversation);
        let current = in_slot.filter(|conversation| conversation.setup.serial == packet.serial);
        let state = current.map(|conversation| conversation.state());
        let floor = || App::parse(packet.bytes).and_then(Floor::parse).map(Input::Floor);
        let input = state.and_then(|_| Rtp::parse(packet.bytes).map(Input::Media).or_else(floor));
        let is_stale = matches!(input, Some(Input::Media(_))) && delivery.is_stale();
        if is_stale {
            let conversation = &delivery.control.conversations[packet.conversation];
            delivery.broadcaster.stage.drops.count(conversation, DropReason::Stale);
        }
        let input = input.filter(|_| !is_stale);
        // Count only the losses that are counted nowhere else. The bearer counts the packets that
        // it rejects, and the call stage counts the drops that it could predict.
        let enter =
            |input| delivery.broadcaster.process(delivery.control, packet.conversation, input);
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
