//! A bearer's configuration, and what a BM-SC or an MB-SMF has granted for the bearer. The doc comments on the fields
//! become the descriptions in the API's OpenAPI document.

use super::model::{default_area, number};
use super::values::{Compression, Endpoint, Hex, Host, Multiplex, Name, PortRange, System};
use super::{Cell, LinkId, MbsArea, MbsMode, Protocol, Timers, TrackingArea};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

/// An MBMS bearer or 5G MBS session.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Bearer")]
pub(crate) struct BearerConfig {
    /// The bearer's TMGI (3 or 6 octets in hex), or its MBS Session ID. Required unless `mb2c` or `mbsmf` is set.
    pub tmgi: Option<Hex>,
    /// The address and port of the BM-SC or MB-UPF, to which the MB2-U datagrams are sent. Required unless `mb2c` or
    /// `mbsmf` is set.
    pub bmsc: Option<Host>,
    /// The name of the `[mb2c]` table of the BM-SC that activates the bearer, and supplies `tmgi` and `bmsc`.
    pub mb2c: Option<Name>,
    /// The name of the `[mbsmf]` table of the MB-SMF that creates the 5G MBS session, and supplies `tmgi` and `bmsc`.
    pub mbsmf: Option<Name>,
    /// The bearer's MBMS service area IDs, used in its announcement and, with `mb2c`, in its activation.
    #[serde(default)]
    pub service_areas: Vec<u16>,
    /// With `mbsmf`, the tracking areas of the session, each written as MCC-MNC-TAC.
    #[serde(default)]
    pub tracking_areas: Vec<TrackingArea>,
    /// With `mbsmf`, single cells of the session, each written as MCC-MNC-TAC-NCI.
    #[serde(default)]
    pub cells: Vec<Cell>,
    /// Whether a 5G MBS session is a `broadcast`, or a `multicast` that handsets must join.
    #[serde(default)]
    pub mbs_mode: MbsMode,
    /// With `mb2c` or `mbsmf`, the bearer's allocation and retention priority (ARP), from 1 (highest) to 15 (lowest).
    #[serde(default = "small::<8>")]
    pub arp: u8,
    /// With `mb2c` or `mbsmf`, whether the bearer may pre-empt the radio resources of bearers with a lower ARP
    /// priority.
    #[serde(default)]
    pub may_preempt: bool,
    /// With `mb2c` or `mbsmf`, whether bearers with a higher ARP priority may pre-empt this bearer's radio resources.
    #[serde(default = "yes")]
    pub preemptable: bool,
    /// The radio frequency stated in the announcement. Default: the one that the BM-SC reports, or none.
    pub frequency: Option<u32>,
    /// The speech codec stated in the announcement, written as in SDP's `rtpmap` attribute.
    #[serde(default = "default_codec")]
    pub codec: Name,
    /// The RTP payload type stated for the codec in the announcement. The packets' own payload type is not changed.
    #[serde(default = "small::<96>")]
    pub payload_type: u8,
    /// The codec parameters stated in the announcement, written as in SDP's `fmtp` attribute. Default: none.
    pub fmtp: Option<Name>,
    /// The source address of the IP packets inside the MB2-U tunnel. It also sets their IP version.
    pub source: IpAddr,
    /// The address and port of the general purpose subchannel, which carries Map, Unmap and Application Paging.
    pub general_purpose: Endpoint,
    /// The SSRC of the messages on the general purpose subchannel: Map, Unmap and Application Paging.
    pub general_purpose_ssrc: u32,
    /// The destination address of the conversations' packets inside the MB2-U tunnel.
    pub subchannel_address: IpAddr,
    /// The range of destination ports from which conversations are given their subchannels.
    pub subchannel_ports: PortRange,
    /// The name of the area that the bearer serves. An area is a pool of interchangeable bearers, and not an MBMS
    /// service area. A call lists the areas in which it is broadcast in `areas`.
    #[serde(default = "default_area")]
    pub area: Name,
    /// Whether this is an MBMS bearer (`mbms`) or a 5G MBS session (`mbs`).
    #[serde(default)]
    pub system: System,
    /// Whether floor control is sent on the media port (RTCP multiplexing, RFC 5761).
    #[serde(default)]
    pub rtcp_mux: bool,
    /// Which ports all conversations on the bearer share: `none`, `floor` (the floor control port) or `all`.
    #[serde(default)]
    pub multiplex: Multiplex,
    /// Whether each conversation's floor control has its own SSRC, which Map Group To Bearer announces. If false, floor
    /// control uses the general purpose SSRC, and only a 5G Map includes the SSRC field.
    #[serde(default = "yes")]
    pub floor_ssrc_field: bool,
    /// The position of the audio m-line in the announcement's SDP, from 1.
    #[serde(default = "small::<1>")]
    pub audio_m_line: u8,
    /// The position of the floor control m-line in the announcement's SDP, from 1. With `rtcp_mux`, Map Group To Bearer
    /// carries 0 instead.
    #[serde(default = "small::<2>")]
    pub floor_m_line: u8,
    /// Who compresses headers: `rohc` (mb2u, with ROHCv2), `bmsc` (the BM-SC) or `none`.
    #[serde(default)]
    pub compression: Compression,
    /// The highest ROHC context ID (MAX_CID), 0 to 16383. This many talkers can be compressed at once.
    #[serde(default = "number::<15>")]
    pub max_cid: u16,
    /// The bound on late entry, in milliseconds: a handset can play all speech that is sent this long or longer after
    /// it tunes in. Default: the longer of `join_ms` and `map_repeat_ms`.
    pub late_entry_ms: Option<u32>,
    /// Whether one datagram carries several Map Group To Bearer messages, when they are due at the same time.
    #[serde(default)]
    pub bundle_maps: bool,
    /// The interval between a flow's ROHC context refreshes (IR packets) in milliseconds, unless `late_entry_ms` is
    /// shorter. A handset that tunes in has a context within this time.
    #[serde(default = "number::<300>")]
    pub join_ms: u16,
    /// How many consecutive packets of a flow a handset may lose and still decompress the next.
    #[serde(default = "small::<3>")]
    pub loss_burst: u8,
    /// Whether inner IPv4 packets have a UDP checksum. Inner IPv6 packets always have one.
    #[serde(default)]
    pub udp_checksum: bool,
    /// The MTU of the path to the BM-SC, in octets.
    #[serde(default = "number::<1500>")]
    pub mtu: u16,
    /// The DSCP of the MB2-U datagrams, 0 to 63.
    #[serde(default)]
    pub dscp: u8,
    /// The source address of the MB2-U datagrams, with or without a port. Default: chosen by the kernel's routing.
    #[serde(default, deserialize_with = "address_with_any_port")]
    pub outer_source: Option<SocketAddr>,
    /// The name of the MBMS subchannel control key (MSCCK), which protects Map, Unmap and Application Paging. Default:
    /// none.
    pub control_key: Option<Name>,
    /// The bearer's guaranteed bit rate (GBR) in kbit/s, against which conversations are admitted. Default: no limit.
    pub gbr_kbps: Option<u32>,
    /// The bearer's QCI, or its 5QI in 5G.
    #[serde(default = "small::<65>")]
    pub qci: u8,
    /// What the network has granted. Present only with `mb2c` or `mbsmf`, while the bearer is active.
    #[serde(skip)]
    pub grant: Option<Arc<Grant>>,
}

