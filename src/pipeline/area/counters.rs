//! The packet and byte counters of one bearer.

use crate::clock::{Nanos, SECOND};
use crate::pipeline::status::nonzero_counts;
use crate::pipeline::{BearerStatus, DropReason};
use std::collections::VecDeque;

/// The length of one sample of a bearer's recent load.
pub(crate) const LOAD_SAMPLE_SECONDS: u64 = 5;
/// How many samples of a bearer's load are kept.
pub(crate) const LOAD_SAMPLES: usize = 60;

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
    /// The bytes counted in the busiest second of each sample period, oldest first. The last entry
    /// is for the period that contains `second`.
    recent_peaks: VecDeque<u32>,
    pub media_without_cid: u64,
    pub lost: [u64; Loss::NAMES.len()],
    pub bounced: u64,
    pub refused: [u64; DropReason::NAMES.len()],
}

impl BearerCounters {
    pub fn new(now: Nanos) -> Self {
        // The samples are allocated here, so that the packet path does not allocate them.
        let mut recent_peaks = VecDeque::with_capacity(LOAD_SAMPLES);
        recent_peaks.push_back(0);
        Self { second: now / SECOND, recent_peaks, ..Self::default() }
    }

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
            self.begin_second(second);
        }
    }

    #[cold]
    fn begin_second(&mut self, second: u64) {
        let octets = self.octets - self.octets_at_second;
        self.octets_last_second = if second == self.second + 1 { octets } else { 0 };
        if let Some(peak) = self.recent_peaks.back_mut() {
            *peak = u32::try_from(octets).unwrap_or(u32::MAX).max(*peak);
        }
        let new_periods =
            (second / LOAD_SAMPLE_SECONDS).saturating_sub(self.second / LOAD_SAMPLE_SECONDS);
        for _ in 0..new_periods.min(LOAD_SAMPLES as u64) {
            if self.recent_peaks.len() == LOAD_SAMPLES {
                self.recent_peaks.pop_front();
            }
            self.recent_peaks.push_back(0);
        }
        self.second = second;
        self.octets_at_second = self.octets;
    }

    pub fn status(&mut self, now: Nanos) -> BearerStatus {
        self.advance_second(now);
        let mut recent_peaks = Vec::from_iter(self.recent_peaks.iter().copied());
        // A period that has just begun has no whole second yet, so the second before it stands in.
        if let Some(current) =
            recent_peaks.last_mut().filter(|_| self.second.is_multiple_of(LOAD_SAMPLE_SECONDS))
        {
            *current = u32::try_from(self.octets_last_second).unwrap_or(u32::MAX);
        }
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
            recent_peaks,
            ..BearerStatus::default()
        }
    }
}
