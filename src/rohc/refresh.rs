//! Scheduling each flow's periodic IR. Flows that start together would send their IRs together. To
//! spread them out, the join time is divided into phases, and a flow whose phase is crowded sends
//! one IR early.

use crate::clock::{MILLISECOND, Nanos};

/// The duration of a voice frame. Shorter phases would fall on the same packet.
const SHORTEST_PHASE: Nanos = 20 * MILLISECOND;
const MAX_PHASES: usize = 64;

/// A flow's phase in the [`RefreshSchedule`].
#[derive(Default)]
pub(super) struct RefreshBooking(Option<u8>);

pub(super) struct RefreshSchedule {
    join: Nanos,
    phases: u64,
    flows_in_phase: [u16; MAX_PHASES],
    flows: u16,
}

impl RefreshSchedule {
    pub fn new(join: Nanos) -> Self {
        let phases = (join / SHORTEST_PHASE).clamp(1, MAX_PHASES as u64);
        Self { join, phases, flows_in_phase: [0; MAX_PHASES], flows: 0 }
    }

    /// Reschedules a flow that is sending an IR now. Returns when its next IR is due, which is at
    /// most the join time from now.
    pub fn book(&mut self, now: Nanos, booking: &mut RefreshBooking) -> Nanos {
        self.cancel(booking);
        let width = (self.join / self.phases).max(1);
        let latest = now % self.join.max(1) * self.phases / self.join.max(1);
        let phase = |early: u64| ((latest + self.phases - early) % self.phases) as usize;
        let mean = self.flows / self.phases as u16;
        let early = (0..self.phases).find(|&early| self.flows_in_phase[phase(early)] <= mean);
        let early = early.unwrap_or(0);
        self.flows_in_phase[phase(early)] += 1;
        self.flows += 1;
        booking.0 = Some(phase(early) as u8);
        now + self.join - early * width
    }

    pub fn cancel(&mut self, booking: &mut RefreshBooking) {
        if let Some(phase) = booking.0.take() {
            self.flows_in_phase[usize::from(phase)] -= 1;
            self.flows -= 1;
        }
    }
}
