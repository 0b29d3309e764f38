//! Carries out the lifecycle's actions: becoming active, stepping down to a standby, and stopping.
//!
//! A *run* is one period in which a process is the active instance. The previous run may have been on another host.

use super::Controller;
use super::events::EventLog;
use crate::cluster::FencingToken;
use crate::config::{Change, Kind, Object, Problem};
use crate::pipeline::{self, Command, EventKind, ReadyKeys, Recovery};
use crate::runtime::Refusal;
use crate::runtime::desired::{ObjectId, Outdated, Wanted};
use crate::runtime::lifecycle::{Action, Event, State};
use crate::runtime::worker::Request;
use crate::store::Recovered;
use crate::subchannel::Saved;
use crate::threads;
use std::sync::Arc;
use std::time::Duration;

/// How long to keep draining the workers if they still hold packets, for example because a send queue is full.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(100);

impl Controller {
    /// Passes an event to the lifecycle, and carries out the resulting actions. Returns the first failure.
    pub(super) fn advance(&mut self, event: Event) -> Result<(), Refusal> {
        let actions = self.lifecycle.handle(event, threads::now());
        let state = self.state();
        let mut result = Ok(());
        for action in actions {
            // An action may have raised another event, which makes the remaining actions obsolete.
            if self.state() != state {
                break;
            }
            let performed = self.perform(action);
            result = result.and(performed);
        }
        self.publish();
        result
    }

    fn perform(&mut self, action: Action) -> Result<(), Refusal> {
        let cluster = self.services.cluster.clone();
        match action {
            Action::Campaign => {
                let Some(cluster) = cluster else { return Ok(()) };
                if let Some(token) = cluster.win_if_vacant()? {
                    self.advance(Event::Elected(token))?;
                }
            }
            Action::FollowRows => self.follow_rows()?,
            Action::BecomeActive(token) => {
                let result = self.become_active(token);
                let event =
                    if result.is_ok() { Event::BecameActive } else { Event::CouldNotBecomeActive };
                let advanced = self.advance(event);
                return result.and(advanced);
            }
            Action::AnnounceActive => {
                if let Some(cluster) = cluster {
                    cluster.set_sending(true);
                    self.emit_role_changed("active", "this instance was elected");
                }
                // Publish first. Servers poll `/ready`, which must not wait for the scan of all members below.
                self.publish();
                self.forget_ended_tmgis_in_all_calls();
                self.warn_of_mistaken_areas();
            }
            Action::StopLinks => {
                self.publish();
                self.stop_links();
            }
            Action::StopSending => {
                if let Err(error) = self.stop_sending() {
                    tracing::warn!(
                        %error,
                        "cannot step down cleanly; the next active instance will recover as after a crash"
                    );
                }
            }
            Action::Resign => {
                if let Some(cluster) = cluster {
                    cluster.resign();
                }
            }
            Action::StandBy(why) => {
                let result = self.stand_by();
                self.emit_role_changed("standby", why);
                return result;
            }
            Action::ResumeSending(token) => self.resume_sending(token),
            Action::ReclaimStore => self.reclaim_store(),
            Action::CompleteTakeOver => self.complete_take_over(),
            Action::ResumeUpkeep => self.resume_upkeep(),
            Action::ShutDown { is_active } => self.shut_down(is_active)?,
        }
        Ok(())
    }

    fn emit_role_changed(&mut self, role: &'static str, why: &str) {
        let event = pipeline::Event::new(EventKind::RoleChanged);
        self.emit(pipeline::Event { reason: Some(role), detail: Some(why.into()), ..event });
    }

    /// Makes a sidecar that is not in a cluster active.
    pub fn start_standalone(&mut self) -> Result<(), Refusal> {
        self.advance(Event::Elected(FencingToken::STANDALONE))
    }

    /// Whether this process still has a fencing token that is no longer valid.
    pub(super) fn is_deposed(&self) -> bool {
        self.state().token().is_some_and(|token| !self.services.fence.admits(token))
    }

