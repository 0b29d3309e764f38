//! One core's loop: read, run the shard, send, and then let the next packets gather.

pub(crate) mod mailbox;
pub(crate) mod taps;

use super::io::new_sockets::Opened;
use super::io::reachability::Hosts;
use super::io::sockets::receive::Ingress;
use super::io::sockets::send::Egress;
use super::io::sockets::tunnel_sender::Lane;
use super::io::sockets::unicast_sender::Source;
use crate::clock::{MICROSECOND, MILLISECOND, Nanos, nanos};
use crate::pipeline::{Arrival, Command, Event, Output, Shard};
use crate::store::Logbook;
use crate::sys::{self, ReceiveBatch, Received};
use arrayvec::ArrayVec;
use crossbeam_channel::{Sender, TrySendError};
use hdrhistogram::Histogram;
use mailbox::{Mailbox, Request, WorkerReport};
use mio::Poll;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// The most work between two looks at timers, requests and floor control ports.
const PACKETS_A_ROUND: usize = 4096;
const TIMERS_A_ROUND: usize = 1024;
/// How soon a full socket or queue is tried again.
const RETRY: Nanos = MILLISECOND;
/// A sleep ends about this late.
const WAKE_UP: Nanos = 50 * MICROSECOND;

/// Microseconds up to a minute, to 1%.
pub(crate) fn latency_histogram() -> Histogram<u64> {
    Histogram::new_with_max(60_000_000, 2).expect("these bounds are valid")
}

/// The cores that this process may use.
pub(crate) fn usable_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

pub(crate) struct WorkerSetup {
    pub index: usize,
    pub core: usize,
    pub poll: Poll,
    pub mailboxes: Arc<[Mailbox]>,
    pub events: Sender<Event>,
    pub origin: Instant,
    pub logbook: Arc<Logbook>,
    /// See [`Shard::start_remembering`].
    pub doubt: Duration,
    pub has_run_before: bool,
    pub hosts: Arc<Mutex<Hosts>>,
}

pub(crate) struct Worker {
    index: usize,
    mailboxes: Arc<[Mailbox]>,
    events: Sender<Event>,
    origin: Instant,
    logbook: Arc<Logbook>,
    hosts: Arc<Mutex<Hosts>>,
    batch_time: Nanos,
    stale_time: Option<Nanos>,
    is_reading: bool,
    shard: Shard,
    ingress: Ingress,
    egress: Egress,
    out: Output,
}

impl Worker {
    pub fn run(setup: WorkerSetup) -> io::Result<()> {
        let WorkerSetup {
            index,
            core,
            poll,
            mailboxes,
            events,
            origin,
            logbook,
            doubt,
            has_run_before,
            hosts,
        } = setup;
        if !core_affinity::set_for_current(core_affinity::CoreId { id: core }) {
            tracing::warn!(worker = index, core, "cannot pin the worker to its core");
        }
        sys::sharpen_sleep();
        mailboxes[index].thread.get_or_init(std::thread::current);
        let mut shard = Shard::new(index, mailboxes.len());
        shard.start_remembering(nanos(doubt), has_run_before);
        let (ingress, egress, out) = (Ingress::new(poll), Egress::new(), Output::default());
        Self {
            index,
            mailboxes,
            events,
            origin,
            logbook,
            hosts,
            batch_time: 0,
            stale_time: None,
            is_reading: true,
            shard,
            ingress,
            egress,
            out,
        }
        .work()
    }

    fn now(&self) -> Nanos {
        nanos(self.origin.elapsed())
    }

