//! Keys, calls and members, which are both tables in the file and objects in the API. The doc comments on the fields
//! become the descriptions in the API's OpenAPI document.

use super::key_file::KeyFile;
use super::listening::{ListeningFields, Tmgis};
use super::values::{Endpoint, Hex, Inlet, Name, RocMode, Secret, Sender};
use super::{GeneralPurposeStatus, Members, Urgency};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

/// An SRTP key: either a master key and salt, or a TS 33.180 key from which mb2u derives them.
#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Key")]
pub(crate) struct KeyConfig {
    /// The SRTP master key: 16 octets in hex.
    #[serde(skip_serializing)]
    pub master_key: Option<Secret>,
    /// The SRTP master salt: 12 octets in hex.
    #[serde(skip_serializing)]
    pub master_salt: Option<Secret>,
    /// A TS 33.180 key, such as a GMK, CSK or MuSiK: 16 or 32 octets in hex.
    #[serde(skip_serializing)]
    pub key: Option<Secret>,
    /// The MIKEY RAND that was delivered with `key`, in hex.
    #[serde(skip_serializing)]
    pub rand: Option<Secret>,
    /// The ID of `key`: 4 octets in hex. Its first digit gives the kind of key.
    pub id: Option<Hex>,
    /// The crypto session ID (CS-ID) for the key derivation. Default: set by the kind of key that `id` indicates.
    pub cs_id: Option<u8>,
    /// For a GMK, the URI of the user whose group user key ID (GUK-ID) the packets carry.
    pub user: Option<String>,
    /// The master key identifier (MKI), in hex. Default: none for a master key; for a TS 33.180 key, `id` followed by
    /// the GUK-ID if `user` is set.
    pub mki: Option<Hex>,
    /// Whether each SRTP packet carries its rollover counter (`carried`, RFC 4771) or not (`implied`).
    #[serde(default)]
    pub roc: RocMode,
    /// The key file that holds the remaining fields, until that file has been read.
    #[serde(skip)]
    pub unread: Option<Box<KeyFile>>,
}

impl KeyConfig {
    /// Returns `id` as a number, or `None` if it is missing or does not have four octets.
    pub fn id_number(&self) -> Option<u32> {
        let Hex(id) = self.id.as_ref()?;
        let octets = <[u8; 4]>::try_from(&id[..]).ok()?;
        Some(u32::from_be_bytes(octets))
    }

    /// Whether handsets would mistake this key for `old`, although it decrypts differently. Handsets select a key by
    /// the MKI or, for a TS 33.180 key, by the key ID within the MKI.
    pub fn is_mistaken_for(&self, old: &Self) -> bool {
        let has_same_material = self.master_key == old.master_key
            && self.master_salt == old.master_salt
            && self.key == old.key
            && self.rand == old.rand
            && self.cs_id() == old.cs_id();
        let identifier = self.mki.as_ref().or(self.id.as_ref());
        let has_same_identifier = identifier.is_some_and(|identifier| !identifier.0.is_empty())
            && identifier == old.mki.as_ref().or(old.id.as_ref());
        // The user is an input of the key derivation, but an explicit MKI does not identify the user.
        let hides_new_user = self.mki.is_some() && self.user != old.user;
        has_same_identifier && (!has_same_material || hides_new_user)
    }

