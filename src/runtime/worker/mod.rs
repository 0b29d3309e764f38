//! A worker, which runs the packet loop of one core: it receives from the device, runs its shard (its share of the
//! pipeline), sends, and sleeps while the next batch accumulates. One pass through that loop is called a round.

mod batching;
mod clock;
mod cross_worker;
mod mailbox;
mod reading;
mod requests;
mod round;
mod taps;

pub(super) use clock::SystemClock;
pub(super) use mailbox::{Mailbox, Request};
pub(crate) use taps::Tapped;

use super::io::Device;
use crate::clock::{MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::cluster::{Fence, FencingToken};
use crate::history::History;
use crate::pipeline::{Class, Event, Feedback, Output, Shard};
use crate::store::ConversationLog;
use crate::threads::Unparker;
use clock::Clock;
use crossbeam_channel::{Sender, TrySendError};
use hdrhistogram::Histogram;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use taps::Taps;

const TIMERS_PER_ROUND: usize = 1024;
/// The delay before the worker tries again to send to a full socket or queue.
const RETRY_INTERVAL: Nanos = MILLISECOND;
/// How long a worker waits for an interface that is still sending the worker's earlier datagrams.
const CONGESTION_PAUSE: Nanos = 50 * MICROSECOND;

/// Returns a histogram for latencies in microseconds, up to one minute, with a precision of 1%.
pub(crate) fn latency_histogram() -> Histogram<u64> {
    Histogram::new_with_max(60_000_000, 2).expect("these bounds are valid")
}

/// The cores that this process may use.
pub(crate) fn usable_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

/// How often an idle worker checks the store's progress while it waits for a reservation of subchannels to be stored.
const STORE_POLL_INTERVAL: Nanos = 10 * MILLISECOND;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    Sending,
    /// Another process has the same sockets, as in a take-over. The worker reads nothing, runs no timers, and keeps its
    /// output for later.
    Paused,
    /// This process is not the active one, so the worker discards its output.
    Muted,
}

pub(super) struct WorkerSetup {
    pub index: usize,
    pub mailboxes: Arc<[Mailbox]>,
    pub events: Sender<Event>,
    pub history: History,
    pub clock: Box<dyn Clock>,
    pub conversation_log: Arc<ConversationLog>,
    pub fence: Fence,
    pub mode: Mode,
    /// Whether another process may have broadcast to handsets on the bearers that the worker starts with.
    pub has_predecessor: bool,
    pub hash_seed: u64,
}

pub(super) struct Worker<D> {
    index: usize,
    mailboxes: Arc<[Mailbox]>,
    events: Sender<Event>,
    history: History,
    clock: Box<dyn Clock>,
    conversation_log: Arc<ConversationLog>,
    /// The setting `batch_us`, in nanoseconds. Zero turns batching off.
    batch_time: Nanos,
    /// The setting `stale_ms`, in nanoseconds. `None` if packets never become stale.
    stale_time: Option<Nanos>,
    fence: Fence,
    /// The fencing token with which the worker was last told to send.
    token: Option<FencingToken>,
    mode: Mode,
    is_reading: bool,
    reading: reading::ReadState,
    lockstep: batching::Lockstep,
    /// When the once-per-second maintenance is next due.
    next_maintenance: Nanos,
    /// How many more datagrams the current round may produce for bearers.
    broadcast_quota: usize,
    /// How many consecutive rounds have broadcast only the minimum in order to read late input.
    late_rounds: u32,
    shard: Shard,
    device: D,
    out: Output,
    /// The device's reports of losses and faults, which have yet to be passed to the shard.
    feedback: Vec<Feedback>,
    taps: Taps,
    /// The time from the kernel's receipt of a datagram until the resulting packets were sent, in microseconds.
    latency_us: Histogram<u64>,
}

impl<D: Device> Worker<D> {
    pub fn run(setup: WorkerSetup, mut device: D) -> io::Result<()> {
        let WorkerSetup { index, mailboxes, .. } = setup;
        mailboxes[index].thread.get_or_init(Unparker::of_this_thread);
        let mut shard = Shard::new(index, mailboxes.len(), setup.hash_seed);
        shard.start_scheduling();
        shard.start_reporting_rejections();
        if setup.history.is_enabled() {
            shard.start_tracking_bursts();
        }
        let quarantine_until = 0;
        shard.enable_recovery(quarantine_until, setup.has_predecessor);
        if setup.mode == Mode::Paused {
            device.pause()?;
        }
        Self {
            index,
            mailboxes,
            events: setup.events,
            history: setup.history,
            conversation_log: setup.conversation_log,
            batch_time: 0,
            stale_time: None,
            fence: setup.fence,
            token: None,
            mode: setup.mode,
            is_reading: true,
            reading: reading::ReadState::default(),
            lockstep: batching::Lockstep::default(),
            next_maintenance: setup.clock.now() + SECOND,
            clock: setup.clock,
            broadcast_quota: 0,
            late_rounds: 0,
            shard,
            device,
            out: Output::default(),
            feedback: Vec::new(),
            taps: Taps::default(),
            latency_us: latency_histogram(),
        }
        .run_rounds()
    }

    fn now(&self) -> Nanos {
        self.clock.now()
    }