/// What a bearer asks of the BM-SC or the MB-SMF.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct BearerRequest {
    /// Empty for 5G.
    pub service_areas: Vec<u16>,
    /// Empty for LTE.
    #[serde(default, skip_serializing_if = "is_default")]
    pub mbs_area: MbsArea,
    #[serde(default, skip_serializing_if = "is_default")]
    pub mbs_mode: MbsMode,
    pub qci: u8,
    pub gbr_kbps: u32,
    pub arp: u8,
    pub may_preempt: bool,
    pub preemptable: bool,
}

impl BearerRequest {
    pub fn has_same_area_as(&self, other: &Self) -> bool {
        self.service_areas == other.service_areas && self.mbs_area == other.mbs_area
    }

    pub fn has_same_priority_as(&self, other: &Self) -> bool {
        let priority = |request: &Self| (request.arp, request.may_preempt, request.preemptable);
        priority(self) == priority(other)
    }

    /// Returns this request with the values of `granted` that cannot be modified while a bearer is active.
    pub fn with_fixed_values_of(&self, granted: &Self) -> Self {
        let Self { qci, gbr_kbps, mbs_mode, .. } = *granted;
        Self { qci, gbr_kbps, mbs_mode, ..self.clone() }
    }

    /// Whether this request differs from `granted` at most in its area and its priority.
    pub fn has_fixed_values_of(&self, granted: &Self) -> bool {
        let fixed_values = |request: &Self| (request.qci, request.gbr_kbps, request.mbs_mode);
        fixed_values(self) == fixed_values(granted)
    }
}

