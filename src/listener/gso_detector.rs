//! Detects captured datagrams that are really several datagrams joined by segmentation offload.
//!
//! The sidecar passes several datagrams of equal length to the kernel in one buffer, for generic
//! segmentation offload (GSO). A capture on the same host sees that buffer as one *joined*
//! datagram, and the real datagrams are its *segments*. ROHC has no length field, so a joined
//! datagram is recognised by the ROHC CRC, which fails for the whole datagram but passes for each
//! segment.

use super::is_whole_ip;
use crate::rohc::{self, Decompressor, Format};
use crate::wire::ip::{self, Datagram};
use std::collections::VecDeque;

/// The kernel's limit on the number of segments in one GSO send.
const MAX_SEGMENTS: usize = 64;
const MIN_SEGMENT_LEN: usize = 6;
const MAX_RECENT_LENGTHS: usize = 6;

pub(crate) struct GsoDetector {
    /// A separate decompressor that is fed the individual segments, so that its contexts stay
    /// valid.
    decompressor: Decompressor,
    /// The lengths of the most recent segments, to try as the segment size. They are needed because
    /// the last segment may be shorter than the others, so the segment size need not divide the
    /// datagram's length.
    recent_segment_lengths: VecDeque<usize>,
    /// The number of datagrams that appear to consist of several segments.
    joined: u64,
    /// The number of CRC failures that splitting the datagram does not fix.
    unexplained_crc_failures: u64,
    /// A buffer for the decompressed segment.
    ip: Vec<u8>,
}

impl GsoDetector {
    pub fn new(max_cid: u16) -> Result<Self, rohc::Error> {
        let decompressor = Decompressor::new(max_cid)?;
        Ok(Self {
            decompressor,
            recent_segment_lengths: VecDeque::new(),
            joined: 0,
            unexplained_crc_failures: 0,
            ip: Vec::new(),
        })
    }

    /// Returns how many joined datagrams were seen. After packet loss, many datagrams fail the CRC,
    /// and a few of those pass by chance when they are split. So this returns zero unless the
    /// joined datagrams outnumber the unexplained CRC failures.
    pub fn joined_count(&self) -> u64 {
        if self.joined > self.unexplained_crc_failures { self.joined } else { 0 }
    }

    /// Examines one captured MB2-U payload, and counts it if it is several datagrams joined.
    pub fn inspect(&mut self, payload: &[u8]) {
        // Without ROHC, the IP header's length field shows whether more data follows the packet.
        if is_whole_ip(payload) {
            return;
        }
        if has_more_than_ip(payload) {
            self.joined += 1;
            return;
        }
        let as_one_packet = self.decompressor.would_accept(payload);
        // The CRC of a ROHC IR packet does not cover the length, so joined IR packets also pass as
        // one packet.
        let may_be_joined = matches!(as_one_packet, Ok(Format::Ir) | Err(rohc::Error::Crc));
        let is_valid_segment = |segment: &[u8]| match self.decompressor.would_accept(segment) {
            Ok(format) => as_one_packet.is_err() || format == Format::Ir,
            Err(_) => false,
        };
        let splits_validly = |&len: &usize| {
            (MIN_SEGMENT_LEN..payload.len()).contains(&len)
                && payload.chunks(len).all(is_valid_segment)
        };
        // Try the lengths that divide the payload evenly, shortest first, and then recent lengths.
        let segment_counts =
            (2..=MAX_SEGMENTS).rev().filter(|&count| payload.len().is_multiple_of(count));
        let mut candidates = segment_counts
            .map(|count| payload.len() / count)
            .chain(self.recent_segment_lengths.iter().copied());
        let segment_len = if may_be_joined { candidates.find(splits_validly) } else { None };
        if segment_len.is_some() {
            self.joined += 1;
        } else if as_one_packet == Err(rohc::Error::Crc) {
            self.unexplained_crc_failures += 1;
        }
        for segment in payload.chunks(segment_len.unwrap_or(payload.len()).max(1)) {
            self.decompress_segment(segment);
        }
    }

    fn decompress_segment(&mut self, segment: &[u8]) {
        self.ip.clear();
        let decompressed = self.decompressor.decompress(segment, &mut self.ip);
        if decompressed.is_ok() {
            // ROHC's uncompressed profile carries a whole IP packet, whose length field reveals any
            // segments that follow.
            self.joined += u64::from(has_more_than_ip(&self.ip));
            self.recent_segment_lengths.retain(|&len| len != segment.len());
            self.recent_segment_lengths.truncate(MAX_RECENT_LENGTHS - 1);
            self.recent_segment_lengths.push_front(segment.len());
        }
    }
}

/// Whether `bytes` is a complete IP packet followed by data that cannot be padding.
fn has_more_than_ip(bytes: &[u8]) -> bool {
    Datagram::parse(bytes).is_some_and(|datagram| {
        let packet_len = ip::header_len(datagram.source.ip()) + datagram.payload.len();
        let (packet, rest) = bytes.split_at(bytes.len().min(packet_len));
        let may_be_padding = rest.len() < MIN_SEGMENT_LEN || rest.iter().all(|&octet| octet == 0);
        is_whole_ip(packet) && !may_be_padding
    })
}
