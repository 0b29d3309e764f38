//! One core's loop: receive from the device, run the shard, send, and let the next packets gather.

mod gathering;
mod handoffs;
mod mailbox;
mod requests;
mod taps;

pub(super) use mailbox::{Mailbox, Request};
pub(crate) use taps::Tapped;

use super::io::{Arrivals, Device};
use crate::clock::{MICROSECOND, MILLISECOND, Nanos, SECOND, nanos};
use crate::pipeline::{Event, Feedback, Handoff, Output, Shard};
use crate::store::ConversationLog;
use crate::sys;
use crossbeam_channel::{Sender, TrySendError};
use hdrhistogram::Histogram;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use taps::Taps;

/// The most work between two looks at timers, requests and floor control ports.
const PACKETS_A_ROUND: usize = 4096;
const TIMERS_A_ROUND: usize = 1024;
/// How soon a full socket or queue is tried again.
const RETRY: Nanos = MILLISECOND;

/// Microseconds up to a minute, to 1%.
pub(crate) fn latency_histogram() -> Histogram<u64> {
    Histogram::new_with_max(60_000_000, 2).expect("these bounds are valid")
}

/// The cores that this process may use.
pub(crate) fn usable_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    OnAir,
    /// Another process has the same sockets. Nothing is read, no timer runs, and what is made waits.
    Still,
    /// Another instance sends, so nothing that is made leaves.
    Mute,
}

pub(super) struct WorkerSetup {
    pub index: usize,
    pub core: usize,
    pub mailboxes: Arc<[Mailbox]>,
    pub events: Sender<Event>,
    pub origin: Instant,
    pub conversation_log: Arc<ConversationLog>,
    pub mode: Mode,
    /// Whether handsets may have heard another process on the bearers that it starts with.
    pub follows_another: bool,
    pub hash_seed: u64,
}

pub(super) struct Worker<D> {
    index: usize,
    mailboxes: Arc<[Mailbox]>,
    events: Sender<Event>,
    origin: Instant,
    conversation_log: Arc<ConversationLog>,
    batch_time: Nanos,
    stale_time: Option<Nanos>,
    mode: Mode,
    is_reading: bool,
    step: gathering::Step,
    next_second: Nanos,
    shard: Shard,
    device: D,
    out: Output,
    /// From the device, on its way to the shard.
    feedback: Vec<Feedback>,
    taps: Taps,
    /// From the kernel's receipt of a datagram to the end of the round that sent it on.
    latency_us: Histogram<u64>,
}

impl<D: Device> Worker<D> {
    pub fn run(setup: WorkerSetup, mut device: D) -> io::Result<()> {
        let WorkerSetup { index, core, mailboxes, .. } = setup;
        if !core_affinity::set_for_current(core_affinity::CoreId { id: core }) {
            tracing::warn!(worker = index, core, "cannot pin the worker to its core");
        }
        sys::sharpen_sleep();
        mailboxes[index].thread.get_or_init(std::thread::current);
        let mut shard = Shard::new(index, mailboxes.len(), setup.hash_seed);
        shard.start_remembering(0, setup.follows_another);
        if setup.mode == Mode::Still {
            device.pause()?;
        }
        Self {
            index,
            mailboxes,
            events: setup.events,
            origin: setup.origin,
            conversation_log: setup.conversation_log,
            batch_time: 0,
            stale_time: None,
            mode: setup.mode,
            is_reading: true,
            step: gathering::Step::default(),
            next_second: nanos(setup.origin.elapsed()) + SECOND,
            shard,
            device,
            out: Output::default(),
            feedback: Vec::new(),
            taps: Taps::default(),
            latency_us: latency_histogram(),
        }
        .work()
    }

    fn now(&self) -> Nanos {
        nanos(self.origin.elapsed())
    }

