//! Handles the requests that the control plane sends to a worker.

use super::mailbox::{Request, WorkerReport};
use super::{CONGESTION_PAUSE, Mode, Worker};
use crate::clock::{MICROSECOND, MILLISECOND, Nanos, nanos};
use crate::collections::Slot;
use crate::pipeline::{Command, RouteChange};
use crate::runtime::io::{Device, NewSockets};
use std::io;
use std::time::Duration;

/// Enough rounds to empty a full socket, or to send a packet to 8,000 members. The limit ensures that a flood cannot
/// keep a worker from replying.
const ROUNDS_TO_DRAIN: usize = 16;

impl<D: Device> Worker<D> {
    /// Handles one request, and returns false if the worker must exit. Errors in replying are ignored, since they only
    /// mean that the requester has stopped waiting.
    pub(super) fn handle_request(
        &mut self,
        request: Request,
        batch: &mut D::Batch,
    ) -> io::Result<bool> {
        let now = self.now();
        match request {
            Request::Apply { commands, sockets, done } => {
                // Packets that arrived before the change are processed under the old configuration.
                self.update_stored_position();
                self.start_round();
                self.receive_from_workers(now);
                self.read_ahead(now, batch)?;
                self.do_waiting_work(now);
                for command in commands {
                    self.apply(now, command, &sockets)?;
                }
                // This runs no timers, but still admits the waiting conversations.
                let max_timers = 0;
                self.shard.handle_timeout(now, max_timers, &mut self.out);
                self.finish_round(now);
                drop(sockets);
                let _ = done.send(());
            }
            Request::SetTiming { batch_us, stale_ms } => {
                self.batch_time = Nanos::from(batch_us) * MICROSECOND;
                self.stale_time = (stale_ms > 0).then(|| Nanos::from(stale_ms) * MILLISECOND);
            }
            Request::ReleasePort(port, reply) => {
                let was_in_use = self.device.release_port(port);
                let _ = reply.send(was_in_use);
            }
            Request::Report(reply) => {
                let status = self.shard.status(now);
                let _ = reply.send(WorkerReport {
                    status,
                    latency_us: self.latency_us.clone(),
                    tap_missed: self.taps.missed,
                });
            }
            Request::ReportConversations { slots, with_idle, reply } => {
                drop(reply.send(self.shard.conversation_statuses(now, slots, with_idle)))
            }
            Request::ReportCall(parts, reply) => {
                drop(reply.send(self.shard.call_status(now, &parts)))
            }
            Request::TakeBroadcastDrops(reply) => {
                let drops = self.shard.take_broadcast_drops();
                let _ = reply.send(drops);
            }
            Request::Tap { slot, name, bmsc, tap } => {
                if self.shard.bearer_name(slot) == Some(&name)
                    && self.shard.bmsc_of(slot) == Some(bmsc)
                {
                    self.taps.add(slot, tap);
                }
            }
            Request::StopReading(done) => {
                self.drain(now, batch)?;
                self.is_reading = false;
                let _ = done.send(());
            }
            Request::ResumeReading => self.is_reading = true,
            Request::SharePort(port, socket) => self.device.share_port(port, socket)?,
            // A muted worker has nothing to send.
            Request::DrainAndPause(reply) if self.mode == Mode::Muted => drop(reply.send(true)),
            Request::DrainAndPause(reply) => {
                self.device.pause()?;
                // The worker may be paused from an earlier request, and must be able to send while it drains.
                self.mode = Mode::Sending;
                let was_idle = self.drain(now, batch)?;
                // The worker may have been muted during the drain, if its fencing token was withdrawn.
                if self.mode == Mode::Sending {
                    self.mode = Mode::Paused;
                }
                let _ = reply.send(was_idle);
            }
            Request::LendSockets(reply) => drop(reply.send(self.device.sending_sockets())),
            Request::Snapshot(reply) => drop(reply.send(self.shard.snapshot())),
            Request::Inherit(snapshot, unicast, done) => {
                let unreachable = self.shard.restore(now, &snapshot, &mut self.out);
                self.device.inherit(now, unicast, &unreachable);
                drop(snapshot);
                let _ = done.send(());
            }
            Request::EnableRecovery { quarantine } => {
                let quarantine_until =
                    if quarantine.is_zero() { 0 } else { now + nanos(quarantine) };
                // Passing false keeps the value that the shard was given when the worker started.
                let has_run_before = false;
                self.shard.enable_recovery(quarantine_until, has_run_before);
            }
            Request::StartSending(token) => {
                self.token = Some(token);
                self.mode = Mode::Sending;
                self.device.resume()?;
            }
            Request::Mute => self.mode = Mode::Muted,
            Request::FinishBursts(done) => {
                self.shard.finish_bursts();
                self.pass_bursts_to_history();
                let _ = done.send(());
            }
            Request::Exit(done) => {
                self.is_reading = false;
                self.drain(now, batch)?;
                self.shard.finish_bursts();
                self.pass_bursts_to_history();
                let _ = done.send(());
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Processes the packets that have arrived. Returns true if the worker was already idle: it found no packets, and
    /// has nothing left to read or send.
    fn drain(&mut self, now: Nanos, batch: &mut D::Batch) -> io::Result<bool> {
        self.device.wait(Duration::ZERO)?;
        let mut work = self.mailboxes[self.index].forwarded.receiver.len();
        work +=
            self.shard.outbox.iter().filter(|outgoing| outgoing.first_arrival().is_some()).count();
        for _ in 0..ROUNDS_TO_DRAIN {
            self.start_round();
            self.receive_from_workers(now);
            work += usize::from(self.shard.has_waiting_work());
            work += self.read_ahead(now, batch)?;
            self.do_waiting_work(now);
            if self.is_congested() {
                self.clock.sleep(CONGESTION_PAUSE);
                self.flush(now);
            }
        }
        let must_retry = self.finish_round(now);
        Ok(!must_retry && work == 0 && !self.device.has_input())
    }

    fn apply(&mut self, now: Nanos, command: Command, sockets: &NewSockets) -> io::Result<()> {
        match command {
            Command::Route(ref changes) => {
                // Flush first, because pending packets may have to leave from a port that this command closes.
                self.flush(now);
                for change in &**changes {
                    if let RouteChange::Port(change) = *change {
                        self.device.change_port(change, sockets, &mut self.feedback)?;
                    }
                }
                self.shard.apply(now, command, &mut self.out);
            }
            Command::PutBearer { slot, ref setup, .. } => match sockets.take_tunnel(&setup.name) {
                // A bearer that was inactive sends Unmaps as soon as it is active, so it needs the socket first.
                Some(socket) if self.shard.bmsc_of(slot).is_none() => {
                    self.device.put_tunnel(slot, socket, &mut self.feedback);
                    self.shard.apply(now, command, &mut self.out);
                }
                // The bearer's socket is replaced.
                Some(socket) => {
                    self.apply_and_flush_tunnel(now, slot, command);
                    self.device.put_tunnel(slot, socket, &mut self.feedback);
                }
                // The bearer keeps its socket.
                None if setup.config.is_active() => self.shard.apply(now, command, &mut self.out),
                // The bearer is inactive, so it needs no socket.
                None => {
                    self.apply_and_flush_tunnel(now, slot, command);
                    self.device.remove_tunnel(slot);
                }
            },
            Command::RemoveBearer(slot) => {
                self.apply_and_flush_tunnel(now, slot, command);
                self.device.remove_tunnel(slot);
            }
            _ => self.shard.apply(now, command, &mut self.out),
        }
        self.pass_feedback(now);
        Ok(())
    }

    /// Applies a command that closes or replaces a bearer's socket, and sends the bearer's last Unmaps through the old
    /// socket.
    fn apply_and_flush_tunnel(&mut self, now: Nanos, bearer: Slot, command: Command) {
        let bmsc = self.shard.bmsc_of(bearer);
        self.shard.apply(now, command, &mut self.out);
        self.flush(now);
        // Close the taps if the BM-SC has changed, because the taps' readers were given the old BM-SC's address.
        if self.shard.bmsc_of(bearer) != bmsc {
            self.taps.close(bearer);
        }
    }
}