    /// Makes this instance the active one. Returns once the ports are open and the previous run's conversations are
    /// being broadcast.
    fn become_active(&mut self, token: FencingToken) -> Result<(), Refusal> {
        let cluster = self.services.cluster.clone();
        let quarantine = self.begin_run(token)?;
        let versions = cluster.as_ref().and_then(|cluster| cluster.row_versions());
        let mut outdated = match &versions {
            Some(versions) => self.load_grants_and_find_outdated(versions)?,
            None => Outdated::default(),
        };
        for key in &self.unstored {
            outdated.add_row(key);
        }
        self.links.resume(&self.services.store, self.desired.catalog.links())?;
        for (name, bearer) in self.desired.catalog.bearers() {
            if bearer.grant != self.links.grant_for(name, bearer) {
                outdated.add(Kind::Bearer, name);
            }
        }
        let (prepared, findings) = self.prepare(self.services.store.batch(), |draft| {
            draft.reconcile_all(outdated)?;
            Ok(draft.open_all_ports()?)
        })?;
        // A port that is in use is fatal only without a cluster. An elected instance must start sending with whatever
        // is available.
        if cluster.is_none()
            && let Some(problem) = findings.taken_port
        {
            return Err(problem.into());
        }
        // The recovered Maps and Unmaps are all sent at once, and each needs an SRTCP index.
        let catalog = &prepared.staged.next.catalog;
        let bearers =
            self.recovery.bearers_with_pending_messages().filter_map(|name| catalog.bearer(name));
        self.services
            .ledgers
            .reserve_for_burst(bearers.map(|bearer| bearer.general_purpose_ssrc))?;
        self.commit(prepared)?;
        self.unstored.clear();
        if let Some((cluster, versions)) = cluster.zip(versions) {
            cluster.mark_applied(versions.latest);
        }
        if !quarantine.is_zero() {
            // The previous run's subchannels are quarantined, so a new conversation cannot start until its bearer's new
            // subchannel reservation has been stored. If this flush fails, the log's own thread tries again.
            let _ = self.services.conversation_log.flush();
        }
        self.configure_links();
        Ok(())
    }

    /// Reserves SRTP indexes, recovers the previous run's conversations, and lets the workers send. Returns the length
    /// of the quarantine, during which new conversations avoid the subchannels that handsets may still have mapped.
    /// Zero means that there is no quarantine.
    fn begin_run(&mut self, token: FencingToken) -> Result<Duration, Refusal> {
        let is_in_cluster = self.services.cluster.is_some();
        self.services.ledgers.acquire()?;
        let runs_before = self.services.store.count_run()?;
        let Recovered { entries, was_unclean_shutdown, is_incomplete, quarantine } =
            self.services.conversation_log.open(Saved::after_crash)?;
        if is_incomplete {
            tracing::warn!(
                "the previous active process ended before storing its latest Maps, so the subchannels that it may have \
                 used are quarantined, and new conversations avoid them"
            );
        }
        // After a kill, or at a failover in a cluster, the previous process's ports may not be closed yet.
        let was_killed = was_unclean_shutdown && !is_incomplete;
        if is_in_cluster || was_killed {
            self.sockets.start_retrying_busy_ports();
        }
        // In a cluster, run number zero is kept for the events of an instance that has not been active yet.
        let run = runs_before + u64::from(is_in_cluster);
        self.services.events.with_log(move |log| *log = EventLog::new(run));
        let saved = entries.iter().filter_map(|value| Saved::parse(value));
        self.recovery = Recovery::new(saved.collect(), !quarantine.is_zero());
        self.services.workers.send_to_all(|| Request::EnableRecovery { quarantine });
        self.services.workers.send_to_all(|| Request::StartSending(token));
        Ok(quarantine)
    }

    /// Removes ended TMGIs from the members' listening status in every call, because a TMGI may have ended while this
    /// process was not active.
    pub(super) fn forget_ended_tmgis_in_all_calls(&mut self) {
        self.calls_with_ended_tmgis =
            self.desired.catalog.calls_naming_any_tmgi().cloned().collect();
        self.forget_ended_tmgis();
    }

    /// Stores the changes that this process made while it was not allowed to store.
    pub(super) fn store_unstored(&mut self) -> Result<(), Refusal> {
        let mut outdated = Outdated::default();
        for key in &self.unstored {
            outdated.add_row(key);
        }
        if !outdated.is_empty() {
            self.change(|draft| Ok(draft.reconcile_all(outdated)?))?;
        }
        self.unstored.clear();
        Ok(())
    }

    /// Makes the workers stop reading their sockets, send the packets that they hold, and pause.
    pub(super) fn drain_workers(&self) -> Result<(), Refusal> {
        let start = threads::now();
        // This takes several rounds, because a packet may be forwarded twice: to its call's worker, and then to its
        // area's. The first round proves nothing, because a worker that is still running can forward packets to one
        // that has already replied.
        for round in 1.. {
            let were_empty =
                self.services.workers.ask(|_, reply| Some(Request::DrainAndPause(reply)))?;
            let are_all_empty = round > 1 && were_empty.iter().all(|&was_empty| was_empty);
            if are_all_empty || (round >= 3 && threads::elapsed_since(start) >= DRAIN_TIMEOUT) {
                break;
            }
        }
        Ok(())
    }

    /// Drains the workers, stops sending, and stores the state for the next active instance. No Unmap is sent.
    fn stop_sending(&mut self) -> Result<(), Refusal> {
        let workers = &self.services.workers;
        if let Some(cluster) = &self.services.cluster {
            cluster.set_sending(false);
        }
        let drained = workers
            .ask(|_, done| Some(Request::StopReading(done)))
            .and_then(|_| self.drain_workers());
        workers.send_to_all(|| Request::Mute);
        workers.send_to_all(|| Request::ResumeReading);
        drained?;
        self.services.conversation_log.close()?;
        Ok(self.services.ledgers.close()?)
    }

