//! The new process's part. Until it commits, a failure leaves the running sidecar as it was.

use super::channel::{Channel, Silence, out_of_turn};
use super::entrance::{Entrance, knock};
use super::messages::{Message, Offer, VERSION};
use crate::api::Server;
use crate::config::Config;
use crate::runtime::{Heir, Home, Lineage, Sidecar, control_socket_path, state_dir};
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
    let entrance = Entrance(Arc::new(descriptors.take(entrance)?));
    // The store has the giver's format. A release with another must migrate only after the commit.
    let home = Home::open_in(directory, config)?;
    if let Some((cluster, membership)) = home.cluster.as_ref().zip(membership) {
        cluster.require_same(&membership)?;
    }
    let control_socket = control_socket_path(&config.runtime)?;
    let mut server = Server::bind(&control_socket, config, Some((server, &mut descriptors)))?;
    let lineage = Lineage { origin, hash_seed };
    let heir = Heir {
        lineage,
        is_on_air: estate.is_on_air(),
        received: descriptors.left() + server.parked_connections(),
    };
    let mut sidecar = Sidecar::assemble(config, home, Some(heir))?;
    let handle = sidecar.handle.clone();
    handle.await_names(config);
    let mut controller = handle.controller();
    let changed_bearers =
        controller.prepare_to_inherit(config.clone(), estate, &mut descriptors)?;
    drop(descriptors);
    channel.send(&Message::Prepared)?;

    let (Message::LastState { state, seat }, _) = channel.receive()? else {
        return Err(out_of_turn());
    };
    controller.inherit(*state)?;
    channel.send(&Message::Commit)?;

    handle.ledgers.keep_reserving()?;
    handle.home.cluster.iter().zip(seat).for_each(|(cluster, seat)| cluster.take_seat(seat));
    controller.succeed(changed_bearers);
    handle.note_role(controller.is_active());
    drop(controller);
    server.start(&handle)?;
    sidecar.begin()?;
    // Until then it has the queues of AF_XDP, and its supervisor may not know of this process.
    let _ = channel.set_patience(GIVER_GONE_WITHIN).map(|()| channel.receive());
    sidecar.attach_xdp()?;
    Ok((sidecar, server, entrance))
}
