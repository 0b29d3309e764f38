//! The new process's side of the take-over protocol. A failure before the commit leaves the old process as it was.

use super::channel::{Channel, Silence, out_of_turn};
use super::entrance::{Entrance, knock};
use super::messages::{Message, Offer, VERSION};
use crate::api::Server;
use crate::cluster::Seat;
use crate::config::Config;
use crate::runtime::{
    Home, LastState, Lineage, OldProcess, Predecessor, Sidecar, control_socket_path, state_dir,
};
use crate::store::Directory;
use crate::sys;
use anyhow::{Context, Result, bail, ensure};
use nix::unistd::geteuid;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long to wait for the upgrade socket of a sidecar that has locked the state directory but is still starting.
const ENTRANCE_WITHIN: Duration = Duration::from_secs(3);
/// The timeout for the old process's messages. It is long because the old process may be busy with another take-over,
/// or may be waiting for its API clients and its Diameter peers.
const PATIENCE: Duration = Duration::from_secs(60);
const GIVER_GONE_WITHIN: Duration = Duration::from_secs(2);

pub(crate) enum Outcome {
    Succeeded(Box<(Sidecar, Server, Entrance)>),
    /// No sidecar was running. This process now holds the lock on the state directory.
    Vacant(Directory),
    /// The old process exited during the take-over. What this process has received from it is useless, and would
    /// obstruct a normal start.
    Orphaned,
}

pub(crate) fn take_over(config: &Config) -> Result<Outcome> {
    let path = state_dir(&config.runtime)?;
    let deadline = Instant::now() + ENTRANCE_WITHIN;
    let channel = loop {
        if let Ok(stream) = knock(&path) {
            break Channel::new(stream)?;
        }
        match Directory::lock(&path) {
            Err(error) if error.kind() != ErrorKind::ResourceBusy => return Err(error.into()),
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(10)),
            Err(_) => bail!(
                "the mb2u that has locked {} offers no take-over; restart it instead",
                path.display()
            ),
            Ok(directory) => return Ok(Outcome::Vacant(directory)),
        }
    };
    match inherit(&channel, config, path) {
        Ok(inherited) => Ok(Outcome::Succeeded(inherited.into())),
        Err(error) if matches!(error.downcast_ref(), Some(Silence::Ended)) => Ok(Outcome::Orphaned),
        Err(error) => {
            // Send the cause to the old process, so that it appears in that log too.
            let _ = channel.send(&Message::Refusal(format!("{error:#}")));
            Err(error.context("cannot take over"))
        }
    }
}

/// Exchanges the opening messages, and returns the origin of the workers' clock.
fn greet(channel: &Channel, config: &Config) -> Result<Instant> {
    let user = channel.user;
    ensure!(
        user == geteuid(),
        "the running sidecar belongs to user {user}; run the new process as that user"
    );
    channel.set_patience(PATIENCE)?;
    channel.send(&Message::Hello {
        versions: vec![VERSION],
        release: env!("CARGO_PKG_VERSION").into(),
    })?;
    let (Message::Welcome { version: VERSION, clock, cluster, .. }, _) = channel.receive()? else {
        return Err(out_of_turn());
    };
    let origin = Instant::now()
        .checked_sub(Duration::from_nanos(clock))
        .context("the running sidecar's clock is out of range")?;
    ensure!(
        cluster == config.cluster.as_ref().map(|cluster| cluster.name.clone()),
        "[cluster] and its name change only with a restart"
    );
    channel.send(&Message::Proceed)?;
    Ok(origin)
}

fn inherit(
    channel: &Channel,
    config: &Config,
    path: std::path::PathBuf,
) -> Result<(Sidecar, Server, Entrance)> {
    sys::raise_open_file_limit()?;
    let origin = greet(channel, config)?;
    let (Message::Offer(offer), mut descriptors) = channel.receive()? else {
        return Err(out_of_turn());
    };
    let Offer { directory, entrance, hash_seed, server, estate, membership } = *offer;
    let directory = Directory { path, locked: Arc::new(descriptors.take(directory)?) };
    let listener = Arc::new(descriptors.take(entrance)?);
    let entrance = Entrance { listener, directory: directory.locked.clone() };
    let state_store = Home::borrow(directory, config)?;
    if let Some((cluster, membership)) = state_store.cluster.as_ref().zip(membership) {
        cluster.require_same(&membership)?;
    }
    let control_socket = control_socket_path(&config.runtime)?;
    let mut server = Server::bind(&control_socket, config, Some((server, &mut descriptors)))?;
    let predecessor = Predecessor {
        lineage: Lineage { origin, hash_seed },
        is_on_air: estate.is_on_air(),
        descriptors: descriptors.left() + server.parked_connections(),
    };
    let offer = (estate, descriptors);
    let mut sidecar =
        Sidecar::take_over(config.clone(), &state_store, predecessor, offer, &mut { channel })?;

    // This process has committed, so it must continue whatever fails.
    if let Err(error) = server.start(&sidecar.handle) {
        tracing::error!(
            error = format!("{error:#}"),
            "cannot serve the API after the take-over; calls are not affected"
        );
    }
    // Wait for the old process to exit. Until then it holds the AF_XDP queues, and its supervisor may not know of this
    // process.
    if channel.set_patience(GIVER_GONE_WITHIN).is_ok() {
        let _ = channel.receive();
    }
    sidecar.attach_xdp();
    Ok((sidecar, server, entrance))
}

impl OldProcess for &Channel {
    fn receive_last_state(&mut self) -> Result<(LastState, Option<Seat>)> {
        self.send(&Message::Prepared)?;
        match self.receive()? {
            (Message::LastState { state, seat }, _) => Ok((*state, seat)),
            _ => Err(out_of_turn()),
        }
    }

    fn commit(&mut self) -> Result<()> {
        self.send(&Message::Commit)
    }
}
