//! The area stage: what is done for a packet in each of its call's areas.
//!
//! [`Broadcaster::enter`] shows the packet to its conversation. If that is active, `media` or
//! `floor` passes it through `policing` and into the bearer's `tunnel`.

mod bearers;
mod control_messages;
mod counters;
mod floor;
mod media;
mod misses;
mod policing;
mod reports;
mod snapshot;
mod tunnel;

pub(crate) use counters::Loss;
pub(crate) use misses::Miss;
pub(super) use snapshot::ChannelSnapshot;
pub(super) use tunnel::{Tunnel, TunnelSetup};

use super::Output;
use super::event::Events;
use super::verdict::{Input, Verdict, verdict_in};
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::subchannel::SubchannelControl;
use misses::Misses;
use std::net::SocketAddr;

/// The sending side of one worker's areas.
#[derive(Default)]
pub(crate) struct AreaStage {
    /// Each in its bearer's slot.
    pub tunnels: Slots<Tunnel>,
    /// Whether handsets may have ROHC contexts from an earlier run.
    pub has_run_before: bool,
    pub misses: Misses,
    /// The RTCP packet that is being made.
    rtcp: Vec<u8>,
}

/// An [`AreaStage`] at one moment, with somewhere to write.
pub(crate) struct Broadcaster<'a> {
    pub now: Nanos,
    pub stage: &'a mut AreaStage,
    pub events: &'a mut Events,
    pub out: &'a mut Output,
}

impl Broadcaster<'_> {
    #[inline]
    pub fn enter(&mut self, control: &mut SubchannelControl, slot: Slot, input: Input) -> Verdict {
        let verdict = self.broadcast(control, slot, input);
        if let Err(reason) = verdict {
            self.stage.misses.count(&control.conversations[slot], reason);
        }
        verdict
    }

    #[inline]
    fn broadcast(&mut self, control: &mut SubchannelControl, slot: Slot, input: Input) -> Verdict {
        let now = self.now;
        match input {
            Input::Media(rtp) => {
                verdict_in(control.media(now, slot, rtp.ssrc(), self), input)?;
                self.send_media(control, slot, rtp)
            }
            Input::Floor(floor) => {
                let verdict =
                    verdict_in(control.floor(now, slot, floor, self), input).and_then(|()| {
                        self.send_floor(&mut control.conversations[slot], floor.app.bytes())
                    });
                control.settle(now, self);
                verdict
            }
        }
    }

    /// Sends the RTCP packet that has been made, and returns the octets sent.
    fn send_rtcp(&mut self, bearer: Slot, conversation: Slot, to: SocketAddr) -> usize {
        let AreaStage { tunnels, rtcp, .. } = self.stage;
        tunnels[bearer].send_rtcp(self.now, conversation, to, rtcp, self.out)
    }
}
