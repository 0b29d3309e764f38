//! The control thread's part of a take-over in the old process.

use super::{LastState, UpgradeState};
use crate::cluster::{Membership, Session};
use crate::config::Kind;
use crate::pipeline::Snapshot;
use crate::runtime::Refusal;
use crate::runtime::control::Controller;
use crate::runtime::lifecycle::Event;
use crate::runtime::worker::Request;
use crate::srtp::FrozenMarks;
use crate::sys::descriptors::Outgoing;
use crate::threads;
use anyhow::{Context, Result, ensure};
use std::time::Duration;

/// How long to wait, after a failed take-over, for the new process to exit and release the store.
const NEW_PROCESS_EXIT_TIMEOUT: Duration = Duration::from_secs(5);

/// The new process, as the old one sees it.
pub(crate) trait NewProcess: Send {
    /// Returns the new process's ID, for the log.
    fn id(&self) -> i32;

    /// Returns the list of descriptors that are sent with the offer.
    fn descriptors(&mut self) -> &mut Outgoing;

    /// Sends the offer, and returns once the new process is prepared.
    fn offer(&mut self, upgrade_state: UpgradeState, membership: Option<Membership>) -> Result<()>;

    /// Sends the final state, and returns once the new process has committed. After an error, the new process can no
    /// longer commit.
    fn send_last_state(&mut self, state: LastState, session: Option<Session>) -> Result<()>;

    /// Tells the new process that the take-over has failed, and kills it if it has stopped answering.
    fn abort(&mut self, error: &anyhow::Error);
}

impl Controller {
    /// Hands over to a new process. After a failure, this process continues.
    pub(in crate::runtime::control) fn hand_over(
        &mut self,
        new: &mut dyn NewProcess,
    ) -> Result<()> {
        if self.is_deposed() {
            self.advance(Event::Deposed)?;
        }
        self.advance(Event::HandOverBegun)?;
        let Err(error) = self.transfer_to_new_process(new) else {
            return Ok(self.advance(Event::HandOverCommitted)?);
        };
        new.abort(&error);
        self.return_to_xdp();
        // A test can switch this on to bring back a bug (sending after losing the leadership), and so show that the
        // simulation detects that bug.
        #[cfg(test)]
        if threads::simulated::is_reverted("stay silent when deposed") {
            self.services.fence.set(self.state().token());
        }
        // If the workers do not answer, the watchdog ends the process.
        let _ = self.advance(Event::HandOverFailed { is_deposed: self.is_deposed() });
        Err(error)
    }

    /// Lends the store and the sockets to the new process, sends it the state, and returns once it has committed.
    fn transfer_to_new_process(&mut self, new: &mut dyn NewProcess) -> Result<()> {
        let ledgers = self.services.ledgers.clone();
        let cluster = self.services.cluster.clone();
        let marks =
            ledgers.freeze_marks().context("cannot reserve SRTP indexes for the take-over")?;
        self.services.conversation_log.suspend();
        if self.state().is_active() {
            self.services.store.0.undo_unknown_writes()?;
        }
        self.services.store.0.lend();
        let upgrade_state = self.upgrade_state(marks.as_ref(), new.descriptors())?;
        let last_event = upgrade_state.events.last_id;
        new.offer(upgrade_state, cluster.as_ref().map(|cluster| cluster.membership()))?;

        self.fall_back_to_plain_sockets()?;
        let paused_since = threads::now();
        let state = self.pause_workers(marks.as_ref(), last_event)?;
        let session = cluster.as_ref().map(|cluster| cluster.session());
        ensure!(
            session.as_ref().is_none_or(|session| session.token() == self.state().token()),
            "another instance has become active; try again"
        );
        new.send_last_state(state, session)?;
        // From now on, only the new process may raise the high-water marks (reserve SRTP indexes), so they stay locked
        // here for good.
        std::mem::forget(marks);
        if let Some(cluster) = cluster {
            cluster.hand_over_session();
        }
        let paused_ms = threads::elapsed_since(paused_since).as_millis() as u64;
        tracing::info!(heir = new.id(), still_ms = paused_ms, "the new process has taken over");
        Ok(())
    }

