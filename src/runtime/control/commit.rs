//! Commits a staged change: writes the changed rows to the store, and then sends the workers a *plan*, which is the
//! list of commands that applies the change.

use super::Controller;
use super::resources::HostResources;
use crate::announcement;
use crate::config::{BearerConfig, Change, Difference, Kind, Name, Object, Timers, differences};
use crate::history::{KeyReplacement, Origin};
use crate::pipeline::{Event, EventKind, ReadyKeys};
use crate::runtime::Refusal;
use crate::runtime::desired::{Desired, Draft, ObjectId, Staged};
use crate::runtime::io::NewSockets;
use crate::runtime::lifecycle::State;
use crate::store::Batch;
use std::collections::BTreeSet;
use std::sync::Arc;

/// While this process is not sending, one plan covers at most this many calls, to limit memory use.
const CALLS_PER_PLAN: usize = 256;

/// A staged change, with the sockets that were opened for it.
pub(super) struct Prepared {
    pub staged: Staged,
    pub opened: NewSockets,
    pub timers: Timers,
    /// Whether to emit a `reinstated` event for each object that leaves the set-aside list. It is false for an API
    /// request, whose response already tells the client.
    pub emits_reinstated: bool,
    /// What made the change, if the history is to describe its differences.
    pub origin: Option<Origin>,
}

/// Returns how many of the leading `changes` fit in one plan of at most [`CALLS_PER_PLAN`] calls.
fn changes_in_first_plan(changes: &[Change]) -> usize {
    let indexed = changes.iter().enumerate();
    let mut calls = indexed.filter(|(_, change)| matches!(change, Change::Put(_, Object::Call(_))));
    calls.nth(CALLS_PER_PLAN).map_or(changes.len(), |(index, _)| index)
}

impl Controller {
    /// Returns a batch in which to stage row changes. Reads from the batch see the rows that this process has applied.
    /// On a standby, those may be older than the rows in etcd.
    pub(super) fn new_batch(&self) -> Batch {
        match self.services.cluster.as_ref().and_then(|cluster| cluster.row_versions()) {
            Some(versions) => Batch::over(Arc::new(versions.applied)),
            None => self.services.store.batch(),
        }
    }

    /// Stages a change by running `work` on a draft, and returns the change with the result of `work`. This may open
    /// sockets, but it stores and applies nothing.
    pub(super) fn prepare<T>(
        &self,
        rows: Batch,
        work: impl FnOnce(&mut Draft) -> Result<T, Refusal>,
    ) -> Result<(Prepared, T), Refusal> {
        let mut resources = HostResources { controller: self, opened: NewSockets::default() };
        let mut draft = Draft::new(&self.desired, rows, &mut resources);
        let value = work(&mut draft)?;
        let staged = draft.finish();
        let opened = resources.opened;
        Ok((
            Prepared { staged, opened, timers: self.timers, emits_reinstated: true, origin: None },
            value,
        ))
    }

    /// Prepares a change and commits it.
    pub(super) fn change<T>(
        &mut self,
        work: impl FnOnce(&mut Draft) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let (prepared, value) = self.prepare(self.new_batch(), work)?;
        self.commit(prepared)?;
        Ok(value)
    }

    /// Like [`Self::change`], for work whose rows need not be stored atomically, and may be too many for one request.
    /// If this fails, some of the rows may have been stored, so the work must be repeated later.
    pub(super) fn change_in_parts(&mut self, work: impl FnOnce(&mut Draft)) -> Result<(), Refusal> {
        let (mut prepared, ()) = self.prepare(self.new_batch(), |draft| {
            work(draft);
            Ok(())
        })?;
        // The rows are taken out of the change, so that `commit` only applies it.
        let rows = std::mem::take(&mut prepared.staged.rows);
        if !rows.is_empty() {
            self.services.store.0.commit_in_parts(&rows)?;
            self.commit(prepared)?;
        }
        Ok(())
    }

