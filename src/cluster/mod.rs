//! Clustering: the shared state in etcd, and the election of one active instance (the *leader*) per cluster name. All
//! consensus comes from etcd's leases and transactions.
//!
//! | etcd key under `mb2u/` | Value |
//! | --- | --- |
//! | `format` | `2` |
//! | `ledger/marks`, `ledger/eras/N`, `ledger/keys/FINGERPRINT` | See `journal`. Shared by all cluster names. |
//! | `names/NAME/check` | An encrypted empty value, by which an instance checks that it has the right secret |
//! | `names/NAME/active`, `names/NAME/members/LEASE` | An instance's name, attached to its lease |
//! | `names/NAME/reports/LEASE` | An instance's fitness and the digest of its file, as JSON. See `fitness`. |
//! | `names/NAME/files/LEASE` | An encrypted summary of an instance's configuration file. See `files`. |
//! | `names/NAME/restored` | The name of the last instance that found that etcd had lost data. See `rollback`. |
//! | `names/NAME/serial` | The leader's epoch and its count of write attempts. See `election`. |
//! | `names/NAME/rows/TABLE/KEY` | A row of the store. KEY is a JSON list. Rows that hold SRTP keys are encrypted. |

mod election;
pub(crate) mod etcd;
mod fence;
mod files;
mod fitness;
mod follow;
mod health;
mod http;
mod journal;
mod keep_alive;
mod migration;
mod mirror;
mod monitor;
mod rollback;
mod rows;
mod secret;
mod session;
mod startup;
mod steering;
mod streak;
mod view;
mod warnings;

pub(crate) use fence::{Fence, FencingToken};
#[cfg(test)]
pub(crate) use health::HealthProbe;
pub(crate) use mirror::RowVersions;
pub(crate) use session::{Membership, Session};
pub(crate) use startup::ClusterThreads;
pub(crate) use warnings::{ClusterWarning, WarningKind, Warnings};

use crate::config::{ClusterConfig, ConfigError, Name, Problem};
use crate::srtp::Journal;
use crate::store::{Directory, Store};
use crate::threads::{self, lock};
use anyhow::{Context, Result, ensure};
use crossbeam_channel::{Receiver, Sender, bounded};
use election::Election;
use etcd::{Etcd, Gateway, Transport};
use health::Health;
use journal::SharedJournal;
use mirror::Mirror;
use schemars::JsonSchema;
use secret::Secret;
use serde::Serialize;
use startup::OptionalParts;
use std::sync::{Arc, Mutex};
use std::time::Duration;

const ROOT: &str = "mb2u/";
const FORMAT: &str = "2";
/// How long a starting instance waits for etcd.
const JOIN_TIMEOUT: Duration = Duration::from_secs(10);

/// An instance's view of its cluster.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub(crate) struct ClusterStatus {
    /// The name of the cluster.
    pub name: Name,
    /// The name of this instance.
    pub instance: Name,
    /// The name of the active instance, if there is one.
    pub active: Option<Name>,
    /// The names of the standby instances.
    pub standbys: Vec<Name>,
    /// The names of those standbys whose server is not healthy, or which are stopping.
    pub unhealthy_standbys: Vec<Name>,
    /// The lifetime of this instance's lease as etcd has granted it, in seconds. It may be longer than `lease_s`.
    pub granted_lease_s: Option<u64>,
    /// Why etcd is unreachable, if it is. The other fields then show the last known state.
    pub problem: Option<String>,
    /// The other faults that put failover at risk, such as an alarm in etcd.
    pub warnings: Vec<ClusterWarning>,
}

#[derive(Clone)]
pub(crate) struct Cluster(Arc<Shared>);

struct Shared {
    etcd: Arc<Etcd>,
    name: Name,
    instance: Name,
    /// The lifetime (TTL) that this instance asks for its etcd lease.
    lease_ttl: Duration,
    secret: Secret,
    journal: Arc<SharedJournal>,
    /// Held during each write of rows, and while this instance campaigns or resigns. Lock it before `election` or
    /// `mirror`. Never hold `election` and `mirror` together.
    writing: Mutex<()>,
    election: Mutex<Election>,
    mirror: Mutex<Mirror>,
    fence: Fence,
    warnings: Mutex<Warnings>,
    /// These are kept here only until their threads have been started.
    optional_parts: Mutex<OptionalParts>,
    notification_sender: Sender<()>,
    notifications: Receiver<()>,
}

fn format_key() -> String {
    format!("{ROOT}format")
}

fn in_cluster_table(problem: Problem) -> ConfigError {
    problem.within(&["cluster"]).into()
}

fn read_files(config: &ClusterConfig) -> Result<(Secret, Gateway), ConfigError> {
    let secret = Secret::read(&config.secret_file).map_err(in_cluster_table)?;
    let gateway = Gateway::new(config).map_err(in_cluster_table)?;
    Ok((secret, gateway))
}

/// Checks that the files and the program that `config` names can be used, without connecting to etcd.
pub(crate) fn check_files(config: &ClusterConfig) -> Result<(), ConfigError> {
    read_files(config)?;
    startup::role_command(config).map(drop).map_err(in_cluster_table)
}

