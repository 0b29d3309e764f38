//! The ways out of the call stage: to a call's areas and to the fan-out to its members, on this
//! worker or another, and back to the sender.

use super::FanOut;
use super::handoff::{HandedPacket, Handoff};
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

/// Where a call finds its conversation in one area.
#[derive(Clone)]
pub(crate) struct ConversationAddress {
    pub worker: u32,
    pub slot: Slot,
    pub serial: u32,
    pub shared: Arc<SharedState>,
}

/// All that a call may touch on its worker.
pub(crate) struct Delivery<'a> {
    pub worker: u32,
    pub control: &'a mut SubchannelControl,
    pub broadcaster: Broadcaster<'a>,
    pub outbox: &'a mut [Handoff],
    /// Without one, a packet's whole fan-out is done at once.
    pub scheduler: Option<&'a mut Scheduler>,
    pub counters: &'a mut Counters,
    pub hasher: &'a FixedState,
    pub stale_before: Nanos,
}

impl Delivery<'_> {
    /// Whether the datagram that is being handled has waited too long, if it is media.
    #[inline]
    pub fn is_stale(&self) -> bool {
        (1..self.stale_before).contains(&self.broadcaster.out.arrived)
    }

    #[inline]
    pub fn deliver(&mut self, conversation: &ConversationAddress, input: Input) -> Verdict {
        if conversation.worker == self.worker {
            self.broadcaster.enter(self.control, conversation.slot, input)
        } else {
            self.hand_off(conversation, input)
        }
    }

    /// Queues a share of a packet's fan-out on a worker.
    pub(super) fn fan_out(&mut self, worker: u32, fan_out: FanOut) {
        match &mut self.scheduler {
            Some(scheduler) if worker == self.worker => {
                scheduler.push_fan_out(fan_out, self.counters)
            }
            _ => {
                if let Err(refused) = self.outbox[worker as usize].push_fan_out(fan_out) {
                    refused.count_as_shed(self.counters);
                }
            }
        }
    }

    /// Answers from the address and port that a datagram came to.
    pub(super) fn reply(
        &mut self,
        arrival: &Arrival,
        write: impl FnOnce(&mut Vec<u8>) -> Result<(), srtp::Error>,
    ) -> Verdict {
        let out = &mut *self.broadcaster.out;
        let start = out.bytes.len();
        self.counters.unicast_packets += 1;
        if write(&mut out.bytes).is_err() {
            self.counters.unicast_lost += 1;
            return Err(DropReason::KeyExhausted);
        }
        let position = out.packets.len() as u32;
        out.finish(start, Via::Port(arrival.port), arrival.from);
        out.sources.extend(arrival.to.map(|to| (position, to)));
        Ok(())
    }

    /// Judges by the state that the other worker last published.
    fn hand_off(&mut self, conversation: &ConversationAddress, input: Input) -> Verdict {
        let (bytes, is_media) = match input {
            Input::Media(rtp) => (rtp.bytes(), true),
            Input::Floor(floor) => (floor.app.bytes(), false),
        };
        let packet = HandedPacket {
            conversation: conversation.slot,
            serial: conversation.serial,
            arrived: self.broadcaster.out.arrived,
            bytes,
        };
        let is_urgent = !is_media || conversation.shared.urgency() == Urgency::Emergency;
        if !self.outbox[conversation.worker as usize].push(&packet, is_urgent) {
            self.counters.handoff_lost += 1;
            conversation.shared.count_lost_in_queue();
            return Err(DropReason::QueueFull);
        }
        match conversation.shared.get() {
            // This starts the conversation, or something just ahead of it may have.
            State::Idle | State::Unmapping => verdict_in(State::Active, input),
            state => verdict_in(state, input),
        }
    }
}
