//! The new process's side of the take-over protocol. A failure before the commit leaves the old process as it was.

use super::channel::{Channel, ConnectionLost, unexpected_message};
use super::messages::{Message, Offer, VERSION};
use super::upgrade_socket::{UpgradeSocket, connect};
use crate::api::Server;
use crate::cluster::Session;
use crate::config::Config;
use crate::runtime::{
    ClockAndSeed, LastState, OldProcess, OldProcessInfo, Sidecar, StateStore, control_socket_path,
    state_dir,
};
use crate::store::Directory;
use crate::sys;
use anyhow::{Context, Result, bail, ensure};
use nix::unistd::geteuid;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long to wait for the upgrade socket of a sidecar that has locked the state directory but is still starting.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// The timeout for the old process's messages. It is long because the old process may be busy with another take-over,
/// or may be waiting for its API clients and its Diameter peers.
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);
const OLD_PROCESS_EXIT_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) enum Outcome {
    Succeeded(Box<(Sidecar, Server, UpgradeSocket)>),
    /// No sidecar was running. This process now holds the lock on the state directory.
    NoOldProcess(Directory),
    /// The old process exited during the take-over. This process cannot simply start normally instead, because it may
    /// still hold sockets and locks from the old process.
    OldProcessExited,
}

/// Connects to the sidecar that runs on the configured state directory, if there is one, and takes over from it.
pub(crate) fn take_over(config: &Config) -> Result<Outcome> {
    let path = state_dir(&config.runtime)?;
    let deadline = Instant::now() + CONNECT_TIMEOUT;
    let channel = loop {
        if let Ok(stream) = connect(&path) {
            break Channel::new(stream)?;
        }
        match Directory::lock(&path) {
            Err(error) if error.kind() != ErrorKind::ResourceBusy => return Err(error.into()),
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(10)),
            Err(_) => bail!(
                "another mb2u has locked the state directory {}, but does not accept a take-over; restart it instead",
                path.display()
            ),
            Ok(directory) => return Ok(Outcome::NoOldProcess(directory)),
        }
    };
    match inherit(&channel, config, path) {
        Ok(inherited) => Ok(Outcome::Succeeded(inherited.into())),
        Err(error) if matches!(error.downcast_ref(), Some(ConnectionLost::Ended)) => {
            Ok(Outcome::OldProcessExited)
        }
        Err(error) => {
            // Send the cause to the old process, so that it appears in that log too.
            let _ = channel.send(&Message::Refusal(format!("{error:#}")));
            Err(error.context("cannot take over"))
        }
    }
}

/// Exchanges the opening messages, and returns the origin of the workers' clock.
fn handshake(channel: &Channel, config: &Config) -> Result<Instant> {
    let user = channel.peer_uid;
    ensure!(
        user == geteuid(),
        "the running sidecar belongs to user {user}; run the new process as that user"
    );
    channel.set_timeout(REPLY_TIMEOUT)?;
    // The old process reads its clock after this moment. Counting from here may therefore set this process's clock
    // slightly ahead, but never behind. A clock that went back would make recent packets look old.
    let hello_sent_at = Instant::now();
    channel.send(&Message::Hello {
        versions: vec![VERSION],
        release: env!("CARGO_PKG_VERSION").into(),
    })?;
    let (Message::Welcome { version: VERSION, clock, cluster, .. }, _) = channel.receive()? else {
        return Err(unexpected_message());
    };
    let origin = hello_sent_at
        .checked_sub(Duration::from_nanos(clock))
        .context("the running sidecar's clock is out of range")?;
    ensure!(
        cluster == config.cluster.as_ref().map(|cluster| cluster.name.clone()),
        "[cluster] can be added, removed or given another `name` only with a restart"
    );
    channel.send(&Message::Proceed)?;
    Ok(origin)
}

/// Runs the take-over protocol, and returns the running sidecar. `path` is the state directory.
fn inherit(
    channel: &Channel,
    config: &Config,
    path: std::path::PathBuf,
) -> Result<(Sidecar, Server, UpgradeSocket)> {
    sys::raise_open_file_limit()?;
    let origin = handshake(channel, config)?;
    let (Message::Offer(offer), mut descriptors) = channel.receive()? else {
        return Err(unexpected_message());
    };
    let Offer {
        directory: directory_index,
        entrance: upgrade_socket_index,
        hash_seed,
        server: passed_server,
        estate: upgrade_state,
        membership,
    } = *offer;
    let locked = Arc::new(descriptors.take(directory_index)?);
    let directory = Directory { path, locked };
    let listener = Arc::new(descriptors.take(upgrade_socket_index)?);
    let upgrade_socket = UpgradeSocket { listener, directory: directory.locked.clone() };
    let state_store = StateStore::borrow(directory, config)?;
    if let Some((cluster, membership)) = state_store.cluster.as_ref().zip(membership) {
        cluster.require_same_instance(&membership)?;
    }
    let control_socket = control_socket_path(&config.runtime)?;
    let mut server =
        Server::bind(&control_socket, config, Some((passed_server, &mut descriptors)))?;
    let old_info = OldProcessInfo {
        clock_and_seed: ClockAndSeed { origin, hash_seed },
        is_active: upgrade_state.is_old_process_active(),
        descriptor_count: descriptors.remaining() + server.parked_connections(),
    };
    let offered = (upgrade_state, descriptors);
    let mut old_process = channel;
    let mut sidecar =
        Sidecar::take_over(config.clone(), &state_store, old_info, offered, &mut old_process)?;

    // This process has committed, so it must continue whatever fails.
    if let Err(error) = server.start(&sidecar.handle) {
        tracing::error!(
            error = format!("{error:#}"),
            "cannot serve the API after the take-over; calls are not affected"
        );
    }
    // Wait for the old process to exit, which closes the connection and so ends the read. Until then the old process
    // holds the AF_XDP queues, and the service manager may not know of this process yet.
    if channel.set_timeout(OLD_PROCESS_EXIT_TIMEOUT).is_ok() {
        let _ = channel.receive();
    }
    sidecar.attach_xdp();
    Ok((sidecar, server, upgrade_socket))
}

impl OldProcess for &Channel {
    fn receive_last_state(&mut self) -> Result<(LastState, Option<Session>)> {
        self.send(&Message::Prepared)?;
        match self.receive()? {
            (Message::LastState { state, seat: session }, _) => Ok((*state, session)),
            _ => Err(unexpected_message()),
        }
    }

    fn commit(&mut self) -> Result<()> {
        self.send(&Message::Commit)
    }
}
