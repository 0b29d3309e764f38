//! Clustering: the shared state in etcd, and the election of one active instance (the *leader*) per cluster name. All
//! consensus comes from etcd's leases and transactions.
//!
//! | etcd key under `mb2u/` | Value |
//! | --- | --- |
//! | `format` | `2` |
//! | `ledger/marks`, `ledger/eras/N`, `ledger/keys/FINGERPRINT` | See `journal`. Shared by all cluster names. |
//! | `names/NAME/check` | An encrypted empty value, by which an instance checks that it has the right secret |
//! | `names/NAME/active`, `names/NAME/members/LEASE` | An instance's name, attached to its lease |
//! | `names/NAME/serial` | The leader's epoch and its count of write attempts. See `election`. |
//! | `names/NAME/rows/TABLE/KEY` | A row of the store. KEY is a JSON list. Rows that hold SRTP keys are encrypted. |

mod election;
pub(crate) mod etcd;
mod fence;
mod follow;
mod journal;
mod keep_alive;
mod migration;
mod mirror;
mod rows;
mod secret;
mod session;
mod tls;

pub(crate) use fence::{Fence, FencingToken};
pub(crate) use mirror::RowVersions;
pub(crate) use session::{Membership, Session};

use crate::config::{ClusterConfig, ConfigError, Name, Problem};
use crate::srtp::Journal;
use crate::store::{Directory, Store};
use crate::threads::{self, IdleThread, lock};
use anyhow::{Context, Result, ensure};
use crossbeam_channel::{Receiver, Sender, bounded};
use election::Election;
use etcd::{Etcd, Gateway, Transport};
use journal::SharedJournal;
use mirror::Mirror;
use schemars::JsonSchema;
use secret::Secret;
use serde::Serialize;
use std::io;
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
    /// Why etcd is unreachable, if it is. The other fields then show the last known state.
    pub problem: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Cluster(Arc<Shared>);

struct Shared {
    etcd: Arc<Etcd>,
    name: Name,
    instance: Name,
    /// The lifetime (TTL) of this instance's etcd lease.
    lease_ttl: Duration,
    secret: Secret,
    journal: Arc<SharedJournal>,
    /// Held during each write of rows, and while this instance campaigns or resigns. Lock it before `election` or
    /// `mirror`. Never hold `election` and `mirror` together.
    writing: Mutex<()>,
    election: Mutex<Election>,
    mirror: Mutex<Mirror>,
    fence: Fence,
    notification_sender: Sender<()>,
    notifications: Receiver<()>,
}

/// The threads that [`Cluster::start`] needs.
pub(crate) struct ClusterThreads {
    keep_alive: IdleThread,
    follow: IdleThread,
}

impl ClusterThreads {
    pub fn start() -> io::Result<Self> {
        let keep_alive = IdleThread::start("mb2u-lease")?;
        let follow = IdleThread::start("mb2u-follow")?;
        Ok(Self { keep_alive, follow })
    }
}

fn format_key() -> String {
    format!("{ROOT}format")
}

fn read_files(config: &ClusterConfig) -> Result<(Secret, Gateway), ConfigError> {
    let in_cluster_table = |problem: Problem| ConfigError::from(problem.within(&["cluster"]));
    let secret = Secret::read(&config.secret_file).map_err(in_cluster_table)?;
    let gateway = Gateway::new(config).map_err(in_cluster_table)?;
    Ok((secret, gateway))
}

/// Checks that the secret and the TLS files can be read, without connecting to etcd.
pub(crate) fn check_files(config: &ClusterConfig) -> Result<(), ConfigError> {
    read_files(config).map(drop)
}

impl Cluster {
    /// Connects to etcd and loads the current rows. Any standalone state in the state directory is migrated into the
    /// cluster.
    pub fn join(config: &ClusterConfig, directory: &Directory) -> Result<Self> {
        let (secret, gateway) = read_files(config)?;
        if gateway.has_unencrypted_remote_member() {
            tracing::warn!(
                "the connection to etcd is not encrypted, and anyone who can write to etcd could make mb2u reuse SRTP \
                 nonces; use https URLs and client certificates in [cluster]"
            );
        }
        let cluster = Self::connect(config, secret, Box::new(gateway))?;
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
    ) -> Result<Self> {
        Ok(Self::connect(config, Secret::for_tests(), transport)?.with_rows_to_load())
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
    ) -> Result<Self> {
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
            election: Mutex::default(),
            mirror: Mutex::default(),
            fence: Fence::default(),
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

    pub fn status(&self) -> ClusterStatus {
        let name = self.0.name.clone();
        let instance = self.0.instance.clone();
        let (active, standbys) = lock(&self.0.election).view.roles();
        ClusterStatus { name, instance, active, standbys, problem: self.0.etcd.problem() }
    }

    /// Registers this instance in the cluster, and starts the threads that renew its lease and follow the rows.
    pub fn start(&self, threads: ClusterThreads) {
        // If etcd has just become unreachable, the keep-alive thread registers the instance later.
        let _ = self.0.keep_alive();
        let shared = self.0.clone();
        threads.keep_alive.run(move || shared.run_keep_alive());
        let shared = self.0.clone();
        threads.follow.run(move || shared.keep_following());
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
        let wrong = || ConfigError::from(Problem::new("secret_file", remedy).within(&["cluster"]));
        Ok(self.secret.open(&key, &sealed).map(drop).ok_or_else(wrong)?)
    }
}
