//! The work that a worker has accepted but not yet done, and the order in which it is done.
//!
//! A worker that keeps up handles each datagram on reading it, and only the *fan-out*, which is the
//! sending of a packet to the members by unicast, waits here. A worker that is behind reads ahead
//! into [`UnhandledPackets`], so that it finds an emergency call's packets wherever they are in a
//! socket's buffer. Work that waits too long is *shed*, which means dropped. A call that sends much
//! faster than speech and floor control need is *flooding*.

mod overload;
mod queues;
mod unhandled_packets;

pub(super) use queues::JobInfo;

use super::call::{CallAddress, FanOut};
use super::event::Events;
use super::status::Counters;
use super::{Arrival, Output};
use crate::clock::{MICROSECOND, MILLISECOND, Nanos};
use crate::collections::Slot;
use crate::config::Name;
use crate::subchannel::{PreemptionPriority, Urgency};
use crate::wire::rtp;
use overload::Overload;
use queues::Queues;
use smallvec::SmallVec;
use unhandled_packets::UnhandledPackets;

/// A call whose speech packets are closer together than this on average is flooding. The value
/// allows for five simultaneous talkers.
pub(super) const SPEECH_INTERVAL: Nanos = 4 * MILLISECOND;
/// A call whose RTCP packets are closer together than this on average is flooding. The value is
/// small because a server may send a duplicate of a floor message for each of thousands of members.
const RTCP_INTERVAL: Nanos = 10 * MICROSECOND;
/// How many of one call's waiting packets [`next_step`] chooses from, if the call is losing packets
/// or is about to. Otherwise the oldest packet is always chosen.
const MAX_INTERLEAVED: usize = 64;

/// The kinds of waiting work, in the order in which they are done. *Broadcast* work is to run the
/// call stage or the area stage for a packet, and *unicast* work is a fan-out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Class {
    EmergencyBroadcast,
    EmergencyUnicast,
    Broadcast,
    Unicast,
}

/// A packet that has been read but not yet handled.
pub(super) struct QueuedPacket {
    pub stage: Stage,
    pub bytes: SmallVec<[u8; 112]>,
}

impl QueuedPacket {
    fn job_info(&self, priority: PreemptionPriority, made_at: Nanos) -> JobInfo {
        let is_control = rtp::is_rtcp(&self.bytes);
        let interval = if is_control { RTCP_INTERVAL } else { SPEECH_INTERVAL };
        // A short packet is stored inline, so it holds no memory outside the queue.
        let octets = if self.bytes.spilled() { self.bytes.len() } else { 0 };
        JobInfo {
            serial: self.stage.serial(),
            preemption_priority: priority,
            is_control,
            made_at,
            interval,
            octets,
        }
    }
}

/// The pipeline stage that a queued packet is waiting for.
pub(super) enum Stage {
    /// The packet is waiting for the call stage. The payload is in [`QueuedPacket::bytes`], and the
    /// [`Arrival`] has empty `bytes`.
    Call(CallAddress, Arrival<'static>),
    /// The packet has been through the call stage on another worker.
    Area { conversation: Slot, serial: u32, arrived: Nanos, is_unicast_speech: bool },
}

impl Stage {
    /// Returns the serial number of the call or conversation.
    fn serial(&self) -> u32 {
        match *self {
            Self::Call(CallAddress { serial, .. }, _) | Self::Area { serial, .. } => serial,
        }
    }
}

#[derive(Default)]
pub(crate) struct Scheduler {
    /// The packets that are waiting for the call stage or the area stage.
    broadcast: UnhandledPackets,
    /// The handled packets that are waiting to be sent to members.
    unicast: Queues<FanOut>,
    overload: Overload,
    /// The ports that have received an emergency call's packets since the worker last drained this
    /// list.
    pub emergency_ports: Vec<Slot>,
}

impl Scheduler {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.broadcast.is_empty() && self.unicast.is_empty()
    }

    /// Whether work of this class is waiting. `Broadcast` and `Unicast` include the work of
    /// emergency calls.
    #[inline]
    pub fn has_waiting(&self, class: Class) -> bool {
        match class {
            Class::EmergencyBroadcast => self.broadcast.has_emergency(),
            Class::EmergencyUnicast => {
                self.unicast.next_precedence().is_some_and(|first| first.is_emergency)
            }
            Class::Broadcast => !self.broadcast.is_empty(),
            Class::Unicast => !self.unicast.is_empty(),
        }
    }

    /// Whether the unicast of non-emergency calls has to wait for broadcast work. Unicast does not
    /// wait for the packets of a flooding call.
    pub fn holds_back_unicast(&self) -> bool {
        self.broadcast.next_is_within_rate()
    }

    pub fn is_overloaded(&self) -> bool {
        self.overload.is_overloaded()
    }

    /// Returns when [`Self::sweep`] must be called even if there is no work.
    pub fn next_wakeup(&self) -> Option<Nanos> {
        self.overload.ends_at()
    }

    pub(super) fn has_fan_out_for(&self, serial: u32) -> bool {
        self.unicast.has_any_for(serial)
    }

    pub(super) fn record_emergency_port(&mut self, port: Slot) {
        if self.emergency_ports.last() != Some(&port) {
            self.emergency_ports.push(port);
        }
    }

