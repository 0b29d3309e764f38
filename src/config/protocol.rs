//! The protocols over which mb2u activates bearers, and the tables of the configuration file that describe their peers.

use super::{Mb2cConfig, MbsmfConfig, Name, Problem, from_value};
use serde::Serialize;
use serde_json::Value;
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::sync::Arc;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Protocol {
    /// Diameter to a BM-SC, for LTE.
    Mb2c,
    /// HTTP/2 to an MB-SMF or a NEF, for 5G.
    Mbsmf,
}

impl Protocol {
    pub const ALL: [Self; 2] = [Self::Mb2c, Self::Mbsmf];

    /// The name of the protocol's tables in the file, and of the bearer's setting that refers to one.
    pub fn key(self) -> &'static str {
        match self {
            Self::Mb2c => "mb2c",
            Self::Mbsmf => "mbsmf",
        }
    }

    /// What messages call the node that grants the bearers.
    pub fn node(self) -> &'static str {
        match self {
            Self::Mb2c => "BM-SC",
            Self::Mbsmf => "MB-SMF",
        }
    }
}

/// Names an `[mb2c]` or `[mbsmf]` table.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LinkId {
    pub protocol: Protocol,
    pub name: Name,
}

impl LinkId {
    /// Returns the table's name if the table is of this protocol.
    pub fn name_if(&self, protocol: Protocol) -> Option<Name> {
        (self.protocol == protocol).then(|| self.name.clone())
    }
}

impl Display for LinkId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}.{}", self.protocol.key(), self.name)
    }
}

/// The contents of an `[mb2c]` or `[mbsmf]` table.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(untagged)]
pub(crate) enum LinkConfig {
    Mb2c(Arc<Mb2cConfig>),
    Mbsmf(Arc<MbsmfConfig>),
}

pub(crate) type LinkConfigs = BTreeMap<LinkId, LinkConfig>;

impl LinkConfig {
    pub fn parse(protocol: Protocol, table: &Value) -> Result<Self, Problem> {
        Ok(match protocol {
            Protocol::Mb2c => Self::Mb2c(Arc::new(from_value(table)?)),
            Protocol::Mbsmf => Self::Mbsmf(Arc::new(from_value(table)?)),
        })
    }

    /// Finds a reason why two tables cannot both exist. Returns the name of this table's conflicting setting, and an
    /// explanation that the caller puts after the name of `other`.
    pub(super) fn conflict_with(&self, other: &Self) -> Option<(&'static str, &'static str)> {
        match (self, other) {
            // RFC 6733 5.6 allows only one connection between two Diameter nodes.
            (Self::Mb2c(own), Self::Mb2c(other))
                if other.origin_host.eq_ignore_ascii_case(&own.origin_host)
                    && other.peer.iter().any(|peer| own.peer.contains(peer)) =>
            {
                let remedy = "uses the same origin_host with the same peer, and a peer accepts only one connection \
                    per host; give each table its own origin_host";
                Some(("origin_host", remedy))
            }
            (Self::Mbsmf(own), Self::Mbsmf(other))
                if own.notify_listen.is_some() && own.notify_listen == other.notify_listen =>
            {
                Some(("notify_listen", "listens on the same address; give each table its own port"))
            }
            _ => None,
        }
    }
}
