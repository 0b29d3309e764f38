//! Collects the data for the plots, in memory that does not grow with the length of the run.

use crate::clock::{MILLISECOND, Nanos};
use crate::config::Name;
use crate::rohc::Format;
use serde::Serialize;
use std::collections::BTreeMap;

const MAX_BINS: usize = 400;
/// Only the first few bearers and calls are plotted.
const MAX_BEARERS: usize = 4;
const MAX_CALLS: usize = 24;

/// How much one ROHC packet format was used.
#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct FormatUse {
    pub packets: u64,
    /// The total octets that were sent in place of these packets' IP, UDP and RTP headers.
    pub header_octets: u64,
}

/// A time series. Each element is a bin, which holds two counters for one interval of time. The
/// constants below index the counters.
pub(super) type Bins = Vec<[u64; 2]>;

// A bearer's counters.
pub(super) const OCTETS_AS_SENT: usize = 0;
pub(super) const OCTETS_WITHOUT_ROHC: usize = 1;
// A call's counters.
pub(super) const CONTROL_PACKETS: usize = 0;
pub(super) const MEDIA_PACKETS: usize = 1;

#[derive(Clone)]
pub(crate) struct Trace {
    /// The start of the first bin.
    origin: Option<Nanos>,
    /// The duration of each bin.
    pub(super) bin_duration: Nanos,
    /// For each bearer, the octets per bin as sent and as they would be without ROHC.
    pub(super) bearers: Vec<(Name, Bins)>,
    /// For each call, the numbers of control packets and of media packets per bin.
    pub(super) calls: Vec<(Name, Bins)>,
    /// Whether some calls were not recorded, because of `MAX_CALLS`.
    pub(super) has_more_calls: bool,
    last_media: Option<Nanos>,
    pub formats: BTreeMap<Format, FormatUse>,
}

impl Default for Trace {
    fn default() -> Self {
        Self {
            origin: None,
            bin_duration: 200 * MILLISECOND,
            bearers: Vec::new(),
            calls: Vec::new(),
            has_more_calls: false,
            last_media: None,
            formats: BTreeMap::new(),
        }
    }
}

impl Trace {
    pub fn record_bearer_packet(
        &mut self,
        now: Nanos,
        bearer: &Name,
        octets: usize,
        without_rohc: usize,
    ) {
        let bin = self.bin_at(now);
        add_to_bin(
            &mut self.bearers,
            MAX_BEARERS,
            bearer,
            bin,
            [octets as u64, without_rohc as u64],
        );
    }

    pub fn record_call_packet(&mut self, now: Nanos, call: &Name, is_media: bool) {
        let bin = self.bin_at(now);
        let counts = [u64::from(!is_media), u64::from(is_media)];
        let was_added = add_to_bin(&mut self.calls, MAX_CALLS, call, bin, counts);
        self.has_more_calls |= !was_added;
        if is_media {
            self.last_media = Some(now);
        }
    }

    /// Returns the number of bins up to the last media packet. After that, only Map Group To
    /// Bearer messages are sent until the conversations time out.
    pub(super) fn bins_through_last_media(&self) -> usize {
        match (self.origin, self.last_media) {
            (Some(origin), Some(last)) => {
                (last.saturating_sub(origin) / self.bin_duration) as usize + 1
            }
            _ => MAX_BINS,
        }
    }

    pub fn record_header_format(&mut self, format: Format, header_octets: usize) {
        let used = self.formats.entry(format).or_default();
        used.packets += 1;
        used.header_octets += header_octets as u64;
    }

    /// Returns the index of the bin that contains `now`. If the index would exceed the limit, first
    /// doubles the duration of all bins by merging them in pairs.
    fn bin_at(&mut self, now: Nanos) -> usize {
        let origin = *self.origin.get_or_insert(now);
        let elapsed = now.saturating_sub(origin);
        while elapsed / self.bin_duration >= MAX_BINS as u64 {
            self.bin_duration *= 2;
            for (_, bins) in self.bearers.iter_mut().chain(&mut self.calls) {
                *bins = bins
                    .chunks(2)
                    .map(|pair| [0, 1].map(|at| pair.iter().map(|bin| bin[at]).sum()))
                    .collect();
            }
        }
        (elapsed / self.bin_duration) as usize
    }
}

/// Adds `amounts` to one bin of the named row. Returns false if the row is new and there are
/// already `max_rows` rows.
fn add_to_bin(
    rows: &mut Vec<(Name, Bins)>,
    max_rows: usize,
    name: &Name,
    bin: usize,
    amounts: [u64; 2],
) -> bool {
    let at = rows.iter().position(|(row_name, _)| row_name == name).unwrap_or(rows.len());
    if at == rows.len() && at < max_rows {
        rows.push((name.clone(), Vec::new()));
    }
    let Some((_, bins)) = rows.get_mut(at) else { return false };
    bins.resize(bins.len().max(bin + 1), [0; 2]);
    bins[bin] = [bins[bin][0] + amounts[0], bins[bin][1] + amounts[1]];
    true
}