    fn run_rounds(&mut self) -> io::Result<()> {
        let mut batch = D::Batch::default();
        let mut timeout = 0;
        for round in 1.. {
            self.mailboxes[self.index].heartbeat.store(round, Relaxed);
            self.device.wait(Duration::from_nanos(timeout))?;
            while let Ok(request) = self.mailboxes[self.index].requests.receiver.try_recv() {
                let keeps_running = self.handle_request(request, &mut batch)?;
                if !keeps_running {
                    return Ok(());
                }
            }
            if self.mode == Mode::Paused {
                timeout = SECOND / 2;
                continue;
            }
            let started = self.now();
            let send_at = self.end_batching(started);
            self.start_round();
            self.receive_from_workers(started);
            self.run_periodic_checks(started);
            self.shard.handle_timeout(started, TIMERS_PER_ROUND, &mut self.out);
            let received = self.read(started, &mut batch)?;
            let read_until = if self.batch_time > 0 { self.now() } else { started };
            if let Some(send_at) = send_at {
                self.exchange_with_workers(started, send_at);
            }
            let must_retry = self.finish_round(started);
            timeout = if self.has_input() || self.shard.has_waiting(Class::Broadcast) {
                0
            } else if self.is_congested() {
                self.clock.sleep_until_woken(CONGESTION_PAUSE);
                0
            } else if self.shard.has_waiting_work() {
                0
            } else if received > 0 && self.batch_time > 0 {
                self.sleep_while_batching(started, read_until);
                0
            } else {
                self.idle_timeout(started, must_retry)
            };
        }
        Ok(())
    }

    /// Returns how long a worker with nothing to do may wait for input. `must_retry` is the result of
    /// [`Self::finish_round`].
    fn idle_timeout(&self, now: Nanos, must_retry: bool) -> Nanos {
        // `check_at` is at most a second away, so even an idle worker updates its heartbeat.
        let mut check_at = self.next_maintenance.min(self.next_check());
        if self.shard.awaits_store() {
            check_at = check_at.min(now + STORE_POLL_INTERVAL);
        }
        let wake_at = self.shard.next_wakeup().map_or(check_at, |timer| timer.min(check_at));
        let timeout = wake_at.saturating_sub(now);
        if must_retry { timeout.min(RETRY_INTERVAL) } else { timeout }
    }

    /// Returns when the device must next be checked for losses and faults.
    fn next_check(&self) -> Nanos {
        if self.mode == Mode::Sending { self.device.next_check() } else { Nanos::MAX }
    }

    fn run_periodic_checks(&mut self, now: Nanos) {
        if now >= self.next_check() {
            self.device.check(now, &mut self.feedback);
            self.pass_feedback(now);
        }
        if now >= self.next_maintenance {
            self.next_maintenance = now + SECOND;
            self.shard.expire_recovery_records(now);
        }
        self.update_stored_position();
    }

    /// Tells the shard how far the conversation log has been stored.
    fn update_stored_position(&mut self) {
        if self.shard.awaits_store() {
            self.shard.on_log_stored(self.conversation_log.stored_position());
        }
    }

    /// Writes the conversation log's new entries, and then sends the output. A paused worker keeps both for later, and
    /// a muted worker discards them. A worker whose fencing token has been withdrawn mutes itself here.
    fn flush(&mut self, now: Nanos) {
        self.charge_output();
        if self.mode == Mode::Sending && !self.token.is_some_and(|token| self.fence.admits(token)) {
            self.mode = Mode::Muted;
        }
        match self.mode {
            Mode::Sending => {}
            Mode::Paused => return,
            Mode::Muted => {
                self.shard.write_log(|_| None);
                self.shard.events().clear();
                self.out.clear();
                return;
            }
        }
        self.shard.write_log(|entries| Some(self.conversation_log.append(entries)));
        self.taps.feed(&self.out);
        let elevated_priority =
            |bearer, conversation| self.shard.elevated_priority_on(bearer, conversation);
        self.device.send(now, &self.out, &elevated_priority, &mut self.feedback);
        self.record_latency();
        self.out.clear();
        self.pass_feedback(now);
    }

    fn record_latency(&mut self) {
        if !self.out.packets.is_empty() {
            let sent = self.clock.unix_time();
            for run in self.out.packets.chunk_by(|a, b| a.arrived == b.arrived) {
                // A packet that a timer caused has no arrival time.
                if run[0].arrived != 0 {
                    let latency = sent.saturating_sub(run[0].arrived) / MICROSECOND;
                    self.latency_us.saturating_record_n(latency, run.len() as u64);
                }
            }
        }
    }

    fn pass_feedback(&mut self, now: Nanos) {
        for feedback in self.feedback.drain(..) {
            self.shard.apply_feedback(now, feedback, &mut self.out);
        }
    }

    fn pass_bursts_to_history(&mut self) {
        if let Some(reports) = self.shard.take_burst_reports() {
            let clock_origin = self.clock.unix_time().saturating_sub(self.now());
            self.history.add_bursts(self.index, clock_origin, reports);
        }
    }

    /// Does this round's share of the waiting work, and passes on the round's packets and events. Returns true if some
    /// of them must be retried, because a queue or socket was full.
    fn finish_round(&mut self, now: Nanos) -> bool {
        self.do_waiting_work(now);
        let must_retry_forwarding = self.forward_to_workers(now);
        self.flush(now);
        self.pass_bursts_to_history();
        if self.mode != Mode::Sending {
            return must_retry_forwarding;
        }
        let events = self.shard.events();
        while let Some(event) = events.pop_front() {
            if let Err(TrySendError::Full(event)) = self.events.try_send(event) {
                events.push_front(event);
                break;
            }
        }
        must_retry_forwarding || !events.is_empty() || self.device.has_unsent_packets()
    }
}

#[cfg(test)]
mod tests;
