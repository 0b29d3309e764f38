//! Choosing a flow's timestamp *stride*, the unit in which compressed headers count the RTP
//! timestamp. A wrong choice makes headers larger, but never incorrect. Each change of stride also
//! makes the headers larger for a whole *window* of `loss_burst + 1` packets, so the choice changes
//! slowly.
//!
//! A *step* is the difference between the timestamps of two successive packets. The *usual step* is
//! the one during continuous speech. It is the best stride as long as every other step is a
//! multiple of the usual one. A step that is not such a multiple is *irregular*. G.729, for
//! example, sends 20 ms of speech per packet and pauses for any number of 10 ms frames. With many
//! irregular steps, the common divisor of the steps is the better stride.

use super::context::TS_STRIDE_DEFAULT;
use super::header::DynamicFields;
use crate::clock::{MILLISECOND, Nanos};

/// Packets at least this far apart may be comfort noise. If their step is a multiple of the usual
/// step, it is therefore ignored.
const SILENCE_GAP: Nanos = 100 * MILLISECOND;
/// The usual step is divided into at most this many strides. With a finer stride, the short formats
/// would have too few timestamp bits.
const MAX_SUBDIVISIONS: u32 = 6;
/// The longest timestamp jump, in strides, that the short formats can encode together with the
/// other steps in the window.
const MAX_JUMP: u32 = 40;
/// The octets saved per packet, soon after an irregular step, by using the common divisor as the
/// stride. In return, that stride costs one octet on each packet while the steps are regular.
const SAVING_PER_PACKET: u8 = 3;
/// The net saving, in octets, at which the divisor becomes the stride.
const SAVING_TO_SWITCH: u8 = 80;
/// The largest net saving, in octets, that is remembered.
const MAX_SAVING: u8 = 90;

pub(super) struct StrideSelector {
    /// The usual timestamp step.
    usual: u32,
    /// False while no packet has confirmed `usual`, which starts as the default stride.
    usual_seen: bool,
    /// A step that may replace `usual`.
    candidate_step: u32,
    /// How many times in a row `candidate_step` has occurred.
    step_repeats: u8,
    /// The common divisor of the usual step and the recent irregular steps.
    divisor: u32,
    /// The number of further packets for which the last irregular step stays in the window.
    irregular_for_packets: u8,
    /// The net number of octets that the divisor has recently saved, compared with the usual step.
    net_saving: u8,
    /// Whether the stride is currently `divisor`, and not `usual`.
    uses_divisor: bool,
    /// The sequence number of the last packet that was examined. Steady-state packets are not
    /// examined.
    msn: u16,
}

impl StrideSelector {
    pub fn new(msn: u16) -> Self {
        Self { usual_seen: false, ..Self::with_usual_step(TS_STRIDE_DEFAULT, msn) }
    }

    fn with_usual_step(usual: u32, msn: u16) -> Self {
        Self {
            usual,
            usual_seen: true,
            candidate_step: 0,
            step_repeats: 0,
            divisor: usual,
            irregular_for_packets: 0,
            net_saving: 0,
            uses_divisor: false,
            msn,
        }
    }

    /// Catches up on the steady-state packets, which [`Self::choose`] has not seen. The timestamp
    /// advanced by `stride` on each of them, up to the sequence number `msn`.
    pub fn record_steady_run(&mut self, stride: u32, msn: u16) {
        let steady_packets = u8::try_from(msn.wrapping_sub(self.msn)).unwrap_or(u8::MAX);
        let net_saving = self.net_saving.saturating_sub(steady_packets);
        let divisor = self.divisor;
        let is_usual_step = stride == self.usual;
        *self = Self::with_usual_step(stride, msn);
        if is_usual_step {
            self.net_saving = net_saving;
            self.divisor = divisor;
        }
    }

    /// Learns from a packet's timestamp step, and returns the stride to use for that packet. The
    /// stride is never zero. `gap` is the time since the previous packet, and `window_len` is in
    /// packets.
    pub fn choose(
        &mut self,
        old: &DynamicFields,
        new: &DynamicFields,
        gap: Nanos,
        window_len: u8,
    ) -> u32 {
        let step = new.timestamp.wrapping_sub(old.timestamp);
        let is_within_talk_burst = new.msn == old.msn.wrapping_add(1) && !new.marker;
        self.msn = new.msn;
        // A stride below 2^21 takes at most three octets to send.
        if is_within_talk_burst && (1..1 << 21).contains(&step) {
            let replaces_usual = self.record_step(step, gap);
            if replaces_usual {
                *self =
                    Self { usual_seen: self.usual_seen, ..Self::with_usual_step(step, new.msn) };
            }
        }
        self.update_divisor_and_saving((step as i32).unsigned_abs(), window_len);
        if self.uses_divisor { self.divisor } else { self.usual }
    }

    /// Records a timestamp step. Returns whether it has now repeated often enough to replace the
    /// usual step.
    fn record_step(&mut self, step: u32, gap: Nanos) -> bool {
        if step == self.usual {
            self.usual_seen = true;
            self.step_repeats = 0;
            return false;
        }
        let shares_divisor = self.is_usable_stride(gcd(self.usual, step));
        if step.is_multiple_of(self.usual) && gap >= SILENCE_GAP {
            return false;
        }
        self.step_repeats =
            if step == self.candidate_step { self.step_repeats.saturating_add(1) } else { 1 };
        self.candidate_step = step;
        let repeats_needed = match (self.usual_seen, shares_divisor) {
            (false, _) => 1,
            (true, false) => 2,
            // The common divisor can serve both steps, so there is no hurry to change.
            (true, true) => 8,
        };
        self.step_repeats >= repeats_needed
    }

    /// Updates the common divisor and the net saving, and decides whether to use the divisor as the
    /// stride.
    fn update_divisor_and_saving(&mut self, step: u32, window_len: u8) {
        let divisor = gcd(self.divisor, step);
        // A long jump needs a long header with either stride.
        let is_short_jump = step / divisor <= MAX_JUMP;
        if !step.is_multiple_of(self.usual) && self.is_usable_stride(divisor) && is_short_jump {
            self.divisor = divisor;
            self.irregular_for_packets = window_len;
        }
        if self.irregular_for_packets > 0 {
            self.irregular_for_packets -= 1;
            self.net_saving = (self.net_saving + SAVING_PER_PACKET).min(MAX_SAVING);
        } else if step == self.usual {
            self.net_saving = self.net_saving.saturating_sub(1);
        }
        // Hysteresis: once the divisor is the stride, it remains so until the net saving falls to
        // zero.
        let saving_needed = if self.uses_divisor { 1 } else { SAVING_TO_SWITCH };
        self.uses_divisor = self.net_saving >= saving_needed;
    }

    /// Whether `divisor` is large enough to be a useful stride. See [`MAX_SUBDIVISIONS`].
    fn is_usable_stride(&self, divisor: u32) -> bool {
        self.usual / divisor <= MAX_SUBDIVISIONS
    }
}

fn gcd(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { gcd(b, a % b) }
}
