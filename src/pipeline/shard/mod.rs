//! A shard is the part of the pipeline that one worker owns: the call stage of some calls, and the
//! area stage of some areas. Packets enter through the `receive` module.

mod commands;
mod feedback;
mod receive;
mod snapshot;
mod waiting;

pub(crate) use feedback::Feedback;
pub(crate) use receive::{Arrival, BATCH};
pub(crate) use snapshot::Snapshot;

use super::area::{AreaStage, Broadcaster, Bursts};
use super::call::{Call, Routes};
use super::event::Events;
use super::rejections::Rejections;
use super::scheduler::Scheduler;
use super::status::Counters;
use super::{
    BroadcastDrop, BurstReports, CallStatus, ConversationStatus, CrossWorkerBatch, Event, Output,
    Status,
};
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::config::Name;
use crate::subchannel::{LogEntry, LogPosition, PreemptionPriority, State, SubchannelControl};
use foldhash::quality::FixedState;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;

/// The parts of a call that are on one shard. Each slot comes with a serial number, which reveals
/// whether the slot has since been reused.
#[derive(Default)]
pub(crate) struct CallParts {
    /// The call stage, if it is on this shard.
    pub stage: Option<(Slot, u32)>,
    pub conversations: Vec<(Slot, u32)>,
}

/// The statuses of the conversations in a range of slots.
pub(crate) struct ConversationPage {
    pub conversations: Vec<ConversationStatus>,
    /// Whether there may be conversations in later slots.
    pub has_more: bool,
}

pub(crate) struct Shard {
    worker: u32,
    routes: Routes,
    calls: Slots<Call>,
    control: SubchannelControl,
    areas: AreaStage,
    events: Events,
    /// The outgoing cross-worker batches, indexed by destination worker.
    pub outbox: Vec<CrossWorkerBatch>,
    /// Media that arrived before this time is dropped. The time is on the clock of [`Arrival::at`].
    pub stale_before: Nanos,
    /// Once the output holds this many datagrams, further packets are queued instead of being
    /// handled immediately.
    pub direct_limit: usize,
    /// A packet that arrived before this time shows that the worker is behind, so the packet is
    /// queued instead of being handled immediately.
    pub late_before: Nanos,
    /// If this is `None`, as in the library, all work is done immediately and nothing is shed.
    scheduler: Option<Scheduler>,
    /// If this is `None`, as in the library, rejected datagrams give no events. The library's caller
    /// is told why each datagram was dropped.
    rejections: Option<Rejections>,
    counters: Counters,
    hasher: FixedState,
    scratch: Vec<u8>,
}

impl Shard {
    /// Creates a shard. `seed` keys the hashes that detect duplicates, and must be kept secret.
    pub fn new(worker: usize, workers: usize, seed: u64) -> Self {
        Self {
            worker: worker as u32,
            routes: Routes::default(),
            calls: Slots::default(),
            control: SubchannelControl::default(),
            areas: AreaStage::default(),
            events: Events::default(),
            outbox: (0..workers).map(|_| CrossWorkerBatch::default()).collect(),
            stale_before: 0,
            direct_limit: usize::MAX,
            late_before: 0,
            scheduler: None,
            rejections: None,
            counters: Counters::default(),
            hasher: FixedState::with_seed(seed),
            scratch: Vec::new(),
        }
    }

