//! Protection against a CID's former context.
//!
//! A handset that loses all the opening IRs of a flow still has the context of the CID's previous
//! flow (RFC 5225 5.2.2). Until the next IR, no packet may pass its CRC under that context, or the
//! handset would output it with the previous flow's header.

use super::context::{Context, Control};
use super::decompressor;
use super::framing::Cid;
use super::header::{DynamicFields, StaticFields};

/// The context that a handset still has on a CID if it has lost the current flow's opening IRs.
#[derive(Clone, Copy)]
pub(super) enum FormerContext {
    Nothing,
    /// The context of this compressor's previous flow. Packets get a CRC-7, and one that would
    /// still pass under this context is sent as an IR instead.
    Known(StaticFields, Control, DynamicFields),
    /// A context from another compressor. Packets are sent as `co_repair`, so each differs from
    /// what that context would produce by the same static fields. All of them together therefore
    /// have one chance in 128 of passing the CRC.
    Unknown,
}

impl FormerContext {
    pub fn needs_crc7(&self) -> bool {
        !matches!(self, Self::Nothing)
    }

    /// Whether a packet would pass its CRC under this context. `packet` includes its payload.
    pub fn would_pass(&self, cid: Cid, packet: &[u8]) -> bool {
        let &Self::Known(statics, control, fields) = self else { return false };
        let context = Context { control, fields, ..Context::default() };
        cid.parse(packet).is_ok_and(|framed| decompressor::would_pass(&statics, &context, framed))
    }
}
