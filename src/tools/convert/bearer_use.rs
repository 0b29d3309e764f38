//! Measures where a bearer's octets go.

use crate::pipeline::Packet;
use crate::subchannel::{Breakdown, Part};
use crate::wire::rtp::{self, Rtp};
use serde::{Serialize, Serializer};

/// The octets that were sent on one bearer.
#[derive(Default)]
pub(crate) struct BearerUse(pub Breakdown);

impl BearerUse {
    /// Counts a datagram. `speech` is the RTP packet that was being handled, if any.
    pub(super) fn record(&mut self, packet: &Packet, speech: Option<Rtp>) {
        let len = u64::from(packet.len);
        let Some((media, speech)) = packet.media.zip(speech) else {
            let part = if packet.is_floor_control { Part::FloorControl } else { Part::Maps };
            self.0.add(part, len);
            return;
        };
        let headers = u64::from(media.header_after);
        let payload = (speech.bytes().len() - rtp::FIXED_LEN - 4 * speech.csrc_count()) as u64;
        self.0.add(Part::Speech, payload);
        self.0.add(Part::Headers, headers);
        self.0.add(Part::SrtpTrailers, len - headers - payload);
    }
}

impl Serialize for BearerUse {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.parts().map(|(part, octets)| (part.key(), octets)))
    }
}
