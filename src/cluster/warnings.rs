//! The faults that put failover at risk although etcd answers. The status, a metric and an event report each one.

use super::{Cluster, Shared};
use crate::threads::lock;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum WarningKind {
    EtcdAlarm,
    EtcdRestored,
    ServerDown,
    RoleCommandFailed,
    EndpointSliceFailed,
    CredentialsUnusable,
    CertificateExpiring,
    FilesDiffer,
    SameName,
    LeaseExtended,
}

impl WarningKind {
    pub const ALL: [Self; 10] = [
        Self::EtcdAlarm,
        Self::EtcdRestored,
        Self::ServerDown,
        Self::RoleCommandFailed,
        Self::EndpointSliceFailed,
        Self::CredentialsUnusable,
        Self::CertificateExpiring,
        Self::FilesDiffer,
        Self::SameName,
        Self::LeaseExtended,
    ];

    /// Returns the `reason` in the status, the metric and the events.
    pub fn name(self) -> &'static str {
        match self {
            Self::EtcdAlarm => "etcd_alarm",
            Self::EtcdRestored => "etcd_restored",
            Self::ServerDown => "server_down",
            Self::RoleCommandFailed => "role_command_failed",
            Self::EndpointSliceFailed => "endpoint_slice_failed",
            Self::CredentialsUnusable => "credentials_unusable",
            Self::CertificateExpiring => "certificate_expiring",
            Self::FilesDiffer => "files_differ",
            Self::SameName => "same_name",
            Self::LeaseExtended => "lease_extended",
        }
    }

    /// Whether the fault may be harming calls already, rather than only at some later time.
    pub fn is_urgent(self) -> bool {
        matches!(
            self,
            Self::EtcdAlarm
                | Self::EtcdRestored
                | Self::ServerDown
                | Self::RoleCommandFailed
                | Self::EndpointSliceFailed
        )
    }
}

/// The message of each current warning.
pub(crate) type Warnings = BTreeMap<WarningKind, String>;

/// A fault that puts failover at risk.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub(crate) struct ClusterWarning {
    #[serde(skip)]
    pub kind: WarningKind,
    /// The kind of fault, such as `etcd_alarm`. Later versions may add kinds.
    pub reason: &'static str,
    /// What is wrong, and how to correct it.
    pub message: String,
}

impl From<(WarningKind, String)> for ClusterWarning {
    fn from((kind, message): (WarningKind, String)) -> Self {
        Self { kind, reason: kind.name(), message }
    }
}

impl Shared {
    /// Starts or updates a warning, or ends it if `message` is `None`. Each new message becomes an event, so a message
    /// must not contain a value that keeps changing.
    pub(super) fn set_warning(&self, kind: WarningKind, message: Option<String>) {
        let mut warnings = lock(&self.warnings);
        match message {
            Some(message) => warnings.insert(kind, message),
            None => warnings.remove(&kind),
        };
    }

    pub(super) fn has_warning(&self, kind: WarningKind) -> bool {
        lock(&self.warnings).contains_key(&kind)
    }
}

impl Cluster {
    pub fn warnings(&self) -> Warnings {
        lock(&self.0.warnings).clone()
    }
}
