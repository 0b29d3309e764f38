//! Estimates a bearer's capacity for the calls that may use it.

use super::{Capacity, Demand, Scenario};
use crate::config::{BearerConfig, Catalog, Name, Timers};
use crate::srtp::Key;
use schemars::JsonSchema;
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// The octets that a key adds to a packet.
#[derive(Clone, Copy, Default)]
pub(crate) struct KeyOverheads {
    pub srtp: usize,
    pub srtcp: usize,
}

impl KeyOverheads {
    pub fn of(key: &Key) -> Self {
        Self { srtp: key.rtp_overhead(), srtcp: key.rtcp_overhead() }
    }
}

/// The calls that need the same bandwidth, apart from the length of their group IDs.
#[derive(Clone)]
struct KindOfCall {
    calls: usize,
    /// The call with the longest group ID, which needs the most.
    example: Name,
    demand: Demand,
}

/// The `payload_kbps`, the `packet_ms`, and the octets that encryption adds to speech and to floor
/// control.
type KindKey = (u16, u16, usize, usize);

impl KindOfCall {
    fn key(&self) -> KindKey {
        let demand = &self.demand;
        (demand.payload_kbps, demand.packet_ms, demand.srtp_overhead, demand.floor_overhead)
    }

    fn add_to<K: Ord>(self, kinds: &mut BTreeMap<K, Self>, key: K) {
        let kind = kinds.entry(key).or_insert(Self { calls: 0, ..self.clone() });
        let calls = kind.calls + self.calls;
        if self.demand.group.len() > kind.demand.group.len() {
            *kind = self;
        }
        kind.calls = calls;
    }
}

/// The kinds of call in one area. Calls that accept different QCIs are kept apart.
pub(crate) struct CallsOfArea(BTreeMap<(KindKey, Box<[u8]>), KindOfCall>);

impl CallsOfArea {
    pub fn new(
        catalog: &Catalog,
        area: &Name,
        overheads_of: impl Fn(&Option<Name>) -> KeyOverheads,
    ) -> Self {
        let mut kinds = BTreeMap::new();
        for (name, call) in catalog.calls_in(area) {
            let srtp_overhead = overheads_of(&call.media_key).srtp;
            let floor_overhead = overheads_of(&call.floor_key_out).srtcp;
            let demand = Demand::new(call, srtp_overhead, floor_overhead);
            let kind = KindOfCall { calls: 1, example: name.clone(), demand };
            let key = (kind.key(), kind.demand.qci.clone());
            kind.add_to(&mut kinds, key);
        }
        Self(kinds)
    }

    /// Returns a bearer's capacity for each kind of call that may use it, starting with the most
    /// common kind. If there is no such call, returns the capacity for a typical call.
    pub(super) fn estimates_for(
        &self,
        bearer: &BearerConfig,
        control_overhead: usize,
        timers: &Timers,
    ) -> Vec<Estimate> {
        let mut kinds = BTreeMap::new();
        for ((key, qcis), kind) in &self.0 {
            if qcis.is_empty() || qcis.contains(&bearer.qci) {
                kind.clone().add_to(&mut kinds, key);
            }
        }
        let scenario = |demand| Scenario::new(bearer, control_overhead, *timers, demand);
        let estimate =
            |kind: KindOfCall| Estimate::new(scenario(kind.demand), kind.calls, Some(kind.example));
        let mut estimates = Vec::from_iter(kinds.into_values().map(estimate));
        estimates.sort_by_key(|estimate| Reverse(estimate.calls));
        if estimates.is_empty() {
            estimates.push(Estimate::new(scenario(Demand::of_typical_call()), 0, None));
        }
        estimates
    }
}

/// A bearer's capacity if it carries only one kind of call.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "KindOfCall")]
pub(crate) struct Estimate {
    /// How many calls are of this kind, and may use the bearer.
    pub calls: usize,
    /// The name of one such call. If no call may use the bearer, this is null, and the estimate is
    /// for 24 kbit/s in 20 ms packets, encrypted under a GMK, with a 32-octet group ID.
    pub example: Option<Name>,
    #[serde(flatten)]
    pub capacity: Capacity,
    /// The parts of `kbps_each`: `speech`, `srtp_trailers`, `headers`, `maps` and `floor_control`.
    pub kbps: BTreeMap<&'static str, f64>,
    pub alternatives: Vec<Alternative>,
    #[serde(skip)]
    pub scenario: Scenario,
}

/// What a change of the settings would gain.
#[derive(Serialize, JsonSchema)]
pub(crate) struct Alternative {
    /// The change, in words.
    pub settings: String,
    /// The number of simultaneous conversations that would fit on the bearer.
    pub conversations: usize,
    /// The bandwidth that each conversation would use, in kbit/s.
    pub kbps_each: f64,
}

impl Estimate {
    fn new(scenario: Scenario, calls: usize, example: Option<Name>) -> Self {
        let parts = scenario.first_rate().parts().into_iter();
        Self {
            calls,
            example,
            capacity: scenario.capacity(),
            kbps: parts
                .map(|(part, bits_per_second)| (part.key(), to_kbps(bits_per_second)))
                .collect(),
            alternatives: alternatives_to(&scenario),
            scenario,
        }
    }
}

fn to_kbps(bits_per_second: u64) -> f64 {
    bits_per_second as f64 / 1000.0
}

fn alternatives_to(scenario: &Scenario) -> Vec<Alternative> {
    let alternative = |settings, scenario: &Scenario| {
        let Capacity { conversations, kbps_each, .. } = scenario.capacity();
        Alternative { settings, conversations, kbps_each }
    };
    let mut alternatives = Vec::from([2, 3].map(|factor| {
        let longer = scenario.with_longer_packets(factor);
        let packet_ms = longer.demand.packet_ms;
        alternative(
            format!("packet_ms = {packet_ms}, and handsets that send such packets"),
            &longer,
        )
    }));
    let longer = scenario.with_longer_late_entry();
    let interval_ms = longer.timers.map_repeat_ms;
    let settings = format!("late_entry_ms, join_ms and map_repeat_ms = {interval_ms}");
    alternatives.push(alternative(settings, &longer));
    if !scenario.bearer.bundle_maps {
        let settings = "bundle_maps = true, which saves octets but admits no more".into();
        let mut bundled = alternative(settings, scenario);
        bundled.kbps_each = to_kbps(scenario.first_rate().total() - scenario.saving_from_bundles());
        alternatives.push(bundled);
    }
    alternatives
}