    fn work(&mut self) -> io::Result<()> {
        let mut batch = ReceiveBatch::new();
        let mut wait = 0;
        for round in 1.. {
            self.mailboxes[self.index].heartbeat.store(round, Relaxed);
            self.ingress.wait(Duration::from_nanos(wait))?;
            while let Ok(request) = self.mailboxes[self.index].requests.receiver.try_recv() {
                if !self.serve(request, &mut batch)? {
                    return Ok(());
                }
            }
            let started = self.now();
            self.take_handoffs(started);
            if started >= self.egress.next_watch
                && self.egress.watch(started, &mut self.out, &mut self.shard)
            {
                self.shard.age(started, &mut self.out);
            }
            self.shard.handle_timeout(started, TIMERS_A_ROUND, &mut self.out);
            let received = self.read(started, &mut batch);
            let read_until = if self.batch_time > 0 { self.now() } else { started };
            let is_backed_up = self.finish_round(started);
            wait = if self.is_reading && self.ingress.has_ready() {
                0
            } else if received > 0 && self.batch_time > 0 {
                self.gather(started, read_until);
                0
            } else {
                // The watch is due within a second, so even an idle worker shows that it is alive.
                let wake_at =
                    self.shard.next_wakeup().unwrap_or(Nanos::MAX).min(self.egress.next_watch);
                wake_at.saturating_sub(started).min(if is_backed_up { RETRY } else { Nanos::MAX })
            };
        }
        Ok(())
    }

    /// Sleeps while packets collect in the sockets, which costs no wake-up for each. The next round
    /// is taken to be as long as this one, and is timed to end `batch_us` after this one's reading.
    fn gather(&self, started: Nanos, read_until: Nanos) {
        let now = self.now();
        let wake_at = (read_until + self.batch_time).saturating_sub(now - started + WAKE_UP);
        std::thread::park_timeout(Duration::from_nanos(wake_at.saturating_sub(now)));
    }

    fn read(&mut self, now: Nanos, batch: &mut ReceiveBatch) -> usize {
        let mut received = 0;
        while self.is_reading && received < PACKETS_A_ROUND && self.ingress.has_ready() {
            let ports = self.ingress.read(batch);
            self.update_staleness();
            // A read that brings nothing is work too.
            received += ports.len().max(1);
            let mut arrivals = ArrayVec::<_, { ReceiveBatch::CAPACITY }>::new();
            for (&port, Received { from, to, bytes, at }) in ports.iter().zip(batch.iter()) {
                arrivals.push(Arrival { port, from, to, bytes, truncated: false, at });
            }
            let mut done = 0;
            while done < arrivals.len() {
                done += self.shard.receive_some(now, &arrivals[done..], &mut self.out);
                if self.out.is_full() || self.batch_time == 0 {
                    self.flush(now);
                }
            }
        }
        received
    }

    /// Call this after taking packets from a queue: the process may have been paused just before.
    fn update_staleness(&mut self) {
        self.shard.stale_before =
            self.stale_time.map_or(0, |stale| sys::unix_time().saturating_sub(stale));
    }

    fn flush(&mut self, now: Nanos) {
        if let Some(entries) = self.shard.take_entries() {
            self.logbook.enter(entries);
        }
        self.egress.flush(now, &mut self.out, &self.ingress, &mut self.shard);
    }

    /// Passes on all that the round made, and tells whether some of it has to wait.
    fn finish_round(&mut self, now: Nanos) -> bool {
        let handoffs_wait = self.send_handoffs();
        self.flush(now);
        let events = self.shard.events();
        while let Some(event) = events.pop_front() {
            if let Err(TrySendError::Full(event)) = self.events.try_send(event) {
                events.push_front(event);
                break;
            }
        }
        handoffs_wait || !events.is_empty() || self.egress.is_holding()
    }

    fn take_handoffs(&mut self, now: Nanos) {
        for _ in 0..self.mailboxes[self.index].handoffs.receiver.len() {
            let Ok((sender, mut handoff)) = self.mailboxes[self.index].handoffs.receiver.try_recv()
            else {
                break;
            };
            self.update_staleness();
            self.shard.receive_handoff(now, &handoff, &mut self.out);
            handoff.clear();
            // A sender with enough spares does without this one.
            let _ = self.mailboxes[sender].spares.sender.try_send(handoff);
            if self.out.is_full() {
                self.flush(now);
            }
        }
    }

