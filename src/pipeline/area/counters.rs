//! The packet and byte counters of one bearer.

use crate::clock::{Nanos, SECOND};
use crate::pipeline::status::nonzero_counts;
use crate::pipeline::{BearerStatus, DropReason};

/// Why a datagram that was generated for a bearer was not sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Loss {
    QueueFull,
    SendFailed,
    /// The BM-SC is unreachable. The datagram was withheld, because the ICMP errors that it would
    /// cause could mask the ICMP errors for other bearers.
    Unreachable,
}

impl Loss {
    pub const NAMES: [&'static str; 3] = ["queue_full", "send_failed", "unreachable"];
}

#[derive(Default)]
pub(super) struct BearerCounters {
    packets: u64,
    octets: u64,
    media_packets: u64,
    header_before: u64,
    header_after: u64,
    /// The time of the last update, in whole seconds.
    second: u64,
    /// The value of `octets` at the start of `second`.
    octets_at_second: u64,
    /// The bytes counted in the second before `second`.
    octets_last_second: u64,
    pub media_without_cid: u64,
    pub lost: [u64; Loss::NAMES.len()],
    pub bounced: u64,
    pub refused: [u64; DropReason::NAMES.len()],
}

impl BearerCounters {
    #[inline]
    pub fn count_packet(&mut self, now: Nanos, octets: usize) {
        self.advance_second(now);
        self.packets += 1;
        self.octets += octets as u64;
    }

    #[inline]
    pub fn count_media_header(&mut self, octets_before: usize, octets_after: usize) {
        self.media_packets += 1;
        self.header_before += octets_before as u64;
        self.header_after += octets_after as u64;
    }

    #[inline]
    fn advance_second(&mut self, now: Nanos) {
        let second = now / SECOND;
        if second != self.second {
            let is_next_second = second == self.second + 1;
            self.octets_last_second =
                if is_next_second { self.octets - self.octets_at_second } else { 0 };
            self.second = second;
            self.octets_at_second = self.octets;
        }
    }

    pub fn status(&mut self, now: Nanos) -> BearerStatus {
        self.advance_second(now);
        BearerStatus {
            rate_kbps: self.octets_last_second as f64 * 8.0 / 1000.0,
            packets: self.packets,
            octets: self.octets,
            media_packets: self.media_packets,
            media_without_cid: self.media_without_cid,
            header_octets_before: self.header_before,
            header_octets_after: self.header_after,
            refused: nonzero_counts(&DropReason::NAMES, &self.refused),
            lost: nonzero_counts(&Loss::NAMES, &self.lost),
            bounced: self.bounced,
            ..BearerStatus::default()
        }
    }
}
