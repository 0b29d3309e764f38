//! The tables of the file, which are also the objects of the API. The comments on the fields
//! become the descriptions in its OpenAPI document.

use super::key_file::KeyFile;
use super::values::{
    Compression, Endpoint, Hex, Host, Multiplex, Name, PortRange, RocMode, Secret, Sender, System,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Runtime {
    pub workers: Option<usize>,
    pub cores: Option<Vec<usize>>,
    pub batch_us: u32,
    pub stale_ms: u32,
    pub state_dir: Option<PathBuf>,
    pub control_socket: Option<PathBuf>,
    pub metrics: Option<Endpoint>,
    pub xdp_interface: Option<String>,
}

impl Default for Runtime {
    fn default() -> Self {
        Self {
            workers: None,
            cores: None,
            batch_us: 2000,
            stale_ms: 1000,
            state_dir: None,
            control_socket: None,
            metrics: None,
            xdp_interface: None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Timers {
    pub map_repeat_ms: u32,
    pub silence_ms: u32,
    pub unmap_repeat_ms: u32,
    pub unmap_repeats: u8,
    pub floor_repeats: u8,
    pub floor_repeat_ms: u32,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            map_repeat_ms: 500,
            silence_ms: 30_000,
            unmap_repeat_ms: 200,
            unmap_repeats: 3,
            floor_repeats: 0,
            floor_repeat_ms: 100,
        }
    }
}

/// SRTP master values, or a TS 33.180 key from which they derive.
#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Key")]
pub(crate) struct KeyConfig {
    /// The SRTP master key, 16 octets.
    #[serde(skip_serializing)]
    pub master_key: Option<Secret>,
    /// The SRTP master salt, 12 octets.
    #[serde(skip_serializing)]
    pub master_salt: Option<Secret>,
    /// A TS 33.180 key, 16 or 32 octets.
    #[serde(skip_serializing)]
    pub key: Option<Secret>,
    /// The MIKEY RAND that came with `key`.
    #[serde(skip_serializing)]
    pub rand: Option<Secret>,
    /// The ID of `key`, 4 octets.
    pub id: Option<Hex>,
    /// The CS-ID. Default: by the kind of key that `id` names.
    pub cs_id: Option<u8>,
    /// For a GMK, the URI of the user whose GUK-ID the packets carry.
    pub user: Option<String>,
    /// The master key identifier. Default: none, or the IDs of `key`.
    pub mki: Option<Hex>,
    /// Whether SRTP carries its rollover counter (RFC 4771).
    #[serde(default)]
    pub roc: RocMode,
    /// Where the rest is, until that has been read.
    #[serde(skip)]
    pub unread: Option<Box<KeyFile>>,
}

impl KeyConfig {
    pub fn id_number(&self) -> Option<u32> {
        Some(u32::from_be_bytes((*self.id.as_ref()?.0).try_into().ok()?))
    }

    /// What whoever uses this key should know.
    pub fn warning(&self) -> Option<&'static str> {
        (self.roc == RocMode::Implied).then_some("with roc = \"implied\", nonces can repeat after a restart; replace the key at every start")
    }

    /// The top four bits of an ID give the kind of key.
    pub fn cs_id(&self) -> Option<u8> {
        self.cs_id.or(match self.id_number()? >> 28 {
            0 => Some(4),     // GMK
            2 | 3 => Some(6), // CSK, SPK
            6 => Some(7),     // MuSiK
            _ => None,
        })
    }
}

/// An activated MBMS bearer or 5G MBS session.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Bearer")]
pub(crate) struct BearerConfig {
    /// The TMGI, 3 or 6 octets, or the MBS Session ID.
    pub tmgi: Hex,
    /// Where its MB2-U datagrams go.
    pub bmsc: Host,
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
    /// Whether the Subchannel field has the floor SSRC.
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
}

/// A group call whose downlink the sidecar sends.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Call")]
pub(crate) struct CallConfig {
    /// The MCPTT group ID, a URI of at most 255 octets.
    pub group: Name,
    /// Where its RTP and RTCP arrive.
    pub listen: Endpoint,
    /// A port of its own for floor control. Default: none.
    pub floor_listen: Option<Endpoint>,
    /// Who sends to it. Required beyond loopback.
    pub from: Option<Sender>,
    /// Who sends to `floor_listen`. Default: `from`, on its port or the next.
    pub floor_from: Option<Sender>,
    /// It has one conversation in each.
    #[serde(default = "default_areas")]
    pub areas: Vec<Name>,
    /// Encrypts its RTP. Default: none, and media passes untouched.
    pub media_key: Option<Name>,
    /// The key under which floor control arrives (SPK). Default: none.
    pub floor_key_in: Option<Name>,
    /// The key of floor control on the bearer (MuSiK or MKFC). Default: none.
    pub floor_key_out: Option<Name>,
    /// The rate of what follows the RTP header as it arrives, for admission.
    #[serde(default = "number::<24>")]
    pub payload_kbps: u16,
    /// The time between its RTP packets, for admission.
    #[serde(default = "number::<20>")]
    pub packet_ms: u16,
    /// The QCIs that suit it, best first. Default: any.
    #[serde(default)]
    pub qci: Vec<u8>,
    /// With no room for all, the higher wins. Emergency and imminent peril win over any.
    #[serde(default)]
    pub priority: u8,
    /// Where its members' unicast leaves from. It may be `listen`. Default: any port.
    pub unicast_from: Option<Endpoint>,
    /// The same for their floor control. Default: `unicast_from`.
    pub unicast_floor_from: Option<Endpoint>,
    /// The DSCP of that unicast, 0 to 63.
    #[serde(default)]
    pub unicast_dscp: u8,
    /// Those who may need unicast.
    #[serde(default)]
    pub members: BTreeMap<Name, MemberConfig>,
}

/// A member of a call who gets unicast while not listening to a bearer.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Member")]
pub(crate) struct MemberConfig {
    /// Where the member's media goes.
    pub media: Endpoint,
    /// Where the member's floor control goes. Default: `media`.
    pub floor: Option<Endpoint>,
    /// The key of that floor control (CSK). Default: none.
    pub floor_key: Option<Name>,
    /// The SSRC in the header of that floor control. Default: as it arrived.
    pub floor_ssrc: Option<u32>,
    /// Whether the member hears the bearer.
    #[serde(default)]
    pub listening: bool,
    /// The area in which the member listens. Default: any of the call's.
    pub area: Option<Name>,
    /// The member's ID as in Floor Taken, so that they do not get their own. Default: none.
    pub user: Option<Name>,
    /// The SSRC of the member's speech. Default: the one that Floor Taken gives for `user`.
    pub ssrc: Option<u32>,
}

impl BearerConfig {
    pub fn late_entry_ms(&self, timers: &Timers) -> u32 {
        self.late_entry_ms.unwrap_or(timers.map_repeat_ms.max(self.join_ms.into()))
    }

    /// The time between a flow's IRs.
    pub fn refresh_ms(&self) -> u32 {
        self.late_entry_ms.unwrap_or(u32::MAX).min(self.join_ms.into())
    }
}

impl CallConfig {
    /// For media and then floor control, where unicast leaves from, if that is set.
    pub fn unicast_sources(&self) -> [Option<SocketAddr>; 2] {
        [self.unicast_from, self.unicast_floor_from.or(self.unicast_from)].map(|it| Some(it?.0))
    }

    /// The address to bind for sending from `source`: a wildcard port of its own may have it.
    pub fn socket_for(&self, source: SocketAddr) -> SocketAddr {
        let covers = |at: &SocketAddr| {
            at.port() == source.port()
                && at.ip().is_unspecified()
                && (at.is_ipv6() || source.is_ipv4())
        };
        self.ports().map(|(_, at, _)| at).find(covers).unwrap_or(source)
    }

    /// Each address that it binds, with its field's name. One may come twice.
    pub fn sockets(&self) -> impl Iterator<Item = (&'static str, SocketAddr)> {
        let sources =
            ["unicast_from", "unicast_floor_from"].into_iter().zip(self.unicast_sources());
        let sources = sources.filter_map(|(field, it)| Some((field, self.socket_for(it?))));
        self.ports().map(|(field, at, _)| (field, at)).chain(sources)
    }

    /// Each port that it listens on, with its field's name and who may send to it.
    pub fn ports(&self) -> impl Iterator<Item = (&'static str, SocketAddr, Sender)> {
        let from = self.from.unwrap_or(Sender::Any);
        let media = ("listen", self.listen.0, from);
        let floor =
            self.floor_listen.map(|at| ("floor_listen", at.0, self.floor_from.unwrap_or(from)));
        std::iter::once(media).chain(floor.filter(|floor| (floor.1, floor.2) != (media.1, media.2)))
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

fn default_area() -> Name {
    "default".into()
}

fn default_areas() -> Vec<Name> {
    vec![default_area()]
}

fn yes() -> bool {
    true
}

fn small<const N: u8>() -> u8 {
    N
}

fn number<const N: u16>() -> u16 {
    N
}
