//! What a TURN server relays over UDP (RFC 8656). It has no fixed port, so its lengths must tell.

use crate::wire::{be16, be32};

const COOKIE: u32 = 0x2112_a442;
const SEND_INDICATION: u16 = 0x0016;
const DATA_INDICATION: u16 = 0x0017;
const DATA_ATTRIBUTE: u16 = 0x0013;

/// `len` is the message's length before any snap length cut it.
pub(super) fn relayed(message: &[u8], len: usize) -> Option<&[u8]> {
    let (kind, stated, data) = typed_value(message)?;
    match kind {
        // ChannelData, with the channel numbers of RFC 5766 too. Its padding is optional.
        0x4000..=0x7fff => {
            [stated, stated.next_multiple_of(4)].contains(&(len - 4)).then_some(data)
        }
        SEND_INDICATION | DATA_INDICATION if message.len() >= 20 && be32(message, 4) == COOKIE => {
            let mut attributes = &message[20..];
            loop {
                let (kind, len, value) = typed_value(attributes)?;
                if kind == DATA_ATTRIBUTE {
                    return Some(value);
                }
                attributes = attributes.get(4 + len.next_multiple_of(4)..)?;
            }
        }
        _ => None,
    }
}

/// A type, a length, and as much of the value as there is.
fn typed_value(bytes: &[u8]) -> Option<(u16, usize, &[u8])> {
    let (header, rest) = bytes.split_first_chunk::<4>()?;
    let len = usize::from(be16(header, 2));
    Some((be16(header, 0), len, &rest[..len.min(rest.len())]))
}
