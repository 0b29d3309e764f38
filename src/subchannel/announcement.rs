//! What the participating function must tell others about a bearer, and how much it holds.

use super::bearer::{Bearer, FreedRoom};
use super::layout::Layout;
use super::rate::Demand;
use crate::config::{BearerConfig, Compression, Multiplex, Name, System, Timers};
use schemars::JsonSchema;
use serde::Serialize;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

/// What the SIP announcement of a bearer (TS 24.379) must say.
#[derive(Serialize, JsonSchema)]
pub(crate) struct Announcement {
    pub system: System,
    /// The TMGI or MBS Session ID, in hex. Empty until the BM-SC has given one.
    pub tmgi: String,
    pub service_areas: Vec<u16>,
    pub qci: u8,
    pub general_purpose: SocketAddr,
    pub general_purpose_ssrc: u32,
    pub audio_m_line: u8,
    /// 0 when floor control shares the media port.
    pub floor_m_line: u8,
    /// Whether handsets must decompress, whoever compresses.
    pub rohc: bool,
    pub max_cid: Option<u16>,
    /// The name of the key to distribute as MSCCK.
    pub control_key: Option<Name>,
    /// With `compression = "bmsc"`: what to ask the BM-SC to compress (TS 29.468), under `max_cid`.
    pub bmsc_flows: Vec<Flows>,
    pub capacity: Capacity,
    /// A handset that tunes in can hear all speech sent from this much later.
    pub late_entry_ms: u32,
}

/// The inner packets to `first_port` and to every `port_step` ports up to `last_port`.
#[derive(Serialize, JsonSchema)]
pub(crate) struct Flows {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub first_port: u16,
    pub last_port: u16,
    pub port_step: u16,
    /// The ROHC profile: 257 (0x0101) or 0.
    pub profile: u16,
}

/// For calls of 24 kbit/s in 20 ms packets, encrypted under a GMK, with a 32-octet group ID.
#[derive(Serialize, JsonSchema)]
pub(crate) struct Capacity {
    /// How many fit at once.
    pub conversations: usize,
    /// How many of those get a CID of profile 0x0101 from the sidecar.
    pub compressed: usize,
    /// The rate of the first.
    pub kbps_each: f64,
}

impl Announcement {
    pub fn new(bearer: &Arc<BearerConfig>, control_overhead: usize, timers: &Timers) -> Self {
        let bearer = &bearer.as_granted();
        let rohc = bearer.compression != Compression::None;
        Self {
            system: bearer.system,
            tmgi: hex::encode(bearer.tmgi()),
            service_areas: bearer.service_areas.clone(),
            qci: bearer.qci,
            general_purpose: bearer.general_purpose.0,
            general_purpose_ssrc: bearer.general_purpose_ssrc,
            audio_m_line: bearer.audio_m_line,
            floor_m_line: if bearer.rtcp_mux { 0 } else { bearer.floor_m_line },
            rohc,
            max_cid: rohc.then_some(bearer.max_cid),
            control_key: bearer.control_key.clone(),
            bmsc_flows: if bearer.compression == Compression::Bmsc {
                flows(bearer)
            } else {
                vec![]
            },
            capacity: capacity(bearer, control_overhead, timers),
            late_entry_ms: bearer.late_entry_ms(timers),
        }
    }
}

fn flows(bearer: &BearerConfig) -> Vec<Flows> {
    let layout = Layout::of(bearer);
    let (first, last) = (layout.ports(0), layout.ports(layout.count - 1));
    let step = if bearer.rtcp_mux || bearer.multiplex == Multiplex::All { 1 } else { 2 };
    let flows = |destination, first_port, last_port, profile| Flows {
        source: bearer.source,
        destination,
        first_port,
        last_port,
        port_step: if first_port == last_port { 1 } else { step },
        profile,
    };
    let general = bearer.general_purpose.0;
    let mut all = vec![flows(bearer.subchannel_address, first.0, last.0, 0x0101)];
    all.extend(
        (!bearer.rtcp_mux).then(|| flows(bearer.subchannel_address, first.1, last.1, 0x0000)),
    );
    all.push(flows(general.ip(), general.port(), general.port(), 0x0000));
    all
}

/// Fills a scratch copy of the bearer, so that this cannot disagree with admission.
fn capacity(bearer: &Arc<BearerConfig>, control_overhead: usize, timers: &Timers) -> Capacity {
    let demand = Demand {
        group: "g".repeat(32).into(),
        payload_kbps: 24,
        packet_ms: 20,
        srtp_overhead: 28,
        floor_overhead: 24,
        qci: Box::default(),
        priority: 0,
    };
    let active = Arc::new(bearer.with_stand_in_grant(0));
    let mut scratch = Bearer::new((Name::default(), active), control_overhead, 0, false);
    let kbps_each =
        scratch.price(timers, &demand, scratch.has_cid(FreedRoom::default())) as f64 / 1000.0;
    let mut capacity = Capacity { conversations: 0, compressed: 0, kbps_each };
    while scratch.suitability(timers, &demand, FreedRoom::default()).is_ok()
        && let Some(free) = scratch.numbers.take(&scratch.reservation.usable)
    {
        let mapping = scratch.map(0, <_>::default(), free.number, timers, &demand);
        capacity.conversations += 1;
        capacity.compressed += usize::from(mapping.with_cid);
    }
    capacity
}
