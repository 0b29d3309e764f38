//! The running sidecar's part. Whatever goes wrong, it goes on.

use super::Entrance;
use super::channel::{Channel, Silence, out_of_turn};
use super::messages::{Message, Offer, VERSION};
use crate::api::Server;
use crate::clock::nanos;
use crate::collections::lock;
use crate::runtime::{Controller, Handle, Turn};
use crate::sys::descriptors::Outgoing;
use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};
use std::sync::Mutex;
use std::time::{Duration, Instant};

const GREETING_WITHIN: Duration = Duration::from_secs(2);
/// How long the API waits for the heir to get ready, and then for each object.
const PREPARING: [Duration; 2] = [Duration::from_secs(10), Duration::from_micros(500)];
/// The same for how long packets wait. It is well within the default `stale_ms`.
const CROSSING: [Duration; 2] = [Duration::from_millis(400), Duration::from_micros(50)];
/// For the store to be free again, after a take-over that has failed.
const HEIR_GONE_WITHIN: Duration = Duration::from_secs(5);
const AFTER_FAILURE: Duration = Duration::from_millis(100);

/// Returns once another process has taken this one's place, with its ID. This one's workers
/// stay still, and it must touch nothing more.
pub(crate) fn give_if_asked(entrance: &Entrance, handle: &Handle, server: &Mutex<Server>) -> Pid {
    loop {
        let Ok(channel) = entrance.0.accept().and_then(|(stream, _)| Channel::new(stream)) else {
            std::thread::sleep(AFTER_FAILURE);
            continue;
        };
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
    channel: &'a Channel,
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
        let cluster = self.handle.home.cluster.as_ref().map(|cluster| cluster.status().name);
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
        // First, since a request may be waiting for its turn.
        server.pause();
        let given =
            self.handle.turn().map_err(Into::into).and_then(|turn| self.give_in(turn, &server));
        match given {
            Ok(()) => server.leave(),
            Err(_) => server.resume(self.handle)?,
        }
        given
    }

    fn give_in(&self, mut turn: Turn, server: &Server) -> Result<()> {
        self.handle.stop_links(&turn);
        let mut controller = self.handle.controller();
        let given = self.exchange(&mut controller, server);
        if given.is_ok() {
            turn.note_succeeded();
            // Nothing else may run here any more, and the process ends next.
            std::mem::forget(controller);
            return given;
        }
        controller.send_again();
        let has_hung =
            given.as_ref().is_err_and(|it| matches!(it.downcast_ref(), Some(Silence::TimedOut)));
        // It holds the store and the ports.
        if has_hung && self.channel.peer.as_raw() > 0 {
            let _ = kill(self.channel.peer, Signal::SIGKILL);
        }
        let _ = given
            .as_ref()
            .map_err(|error| self.channel.send(&Message::Refusal(format!("{error:#}"))));
        let deadline = Instant::now() + HEIR_GONE_WITHIN;
        while self.handle.home.store.disk.as_ref().is_some_and(|disk| disk.take_back().is_err())
            && Instant::now() < deadline
        {
            std::thread::sleep(Duration::from_millis(5));
        }
        controller.take_back();
        given
    }

    fn exchange(&self, controller: &mut Controller, server: &Server) -> Result<()> {
        let (channel, Handle { home, ledgers, lineage, .. }) = (self.channel, self.handle);
        let marks = ledgers.keep_marks_still().context("cannot reserve indexes")?;
        if let Some(cluster) = home.cluster.as_ref().filter(|_| controller.is_active()) {
            cluster.undo_doubtful_writes()?;
        }
        let mut descriptors = Outgoing::default();
        let estate = controller.offer(marks.as_ref(), &mut descriptors)?;
        let (last_event, objects) = (estate.last_event(), estate.objects() as u32);
        let offer = Offer {
            directory: descriptors.add(home.directory.locked.clone()),
            entrance: descriptors.add(self.entrance.0.clone()),
            hash_seed: lineage.hash_seed,
            server: server.pass(&mut descriptors),
            estate,
            membership: home.cluster.as_ref().map(|cluster| cluster.membership()),
        };
        channel.set_patience(PREPARING[0] + PREPARING[1] * objects)?;
        channel.send_with(&Message::Offer(offer.into()), &descriptors)?;
        drop(descriptors);
        let (Message::Prepared, _) = channel.receive()? else { return Err(out_of_turn()) };

        controller.fall_back_to_plain_sockets()?;
        // A write and a read may each take that long.
        channel.set_patience((CROSSING[0] + CROSSING[1] * objects) / 2)?;
        let still_since = Instant::now();
        let state = controller.hold_still(marks.as_ref(), last_event)?.into();
        let seat = home.cluster.as_ref().map(|cluster| cluster.seat());
        ensure!(
            seat.as_ref().is_none_or(|seat| seat.is_leading() == controller.is_active()),
            "another instance has become active; try again"
        );
        channel.send(&Message::LastState { state, seat })?;
        let answer = channel.receive().or_else(|error| {
            // Either the heir's commit is in by now, or the heir will be told that it failed.
            channel.stop_listening()?;
            channel.receive().map_err(|_| error)
        });
        let (Message::Commit, _) = answer? else { return Err(out_of_turn()) };
        // The marks are the heir's to move.
        std::mem::forget(marks);
        home.cluster.iter().for_each(|cluster| cluster.give_seat());
        let (heir, still_ms) = (channel.peer.as_raw(), still_since.elapsed().as_millis() as u64);
        tracing::info!(heir, still_ms, "another process has taken over");
        Ok(())
    }
}
