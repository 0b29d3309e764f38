//! One worker's share of the calls and areas. Packets enter by `receive`.

mod commands;
mod feedback;
mod receive;
mod snapshot;

pub(crate) use feedback::Feedback;
pub(crate) use receive::{Arrival, BATCH};
pub(crate) use snapshot::Snapshot;

use super::area::{AreaStage, Broadcaster};
use super::call::{Call, Routes};
use super::event::Events;
use super::status::Counters;
use super::{CallStatus, Event, Handoff, Output, Status};
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::config::Name;
use crate::subchannel::{LogEntry, Rank, State, SubchannelControl};
use foldhash::quality::FixedState;
use std::collections::VecDeque;
use std::net::SocketAddr;

/// What one shard has of a call.
#[derive(Default)]
pub(crate) struct CallParts {
    pub stage: Option<Slot>,
    pub conversations: Vec<Slot>,
}

pub(crate) struct Shard {
    worker: u32,
    routes: Routes,
    calls: Slots<Call>,
    control: SubchannelControl,
    areas: AreaStage,
    events: Events,
    /// By worker.
    pub outbox: Vec<Handoff>,
    /// Media that arrived before this is dropped, on the clock of [`Arrival::at`].
    pub stale_before: Nanos,
    counters: Counters,
    hasher: FixedState,
    scratch: Vec<u8>,
}

impl Shard {
    /// Copies are known by hashes under `seed`, which nobody outside may know.
    pub fn new(worker: usize, workers: usize, seed: u64) -> Self {
        Self {
            worker: worker as u32,
            routes: Routes::default(),
            calls: Slots::default(),
            control: SubchannelControl::default(),
            areas: AreaStage::default(),
            events: Events::default(),
            outbox: (0..workers).map(|_| Handoff::default()).collect(),
            stale_before: 0,
            counters: Counters::default(),
            hasher: FixedState::with_seed(seed),
            scratch: Vec::new(),
        }
    }

    /// For sending what no arriving datagram has caused.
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
        self.control.next_wakeup()
    }

    /// Acts on at most `most` timers, and offers any free room to those who wait.
    pub fn handle_timeout(&mut self, now: Nanos, most: usize, out: &mut Output) {
        let (control, mut broadcaster) = self.area_stage(now, out);
        control.handle_timeout(now, most, &mut broadcaster);
    }

    /// From now on it makes entries for the conversation log, and needs [`Self::age`] once a
    /// second. Until `doubt_until`, handsets may hold subchannels that no entry tells of.
    pub fn start_remembering(&mut self, doubt_until: Nanos, has_run_before: bool) {
        self.areas.has_run_before |= has_run_before;
        self.control.start_remembering(doubt_until);
    }

    pub fn age(&mut self) {
        self.control.age();
    }

    /// What must be in the conversation log before the output is sent.
    #[inline]
    pub fn take_log_entries(&mut self) -> Option<Vec<LogEntry>> {
        self.control.take_log_entries()
    }

    pub fn events(&mut self) -> &mut VecDeque<Event> {
        &mut self.events.0
    }

    /// A conversation's rank, unless it is the lowest on the bearer.
    pub fn outranks_on(&self, bearer: Slot, conversation: Slot) -> Option<Rank> {
        self.control.outranks_on(bearer, conversation)
    }

    pub fn call_of(&self, conversation: Slot) -> Option<&Name> {
        Some(&self.control.conversations.get(conversation)?.setup.call)
    }

    pub fn bmsc_of(&self, bearer: Slot) -> Option<SocketAddr> {
        self.areas.tunnels.get(bearer)?.setup.config.tunnel()
    }

    /// This worker's share of a call's status.
    pub fn call_status(&self, parts: &CallParts) -> CallStatus {
        let stage = parts.stage.map(|slot| self.calls[slot].status());
        let status_of = |&slot: &Slot| self.areas.status_of(&self.control.conversations[slot]);
        let conversations = parts.conversations.iter().map(status_of).collect();
        CallStatus { conversations, ..stage.unwrap_or_default() }
    }

    pub fn status(&mut self, now: Nanos, with_conversations: bool) -> Status {
        let mut status = self.counters.to_status();
        status.conversations_waiting = self.control.waiting();
        for (_, tunnel) in self.areas.tunnels.iter_mut() {
            status.bearers.insert(tunnel.setup.name.clone(), tunnel.status(now, &self.control));
        }
        if with_conversations {
            let all = self.control.conversations.iter().map(|(_, conversation)| conversation);
            let busy = all.filter(|conversation| conversation.state() != State::Idle);
            status.conversations.extend(busy.map(|it| self.areas.status_of(it)));
        }
        status
    }
}
