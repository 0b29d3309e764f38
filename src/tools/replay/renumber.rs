//! Continues sequence numbers and timestamps from one pass over a capture to the next, so that
//! later passes are not dropped as duplicates.

use crate::wire::floor;
use crate::wire::rtp::{self, Rtp};
use foldhash::HashMap;

const MAX_STREAMS: usize = 1 << 20;

/// The range of sequence numbers and timestamps that one SSRC covers in a pass.
struct Span {
    first: (u16, u32),
    last: (u16, u32),
    stride: Option<u32>,
}

impl Span {
    fn observe(&mut self, sequence: u16, timestamp: u32) {
        if rtp::is_ahead(sequence, self.last.0) {
            let step = Some(timestamp.wrapping_sub(self.last.1)).filter(|&step| step > 0);
            self.stride = self.stride.into_iter().chain(step).min();
            self.last = (sequence, timestamp);
        }
    }

    fn advance(&self, passes: u64) -> (u16, u32) {
        let sequences = self.last.0.wrapping_sub(self.first.0).wrapping_add(1);
        let timestamps =
            self.last.1.wrapping_sub(self.first.1).wrapping_add(self.stride.unwrap_or(160));
        (sequences.wrapping_mul(passes as u16), timestamps.wrapping_mul(passes as u32))
    }
}

#[derive(Default)]
pub(super) struct Renumberer {
    by_ssrc: HashMap<u32, Span>,
    /// The lowest and the highest sequence number in each flow's floor control messages.
    floors: HashMap<Option<usize>, (u16, u16)>,
}

impl Renumberer {
    /// Records a packet's sequence number and timestamp in the first pass, and advances them in
    /// later passes.
    pub fn renumber(&mut self, pass: u64, flow: Option<usize>, packet: &mut [u8]) {
        let Some(rtp) = Rtp::parse(packet) else {
            return self.renumber_floor_control(pass, flow, packet);
        };
        let ssrc = rtp.ssrc();
        let (sequence, timestamp) = (rtp.sequence(), rtp.timestamp());
        let is_below_limit = self.by_ssrc.len() < MAX_STREAMS;
        match self.by_ssrc.get_mut(&ssrc) {
            Some(span) if pass == 0 => span.observe(sequence, timestamp),
            Some(span) => {
                let (sequences, timestamps) = span.advance(pass);
                rtp::renumber(
                    packet,
                    sequence.wrapping_add(sequences),
                    timestamp.wrapping_add(timestamps),
                    ssrc,
                );
            }
            None if is_below_limit => {
                let first = (sequence, timestamp);
                self.by_ssrc.insert(ssrc, Span { first, last: first, stride: None });
            }
            None => {}
        }
    }

    fn renumber_floor_control(&mut self, pass: u64, flow: Option<usize>, packet: &mut [u8]) {
        if pass == 0 {
            for number in floor::in_datagram(packet).filter_map(|floor| floor.sequence()) {
                let (first, last) = self.floors.entry(flow).or_insert((number, number));
                *first = if rtp::is_ahead(*first, number) { number } else { *first };
                *last = if rtp::is_ahead(number, *last) { number } else { *last };
            }
        } else if let Some((first, last)) = self.floors.get(&flow) {
            floor::renumber(
                packet,
                last.wrapping_sub(*first).wrapping_add(1).wrapping_mul(pass as u16),
                0,
            );
        }
    }
}
