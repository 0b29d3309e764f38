//! An object of the catalog (a key, bearer or call), with the keys that it refers to and the resources that it claims
//! exclusively.

use super::error::from_value;
use super::values::{Compression, Hex, Name, Sender};
use super::{BearerConfig, CallConfig, KeyConfig, Problem};
use serde::Serialize;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

/// The kinds of object, in dependency order: each may depend only on earlier kinds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Key,
    Bearer,
    Call,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Key, Self::Bearer, Self::Call];

    pub fn plural(self) -> &'static str {
        ["keys", "bearers", "calls"][self as usize]
    }

    pub fn of_collection(plural: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.plural() == plural)
    }

    pub fn singular(self) -> &'static str {
        self.plural().trim_end_matches('s')
    }
}

#[derive(Clone, PartialEq, Serialize)]
#[serde(untagged)]
pub(crate) enum Object {
    Key(Arc<KeyConfig>),
    Bearer(Arc<BearerConfig>),
    Call(Arc<CallConfig>),
}

/// A resource that only one object may have.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Claim {
    /// A call's listening address, for one sender. The port comes first, so that one port's claims sort together.
    Route { port: u16, address: IpAddr, from: Sender },
    /// A call's group ID within one area.
    Group { area: Name, group: Name },
    /// A bearer's TMGI within its area.
    Tmgi { area: Name, tmgi: Hex },
    /// The destination of a bearer whose headers mb2u compresses.
    RohcChannel(SocketAddr),
}

impl Claim {
    /// Returns the error message for a claim that `owner` already holds.
    pub fn conflict_message(&self, owner: &str) -> String {
        match self {
            Self::Route { .. } => format!(
                "call {owner:?} has this port and sender; change the port, or give the two calls different \
                 values of `from`"
            ),
            Self::Group { area, .. } => format!(
                "call {owner:?} has this group in area {area:?}, and handsets could not tell the two calls apart"
            ),
            Self::Tmgi { area, .. } => {
                format!(
                    "bearer {owner:?} has this TMGI in area {area:?}; give each bearer its own TMGI"
                )
            }
            Self::RohcChannel(_) => format!(
                "bearer {owner:?} sends to the same address and port, so their ROHC CIDs would clash; \
                 give each bearer its own port"
            ),
        }
    }
}

impl Object {
    pub fn parse(kind: Kind, value: &serde_json::Value) -> Result<Self, Problem> {
        match kind {
            Kind::Key => from_value(value).map(Self::Key),
            Kind::Bearer => from_value(value).map(Self::Bearer),
            Kind::Call => from_value(value).map(Self::Call),
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Key(_) => Kind::Key,
            Self::Bearer(_) => Kind::Bearer,
            Self::Call(_) => Kind::Call,
        }
    }

    /// Returns the keys that the object refers to, each with its field's name. The keys of a call's members are not
    /// included.
    pub fn keys(&self) -> impl Iterator<Item = (&'static str, &Name)> {
        let fields = match self {
            Self::Key(_) => vec![],
            Self::Bearer(bearer) => vec![("control_key", &bearer.control_key)],
            Self::Call(call) => vec![
                ("media_key", &call.media_key),
                ("floor_key_in", &call.floor_key_in),
                ("floor_key_out", &call.floor_key_out),
            ],
        };
        fields.into_iter().filter_map(|(field, key)| Some((field, key.as_ref()?)))
    }

    pub fn as_call(&self) -> Option<&Arc<CallConfig>> {
        match self {
            Self::Call(call) => Some(call),
            _ => None,
        }
    }

    pub fn as_bearer(&self) -> Option<&Arc<BearerConfig>> {
        match self {
            Self::Bearer(bearer) => Some(bearer),
            _ => None,
        }
    }

    /// Returns the resources that the object claims, each with the name of the field that sets it.
    pub(super) fn claims(&self) -> Vec<(&'static str, Claim)> {
        match self {
            Self::Key(_) => vec![],
            Self::Bearer(bearer) => {
                let mut claims = Vec::new();
                if bearer.is_active() {
                    let tmgi = Hex(bearer.tmgi().into());
                    claims.push(("tmgi", Claim::Tmgi { area: bearer.area.clone(), tmgi }));
                }
                if bearer.compression == Compression::Rohc
                    && let Some(bmsc) = bearer.tunnel()
                {
                    claims.push(("bmsc", Claim::RohcChannel(bmsc)));
                }
                claims
            }
            Self::Call(call) => {
                let route = |(field, at, from): (_, SocketAddr, _)| {
                    (field, Claim::Route { port: at.port(), address: at.ip(), from })
                };
                let group = |area: &Name| {
                    ("group", Claim::Group { area: area.clone(), group: call.group.clone() })
                };
                // Port 0 claims nothing, because the sidecar has yet to choose the port.
                let ports = call.ports().filter(|(_, at, _)| at.port() != 0);
                ports.map(route).chain(call.areas.iter().map(group)).collect()
            }
        }
    }
}

/// One step in turning one valid catalog into another.
#[derive(Clone)]
pub(crate) enum Change {
    Put(Name, Object),
    /// A new version of a call that differs from the previous one only in its members.
    Members(Name, Arc<CallConfig>),
    Remove(Kind, Name),
}

impl Change {
    pub fn subject(&self) -> (Kind, &Name) {
        match self {
            Self::Put(name, object) => (object.kind(), name),
            Self::Members(name, _) => (Kind::Call, name),
            Self::Remove(kind, name) => (*kind, name),
        }
    }
}
