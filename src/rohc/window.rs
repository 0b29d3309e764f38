//! The window of reference headers (RFC 5225 B.1, B.2). A receiver decodes each header against the
//! last one that it received, its *reference*. After a burst of losses, that may be any header in
//! the window.

use super::context::ControlFields;
use super::encoding::DeltaRange;
use super::header::DynamicFields;
use crate::wire::rtp::is_ahead;
use smallvec::{SmallVec, smallvec};

/// Infers the timestamp from the change in sequence number, as `inferred_scaled_field` does
/// (RFC 5225 6.6.10).
pub(super) fn infer_timestamp(reference: u32, msn_steps: i16, stride: u32) -> u32 {
    reference.wrapping_add((i32::from(msn_steps) as u32).wrapping_mul(stride))
}

/// The fields of a sent header against which a receiver may decode a later header.
#[derive(Clone, Copy, Default)]
struct Reference {
    timestamp: u32,
    msn: u16,
    ip_id_offset: u16,
}

/// The differences between a new header and all the references in the window.
pub(super) struct Deltas {
    pub msn: DeltaRange,
    pub timestamp: DeltaRange,
    /// Valid only while all references have the same stride and the same timestamp modulo that
    /// stride.
    pub ts_scaled: DeltaRange,
    /// Whether every reference yields the new timestamp by [`infer_timestamp`], so that no
    /// timestamp bits need be sent.
    pub ts_inferable: bool,
    pub ip_id_offset: DeltaRange,
}

/// The reference headers, in two ring buffers of `loss_burst + 1` entries each. The first holds the
/// most recently sent headers. The second is the same but omits late packets, because a
/// decompressor may ignore those (RFC 5225 5.2.2).
pub(super) struct Window {
    /// Both ring buffers, one after the other. They are stored inline at the default `loss_burst`,
    /// which saves a cache miss.
    references: SmallVec<[Reference; 8]>,
    /// For each ring buffer, the index of its oldest entry.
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

    /// Returns the length of the window in packets: `loss_burst + 1`.
    pub fn len(&self) -> u8 {
        (self.references.len() / 2) as u8
    }

    /// Whether a packet with this MSN is reordered or a duplicate.
    pub fn is_late(&self, msn: u16) -> bool {
        !is_ahead(msn, self.highest_msn)
    }

    /// Adds a header that has been sent. A late one goes only into the first ring buffer.
    pub fn push(&mut self, control: &ControlFields, fields: &DynamicFields, is_late: bool) {
        let DynamicFields { timestamp, msn, .. } = *fields;
        let len = self.len();
        let rings = self.references.chunks_mut(len.into()).zip(&mut self.oldest);
        for (ring, oldest) in rings.take(if is_late { 1 } else { 2 }) {
            ring[usize::from(*oldest)] =
                Reference { timestamp, msn, ip_id_offset: control.ip_id_offset(fields) };
            *oldest = if *oldest + 1 == len { 0 } else { *oldest + 1 };
        }
        if !is_late {
            self.highest_msn = msn;
        }
    }

    /// Fills the window with the run of steady-state headers that ended with `last`.
    pub fn refill(&mut self, control: &ControlFields, last: &DynamicFields) {
        let is_late = false;
        for packets_ago in (0..i16::from(self.len())).rev() {
            let timestamp = infer_timestamp(last.timestamp, -packets_ago, control.ts_stride);
            let msn = last.msn.wrapping_sub(packets_ago as u16);
            self.push(control, &DynamicFields { timestamp, msn, ..*last }, is_late);
        }
    }

    pub fn deltas(&self, control: &ControlFields, fields: &DynamicFields) -> Deltas {
        let stride = control.ts_stride;
        let scaled = fields.timestamp / stride;
        let ip_id_offset = control.ip_id_offset(fields);
        let mut deltas = Deltas {
            msn: DeltaRange::EMPTY,
            timestamp: DeltaRange::EMPTY,
            ts_scaled: DeltaRange::EMPTY,
            ts_inferable: true,
            ip_id_offset: DeltaRange::EMPTY,
        };
        for reference in &self.references {
            let msn_steps = fields.msn.wrapping_sub(reference.msn) as i16;
            deltas.msn.include(msn_steps.into());
            deltas.timestamp.include(fields.timestamp.wrapping_sub(reference.timestamp) as i32);
            deltas.ts_scaled.include(scaled.wrapping_sub(reference.timestamp / stride) as i32);
            deltas.ts_inferable &=
                infer_timestamp(reference.timestamp, msn_steps, stride) == fields.timestamp;
            let offset_steps = ip_id_offset.wrapping_sub(reference.ip_id_offset) as i16;
            deltas.ip_id_offset.include(offset_steps.into());
        }
        deltas
    }
}

/// A change to a flow's fields that only some packet formats can carry.
#[derive(Clone, Copy)]
pub(super) enum Change {
    /// The static fields, which only an IR carries.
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
    /// The timestamp modulo the stride.
    TsOffset,
}

/// For each [`Change`], the number of further packets that must carry it. Without feedback, a
/// change is repeated until no reference in the window is older than the change.
#[derive(Clone, Copy, Default)]
pub(super) struct PendingChanges([u8; 16]);

impl PendingChanges {
    pub fn set(&mut self, change: Change, packets: u8) {
        self.0[change as usize] = packets;
    }

    pub fn has(&self, change: Change) -> bool {
        self.0[change as usize] > 0
    }

    pub fn is_empty(&self) -> bool {
        self.0 == [0; 16]
    }

    /// Records that one more packet has carried all the pending changes.
    pub fn count_packet(&mut self) {
        self.0 = self.0.map(|packets| packets.saturating_sub(1));
    }
}