    /// Closes the ports and forgets all conversations, without sending anything to the handsets.
    fn stand_by(&mut self) -> Result<(), Refusal> {
        self.services.workers.send_to_all(|| Request::Mute);
        self.recovery = Recovery::default();
        self.calls_with_ended_tmgis.clear();
        let mut plan = self.planner.plan_for_all_workers(|| None);
        let are_open = false;
        self.planner.set_ports_open(are_open, &mut plan);
        let closed = self.services.workers.deliver(plan, &Arc::default());
        self.sockets.close_all();
        self.services.conversation_log.suspend();
        self.services.ledgers.abandon();
        let planned = self.reset_calls_and_bearers();
        crate::sys::release_free_memory();
        closed.and(planned)
    }

    /// Removes the calls and bearers from the workers, and adds them again with fresh state.
    fn reset_calls_and_bearers(&mut self) -> Result<(), Refusal> {
        let catalog = self.desired.catalog.clone();
        let removals_of =
            |kind| catalog.all(kind).keys().map(move |name| Change::Remove(kind, name.clone()));
        let removals = Vec::from_iter(removals_of(Kind::Call).chain(removals_of(Kind::Bearer)));
        let removed = self.plan_and_deliver(None, &removals, ReadyKeys::default(), &Arc::default());
        self.services
            .workers
            .send_to_all(|| Request::EnableRecovery { quarantine: Duration::ZERO });
        // The bearers need new sockets, and count as set aside until they have them.
        let mut outdated = Outdated::default();
        for (name, bearer) in catalog.all(Kind::Bearer) {
            outdated.add(Kind::Bearer, name);
            self.desired.catalog.remove(Kind::Bearer, name);
            let problem = Problem::new("", "the bearer's socket is being reopened");
            let id = ObjectId::object(Kind::Bearer, name);
            self.desired.set_aside.insert(id, Wanted::Object(bearer.clone()), problem);
        }
        let staged = self.prepare(self.new_batch(), |draft| Ok(draft.reconcile_all(outdated)?));
        let reopened = staged.and_then(|(mut prepared, _)| {
            // No `set_aside` event was emitted for these bearers, so no `reinstated` event is due.
            prepared.emits_reinstated = false;
            self.commit(prepared)
        });
        let put = |(name, call): (&_, &Object)| Change::Put(Arc::clone(name), call.clone());
        let calls = Vec::from_iter(catalog.all(Kind::Call).iter().map(put));
        let planned = self.plan_and_deliver(None, &calls, ReadyKeys::default(), &Arc::default());
        removed.and(reopened).and(planned)
    }

    /// Stops the sidecar. Every conversation is unmapped, unless a standby becomes active and continues them.
    pub(super) fn stop(&mut self) -> Result<(), Refusal> {
        if self.is_deposed() {
            self.advance(Event::Deposed)?;
        }
        if self.state().is_active()
            && let Some(cluster) = self.services.cluster.clone()
        {
            // If etcd is unreachable, a standby may already be broadcasting the conversations, and they must not be
            // unmapped. So this instance then steps down, unless it is still the leader and knows of no standby.
            let knows_of_standby = !cluster.status().standbys.is_empty();
            let may_have_standby = knows_of_standby || !cluster.is_leading();
            let should_step_down = cluster
                .probe_for_standby()
                .unwrap_or_else(|error| error.is_unavailable() && may_have_standby);
            if should_step_down {
                cluster.mark_stopping();
                if let Err(error) = self.fail_over_to_standby("this instance is stopping") {
                    tracing::warn!(%error, "stopping, but no standby is known to have become active");
                }
            }
        }
        self.advance(Event::Stop)?;
        debug_assert_eq!(self.state(), State::Stopped);
        Ok(())
    }

    /// Sends the packets that have already arrived, ends the workers, and stores the SRTP indexes that each key has
    /// reached.
    fn shut_down(&mut self, was_active: bool) -> Result<(), Refusal> {
        self.publish();
        let workers = &self.services.workers;
        // In the second round, workers take the datagrams that other workers have read for their calls.
        for _ in 0..2 {
            workers.ask(|_, done| Some(Request::StopReading(done)))?;
        }
        workers.deliver(
            self.planner.plan_for_all_workers(|| Some(Command::ShutDown)),
            &Arc::default(),
        )?;
        workers.ask(|_, done| Some(Request::Exit(done)))?;
        if let Err(error) = self.services.ledgers.close() {
            tracing::warn!(
                %error,
                "cannot store the last used SRTP indexes; the indexes that were reserved but not used are forfeited, \
                 so each key runs out slightly sooner"
            );
        }
        if was_active && let Err(error) = self.services.conversation_log.close() {
            tracing::warn!(
                %error,
                "cannot close the conversation log; the next start will send the last Unmaps again"
            );
        }
        self.stop_links();
        if let Some(cluster) = &self.services.cluster {
            cluster.leave();
        }
        Ok(())
    }
}
