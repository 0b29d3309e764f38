//! Batching: a worker sleeps while packets accumulate in the device, which saves a wake-up per packet.
//!
//! Workers that forward packets to each other run in lockstep. All of them read at the same moment, and send a little
//! later, when each has received what the others read for it. So a forwarded packet is delayed by batching only once.

use super::Worker;
use crate::clock::{MICROSECOND, Nanos, SECOND};
use crate::runtime::io::Device;
use std::ops::Range;

/// A sleep ends about this much later than requested.
const WAKE_UP: Nanos = 50 * MICROSECOND;
/// A worker stays in lockstep for this long after a packet was forwarded between it and another worker.
const IN_STEP_FOR: Nanos = SECOND;

#[derive(Default)]
pub(super) struct Step {
    kept_until: Nanos,
    /// The interval from the next read to the send that follows it.
    next: Range<Nanos>,
}

impl Step {
    pub fn keep(&mut self, now: Nanos) {
        self.kept_until = now + IN_STEP_FOR;
    }
}

impl<D: Device> Worker<D> {
    /// Sleeps until the next batch should be read. Outside lockstep, the next round is assumed to take as long as this
    /// one, and is timed to end `batch_us` after this round's read.
    pub(super) fn gather(&mut self, started: Nanos, read_until: Nanos) {
        let now = self.now();
        self.step.next = if now < self.step.kept_until {
            let period = self.batch_time * 3 / 4;
            let exchange_time = self.batch_time / 4;
            let read_at = (started / period + 1) * period;
            read_at..read_at + exchange_time.saturating_sub(WAKE_UP)
        } else {
            let read_at = (read_until + self.batch_time).saturating_sub(now - started + WAKE_UP);
            read_at..read_at
        };
        let [to_reading, to_sending] =
            [self.step.next.start, self.step.next.end].map(|at| at.saturating_sub(now));
        self.mailboxes[self.index].set_gathers_until(self.clock.unix_time() + to_sending);
        self.clock.sleep_until_woken(to_reading);
    }

    /// Ends the batching sleep. Returns the time at which to send, if this round is in lockstep. Call this before the
    /// round receives from other workers.
    pub(super) fn end_gathering(&mut self, now: Nanos) -> Option<Nanos> {
        let interval = std::mem::take(&mut self.step.next);
        if !interval.contains(&now) && interval.end > 0 {
            self.mailboxes[self.index].set_gathers_until(0);
        }
        interval.contains(&now).then_some(interval.end)
    }

    /// In lockstep, forwards packets to other workers, sleeps until `send_at`, and receives what they have forwarded.
    pub(super) fn exchange_handoffs(&mut self, started: Nanos, send_at: Nanos) {
        self.send_handoffs(started);
        self.clock.sleep(send_at.saturating_sub(self.now()));
        self.mailboxes[self.index].set_gathers_until(0);
        self.take_handoffs(started);
    }
}
