//! The old process's side of the take-over protocol. If a take-over fails for any reason, the old process continues.

use super::UpgradeSocket;
use super::channel::{Channel, ConnectionLost, unexpected_message};
use super::messages::{Message, Offer, VERSION};
use crate::api::{PassedServer, Server};
use crate::clock::nanos;
use crate::cluster::{Membership, Session};
use crate::runtime::{Handle, LastState, NewProcess, UpgradeState};
use crate::sys::descriptors::Outgoing;
use crate::threads::lock;
use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long API requests may be held up while the new process prepares.
const PREPARE_TIMEOUT: ScaledTimeout =
    ScaledTimeout { fixed: Duration::from_secs(10), per_object: Duration::from_micros(500) };
/// How long packets may be held up while the final state is transferred. The fixed part is well within the default
/// `stale_ms`.
const TRANSFER_TIMEOUT: ScaledTimeout =
    ScaledTimeout { fixed: Duration::from_millis(400), per_object: Duration::from_micros(50) };
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// A timeout that grows with the number of keys, bearers and calls.
struct ScaledTimeout {
    fixed: Duration,
    per_object: Duration,
}

impl ScaledTimeout {
    fn for_objects(&self, count: u32) -> Duration {
        self.fixed + self.per_object * count
    }
}

/// Serves take-over requests until one succeeds, and returns the new process's ID. This process's workers then stay
/// paused, and it must not touch the store or the sockets again.
pub(crate) fn serve_until_taken_over(
    socket: &UpgradeSocket,
    handle: &Handle,
    server: &Mutex<Server>,
) -> Pid {
    loop {
        let Ok(channel) = socket.listener.accept().and_then(|(stream, _)| Channel::new(stream))
        else {
            std::thread::sleep(ACCEPT_RETRY_DELAY);
            continue;
        };
        let channel = Arc::new(channel);
        let attempt = HandOver { channel: &channel, upgrade_socket: socket, handle };
        match attempt.handshake().and_then(|()| attempt.hand_over(server)) {
            Ok(()) => {
                let new_process = channel.peer_pid;
                // Keep the connection open until this process exits, because the new process takes the closing of the
                // connection as the sign of that exit.
                std::mem::forget(channel);
                return new_process;
            }
            Err(error) => {
                let error = format!("{error:#}");
                // The log field `heir` is the new process's ID.
                tracing::error!(
                    heir = channel.peer_pid.as_raw(),
                    error,
                    "a take-over has failed; this process keeps running"
                );
                // The new process has most likely exited or already knows of the failure, so a failed send is ignored.
                let _ = channel.send(&Message::Refusal(error));
            }
        }
    }
}

struct HandOver<'a> {
    channel: &'a Arc<Channel>,
    upgrade_socket: &'a UpgradeSocket,
    handle: &'a Handle,
}

impl HandOver<'_> {
    fn handshake(&self) -> Result<()> {
        let channel = self.channel;
        let own_version = env!("CARGO_PKG_VERSION");
        channel.set_timeout(HANDSHAKE_TIMEOUT)?;
        ensure!(
            channel.peer_uid == geteuid(),
            "only user {} can take over; run the new process as that user",
            geteuid()
        );
        let (Message::Hello { versions, release }, _) = channel.receive()? else {
            return Err(unexpected_message());
        };
        ensure!(
            versions.contains(&VERSION),
            "the running mb2u {own_version} uses take-over protocol {VERSION}, but the new mb2u {release:?} supports \
             only the protocols {versions:?}; restart instead"
        );
        let cluster = self.handle.cluster_name();
        let clock = nanos(self.handle.clock_and_seed.origin.elapsed());
        channel.send(&Message::Welcome {
            version: VERSION,
            release: own_version.into(),
            clock,
            cluster,
        })?;
        let (Message::Proceed, _) = channel.receive()? else { return Err(unexpected_message()) };
        tracing::info!(heir = channel.peer_pid.as_raw(), release, "a take-over has begun");
        Ok(())
    }

    fn hand_over(&self, server: &Mutex<Server>) -> Result<()> {
        let mut server = lock(server);
        server.pause();
        let mut descriptors = Outgoing::default();
        let directory = descriptors.add(self.upgrade_socket.directory.clone());
        let upgrade_socket = descriptors.add(self.upgrade_socket.listener.clone());
        let passed_server = server.pass(&mut descriptors);
        let connected = ConnectedProcess {
            channel: self.channel.clone(),
            directory,
            upgrade_socket,
            hash_seed: self.handle.clock_and_seed.hash_seed,
            server: Some(passed_server),
            descriptors,
            object_count: 0,
        };
        let result =
            server.while_serving_probes(self.handle, || self.handle.hand_over(Box::new(connected)));
        match result {
            Ok(()) => server.disown_control_socket(),
            Err(_) => server.resume(self.handle)?,
        }
        result
    }
}

