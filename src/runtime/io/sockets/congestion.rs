//! Detects that a worker produces unicast faster than the interface can send it.
//!
//! The kernel would queue all of that unicast ahead of the next emergency packet, and would drop packets
//! indiscriminately once the queue is full. So unicast waits in the scheduler while the kernel's queue is long.

use crate::clock::{MILLISECOND, Nanos};

/// A longer queue than this counts as congestion. This is about 100 speech packets, by the kernel's accounting of
/// socket memory.
const MAX_QUEUED_BYTES: u64 = 96 << 10;
/// The queue is measured after this many datagrams have been sent.
const DATAGRAMS_PER_MEASUREMENT: usize = 64;
/// If the queue does not move for this long, its datagrams are assumed to wait for ARP and not for the interface.
const STUCK_AFTER: Nanos = 2 * MILLISECOND;
/// Datagrams are assumed to wait for ARP for at most this long, because the real cause may be a pause of the interface.
const STUCK_FOR: Nanos = 100 * MILLISECOND;

#[derive(Default)]
pub(super) struct Congestion {
    unmeasured_datagrams: usize,
    queued_bytes: u64,
    /// When a measurement last showed that the queue was moving.
    changed_at: Nanos,
    /// The part of `queued_bytes` that is not expected to move.
    stuck_bytes: u64,
    stuck_until: Nanos,
}

impl Congestion {
    pub fn is_congested(&self) -> bool {
        self.queued_bytes > self.stuck_bytes + MAX_QUEUED_BYTES
    }

    /// Call this after each flush. `measure` returns the bytes that the sockets have queued.
    pub fn update(&mut self, now: Nanos, sent_datagrams: usize, measure: impl FnOnce() -> u64) {
        self.unmeasured_datagrams += sent_datagrams;
        if self.unmeasured_datagrams < DATAGRAMS_PER_MEASUREMENT && !self.is_congested() {
            return;
        }
        self.unmeasured_datagrams = 0;
        let queued_bytes = measure();
        if queued_bytes != self.queued_bytes || sent_datagrams > 0 {
            self.queued_bytes = queued_bytes;
            self.changed_at = now;
        }
        if now >= self.stuck_until {
            self.stuck_bytes = 0;
        }
        self.stuck_bytes = self.stuck_bytes.min(queued_bytes);
        if now >= self.changed_at + STUCK_AFTER {
            if self.stuck_bytes == 0 {
                self.stuck_until = now + STUCK_FOR;
            }
            self.stuck_bytes = queued_bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::{MICROSECOND, SECOND};

    const DATAGRAM_BYTES: u64 = 960;
    const STEP: Nanos = 100 * MICROSECOND;

    /// For one second, sends 128 datagrams in each step in which there is no congestion. The interface takes
    /// `rate(now)` datagrams per step, and another `stuck` datagrams never leave. Returns how many datagrams the
    /// interface took in all, and the most datagrams that were queued at once, not counting the stuck ones.
    fn flood(stuck: u64, rate: impl Fn(Nanos) -> u64) -> (u64, u64) {
        let mut congestion = Congestion::default();
        let mut queued = 0;
        let mut taken = 0;
        let mut longest = 0;
        for now in (0..SECOND).step_by(STEP as usize) {
            let sent = if congestion.is_congested() { 0 } else { 128 };
            queued += sent as u64;
            longest = longest.max(queued);
            let leaving = rate(now).min(queued);
            queued -= leaving;
            taken += leaving;
            congestion.update(now, sent, || (stuck + queued) * DATAGRAM_BYTES);
        }
        (taken, longest)
    }

    #[test]
    fn a_slow_interface_is_kept_busy_with_a_short_queue() {
        let (taken, longest) = flood(0, |_| 5);
        assert_eq!(taken, 50_000);
        assert!(longest <= 230, "{longest}");
    }

    #[test]
    fn datagrams_that_wait_for_arp_barely_reduce_the_throughput_to_other_members() {
        let (taken, longest) = flood(900, |_| 50);
        assert!(taken > 500_000 * 97 / 100, "{taken}");
        assert!(longest <= 230, "{longest}");
    }

    #[test]
    fn pauses_of_the_interface_do_not_add_up_to_a_long_queue() {
        let is_paused = |now| now % (150 * MILLISECOND) < 3 * MILLISECOND;
        let (_, longest) = flood(0, |now| if is_paused(now) { 0 } else { 5 });
        assert!(longest <= 500, "{longest}");
    }
}