    /// Returns true if a speech packet must be shed instead of being queued, because its call is
    /// suspended. A call is suspended for a short time after its speech has been shed, and this
    /// check may extend that time.
    #[inline]
    pub(super) fn check_suspension(
        &mut self,
        now: Nanos,
        stage: &Stage,
        priority: PreemptionPriority,
    ) -> bool {
        self.broadcast.check_suspension(now, stage, priority)
    }

    /// Queues a packet. This may shed other packets, so call [`Self::pop_shed`] afterwards.
    pub(super) fn push_unhandled(
        &mut self,
        now: Nanos,
        priority: PreemptionPriority,
        packet: QueuedPacket,
    ) {
        if let Stage::Call(_, Arrival { port, .. }) = packet.stage
            && priority.urgency == Urgency::Emergency
        {
            self.record_emergency_port(port);
        }
        let job_info = packet.job_info(priority, now);
        self.broadcast.push(job_info, packet, self.overload.is_overloaded());
    }

    pub(super) fn pop_unhandled(&mut self) -> Option<QueuedPacket> {
        self.broadcast.pop()
    }

    /// Returns a look-up function for prefetching. Given `n`, it returns the call of the packet
    /// that is `n` places from being handled, if that is known.
    #[inline]
    pub(super) fn upcoming_calls(&self) -> impl Fn(usize) -> Option<Slot> {
        self.broadcast.upcoming_calls()
    }

    /// Prefetches the memory that [`Self::push_unhandled`] needs for a call.
    #[inline]
    pub(super) fn prefetch_for_call(&self, call: Slot) {
        self.broadcast.prefetch_for_call(call);
    }

    pub(super) fn set_priority(&mut self, stage: &Stage, priority: PreemptionPriority) {
        self.broadcast.set_priority(stage, priority);
    }

    pub(super) fn push_fan_out(&mut self, fan_out: FanOut, counters: &mut Counters) {
        let mut shed = |dropped| shed_fan_out(&dropped, &mut self.overload, counters);
        self.unicast.push(fan_out.job_info(), fan_out, &mut shed);
    }

    /// Generates up to `limit` unicast datagrams for the call that is served next. If that call's
    /// oldest packet is speech that arrived before `stale_before`, sheds the packet instead.
    pub(super) fn continue_fan_out(
        &mut self,
        limit: usize,
        stale_before: Nanos,
        out: &mut Output,
        counters: &mut Counters,
        events: &mut Events,
    ) {
        let Some((jobs, is_likely_to_shed)) = self.unicast.next_jobs() else { return };
        let candidates = if is_likely_to_shed { MAX_INTERLEAVED } else { 1 };
        let Some((fan_out, member_count)) = next_step(jobs.take(candidates), limit, stale_before)
        else {
            if let Some(stale) = self.unicast.pop() {
                shed_fan_out(&stale, &mut self.overload, counters);
            }
            return;
        };
        fan_out.send_some(member_count, out, counters, events);
        // A packet never overtakes an older one, so only the oldest can have finished.
        if fan_out.remaining() == 0 {
            self.unicast.pop();
        }
    }

    /// Sheds the work that has waited too long. Call [`Self::pop_shed`] and
    /// [`Self::report_overload`] afterwards.
    #[inline]
    pub(super) fn sweep(&mut self, now: Nanos, counters: &mut Counters) {
        self.broadcast.sweep(now);
        self.unicast
            .sweep(now, &mut |dropped| shed_fan_out(&dropped, &mut self.overload, counters));
    }

    #[inline]
    pub(super) fn pop_shed(&mut self) -> Option<QueuedPacket> {
        self.broadcast.shed.pop()
    }

    pub(super) fn record_broadcast_shed(&mut self, call: &Name) {
        self.overload.record_shed(call, "broadcast");
    }

    /// Generates the events for the start and the end of an overload.
    #[inline]
    pub(super) fn report_overload(&mut self, now: Nanos, worker: u32, events: &mut Events) {
        self.overload.update(now, worker, events);
    }
}

/// Chooses which of a call's waiting packets to send next, and to how many members, so that no
/// member gets a packet before an older one. Returns `None` if the oldest packet is stale.
///
/// The first members get every packet before the next members get any. A call that is too large for
/// the remaining capacity then still reaches some of its members without loss.
fn next_step<'a>(
    mut oldest_first: impl Iterator<Item = &'a mut FanOut>,
    limit: usize,
    stale_before: Nanos,
) -> Option<(&'a mut FanOut, usize)> {
    let mut chosen = oldest_first.next()?;
    if chosen.is_stale(stale_before) {
        return None;
    }
    let mut member_count = limit;
    for later in oldest_first {
        if !later.may_interleave_with(chosen) {
            break;
        }
        // Let a later packet catch up with the members that the older packet has reached.
        if later.remaining() > chosen.remaining() {
            member_count = limit.min(later.remaining() - chosen.remaining());
            chosen = later;
        }
    }
    Some((chosen, member_count))
}

fn shed_fan_out(fan_out: &FanOut, overload: &mut Overload, counters: &mut Counters) {
    fan_out.count_as_shed(counters);
    overload.record_shed(fan_out.call(), "unicast");
}
