//! A handset that loses a flow's opening IRs still has the CID's last context (5.2.2). Until the
//! next IR, no packet may pass its CRC there, or it would come out under the other flow's header.

use super::context::{Context, Control};
use super::decompressor;
use super::framing::Cid;
use super::header::{DynamicFields, StaticFields};

/// What such a handset holds.
#[derive(Clone, Copy)]
pub(super) enum FormerContext {
    Nothing,
    /// Packets get a CRC-7, and one that would pass all the same goes as an IR.
    Known(StaticFields, Control, DynamicFields),
    /// From another compressor. With `co_repair`, every packet differs from what that context gives
    /// by the same static fields, so all of them together have one chance in 128.
    Unknown,
}

impl FormerContext {
    pub fn needs_crc7(&self) -> bool {
        !matches!(self, Self::Nothing)
    }

    /// `packet` is whole, with its payload.
    pub fn would_pass(&self, cid: Cid, packet: &[u8]) -> bool {
        let &Self::Known(statics, control, fields) = self else { return false };
        let context = Context { control, fields, ..Context::default() };
        cid.parse(packet).is_ok_and(|framed| decompressor::would_pass(&statics, &context, framed))
    }
}
