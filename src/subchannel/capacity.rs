//! How many conversations of one kind fit on a bearer, and what other settings would gain.

use super::layout::Layout;
use super::rate::{self, Breakdown, Demand};
use crate::config::{BearerConfig, Compression, Timers};
use schemars::JsonSchema;
use serde::Serialize;

/// A bearer's capacity for calls of one kind.
#[derive(Clone, Copy, Serialize, JsonSchema)]
pub(crate) struct Capacity {
    /// The number of simultaneous conversations that fit on the bearer.
    pub conversations: usize,
    /// The number of simultaneous conversations that get a ROHC CID of profile 0x0101 from mb2u.
    pub compressed: usize,
    /// The bandwidth that the first conversation on the bearer needs, in kbit/s.
    pub kbps_each: f64,
}

/// A bearer that carries only calls with one demand.
#[derive(Clone)]
pub(crate) struct Scenario {
    pub bearer: BearerConfig,
    /// The octets that SRTCP under the bearer's control key adds to a datagram of Maps.
    pub control_overhead: usize,
    pub timers: Timers,
    pub demand: Demand,
}

impl Demand {
    /// Returns the demand of 24 kbit/s in 20 ms packets, encrypted under a GMK, with a 32-octet
    /// group ID.
    pub(super) fn of_typical_call() -> Self {
        Self {
            group: "g".repeat(32).into(),
            payload_kbps: 24,
            packet_ms: 20,
            srtp_overhead: 28,
            floor_overhead: 24,
            qci: Box::default(),
            priority: 0,
            urgency: <_>::default(),
            min_listeners: 0,
        }
    }
}

impl Scenario {
    pub fn new(
        bearer: &BearerConfig,
        control_overhead: usize,
        timers: Timers,
        demand: Demand,
    ) -> Self {
        // A Map contains the TMGI, so a bearer that has none yet needs a placeholder.
        let bearer =
            if bearer.is_active() { bearer.clone() } else { bearer.with_placeholder_grant(0) };
        Self { bearer, control_overhead, timers, demand }
    }

    fn cids(&self) -> u64 {
        if self.bearer.compression == Compression::Rohc { self.bearer.max_cid.into() } else { 0 }
    }

    fn rate(&self, with_cid: bool) -> Breakdown {
        rate::of(&self.bearer, self.control_overhead, &self.timers, &self.demand, with_cid)
    }

    /// Returns the rate at which the first conversation on the bearer is admitted.
    pub fn first_rate(&self) -> Breakdown {
        self.rate(self.cids() > 0)
    }

    pub fn subchannels(&self) -> usize {
        Layout::of(&self.bearer).count as usize
    }

    /// Fills the bearer as admission does: with compressed conversations while CIDs last, and then
    /// with uncompressed ones.
    pub fn capacity(&self) -> Capacity {
        let gbr = self.bearer.gbr_kbps.map_or(u64::MAX, |kbps| u64::from(kbps) * 1000);
        let subchannels = self.subchannels() as u64;
        let [with_cid, without_cid] = [true, false].map(|with_cid| self.rate(with_cid).total());
        let compressed = (gbr / with_cid).min(self.cids()).min(subchannels);
        let uncompressed = match compressed == self.cids() {
            true => (gbr - compressed * with_cid) / without_cid,
            false => 0,
        };
        Capacity {
            conversations: (compressed + uncompressed).min(subchannels) as usize,
            compressed: compressed as usize,
            kbps_each: self.first_rate().total() as f64 / 1000.0,
        }
    }

    /// Returns the octets that the Floor Taken and the Floor Idle of one talk burst take.
    pub fn floor_octets_per_burst(&self) -> usize {
        rate::floor_octets_per_burst(&self.bearer, &self.demand)
            * (1 + usize::from(self.timers.floor_repeats))
    }

    /// Returns the bit/s that `bundle_maps` saves each conversation while the bearer is full.
    /// Admission does not rely on that saving.
    pub fn saving_from_bundles(&self) -> u64 {
        let conversations = self.capacity().conversations;
        rate::saving_from_bundles(
            &self.bearer,
            self.control_overhead,
            &self.timers,
            &self.demand,
            conversations,
        )
    }

    /// Returns the scenario in which each packet carries `factor` times as much speech.
    pub fn with_longer_packets(&self, factor: u16) -> Self {
        let mut longer = self.clone();
        longer.demand.packet_ms *= factor;
        longer
    }

    /// Returns the scenario in which a handset that tunes in waits twice as long for speech.
    pub fn with_longer_late_entry(&self) -> Self {
        let ms = u16::try_from(2 * self.bearer.late_entry_ms(&self.timers)).unwrap_or(u16::MAX);
        let mut longer = self.clone();
        longer.bearer.late_entry_ms = Some(ms.into());
        longer.bearer.join_ms = ms;
        longer.timers.map_repeat_ms = ms.into();
        longer
    }
}
