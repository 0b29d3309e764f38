//! The keeper, which manages all the bearers of one `[mb2c]` or `[mbsmf]` table.
//!
//! A lease is an allocated TMGI with its bearer. A grant is what the sidecar needs in order to send
//! on that bearer, such as the tunnel address. The keeper stores a lease before requesting the
//! activation, and withdraws a grant from the sidecar before deactivating the bearer.

use super::action::{Action, Answer, Success};
use super::bearer::{Bearer, Task};
use super::failure::{Effect, Failure};
use super::lease::{Lease, Resumption};
use crate::clock::Nanos;
use crate::config::{BearerRequest, Grant, LinkId, Name, Protocol};
use crate::pipeline::{Activation, Event};
use std::collections::BTreeMap;

/// The services that a [`Keeper`] needs from the sidecar. Errors are human-readable messages.
pub trait Sidecar {
    /// Stores each named bearer's leases as JSON, in one transaction. `None` deletes a bearer's
    /// leases.
    fn store(&mut self, leases: &BTreeMap<Name, Option<String>>) -> Result<(), String>;
    /// Applies a grant to a bearer, or withdraws the bearer's grant if `grant` is `None`.
    /// Withdrawing cannot fail.
    fn apply_grant(&mut self, bearer: &Name, grant: Option<&Grant>) -> Result<(), String>;
    /// Publishes a bearer's activation status and its new events.
    fn publish_status(&mut self, bearer: &Name, status: Option<Activation>, events: Vec<Event>);
}

/// An action that the protocol must send, and then answer with [`Keeper::handle_answer`].
pub struct StartedAction {
    pub bearer: Name,
    pub action: Action,
    /// The host that holds the TMGI. An allocation has none, and may go to any host.
    pub host: Option<Name>,
    /// How that host writes the service ID of the action's TMGI, if that is known.
    pub service_id_text: Option<Name>,
}

struct TrackedBearer {
    bearer: Bearer,
    /// The leases as last serialized for the store.
    stored: Option<String>,
    /// The grant that the sidecar is using.
    applied_grant: Option<Grant>,
}

/// In every method, `now` is the time since the Unix epoch.
pub struct Keeper {
    link: LinkId,
    bearers: BTreeMap<Name, TrackedBearer>,
    /// Changes to the leases that have not been stored yet, by bearer.
    pending_writes: BTreeMap<Name, Option<String>>,
    /// The identity to which new TMGIs are allocated: the Origin-Host, or the AF ID if there is one.
    pub identity: Option<Name>,
    /// Where the network should send notifications. If this is `None`, nothing is subscribed to.
    pub notify_url: Option<Name>,
}

impl Keeper {
    pub fn new(link: LinkId, identity: Option<Name>) -> Self {
        let bearers = BTreeMap::new();
        Self { link, bearers, pending_writes: BTreeMap::new(), identity, notify_url: None }
    }

    /// Restores the leases that an earlier run stored for a bearer, and returns the grant to start
    /// with.
    pub fn resume(
        &mut self,
        now: Nanos,
        name: Name,
        stored: String,
        resumption: Resumption,
    ) -> serde_json::Result<Option<Grant>> {
        let protocol = self.link.protocol;
        let mut bearer = Bearer::resumed(protocol, serde_json::from_str(&stored)?, now, resumption);
        // Version 0.1.0 did not store the Origin-Host with each lease.
        if protocol == Protocol::Mb2c {
            for lease in bearer.leases.iter_mut().filter(|lease| lease.identity.is_none()) {
                lease.identity.clone_from(&self.identity);
            }
        }
        let grant = bearer.grant().cloned();
        let tracked = TrackedBearer { bearer, stored: Some(stored), applied_grant: grant.clone() };
        self.bearers.insert(name, tracked);
        Ok(grant)
    }

    /// Returns a bearer, which is created if the keeper does not have it.
    pub fn bearer_mut(&mut self, name: Name) -> &mut Bearer {
        let protocol = self.link.protocol;
        let new =
            || TrackedBearer { bearer: Bearer::new(protocol), stored: None, applied_grant: None };
        &mut self.bearers.entry(name).or_insert_with(new).bearer
    }

    /// Sets the parameters that a bearer should have. `None` releases the bearer.
    pub fn want(&mut self, bearer: Name, wanted: Option<BearerRequest>) {
        self.bearer_mut(bearer).want(wanted);
    }