/// Where the network accepts a bearer's datagrams.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct TunnelAddress {
    pub tunnel: SocketAddr,
    /// The tunnel's IPv6 address, if the network gave one in addition to an IPv4 address.
    pub second_address: Option<IpAddr>,
}

impl TunnelAddress {
    /// Chooses among the addresses that the network offers. Returns `None` if none of them is usable.
    pub fn choose(offered: impl Iterator<Item = SocketAddr>) -> Option<Self> {
        let canonical = offered.map(|at| SocketAddr::new(at.ip().to_canonical(), at.port()));
        let is_usable = |at: &SocketAddr| {
            !at.ip().is_unspecified() && !at.ip().is_multicast() && at.port() != 0
        };
        let (ipv4, ipv6): (Vec<_>, Vec<_>) =
            canonical.filter(is_usable).partition(SocketAddr::is_ipv4);
        let tunnel = *ipv4.first().or(ipv6.first())?;
        let second = ipv6.iter().find(|at| tunnel.is_ipv4() && at.port() == tunnel.port());
        Some(Self { tunnel, second_address: second.map(SocketAddr::ip) })
    }

    /// Returns the address for datagrams from `source`. An IPv6 source uses `second_address`, if there is one.
    fn for_source(self, source: Option<SocketAddr>) -> SocketAddr {
        let is_from_ipv6 = source.is_some_and(|source| source.is_ipv6());
        match self.second_address {
            Some(address) if is_from_ipv6 => SocketAddr::new(address, self.tunnel.port()),
            _ => self.tunnel,
        }
    }
}

/// A bearer that the network has activated. If the network refuses a modification, `request` keeps the last accepted
/// values, and so differs from the configuration.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub tmgi: Hex,
    #[serde(flatten)]
    pub address: TunnelAddress,
    pub frequency: Option<u32>,
    pub request: BearerRequest,
    /// The part of `request.mbs_area` that the MB-SMF has accepted, if that is not all of it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reduced_area: Option<MbsArea>,
}

impl BearerConfig {
    /// Returns the granted or configured TMGI, which is empty while the network has not allocated one.
    pub fn tmgi(&self) -> &[u8] {
        let granted = self.grant.as_ref().map(|grant| &grant.tmgi);
        granted.or(self.tmgi.as_ref()).map_or(&[], |tmgi| &tmgi.0)
    }

    /// Returns the destination of the bearer's MB2-U datagrams, once that is known.
    pub fn tunnel(&self) -> Option<SocketAddr> {
        let granted = self.grant.as_ref().map(|grant| grant.address.for_source(self.outer_source));
        granted.or_else(|| self.bmsc.as_ref()?.known_address())
    }

    /// Returns the table through which mb2u activates the bearer, or `None` if someone else activates it.
    pub fn link(&self) -> Option<LinkId> {
        let mb2c = self.mb2c.clone().map(|name| LinkId { protocol: Protocol::Mb2c, name });
        mb2c.or_else(|| Some(LinkId { protocol: Protocol::Mbsmf, name: self.mbsmf.clone()? }))
    }

    /// Whether the bearer can carry conversations: mb2u either need not activate it, or has done so.
    pub fn is_active(&self) -> bool {
        (self.mb2c.is_none() && self.mbsmf.is_none()) || self.grant.is_some()
    }

