//! Does a bounded share of the scheduler's waiting work in each round (one pass through a worker's loop).
//!
//! Every step is limited by the number of datagrams that it produces, however far a packet fans out. So an emergency
//! packet waits for at most one round, and a busy worker still answers requests from the control plane.

use super::{Mode, Worker};
use crate::clock::Nanos;
use crate::pipeline::Class;
use crate::runtime::io::Device;

/// The normal limit on the datagrams that one round produces for bearers. Waiting emergency broadcast may always
/// produce this many, however much of the round's quota is left. Each takes 1 to 4 µs, and GSO needs large batches.
const BROADCAST_PER_ROUND: usize = 2048;
/// The reduced limit for non-emergency broadcast. It applies while an emergency call's unicast is waiting, while late
/// input has yet to be read, and once the round's quota is used up. The limit is above zero, so that a very large
/// emergency call cannot silence every bearer.
const MIN_BROADCAST_PER_ROUND: usize = 128;
/// While the input stays late, one round in this many still uses the normal limit for bearers.
const LATE_ROUNDS_PER_BATCH: u32 = 4;
const EMERGENCY_UNICAST_PER_ROUND: usize = 1024;
const UNICAST_PER_ROUND: usize = 512;
/// The device is checked for congestion each time that this many unicast datagrams have been sent.
const UNICAST_PER_SEND: usize = 128;

impl<D: Device> Worker<D> {
    /// Resets the round's broadcast quota. Call this before receiving packets.
    pub(super) fn start_round(&mut self) {
        self.broadcast_quota = BROADCAST_PER_ROUND;
        self.shard.direct_limit = BROADCAST_PER_ROUND;
    }

    /// Deducts the packets that are about to be sent from the round's broadcast quota.
    pub(super) fn charge_output(&mut self) {
        self.broadcast_quota = self.broadcast_quota.saturating_sub(self.out.packets.len());
        self.shard.direct_limit = self.broadcast_quota;
    }

    /// Does this round's share of the waiting work, and sends the resulting datagrams.
    pub(super) fn do_waiting_work(&mut self, now: Nanos) {
        // Other workers may have forwarded emergency packets.
        self.prioritize_emergency_ports(now);
        if !self.shard.has_waiting_work() || self.mode == Mode::Paused {
            return;
        }
        let is_shared_buffer = true;
        self.update_time_limits(now, is_shared_buffer);
        self.send_waiting_broadcast(now, Class::EmergencyBroadcast, BROADCAST_PER_ROUND);
        let mut quota = self.broadcast_quota;
        self.send_waiting_unicast(now, Class::EmergencyUnicast, EMERGENCY_UNICAST_PER_ROUND);
        let must_keep_reading = self.has_input() && self.reading.is_late;
        self.late_rounds =
            if must_keep_reading { (self.late_rounds + 1) % LATE_ROUNDS_PER_BATCH } else { 0 };
        if self.late_rounds > 0 || self.shard.has_waiting(Class::EmergencyUnicast) {
            quota = 0;
        }
        // Unicast waits if this round has left input in the kernel, because that input may be for broadcast.
        let has_unread_input =
            self.has_input() && !self.reading.is_late && !self.shard.has_waiting(Class::Broadcast);
        self.send_waiting_broadcast(now, Class::Broadcast, quota.max(MIN_BROADCAST_PER_ROUND));
        if !has_unread_input && !self.shard.holds_back_unicast() {
            self.send_waiting_unicast(now, Class::Unicast, UNICAST_PER_ROUND);
        }
    }

    /// Broadcasts up to `quota` waiting datagrams of one class. Also sends the round's earlier output.
    fn send_waiting_broadcast(&mut self, now: Nanos, class: Class, mut quota: usize) {
        loop {
            let done = self.shard.serve(now, class, quota, &mut self.out);
            quota = quota.saturating_sub(done);
            // Forward first, so that the other workers can start on their shares while this one sends.
            self.forward_to_workers(now);
            self.flush(now);
            if quota == 0 || !self.shard.has_waiting(class) {
                return;
            }
        }
    }

    /// Sends up to `quota` waiting unicast datagrams of one class, and stops early if the device is congested.
    fn send_waiting_unicast(&mut self, now: Nanos, class: Class, mut quota: usize) {
        while quota > 0 && self.shard.has_waiting(class) && !self.is_congested() {
            let done = self.shard.serve(now, class, quota.min(UNICAST_PER_SEND), &mut self.out);
            quota = quota.saturating_sub(done);
            self.flush(now);
        }
    }

    pub(super) fn is_congested(&self) -> bool {
        self.mode == Mode::Sending && self.device.is_congested()
    }
}