    /// Sets the parameters of all the bearers at once, and releases every bearer that is not in
    /// `wanted`.
    pub fn want_only(&mut self, wanted: BTreeMap<Name, BearerRequest>) {
        for (name, tracked) in &mut self.bearers {
            if !wanted.contains_key(name) {
                tracked.bearer.want(None);
            }
        }
        for (name, request) in wanted {
            self.want(name, Some(request));
        }
    }

    pub fn leases(&self) -> impl Iterator<Item = &Lease> {
        self.bearers.values().flat_map(|tracked| &tracked.bearer.leases)
    }

    /// Returns the leases, for changes to what is not stored.
    pub fn leases_mut(&mut self) -> impl Iterator<Item = &mut Lease> {
        self.bearers.values_mut().flat_map(|tracked| &mut tracked.bearer.leases)
    }

    pub fn tmgis_held(&self) -> usize {
        self.leases().count()
    }

    pub fn for_each_bearer(&mut self, mut change: impl FnMut(&mut Bearer)) {
        for tracked in self.bearers.values_mut() {
            change(&mut tracked.bearer);
        }
    }

    /// Schedules a check that each bearer still exists, because the notification of its end may have
    /// been missed.
    pub fn schedule_checks(&mut self) {
        for lease in self.leases_mut() {
            lease.needs_check = true;
        }
    }

    /// Applies the answer to an action. `bearer` is `None` if the action was for no bearer, and then
    /// the answer shows only whether its host can be reached.
    pub fn handle_answer(&mut self, now: Nanos, bearer: Option<Name>, answer: Answer) {
        let undelivered = answer.undelivered();
        self.for_each_bearer(|bearer| bearer.record_reachability(now, &answer.host, undelivered));
        // If the newly allocated TMGI is one that the keeper already holds, the network must have
        // lost its state. This detects a restart even without a Restart-Counter.
        if let (Action::Allocate, Ok(Success::Tmgi { tmgi, .. })) =
            (&answer.action, &answer.outcome)
        {
            self.for_each_bearer(|bearer| bearer.handle_reallocated_tmgi(now, tmgi));
        }
        if let Some(name) = bearer {
            let identity = self.identity.clone();
            self.bearer_mut(name).handle_answer(now, identity, answer);
        }
    }

    /// Handles expired timers, stores the changed leases, and updates the sidecar.
    pub fn commit(&mut self, now: Nanos, sidecar: &mut impl Sidecar) {
        self.for_each_bearer(|bearer| bearer.prune_leases(now));
        while self.bearers.values().any(|tracked| tracked.bearer.is_changed) {
            // A storage error is ignored here: broadcasting on a bearer whose lease is not stored
            // is better than not broadcasting.
            let _ = self.store(sidecar);
            self.update_sidecar(now, sidecar);
        }
        self.bearers.retain(|_, tracked| !tracked.bearer.is_finished());
    }

    /// Returns up to `limit` actions that are due, the most urgent first. `can_send` says whether a
    /// request for a host can be sent now. It is called with `None` for an allocation, which has no host yet.
    pub fn start_actions(
        &mut self,
        now: Nanos,
        limit: usize,
        can_send: impl Fn(Option<&Name>) -> bool,
        sidecar: &mut impl Sidecar,
    ) -> Vec<StartedAction> {
        let mut actions = Vec::new();
        for task in [Task::Renew, Task::Configure, Task::Maintain(self.notify_url.as_ref())] {
            for (name, TrackedBearer { bearer, .. }) in &mut self.bearers {
                while actions.len() < limit
                    && let Some((action, host)) = bearer.start_next_action(now, task, &can_send)
                {
                    let lease =
                        bearer.leases.iter().find(|lease| Some(&lease.tmgi) == action.tmgi());
                    let service_id_text = lease.and_then(|lease| lease.service_id_text.clone());
                    actions.push(StartedAction {
                        bearer: name.clone(),
                        action,
                        host,
                        service_id_text,
                    });
                }
            }
        }
        let Err(problem) = self.store(sidecar) else { return actions };
        // An activation is sent only if its lease is stored. The bearer would otherwise be forgotten
        // after a restart. The same goes for a release, because an instance that cannot store may
        // have a successor that is using the bearer.
        let needs_store = |started: &mut StartedAction| {
            matches!(
                started.action,
                Action::Activate(..)
                    | Action::Deactivate(_)
                    | Action::Deallocate(_)
                    | Action::Unsubscribe { .. }
            )
        };
        for StartedAction { bearer, action, host, .. } in actions.extract_if(.., needs_store) {
            let failure = Failure::new("storage", &problem, Effect::None);
            let answer = Answer::failed(action, now, host, failure);
            self.bearer_mut(bearer).handle_answer(now, None, answer);
        }
        actions
    }