    /// Returns a warning if the key's settings are unsafe.
    pub fn warning(&self) -> Option<&'static str> {
        (self.roc == RocMode::Implied).then_some(
            "with roc = \"implied\", nonces can repeat after a restart; \
            replace the key at every start",
        )
    }

    /// Returns the explicit CS-ID, or else the one for the kind of key, which the top four bits of the ID give.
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
    /// The address and port on which the call's RTP and RTCP arrive. With port 0, the sidecar chooses a port and keeps
    /// it.
    pub listen: Inlet,
    /// A separate address and port on which floor control arrives. Its port may also be 0. Default: none.
    pub floor_listen: Option<Inlet>,
    /// The sender whose packets the call accepts: an address with or without a port, or `any`. Required unless `listen`
    /// is a loopback address.
    pub from: Option<Sender>,
    /// The sender whose packets are accepted on `floor_listen`. Default: `from`, with either its port or the next one
    /// up.
    pub floor_from: Option<Sender>,
    /// The areas in which the call is broadcast, as named by the bearers' `area`. The call has one conversation in each
    /// area.
    #[serde(default = "default_areas")]
    pub areas: Vec<Name>,
    /// The name of the key that encrypts the call's RTP. Default: none, and media passes through unchanged.
    pub media_key: Option<Name>,
    /// The name of the key that protects floor control arriving from the server (SPK). Default: none.
    pub floor_key_in: Option<Name>,
    /// The name of the key that protects floor control on the bearer (MuSiK or MKFC). Default: none.
    pub floor_key_out: Option<Name>,
    /// The bit rate of everything after the RTP header in the arriving packets, in kbit/s. Used for admission control.
    #[serde(default = "number::<24>")]
    pub payload_kbps: u16,
    /// The interval between the call's RTP packets, in milliseconds. Used for admission control.
    #[serde(default = "number::<20>")]
    pub packet_ms: u16,
    /// The QCIs of the bearers that the call may use, in order of preference. Default: any.
    #[serde(default)]
    pub qci: Vec<u8>,
    /// The call's pre-emption priority, 0 to 255. When capacity is short, the higher priority wins. Emergency and
    /// imminent peril calls win over any priority.
    #[serde(default)]
    pub priority: u8,
    /// The call's urgency, as the server knows it from signalling. A conversation has this urgency, or the one that
    /// floor control indicates if that is higher.
    #[serde(default)]
    pub urgency: Urgency,
    /// The call is broadcast in an area only while at least this many of its members are in that area's coverage. An
    /// emergency is broadcast regardless.
    #[serde(default)]
    pub min_listeners: u16,
    /// The call's session identity, exactly as handsets give it in a listening report's `session-id`. It lets a report
    /// that is posted for a user find this call. Default: none.
    pub session_id: Option<Name>,
    /// The source address and port of unicast to the call's members. It may equal `listen`. Default: any port.
    pub unicast_from: Option<Endpoint>,
    /// The source address and port of unicast floor control to the call's members. Default: `unicast_from`.
    pub unicast_floor_from: Option<Endpoint>,
    /// The DSCP of unicast to the call's members, 0 to 63.
    #[serde(default)]
    pub unicast_dscp: u8,
    /// The members who may need unicast, by name.
    #[serde(default)]
    #[schemars(with = "BTreeMap<Name, MemberConfig>")]
    pub members: Members,
}

/// A member of a call who gets unicast while not listening to a bearer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Member")]
pub(crate) struct MemberConfig {
    /// The address and port to which the member's unicast media is sent.
    pub media: Endpoint,
    /// The address and port to which the member's unicast floor control is sent. Default: `media`.
    pub floor: Option<Endpoint>,
    /// The name of the key that protects the member's unicast floor control (CSK). Default: none.
    pub floor_key: Option<Name>,
    /// The SSRC in the header of the member's unicast floor control. Default: the SSRC that it arrived with.
    pub floor_ssrc: Option<u32>,
    /// Whether the member is listening to a bearer. If so, they get unicast only while the call is not broadcast to
    /// them.
    #[serde(default)]
    pub listening: bool,
    /// Whether the member gets floor control by unicast even while listening to a bearer. A member who lacks the key
    /// for floor control on the bearer needs this (TS 24.380 6.4.2).
    #[serde(default)]
    pub floor_unicast: bool,
    /// The area in which the member is listening. With neither this nor `tmgis`, the member gets unicast unless the
    /// call is broadcast in all of its areas.
    pub area: Option<Name>,
    /// The TMGIs that the member is listening to, as set by the handset's listening reports. Default: any.
    #[serde(default)]
    #[schemars(with = "Vec<Hex>")]
    pub tmgis: Tmgis,
    /// The TMGIs that the member was listening to, and that the handset has reported as about to be suspended.
    #[serde(default)]
    #[schemars(with = "Vec<Hex>")]
    pub suspended_tmgis: Tmgis,
    /// The member's MCPTT user ID, exactly as in Floor Taken. With it, the user's listening reports apply to this
    /// member, and a member who talks is not sent their own speech or Floor Taken. Default: none.
    pub user: Option<Name>,
    /// The SSRC of the member's speech. Default: the one that Floor Taken gives for `user`.
    pub ssrc: Option<u32>,
    /// The listening fields as the server wrote them. Present once a listening report has changed them.
    #[serde(skip)]
    pub before_reports: Option<Arc<ListeningFields>>,
    /// Where the member's handset hears the general purpose subchannel, once it has reported that. For a member with a
    /// `user`, this is a copy of the user's status.
    #[serde(skip)]
    pub general_purpose: Option<Arc<GeneralPurposeStatus>>,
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