    /// Borrows the area stage for work that a timer, a command or feedback causes. The resulting
    /// packets have no arrival time.
    fn area_stage<'a>(
        &'a mut self,
        now: Nanos,
        out: &'a mut Output,
    ) -> (&'a mut SubchannelControl, Broadcaster<'a>) {
        out.arrived = 0;
        (
            &mut self.control,
            Broadcaster { now, stage: &mut self.areas, events: &mut self.events, out },
        )
    }

    pub fn next_wakeup(&self) -> Option<Nanos> {
        let overload_ends = self.scheduler.as_ref().and_then(Scheduler::next_wakeup);
        let rejections_due = self.rejections.as_ref().and_then(Rejections::next_wakeup);
        let bursts_due = self.areas.bursts.as_ref().and_then(Bursts::next_wakeup);
        let times = [self.control.next_wakeup(), overload_ends, rejections_due, bursts_due];
        times.into_iter().flatten().min()
    }

    /// Starts generating events for unknown senders and for failed authentication. Call this before
    /// any port is opened.
    pub fn start_reporting_rejections(&mut self) {
        self.rejections = Some(Rejections::default());
    }

    /// Starts dividing speech into talk bursts, which [`Self::take_burst_reports`] returns.
    pub fn start_tracking_bursts(&mut self) {
        self.areas.bursts = Some(Bursts::default());
    }

    #[inline]
    pub fn take_burst_reports(&mut self) -> Option<BurstReports> {
        self.areas.bursts.as_mut()?.take_reports()
    }

    /// Ends and reports every burst, because this process will handle no more packets.
    pub fn finish_bursts(&mut self) {
        if let Some(bursts) = &mut self.areas.bursts {
            bursts.finish_all();
        }
    }

    /// Handles up to `limit` expired timers (TS 24.380 clause 10.2), admits waiting conversations
    /// if capacity has become free, sheds the packets that have waited too long, and makes the
    /// reports that are due.
    pub fn handle_timeout(&mut self, now: Nanos, limit: usize, out: &mut Output) {
        let (control, mut broadcaster) = self.area_stage(now, out);
        control.handle_timeout(now, limit, &mut broadcaster);
        self.shed_overdue(now);
        if let Some(rejections) = &mut self.rejections {
            rejections.report_due(now, limit, &mut self.events);
        }
        if let Some(bursts) = &mut self.areas.bursts {
            bursts.report_due(now);
        }
    }

    /// Starts generating entries for the conversation log. From then on, call
    /// [`Self::expire_recovery_records`] once per second. `quarantine_until` is when the quarantine
    /// after a host crash expires. The quarantine keeps subchannels that handsets may still be
    /// tuned to from being reused. `has_run_before` says whether handsets may still have ROHC
    /// contexts from an earlier run.
    pub fn enable_recovery(&mut self, quarantine_until: Nanos, has_run_before: bool) {
        self.areas.has_run_before |= has_run_before;
        self.control.enable_recovery(quarantine_until);
    }

    /// Expires the records of recent Unmaps, and the quarantine. Call this once per second, and
    /// call [`Self::handle_timeout`] afterwards.
    pub fn expire_recovery_records(&mut self, now: Nanos) {
        self.control.expire_recovery_records(now);
    }

    /// Calls `log` with the new entries for the conversation log, if there are any. Call this
    /// before sending the output. `log` returns the entries' position in the log, or `None` if it
    /// has discarded the entries.
    #[inline]
    pub fn write_log(&mut self, log: impl FnOnce(Vec<LogEntry>) -> Option<LogPosition>) {
        if let Some(entries) = self.control.take_log_entries() {
            let position = log(entries);
            self.control.record_logged(position);
        }
    }

    /// Whether the shard is waiting for a subchannel reservation to be stored. If so, call
    /// [`Self::on_log_stored`] soon.
    #[inline]
    pub fn awaits_store(&self) -> bool {
        self.control.awaits_store()
    }

    /// Notifies the shard that the conversation log has been stored up to `position`. Call
    /// [`Self::handle_timeout`] afterwards.
    pub fn on_log_stored(&mut self, position: LogPosition) {
        self.control.record_stored(position);
    }

    pub fn events(&mut self) -> &mut VecDeque<Event> {
        &mut self.events.queue
    }

    /// Returns a conversation's pre-emption priority if the conversation is an emergency or is
    /// above the lowest priority on the bearer.
    pub fn elevated_priority_on(
        &self,
        bearer: Slot,
        conversation: Slot,
    ) -> Option<PreemptionPriority> {
        self.control.elevated_priority_on(bearer, conversation)
    }

    pub fn call_of(&self, conversation: Slot) -> Option<&Name> {
        Some(&self.control.conversations.get(conversation)?.setup.call)
    }

    /// Returns the name of the call that a datagram is for, and how many areas that call has. Use
    /// this only if the shard owns all calls.
    pub fn call_for(&self, arrival: &Arrival) -> Option<(&Name, usize)> {
        let call = self.calls.get(self.routes.find(arrival.port, arrival.from)?.slot)?;
        Some((&call.details.name, call.area_count()))
    }

    pub fn bearer_name(&self, bearer: Slot) -> Option<&Name> {
        Some(&self.areas.tunnels.get(bearer)?.setup.name)
    }

    pub fn bmsc_of(&self, bearer: Slot) -> Option<SocketAddr> {
        self.areas.tunnels.get(bearer)?.setup.config.tunnel()
    }

    /// Returns the counts of packets that were not broadcast since this method was last called. The
    /// totals in the status are not reset.
    pub fn take_broadcast_drops(&mut self) -> Vec<BroadcastDrop> {
        self.areas.drops.take_recent()
    }

    /// Returns this worker's part of a call's status.
    pub fn call_status(&self, now: Nanos, parts: &CallParts) -> CallStatus {
        let stage = parts.stage.and_then(|(slot, serial)| {
            self.calls.get(slot).filter(|call| call.serial == serial).map(Call::status)
        });
        let status_of = |&(slot, serial): &(Slot, u32)| {
            let conversation = self.control.conversations.get(slot)?;
            let is_current = conversation.setup.serial == serial;
            is_current.then(|| self.areas.status_of(now, &self.control, conversation))
        };
        let conversations = parts.conversations.iter().filter_map(status_of).collect();
        CallStatus { conversations, ..stage.unwrap_or_default() }
    }

    /// Returns this worker's part of the status, without the conversations.
    pub fn status(&mut self, now: Nanos) -> Status {
        let mut status = self.counters.to_status();
        status.conversations_waiting = self.control.waiting_count();
        let is_overloaded = self.scheduler.as_ref().is_some_and(Scheduler::is_overloaded);
        status.workers_overloaded = usize::from(is_overloaded);
        for (_, tunnel) in self.areas.tunnels.iter_mut() {
            status.bearers.insert(tunnel.setup.name.clone(), tunnel.status(now, &self.control));
        }
        status
    }

    pub fn conversation_statuses(
        &self,
        now: Nanos,
        slots: Range<Slot>,
        with_idle: bool,
    ) -> ConversationPage {
        let all = &self.control.conversations;
        let in_range = (slots.start..slots.end.min(all.end())).filter_map(|slot| all.get(slot));
        let wanted = in_range.filter(|found| with_idle || found.state() != State::Idle);
        ConversationPage {
            conversations: wanted
                .map(|found| self.areas.status_of(now, &self.control, found))
                .collect(),
            has_more: slots.end < all.end(),
        }
    }
}
