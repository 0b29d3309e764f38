//! The control side of a take-over, both in the old process and in the new one.
//!
//! The JSON of the states here is part of the take-over's version.

use super::Controller;
use super::events::{EventLog, EventsSnapshot};
use super::open_sockets::PassedSockets;
use crate::cluster::{FencingToken, Membership, Seat};
use crate::config::{Config, Kind, Name, Object};
use crate::pipeline::{Recovery, Snapshot, srtp_key};
use crate::runtime::Refusal;
use crate::runtime::desired::ObjectId;
use crate::runtime::lifecycle::Event;
use crate::runtime::worker::Request;
use crate::srtp::{LedgersSnapshot, StillMarks};
use crate::store::UnwrittenEntries;
use crate::subchannel::Saved;
use crate::sys::descriptors::{Incoming, Outgoing};
use crate::threads;
use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

/// How long the store may take to be free again, after a take-over that has failed.
const NEW_PROCESS_GONE_WITHIN: Duration = Duration::from_secs(5);

/// The new process, as the old one sees it.
pub(crate) trait NewProcess: Send {
    /// Its process ID, for the log.
    fn id(&self) -> i32;

    /// The descriptors that go with the offer.
    fn descriptors(&mut self) -> &mut Outgoing;

    /// Returns once the new process is ready.
    fn offer(&mut self, estate: Estate, membership: Option<Membership>) -> Result<()>;

    /// Returns once the new process has committed. After an error, it never will.
    fn send_last_state(&mut self, state: LastState, seat: Option<Seat>) -> Result<()>;

    /// Sees to it that the new process ends.
    fn abort(&mut self, error: &anyhow::Error);
}

/// The old process, as the new one sees it.
pub(crate) trait OldProcess {
    /// Says that this process is ready, and returns once the old one holds still.
    fn receive_last_state(&mut self) -> Result<(LastState, Option<Seat>)>;

    /// Once this has succeeded, the old process sends no more.
    fn commit(&mut self) -> Result<()>;
}

/// What a new process needs in order to get ready, while the calls go on.
#[derive(Serialize, Deserialize)]
pub(crate) struct Estate {
    sockets: PassedSockets,
    /// The names of the keys, bearers and calls in force.
    in_force: [BTreeSet<Name>; 3],
    /// Each with its call.
    members_aside: BTreeSet<(Name, Name)>,
    announced: Announced,
    #[serde(default)]
    has_file_objects: bool,
    /// `None` from a standby.
    ledgers: Option<LedgersSnapshot>,
    events: EventsSnapshot,
}

/// By bearer, digests of its table in the file and of its control key.
type Announced = BTreeMap<Name, [Option<u64>; 2]>;

/// What it needs in order to go on from the last packet.
#[derive(Serialize, Deserialize)]
pub(crate) struct LastState {
    pipeline: Arc<Snapshot>,
    ledgers: Option<LedgersSnapshot>,
    unwritten: UnwrittenEntries,
    /// Those since the estate.
    events: EventsSnapshot,
}

impl Estate {
    pub fn is_on_air(&self) -> bool {
        self.ledgers.is_some()
    }

    pub fn objects(&self) -> usize {
        self.in_force.iter().map(BTreeSet::len).sum()
    }
}