impl Cluster {
    /// Connects to etcd and loads the current rows. Any standalone state in the state directory is migrated into the
    /// cluster.
    pub fn join(config: &ClusterConfig, directory: &Directory) -> Result<Self> {
        let (secret, gateway) = read_files(config)?;
        let optional_parts = OptionalParts::new(config).map_err(in_cluster_table)?;
        if gateway.has_unencrypted_remote_member() {
            tracing::warn!(
                "the connection to etcd is not encrypted, and anyone who can write to etcd could make mb2u reuse SRTP \
                 nonces; use https URLs and client certificates in [cluster]"
            );
        }
        let cluster = Self::connect(config, secret, Box::new(gateway), optional_parts)?;
        if directory.has_own_state()? {
            cluster
                .migrate(directory)
                .context("cannot move the state directory into the cluster")?;
        }
        directory.mark_moved_to_cluster()?;
        Ok(cluster.with_rows_to_load())
    }

    #[cfg(test)]
    pub fn join_with_transport(
        config: &ClusterConfig,
        transport: Box<dyn Transport>,
        health_probe: Box<dyn HealthProbe>,
    ) -> Result<Self> {
        let optional_parts =
            OptionalParts { health_probe: Some(health_probe), steering: Vec::new() };
        Ok(Self::connect(config, Secret::for_tests(), transport, optional_parts)?
            .with_rows_to_load())
    }

    /// Marks the current rows as the version that the control thread loads. That thread then applies the changes made
    /// since this version.
    fn with_rows_to_load(self) -> Self {
        let rows = lock(&self.0.mirror).rows.clone();
        self.mark_applied(rows);
        self
    }

    fn connect(
        config: &ClusterConfig,
        secret: Secret,
        transport: Box<dyn Transport>,
        optional_parts: OptionalParts,
    ) -> Result<Self> {
        let server =
            if optional_parts.health_probe.is_some() { Health::Unproven } else { Health::Healthy };
        let host_name = || nix::unistd::gethostname().map(|name| name.to_string_lossy().into());
        let etcd = Arc::new(Etcd::new(transport));
        let (notification_sender, notifications) = bounded(1);
        let cluster = Self(Arc::new(Shared {
            journal: Arc::new(SharedJournal::new(etcd.clone())),
            etcd,
            name: config.name.clone(),
            instance: config.instance.clone().map_or_else(host_name, Ok)?,
            lease_ttl: Duration::from_secs(config.lease_s.into()),
            secret,
            writing: Mutex::default(),
            election: Mutex::new(Election { server, ..Election::default() }),
            mirror: Mutex::default(),
            fence: Fence::default(),
            warnings: Mutex::default(),
            optional_parts: Mutex::new(optional_parts),
            notification_sender,
            notifications,
        }));
        let start = threads::now();
        let format = loop {
            match cluster.0.etcd.get_or_put(&format_key(), FORMAT.as_bytes()) {
                Err(error)
                    if error.is_unavailable() && threads::elapsed_since(start) < JOIN_TIMEOUT => {}
                format => break format.context("cannot join the cluster")?,
            }
        };
        ensure!(
            format == FORMAT.as_bytes(),
            "the data in etcd has format {:?}, but this version of mb2u reads only format {FORMAT}; run the newer \
             version",
            String::from_utf8_lossy(&format)
        );
        cluster.0.check_secret()?;
        cluster.0.list_rows()?;
        cluster.0.journal.read_marks()?;
        Ok(cluster)
    }

    pub fn store(&self) -> Store {
        Store(self.0.clone())
    }

    pub fn fence(&self) -> Fence {
        self.0.fence.clone()
    }

    pub fn name(&self) -> &Name {
        &self.0.name
    }

    /// Returns why etcd is unreachable, if it is.
    pub fn problem(&self) -> Option<String> {
        self.0.etcd.problem()
    }

    /// Returns the name of the active instance, as last read from etcd.
    pub fn active(&self) -> Option<Name> {
        lock(&self.0.election).view.active_name()
    }

    pub fn status(&self) -> ClusterStatus {
        let problem = self.problem();
        let warnings = self.warnings().into_iter().map(ClusterWarning::from).collect();
        let election = lock(&self.0.election);
        let view = &election.view;
        let unhealthy = view.standbys().filter(|standby| standby.report.is_unfit);
        ClusterStatus {
            name: self.0.name.clone(),
            instance: self.0.instance.clone(),
            active: view.active_name(),
            standbys: view.standbys().map(|standby| standby.name.clone()).collect(),
            unhealthy_standbys: unhealthy.map(|standby| standby.name.clone()).collect(),
            granted_lease_s: election.granted_lease_s,
            problem,
            warnings,
        }
    }

    /// Returns a channel that is notified when the rows or the roles may have changed, and also several times per
    /// second. Only one thread may read it.
    pub fn notifications(&self) -> Receiver<()> {
        self.0.notifications.clone()
    }
}

impl Shared {
    /// Returns the full etcd key for `suffix`, under this cluster's name.
    fn key(&self, suffix: &str) -> String {
        format!("{ROOT}names/{}/{suffix}", self.name)
    }

    fn notify(&self) {
        // If the channel is full, a notification is already pending, which is enough.
        let _ = self.notification_sender.try_send(());
    }

    /// Checks that this instance can decrypt the etcd key `check`. The cluster's first instance creates that key.
    fn check_secret(&self) -> Result<()> {
        let key = self.key("check");
        let sealed = self.etcd.get_or_put(&key, &self.secret.seal(&key, b""))?;
        let remedy =
            "this is not the secret of the cluster; give all its instances the same secret";
        let wrong = || in_cluster_table(Problem::new("secret_file", remedy));
        Ok(self.secret.open(&key, &sealed).map(drop).ok_or_else(wrong)?)
    }
}