    fn upgrade_state(
        &self,
        marks: Option<&FrozenMarks>,
        out: &mut Outgoing,
    ) -> Result<UpgradeState, Refusal> {
        let catalog = &self.desired.catalog;
        let set_aside = self.desired.set_aside.entries.keys();
        Ok(UpgradeState {
            sockets: self.sockets.pass(catalog, &self.planner, out)?,
            in_force: Kind::ALL.map(|kind| catalog.all(kind).keys().cloned().collect()),
            members_aside: set_aside
                .filter_map(|id| Some((id.name.clone(), id.member.clone()?)))
                .collect(),
            announced: self.announcement_digests(),
            has_file_objects: !self.desired.file.digests.is_empty(),
            ledgers: marks.map(FrozenMarks::snapshot),
            events: self.with_event_log(|log| log.snapshot(0))?,
        })
    }

    /// Steers all incoming traffic to one ordinary socket per port, from which the new process can continue reading.
    /// The calls continue meanwhile.
    fn fall_back_to_plain_sockets(&mut self) -> Result<()> {
        self.sockets.unshare_all(&self.planner)?;
        let Some((xdp, token)) = self.sockets.xdp.as_ref().zip(self.state().token()) else {
            return Ok(());
        };
        // The AF_XDP queues are drained before the sockets are read again, so that packets stay in order.
        let drain = || self.services.workers.ask(|_, reply| Some(Request::DrainAndPause(reply)));
        drain()?;
        let to_sockets = true;
        let was_attached = xdp.divert(to_sockets)?;
        drain()?;
        self.services.workers.send_to_all(|| Request::StartSending(token));
        if was_attached {
            crate::sys::wait_for_packets_in_flight();
        }
        Ok(())
    }

    /// Steers incoming traffic back to AF_XDP after a failed take-over.
    fn return_to_xdp(&self) {
        let Some(xdp) = &self.sockets.xdp else { return };
        // Pausing the workers makes them read their sockets before any AF_XDP frame that arrives from now on.
        let _ = self.services.workers.ask(|_, reply| Some(Request::DrainAndPause(reply)));
        let to_sockets = false;
        if let Err(error) = xdp.divert(to_sockets) {
            tracing::warn!(
                %error,
                "cannot switch all of the interface's receive queues back to AF_XDP after the failed take-over; calls \
                 continue through ordinary sockets, which costs more CPU time; restart or take over again to restore \
                 AF_XDP"
            );
        }
    }

    /// Drains and pauses the workers, and returns the final state. From now on, packets wait in their sockets.
    /// `last_event` is the ID of the last event that the new process already has.
    fn pause_workers(
        &self,
        marks: Option<&FrozenMarks>,
        last_event: u64,
    ) -> Result<LastState, Refusal> {
        self.drain_workers()?;
        let shards = self.services.workers.ask(|_, reply| Some(Request::Snapshot(reply)))?;
        Ok(LastState {
            pipeline: shards.into_iter().reduce(Snapshot::merge).unwrap_or_default().into(),
            ledgers: marks.map(FrozenMarks::snapshot),
            unwritten: self.services.conversation_log.unwritten(),
            events: self.with_event_log(move |log| log.snapshot(last_event))?,
        })
    }

    /// Reopens the store after a failed take-over, waiting for the new process to release it. If that times out, the
    /// next use of the store tries again.
    pub(in crate::runtime::control) fn reclaim_store(&self) {
        let start = threads::now();
        while self.services.store.0.reclaim().is_err()
            && threads::elapsed_since(start) < NEW_PROCESS_EXIT_TIMEOUT
        {
            threads::sleep(Duration::from_millis(5));
        }
    }
}
