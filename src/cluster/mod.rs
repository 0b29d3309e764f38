//! The state in etcd, and the election of one active instance for each name. etcd's leases and
//! transactions do all the agreeing.
//!
//! | Key under `mb2u/` | Value |
//! | --- | --- |
//! | `format` | `2` |
//! | `ledger/marks`, `ledger/eras/N`, `ledger/keys/FINGERPRINT` | See `journal`. All names share them. |
//! | `names/NAME/check` | Nothing, sealed, which shows whether an instance has the right secret |
//! | `names/NAME/active`, `names/NAME/members/LEASE` | An instance's name, under its lease |
//! | `names/NAME/serial` | See `election` |
//! | `names/NAME/rows/TABLE/KEY` | A row of the store, with its key as a JSON list. Keys are sealed. |

mod election;
mod etcd;
mod follow;
mod journal;
mod moving_in;
mod rows;
mod seat;
mod secret;
mod tls;

pub(crate) use etcd::UNAVAILABLE;
pub(crate) use seat::{Membership, Seat};

use crate::collections::lock;
use crate::config::{ClusterConfig, ConfigError, Name, Problem};
use crate::srtp::{Journal, SharedMarks};
use crate::store::{Directory, Store};
use anyhow::{Context, Result, ensure};
use crossbeam_channel::{Receiver, Sender, bounded};
use election::Election;
use etcd::Etcd;
use journal::SharedJournal;
use rows::Mirror;
use schemars::JsonSchema;
use secret::Secret;
use serde::Serialize;
use std::io;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

const ROOT: &str = "mb2u/";
const FORMAT: &str = "2";
/// How long a start waits for etcd.
const JOINING: Duration = Duration::from_secs(10);

/// An instance's view of its cluster.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub(crate) struct ClusterStatus {
    pub name: Name,
    /// This one.
    pub instance: Name,
    /// The instance that is active, if one is.
    pub active: Option<Name>,
    pub standbys: Vec<Name>,
    /// Why etcd cannot be reached, if it cannot. The rest is then as it was last seen.
    pub problem: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Cluster(Arc<Shared>);

struct Shared {
    etcd: Arc<Etcd>,
    name: Name,
    instance: Name,
    lease: Duration,
    secret: Secret,
    journal: Arc<SharedJournal>,
    /// Held through each write of rows, and each change of who leads that this instance makes.
    /// It is locked before the two below, which are never held together.
    writing: Mutex<()>,
    election: Mutex<Election>,
    mirror: Mutex<Mirror>,
    news: (Sender<()>, Receiver<()>),
}

fn format_key() -> String {
    format!("{ROOT}format")
}

fn read_files(config: &ClusterConfig) -> Result<(Secret, Etcd), ConfigError> {
    let read = || Ok((Secret::read(&config.secret_file)?, Etcd::new(config)?));
    read().map_err(|problem: Problem| problem.within(&["cluster"]).into())
}

pub(crate) fn check_files(config: &ClusterConfig) -> Result<(), ConfigError> {
    read_files(config).map(drop)
}

impl Cluster {
    /// Returns with the rows as they stand. A directory that has state of its own is moved in.
    pub fn join(config: &ClusterConfig, directory: &Directory) -> Result<Self> {
        let (secret, etcd) = read_files(config)?;
        if etcd.is_in_the_clear_beyond_loopback() {
            tracing::warn!(
                "whoever can reach etcd could make nonces repeat; use https with client certificates"
            );
        }
        let host_name = || nix::unistd::gethostname().map(|name| name.to_string_lossy().into());
        let etcd = Arc::new(etcd);
        let cluster = Self(Arc::new(Shared {
            journal: Arc::new(SharedJournal::new(etcd.clone())),
            etcd,
            name: config.name.clone(),
            instance: config.instance.clone().map_or_else(host_name, Ok)?,
            lease: Duration::from_secs(config.lease_s.into()),
            secret,
            writing: Mutex::default(),
            election: Mutex::default(),
            mirror: Mutex::default(),
            news: bounded(1),
        }));
        let deadline = Instant::now() + JOINING;
        let format = loop {
            match cluster.0.etcd.get_or_put(&format_key(), FORMAT.as_bytes()) {
                Err(error) if error.kind() == UNAVAILABLE && Instant::now() < deadline => {}
                format => break format.context("cannot join the cluster")?,
            }
        };
        ensure!(
            format == FORMAT.as_bytes(),
            "etcd holds format {:?}, and this mb2u reads format {FORMAT}; run the newer version",
            String::from_utf8_lossy(&format)
        );
        cluster.0.check_secret()?;
        cluster.0.list()?;
        cluster.0.journal.read()?;
        if directory.has_own_state()? {
            cluster
                .move_in(directory)
                .context("cannot move the state directory into the cluster")?;
        }
        directory.give_to_cluster()?;
        Ok(cluster)
    }

    pub fn store(&self) -> Store {
        Store::elsewhere(self.0.clone())
    }

    pub fn journal(&self) -> Arc<dyn Journal> {
        self.0.journal.clone()
    }

    pub fn status(&self) -> ClusterStatus {
        let (name, instance) = (self.0.name.clone(), self.0.instance.clone());
        let (active, standbys) = lock(&self.0.election).view.roles();
        ClusterStatus { name, instance, active, standbys, problem: self.0.etcd.problem() }
    }

    /// Enrols this instance, and keeps it so. `on_deposed` is called as soon as another is found to
    /// have been elected, and must not wait.
    pub fn start(&self, on_deposed: impl Fn() + Send + 'static) -> io::Result<()> {
        // If etcd has just been lost, the thread does it later.
        let _ = self.0.attend(&on_deposed);
        let (attending, following) = (self.0.clone(), self.0.clone());
        let named = |name: &str| thread::Builder::new().name(name.into());
        named("mb2u-lease").spawn(move || attending.keep_attending(&on_deposed))?;
        named("mb2u-follow").spawn(move || following.keep_following())?;
        Ok(())
    }

    /// For one thread. It returns early if the rows or the roles may have changed.
    pub fn wait_for_news(&self, at_most: Duration) {
        let _ = self.0.news.1.recv_timeout(at_most);
    }
}

impl Shared {
    fn key(&self, ending: &str) -> String {
        format!("{ROOT}names/{}/{ending}", self.name)
    }

    fn tell_news(&self) {
        // If some is waiting already, that will do.
        let _ = self.news.0.try_send(());
    }

    fn check_secret(&self) -> Result<()> {
        let key = self.key("check");
        let sealed = self.etcd.get_or_put(&key, &self.secret.seal(&key, b""))?;
        let remedy = "this is not the secret of the cluster; give all its instances the same";
        let wrong = || ConfigError::from(Problem::new("secret_file", remedy).within(&["cluster"]));
        Ok(self.secret.open(&key, &sealed).map(drop).ok_or_else(wrong)?)
    }
}
