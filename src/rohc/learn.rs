//! Guessing a flow's timestamp stride and IP-ID behaviour. A wrong guess costs octets, never
//! correctness, but each change is paid for over a whole window, so both guesses are slow to move.

use super::context::{Control, IpIdBehavior};
use super::header::DynamicFields;
use crate::clock::{MILLISECOND, Nanos};

/// Packets this far apart are comfort noise, whose timestamp step is not the stride.
const SILENCE: Nanos = 100 * MILLISECOND;
/// The largest IP-ID step that still looks like a counter.
const SEQUENTIAL_REACH: u16 = 128;

#[derive(Default)]
pub(super) struct Learner {
    step: u32,
    step_repeats: u8,
    stride_seen: bool,
    last_behavior: Option<IpIdBehavior>,
}

impl Learner {
    /// Tells the learner that the flow has kept to its guesses.
    pub fn confirm(&mut self) {
        *self = Self { stride_seen: true, ..Self::default() };
    }

    /// Never zero. `gap` is the time since the last packet.
    pub fn stride(
        &mut self,
        stride: u32,
        old: &DynamicFields,
        new: &DynamicFields,
        gap: Nanos,
    ) -> u32 {
        let step = new.timestamp.wrapping_sub(old.timestamp);
        if new.msn != old.msn.wrapping_add(1) || step == 0 || step >= 1 << 21 || new.marker {
            return stride;
        }
        if step == stride {
            (self.stride_seen, self.step_repeats) = (true, 0);
            return stride;
        }
        let is_multiple = step.is_multiple_of(stride);
        if is_multiple && gap >= SILENCE {
            return stride;
        }
        self.step_repeats = if step == self.step { self.step_repeats.saturating_add(1) } else { 1 };
        self.step = step;
        let repeats_needed = match (self.stride_seen, is_multiple) {
            (false, _) => 1,
            (true, false) => 2,
            (true, true) => 8,
        };
        if self.step_repeats >= repeats_needed { step } else { stride }
    }

    pub fn first_behavior(ipv6: bool, ip_id: u16) -> IpIdBehavior {
        match (ipv6, ip_id) {
            (true, _) => IpIdBehavior::Random,
            (false, 0) => IpIdBehavior::Zero,
            (false, _) => IpIdBehavior::Sequential,
        }
    }

    pub fn behavior(&mut self, control: &Control, old: u16, new: u16) -> IpIdBehavior {
        if control.ipv6 {
            return IpIdBehavior::Random;
        }
        let counts = |old: u16, new: u16| (1..=SEQUENTIAL_REACH).contains(&new.wrapping_sub(old));
        let seen = if old == 0 && new == 0 {
            IpIdBehavior::Zero
        } else if counts(old, new) {
            IpIdBehavior::Sequential
        } else if counts(old.swap_bytes(), new.swap_bytes()) {
            IpIdBehavior::SequentialSwapped
        } else {
            IpIdBehavior::Random
        };
        let inexpressible = control.ip_id_behavior == IpIdBehavior::Zero && new != 0;
        let seen_twice = self.last_behavior.replace(seen) == Some(seen);
        if inexpressible || seen_twice { seen } else { control.ip_id_behavior }
    }
}
