//! The work that a worker has accepted and not yet done, and the order in which it is done.
//!
//! A worker that keeps up handles each datagram as it reads it, and only the fan-out to members
//! waits here. When its input is late, a worker reads ahead into the backlog, so that it finds an
//! emergency's packets wherever they are in a socket.

mod backlog;
mod overload;
mod queues;

pub(super) use queues::Ticket;

use super::call::{CallAddress, FanOut};
use super::event::Events;
use super::status::Counters;
use super::{Arrival, Output};
use crate::clock::{MICROSECOND, MILLISECOND, Nanos};
use crate::collections::Slot;
use crate::config::Name;
use crate::subchannel::{Rank, Urgency};
use crate::wire::rtp;
use backlog::Backlog;
use overload::Overload;
use queues::Queues;
use smallvec::SmallVec;

/// A call that sends speech faster than this is flooding. It allows for five talkers at once.
pub(super) const SPEECH_INTERVAL: Nanos = 4 * MILLISECOND;
/// A call whose RTCP arrives faster than this is flooding. A server may send a duplicate of a floor
/// message for each of thousands of members.
const RTCP_INTERVAL: Nanos = 10 * MICROSECOND;
/// How many waiting packets of one call are considered for the next step of its fan-out.
const MAX_INTERLEAVED: usize = 64;

/// The kinds of waiting work, in the order in which they are done.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Class {
    EmergencyBroadcast,
    EmergencyUnicast,
    Broadcast,
    Unicast,
}

/// A packet that has been read and not yet handled.
pub(super) struct Unhandled {
    pub stage: Stage,
    pub bytes: SmallVec<[u8; 112]>,
}

impl Unhandled {
    fn ticket(&self, rank: Rank, made_at: Nanos) -> Ticket {
        let is_control = rtp::is_rtcp(&self.bytes);
        let interval = if is_control { RTCP_INTERVAL } else { SPEECH_INTERVAL };
        let octets = if self.bytes.spilled() { self.bytes.len() } else { 0 };
        Ticket { serial: self.stage.serial(), rank, is_control, made_at, interval, octets }
    }
}

/// The stage that a packet waits for.
pub(super) enum Stage {
    /// The [`Arrival`] is without its bytes.
    Call(CallAddress, Arrival<'static>),
    /// The packet has been through the call stage on another worker.
    Area { conversation: Slot, serial: u32, arrived: Nanos },
}

impl Stage {
    /// The serial number of the call or conversation.
    fn serial(&self) -> u32 {
        match *self {
            Self::Call(CallAddress { serial, .. }, _) | Self::Area { serial, .. } => serial,
        }
    }
}

#[derive(Default)]
pub(crate) struct Scheduler {
    broadcast: Backlog,
    unicast: Queues<FanOut>,
    overload: Overload,
    /// The ports on which an emergency has arrived since the worker last took them.
    pub emergency_ports: Vec<Slot>,
}

impl Scheduler {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.broadcast.is_empty() && self.unicast.is_empty()
    }

    /// Whether the next job of its kind belongs to `class`.
    #[inline]
    pub fn has(&self, class: Class) -> bool {
        match class {
            Class::EmergencyBroadcast => self.broadcast.has_emergency(),
            Class::EmergencyUnicast => self.unicast.first().is_some_and(|first| first.is_emergency),
            Class::Broadcast => !self.broadcast.is_empty(),
            Class::Unicast => !self.unicast.is_empty(),
        }
    }

    /// Whether ordinary unicast has to wait. It does not wait for a call that floods its bearer.
    pub fn holds_back_unicast(&self) -> bool {
        self.broadcast.next_keeps_pace()
    }

    pub fn is_overloaded(&self) -> bool {
        self.overload.is_on()
    }

    /// When [`Self::sweep`] is needed even if there is no work.
    pub fn next_wakeup(&self) -> Option<Nanos> {
        self.overload.ends_at()
    }

    pub(super) fn has_fan_out_for(&self, serial: u32) -> bool {
        self.unicast.has_any_for(serial)
    }

    pub(super) fn note_emergency(&mut self, port: Slot) {
        if self.emergency_ports.last() != Some(&port) {
            self.emergency_ports.push(port);
        }
    }

    /// Whether a packet of speech is to be shed without being queued.
    #[inline]
    pub(super) fn refuses_speech(&mut self, now: Nanos, stage: &Stage, rank: Rank) -> bool {
        self.broadcast.refuses_speech(now, stage, rank)
    }

