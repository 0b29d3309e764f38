//! The old process's side of the take-over protocol. If a take-over fails for any reason, the old process continues.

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
/// How long API requests are held up while the new process prepares: a fixed time, and a time per object.
const PREPARING: [Duration; 2] = [Duration::from_secs(10), Duration::from_micros(500)];
/// How long packets are held up while the final state is transferred: a fixed time, and a time per object. The fixed
/// time is well within the default `stale_ms`.
const CROSSING: [Duration; 2] = [Duration::from_millis(400), Duration::from_micros(50)];
const AFTER_FAILURE: Duration = Duration::from_millis(100);

/// Serves take-over requests until one succeeds, and returns the new process's ID. This process's workers then stay
/// paused, and it must not touch the store or the sockets again.
pub(crate) fn give_if_asked(socket: &Entrance, handle: &Handle, server: &Mutex<Server>) -> Pid {
    loop {
        let Ok(channel) = socket.listener.accept().and_then(|(stream, _)| Channel::new(stream))
        else {
            std::thread::sleep(AFTER_FAILURE);
            continue;
        };
        let channel = Arc::new(channel);
        let handover = Giver { channel: &channel, entrance: socket, handle };
        match handover.greet().and_then(|()| handover.give(server)) {
            // The connection stays open until this process exits. The new process learns of the exit when it closes.
            Ok(()) => return std::mem::ManuallyDrop::new(channel).peer,
            Err(error) => {
                let error = format!("{error:#}");
                tracing::error!(
                    heir = channel.peer.as_raw(),
                    error,
                    "a take-over has failed; this process goes on"
                );
                // The new process has most likely exited or already knows of the failure, so a failed send is ignored.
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
        let channel = self.channel;
        let own_release = env!("CARGO_PKG_VERSION");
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
            "the running release {own_release} uses take-over protocol version {VERSION}, and the new release \
             {release:?} supports only {versions:?}; restart instead"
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
        let result =
            server.while_serving_probes(self.handle, || self.handle.hand_over(Box::new(connected)));
        match result {
            Ok(()) => server.leave(),
            Err(_) => server.resume(self.handle)?,
        }
        result
    }
}

/// A new process that has connected, with the parts of the offer that do not come from the control thread.
struct Connected {
    channel: Arc<Channel>,
    descriptors: Outgoing,
    /// The indexes in `descriptors` of the state directory and, in the next field, of the upgrade socket.
    directory: usize,
    entrance: usize,
    hash_seed: u64,
    server: Option<PassedServer>,
    /// The number of keys, bearers and calls. The timeouts grow with it.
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
        // The time is halved because the write and the read below may each take a whole timeout.
        channel.set_patience((CROSSING[0] + CROSSING[1] * self.objects) / 2)?;
        channel.send(&Message::LastState { state: state.into(), seat })?;
        let answer = channel.receive().or_else(|error| {
            // This avoids a race with a late commit: either it has already arrived and is read now, or the new
            // process's attempt to send it fails.
            channel.stop_listening()?;
            channel.receive().map_err(|_| error)
        });
        let (Message::Commit, _) = answer? else { return Err(out_of_turn()) };
        Ok(())
    }

    fn abort(&mut self, error: &anyhow::Error) {
        // A new process that hangs would keep the store and the ports, so it is killed.
        if matches!(error.downcast_ref(), Some(Silence::TimedOut)) && self.id() > 0 {
            let _ = kill(self.channel.peer, Signal::SIGKILL);
        }
        let _ = self.channel.send(&Message::Refusal(format!("{error:#}")));
    }
}
