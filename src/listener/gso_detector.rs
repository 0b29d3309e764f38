//! Detects captured datagrams that are really several datagrams joined by segmentation offload.
//!
//! The sidecar passes several datagrams of equal length to the kernel at once (GSO), and a capture
//! on the same host sees them before they are segmented. ROHC has no length field, so such a
//! datagram is recognised by failing its CRC as a whole and passing it when split into segments.

use super::is_whole_ip;
use crate::rohc::{self, Decompressor, Format};
use crate::wire::ip::{self, Datagram};
use std::collections::VecDeque;

/// The kernel's limit on the number of segments in one GSO send.
const MAX_SEGMENTS: usize = 64;
const MIN_SEGMENT_LEN: usize = 6;
const LENGTHS_KEPT: usize = 6;

pub(crate) struct GsoDetector {
    /// A separate decompressor that is fed the individual segments, so that its contexts stay
    /// valid.
    decompressor: Decompressor,
    /// The lengths of the most recent segments, to try as the segment size. They are needed because
    /// the last segment may be shorter than the others.
    lengths: VecDeque<usize>,
    joined: u64,
    /// The number of CRC failures that splitting the datagram does not fix.
    unexplained: u64,
    ip: Vec<u8>,
}

impl GsoDetector {
    pub fn new(max_cid: u16) -> Result<Self, rohc::Error> {
        let decompressor = Decompressor::new(max_cid)?;
        Ok(Self {
            decompressor,
            lengths: VecDeque::new(),
            joined: 0,
            unexplained: 0,
            ip: Vec::new(),
        })
    }

    /// Returns how many joined datagrams were seen. After packet loss, a few datagrams pass the CRC
    /// in segments by chance while many more fail, so this returns zero unless the joined ones
    /// outnumber the unexplained failures.
    pub fn count(&self) -> u64 {
        if self.joined > self.unexplained { self.joined } else { 0 }
    }

    pub fn inspect(&mut self, payload: &[u8]) {
        if is_whole_ip(payload) || has_more_than_ip(payload) {
            self.joined += u64::from(!is_whole_ip(payload));
            return;
        }
        let whole = self.decompressor.would_accept(payload);
        // The CRC of an IR does not cover the length, so joined IRs also pass as a whole.
        let is_piece = |piece: &[u8]| match self.decompressor.would_accept(piece) {
            Ok(format) => whole.is_err() || format == Format::Ir,
            Err(_) => false,
        };
        let even = (2..=MAX_SEGMENTS).rev().filter(|&count| payload.len().is_multiple_of(count));
        let mut lengths =
            even.map(|count| payload.len() / count).chain(self.lengths.iter().copied());
        let may_be_joined = matches!(whole, Ok(Format::Ir) | Err(rohc::Error::Crc));
        let fits = |&len: &usize| {
            (MIN_SEGMENT_LEN..payload.len()).contains(&len) && payload.chunks(len).all(is_piece)
        };
        let piece_len = may_be_joined.then(|| lengths.find(fits)).flatten();
        self.joined += u64::from(piece_len.is_some());
        self.unexplained += u64::from(piece_len.is_none() && whole == Err(rohc::Error::Crc));
        for piece in payload.chunks(piece_len.unwrap_or(payload.len()).max(1)) {
            self.decompress_segment(piece);
        }
    }

    fn decompress_segment(&mut self, piece: &[u8]) {
        self.ip.clear();
        if self.decompressor.decompress(piece, &mut self.ip).is_ok() {
            self.joined += u64::from(has_more_than_ip(&self.ip));
            self.lengths.retain(|&len| len != piece.len());
            self.lengths.truncate(LENGTHS_KEPT - 1);
            self.lengths.push_front(piece.len());
        }
    }
}

/// Whether `bytes` is a complete IP packet followed by data that cannot be padding.
fn has_more_than_ip(bytes: &[u8]) -> bool {
    Datagram::parse(bytes).is_some_and(|datagram| {
        let (packet, rest) = bytes.split_at(
            bytes.len().min(ip::header_len(datagram.source.ip()) + datagram.payload.len()),
        );
        is_whole_ip(packet) && rest.len() >= MIN_SEGMENT_LEN && rest.iter().any(|&octet| octet != 0)
    })
}