    /// Returns the member as the server or the file wrote it, without the changes made by listening reports.
    pub fn as_written(&self) -> Self {
        let unreported = Self { before_reports: None, general_purpose: None, ..self.clone() };
        let Some(written) = self.before_reports.clone() else { return unreported };
        let ListeningFields { listening, area, tmgis, suspended_tmgis } =
            Arc::unwrap_or_clone(written);
        Self { listening, area, tmgis, suspended_tmgis, ..unreported }
    }
}

impl CallConfig {
    /// Returns `listen` and `floor_listen`.
    pub fn listen_addresses(&self) -> [Option<Inlet>; 2] {
        [Some(self.listen), self.floor_listen]
    }

    /// Whether the sidecar still has to choose a port for the call.
    pub fn lacks_port(&self) -> bool {
        self.listen_addresses().iter().flatten().any(|inlet| inlet.address.port() == 0)
    }

    /// Returns the configured source addresses of unicast: first for media, then for floor control.
    pub fn unicast_sources(&self) -> [Option<SocketAddr>; 2] {
        [self.unicast_from, self.unicast_floor_from.or(self.unicast_from)]
            .map(|source| source.map(|Endpoint(address)| address))
    }

    /// Returns the address of the socket that sends from `source`. That is the call's wildcard listening address if one
    /// covers `source`, and otherwise `source` itself.
    pub fn socket_for(&self, source: SocketAddr) -> SocketAddr {
        let covers = |at: &SocketAddr| {
            at.port() == source.port()
                && at.ip().is_unspecified()
                && (at.is_ipv6() || source.is_ipv4())
        };
        self.ports().map(|(_, at, _)| at).find(covers).unwrap_or(source)
    }

    /// Returns each address that the call binds, with its field's name. An address may appear twice.
    pub fn sockets(&self) -> impl Iterator<Item = (&'static str, SocketAddr)> {
        let sources =
            ["unicast_from", "unicast_floor_from"].into_iter().zip(self.unicast_sources());
        let sources = sources.filter_map(|(field, source)| Some((field, self.socket_for(source?))));
        self.ports().map(|(field, at, _)| (field, at)).chain(sources)
    }

    /// Returns each address that the call listens on, with its field's name and its permitted sender.
    pub fn ports(&self) -> impl Iterator<Item = (&'static str, SocketAddr, Sender)> {
        let from = self.from.unwrap_or(Sender::Any);
        let media = ("listen", self.listen.address, from);
        let floor_from = self.floor_from.unwrap_or(from);
        // `floor_listen` is left out if it has the same address and sender as `listen`.
        let floor = self
            .floor_listen
            .filter(|floor| floor.address != self.listen.address || floor_from != from)
            .map(|floor| ("floor_listen", floor.address, floor_from));
        std::iter::once(media).chain(floor)
    }
}

pub(super) fn default_area() -> Name {
    "default".into()
}

fn default_areas() -> Vec<Name> {
    vec![default_area()]
}

/// Returns `N`. A serde default must be a function, and this one serves the `u16` fields.
pub(super) fn number<const N: u16>() -> u16 {
    N
}
