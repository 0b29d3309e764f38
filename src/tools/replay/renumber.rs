//! Continues sequence numbers and timestamps from one pass over a capture to the next, so that
//! later passes are not dropped as duplicates.

use crate::wire::floor;
use crate::wire::rtp::{self, Rtp};
use foldhash::HashMap;

const MAX_STREAMS: usize = 1 << 20;
/// The timestamp step that is assumed until a stream has shown its own: 20 ms at 8 kHz.
const DEFAULT_STRIDE: u32 = 160;

#[derive(Clone, Copy)]
struct RtpCounters {
    sequence: u16,
    timestamp: u32,
}

/// The range of sequence numbers and timestamps that one SSRC covers in a pass.
struct Span {
    first: RtpCounters,
    last: RtpCounters,
    /// The smallest timestamp step between packets, other than zero.
    stride: Option<u32>,
}

impl Span {
    fn observe(&mut self, sequence: u16, timestamp: u32) {
        if rtp::is_ahead(sequence, self.last.sequence) {
            let step = timestamp.wrapping_sub(self.last.timestamp);
            if step > 0 && self.stride.is_none_or(|stride| step < stride) {
                self.stride = Some(step);
            }
            self.last = RtpCounters { sequence, timestamp };
        }
    }

    /// Returns the offsets to add to a packet after `passes` complete passes.
    fn offsets_after(&self, passes: u64) -> RtpCounters {
        let stride = self.stride.unwrap_or(DEFAULT_STRIDE);
        let sequences_per_pass =
            self.last.sequence.wrapping_sub(self.first.sequence).wrapping_add(1);
        let timestamps_per_pass =
            self.last.timestamp.wrapping_sub(self.first.timestamp).wrapping_add(stride);
        RtpCounters {
            sequence: sequences_per_pass.wrapping_mul(passes as u16),
            timestamp: timestamps_per_pass.wrapping_mul(passes as u32),
        }
    }
}

#[derive(Default)]
pub(super) struct Renumberer {
    by_ssrc: HashMap<u32, Span>,
    /// The lowest and the highest sequence number in each flow's floor control messages. The key
    /// `None` is for messages that belong to no flow.
    floor_sequence_ranges: HashMap<Option<usize>, (u16, u16)>,
}

impl Renumberer {
    /// In the first pass (0), records the packet's sequence number and timestamp. In later passes,
    /// rewrites them to continue from the previous pass.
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
                let offsets = span.offsets_after(pass);
                rtp::renumber(
                    packet,
                    sequence.wrapping_add(offsets.sequence),
                    timestamp.wrapping_add(offsets.timestamp),
                    ssrc,
                );
            }
            None if is_below_limit => {
                let first = RtpCounters { sequence, timestamp };
                self.by_ssrc.insert(ssrc, Span { first, last: first, stride: None });
            }
            None => {}
        }
    }

    fn renumber_floor_control(&mut self, pass: u64, flow: Option<usize>, packet: &mut [u8]) {
        if pass == 0 {
            for sequence in floor::in_datagram(packet).filter_map(|floor| floor.sequence()) {
                let (first, last) =
                    self.floor_sequence_ranges.entry(flow).or_insert((sequence, sequence));
                if rtp::is_ahead(*first, sequence) {
                    *first = sequence;
                }
                if rtp::is_ahead(sequence, *last) {
                    *last = sequence;
                }
            }
        } else if let Some((first, last)) = self.floor_sequence_ranges.get(&flow) {
            let sequences_per_pass = last.wrapping_sub(*first).wrapping_add(1);
            let ssrc_offset = 0;
            floor::renumber(packet, sequences_per_pass.wrapping_mul(pass as u16), ssrc_offset);
        }
    }
}
