//! The outputs of the call stage. A packet goes to the area stage of each of the call's areas, and
//! to the fan-out that sends it to the members by unicast. Both may be on this worker or on
//! another. A reply goes back to the sender.

use super::FanOut;
use super::cross_worker::{AreaStagePacket, CrossWorkerBatch, DroppedSpeech};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::area::Broadcaster;
use crate::pipeline::scheduler::Scheduler;
use crate::pipeline::status::Counters;
use crate::pipeline::verdict::{Input, Verdict, verdict_in};
use crate::pipeline::{Arrival, DropReason, Via};
use crate::srtp;
use crate::subchannel::{SharedState, State, SubchannelControl, Urgency};
use foldhash::quality::FixedState;
use std::sync::Arc;

/// The worker and slot of a call's conversation in one area.
#[derive(Clone)]
pub(crate) struct ConversationAddress {
    pub worker: u32,
    pub slot: Slot,
    pub serial: u32,
    pub shared: Arc<SharedState>,
}

/// The parts of a worker's state that the call stage may use.
pub(crate) struct Delivery<'a> {
    pub worker: u32,
    pub control: &'a mut SubchannelControl,
    pub broadcaster: Broadcaster<'a>,
    /// The outgoing cross-worker batches, indexed by destination worker.
    pub outbox: &'a mut [CrossWorkerBatch],
    /// If this is `None`, fan-outs are done immediately instead of being queued.
    pub scheduler: Option<&'a mut Scheduler>,
    pub counters: &'a mut Counters,
    pub hasher: &'a FixedState,
    /// Media that arrived before this time is dropped.
    pub stale_before: Nanos,
}

impl Delivery<'_> {
    /// Whether the current datagram has waited too long to be forwarded as media. An arrival time
    /// of zero means unknown, and is not stale.
    #[inline]
    pub fn is_stale(&self) -> bool {
        (1..self.stale_before).contains(&self.broadcaster.out.arrived)
    }

    /// Tells a conversation, on any worker, that one of its speech packets has been dropped.
    pub(super) fn report_dropped_speech(
        &mut self,
        conversation: &ConversationAddress,
        ssrc: u32,
        reason: DropReason,
    ) {
        let &ConversationAddress { worker, slot, serial, .. } = conversation;
        if worker == self.worker {
            self.broadcaster.count_dropped_speech(self.control, slot, ssrc, reason);
        } else {
            let dropped = DroppedSpeech { conversation: slot, serial, ssrc, reason };
            self.outbox[worker as usize].push_dropped_speech(self.broadcaster.out.arrived, dropped);
        }
    }

    /// Queues part of a packet's fan-out on the given worker. If the cross-worker batch is full,
    /// that part is shed.
    pub(super) fn fan_out(&mut self, worker: u32, fan_out: FanOut) {
        match &mut self.scheduler {
            Some(scheduler) if worker == self.worker => {
                scheduler.push_fan_out(fan_out, self.counters)
            }
            _ => {
                let pushed = self.outbox[worker as usize].push_fan_out(fan_out);
                if let Err(refused) = pushed {
                    refused.count_as_shed(self.counters);
                }
            }
        }
    }

    /// Sends a reply from the address and port on which `arrival` was received.
    pub(super) fn reply(
        &mut self,
        arrival: &Arrival,
        write: impl FnOnce(&mut Vec<u8>) -> Result<(), srtp::Error>,
    ) -> Verdict {
        let out = &mut *self.broadcaster.out;
        let start = out.bytes.len();
        self.counters.unicast_packets += 1;
        let written = write(&mut out.bytes);
        if written.is_err() {
            self.counters.unicast_lost += 1;
            return Err(DropReason::KeyExhausted);
        }
        let position = out.packets.len() as u32;
        out.finish_datagram(start, Via::Port(arrival.port), arrival.from);
        if let Some(to) = arrival.to {
            out.reply_sources.push((position, to));
        }
        Ok(())
    }

    /// Queues a packet for a conversation on another worker. The result is predicted from the
    /// conversation state that the other worker last published.
    pub(super) fn forward_to_worker(
        &mut self,
        conversation: &ConversationAddress,
        input: Input,
        is_unicast_speech: bool,
    ) -> Verdict {
        let (bytes, is_media) = match input {
            Input::Media(rtp) => (rtp.bytes(), true),
            Input::Floor(floor) => (floor.app.bytes(), false),
        };
        let packet = AreaStagePacket {
            conversation: conversation.slot,
            serial: conversation.serial,
            arrived: self.broadcaster.out.arrived,
            is_unicast_speech,
            bytes,
        };
        let is_urgent = !is_media || conversation.shared.urgency() == Urgency::Emergency;
        let is_queued =
            self.outbox[conversation.worker as usize].push_for_area_stage(&packet, is_urgent);
        if !is_queued {
            self.counters.handoff_lost += 1;
            conversation.shared.count_lost_in_queue();
            return Err(DropReason::QueueFull);
        }
        match conversation.shared.get() {
            // This packet starts the conversation (TS 24.380 clause 10.2), or a packet just ahead
            // of it in the queue may have done so.
            State::Idle | State::Unmapping => verdict_in(State::Active, input),
            state => verdict_in(state, input),
        }
    }
}