impl Controller {
    fn with_event_log<T: Send + 'static>(
        &self,
        visit: impl FnOnce(&mut EventLog) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.services.events.with_log(visit).ok_or(Refusal::Unavailable)
    }

    fn announced(&self) -> Announced {
        let digest_of = |key: &Name| match self.desired.catalog.all(Kind::Key).get(key)? {
            Object::Key(key) => Some(srtp_key(key).digest()),
            _ => None,
        };
        let bearers = self.desired.catalog.bearers().map(|(name, bearer)| {
            let key = bearer.control_key.as_ref().and_then(digest_of);
            (name.clone(), [self.desired.file.digests.of(Kind::Bearer, name), key])
        });
        bearers.collect()
    }

    /// After a failure, this process goes on.
    pub(super) fn hand_over(&mut self, new: &mut dyn NewProcess) -> Result<()> {
        if self.is_deposed() {
            self.advance(Event::Deposed)?;
        }
        self.advance(Event::HandOverBegun)?;
        let Err(error) = self.pass_everything(new) else {
            return Ok(self.advance(Event::HandOverCommitted)?);
        };
        new.abort(&error);
        self.return_to_xdp();
        #[cfg(test)]
        if threads::simulated::is_reverted("stay silent when deposed") {
            self.services.fence.set(self.state().token());
        }
        // If the workers do not answer, the watchdog ends the process.
        let _ = self.advance(Event::HandOverFailed { is_deposed: self.is_deposed() });
        Err(error)
    }

    fn pass_everything(&mut self, new: &mut dyn NewProcess) -> Result<()> {
        let ledgers = self.services.ledgers.clone();
        let cluster = self.services.cluster.clone();
        let marks = ledgers.keep_marks_still().context("cannot reserve indexes")?;
        self.services.conversation_log.suspend();
        if self.state().is_active() {
            self.services.store.0.undo_unknown_writes()?;
        }
        self.services.store.0.lend();
        let estate = self.estate(marks.as_ref(), new.descriptors())?;
        let last_event = estate.events.last_id;
        new.offer(estate, cluster.as_ref().map(|cluster| cluster.membership()))?;

        self.fall_back_to_plain_sockets()?;
        let still_since = threads::now();
        let state = self.hold_still(marks.as_ref(), last_event)?;
        let seat = cluster.as_ref().map(|cluster| cluster.seat());
        ensure!(
            seat.as_ref().is_none_or(|seat| seat.token() == self.state().token()),
            "another instance has become active; try again"
        );
        new.send_last_state(state, seat)?;
        // Only the new process may move the marks now, so they stay locked.
        std::mem::forget(marks);
        if let Some(cluster) = cluster {
            cluster.give_seat();
        }
        let still_ms = threads::elapsed_since(still_since).as_millis() as u64;
        tracing::info!(heir = new.id(), still_ms, "another process has taken over");
        Ok(())
    }

    fn estate(&self, marks: Option<&StillMarks>, out: &mut Outgoing) -> Result<Estate, Refusal> {
        let catalog = &self.desired.catalog;
        let set_aside = self.desired.set_aside.0.keys();
        Ok(Estate {
            sockets: self.sockets.pass(catalog, &self.planner, out)?,
            in_force: Kind::ALL.map(|kind| catalog.all(kind).keys().cloned().collect()),
            members_aside: set_aside
                .filter_map(|id| Some((id.name.clone(), id.member.clone()?)))
                .collect(),
            announced: self.announced(),
            has_file_objects: !self.desired.file.digests.is_empty(),
            ledgers: marks.map(StillMarks::snapshot),
            events: self.with_event_log(|log| log.snapshot(0))?,
        })
    }

    /// Leaves all that arrives to one socket for each port, from which the new process can read on.
    /// The calls go on meanwhile.
    fn fall_back_to_plain_sockets(&mut self) -> Result<()> {
        self.sockets.unshare_all(&self.planner)?;
        let Some((xdp, token)) = self.sockets.xdp.as_ref().zip(self.state().token()) else {
            return Ok(());
        };
        // The queues are emptied before the sockets are read again, which keeps the order.
        let settle = || self.services.workers.ask(|_, reply| Some(Request::Settle(reply)));
        settle()?;
        let was_attached = xdp.divert(true)?;
        settle()?;
        self.services.workers.tell(|| Request::GoOnAir(token));
        if was_attached {
            crate::sys::wait_for_packets_in_flight();
        }
        Ok(())
    }

    fn return_to_xdp(&self) {
        let Some(xdp) = &self.sockets.xdp else { return };
        // Held still, the workers read their sockets before any frame that comes from now on.
        let _ = self.services.workers.ask(|_, reply| Some(Request::Settle(reply)));
        if let Err(error) = xdp.divert(false) {
            tracing::warn!(%error, "some queues are read by socket, not by AF_XDP");
        }
    }

    /// From now on, packets wait in their sockets.
    fn hold_still(
        &self,
        marks: Option<&StillMarks>,
        last_event: u64,
    ) -> Result<LastState, Refusal> {
        self.settle_workers()?;
        let shards = self.services.workers.ask(|_, reply| Some(Request::Snapshot(reply)))?;
        Ok(LastState {
            pipeline: shards.into_iter().reduce(Snapshot::merge).unwrap_or_default().into(),
            ledgers: marks.map(StillMarks::snapshot),
            unwritten: self.services.conversation_log.unwritten(),
            events: self.with_event_log(move |log| log.snapshot(last_event))?,
        })
    }

    pub(super) fn resume_sending(&self, token: FencingToken) {
        self.services.workers.tell(|| Request::GoOnAir(token));
        if let Some(cluster) = &self.services.cluster {
            cluster.set_on_air(true);
        }
    }

    /// If the time runs out, the next use of the store tries again.
    pub(super) fn take_back_store(&self) {
        let start = threads::now();
        while self.services.store.0.take_back().is_err()
            && threads::elapsed_since(start) < NEW_PROCESS_GONE_WITHIN
        {
            threads::sleep(Duration::from_millis(5));
        }
    }

    pub(super) fn resume_upkeep(&mut self) {
        // If the workers do not answer, the watchdog ends the process.
        let _ = self.sockets.own_all(&self.desired.catalog, &self.planner);
        if self.state().is_active() {
            self.services.conversation_log.resume();
            self.start_links();
        }
    }

    /// Takes an old process's place. It can fail only before it has committed, and until then it
    /// does nothing that the old process would notice.
    pub fn take_over(
        &mut self,
        config: Config,
        estate: Estate,
        descriptors: Incoming,
        old: &mut dyn OldProcess,
    ) -> Result<()> {
        let is_on_air = estate.is_on_air();
        let changed_bearers = self.get_ready(config, estate, descriptors)?;
        let (state, seat) = old.receive_last_state()?;
        self.inherit(state)?;
        old.commit()?;

        let token = match self.services.cluster.as_ref().zip(seat) {
            Some((cluster, seat)) => {
                let token = seat.token();
                cluster.take_seat(seat);
                token
            }
            None => is_on_air.then_some(FencingToken::STANDALONE),
        };
        // None of the actions can fail.
        let _ = self.advance(Event::TakeOverCommitted(token));
        for name in changed_bearers {
            let bearer = self.desired.catalog.bearer(&name).cloned();
            self.tell_announcement(&name, bearer.as_ref());
        }
        Ok(())
    }

    /// Does all that may take time. Returns the bearers whose announcements will have changed.
    fn get_ready(
        &mut self,
        config: Config,
        estate: Estate,
        mut descriptors: Incoming,
    ) -> Result<Vec<Name>> {
        let Estate {
            sockets,
            in_force,
            members_aside,
            announced,
            has_file_objects,
            ledgers,
            events,
        } = estate;
        ensure!(!(config.is_blank && has_file_objects), "{}", Config::IS_EMPTY);
        self.with_event_log(|log| log.inherit(events))?;
        self.sockets.inherit(sockets, &mut descriptors)?;
        if let Some(ledgers) = &ledgers {
            self.services.ledgers.inherit(ledgers)?;
            self.services.conversation_log.prepare_to_inherit()?;
        }
        self.load(config)?;
        let is_applied_there = |ObjectId { kind, name, member }: &ObjectId| {
            let is_set_aside =
                |member: &Name| members_aside.contains(&(name.clone(), member.clone()));
            in_force[*kind as usize].contains(name) && !member.as_ref().is_some_and(is_set_aside)
        };
        if let Some((_, entry)) =
            self.desired.set_aside.0.iter().find(|(id, _)| is_applied_there(id))
        {
            bail!(
                "{}; the running sidecar has that in force, and it would go off the air",
                entry.problem
            );
        } else if ledgers.is_none() {
            return Ok(Vec::new());
        }
        let own = self.announced();
        let gone = announced.keys().filter(|name| !own.contains_key(*name));
        for bearer in gone.clone() {
            tracing::warn!(
                ?bearer,
                "this bearer is gone, and its handsets get no Unmap; next time, reload first"
            );
        }
        let changed = own.iter().filter(|(name, digests)| announced.get(*name) != Some(digests));
        Ok(changed.map(|(name, _)| name).chain(gone).cloned().collect())
    }

    /// Nothing is sent yet.
    fn inherit(&mut self, state: LastState) -> Result<(), Refusal> {
        let LastState { pipeline, ledgers, unwritten, events } = state;
        self.with_event_log(|log| log.inherit(events))?;
        let Some(ledgers) = ledgers else { return Ok(()) };
        self.services.ledgers.inherit(&ledgers)?;
        self.services.conversation_log.inherit(unwritten);
        let inherit = |worker, done| {
            Some(Request::Inherit(pipeline.clone(), self.sockets.inherited_unicast(worker), done))
        };
        self.services.workers.ask(inherit).map(drop)
    }

    /// The old process sends no more, so no failure may stop this one.
    pub(super) fn complete_take_over(&mut self) {
        let log = self.services.conversation_log.clone();
        let entries = log.make_own_write_ahead_log().and_then(|()| log.entries());
        let stored = entries.map_err(Refusal::from).and_then(|entries| {
            let saved = entries.iter().filter_map(|value| Saved::parse(value));
            self.recovery = Recovery::of_the_absent(saved.collect(), &self.planner);
            self.give_up_on_the_gone();
            self.store_unstored()
        });
        if let Err(error) = stored {
            tracing::error!(%error, "cannot store what the new configuration has changed; it will be tried again");
        }
        self.check_all_tmgis();
    }
}
