//! The area stage: the work that is done for a packet in each of its call's areas.
//!
//! [`Broadcaster::process`] passes the packet to its conversation's state machine
//! (TS 24.380 clause 10.2). If the conversation is active, `media` or `floor` passes the packet
//! through `policing` and into the bearer's `tunnel`.

mod bearers;
mod broadcast_drops;
mod bursts;
mod control_messages;
mod counters;
mod floor;
mod media;
mod policing;
mod reports;
mod snapshot;
mod tunnel;

pub(crate) use broadcast_drops::BroadcastDrop;
#[cfg(all(test, feature = "sidecar"))]
pub(crate) use bursts::BurstLabels;
pub(crate) use bursts::{Burst, BurstReports, Bursts, MAX_BURST_LENGTH, NotBroadcast};
pub(crate) use counters::{LOAD_SAMPLE_SECONDS, LOAD_SAMPLES, Loss};
pub(super) use snapshot::ChannelSnapshot;
pub(super) use tunnel::{Tunnel, TunnelSetup};

use super::event::Events;
use super::verdict::{Input, Verdict, verdict_in};
use super::{DropReason, Output};
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::subchannel::SubchannelControl;
use broadcast_drops::BroadcastDrops;
use std::net::SocketAddr;

/// The sending state of one worker's areas.
#[derive(Default)]
pub(crate) struct AreaStage {
    /// The MB2-U tunnels, indexed by the bearer's slot.
    pub tunnels: Slots<Tunnel>,
    /// Whether handsets may still have ROHC contexts from an earlier run of the sidecar.
    pub has_run_before: bool,
    pub drops: BroadcastDrops,
    /// `None` unless a history is kept.
    pub bursts: Option<Bursts>,
    /// A scratch buffer for the RTCP packet that is being built.
    rtcp: Vec<u8>,
}

/// An [`AreaStage`], borrowed together with the current time and the buffers for datagrams and
/// events.
pub(crate) struct Broadcaster<'a> {
    pub now: Nanos,
    pub stage: &'a mut AreaStage,
    pub events: &'a mut Events,
    pub out: &'a mut Output,
}

impl Broadcaster<'_> {
    /// Runs the area stage for a packet of the conversation in `slot`, and counts a drop if the
    /// packet is not broadcast.
    #[inline]
    pub fn process(
        &mut self,
        control: &mut SubchannelControl,
        slot: Slot,
        input: Input,
    ) -> Verdict {
        let verdict = self.broadcast(control, slot, input);
        if let Err(reason) = verdict {
            self.stage.drops.count(self.now, &control.conversations[slot], reason);
        }
        let AreaStage { bursts, tunnels, .. } = self.stage;
        match (bursts, input) {
            (None, _) => {}
            (Some(bursts), Input::Media(rtp)) => {
                bursts.add_speech(self.now, (control, tunnels), slot, rtp.ssrc(), verdict)
            }
            (Some(bursts), Input::Floor(floor)) => {
                bursts.add_floor(self.now, &control.conversations[slot], tunnels, floor)
            }
        }
        verdict
    }

    /// Counts a speech packet that was dropped before it reached the conversation in `slot`.
    pub fn count_dropped_speech(
        &mut self,
        control: &SubchannelControl,
        slot: Slot,
        ssrc: u32,
        reason: DropReason,
    ) {
        let AreaStage { bursts, tunnels, drops, .. } = self.stage;
        // The worker that sheds a packet counts it in the conversation's shared state.
        if reason != DropReason::Shed {
            drops.count(self.now, &control.conversations[slot], reason);
        }
        if let Some(bursts) = bursts {
            bursts.add_speech(self.now, (control, tunnels), slot, ssrc, Err(reason));
        }
    }

    /// Records that the last speech packet of the conversation in `slot` was sent to some member by
    /// unicast.
    #[inline]
    pub fn count_unicast(&mut self, slot: Slot) {
        if let Some(bursts) = &mut self.stage.bursts {
            bursts.count_unicast(slot);
        }
    }

    /// Passes a packet to the state machine, and sends the packet if the conversation is then
    /// active. RTP, Floor Request and Floor Taken start an idle conversation, and a forwarded
    /// packet restarts T15 (TS 24.380 clause 10.2).
    #[inline]
    fn broadcast(&mut self, control: &mut SubchannelControl, slot: Slot, input: Input) -> Verdict {
        let now = self.now;
        match input {
            Input::Media(rtp) => {
                let state = control.handle_media(now, slot, rtp.ssrc(), self);
                verdict_in(state, input)?;
                self.send_media(control, slot, rtp)
            }
            Input::Floor(floor) => {
                let state = control.handle_floor(now, slot, floor, self);
                let mut verdict = verdict_in(state, input);
                if verdict.is_ok() {
                    verdict = self.send_floor(&mut control.conversations[slot], floor.app.bytes());
                }
                control.admit_waiting(now, self);
                verdict
            }
        }
    }

    /// Sends the RTCP packet in the scratch buffer, and returns the number of bytes sent.
    fn send_rtcp(&mut self, bearer: Slot, conversation: Slot, to: SocketAddr) -> usize {
        let AreaStage { tunnels, rtcp, .. } = self.stage;
        tunnels[bearer].send_rtcp(self.now, conversation, to, rtcp, self.out)
    }
}
