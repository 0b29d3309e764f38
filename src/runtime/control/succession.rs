//! The controller's side of a take-over: as the one that gives its place up, and as the heir.
//!
//! The JSON of these types is part of the take-over's version.

use super::duty::Duty;
use super::events::{EventLog, EventsSnapshot};
use super::open_sockets::PassedSockets;
use super::set_aside::ObjectId;
use super::{Controller, Reading, Refusal};
use crate::config::{Config, Kind, Name, Object};
use crate::pipeline::{Event, EventKind, Recovery, Snapshot, srtp_key};
use crate::runtime::worker::Request;
use crate::srtp::{LedgersSnapshot, StillMarks};
use crate::store::UnwrittenEntries;
use crate::subchannel::Saved;
use crate::sys::descriptors::{Incoming, Outgoing};
use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// What an heir needs in order to get ready, while the calls go on.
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

    pub fn last_event(&self) -> u64 {
        self.events.last_id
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
        self.events.as_ref().and_then(|pump| pump.with_log(visit)).ok_or(Refusal::Unavailable)
    }

    fn announced(&self) -> Announced {
        let digest_of = |key: &Name| match self.catalog.all(Kind::Key).get(key)? {
            Object::Key(key) => Some(srtp_key(key).digest()),
            _ => None,
        };
        let bearers = self.catalog.bearers().map(|(name, bearer)| {
            let key = bearer.control_key.as_ref().and_then(digest_of);
            (name.clone(), [self.digests.of(Kind::Bearer, name), key])
        });
        bearers.collect()
    }

    /// The links have been stopped. From now on the store is the heir's, until [`Self::take_back`].
    pub(crate) fn offer(
        &self,
        marks: Option<&StillMarks>,
        out: &mut Outgoing,
    ) -> Result<Estate, Refusal> {
        self.running()?;
        self.conversation_log.suspend();
        self.store.disk.iter().for_each(|disk| disk.lend());
        let members =
            self.aside.0.keys().filter_map(|id| Some((id.name.clone(), id.member.clone()?)));
        Ok(Estate {
            sockets: self.sockets.pass(&self.catalog, &self.planner, out)?,
            in_force: Kind::ALL.map(|kind| self.catalog.all(kind).keys().cloned().collect()),
            members_aside: members.collect(),
            announced: self.announced(),
            has_file_objects: !self.digests.is_empty(),
            ledgers: marks.map(StillMarks::snapshot),
            events: self.with_event_log(|log| log.snapshot(0))?,
        })
    }

    /// Leaves all that arrives to one socket for each port, from which the heir can read on. The
    /// calls go on meanwhile.
    pub(crate) fn fall_back_to_plain_sockets(&mut self) -> Result<()> {
        self.sockets.unshare_all(&self.planner)?;
        let Some(xdp) = self.sockets.xdp.as_ref().filter(|_| self.is_active()) else {
            return Ok(());
        };
        // The queues are emptied before the sockets are read again, which keeps the order.
        let settle = || self.workers.ask(|_, reply| Some(Request::Settle(reply)));
        settle()?;
        let was_attached = xdp.divert(true)?;
        settle()?;
        self.workers.tell(|| Request::GoOnAir);
        if was_attached {
            crate::sys::wait_for_packets_in_flight();
        }
        Ok(())
    }

    /// From now on, packets wait in their sockets.
    pub(crate) fn hold_still(
        &self,
        marks: Option<&StillMarks>,
        last_event: u64,
    ) -> Result<LastState, Refusal> {
        self.settle_workers()?;
        let shards = self.workers.ask(|_, reply| Some(Request::Snapshot(reply)))?;
        Ok(LastState {
            pipeline: shards.into_iter().reduce(Snapshot::merge).unwrap_or_default().into(),
            ledgers: marks.map(StillMarks::snapshot),
            unwritten: self.conversation_log.unwritten(),
            events: self.with_event_log(move |log| log.snapshot(last_event))?,
        })
    }

    /// The first thing after a take-over has failed.
    pub(crate) fn send_again(&mut self) {
        if let Some(xdp) = &self.sockets.xdp {
            // Held still, the workers read their sockets before any frame that comes from now on.
            let _ = self.workers.ask(|_, reply| Some(Request::Settle(reply)));
            if let Err(error) = xdp.divert(false) {
                tracing::warn!(%error, "some queues are read by socket, not by AF_XDP");
            }
        }
        if self.is_active() {
            self.workers.tell(|| Request::GoOnAir);
        }
    }

    /// The rest, once the store is back.
    pub(crate) fn take_back(&mut self) {
        // If the workers do not answer, the watchdog ends the process.
        let _ = self.sockets.own_all(&self.catalog, &self.planner);
        if self.is_active() {
            self.conversation_log.resume();
            self.start_links();
        }
    }

    /// Does all that may fail or take time, and nothing that the running sidecar would notice.
    /// Gives the bearers whose announcements will have changed.
    pub(crate) fn prepare_to_inherit(
        &mut self,
        config: Config,
        estate: Estate,
        descriptors: &mut Incoming,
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
        self.sockets.inherit(sockets, descriptors)?;
        if let Some(ledgers) = &ledgers {
            self.duty = Duty::Heir(Vec::new());
            self.ledgers.inherit(ledgers)?;
            self.conversation_log.prepare_to_inherit()?;
        }
        self.load(config, Reading::Again)?;
        let is_in_force_there = |ObjectId { kind, name, member }: &ObjectId| {
            let is_aside = |member: &Name| members_aside.contains(&(name.clone(), member.clone()));
            in_force[*kind as usize].contains(name) && !member.as_ref().is_some_and(is_aside)
        };
        if let Some((_, (_, problem))) = self.aside.0.iter().find(|it| is_in_force_there(it.0)) {
            bail!("{problem}; the running sidecar has that in force, and it would go off the air");
        } else if ledgers.is_none() {
            return Ok(Vec::new());
        }
        let own = self.announced();
        let gone = announced.keys().filter(|name| !own.contains_key(*name));
        gone.clone().for_each(|bearer| {
            tracing::warn!(
                ?bearer,
                "this bearer is gone, and its handsets get no Unmap; next time, reload first"
            )
        });
        let changed = own.iter().filter(|(name, it)| announced.get(*name) != Some(it));
        Ok(changed.map(|it| it.0).chain(gone).cloned().collect())
    }

    /// Nothing is sent yet.
    pub(crate) fn inherit(&mut self, state: LastState) -> Result<(), Refusal> {
        let LastState { pipeline, ledgers, unwritten, events } = state;
        self.with_event_log(|log| log.inherit(events))?;
        let Some(ledgers) = ledgers else { return Ok(()) };
        self.ledgers.inherit(&ledgers)?;
        self.conversation_log.inherit(unwritten);
        let inherit = |worker, done| {
            Some(Request::Inherit(pipeline.clone(), self.sockets.inherited_unicast(worker), done))
        };
        self.workers.ask(inherit).map(drop)
    }

    /// The other process sends no more, so no failure may stop this one.
    pub(crate) fn succeed(&mut self, changed_bearers: Vec<Name>) {
        let Duty::Heir(deferred) = &mut self.duty else {
            return drop(self.sockets.own_all(&self.catalog, &self.planner));
        };
        let deferred = std::mem::take(deferred);
        self.workers.tell(|| Request::GoOnAir);
        (self.duty, self.is_starting) = (Duty::Active, false);
        let stored = self.conversation_log.make_own_note().and_then(|()| {
            let entries = self.conversation_log.entries()?;
            let saved = entries.iter().filter_map(|value| Saved::parse(value));
            self.recovery = Recovery::of_the_absent(saved.collect(), &self.planner);
            self.store.write_all(&deferred, &self.digests)
        });
        if let Err(error) = stored {
            tracing::error!(%error, "cannot store what the new configuration has changed; reload once that is mended");
        }
        self.give_up_on_the_gone();
        self.take_back();
        for name in changed_bearers {
            let active = self.catalog.bearer(&name).filter(|bearer| bearer.is_active());
            let (tmgi, bearer) = (active.map(|it| hex::encode(it.tmgi()).into()), Some(name));
            self.publish(Event { bearer, tmgi, ..Event::new(EventKind::AnnouncementChanged) });
        }
    }
}
