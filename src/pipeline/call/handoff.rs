//! Packets on their way from a call's worker to an area's, a batch at a time.

use crate::clock::Nanos;
use crate::collections::Slot;
use bytes::{Buf, BufMut, BytesMut};

/// Media stops being taken well before floor control does.
const MOST_FOR_MEDIA: usize = 1 << 20;
const MOST: usize = 2 << 20;

/// RTP, or one floor message in the clear, for one conversation.
pub(crate) struct HandedPacket<'a> {
    pub conversation: Slot,
    pub serial: u32,
    pub arrived: Nanos,
    pub bytes: &'a [u8],
}

#[derive(Default)]
pub(crate) struct Handoff(BytesMut);

impl Handoff {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Tells whether there was room.
    pub(crate) fn push(&mut self, packet: &HandedPacket, is_media: bool) -> bool {
        let has_room = self.0.len() < if is_media { MOST_FOR_MEDIA } else { MOST };
        if has_room {
            self.0.put_u32_ne(packet.conversation);
            self.0.put_u32_ne(packet.serial);
            self.0.put_u64_ne(packet.arrived);
            self.0.put_u16_ne(packet.bytes.len() as u16);
            self.0.put_slice(packet.bytes);
        }
        has_room
    }

    pub(crate) fn packets(&self) -> impl Iterator<Item = HandedPacket<'_>> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (conversation, serial, arrived) =
                (rest.try_get_u32_ne().ok()?, rest.get_u32_ne(), rest.get_u64_ne());
            let len = usize::from(rest.get_u16_ne());
            Some(HandedPacket { conversation, serial, arrived, bytes: rest.split_off(..len)? })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_batch_refuses_media_and_still_takes_floor_control() {
        let (mut handoff, packet) = (
            Handoff::default(),
            HandedPacket { conversation: 1, serial: 2, arrived: 3, bytes: &[4; 45] },
        );
        let media = std::iter::repeat_with(|| handoff.push(&packet, true))
            .take_while(|&taken| taken)
            .count();
        assert!(handoff.push(&packet, false));
        assert_eq!(
            handoff
                .packets()
                .filter(|read| (read.conversation, read.bytes) == (1, packet.bytes))
                .count(),
            media + 1
        );
    }
}
