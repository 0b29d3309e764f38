//! Collects the data for the plots, in memory that does not grow with the length of the run.

use crate::clock::{MILLISECOND, Nanos};
use crate::config::Name;
use crate::rohc::Format;
use serde::Serialize;
use std::collections::BTreeMap;

const MAX_BINS: usize = 400;
/// Only the first few bearers and calls are plotted.
const MAX_BEARERS: usize = 4;
const MAX_CALLS: usize = 64;

/// How much one ROHC packet format was used.
#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct FormatUse {
    pub packets: u64,
    /// The total octets that were sent in place of these packets' IP, UDP and RTP headers.
    pub header_octets: u64,
}

/// A time series. Each element is a bin, which holds the counters for one interval of time. The
/// constants below index the counters.
pub(super) type Bins = Vec<Bin>;
type Bin = [u64; 3];

// A bearer's counters.
pub(super) const OCTETS_AS_SENT: usize = 0;
pub(super) const OCTETS_WITHOUT_ROHC: usize = 1;
// A call's counters.
pub(super) const CONTROL_PACKETS: usize = 0;
pub(super) const MEDIA_PACKETS: usize = 1;
pub(super) const REFUSED_PACKETS: usize = 2;

#[derive(Clone)]
pub(crate) struct Trace {
    /// The start of the first bin.
    origin: Option<Nanos>,
    /// The duration of each bin.
    pub(super) bin_duration: Nanos,
    /// For each bearer, the octets per bin as sent and as they would be without ROHC.
    pub(super) bearers: Vec<(Name, Bins)>,
    /// For each call, the numbers of control packets, media packets and refused media packets per
    /// bin.
    pub(super) calls: Vec<(Name, Bins)>,
    /// The sum of all calls' counters, including the calls that `calls` has no room for.
    pub(super) all_calls: Bins,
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
            all_calls: Vec::new(),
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
        let amounts = [octets as u64, without_rohc as u64, 0];
        add_to_row(&mut self.bearers, MAX_BEARERS, bearer, bin, amounts);
    }

    pub fn record_call_packet(&mut self, now: Nanos, call: &Name, is_media: bool) {
        self.count_for_call(now, call, if is_media { MEDIA_PACKETS } else { CONTROL_PACKETS }, 1);
    }

    /// Records speech packets that were not broadcast.
    pub fn record_refused_speech(&mut self, now: Nanos, call: &Name, packets: u64) {
        self.count_for_call(now, call, REFUSED_PACKETS, packets);
    }

    fn count_for_call(&mut self, now: Nanos, call: &Name, counter: usize, packets: u64) {
        let bin = self.bin_at(now);
        let mut amounts = Bin::default();
        amounts[counter] = packets;
        add_to_bin(&mut self.all_calls, bin, amounts);
        let was_added = add_to_row(&mut self.calls, MAX_CALLS, call, bin, amounts);
        self.has_more_calls |= !was_added;
        if counter != CONTROL_PACKETS {
            self.last_media = Some(now);
        }
    }

    pub(super) fn has_refused_speech(&self) -> bool {
        self.all_calls.iter().any(|bin| bin[REFUSED_PACKETS] > 0)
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
            let rows = self.bearers.iter_mut().chain(&mut self.calls).map(|(_, bins)| bins);
            for bins in rows.chain([&mut self.all_calls]) {
                *bins = bins
                    .chunks(2)
                    .map(|pair| std::array::from_fn(|at| pair.iter().map(|bin| bin[at]).sum()))
                    .collect();
            }
        }
        (elapsed / self.bin_duration) as usize
    }
}

/// Adds `amounts` to one bin of the named row. Returns false if the row is new and there are
/// already `max_rows` rows.
fn add_to_row(
    rows: &mut Vec<(Name, Bins)>,
    max_rows: usize,
    name: &Name,
    bin: usize,
    amounts: Bin,
) -> bool {
    let at = rows.iter().position(|(row_name, _)| row_name == name).unwrap_or(rows.len());
    if at == rows.len() && at < max_rows {
        rows.push((name.clone(), Vec::new()));
    }
    let Some((_, bins)) = rows.get_mut(at) else { return false };
    add_to_bin(bins, bin, amounts);
    true
}

fn add_to_bin(bins: &mut Bins, bin: usize, amounts: Bin) {
    bins.resize(bins.len().max(bin + 1), Bin::default());
    for (counter, amount) in bins[bin].iter_mut().zip(amounts) {
        *counter += amount;
    }
}
