//! Choosing a flow's timestamp stride. A wrong guess costs octets, never correctness, but each
//! change is paid for over a whole window, so the guess is slow to move.
//!
//! The usual step is best while the others are multiples of it. G.729 sends 20 ms of speech and
//! pauses for any number of 10 ms frames, and with many pauses their common divisor is better.

use super::context::TS_STRIDE_DEFAULT;
use super::header::DynamicFields;
use crate::clock::{MILLISECOND, Nanos};

/// Packets this far apart are comfort noise, whose timestamp step is not the usual one.
const SILENCE: Nanos = 100 * MILLISECOND;
/// With a finer stride, the timestamp bits of the short formats would not reach.
const MOST_PARTS: u32 = 6;
/// In strides: what is left of those bits' reach beside the window's other steps.
const LONGEST_JUMP: u32 = 40;
/// In octets: what the divisor saves on a packet soon after an odd step, what it must have saved
/// to be taken, and how much of that is remembered. A steady packet costs it one.
const SAVING: u8 = 3;
const WORTHWHILE: u8 = 80;
const MOST_LEAD: u8 = 90;

pub(super) struct Strides {
    usual: u32,
    usual_seen: bool,
    step: u32,
    step_repeats: u8,
    divisor: u32,
    /// The packets for which the last odd step is still in the window.
    odd_for: u8,
    lead: u8,
    is_divided: bool,
    /// Of the last packet that was looked at. Steady ones are not.
    msn: u16,
}

impl Strides {
    pub fn new(msn: u16) -> Self {
        Self { usual_seen: false, ..Self::settled(TS_STRIDE_DEFAULT, msn) }
    }

    fn settled(usual: u32, msn: u16) -> Self {
        let (step, step_repeats, odd_for, lead, is_divided) = Default::default();
        let (divisor, usual_seen) = (usual, true);
        Self { usual, usual_seen, step, step_repeats, divisor, odd_for, lead, is_divided, msn }
    }

    /// The flow has kept to `stride` up to this packet.
    pub fn confirm(&mut self, stride: u32, msn: u16) {
        let steady = u8::try_from(msn.wrapping_sub(self.msn)).unwrap_or(u8::MAX);
        let (lead, divisor) = (self.lead.saturating_sub(steady), self.divisor);
        let is_same = stride == self.usual;
        *self = Self::settled(stride, msn);
        if is_same {
            (self.lead, self.divisor) = (lead, divisor);
        }
    }

    /// Never zero. `gap` is the time since the last packet.
    pub fn choose(
        &mut self,
        old: &DynamicFields,
        new: &DynamicFields,
        gap: Nanos,
        window: u8,
    ) -> u32 {
        let step = new.timestamp.wrapping_sub(old.timestamp);
        let follows = new.msn == old.msn.wrapping_add(1) && !new.marker;
        self.msn = new.msn;
        if follows && (1..1 << 21).contains(&step) && self.is_new_usual(step, gap) {
            *self = Self { usual_seen: self.usual_seen, ..Self::settled(step, new.msn) };
        }
        self.weigh((step as i32).unsigned_abs(), window);
        if self.is_divided { self.divisor } else { self.usual }
    }

    fn is_new_usual(&mut self, step: u32, gap: Nanos) -> bool {
        if step == self.usual {
            (self.usual_seen, self.step_repeats) = (true, 0);
            return false;
        }
        let is_related = self.is_coarse(gcd(self.usual, step));
        if step.is_multiple_of(self.usual) && gap >= SILENCE {
            return false;
        }
        self.step_repeats = if step == self.step { self.step_repeats.saturating_add(1) } else { 1 };
        self.step = step;
        self.step_repeats
            >= match (self.usual_seen, is_related) {
                (false, _) => 1,
                (true, false) => 2,
                (true, true) => 8,
            }
    }

    fn weigh(&mut self, step: u32, window: u8) {
        let divisor = gcd(self.divisor, step);
        // A long jump takes a long header with either stride.
        let is_near = step / divisor <= LONGEST_JUMP;
        if !step.is_multiple_of(self.usual) && self.is_coarse(divisor) && is_near {
            (self.divisor, self.odd_for) = (divisor, window);
        }
        if self.odd_for > 0 {
            (self.odd_for, self.lead) = (self.odd_for - 1, (self.lead + SAVING).min(MOST_LEAD));
        } else if step == self.usual {
            self.lead = self.lead.saturating_sub(1);
        }
        self.is_divided = self.lead >= if self.is_divided { 1 } else { WORTHWHILE };
    }

    fn is_coarse(&self, divisor: u32) -> bool {
        self.usual / divisor <= MOST_PARTS
    }
}

fn gcd(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { gcd(b, a % b) }
}
