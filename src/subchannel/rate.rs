//! The bandwidth that a conversation needs on a bearer, in bit/s.

use crate::config::{BearerConfig, CallConfig, Compression, Multiplex, Name, Timers};
use crate::rohc::{self, HeaderCosts};
use crate::wire::{ip, rtp};
use std::time::Duration;

/// The assumed size of a Floor Taken (TS 24.380 clause 8.2) with a user's URI, an SSRC and the
/// short fields.
const FLOOR_TAKEN_OCTETS: usize = 100;

/// A call's requirements of a bearer.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Demand {
    pub group: Name,
    pub payload_kbps: u16,
    pub packet_ms: u16,
    /// The octets that mb2u's encryption adds to each RTP packet. `floor_overhead` is the same for
    /// each floor control message.
    pub srtp_overhead: usize,
    pub floor_overhead: usize,
    pub qci: Box<[u8]>,
    pub priority: u8,
}

impl Demand {
    /// Returns the demand with no group and priority 0. The result never needs more bandwidth than
    /// the original.
    pub(super) fn without_group_and_priority(&self) -> Self {
        Self { group: Name::default(), priority: 0, ..self.clone() }
    }

    pub fn new(call: &CallConfig, srtp_overhead: usize, floor_overhead: usize) -> Self {
        Self {
            group: call.group.clone(),
            payload_kbps: call.payload_kbps,
            packet_ms: call.packet_ms,
            srtp_overhead,
            floor_overhead,
            qci: call.qci.as_slice().into(),
            priority: call.priority,
        }
    }
}

pub(crate) fn rohc_settings(bearer: &BearerConfig) -> Option<rohc::Settings> {
    (bearer.compression == Compression::Rohc).then(|| rohc::Settings {
        max_cid: bearer.max_cid,
        join: Duration::from_millis(bearer.refresh_ms().into()),
        loss_burst: bearer.loss_burst,
        ..rohc::Settings::default()
    })
}

/// Returns a conversation's rate during continuous speech. `with_cid` says whether the media is
/// compressed with profile 0x0101.
///
/// The estimate is conservative. mb2u cannot predict a BM-SC's compressor, so
/// `compression = "bmsc"` counts as no compression. Each Map counts as a datagram of its own, since
/// there may be no others to bundle it with.
pub(super) fn bits_per_second(
    bearer: &BearerConfig,
    control_overhead: usize,
    timers: &Timers,
    demand: &Demand,
    with_cid: bool,
) -> u64 {
    let every = |ms: u32, octets: usize| (octets as u64 * 8000).div_ceil(ms.into());
    let ipv6 = bearer.source.is_ipv6();
    let costs = rohc_settings(bearer)
        .map(|settings| HeaderCosts::new(&settings, ipv6, bearer.udp_checksum));
    let whole_header =
        ip::header_len(bearer.source) + costs.as_ref().map_or(0, |costs| costs.uncompressed);
    let packet_ms = u32::from(demand.packet_ms);
    let headers = match costs.filter(|_| with_cid) {
        Some(costs) => {
            let refresh_ms = packet_ms.max(bearer.refresh_ms());
            every(packet_ms, costs.steady) + every(refresh_ms, costs.ir - costs.steady)
        }
        None => every(packet_ms, whole_header + rtp::FIXED_LEN),
    };
    let mut repeated = whole_header + map_len(bearer, &demand.group) + control_overhead;
    if bearer.multiplex == Multiplex::All {
        repeated += whole_header + FLOOR_TAKEN_OCTETS + demand.floor_overhead;
    }
    let map_ms = bearer.late_entry_ms(timers).max(packet_ms).min(timers.map_repeat_ms);
    u64::from(demand.payload_kbps) * 1000
        + every(packet_ms, demand.srtp_overhead)
        + headers
        + every(map_ms, repeated)
}

/// Returns the size in octets of a Map (TS 24.380 clause 8.4.4) with its Subchannel field
/// (TS 24.380 clause 8.4.3.3).
fn map_len(bearer: &BearerConfig, group: &str) -> usize {
    let words = 1 + usize::from(!bearer.rtcp_mux) + usize::from(bearer.map_has_floor_ssrc());
    let subchannel = 2 + 4 * words + if bearer.source.is_ipv6() { 16 } else { 4 };
    crate::wire::app::len([group.len(), bearer.tmgi().len(), subchannel])
}