    /// A batch that finds the queue full stays, and fills until the call stage refuses more.
    fn send_handoffs(&mut self) -> bool {
        let mut some_wait = false;
        for (handoff, to) in
            self.shard.outbox.iter_mut().zip(&*self.mailboxes).filter(|pair| !pair.0.is_empty())
        {
            match to.handoffs.sender.try_send((self.index, std::mem::take(handoff))) {
                Ok(()) => {
                    *handoff =
                        self.mailboxes[self.index].spares.receiver.try_recv().unwrap_or_default()
                }
                Err(refused) => (*handoff, some_wait) = (refused.into_inner().1, true),
            }
            to.wake();
        }
        some_wait
    }

    /// Tells whether to go on. An answer fails only if nobody waits for it any more.
    fn serve(&mut self, request: Request, batch: &mut ReceiveBatch) -> io::Result<bool> {
        let now = self.now();
        match request {
            Request::Apply { commands, sockets, done } => {
                // What arrived before a change is handled as things stood then.
                self.take_handoffs(now);
                self.read(now, batch);
                for command in commands {
                    self.apply(now, command, &sockets)?;
                }
                self.shard.handle_timeout(now, 0, &mut self.out);
                self.finish_round(now);
                drop(sockets);
                let _ = done.send(());
            }
            Request::Tune { batch_us, stale_ms } => {
                self.batch_time = Nanos::from(batch_us) * MICROSECOND;
                self.stale_time = (stale_ms > 0).then(|| Nanos::from(stale_ms) * MILLISECOND);
            }
            Request::Vacate(port, reply) => drop(reply.send(self.egress.vacate(port))),
            Request::Report { with_conversations, reply } => {
                let status = self.shard.status(now, with_conversations);
                let _ = reply.send(WorkerReport {
                    status,
                    latency_us: self.egress.latency_us.clone(),
                    tap_missed: self.egress.tap_missed,
                });
            }
            Request::Tap(bearer, tap) => self.egress.bearers[bearer].taps.add(tap),
            Request::StopReading(done) => {
                self.ingress.wait(Duration::ZERO)?;
                self.read(now, batch);
                self.finish_round(now);
                self.is_reading = false;
                let _ = done.send(());
            }
            Request::Exit => return Ok(false),
        }
        Ok(true)
    }

    fn apply(&mut self, now: Nanos, command: Command, sockets: &Opened) -> io::Result<()> {
        let tunnel = match &command {
            Command::PutBearer { setup, .. } => sockets.take_tunnel(&setup.name),
            _ => None,
        };
        let slot = match &command {
            Command::OpenPort { slot, address, for_floor } => {
                return self.ingress.open(*slot, sockets.ports[address].clone(), *for_floor);
            }
            Command::ClosePort(slot) => {
                self.flush(now);
                return self.ingress.close(*slot);
            }
            Command::OpenSource(slot, address) => {
                let source = Source::new(sockets.ports[address].clone(), *address);
                self.egress.sources.insert(*slot, source);
                return Ok(());
            }
            Command::CloseSource(slot) => {
                self.flush(now);
                self.egress.close_source(*slot, &mut self.shard);
                return Ok(());
            }
            Command::PutBearer { slot, .. } if tunnel.is_some() => *slot,
            Command::RemoveBearer(slot) => *slot,
            _ => {
                self.shard.apply(now, command, &mut self.out);
                return Ok(());
            }
        };
        // A bearer's last Unmaps leave by its old socket.
        self.shard.apply(now, command, &mut self.out);
        self.flush(now);
        let old = self.egress.bearers.remove(slot);
        if let Some(mut lane) = tunnel.map(|tunnel| Lane::new(tunnel, self.hosts.clone())) {
            old.into_iter().for_each(|old| lane.succeed(old));
            if !lane.reach.has_trouble() {
                self.shard.set_reachable(now, slot, None, &mut self.out);
            }
            self.egress.bearers.insert(slot, lane);
        }
        Ok(())
    }
}
