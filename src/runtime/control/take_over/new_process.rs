//! The control thread's part of a take-over in the new process.

use super::{LastState, UpgradeState};
use crate::activation::Resumption;
use crate::cluster::{FencingToken, Session};
use crate::config::{Config, Name};
use crate::pipeline::Recovery;
use crate::runtime::Refusal;
use crate::runtime::control::Controller;
use crate::runtime::desired::ObjectId;
use crate::runtime::lifecycle::Event;
use crate::runtime::worker::Request;
use crate::subchannel::Saved;
use crate::sys::descriptors::Incoming;
use anyhow::{Result, bail, ensure};

/// The old process, as the new one sees it.
pub(crate) trait OldProcess {
    /// Reports that this process is prepared, and returns the final state once the old process has paused its workers.
    /// In a cluster, it also returns the old process's etcd session.
    fn receive_last_state(&mut self) -> Result<(LastState, Option<Session>)>;

    /// Commits the take-over. Once this has succeeded, the old process sends no more packets.
    fn commit(&mut self) -> Result<()>;
}

impl Controller {
    /// Takes over from an old process. This can fail only before the commit, and until then this process does nothing
    /// that the old process would notice.
    pub fn take_over(
        &mut self,
        config: Config,
        upgrade_state: UpgradeState,
        descriptors: Incoming,
        old: &mut dyn OldProcess,
    ) -> Result<()> {
        let is_old_process_active = upgrade_state.is_old_process_active();
        let changed_bearers = self.prepare_take_over(config, upgrade_state, descriptors)?;
        let (state, session) = old.receive_last_state()?;
        self.inherit(state)?;
        old.commit()?;

        let token = match self.services.cluster.as_ref().zip(session) {
            Some((cluster, session)) => {
                let token = session.token();
                cluster.adopt_session(session);
                token
            }
            None => is_old_process_active.then_some(FencingToken::STANDALONE),
        };
        // None of this event's actions can fail.
        let _ = self.advance(Event::TakeOverCommitted(token));
        for name in changed_bearers {
            let bearer = self.desired.catalog.bearer(&name).cloned();
            self.emit_announcement_changed(&name, bearer.as_ref());
        }
        Ok(())
    }

    /// Does all the slow work, while the old process still handles the calls. Returns the bearers whose announcements
    /// the take-over will change.
    fn prepare_take_over(
        &mut self,
        config: Config,
        upgrade_state: UpgradeState,
        mut descriptors: Incoming,
    ) -> Result<Vec<Name>> {
        let UpgradeState {
            sockets,
            in_force: old_applied,
            members_aside: old_set_aside_members,
            announced: old_digests,
            has_file_objects,
            ledgers,
            events,
        } = upgrade_state;
        ensure!(!(config.is_blank && has_file_objects), "{}", Config::IS_EMPTY);
        self.with_event_log(|log| log.inherit(events))?;
        self.sockets.inherit(sockets, &mut descriptors)?;
        if let Some(ledgers) = &ledgers {
            self.services.ledgers.inherit(ledgers)?;
            self.services.conversation_log.prepare_to_inherit()?;
            self.links.resumption = Resumption::FromLiveProcess;
        }
        self.load(config)?;
        let is_applied_in_old_process = |ObjectId { kind, name, member }: &ObjectId| {
            let is_set_aside =
                |member: &Name| old_set_aside_members.contains(&(name.clone(), member.clone()));
            old_applied[*kind as usize].contains(name) && !member.as_ref().is_some_and(is_set_aside)
        };
        if let Some((_, entry)) =
            self.desired.set_aside.entries.iter().find(|(id, _)| is_applied_in_old_process(id))
        {
            bail!(
                "{}; the running sidecar uses that object, so taking over would interrupt its service; fix the \
                 problem, and try again",
                entry.problem
            );
        }
        // If the old process is a standby, it has announced nothing.
        if ledgers.is_none() {
            return Ok(Vec::new());
        }
        let new_digests = self.announcement_digests();
        let removed = old_digests.keys().filter(|name| !new_digests.contains_key(*name));
        for bearer in removed.clone() {
            tracing::warn!(
                ?bearer,
                "the take-over removes this bearer without sending Unmaps to its handsets; in future, remove a bearer \
                 with a reload before the take-over"
            );
        }
        let changed =
            new_digests.iter().filter(|(name, digests)| old_digests.get(*name) != Some(digests));
        Ok(changed.map(|(name, _)| name).chain(removed).cloned().collect())
    }

    /// Loads the old process's final state into this process. No packet is sent yet.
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

    /// Stores what could not be stored before the commit. The old process has stopped sending, so no failure here may
    /// stop this process.
    pub(in crate::runtime::control) fn complete_take_over(&mut self) {
        let log = self.services.conversation_log.clone();
        let entries = log.make_own_write_ahead_log().and_then(|()| log.entries());
        let stored = entries.map_err(Refusal::from).and_then(|entries| {
            let saved = entries.iter().filter_map(|value| Saved::parse(value));
            self.recovery = Recovery::after_take_over(saved.collect(), &self.planner);
            self.forget_orphaned_conversations();
            self.store_unstored()
        });
        if let Err(error) = stored {
            tracing::error!(
                %error,
                "cannot store the new configuration's changes after the take-over; mb2u will retry"
            );
        }
        self.forget_ended_tmgis_in_all_calls();
    }
}
