//! A bearer's table, and what a BM-SC has granted for it. The comments on the fields become the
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
    /// The TMGI, 3 or 6 octets, or the MBS Session ID. Required without `mb2c`.
    pub tmgi: Option<Hex>,
    /// Where its MB2-U datagrams go. Required without `mb2c`.
    pub bmsc: Option<Host>,
    /// The `[mb2c]` table of the BM-SC that activates it, and gives `tmgi` and `bmsc`.
    pub mb2c: Option<Name>,
    /// Its MBMS service area IDs, for the activation and the announcement.
    #[serde(default)]
    pub service_areas: Vec<u16>,
    /// With `mb2c`, the allocation and retention priority, from 1, the highest, to 15.
    #[serde(default = "small::<8>")]
    pub arp: u8,
    /// With `mb2c`, whether it may take the radio resources of a lower `arp`.
    #[serde(default)]
    pub may_preempt: bool,
    /// With `mb2c`, whether a higher `arp` may take its own.
    #[serde(default = "yes")]
    pub preemptable: bool,
    /// The radio frequency in the announcement. Default: the BM-SC's, or none.
    pub frequency: Option<u32>,
    /// The speech codec in the announcement, as in SDP's `rtpmap`.
    #[serde(default = "default_codec")]
    pub codec: Name,
    /// Its RTP payload type there.
    #[serde(default = "small::<96>")]
    pub payload_type: u8,
    /// Its parameters there, as in SDP's `fmtp`. Default: none.
    pub fmtp: Option<Name>,
    /// The inner source address, which sets the inner IP version.
    pub source: IpAddr,
    /// The address and port of the general purpose subchannel.
    pub general_purpose: Endpoint,
    /// The SSRC of Map, Unmap and Paging.
    pub general_purpose_ssrc: u32,
    /// The inner destination of conversations.
    pub subchannel_address: IpAddr,
    /// The ports that conversations take.
    pub subchannel_ports: PortRange,
    /// A conversation in this area may take any of its bearers.
    #[serde(default = "default_area")]
    pub area: Name,
    /// MBMS or 5G MBS.
    #[serde(default)]
    pub system: System,
    /// Floor control on the media port (RFC 5761).
    #[serde(default)]
    pub rtcp_mux: bool,
    /// Which ports all conversations share.
    #[serde(default)]
    pub multiplex: Multiplex,
    /// Whether each conversation's floor control has an SSRC of its own, which the Map gives. If
    /// not, it has the general purpose SSRC, and only a 5G Map gives that.
    #[serde(default = "yes")]
    pub floor_ssrc_field: bool,
    /// The number of the audio m-line in the announcement.
    #[serde(default = "small::<1>")]
    pub audio_m_line: u8,
    /// The number of the floor control m-line. Sent as 0 with `rtcp_mux`.
    #[serde(default = "small::<2>")]
    pub floor_m_line: u8,
    /// Who compresses.
    #[serde(default)]
    pub compression: Compression,
    /// MAX_CID, 0 to 16383.
    #[serde(default = "number::<15>")]
    pub max_cid: u16,
    /// A handset that tunes in can hear all speech sent from this much later. Default: the longer of
    /// `join_ms` and `map_repeat_ms`.
    pub late_entry_ms: Option<u32>,
    /// Whether the Maps that are due share a datagram.
    #[serde(default)]
    pub bundle_maps: bool,
    /// A handset that tunes in has a ROHC context within this time.
    #[serde(default = "number::<300>")]
    pub join_ms: u16,
    /// A flow that loses this many packets in a row loses no further one.
    #[serde(default = "small::<3>")]
    pub loss_burst: u8,
    /// A UDP checksum in inner IPv4. Inner IPv6 always has one.
    #[serde(default)]
    pub udp_checksum: bool,
    /// The MTU of the path to the BM-SC.
    #[serde(default = "number::<1500>")]
    pub mtu: u16,
    /// The DSCP of the MB2-U datagrams, 0 to 63.
    #[serde(default)]
    pub dscp: u8,
    /// The source address of the MB2-U datagrams, and their port unless it is 0. Default: by route.
    #[serde(default, deserialize_with = "address_with_any_port")]
    pub outer_source: Option<SocketAddr>,
    /// The key of Map, Unmap and Paging (MSCCK). Default: none.
    pub control_key: Option<Name>,
    /// The guaranteed bit rate. Default: no limit.
    pub gbr_kbps: Option<u32>,
    /// The QCI or 5QI.
    #[serde(default = "small::<65>")]
    pub qci: u8,
    /// With `mb2c`, while it is active.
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

/// A bearer that the BM-SC has activated. After a refusal, `request` lags behind the table.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub tmgi: Hex,
    pub tunnel: SocketAddr,
    /// The tunnel's IPv6 address, if it has that besides an IPv4 one.
    pub second_address: Option<IpAddr>,
    pub frequency: Option<u32>,
    pub request: BearerRequest,
}

impl Grant {
    fn tunnel_from(&self, source: Option<SocketAddr>) -> SocketAddr {
        let second = self.second_address.filter(|_| source.is_some_and(|it| it.is_ipv6()));
        second.map_or(self.tunnel, |address| (address, self.tunnel.port()).into())
    }
}

impl BearerConfig {
    /// Empty while the BM-SC has given none.
    pub fn tmgi(&self) -> &[u8] {
        let granted = self.grant.as_ref().map(|grant| &grant.tmgi);
        granted.or(self.tmgi.as_ref()).map_or(&[], |tmgi| &tmgi.0)
    }

    /// Where its datagrams go, once that is known.
    pub fn tunnel(&self) -> Option<SocketAddr> {
        let granted = self.grant.as_ref().map(|grant| grant.tunnel_from(self.outer_source));
        granted.or_else(|| self.bmsc.as_ref()?.known_address())
    }

    /// Whether it can carry conversations.
    pub fn is_active(&self) -> bool {
        self.mb2c.is_none() || self.grant.is_some()
    }

    /// `bmsc`, if that has to be looked up.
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

    /// With what has been granted in place of what is asked for.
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

    /// As if it had been granted, for work that has no BM-SC. Each `number` gets its own tunnel.
    pub fn with_stand_in_grant(&self, number: u16) -> Self {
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

    /// Whether a Map's Subchannel field has the floor control SSRC. In 5G it always does.
    pub fn map_has_floor_ssrc(&self) -> bool {
        self.floor_ssrc_field || self.system == System::Mbs
    }

    pub fn late_entry_ms(&self, timers: &Timers) -> u32 {
        self.late_entry_ms.unwrap_or(timers.map_repeat_ms.max(self.join_ms.into()))
    }

    /// The time between a flow's IRs.
    pub fn refresh_ms(&self) -> u32 {
        self.late_entry_ms.unwrap_or(u32::MAX).min(self.join_ms.into())
    }
}

fn address_with_any_port<'de, D: serde::Deserializer<'de>>(
    from: D,
) -> Result<Option<SocketAddr>, D::Error> {
    let parse = |text: String| {
        let alone = text.parse().map(|address| SocketAddr::new(address, 0));
        alone
            .or(text.parse())
            .map_err(|_| serde::de::Error::custom("write an address, with or without a port"))
    };
    Option::deserialize(from)?.map(parse).transpose()
}

fn yes() -> bool {
    true
}

fn small<const N: u8>() -> u8 {
    N
}

fn default_codec() -> Name {
    "AMR-WB/16000/1".into()
}