    /// Follow it with [`Self::pop_shed`].
    pub(super) fn push_unhandled(&mut self, now: Nanos, rank: Rank, packet: Unhandled) {
        if let Stage::Call(_, Arrival { port, .. }) = packet.stage
            && rank.urgency == Urgency::Emergency
        {
            self.note_emergency(port);
        }
        let ticket = packet.ticket(rank, now);
        self.broadcast.push(ticket, packet, self.overload.is_on());
    }

    pub(super) fn pop_unhandled(&mut self) -> Option<Unhandled> {
        self.broadcast.pop()
    }

    /// Returns a function that gives the call of the unhandled packet that is so many places from
    /// the front, where that is known.
    #[inline]
    pub(super) fn upcoming_calls(&self) -> impl Fn(usize) -> Option<Slot> {
        self.broadcast.upcoming_calls()
    }

    /// Starts loading what [`Self::push_unhandled`] needs for a call.
    #[inline]
    pub(super) fn prefetch_for_call(&self, call: Slot) {
        self.broadcast.prefetch_for_call(call);
    }

    pub(super) fn set_rank(&mut self, stage: &Stage, rank: Rank) {
        self.broadcast.set_rank(stage, rank);
    }

    pub(super) fn push_fan_out(&mut self, fan_out: FanOut, counters: &mut Counters) {
        let mut shed = |shed| shed_fan_out(&shed, &mut self.overload, counters);
        self.unicast.push(fan_out.ticket(), fan_out, &mut shed);
    }

    /// Makes at most `most` datagrams for the members of the call that is first in the order.
    /// Speech that arrived before `stale_before` is shed.
    pub(super) fn continue_fan_out(
        &mut self,
        most: usize,
        stale_before: Nanos,
        out: &mut Output,
        counters: &mut Counters,
        events: &mut Events,
    ) {
        let Some((jobs, is_losing)) = self.unicast.first_jobs() else { return };
        let interleaved = if is_losing { MAX_INTERLEAVED } else { 1 };
        let Some((fan_out, most)) = next_step(jobs.take(interleaved), most, stale_before) else {
            if let Some(stale) = self.unicast.pop() {
                shed_fan_out(&stale, &mut self.overload, counters);
            }
            return;
        };
        fan_out.send_some(most, out, counters, events);
        // No packet passes an older one, so only the oldest can have finished.
        if fan_out.remaining() == 0 {
            self.unicast.pop();
        }
    }

    /// Sheds what has waited too long. Follow it with [`Self::pop_shed`] and [`Self::report`].
    #[inline]
    pub(super) fn sweep(&mut self, now: Nanos, counters: &mut Counters) {
        self.broadcast.sweep(now);
        self.unicast.sweep(now, &mut |shed| shed_fan_out(&shed, &mut self.overload, counters));
    }

    #[inline]
    pub(super) fn pop_shed(&mut self) -> Option<Unhandled> {
        self.broadcast.shed.pop()
    }

    pub(super) fn note_broadcast_shed(&mut self, call: &Name) {
        self.overload.note_shed(call, "broadcast");
    }

    /// Makes the events for the start and the end of an overload.
    #[inline]
    pub(super) fn report(&mut self, now: Nanos, worker: u32, events: &mut Events) {
        self.overload.report(now, worker, events);
    }
}

/// Chooses among a call's waiting packets, and limits the step so that it does not pass an older
/// packet. Returns `None` if the oldest is stale.
///
/// The first members get every packet before the next members get any. A call that is too large for
/// the remaining capacity then still reaches some of its members whole.
fn next_step<'a>(
    mut oldest_first: impl Iterator<Item = &'a mut FanOut>,
    most: usize,
    stale_before: Nanos,
) -> Option<(&'a mut FanOut, usize)> {
    let mut chosen = oldest_first.next().filter(|oldest| !oldest.is_stale(stale_before))?;
    let mut step = most;
    for later in oldest_first {
        if !later.may_interleave_with(chosen) {
            break;
        } else if later.remaining() > chosen.remaining() {
            step = most.min(later.remaining() - chosen.remaining());
            chosen = later;
        }
    }
    Some((chosen, step))
}

fn shed_fan_out(fan_out: &FanOut, overload: &mut Overload, counters: &mut Counters) {
    fan_out.count_as_shed(counters);
    overload.note_shed(fan_out.call(), "unicast");
}
