//! Received datagrams, copied out of buffers that the kernel wants back at once.

use super::Arrivals;
use crate::pipeline::Arrival;

#[derive(Default)]
pub(crate) struct Payloads {
    bytes: Vec<u8>,
    /// Each without its bytes, and with their number.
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
    pub fn show<'a>(&'a self, arrivals: &mut Arrivals<'a>) {
        let mut rest = &self.bytes[..];
        for &(arrival, len) in &self.arrivals {
            arrivals.push(Arrival {
                bytes: rest.split_off(..len).expect("it was appended"),
                ..arrival
            });
        }
    }
}