/// A new process that has connected, with the parts of the offer that do not come from the control thread.
struct ConnectedProcess {
    channel: Arc<Channel>,
    descriptors: Outgoing,
    /// The index of the state directory in `descriptors`.
    directory: usize,
    /// The index of the upgrade socket in `descriptors`.
    upgrade_socket: usize,
    hash_seed: u64,
    /// `None` once the offer has been sent.
    server: Option<PassedServer>,
    /// The number of keys, bearers and calls. The timeouts grow with it.
    object_count: u32,
}

impl NewProcess for ConnectedProcess {
    fn id(&self) -> i32 {
        self.channel.peer_pid.as_raw()
    }

    fn descriptors(&mut self) -> &mut Outgoing {
        &mut self.descriptors
    }

    fn offer(&mut self, upgrade_state: UpgradeState, membership: Option<Membership>) -> Result<()> {
        self.object_count = upgrade_state.object_count() as u32;
        let Self { directory, upgrade_socket, hash_seed, .. } = *self;
        let server = self.server.take().context("the offer has been made already")?;
        let offer = Offer {
            directory,
            entrance: upgrade_socket,
            hash_seed,
            server,
            estate: upgrade_state,
            membership,
        };
        self.channel.set_timeout(PREPARE_TIMEOUT.for_objects(self.object_count))?;
        let descriptors = std::mem::take(&mut self.descriptors);
        self.channel.send_with(&Message::Offer(offer.into()), &descriptors)?;
        drop(descriptors);
        let (Message::Prepared, _) = self.channel.receive()? else {
            return Err(unexpected_message());
        };
        Ok(())
    }

    fn send_last_state(&mut self, state: LastState, session: Option<Session>) -> Result<()> {
        let channel = &self.channel;
        // The timeout is halved, because it applies separately to the write and to the read below.
        channel.set_timeout(TRANSFER_TIMEOUT.for_objects(self.object_count) / 2)?;
        channel.send(&Message::LastState { state: state.into(), seat: session })?;
        let answer = channel.receive().or_else(|error| {
            // Shutting down and then reading once more avoids a race with a late `Commit`. Either that message has
            // already arrived and is read now, or the new process's attempt to send it fails.
            channel.shut_down_reading()?;
            channel.receive().map_err(|_| error)
        });
        let (Message::Commit, _) = answer? else { return Err(unexpected_message()) };
        Ok(())
    }

    fn abort(&mut self, error: &anyhow::Error) {
        // A new process that hangs would keep the store and the ports, so it is killed. Its ID is 0 if it is in
        // another PID namespace, and `kill` would take 0 to mean this process's whole process group.
        if matches!(error.downcast_ref(), Some(ConnectionLost::TimedOut)) && self.id() > 0 {
            let _ = kill(self.channel.peer_pid, Signal::SIGKILL);
        }
        let _ = self.channel.send(&Message::Refusal(format!("{error:#}")));
    }
}
