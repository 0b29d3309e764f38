//! Measures where a bearer's octets go.

use crate::pipeline::Packet;
use crate::subchannel::Part;
use crate::wire::rtp::{self, Rtp};
use serde::{Serialize, Serializer};

/// The octets that were sent on one bearer, indexed by [`Part`].
#[derive(Default)]
pub(crate) struct BearerUse([u64; Part::ALL.len()]);

impl BearerUse {
    /// Counts a datagram. `speech` is the RTP packet that was being handled, if any.
    pub(super) fn record(&mut self, packet: &Packet, speech: Option<Rtp>) {
        let len = u64::from(packet.len);
        let Some((media, speech)) = packet.media.zip(speech) else {
            let part = if packet.is_floor_control { Part::FloorControl } else { Part::Maps };
            self.0[part as usize] += len;
            return;
        };
        let headers = u64::from(media.header_after);
        let payload = (speech.bytes().len() - rtp::FIXED_LEN - 4 * speech.csrc_count()) as u64;
        self.0[Part::Speech as usize] += payload;
        self.0[Part::Headers as usize] += headers;
        self.0[Part::SrtpTrailers as usize] += len - headers - payload;
    }

    pub fn parts(&self) -> [(Part, u64); Part::ALL.len()] {
        Part::ALL.map(|part| (part, self.0[part as usize]))
    }

    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }
}

impl Serialize for BearerUse {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.parts().map(|(part, octets)| (part.key(), octets)))
    }
}
