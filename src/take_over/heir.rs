//! The new process's part. Until it commits, a failure leaves the running sidecar as it was.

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

/// For a sidecar that has the directory, and is still starting.
const ENTRANCE_WITHIN: Duration = Duration::from_secs(3);
/// The giver may be busy with another heir, or wait for its clients and its peers.
const PATIENCE: Duration = Duration::from_secs(60);
const GIVER_GONE_WITHIN: Duration = Duration::from_secs(2);

pub(crate) enum Outcome {
    Succeeded(Box<(Sidecar, Server, Entrance)>),
    /// There was no sidecar, and the directory is this process's.
    Vacant(Directory),
    /// The sidecar ended meanwhile. What this process has of it is of no use, and is in the way.
    Orphaned,
}

pub(crate) fn take_over(config: &Config) -> Result<Outcome> {
    let (path, deadline) = (state_dir(&config.runtime)?, Instant::now() + ENTRANCE_WITHIN);
    let channel = loop {
        if let Ok(stream) = knock(&path) {
            break Channel::new(stream)?;
        }
        match Directory::lock(&path) {
            Err(error) if error.kind() != ErrorKind::ResourceBusy => return Err(error.into()),
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(10)),
            Err(_) => bail!(
                "the mb2u that has {} offers no take-over; restart it instead",
                path.display()
            ),
            Ok(directory) => return Ok(Outcome::Vacant(directory)),
        }
    };
    match inherit(&channel, config, path) {
        Ok(inherited) => Ok(Outcome::Succeeded(inherited.into())),
        Err(error) if matches!(error.downcast_ref(), Some(Silence::Ended)) => Ok(Outcome::Orphaned),
        Err(error) => {
            // So that its log has the cause too.
            let _ = channel.send(&Message::Refusal(format!("{error:#}")));
            Err(error.context("cannot take over"))
        }
    }
}

/// Gives the origin of the workers' clock.
fn greet(channel: &Channel, config: &Config) -> Result<Instant> {
    let user = channel.user;
    ensure!(user == geteuid(), "the running sidecar is user {user}'s; run this as that user");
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
        .context("the clock is out of range")?;
    ensure!(
        cluster == config.cluster.as_ref().map(|cluster| cluster.name.clone()),
        "[cluster] and its name change only with a restart"
    );
    channel.send(&Message::Proceed).map(|()| origin)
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
    let home = Home::borrow(directory, config)?;
    if let Some((cluster, membership)) = home.cluster.as_ref().zip(membership) {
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
        Sidecar::take_over(config.clone(), &home, predecessor, offer, &mut { channel })?;

    // This process has committed, so it must go on whatever fails.
    if let Err(error) = server.start(&sidecar.handle) {
        tracing::error!(error = format!("{error:#}"), "the API cannot be served; the calls go on");
    }
    // Until the old process has ended it has the queues of AF_XDP, and its supervisor may not know
    // of this process.
    let _ = channel.set_patience(GIVER_GONE_WITHIN).map(|()| channel.receive());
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
