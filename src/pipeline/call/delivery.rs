//! The way from the call stage to a call's areas, on this worker or another.

use super::handoff::{HandedPacket, Handoff};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::DropReason;
use crate::pipeline::area::Broadcaster;
use crate::pipeline::status::Counters;
use crate::pipeline::verdict::{Input, Verdict, verdict_in};
use crate::subchannel::{SharedState, State, SubchannelControl};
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
        if !self.outbox[conversation.worker as usize].push(&packet, is_media) {
            self.counters.handoff_lost += 1;
            return Err(DropReason::QueueFull);
        }
        match conversation.shared.get() {
            // This starts the conversation, or something just ahead of it may have.
            State::Idle | State::Unmapping => verdict_in(State::Active, input),
            state => verdict_in(state, input),
        }
    }
}
