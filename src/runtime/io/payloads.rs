//! Copies of received datagrams, for receive buffers that must be returned to the kernel at once.

use super::Arrivals;
use crate::pipeline::Arrival;

#[derive(Default)]
pub(crate) struct Payloads {
    bytes: Vec<u8>,
    /// Each datagram's metadata, with an empty payload, and the length of its payload in `bytes`.
    arrivals: Vec<(Arrival<'static>, usize)>,
}

impl Payloads {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.arrivals.clear();
    }

    #[inline]
    pub fn push(&mut self, arrival: Arrival) {
        self.bytes.extend_from_slice(arrival.bytes);
        self.arrivals.push((Arrival { bytes: &[], ..arrival }, arrival.bytes.len()));
    }

    #[inline]
    pub fn append_to<'a>(&'a self, arrivals: &mut Arrivals<'a>) {
        let mut rest = &self.bytes[..];
        for &(arrival, len) in &self.arrivals {
            let bytes = rest.split_off(..len).expect("`push` stored this payload");
            arrivals.push(Arrival { bytes, ..arrival });
        }
    }
}