    fn work(&mut self) -> io::Result<()> {
        let mut batch = D::Batch::default();
        let mut wait = 0;
        for round in 1.. {
            self.mailboxes[self.index].heartbeat.store(round, Relaxed);
            self.device.wait(Duration::from_nanos(wait))?;
            while let Ok(request) = self.mailboxes[self.index].requests.receiver.try_recv() {
                if !self.serve(request, &mut batch)? {
                    return Ok(());
                }
            }
            if self.mode == Mode::Still {
                wait = SECOND / 2;
                continue;
            }
            let started = self.now();
            let send_at = self.end_gathering(started);
            self.take_handoffs(started);
            self.keep_watch(started);
            self.shard.handle_timeout(started, TIMERS_A_ROUND, &mut self.out);
            let received = self.read(started, &mut batch)?;
            let read_until = if self.batch_time > 0 { self.now() } else { started };
            if let Some(send_at) = send_at {
                self.exchange_handoffs(started, send_at);
            }
            let is_backed_up = self.finish_round(started);
            wait = if self.is_reading && self.device.has_input() {
                0
            } else if received > 0 && self.batch_time > 0 {
                self.gather(started, read_until);
                0
            } else {
                // This is within a second, so even an idle worker shows that it is alive.
                let watch_at = self.next_second.min(self.next_check());
                let wake_at =
                    self.shard.next_wakeup().map_or(watch_at, |timer| timer.min(watch_at));
                wake_at.saturating_sub(started).min(if is_backed_up { RETRY } else { Nanos::MAX })
            };
        }
        Ok(())
    }

    fn next_check(&self) -> Nanos {
        if self.mode == Mode::OnAir { self.device.next_check() } else { Nanos::MAX }
    }

    fn keep_watch(&mut self, now: Nanos) {
        if now >= self.next_check() {
            self.device.check(now, &mut self.feedback);
            self.pass_feedback(now);
        }
        if now >= self.next_second {
            self.next_second = now + SECOND;
            self.shard.age();
        }
    }

    fn read(&mut self, now: Nanos, batch: &mut D::Batch) -> io::Result<usize> {
        let (mut received, mut work) = (0, 0);
        let may_read = self.is_reading && self.mode != Mode::Still;
        while may_read && work < PACKETS_A_ROUND && self.device.has_input() {
            let mut arrivals = Arrivals::new();
            self.device.receive(batch, &mut arrivals)?;
            self.update_staleness();
            // A read that brings nothing is work too.
            (received, work) = (received + arrivals.len(), work + arrivals.len().max(1));
            let mut done = 0;
            while done < arrivals.len() {
                done += self.shard.receive_some(now, &arrivals[done..], &mut self.out);
                self.pass_on_what_is_full(now);
            }
        }
        Ok(received)
    }

    /// Without gathering, anything counts as full.
    fn pass_on_what_is_full(&mut self, now: Nanos) {
        if self.batch_time == 0 || self.shard.outbox.iter().any(Handoff::is_filling) {
            self.send_handoffs(now);
        }
        if self.batch_time == 0 || self.out.is_full() {
            self.flush(now);
        }
    }

    /// Call this after taking packets from a queue: the process may have been paused just before.
    fn update_staleness(&mut self) {
        self.shard.stale_before =
            self.stale_time.map_or(0, |stale| sys::unix_time().saturating_sub(stale));
    }

    fn flush(&mut self, now: Nanos) {
        match self.mode {
            Mode::OnAir => {}
            Mode::Still => return,
            Mode::Mute => {
                self.shard.take_log_entries();
                self.shard.events().clear();
                return self.out.clear();
            }
        }
        if let Some(entries) = self.shard.take_log_entries() {
            self.conversation_log.enter(entries);
        }
        self.taps.feed(&self.out);
        let outranks = |bearer, conversation| self.shard.outranks_on(bearer, conversation);
        self.device.send(now, &self.out, &outranks, &mut self.feedback);
        self.record_latency();
        self.out.clear();
        self.pass_feedback(now);
    }

    fn record_latency(&mut self) {
        if !self.out.packets.is_empty() {
            let sent = sys::unix_time();
            for packet in self.out.packets.iter().filter(|packet| packet.arrived != 0) {
                self.latency_us
                    .saturating_record(sent.saturating_sub(packet.arrived) / MICROSECOND);
            }
        }
    }

    fn pass_feedback(&mut self, now: Nanos) {
        for feedback in self.feedback.drain(..) {
            self.shard.take_feedback(now, feedback, &mut self.out);
        }
    }

    /// Passes on all that the round made, and tells whether some of it has to wait.
    fn finish_round(&mut self, now: Nanos) -> bool {
        let handoffs_wait = self.send_handoffs(now);
        self.flush(now);
        if self.mode != Mode::OnAir {
            return handoffs_wait;
        }
        let events = self.shard.events();
        while let Some(event) = events.pop_front() {
            if let Err(TrySendError::Full(event)) = self.events.try_send(event) {
                events.push_front(event);
                break;
            }
        }
        handoffs_wait || !events.is_empty() || self.device.has_backlog()
    }
}

#[cfg(test)]
mod tests;