    /// Stores and applies a prepared change, and returns how many objects changed. If this process may not store yet,
    /// the changed rows are only recorded in `unstored`.
    pub(super) fn commit(&mut self, prepared: Prepared) -> Result<usize, Refusal> {
        let Prepared {
            staged: Staged { next, rows, conversation_commands },
            opened,
            timers,
            emits_reinstated,
            origin,
        } = prepared;
        let changes = self.desired.catalog.changes_to(&next.catalog);
        let keys = self.planner.prepare_keys(&changes)?;
        if let Some((_, problem)) = keys.unusable().next() {
            return Err(problem.into());
        }
        if !self.state().may_store() {
            self.unstored.extend(rows.keys().cloned());
        } else if !rows.is_empty() {
            self.services.store.0.commit(&rows)?;
        }
        drop(rows);
        // The change is stored, so from here on it takes effect even if a later step fails.
        let before = std::mem::replace(&mut self.desired, next);
        if let Some(origin) = origin.filter(|_| !changes.is_empty()) {
            self.services.history.add_changes(origin, &before.catalog, &self.desired.catalog);
        }
        let new_timers = (self.timers != timers).then_some(timers);
        self.timers = timers;
        let opened = Arc::new(opened);
        let delivered = self.plan_and_deliver(new_timers, &changes, keys, &opened);
        let sockets_committed =
            self.sockets.commit(&opened, &changes, &before.catalog, &self.planner);
        self.user_review.left_a_call.extend(self.desired.users_who_left_since(&before).cloned());
        self.handle_key_and_bearer_changes(&before, &changes);
        self.handle_set_aside_changes(&before, emits_reinstated);
        delivered.and(sockets_committed)?;
        for (call, command) in &conversation_commands {
            if let Some(plan) = self.planner.plan_order(call, *command) {
                self.services.workers.deliver(plan, &Arc::default())?;
            }
        }
        Ok(changes.len())
    }

    /// Turns changes into commands for the workers, and waits until the workers have carried them out. `timers` is
    /// `Some` if the timers have changed. This continues after a failure, and returns the first error.
    pub(super) fn plan_and_deliver(
        &mut self,
        mut timers: Option<Timers>,
        mut changes: &[Change],
        mut keys: ReadyKeys,
        opened: &Arc<NewSockets>,
    ) -> Result<(), Refusal> {
        let mut result = Ok(());
        loop {
            let is_sending = self.state().token().is_some();
            let part_len = if is_sending { changes.len() } else { changes_in_first_plan(changes) };
            let (part, rest) = changes.split_at(part_len);
            // The first plan gets the timers and all the keys, because keys come before calls in `changes`.
            let part_timers = timers.take();
            let part_keys = std::mem::take(&mut keys);
            let mut plan = self.planner.plan(part_timers, part, part_keys);
            if self.state().has_open_ports() {
                let are_open = true;
                self.planner.set_ports_open(are_open, &mut plan);
            }
            let log_entries = self.recovery.add_commands(&self.planner, &mut plan);
            self.services.conversation_log.append(log_entries);
            let delivered = self.services.workers.deliver(plan, opened);
            result = result.and(delivered);
            changes = rest;
            if changes.is_empty() {
                return result;
            }
        }
    }

    /// Does what committed changes to keys and bearers require outside the workers: warnings, events, activation
    /// requests, and storing the BM-SCs' addresses.
    fn handle_key_and_bearer_changes(&mut self, before: &Desired, changes: &[Change]) {
        let mut new_keys = BTreeSet::new();
        let mut has_named_host = false;
        for change in changes {
            let (name, new) = match change {
                Change::Put(name, Object::Key(key)) => {
                    new_keys.insert(name);
                    self.reviews.keys_running_out.remove(name);
                    let old = before.catalog.key(name);
                    if let Some(replacement) = old.and_then(|old| KeyReplacement::between(old, key))
                    {
                        self.emit_key_replaced(name, replacement);
                    }
                    if let Some(warning) = key.warning() {
                        tracing::warn!(key = ?name, "{warning}");
                    }
                    continue;
                }
                Change::Put(name, Object::Bearer(bearer)) => (name, Some(bearer)),
                Change::Remove(Kind::Bearer, name) => (name, None),
                _ => continue,
            };
            let old = before.catalog.bearer(name);
            let active = new.filter(|bearer| bearer.is_active());
            has_named_host |= new.is_some_and(|bearer| bearer.named_host().is_some());
            // A TMGI ends in an area when its bearer is removed, becomes inactive, gets another TMGI or moves to
            // another area.
            if self.state().is_active()
                && let Some(old) = old.filter(|old| old.is_active())
                && active.is_none_or(|new| (new.tmgi(), &new.area) != (old.tmgi(), &old.area))
            {
                let calls = self.desired.catalog.calls_naming(old.tmgi());
                self.calls_with_ended_tmgis.extend(calls.cloned());
            }
            // The announcement contains the MSCCK, so a new control key changes it.
            let control_key = active.and_then(|bearer| bearer.control_key.as_ref());
            let has_new_key =
                old.is_some() && control_key.is_some_and(|key| new_keys.contains(key));
            if self.state().is_active() && (has_new_key || announcement::has_changed(old, new)) {
                self.emit_announcement_changed(name, new);
            }
            self.links.update_bearer_request(name, before, &self.desired);
        }
        if has_named_host {
            self.store_addresses();
        }
    }

