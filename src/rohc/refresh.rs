//! Scheduling each flow's periodic IR (initialization and refresh packet). A flow sends one at
//! least once per *join time*, so flows that start together would keep sending their IRs together.
//! To spread the IRs out, the join time is divided into equal *phases*, and a flow whose phase is
//! crowded moves to an earlier phase by sending one IR early.

use crate::clock::{MILLISECOND, Nanos};

/// The duration of a voice frame. With shorter phases, IRs that are due in neighbouring phases
/// would still go out at the same time, since an IR waits for the flow's next packet.
const MIN_PHASE_DURATION: Nanos = 20 * MILLISECOND;
const MAX_PHASES: usize = 64;

/// A flow's phase in the [`RefreshSchedule`], or `None` if no IR is scheduled for the flow.
#[derive(Default)]
pub(super) struct RefreshPhase(Option<u8>);

pub(super) struct RefreshSchedule {
    join: Nanos,
    /// The number of phases into which the join time is divided.
    phases: u64,
    flows_in_phase: [u16; MAX_PHASES],
    /// The number of scheduled flows, in all phases together.
    flows: u16,
}

impl RefreshSchedule {
    pub fn new(join: Nanos) -> Self {
        let phases = (join / MIN_PHASE_DURATION).clamp(1, MAX_PHASES as u64);
        Self { join, phases, flows_in_phase: [0; MAX_PHASES], flows: 0 }
    }

    /// Reschedules a flow that is sending an IR now. Returns when its next IR is due, which is at
    /// most the join time from now.
    pub fn reschedule(&mut self, now: Nanos, flow_phase: &mut RefreshPhase) -> Nanos {
        self.cancel(flow_phase);
        let phase_duration = (self.join / self.phases).max(1);
        // An IR that is sent a whole join time from now falls in the current phase again.
        let current_phase = now % self.join.max(1) * self.phases / self.join.max(1);
        let phase_before = |phases_early: u64| {
            ((current_phase + self.phases - phases_early) % self.phases) as usize
        };
        // Take the latest phase that has no more than the mean number of flows.
        let mean_flows = self.flows / self.phases as u16;
        let phases_early = (0..self.phases)
            .find(|&phases_early| self.flows_in_phase[phase_before(phases_early)] <= mean_flows)
            .unwrap_or(0);
        let phase = phase_before(phases_early);
        self.flows_in_phase[phase] += 1;
        self.flows += 1;
        flow_phase.0 = Some(phase as u8);
        now + self.join - phases_early * phase_duration
    }

    /// Removes a flow from the schedule, if it is in it.
    pub fn cancel(&mut self, flow_phase: &mut RefreshPhase) {
        if let Some(phase) = flow_phase.0.take() {
            self.flows_in_phase[usize::from(phase)] -= 1;
            self.flows -= 1;
        }
    }
}
