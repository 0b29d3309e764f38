//! Choosing a flow's timestamp stride. A wrong choice makes headers larger, but never incorrect.
//! Each change of stride makes them larger for a whole window of packets, so the choice changes
//! slowly.
//!
//! The usual timestamp step is the best stride while all other steps are multiples of it. But
//! G.729, for example, sends 20 ms of speech per packet and pauses for any number of 10 ms frames.
//! With many such pauses, the common divisor of the steps is the better stride.

use super::context::TS_STRIDE_DEFAULT;
use super::header::DynamicFields;
use crate::clock::{MILLISECOND, Nanos};

/// Packets at least this far apart are comfort noise, whose timestamp step is not the usual one.
const SILENCE: Nanos = 100 * MILLISECOND;
/// The usual step is divided into at most this many strides. With a finer stride, the short formats
/// would have too few timestamp bits.
const MAX_SUBDIVISIONS: u32 = 6;
/// The longest timestamp jump, in strides, that the short formats can encode together with the
/// other steps in the window.
const LONGEST_JUMP: u32 = 40;
/// The octets that the divisor saves on each packet soon after an irregular step. It costs one
/// octet on each steady-state packet.
const SAVING_PER_PACKET: u8 = 3;
/// The net saving, in octets, at which the divisor becomes the stride.
const LEAD_TO_SWITCH: u8 = 80;
/// The largest net saving, in octets, that is remembered.
const MAX_LEAD: u8 = 90;

pub(super) struct Strides {
    usual: u32,
    usual_seen: bool,
    step: u32,
    step_repeats: u8,
    divisor: u32,
    /// The number of further packets for which the last irregular step stays in the window.
    odd_for: u8,
    /// The net number of octets that the divisor has recently saved, compared with the usual step.
    lead: u8,
    is_divided: bool,
    /// The sequence number of the last packet that was examined. Steady-state packets are not
    /// examined.
    msn: u16,
}

impl Strides {
    pub fn new(msn: u16) -> Self {
        Self { usual_seen: false, ..Self::with_usual_step(TS_STRIDE_DEFAULT, msn) }
    }

    fn with_usual_step(usual: u32, msn: u16) -> Self {
        Self {
            usual,
            usual_seen: true,
            step: 0,
            step_repeats: 0,
            divisor: usual,
            odd_for: 0,
            lead: 0,
            is_divided: false,
            msn,
        }
    }

    /// Records that the flow has advanced by `stride` on every packet up to the sequence number
    /// `msn`.
    pub fn confirm(&mut self, stride: u32, msn: u16) {
        let steady = u8::try_from(msn.wrapping_sub(self.msn)).unwrap_or(u8::MAX);
        let lead = self.lead.saturating_sub(steady);
        let divisor = self.divisor;
        let is_same = stride == self.usual;
        *self = Self::with_usual_step(stride, msn);
        if is_same {
            self.lead = lead;
            self.divisor = divisor;
        }
    }

    /// Returns the stride for a packet, which is never zero. `gap` is the time since the previous
    /// packet.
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
            *self = Self { usual_seen: self.usual_seen, ..Self::with_usual_step(step, new.msn) };
        }
        self.update_lead((step as i32).unsigned_abs(), window);
        if self.is_divided { self.divisor } else { self.usual }
    }

    fn is_new_usual(&mut self, step: u32, gap: Nanos) -> bool {
        if step == self.usual {
            self.usual_seen = true;
            self.step_repeats = 0;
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

    fn update_lead(&mut self, step: u32, window: u8) {
        let divisor = gcd(self.divisor, step);
        // A long jump needs a long header with either stride.
        let is_near = step / divisor <= LONGEST_JUMP;
        if !step.is_multiple_of(self.usual) && self.is_coarse(divisor) && is_near {
            self.divisor = divisor;
            self.odd_for = window;
        }
        if self.odd_for > 0 {
            self.odd_for -= 1;
            self.lead = (self.lead + SAVING_PER_PACKET).min(MAX_LEAD);
        } else if step == self.usual {
            self.lead = self.lead.saturating_sub(1);
        }
        self.is_divided = self.lead >= if self.is_divided { 1 } else { LEAD_TO_SWITCH };
    }

    fn is_coarse(&self, divisor: u32) -> bool {
        self.usual / divisor <= MAX_SUBDIVISIONS
    }
}

fn gcd(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { gcd(b, a % b) }
}
