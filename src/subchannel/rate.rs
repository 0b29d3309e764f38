//! The bandwidth that a conversation needs on a bearer, in bit/s.

use crate::config::{BearerConfig, CallConfig, Compression, Multiplex, Name, Timers};
use crate::rohc::{self, HeaderCosts};
use crate::wire::{ip, rtp};
use std::time::Duration;

/// The assumed size of a Floor Taken (TS 24.380 clause 8.2) with a user's URI, an SSRC and the
/// short fields.
const FLOOR_TAKEN_OCTETS: usize = 100;

/// What a call needs from a bearer.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Demand {
    pub group: Name,
    pub payload_kbps: u16,
    pub packet_ms: u16,
    /// The octets that mb2u's encryption adds to each RTP packet.
    pub srtp_overhead: usize,
    /// The octets that mb2u's encryption adds to each floor control message.
    pub floor_overhead: usize,
    /// The acceptable QCIs, most preferred first. Empty if any QCI is acceptable.
    pub qci: Box<[u8]>,
    pub priority: u8,
}

impl Demand {
    /// Returns the demand with no group and priority 0. A Map contains the group ID, so the result
    /// needs at most as much bandwidth as the original.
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

/// Returns a conversation's bandwidth during continuous speech, including its Maps. `with_cid` says
/// whether the media is compressed with profile 0x0101.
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
    // The rate in bit/s of sending `octets` once per `ms` milliseconds.
    let rate_of = |ms: u32, octets: usize| (octets as u64 * 8000).div_ceil(ms.into());
    let ipv6 = bearer.source.is_ipv6();
    let costs = rohc_settings(bearer)
        .map(|settings| HeaderCosts::new(&settings, ipv6, bearer.udp_checksum));
    let uncompressed_header =
        ip::header_len(bearer.source) + costs.as_ref().map_or(0, |costs| costs.uncompressed);
    let packet_ms = u32::from(demand.packet_ms);
    let header_rate = match costs {
        Some(costs) if with_cid => {
            let refresh_ms = packet_ms.max(bearer.refresh_ms());
            rate_of(packet_ms, costs.steady) + rate_of(refresh_ms, costs.ir - costs.steady)
        }
        _ => rate_of(packet_ms, uncompressed_header + rtp::FIXED_LEN),
    };
    let mut octets_per_map =
        uncompressed_header + map_len(bearer, &demand.group) + control_overhead;
    if bearer.multiplex == Multiplex::All {
        // On a shared media port, a Floor Taken follows each Map.
        octets_per_map += uncompressed_header + FLOOR_TAKEN_OCTETS + demand.floor_overhead;
    }
    let map_ms = bearer.late_entry_ms(timers).max(packet_ms).min(timers.map_repeat_ms);
    u64::from(demand.payload_kbps) * 1000
        + rate_of(packet_ms, demand.srtp_overhead)
        + header_rate
        + rate_of(map_ms, octets_per_map)
}

/// Returns the size in octets of a Map (TS 24.380 clause 8.4.4) with its Subchannel field
/// (TS 24.380 clause 8.4.3.3).
fn map_len(bearer: &BearerConfig, group: &str) -> usize {
    // The media port, and optionally the floor control port and the floor SSRC, take one 32-bit
    // word each.
    let words = 1 + usize::from(!bearer.rtcp_mux) + usize::from(bearer.map_has_floor_ssrc());
    let address_len = if bearer.source.is_ipv6() { 16 } else { 4 };
    let subchannel = 2 + 4 * words + address_len;
    crate::wire::app::len([group.len(), bearer.tmgi().len(), subchannel])
}
