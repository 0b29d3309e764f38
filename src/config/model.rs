//! Keys, calls and members, which are tables of the file and objects of the API. The comments on
//! the fields become the descriptions in its OpenAPI document.

use super::Members;
use super::key_file::KeyFile;
use super::listening::{ListeningFields, Tmgis};
use super::values::{Endpoint, Hex, Inlet, Name, RocMode, Secret, Sender};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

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

    /// Whether handsets would take this key for `old`, although it decrypts differently. They
    /// select a key by the MKI, or for a TS 33.180 key by the ID in it.
    pub fn is_mistaken_for(&self, old: &Self) -> bool {
        let has_same_material = self.master_key == old.master_key
            && self.master_salt == old.master_salt
            && self.key == old.key
            && self.rand == old.rand
            && self.cs_id() == old.cs_id();
        let identifier = self.mki.as_ref().or(self.id.as_ref());
        let has_same_identifier = identifier.is_some_and(|identifier| !identifier.0.is_empty())
            && identifier == old.mki.as_ref().or(old.id.as_ref());
        // The user is part of the derivation, and a stated MKI does not name them.
        let hides_new_user = self.mki.is_some() && self.user != old.user;
        has_same_identifier && (!has_same_material || hides_new_user)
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

/// A group call whose downlink the sidecar sends.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Call")]
pub(crate) struct CallConfig {
    /// The MCPTT group ID, a URI of at most 255 octets.
    pub group: Name,
    /// Where its RTP and RTCP arrive. With port 0, the sidecar chooses a port and keeps it.
    pub listen: Inlet,
    /// A port of its own for floor control, which may be 0 too. Default: none.
    pub floor_listen: Option<Inlet>,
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
    #[schemars(with = "BTreeMap<Name, MemberConfig>")]
    pub members: Members,
}

/// A member of a call who gets unicast while not listening to a bearer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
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
    /// Whether the member gets floor control by unicast even while they listen, as one who has no
    /// key for the floor control on the bearer must (TS 24.380 6.4.2).
    #[serde(default)]
    pub floor_unicast: bool,
    /// The area in which the member listens. With neither this nor `tmgis`, they get unicast
    /// unless the call is broadcast in all of its areas.
    pub area: Option<Name>,
    /// The TMGIs that the member listens to, as their reports give them. Default: any.
    #[serde(default)]
    #[schemars(with = "Vec<Hex>")]
    pub tmgis: Tmgis,
    /// Those that the member listened to, and has reported as about to be suspended.
    #[serde(default)]
    #[schemars(with = "Vec<Hex>")]
    pub suspended_tmgis: Tmgis,
    /// The member's ID as in Floor Taken, so that they do not get their own. Default: none.
    pub user: Option<Name>,
    /// The SSRC of the member's speech. Default: the one that Floor Taken gives for `user`.
    pub ssrc: Option<u32>,
    /// Once a report has changed where the member listens, what the server had written.
    #[serde(skip)]
    pub before_reports: Option<Arc<ListeningFields>>,
}

impl MemberConfig {
    pub fn listening_fields(&self) -> ListeningFields {
        ListeningFields {
            listening: self.listening,
            area: self.area.clone(),
            tmgis: self.tmgis.clone(),
            suspended_tmgis: self.suspended_tmgis.clone(),
        }
    }

    /// The member as the server or the file wrote them, without their handset's reports.
    pub fn as_written(&self) -> Self {
        let Some(written) = self.before_reports.clone() else { return self.clone() };
        let ListeningFields { listening, area, tmgis, suspended_tmgis } =
            Arc::unwrap_or_clone(written);
        Self { listening, area, tmgis, suspended_tmgis, before_reports: None, ..self.clone() }
    }
}

impl CallConfig {
    /// `listen` and `floor_listen`.
    pub fn inlets(&self) -> [Option<Inlet>; 2] {
        [Some(self.listen), self.floor_listen]
    }

    /// Whether a port is still to be chosen.
    pub fn lacks_port(&self) -> bool {
        self.inlets().iter().flatten().any(|inlet| inlet.address.port() == 0)
    }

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
        let media = ("listen", self.listen.address, from);
        let floor = self
            .floor_listen
            .map(|at| ("floor_listen", at.address, self.floor_from.unwrap_or(from)));
        std::iter::once(media).chain(floor.filter(|floor| (floor.1, floor.2) != (media.1, media.2)))
    }
}

pub(super) fn default_area() -> Name {
    "default".into()
}

fn default_areas() -> Vec<Name> {
    vec![default_area()]
}

pub(super) fn number<const N: u16>() -> u16 {
    N
}
