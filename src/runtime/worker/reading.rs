//! Decides how many datagrams a worker reads in one round, and passes them to the shard.
//!
//! Input that waits in the kernel costs no CPU time, and is cheaper to read in larger batches. So a busy worker reads
//! only as much as it can send. Input is *late* once it has waited in the kernel beyond one of the thresholds below.
//! The worker then reads ahead into the scheduler instead, so that the scheduler and not the kernel decides which
//! packets are dropped.

use super::{Mode, Worker};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::pipeline::{Arrival, BATCH, Class, CrossWorkerBatch};
use crate::runtime::io::{Arrivals, Device};
use std::io;

/// The most datagrams that a round reads. A worker needs to read this many while its input is late.
const MAX_READS_PER_ROUND: usize = 4096;
/// A round reads up to this many datagrams even if other work is waiting. That is enough to read the emergency and
/// floor control ports, and to measure how late the input is.
const MIN_READS_PER_ROUND: usize = 256;

/// On a port that only one call uses, input is late once it has waited this much longer than `batch_us`.
const LATE_ON_OWN_PORT: Nanos = 100 * MILLISECOND;
/// The lateness threshold for a receive buffer that several calls share. It is lower, as the buffer could overflow.
const LATE_IN_SHARED_BUFFER: Nanos = 25 * MILLISECOND;
/// The lateness threshold for a shared receive buffer while an emergency call's packets may be in it.
const LATE_DURING_EMERGENCY: Nanos = 5 * MILLISECOND;
/// An emergency is assumed to continue for this long after its last packet.
const EMERGENCY_HOLD_TIME: Nanos = SECOND;

#[derive(Default)]
pub(super) struct ReadState {
    /// Whether the current round has read any late input.
    pub is_late: bool,
    emergency_until: Nanos,
}

impl<D: Device> Worker<D> {
    /// Reads the round's share of the input, and returns the number of datagrams read.
    pub(super) fn read(&mut self, now: Nanos, batch: &mut D::Batch) -> io::Result<usize> {
        self.read_up_to_limit(MIN_READS_PER_ROUND, now, batch)
    }

    /// Reads up to the maximum for a round, whether or not the packets can be sent at once. Returns the number of
    /// datagrams read.
    pub(super) fn read_ahead(&mut self, now: Nanos, batch: &mut D::Batch) -> io::Result<usize> {
        self.read_up_to_limit(MAX_READS_PER_ROUND, now, batch)
    }

    /// Reads until the input is empty or the limit is reached, and returns the number of datagrams read. The limit is
    /// the higher of `base_limit` and [`Self::read_limit`].
    fn read_up_to_limit(
        &mut self,
        base_limit: usize,
        now: Nanos,
        batch: &mut D::Batch,
    ) -> io::Result<usize> {
        let mut received = 0;
        let mut work = 0;
        let mut has_read_emergency = false;
        self.reading.is_late = false;
        while self.has_input() && work < base_limit.max(self.read_limit(has_read_emergency)) {
            let mut arrivals = Arrivals::new();
            self.device.receive(batch, &mut arrivals)?;
            self.update_time_limits(now, self.is_from_shared_buffer(&arrivals));
            // An arrival time of zero means that the time is unknown, so it does not count as late.
            let is_late = |arrival: &Arrival| (1..self.shard.late_before).contains(&arrival.at);
            self.reading.is_late |= arrivals.iter().any(is_late);
            received += arrivals.len();
            // An empty read also counts as work, so that the loop ends.
            work += arrivals.len().max(1);
            let mut done = 0;
            while done < arrivals.len() {
                done += self.shard.receive_some(now, &arrivals[done..], &mut self.out);
                self.flush_full_buffers(now);
            }
            has_read_emergency |= self.prioritize_emergency_ports(now);
        }
        Ok(received)
    }

    /// Returns the round's maximum if the worker should keep reading, and otherwise zero.
    fn read_limit(&self, has_read_emergency: bool) -> usize {
        let can_send_more = self.out.packets.len() + BATCH <= self.shard.direct_limit
            && !self.shard.has_waiting(Class::Broadcast);
        let keeps_reading = self.reading.is_late || (can_send_more && !has_read_emergency);
        if keeps_reading { MAX_READS_PER_ROUND } else { 0 }
    }

    /// Returns whether a batch came from a receive buffer that calls share. A port that fills half a batch counts as
    /// shared, even if a single call is flooding it.
    fn is_from_shared_buffer(&self, arrivals: &[Arrival]) -> bool {
        // Two datagrams half a batch apart have the same port if that port fills the half between them.
        let is_one_port = |(first, last): (&Arrival, &Arrival)| first.port == last.port;
        self.device.shares_buffers()
            || arrivals.iter().zip(arrivals.iter().skip(BATCH / 2)).any(is_one_port)
    }

    /// Gives reading priority to the ports that have received emergency packets since this was last called. Returns
    /// whether there were any such ports.
    pub(super) fn prioritize_emergency_ports(&mut self, now: Nanos) -> bool {
        let mut has_any = false;
        for port in self.shard.take_emergency_ports() {
            self.device.prioritize_port(port);
            self.reading.emergency_until = now + EMERGENCY_HOLD_TIME;
            has_any = true;
        }
        has_any
    }

    pub(super) fn has_input(&self) -> bool {
        self.is_reading && self.mode != Mode::Paused && self.device.has_input()
    }

    /// Forwards the cross-worker batches if one is getting full, and sends the output if it is full. With batching off,
    /// always does both.
    pub(super) fn flush_full_buffers(&mut self, now: Nanos) {
        if self.batch_time == 0 || self.shard.outbox.iter().any(CrossWorkerBatch::should_flush) {
            self.forward_to_workers(now);
        }
        if self.batch_time == 0 || self.out.is_full() {
            self.flush(now);
        }
    }

    /// Sets the arrival times before which the shard treats a packet as stale (older than `stale_ms`) or late. Call
    /// this after taking packets from a queue, because limits that were set earlier are out of date if the process was
    /// suspended in between.
    pub(super) fn update_time_limits(&mut self, now: Nanos, is_shared_buffer: bool) {
        let late_after = if !is_shared_buffer {
            LATE_ON_OWN_PORT
        } else if now < self.reading.emergency_until {
            LATE_DURING_EMERGENCY
        } else {
            LATE_IN_SHARED_BUFFER
        };
        let unix_time = self.clock.unix_time();
        self.shard.stale_before = self.stale_time.map_or(0, |time| unix_time.saturating_sub(time));
        self.shard.late_before = unix_time.saturating_sub(self.batch_time + late_after);
    }
}
