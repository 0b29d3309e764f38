//! The shard's entry points, for datagrams from the network and for batches from other workers.

use super::Shard;
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::pipeline::area::Broadcaster;
use crate::pipeline::call::{AreaStagePacket, Call, CallAddress, Delivery, DroppedSpeech};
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
const MAX_DATAGRAM_LEN: usize = 60_000;

/// The maximum number of datagrams whose calls are looked up together.
pub(crate) const BATCH: usize = 64;
/// The distance in packets between one prefetch and the next one that depends on it.
pub(super) const PREFETCH_DISTANCE: usize = 2;
/// How many dependent prefetches precede the handling of a packet.
pub(super) const PREFETCH_STEPS: usize = 4;
/// A slot that no call uses. A datagram with this slot is dropped as `unknown_sender`.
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
        self.receive_for_call(call.map_or(NO_CALL, |call| call.slot), now, arrival, out)
    }

    /// Handles the first datagrams in `arrivals`, and returns how many were consumed. Stops after
    /// [`BATCH`] datagrams, or earlier if `out` is full. A datagram for another worker's call is
    /// put in the outbox.
    pub fn receive_some(&mut self, now: Nanos, arrivals: &[Arrival], out: &mut Output) -> usize {
        for arrival in arrivals.iter().take(BATCH) {
            self.routes.prefetch(arrival.port);
        }
        let found =
            arrivals.iter().take(BATCH).map(|arrival| self.routes.find(arrival.port, arrival.from));
        let calls: ArrayVec<_, BATCH> = found.collect();
        self.dispatch_datagrams(now, &calls, arrivals, out)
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
        for (call, arrival) in batch.datagrams_starting_at(first).take(BATCH) {
            // The call may have been removed in the meantime, and its slot reused.
            let still_exists =
                self.calls.get(call.slot).is_some_and(|found| found.serial == call.serial);
            calls.push(still_exists.then_some(call));
            arrivals.push(arrival);
        }
        self.dispatch_datagrams(now, &calls, &arrivals, out)
    }

    /// Prefetches the state of upcoming packets. A call's state has usually left the cache by the
    /// time its next packet arrives, and each memory load needs an address from the previous one.
    /// So each memory load is started a few packets ahead, and completes while other packets are
    /// encrypted. `call_at(step)` returns the call of the packet that is at that prefetch step.
    /// Step 0 is the furthest from being handled.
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
                if let Some(bursts) = &self.areas.bursts {
                    bursts.prefetch(slot);
                }
            }
            call.prefetch();
        }
        let conversation_at = |step| {
            let call_slot = call_at(step)?;
            let call = self.calls.get(call_slot)?;
            let slot = call.first_conversation_on(self.worker)?;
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
        if let Some(call) = call_at(0)
            && let Some(scheduler) = &self.scheduler
        {
            self.calls.prefetch(call, Call::HOT_LINES);
            scheduler.prefetch_for_call(call);
        }
        if let Some(call) = call_at(2).and_then(|call| self.calls.get(call)) {
            call.prefetch_for_queueing();
            // Shed speech is added to its burst.
            if let Some(bursts) = &self.areas.bursts
                && let Some(slot) = call.first_conversation_on(self.worker)
            {
                self.control.conversations.prefetch(slot, Conversation::HOT_LINES);
                bursts.prefetch(slot);
            }
        }
    }

    /// Handles each datagram, queues it, or forwards it to another worker. `calls[n]` is the call
    /// of `arrivals[n]`, and any further arrivals are ignored. Returns how many datagrams were
    /// consumed, which is fewer than `calls.len()` if `out` fills up.
    fn dispatch_datagrams(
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
        // Each iteration starts prefetching for the datagram at `newest`, and handles the datagram
        // that is `lead` places before it.
        let lead = PREFETCH_STEPS * PREFETCH_DISTANCE;
        for newest in 0..calls.len() + lead {
            // Before the start of the batch, the index wraps around, so the result is `None`.
            let call_at =
                |step: usize| slots.get(newest.wrapping_sub(step * PREFETCH_DISTANCE)).copied();
            if is_queueing {
                self.prefetch_for_queueing(call_at);
            } else {
                self.prefetch_for_handling(now, call_at);
            }
            let Some(slot) = call_at(PREFETCH_STEPS) else { continue };
            let position = newest - lead;
            let arrival = &arrivals[position];
            if let Some(call) = calls[position]
                && call.worker != self.worker
            {
                self.forward_to_worker(call, arrival);
            } else if slot != NO_CALL && self.must_queue(arrival.at, out) {
                self.queue_datagram(now, slot, arrival);
            } else {
                // `receive_for_call` counts the result itself.
                let _ = self.receive_for_call(slot, now, arrival, out);
                self.record_if_emergency(slot, arrival.port);
            }
            if out.is_full() {
                return position + 1;
            }
        }
        calls.len()
    }

    /// Queues a datagram for the worker that owns its call. That worker counts the datagram, unless
    /// the cross-worker batch is full and the datagram is dropped here.
    fn forward_to_worker(&mut self, call: CallAddress, arrival: &Arrival) {
        let is_queued = self.outbox[call.worker as usize].push_for_call_stage(call, arrival);
        if !is_queued {
            self.counters.handoff_lost += 1;
            self.counters.dropped[DropReason::QueueFull as usize] += 1;
        }
    }

    /// Runs the call stage for a datagram, and counts the result. `slot` may be [`NO_CALL`].
    #[inline]
    pub(super) fn receive_for_call(
        &mut self,
        slot: Slot,
        now: Nanos,
        arrival: &Arrival,
        out: &mut Output,
    ) -> Verdict {
        let Arrival { bytes, truncated, at, .. } = *arrival;
        out.arrived = at;
        let (calls, scratch, mut delivery) = self.borrow_for_call_stage(now, out);
        let verdict = if let Some(call) = calls.get_mut(slot) {
            let verdict = if truncated {
                Err(DropReason::Truncated)
            } else if bytes.len() > MAX_DATAGRAM_LEN {
                Err(DropReason::Oversize)
            } else if rtp::is_rtcp(bytes) {
                call.receive_rtcp(arrival, scratch, &mut delivery)
            } else {
                call.receive_rtp(arrival, scratch, &mut delivery)
            };
            call.count(verdict);
            verdict
        } else {
            Err(DropReason::UnknownSender)
        };
        match verdict {
            Ok(()) => self.counters.forwarded += 1,
            Err(reason) => {
                self.counters.dropped[reason as usize] += 1;
                self.report_if_rejected(now, slot, arrival, reason);
            }
        }
        verdict
    }

    /// Generates a rate-limited event for a datagram that was dropped because of who sent it.
    fn report_if_rejected(
        &mut self,
        now: Nanos,
        call: Slot,
        arrival: &Arrival,
        reason: DropReason,
    ) {
        let Some(rejections) = &mut self.rejections else { return };
        let &Arrival { port, from, .. } = arrival;
        match reason {
            // A datagram also counts as this if its call was removed while the datagram waited.
            DropReason::UnknownSender if self.routes.find(port, from).is_none() => {
                rejections.add_unknown_sender(now, port, from, &mut self.events)
            }
            DropReason::Authentication => {
                let call = &self.calls[call].details.name;
                rejections.add_failed_authentication(now, call, from, &mut self.events)
            }
            _ => {}
        }
    }

    /// Queues the fan-outs in a batch from another worker, and either runs the area stage for the
    /// batch's packets or queues them. The batch's datagrams, which still need the call stage, are
    /// left to [`Self::receive_cross_worker_datagrams`].
    pub fn receive_cross_worker_fan_outs_and_packets(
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
                self.run_area_stage(now, &packet, out);
            }
        }
        for &dropped in batch.dropped_speech() {
            self.count_dropped_speech(now, dropped, out);
        }
    }

    /// Counts dropped speech in its conversation, unless that has been removed in the meantime.
    pub(super) fn count_dropped_speech(
        &mut self,
        now: Nanos,
        dropped: DroppedSpeech,
        out: &mut Output,
    ) {
        let DroppedSpeech { conversation: slot, serial, ssrc, reason } = dropped;
        let (control, mut broadcaster) = self.area_stage(now, out);
        if control.conversations.get(slot).is_some_and(|found| found.setup.serial == serial) {
            broadcaster.count_dropped_speech(control, slot, ssrc, reason);
        }
    }

    /// Runs the area stage for a packet that has been through the call stage on another worker.
    pub(super) fn run_area_stage(
        &mut self,
        now: Nanos,
        packet: &AreaStagePacket,
        out: &mut Output,
    ) {
        out.arrived = packet.arrived;
        let (_, _, mut delivery) = self.borrow_for_call_stage(now, out);
        // The conversation may have been removed in the meantime, and its slot reused.
        let in_slot = delivery.control.conversations.get(packet.conversation);
        let Some(conversation) = in_slot.filter(|found| found.setup.serial == packet.serial) else {
            delivery.counters.handoff_lost += 1;
            return;
        };
        let state_before = conversation.state();
        let parse_floor = || App::parse(packet.bytes).and_then(Floor::parse).map(Input::Floor);
        let Some(input) = Rtp::parse(packet.bytes).map(Input::Media).or_else(parse_floor) else {
            delivery.counters.handoff_lost += 1;
            return;
        };
        let slot = packet.conversation;
        let verdict = match input {
            Input::Media(rtp) if delivery.is_stale() => {
                let stale = DropReason::Stale;
                delivery.broadcaster.count_dropped_speech(
                    delivery.control,
                    slot,
                    rtp.ssrc(),
                    stale,
                );
                Err(stale)
            }
            _ => delivery.broadcaster.process(delivery.control, slot, input),
        };
        if packet.is_unicast_speech {
            delivery.broadcaster.count_unicast(slot);
        }
        // Count only the losses that are counted nowhere else. The tunnel counts refused packets,
        // and the call stage counts the drops that were predictable from the conversation's state.
        let is_uncounted_loss = match verdict {
            Err(DropReason::NoProcedure | DropReason::Stale) => true,
            Err(DropReason::NoSubchannel) => !matches!(state_before, State::Waiting | State::Held),
            _ => false,
        };
        delivery.counters.handoff_lost += u64::from(is_uncounted_loss);
    }

    /// Borrows the shard as three separate parts: its calls, a scratch buffer, and everything that
    /// a call delivers packets to.
    #[inline]
    pub(super) fn borrow_for_call_stage<'a>(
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