    /// Stores the leases that have changed, and those that an earlier attempt failed to store.
    fn store(&mut self, sidecar: &mut impl Sidecar) -> Result<(), String> {
        for (name, tracked) in
            self.bearers.iter_mut().filter(|(_, tracked)| tracked.bearer.is_changed)
        {
            let json = to_json(&tracked.bearer.leases);
            if json != tracked.stored {
                tracked.stored.clone_from(&json);
                self.pending_writes.insert(name.clone(), json);
            }
        }
        if !self.pending_writes.is_empty() {
            sidecar.store(&self.pending_writes)?;
            self.pending_writes.clear();
        }
        Ok(())
    }

    /// Applies changed grants to the sidecar, and publishes the bearers' statuses. Ended grants are
    /// withdrawn first, because another bearer may have been given the same tunnel address.
    fn update_sidecar(&mut self, now: Nanos, sidecar: &mut impl Sidecar) {
        for (name, TrackedBearer { bearer, applied_grant, .. }) in &mut self.bearers {
            if bearer.is_changed && bearer.grant().is_none() && applied_grant.take().is_some() {
                let _ = sidecar.apply_grant(name, None);
            }
        }
        let mut has_rejected_grant = false;
        for (name, tracked) in &mut self.bearers {
            if !std::mem::take(&mut tracked.bearer.is_changed) {
                continue;
            }
            has_rejected_grant |= !tracked.apply_grants(now, name, sidecar);
            // If the bearer has changed again, the next call publishes the status and the events.
            let bearer = &mut tracked.bearer;
            if !bearer.is_changed {
                let events = std::mem::take(&mut bearer.events);
                sidecar.publish_status(name, bearer.status(&self.link), events);
            }
        }
        // The sidecar rejects a grant if another bearer has the same tunnel address. That other
        // bearer may have ended in the network unnoticed.
        if has_rejected_grant {
            self.schedule_checks();
        }
    }
}

impl TrackedBearer {
    /// Gives the sidecar the active lease's grant if that has changed, and then the grant of a lease
    /// that is ready to replace it. Returns false if the sidecar has rejected either.
    fn apply_grants(&mut self, now: Nanos, name: &Name, sidecar: &mut impl Sidecar) -> bool {
        let Self { bearer, applied_grant, .. } = self;
        if let Some(grant) = bearer.grant()
            && Some(grant) != applied_grant.as_ref()
        {
            let has_moved = applied_grant.as_ref().is_some_and(|old| old.address != grant.address);
            match sidecar.apply_grant(name, Some(grant)) {
                Err(problem) if has_moved => {
                    bearer.reject_new_tunnel(now, &problem);
                    return false;
                }
                // A new area or priority needs no resource that could be unavailable.
                _ => *applied_grant = Some(grant.clone()),
            }
        }
        let Some(ready_grant) = bearer.ready_grant() else { return true };
        let result = sidecar.apply_grant(name, Some(ready_grant));
        let is_accepted = result.is_ok();
        bearer.commit_ready_grant(now, result);
        *applied_grant = bearer.grant().cloned();
        bearer.prune_leases(now);
        is_accepted
    }
}

/// Returns the grant that [`Keeper::resume`] would return for a bearer's stored leases.
pub fn stored_grant(
    protocol: Protocol,
    stored: &str,
    now: Nanos,
    resumption: Resumption,
) -> serde_json::Result<Option<Grant>> {
    Ok(Bearer::resumed(protocol, serde_json::from_str(stored)?, now, resumption).grant().cloned())
}

fn to_json(leases: &[Lease]) -> Option<String> {
    (!leases.is_empty()).then(|| serde_json::to_string(leases).expect("a lease has no maps"))
}
