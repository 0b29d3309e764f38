//! Extracts the data that a TURN server relays over UDP (RFC 8656). TURN has no fixed port, so TURN
//! messages are recognised by their length fields.

use crate::wire::{be16, be32};

const COOKIE: u32 = 0x2112_a442;
const SEND_INDICATION: u16 = 0x0016;
const DATA_INDICATION: u16 = 0x0017;
const DATA_ATTRIBUTE: u16 = 0x0013;

/// Returns the relayed data, if this is a TURN message. `len` is the message's length before any
/// truncation by the snap length.
pub(super) fn relayed(message: &[u8], len: usize) -> Option<&[u8]> {
    let (kind, stated_len, data) = parse_tlv(message)?;
    match kind {
        // ChannelData, which starts with a channel number. The range is that of RFC 5766, which is
        // wider than RFC 8656's. The padding is optional.
        0x4000..=0x7fff => {
            [stated_len, stated_len.next_multiple_of(4)].contains(&(len - 4)).then_some(data)
        }
        SEND_INDICATION | DATA_INDICATION if message.len() >= 20 && be32(message, 4) == COOKIE => {
            let mut attributes = &message[20..];
            loop {
                let (kind, value_len, value) = parse_tlv(attributes)?;
                if kind == DATA_ATTRIBUTE {
                    return Some(value);
                }
                attributes = attributes.get(4 + value_len.next_multiple_of(4)..)?;
            }
        }
        _ => None,
    }
}

/// Whether an apparent ChannelData message is really GTPv2-C (TS 29.274 5.1, 8.2.1). The first two
/// octets of GTPv2-C are a valid channel number, and its length field is the same as TURN's. So the
/// test is whether GTPv2-C information elements fill the message exactly. `len` is the message's
/// length before any truncation by the snap length.
pub(super) fn is_gtpv2_c(message: &[u8], len: usize) -> bool {
    const HAS_TEID: u8 = 0x08;
    let [flags @ 0x40..=0x5f, ..] = *message else { return false };
    let header_len = if flags & HAS_TEID == 0 { 8 } else { 12 };
    let mut at = header_len;
    while let Some(element) = message.get(at..at + 4) {
        // Type 0 is reserved, and the four bits before the instance are spare.
        if element[0] == 0 || element[3] >> 4 != 0 {
            return false;
        }
        at += 4 + usize::from(be16(element, 1));
    }
    let is_cut = message.len() < len;
    at > header_len && (at == len || (is_cut && at < len))
}

/// Parses a type-length-value item. Returns the type, the stated length, and as much of the value
/// as was captured.
fn parse_tlv(bytes: &[u8]) -> Option<(u16, usize, &[u8])> {
    let (header, rest) = bytes.split_first_chunk::<4>()?;
    let len = usize::from(be16(header, 2));
    Some((be16(header, 0), len, &rest[..len.min(rest.len())]))
}
