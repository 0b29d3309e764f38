//! The bandwidth that a conversation needs on a bearer, in bit/s.

use crate::config::{BearerConfig, CallConfig, Compression, Multiplex, Name, Timers, Urgency};
use crate::rohc::{self, HeaderCosts};
use crate::wire::{ip, rtp};
use std::time::Duration;

/// The assumed size of a Floor Taken (TS 24.380 clause 8.2) with a user's URI, an SSRC and the
/// short fields.
const FLOOR_TAKEN_OCTETS: usize = 100;
/// The size of a Floor Idle (TS 24.380 clause 8.2) with a sequence number and a Floor Indicator.
const FLOOR_IDLE_OCTETS: usize = 20;

/// What the octets on a bearer are used for.
#[derive(Clone, Copy)]
pub(crate) enum Part {
    /// Everything after the RTP header in the arriving packets.
    Speech,
    /// What mb2u's encryption adds to the speech.
    SrtpTrailers,
    /// The IP, UDP and RTP headers of the speech, after any compression.
    Headers,
    /// Map, Unmap and Application Paging messages, with their headers and trailers.
    Maps,
    /// Floor control messages, with their headers and trailers.
    FloorControl,
}

impl Part {
    pub const ALL: [Self; 5] =
        [Self::Speech, Self::SrtpTrailers, Self::Headers, Self::Maps, Self::FloorControl];

    /// Returns the part's name in JSON.
    pub fn key(self) -> &'static str {
        ["speech", "srtp_trailers", "headers", "maps", "floor_control"][self as usize]
    }

    /// Returns the part's name in tables and plots.
    pub fn label(self) -> &'static str {
        ["speech", "SRTP trailers", "headers, after ROHC", "Maps", "floor control"][self as usize]
    }
}

/// A bit rate or a number of octets, with one amount for each [`Part`].
#[derive(Default)]
pub(crate) struct Breakdown([u64; Part::ALL.len()]);

impl Breakdown {
    pub fn add(&mut self, part: Part, amount: u64) {
        self.0[part as usize] += amount;
    }

    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    pub fn parts(&self) -> [(Part, u64); Part::ALL.len()] {
        Part::ALL.map(|part| (part, self.0[part as usize]))
    }
}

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
    /// The call's configured urgency. Floor control can raise a conversation's urgency above it.
    pub urgency: Urgency,
    pub min_listeners: u16,
}

impl Demand {
    /// Returns the demand without its group, its priority and its other conditions for admission. A
    /// Map contains the group ID, so the result needs at most as much bandwidth as the original.
    pub(super) fn resources_only(&self) -> Self {
        Self {
            group: Name::default(),
            priority: 0,
            urgency: Urgency::Normal,
            min_listeners: 0,
            ..self.clone()
        }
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
            urgency: call.urgency,
            min_listeners: call.min_listeners,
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

/// Returns the rate in bit/s of sending `octets` once per `ms` milliseconds.
fn rate_of(ms: u32, octets: usize) -> u64 {
    (octets as u64 * 8000).div_ceil(ms.into())
}

fn header_costs(bearer: &BearerConfig) -> Option<HeaderCosts> {
    let ipv6 = bearer.source.is_ipv6();
    rohc_settings(bearer).map(|settings| HeaderCosts::new(&settings, ipv6, bearer.udp_checksum))
}

/// Returns the size of a packet's IP and UDP headers without compression, including what ROHC
/// profile 0x0000 adds.
fn uncompressed_header_len(bearer: &BearerConfig) -> usize {
    ip::header_len(bearer.source) + header_costs(bearer).map_or(0, |costs| costs.uncompressed)
}

/// Returns the interval between a conversation's Maps during speech, in milliseconds.
fn map_interval_ms(bearer: &BearerConfig, timers: &Timers, demand: &Demand) -> u32 {
    bearer.late_entry_ms(timers).max(demand.packet_ms.into()).min(timers.map_repeat_ms)
}

/// Returns a conversation's bandwidth during continuous speech, including its Maps. `with_cid` says
/// whether the media is compressed with profile 0x0101.
///
/// The estimate is conservative. mb2u cannot predict a BM-SC's compressor, so
/// `compression = "bmsc"` counts as no compression. Each Map counts as a datagram of its own, since
/// there may be no others to bundle it with.
pub(super) fn of(
    bearer: &BearerConfig,
    control_overhead: usize,
    timers: &Timers,
    demand: &Demand,
    with_cid: bool,
) -> Breakdown {
    let uncompressed_header = uncompressed_header_len(bearer);
    let packet_ms = u32::from(demand.packet_ms);
    let headers = match header_costs(bearer) {
        Some(costs) if with_cid => {
            let refresh_ms = packet_ms.max(bearer.refresh_ms());
            rate_of(packet_ms, costs.steady) + rate_of(refresh_ms, costs.ir - costs.steady)
        }
        _ => rate_of(packet_ms, uncompressed_header + rtp::FIXED_LEN),
    };
    let map_ms = map_interval_ms(bearer, timers, demand);
    let map_octets = uncompressed_header + map_len(bearer, &demand.group) + control_overhead;
    // On a shared media port, a Floor Taken follows each Map.
    let floor_octets = match bearer.multiplex {
        Multiplex::All => uncompressed_header + FLOOR_TAKEN_OCTETS + demand.floor_overhead,
        Multiplex::None | Multiplex::Floor => 0,
    };
    Breakdown(Part::ALL.map(|part| match part {
        Part::Speech => u64::from(demand.payload_kbps) * 1000,
        Part::SrtpTrailers => rate_of(packet_ms, demand.srtp_overhead),
        Part::Headers => headers,
        Part::Maps => rate_of(map_ms, map_octets),
        Part::FloorControl => rate_of(map_ms, floor_octets),
    }))
}

/// Returns the octets of one Floor Taken and one Floor Idle on the bearer.
pub(super) fn floor_octets_per_burst(bearer: &BearerConfig, demand: &Demand) -> usize {
    let overhead = uncompressed_header_len(bearer) + demand.floor_overhead;
    FLOOR_TAKEN_OCTETS + FLOOR_IDLE_OCTETS + 2 * overhead
}

/// Returns the bit/s that each of this many conversations saves if their Maps share datagrams.
pub(super) fn saving_from_bundles(
    bearer: &BearerConfig,
    control_overhead: usize,
    timers: &Timers,
    demand: &Demand,
    conversations: usize,
) -> u64 {
    let overhead = uncompressed_header_len(bearer) + control_overhead;
    let maps_in_mtu =
        usize::from(bearer.mtu).saturating_sub(overhead) / map_len(bearer, &demand.group);
    let maps_per_datagram = conversations.min(maps_in_mtu).max(1) as u64;
    let without_bundles = rate_of(map_interval_ms(bearer, timers, demand), overhead);
    without_bundles - without_bundles.div_ceil(maps_per_datagram)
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
