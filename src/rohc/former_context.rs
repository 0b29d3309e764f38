//! Protection against a CID's former context.
//!
//! A handset that loses all the opening IRs of a flow still has the context of the CID's previous
//! flow (RFC 5225 5.2.2). Until the next IR, the compressor must not send a packet whose CRC also
//! matches under that former context. The handset would output such a packet with the previous
//! flow's header.

use super::context::{Context, ControlFields};
use super::decompressor;
use super::framing::Cid;
use super::header::{DynamicFields, StaticFields};

/// The context that remains on a CID in a handset that has lost the current flow's opening IRs.
#[derive(Clone, Copy)]
pub(super) enum FormerContext {
    /// There is no former context to guard against.
    Nothing,
    /// The context of this compressor's previous flow. Packets get a CRC-7. If a packet would pass
    /// even that CRC under this context, an IR is sent instead.
    Known(StaticFields, ControlFields, DynamicFields),
    /// A context from another compressor. Packets are sent as `co_repair`, which carries all the
    /// dynamic fields. A header rebuilt with the wrong context then has the same error in every
    /// packet, namely the wrong static fields. So the 1 in 128 chance of wrongly passing the CRC-7
    /// applies once to the whole flow, and not again to each packet.
    Unknown,
}

impl FormerContext {
    /// Whether there is a former context to guard against, which rules out the formats with a
    /// CRC-3.
    pub fn needs_crc7(&self) -> bool {
        !matches!(self, Self::Nothing)
    }

    /// Whether a packet would pass its CRC under this context. `packet` includes its payload. Only
    /// a `Known` context can be checked, so the result is false for the others.
    pub fn would_pass(&self, cid: Cid, packet: &[u8]) -> bool {
        let &Self::Known(statics, control, fields) = self else { return false };
        let context = Context { control, fields, ..Context::default() };
        cid.parse(packet).is_ok_and(|framed| decompressor::would_pass(&statics, &context, framed))
    }
}
