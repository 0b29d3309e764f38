//! The benchmark's own etcd: a single node on loopback, with its data in a temporary directory.

use super::Options;
use super::addresses::ReservedTcpAddress;
use super::child::ChildProcess;
use super::http::{Client, Endpoint};
use super::waiting::wait_for;
use anyhow::Result;
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use tempfile::TempDir;

pub(super) struct Etcd {
    // The process is declared first, so that it ends before its directory is removed.
    pub process: ChildProcess,
    pub url: String,
    pub directory: TempDir,
    _addresses: [ReservedTcpAddress; 2],
}

impl Etcd {
    pub fn start(options: &Options, program: &Path) -> Result<Self> {
        let directory = options.temporary_directory()?;
        let client_address = ReservedTcpAddress::new()?;
        let peer_address = ReservedTcpAddress::new()?;
        let url = format!("http://{}", client_address.address);
        let peer_url = format!("http://{}", peer_address.address);
        let mut command = Command::new(program);
        command.args(["--name", "bench", "--data-dir"]).arg(directory.path().join("data"));
        command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
        command.args(["--listen-peer-urls", &peer_url, "--initial-advertise-peer-urls", &peer_url]);
        command.args(["--initial-cluster", &format!("bench={peer_url}")]);
        // etcd's default quota of 2 GiB could be too small for a network of ten times national size
        // (`--scale 10`).
        command.args(["--quota-backend-bytes", &(8_u64 << 30).to_string()]);
        let process = ChildProcess::spawn("etcd", &mut command, directory.path().join("log"))?;
        tracing::info!(pid = %process.pid(), url, "started etcd");
        let mut client = Client::new(&Endpoint::Tcp(client_address.address));
        wait_for("etcd to become healthy", Duration::from_millis(20), || {
            process.ensure_running()?;
            Ok(client.can_get("/health"))
        })?;
        Ok(Self { process, url, directory, _addresses: [client_address, peer_address] })
    }
}
