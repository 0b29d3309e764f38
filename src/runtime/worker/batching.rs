//! Batching: a worker sleeps while packets accumulate in the device, which saves a wake-up per packet.
//!
//! Workers that forward packets to each other run in lockstep. All of them read at the same moment. They send a little
//! later, once they have exchanged the packets that they read for each other. So a forwarded packet is delayed by
//! batching only once.

use super::Worker;
use crate::clock::{MICROSECOND, Nanos, SECOND};
use crate::runtime::io::Device;
use std::ops::Range;

/// A sleep ends about this much later than requested.
const WAKE_UP_LATENCY: Nanos = 50 * MICROSECOND;
/// A worker stays in lockstep for this long after a packet was forwarded between it and another worker.
const LOCKSTEP_DURATION: Nanos = SECOND;

#[derive(Default)]
pub(super) struct Lockstep {
    active_until: Nanos,
    /// The time of the next read, up to the time of the send that follows it. The range is empty outside lockstep.
    next_read_to_send: Range<Nanos>,
}

impl Lockstep {
    pub fn extend(&mut self, now: Nanos) {
        self.active_until = now + LOCKSTEP_DURATION;
    }
}

impl<D: Device> Worker<D> {
    /// Sleeps until the next batch should be read. This round began at `started`, and finished reading at `read_until`.
    ///
    /// Outside lockstep, the next round is assumed to take as long as this one, and is timed to end `batch_us` after
    /// `read_until`.
    pub(super) fn sleep_while_batching(&mut self, started: Nanos, read_until: Nanos) {
        let now = self.now();
        self.lockstep.next_read_to_send = if now < self.lockstep.active_until {
            let period = self.batch_time * 3 / 4;
            let exchange_time = self.batch_time / 4;
            // Every worker reads at multiples of `period`, so they need no other synchronization.
            let read_at = (started / period + 1) * period;
            read_at..read_at + exchange_time.saturating_sub(WAKE_UP_LATENCY)
        } else {
            let read_at =
                (read_until + self.batch_time).saturating_sub(now - started + WAKE_UP_LATENCY);
            read_at..read_at
        };
        let time_to_read = self.lockstep.next_read_to_send.start.saturating_sub(now);
        let time_to_send = self.lockstep.next_read_to_send.end.saturating_sub(now);
        self.mailboxes[self.index].set_batching_until(self.clock.unix_time() + time_to_send);
        self.clock.sleep_until_woken(time_to_read);
    }

    /// Ends the batching sleep. Returns the time at which to send, if this round is in lockstep. Call this before the
    /// round receives the packets that other workers have forwarded.
    pub(super) fn end_batching(&mut self, now: Nanos) -> Option<Nanos> {
        let interval = std::mem::take(&mut self.lockstep.next_read_to_send);
        let has_slept = interval.end > 0;
        let is_in_lockstep = interval.contains(&now);
        if has_slept && !is_in_lockstep {
            self.mailboxes[self.index].set_batching_until(0);
        }
        is_in_lockstep.then_some(interval.end)
    }

    /// In lockstep, forwards packets to other workers, sleeps until `send_at`, and receives what they have forwarded.
    pub(super) fn exchange_with_workers(&mut self, started: Nanos, send_at: Nanos) {
        self.forward_to_workers(started);
        self.clock.sleep(send_at.saturating_sub(self.now()));
        self.mailboxes[self.index].set_batching_until(0);
        self.receive_from_workers(started);
    }
}
