//! The status of the links, and of the bearers that they activate.

use crate::config::{BearerConfig, LinkId, Name};
use crate::pipeline::Activation;
use imbl::OrdMap;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;
use std::sync::Arc;

/// The status of the Diameter connection of one `[mb2c]` table.
#[derive(Debug, Clone, Default, PartialEq, Serialize, JsonSchema)]
pub(crate) struct Mb2cStatus {
    /// Whether the Diameter connection is open.
    pub connected: bool,
    /// The entry of the table's `peer` list that mb2u is connected to.
    pub peer: Option<String>,
    /// The Diameter host name that the connected peer has reported.
    pub peer_host: Option<String>,
    /// Why there is no connection or, while connected, why the last heartbeat failed.
    pub problem: Option<String>,
    /// The number of TMGIs that mb2u holds, including those that are being released.
    pub tmgis: usize,
}

/// The status of the HTTP/2 connections of one `[mbsmf]` table.
#[derive(Debug, Clone, Default, PartialEq, Serialize, JsonSchema)]
pub(crate) struct MbsmfStatus {
    /// Whether mb2u is connected to at least one of the table's URLs.
    pub connected: bool,
    /// The URLs that mb2u is connected to.
    pub urls: Vec<Name>,
    /// What is wrong with any of the table's URLs, or with its `notify_listen`.
    pub problem: Option<String>,
    /// The number of TMGIs that mb2u holds, including those that are being released.
    pub tmgis: usize,
    /// Requests on `notify_listen` that changed nothing, because they were malformed or had no known correlation ID.
    pub rejected_notifications: u64,
}

#[derive(Clone, PartialEq)]
pub(in crate::runtime) enum LinkStatus {
    Mb2c(Mb2cStatus),
    Mbsmf(MbsmfStatus),
}

impl LinkStatus {
    pub(super) fn set_problem(&mut self, text: String) {
        let (Self::Mb2c(Mb2cStatus { problem, .. }) | Self::Mbsmf(MbsmfStatus { problem, .. })) =
            self;
        *problem = Some(text);
    }
}

/// The status of all links, as published to readers.
#[derive(Clone, Default)]
pub(in crate::runtime) struct LinkStatuses {
    pub(super) connections: OrdMap<LinkId, LinkStatus>,
    /// Each bearer's activation status, by link and bearer name.
    pub(super) activations: OrdMap<(LinkId, Name), Arc<Activation>>,
}

impl LinkStatuses {
    /// Returns a bearer's activation status, or `None` if mb2u does not activate the bearer.
    pub fn activation_of(&self, name: &Name, bearer: &BearerConfig) -> Option<Activation> {
        let link = bearer.link()?;
        let activation = match self.activations.get(&(link.clone(), name.clone())) {
            Some(reported) => Activation::clone(reported),
            None => Activation::new(&link),
        };
        Some(activation.updated_for(bearer))
    }

    /// Returns the statuses of the `[mb2c]` tables and of the `[mbsmf]` tables, each by name.
    pub fn by_protocol(&self) -> (BTreeMap<Name, Mb2cStatus>, BTreeMap<Name, MbsmfStatus>) {
        let mut mb2c = BTreeMap::new();
        let mut mbsmf = BTreeMap::new();
        for (LinkId { name, .. }, status) in self.connections.clone() {
            match status {
                LinkStatus::Mb2c(status) => {
                    mb2c.insert(name, status);
                }
                LinkStatus::Mbsmf(status) => {
                    mbsmf.insert(name, status);
                }
            }
        }
        (mb2c, mbsmf)
    }
}
