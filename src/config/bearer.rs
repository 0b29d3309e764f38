//! A bearer's configuration, and what a BM-SC has granted for the bearer. The doc comments on the fields become the
//! descriptions in the API's OpenAPI document.

use super::Timers;
use super::model::{default_area, number};
use super::values::{Compression, Endpoint, Hex, Host, Multiplex, Name, PortRange, System};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

/// An MBMS bearer or 5G MBS session.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Bearer")]
pub(crate) struct BearerConfig {
    /// The bearer's TMGI (3 or 6 octets in hex), or its MBS Session ID. Required unless `mb2c` is set.
    pub tmgi: Option<Hex>,
    /// The address and port of the BM-SC or MB-UPF, to which the MB2-U datagrams are sent. Required unless `mb2c` is
    /// set.
    pub bmsc: Option<Host>,
    /// The name of the `[mb2c]` table of the BM-SC that activates the bearer, and supplies `tmgi` and `bmsc`.
    pub mb2c: Option<Name>,
    /// The bearer's MBMS service area IDs, used in its activation and in its announcement.
    #[serde(default)]
    pub service_areas: Vec<u16>,
    /// With `mb2c`, the bearer's allocation and retention priority (ARP), from 1 (highest) to 15 (lowest).
    #[serde(default = "small::<8>")]
    pub arp: u8,
    /// With `mb2c`, whether the bearer may pre-empt the radio resources of bearers with a lower ARP priority.
    #[serde(default)]
    pub may_preempt: bool,
    /// With `mb2c`, whether bearers with a higher ARP priority may pre-empt this bearer's radio resources.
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
    /// What the BM-SC has granted. Present only with `mb2c`, while the bearer is active.
    #[serde(skip)]
    pub grant: Option<Arc<Grant>>,
}

/// What a bearer with `mb2c` asks of the BM-SC.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct BearerRequest {
    pub service_areas: Vec<u16>,
    pub qci: u8,
    pub gbr_kbps: u32,
    pub arp: u8,
    pub may_preempt: bool,
    pub preemptable: bool,
}

/// A bearer that the BM-SC has activated. If the BM-SC refuses a modification, `request` keeps the last accepted
/// values, and so differs from the configuration.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub tmgi: Hex,
    pub tunnel: SocketAddr,
    /// The tunnel's IPv6 address, if the BM-SC gave one in addition to an IPv4 address.
    pub second_address: Option<IpAddr>,
    pub frequency: Option<u32>,
    pub request: BearerRequest,
}

impl Grant {
    /// Returns the tunnel's address for datagrams from `source`. An IPv6 source uses `second_address`, if there is one.
    fn tunnel_from(&self, source: Option<SocketAddr>) -> SocketAddr {
        let is_from_ipv6 = source.is_some_and(|source| source.is_ipv6());
        match self.second_address {
            Some(address) if is_from_ipv6 => SocketAddr::new(address, self.tunnel.port()),
            _ => self.tunnel,
        }
    }
}

impl BearerConfig {
    /// Returns the granted or configured TMGI, which is empty while the BM-SC has not allocated one.
    pub fn tmgi(&self) -> &[u8] {
        let granted = self.grant.as_ref().map(|grant| &grant.tmgi);
        granted.or(self.tmgi.as_ref()).map_or(&[], |tmgi| &tmgi.0)
    }

    /// Returns the destination of the bearer's MB2-U datagrams, once that is known.
    pub fn tunnel(&self) -> Option<SocketAddr> {
        let granted = self.grant.as_ref().map(|grant| grant.tunnel_from(self.outer_source));
        granted.or_else(|| self.bmsc.as_ref()?.known_address())
    }

    /// Whether the bearer can carry conversations: it either needs no activation by MB2-C, or has been activated.
    pub fn is_active(&self) -> bool {
        self.mb2c.is_none() || self.grant.is_some()
    }

    /// Returns `bmsc` if it is a host name, which must be looked up.
    pub fn named_host(&self) -> Option<&Host> {
        self.bmsc.as_ref().filter(|host| host.name().is_some())
    }

    pub fn request(&self) -> BearerRequest {
        BearerRequest {
            service_areas: self.service_areas.clone(),
            qci: self.qci,
            gbr_kbps: self.gbr_kbps.unwrap_or(0),
            arp: self.arp,
            may_preempt: self.may_preempt,
            preemptable: self.preemptable,
        }
    }

    /// Returns this configuration with the values that the BM-SC has granted in place of the requested ones.
    pub fn as_granted(self: &Arc<Self>) -> Arc<Self> {
        let Some(Grant { request, frequency, .. }) = self.grant.as_deref() else {
            return self.clone();
        };
        Arc::new(Self {
            service_areas: request.service_areas.clone(),
            qci: request.qci,
            gbr_kbps: Some(request.gbr_kbps),
            frequency: self.frequency.or(*frequency),
            ..(**self).clone()
        })
    }

    /// Returns this configuration with a placeholder grant if it has `mb2c`, for offline work without a BM-SC. Each
    /// `number` gets its own TMGI and tunnel.
    pub fn with_placeholder_grant(&self, number: u16) -> Self {
        let [high, low] = number.to_be_bytes();
        let host = match self.outer_source {
            Some(SocketAddr::V6(_)) => std::net::Ipv6Addr::LOCALHOST.into(),
            _ => IpAddr::from([127, 0, 0, 1]),
        };
        let grant = |_| Grant {
            tmgi: Hex([0xff, high, low, 0x99, 0xf9, 0x07].into()),
            tunnel: SocketAddr::new(host, u16::MAX - number),
            second_address: None,
            frequency: None,
            request: self.request(),
        };
        Self { grant: self.mb2c.as_ref().map(grant).map(Arc::new), ..self.clone() }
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
