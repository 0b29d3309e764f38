//! An active instance and its standby on the benchmark's own etcd, provisioned with a synthetic
//! network.

use super::Options;
use super::deployment::Deployment;
use super::etcd::Etcd;
use super::network::Shape;
use super::results::Size;
use super::sidecar::Sidecar;
use super::waiting::{self, wait_for};
use crate::srtp::random;
use anyhow::Result;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

/// How long to wait before checking whether the instances are idle. An instance that is waiting for
/// etcd looks idle, although its work is unfinished.
const SETTLING_TIME: Duration = Duration::from_millis(500);

pub(super) struct Pair {
    /// The first instance, through which the network was provisioned. After a step-down it may be
    /// the standby.
    pub deployment: Deployment,
    second: Sidecar,
    pub etcd: Etcd,
}

pub(super) struct Roles<'a> {
    pub active: &'a Sidecar,
    pub standby: &'a Sidecar,
}

impl Pair {
    pub fn start_and_provision(options: &Options, etcd_program: &Path, size: Size) -> Result<Self> {
        let etcd = Etcd::start(options, etcd_program)?;
        let secret_path = std::path::absolute(etcd.directory.path().join("cluster.secret"))?;
        let mut secret_file =
            std::fs::File::options().write(true).create_new(true).mode(0o600).open(&secret_path)?;
        secret_file.write_all(hex::encode(random::octets::<32>()).as_bytes())?;
        let start_instance = |instance: &str| {
            let table = format!(
                "[cluster]\netcd = [\"{}\"]\nname = \"bench\"\ninstance = \"{instance}\"\n\
                 secret_file = {}\n",
                etcd.url,
                toml::Value::from(secret_path.display().to_string())
            );
            Sidecar::start(options, &table)
        };
        let shape = Shape::national(options.scale, size);
        let deployment = Deployment::provision(start_instance("first")?, size, shape)?;
        let second = start_instance("second")?;
        second.wait_until_readable(&deployment.last_call_path())?;
        let pair = Self { deployment, second, etcd };
        pair.wait_until_idle()?;
        Ok(pair)
    }

    /// Waits until exactly one instance is active, and returns the instances by role.
    pub fn roles(&self) -> Result<Roles<'_>> {
        let first = &self.deployment.sidecar;
        let mut is_first_active = false;
        wait_for("exactly one instance to be active", Duration::from_millis(5), || {
            is_first_active = first.is_ready()?;
            Ok(is_first_active != self.second.is_ready()?)
        })?;
        Ok(if is_first_active {
            Roles { active: first, standby: &self.second }
        } else {
            Roles { active: &self.second, standby: first }
        })
    }

    /// Waits until both instances have finished the work that a change has caused.
    pub fn wait_until_idle(&self) -> Result<()> {
        waiting::sleep(SETTLING_TIME)?;
        self.deployment.sidecar.process.wait_until_idle()?;
        self.second.process.wait_until_idle()
    }
}
