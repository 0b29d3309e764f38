//! The bearer parameters that the server (the participating function) must announce to handsets
//! (TS 24.380 clause 4.1.3.1), and the bearer's capacity.

use super::layout::Layout;
use super::{CallsOfArea, Capacity, Estimate};
use crate::config::{BearerConfig, Compression, MbsArea, MbsMode, Multiplex, Name, System, Timers};
use schemars::JsonSchema;
use serde::Serialize;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

/// The ROHC profile for media.
const PROFILE_RTP: u16 = 0x0101;
/// The ROHC profile for floor control and the general purpose subchannel.
const PROFILE_UNCOMPRESSED: u16 = 0x0000;

/// The values that the SIP announcement of a bearer (TS 24.379) must contain.
#[derive(Serialize, JsonSchema)]
pub(crate) struct Announcement {
    pub system: System,
    /// The TMGI or MBS Session ID, in hex. Empty until the BM-SC or MB-SMF has allocated one.
    pub tmgi: String,
    pub service_areas: Vec<u16>,
    /// With `mbsmf`, the tracking areas and cells of the session. They are announced if
    /// `service_areas` is empty.
    pub mbs_area: Option<MbsArea>,
    /// For 5G, whether the session is a `broadcast` or a `multicast`.
    pub mbs_mode: Option<MbsMode>,
    pub qci: u8,
    pub general_purpose: SocketAddr,
    pub general_purpose_ssrc: u32,
    pub audio_m_line: u8,
    /// The number of the SDP m-line for floor control, or 0 when floor control shares the media
    /// port (TS 24.380 clause 8.4.3.3).
    pub floor_m_line: u8,
    /// Whether handsets must apply ROHC decompression. True whether mb2u or the BM-SC compresses.
    pub rohc: bool,
    pub max_cid: Option<u16>,
    /// The name of the key to distribute to handsets as the MSCCK.
    pub control_key: Option<Name>,
    /// With `compression = "bmsc"`, the flows that the BM-SC must be asked to compress (TS 29.468),
    /// with `max_cid` as its MAX_CID. Otherwise empty.
    pub bmsc_flows: Vec<Flows>,
    /// The capacity for the first kind of call in `kinds_of_call`.
    pub capacity: Capacity,
    /// The capacity for each kind of call that may use the bearer, starting with the most common.
    pub kinds_of_call: Vec<Estimate>,
    /// The late entry time in milliseconds. A handset that tunes in can hear all speech that is
    /// sent at least this long afterwards.
    pub late_entry_ms: u32,
}

/// A set of inner UDP flows on the bearer. Their destination ports run from `first_port` to
/// `last_port` in steps of `port_step`.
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

impl Announcement {
    pub fn new(
        bearer: &Arc<BearerConfig>,
        control_overhead: usize,
        timers: &Timers,
        calls: &CallsOfArea,
    ) -> Self {
        let bearer = &bearer.as_granted();
        let rohc = bearer.compression != Compression::None;
        let kinds_of_call = calls.estimates_for(bearer, control_overhead, timers);
        Self {
            system: bearer.system,
            tmgi: hex::encode(bearer.tmgi()),
            service_areas: bearer.service_areas.clone(),
            mbs_area: bearer.mbsmf.is_some().then(|| bearer.mbs_area()),
            mbs_mode: (bearer.system == System::Mbs).then_some(bearer.mbs_mode),
            qci: bearer.qci,
            general_purpose: bearer.general_purpose.0,
            general_purpose_ssrc: bearer.general_purpose_ssrc,
            audio_m_line: bearer.audio_m_line,
            floor_m_line: if bearer.rtcp_mux { 0 } else { bearer.floor_m_line },
            rohc,
            max_cid: rohc.then_some(bearer.max_cid),
            control_key: bearer.control_key.clone(),
            bmsc_flows: if bearer.compression == Compression::Bmsc {
                flows_to_compress(bearer)
            } else {
                vec![]
            },
            capacity: kinds_of_call[0].capacity,
            kinds_of_call,
            late_entry_ms: bearer.late_entry_ms(timers),
        }
    }
}

/// Returns the flows that a BM-SC must be asked to compress.
fn flows_to_compress(bearer: &BearerConfig) -> Vec<Flows> {
    let layout = Layout::of(bearer);
    let (first_media_port, first_floor_port) = layout.ports(0);
    let (last_media_port, last_floor_port) = layout.ports(layout.count - 1);
    let step = if bearer.rtcp_mux || bearer.multiplex == Multiplex::All { 1 } else { 2 };
    let port_range = |destination, first_port, last_port, profile| Flows {
        source: bearer.source,
        destination,
        first_port,
        last_port,
        port_step: if first_port == last_port { 1 } else { step },
        profile,
    };
    let general = bearer.general_purpose.0;
    let mut all =
        vec![port_range(bearer.subchannel_address, first_media_port, last_media_port, PROFILE_RTP)];
    if !bearer.rtcp_mux {
        all.push(port_range(
            bearer.subchannel_address,
            first_floor_port,
            last_floor_port,
            PROFILE_UNCOMPRESSED,
        ));
    }
    all.push(port_range(general.ip(), general.port(), general.port(), PROFILE_UNCOMPRESSED));
    all
}