    fn emit_key_replaced(&mut self, name: &Name, replacement: KeyReplacement) {
        self.emit(Event {
            key: Some(name.clone()),
            reason: replacement.reason,
            fingerprint: Some(replacement.fingerprint),
            previous_fingerprint: Some(replacement.previous_fingerprint),
            ..Event::new(EventKind::KeyReplaced)
        });
    }

    pub(super) fn emit_announcement_changed(
        &mut self,
        name: &Name,
        bearer: Option<&Arc<BearerConfig>>,
    ) {
        let active = bearer.filter(|bearer| bearer.is_active());
        let tmgi = active.map(|bearer| hex::encode(bearer.tmgi()).into());
        self.emit(Event {
            bearer: Some(name.clone()),
            tmgi,
            ..Event::new(EventKind::AnnouncementChanged)
        });
    }

    /// Logs and emits events for the objects that a committed change has added to the set-aside list or removed from
    /// it. It also updates the activation requests of such bearers, and forgets orphaned conversations.
    fn handle_set_aside_changes(&mut self, before: &Desired, emits_reinstated: bool) {
        let after = self.desired.clone();
        let is_applied = |id: &ObjectId| match &id.member {
            Some(member) => after.member(&id.name, member).is_ok(),
            None => after.get(id.kind, &id.name).is_ok(),
        };
        for Difference { key: id, old, new } in
            differences(&before.set_aside.entries, &after.set_aside.entries)
        {
            match (old, new) {
                (None, Some(entry)) => {
                    let problem = &entry.problem;
                    tracing::error!(
                        %problem,
                        "an object cannot be applied, so it is set aside until the problem is fixed"
                    );
                    self.emit(id.event(EventKind::SetAside));
                }
                (Some(_), None) if emits_reinstated && is_applied(id) => {
                    self.emit(id.event(EventKind::Reinstated));
                }
                _ => {}
            }
            if id.kind == Kind::Bearer {
                self.links.update_bearer_request(&id.name, before, &after);
            }
        }
        if matches!(self.state(), State::BecomingActive(_) | State::Active(_)) {
            self.forget_orphaned_conversations();
        }
    }

    /// Forgets the previous run's saved conversations whose objects are neither applied nor set aside.
    pub(super) fn forget_orphaned_conversations(&mut self) {
        let set_aside = &self.desired.set_aside;
        let is_expected = |kind: Kind, name: &Name| set_aside.object(kind, name).is_some();
        let log_entries = self.recovery.discard_unexpected(is_expected);
        self.services.conversation_log.append(log_entries);
    }

    /// Removes from the members' listening status each TMGI that has ended, which means that none of the call's bearers
    /// has that TMGI any more. After a failure, the next periodic review tries again.
    pub(super) fn forget_ended_tmgis(&mut self) {
        const CALLS_PER_COMMIT: usize = 64;
        while !self.calls_with_ended_tmgis.is_empty() && matches!(self.state(), State::Active(_)) {
            let calls =
                Vec::from_iter(self.calls_with_ended_tmgis.iter().take(CALLS_PER_COMMIT).cloned());
            let changed = self.change_in_parts(|draft| {
                for call in &calls {
                    draft.forget_ended_tmgis(call);
                }
            });
            if changed.is_err() {
                return;
            }
            for call in &calls {
                self.calls_with_ended_tmgis.remove(call);
            }
        }
    }
}