    pub fn mbs_area(&self) -> MbsArea {
        MbsArea::new(self.tracking_areas.clone(), self.cells.clone())
    }

    /// Whether the bearer has an area that its announcement can name.
    pub fn has_area_to_announce(&self) -> bool {
        !self.service_areas.is_empty() || self.mbsmf.is_some()
    }

    /// Returns `bmsc` if it is a host name, which must be looked up.
    pub fn named_host(&self) -> Option<&Host> {
        self.bmsc.as_ref().filter(|host| host.name().is_some())
    }

    pub fn request(&self) -> BearerRequest {
        BearerRequest {
            service_areas: if self.mb2c.is_some() { self.service_areas.clone() } else { vec![] },
            mbs_area: self.mbs_area(),
            mbs_mode: self.mbs_mode,
            qci: self.qci,
            gbr_kbps: self.gbr_kbps.unwrap_or(0),
            arp: self.arp,
            may_preempt: self.may_preempt,
            preemptable: self.preemptable,
        }
    }

    /// Returns this configuration with the values that the network has granted in place of the requested ones.
    pub fn as_granted(self: &Arc<Self>) -> Arc<Self> {
        let Some(Grant { request, frequency, reduced_area, .. }) = self.grant.as_deref() else {
            return self.clone();
        };
        let service_areas =
            if self.mb2c.is_some() { &request.service_areas } else { &self.service_areas };
        let reduced_area = reduced_area.as_ref().filter(|area| !area.is_empty());
        let MbsArea { tracking_areas, cells } = reduced_area.unwrap_or(&request.mbs_area).clone();
        Arc::new(Self {
            service_areas: service_areas.clone(),
            tracking_areas,
            cells,
            mbs_mode: request.mbs_mode,
            qci: request.qci,
            gbr_kbps: Some(request.gbr_kbps),
            frequency: self.frequency.or(*frequency),
            ..(**self).clone()
        })
    }

    /// Returns this configuration with a placeholder grant if it needs one, for offline work without a network. Each
    /// `number` gets its own TMGI and tunnel.
    pub fn with_placeholder_grant(&self, number: u16) -> Self {
        let [high, low] = number.to_be_bytes();
        let host = match self.outer_source {
            Some(SocketAddr::V6(_)) => std::net::Ipv6Addr::LOCALHOST.into(),
            _ => IpAddr::from([127, 0, 0, 1]),
        };
        let grant = |_| Grant {
            tmgi: Hex([0xff, high, low, 0x99, 0xf9, 0x07].into()),
            address: TunnelAddress {
                tunnel: SocketAddr::new(host, u16::MAX - number),
                second_address: None,
            },
            frequency: None,
            request: self.request(),
            reduced_area: None,
        };
        Self { grant: self.link().map(grant).map(Arc::new), ..self.clone() }
    }

    /// Whether a Map's Subchannel field includes the floor control SSRC. In 5G it always does.
    pub fn map_has_floor_ssrc(&self) -> bool {
        self.floor_ssrc_field || self.system == System::Mbs
    }

    pub fn late_entry_ms(&self, timers: &Timers) -> u32 {
        self.late_entry_ms.unwrap_or(timers.map_repeat_ms.max(self.join_ms.into()))
    }

    /// The interval between a flow's IR packets, in milliseconds.
    pub fn refresh_ms(&self) -> u32 {
        self.late_entry_ms.unwrap_or(u32::MAX).min(self.join_ms.into())
    }
}

fn address_with_any_port<'de, D: serde::Deserializer<'de>>(
    from: D,
) -> Result<Option<SocketAddr>, D::Error> {
    let parse = |text: String| {
        let without_port = text.parse().map(|address| SocketAddr::new(address, 0));
        without_port
            .or(text.parse())
            .map_err(|_| serde::de::Error::custom("write an IP address, with or without a port"))
    };
    Option::deserialize(from)?.map(parse).transpose()
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

fn yes() -> bool {
    true
}

/// Returns `N`. A serde default must be a function, and this one serves the `u8` fields.
fn small<const N: u8>() -> u8 {
    N
}

fn default_codec() -> Name {
    "AMR-WB/16000/1".into()
}
