//! The running sidecar's part. Whatever goes wrong, it goes on.

use super::Entrance;
use super::channel::{Channel, Silence, out_of_turn};
use super::messages::{Message, Offer, VERSION};
use crate::api::{PassedServer, Server};
use crate::clock::nanos;
use crate::cluster::{Membership, Seat};
use crate::runtime::{Estate, Handle, LastState, NewProcess};
use crate::sys::descriptors::Outgoing;
use crate::threads::lock;
use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const GREETING_WITHIN: Duration = Duration::from_secs(2);
/// How long the API waits for the heir to get ready, and then for each object.
const PREPARING: [Duration; 2] = [Duration::from_secs(10), Duration::from_micros(500)];
/// The same for how long packets wait. It is well within the default `stale_ms`.
const CROSSING: [Duration; 2] = [Duration::from_millis(400), Duration::from_micros(50)];
const AFTER_FAILURE: Duration = Duration::from_millis(100);

/// Returns once another process has taken this one's place, with its ID. This one's workers
/// stay still, and it must touch nothing more.
pub(crate) fn give_if_asked(entrance: &Entrance, handle: &Handle, server: &Mutex<Server>) -> Pid {
    loop {
        let Ok(channel) = entrance.listener.accept().and_then(|(stream, _)| Channel::new(stream))
        else {
            std::thread::sleep(AFTER_FAILURE);
            continue;
        };
        let channel = Arc::new(channel);
        let giver = Giver { channel: &channel, entrance, handle };
        match giver.greet().and_then(|()| giver.give(server)) {
            // Its closing tells the heir that this process has ended.
            Ok(()) => return std::mem::ManuallyDrop::new(channel).peer,
            Err(error) => {
                let (error, heir) = (format!("{error:#}"), channel.peer.as_raw());
                tracing::error!(heir, error, "a take-over has failed; this process goes on");
                // Most likely it has gone, or knows already.
                let _ = channel.send(&Message::Refusal(error));
            }
        }
    }
}

struct Giver<'a> {
    channel: &'a Arc<Channel>,
    entrance: &'a Entrance,
    handle: &'a Handle,
}

impl Giver<'_> {
    fn greet(&self) -> Result<()> {
        let (channel, own_release) = (self.channel, env!("CARGO_PKG_VERSION"));
        channel.set_patience(GREETING_WITHIN)?;
        ensure!(
            channel.user == geteuid(),
            "only user {} can take over; run it as that user",
            geteuid()
        );
        let (Message::Hello { versions, release }, _) = channel.receive()? else {
            return Err(out_of_turn());
        };
        ensure!(
            versions.contains(&VERSION),
            "release {own_release} hands over in version {VERSION}, and {release:?} takes only {versions:?}; restart instead"
        );
        let cluster = self.handle.cluster_name();
        let clock = nanos(self.handle.lineage.origin.elapsed());
        channel.send(&Message::Welcome {
            version: VERSION,
            release: own_release.into(),
            clock,
            cluster,
        })?;
        let (Message::Proceed, _) = channel.receive()? else { return Err(out_of_turn()) };
        tracing::info!(heir = channel.peer.as_raw(), release, "a take-over has begun");
        Ok(())
    }

    fn give(&self, server: &Mutex<Server>) -> Result<()> {
        let mut server = lock(server);
        server.pause();
        let mut descriptors = Outgoing::default();
        let connected = Connected {
            channel: self.channel.clone(),
            directory: descriptors.add(self.entrance.directory.clone()),
            entrance: descriptors.add(self.entrance.listener.clone()),
            hash_seed: self.handle.lineage.hash_seed,
            server: Some(server.pass(&mut descriptors)),
            descriptors,
            objects: 0,
        };
        let given =
            server.while_serving_probes(self.handle, || self.handle.hand_over(Box::new(connected)));
        match given {
            Ok(()) => server.leave(),
            Err(_) => server.resume(self.handle)?,
        }
        given
    }
}

/// A new process that has connected, with what goes into the offer besides the sidecar's own part.
struct Connected {
    channel: Arc<Channel>,
    descriptors: Outgoing,
    /// The positions of these two among the descriptors.
    directory: usize,
    entrance: usize,
    hash_seed: u64,
    server: Option<PassedServer>,
    /// The timeouts grow with this.
    objects: u32,
}

impl NewProcess for Connected {
    fn id(&self) -> i32 {
        self.channel.peer.as_raw()
    }

    fn descriptors(&mut self) -> &mut Outgoing {
        &mut self.descriptors
    }

    fn offer(&mut self, estate: Estate, membership: Option<Membership>) -> Result<()> {
        self.objects = estate.objects() as u32;
        let Self { directory, entrance, hash_seed, .. } = *self;
        let server = self.server.take().context("the offer has been made already")?;
        let offer = Offer { directory, entrance, hash_seed, server, estate, membership };
        self.channel.set_patience(PREPARING[0] + PREPARING[1] * self.objects)?;
        self.channel
            .send_with(&Message::Offer(offer.into()), &std::mem::take(&mut self.descriptors))?;
        let (Message::Prepared, _) = self.channel.receive()? else { return Err(out_of_turn()) };
        Ok(())
    }

    fn send_last_state(&mut self, state: LastState, seat: Option<Seat>) -> Result<()> {
        let channel = &self.channel;
        // A write and a read may each take that long.
        channel.set_patience((CROSSING[0] + CROSSING[1] * self.objects) / 2)?;
        channel.send(&Message::LastState { state: state.into(), seat })?;
        let answer = channel.receive().or_else(|error| {
            // Either the commit is in by now, or the new process will be told that it failed.
            channel.stop_listening()?;
            channel.receive().map_err(|_| error)
        });
        let (Message::Commit, _) = answer? else { return Err(out_of_turn()) };
        Ok(())
    }

    fn abort(&mut self, error: &anyhow::Error) {
        // One that hangs holds the store and the ports.
        if matches!(error.downcast_ref(), Some(Silence::TimedOut)) && self.id() > 0 {
            let _ = kill(self.channel.peer, Signal::SIGKILL);
        }
        let _ = self.channel.send(&Message::Refusal(format!("{error:#}")));
    }
}
