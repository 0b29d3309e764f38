//! The window of reference headers, any of which a receiver may hold after a burst of losses
//! (RFC 5225 B.1, B.2).

use super::context::Control;
use super::encoding::Steps;
use super::header::DynamicFields;
use crate::wire::rtp::is_ahead;
use smallvec::{SmallVec, smallvec};

/// Infers the timestamp from the change in sequence number, as `inferred_scaled_field` does
/// (RFC 5225 6.6.10).
pub(super) fn infer_timestamp(reference: u32, msn_steps: i16, stride: u32) -> u32 {
    reference.wrapping_add((i32::from(msn_steps) as u32).wrapping_mul(stride))
}

#[derive(Clone, Copy, Default)]
struct Reference {
    timestamp: u32,
    msn: u16,
    ip_id_offset: u16,
}

/// The differences between a new header and all the references in the window.
pub(super) struct Distances {
    pub msn: Steps,
    pub timestamp: Steps,
    /// Valid only while all references have the same stride and the same timestamp residue.
    pub ts_scaled: Steps,
    pub ts_inferable: bool,
    pub ip_id_offset: Steps,
}

/// The reference headers, in two halves of `loss_burst + 1` each. The first half has the latest
/// headers that were sent. The second has the latest that were not late, because a decompressor may
/// ignore late packets (RFC 5225 5.2.2).
pub(super) struct Window {
    /// Stored inline at the default `loss_burst`, which saves a cache miss.
    references: SmallVec<[Reference; 8]>,
    oldest: [u8; 2],
    highest_msn: u16,
}

impl Window {
    pub fn new(loss_burst: u8) -> Self {
        Self {
            references: smallvec![Reference::default(); 2 * (usize::from(loss_burst) + 1)],
            oldest: [0; 2],
            highest_msn: 0,
        }
    }

    pub fn len(&self) -> u8 {
        (self.references.len() / 2) as u8
    }

    pub fn is_late(&self, msn: u16) -> bool {
        !is_ahead(msn, self.highest_msn)
    }

    pub fn push(&mut self, control: &Control, fields: &DynamicFields, is_late: bool) {
        let DynamicFields { timestamp, msn, .. } = *fields;
        let len = self.len();
        let halves = self.references.chunks_mut(len.into()).zip(&mut self.oldest);
        for (half, oldest) in halves.take(if is_late { 1 } else { 2 }) {
            half[usize::from(*oldest)] =
                Reference { timestamp, msn, ip_id_offset: control.ip_id_offset(fields) };
            *oldest = if *oldest + 1 == len { 0 } else { *oldest + 1 };
        }
        if !is_late {
            self.highest_msn = msn;
        }
    }

    /// Fills the window with the run of steady-state headers that ended with `last`.
    pub fn refill(&mut self, control: &Control, last: &DynamicFields) {
        for back in (0..i16::from(self.len())).rev() {
            let timestamp = infer_timestamp(last.timestamp, -back, control.ts_stride);
            let msn = last.msn.wrapping_sub(back as u16);
            self.push(control, &DynamicFields { timestamp, msn, ..*last }, false);
        }
    }

    pub fn distances(&self, control: &Control, fields: &DynamicFields) -> Distances {
        let stride = control.ts_stride;
        let scaled = fields.timestamp / stride;
        let ip_id_offset = control.ip_id_offset(fields);
        let mut distances = Distances {
            msn: Steps::NONE,
            timestamp: Steps::NONE,
            ts_scaled: Steps::NONE,
            ts_inferable: true,
            ip_id_offset: Steps::NONE,
        };
        for reference in &self.references {
            let msn_steps = fields.msn.wrapping_sub(reference.msn) as i16;
            distances.msn.include(msn_steps.into());
            distances.timestamp.include(fields.timestamp.wrapping_sub(reference.timestamp) as i32);
            distances.ts_scaled.include(scaled.wrapping_sub(reference.timestamp / stride) as i32);
            distances.ts_inferable &=
                infer_timestamp(reference.timestamp, msn_steps, stride) == fields.timestamp;
            let offset_steps = ip_id_offset.wrapping_sub(reference.ip_id_offset) as i16;
            distances.ip_id_offset.include(offset_steps.into());
        }
        distances
    }
}

/// A change that only some formats can carry.
#[derive(Clone, Copy)]
pub(super) enum Change {
    Static,
    ChecksumUsed,
    Df,
    IpIdBehavior,
    TosTc,
    TtlHopl,
    PayloadType,
    PadOrExtension,
    CsrcList,
    TsStride,
    TsOffset,
}

/// For each [`Change`], the number of further packets that must carry it, until no reference in the
/// window is older than the change.
#[derive(Clone, Copy, Default)]
pub(super) struct Unconfirmed([u8; 16]);

impl Unconfirmed {
    pub fn set(&mut self, change: Change, packets: u8) {
        self.0[change as usize] = packets;
    }

    pub fn has(&self, change: Change) -> bool {
        self.0[change as usize] > 0
    }

    pub fn is_empty(&self) -> bool {
        self.0 == [0; 16]
    }

    pub fn count_packet(&mut self) {
        self.0 = self.0.map(|packets| packets.saturating_sub(1));
    }
}
