//! Updates an applied object or member to match its *spec*, which is what the configuration file and the stored rows
//! say it should be. If that fails, only that object or member is set aside (kept as wanted, but not applied). One
//! faulty object must not stop the other calls.

use super::chosen_ports::chosen_ports_of;
use super::spec::ObjectSpec;
use super::{ApplyError, Cause, Draft, ObjectId, Wanted};
use crate::config::{CallConfig, Kind, MemberConfig, Name, Object, Problem, differences};
use crate::store_error::StoreError;
use std::sync::Arc;

/// Given a member's name, says whether the call may be applied without that member.
pub(super) type MayLeaveOut<'a> = &'a dyn Fn(&str) -> bool;

/// A [`MayLeaveOut`] that lets any invalid member be left out.
pub(super) fn any_member(_member: &str) -> bool {
    true
}

/// A [`MayLeaveOut`] under which one invalid member makes the whole call fail.
pub(super) fn no_member(_member: &str) -> bool {
    false
}

impl Draft<'_> {
    /// Applies an object's spec. Returns `None` on success. If the object has to be set aside, this returns why, and
    /// the `previous` version stays applied if it is still valid.
    pub(super) fn reconcile(
        &mut self,
        (kind, name): (Kind, &Name),
        spec: ObjectSpec,
        previous: Option<Object>,
        may_leave_out: MayLeaveOut,
    ) -> Option<ApplyError> {
        self.next.set_aside.remove(kind, name);
        for (member, problem) in spec.unusable_members {
            self.next.set_aside.insert(ObjectId::member(name, &member), Wanted::Invalid, problem);
        }
        let object = match spec.object {
            Ok(Some(object)) => object,
            Ok(None) => {
                self.remove(kind, name);
                return None;
            }
            Err(problem) => {
                self.remove(kind, name);
                let id = ObjectId::object(kind, name);
                self.next.set_aside.insert(id, Wanted::Invalid, problem.clone());
                return Some(problem.into());
            }
        };
        let applied = self.apply_without_invalid_members(name, object.clone(), may_leave_out);
        let error = applied.err()?;
        self.set_aside(name, object, error.problem.clone(), previous);
        Some(error)
    }

    /// Sets `object` aside, and applies its `previous` version instead. If there is none, or if that version cannot be
    /// applied either, the object is removed from the catalog.
    pub(super) fn set_aside(
        &mut self,
        name: &Name,
        object: Object,
        problem: Problem,
        previous: Option<Object>,
    ) {
        let kind = object.kind();
        self.next.set_aside.insert(ObjectId::object(kind, name), Wanted::Object(object), problem);
        let is_previous_applied = match previous {
            Some(previous) => self.apply(name, previous).is_ok(),
            None => false,
        };
        if !is_previous_applied {
            self.next.catalog.remove(kind, name);
        }
    }

    fn remove(&mut self, kind: Kind, name: &Name) {
        self.next.catalog.remove(kind, name);
        if kind == Kind::Call {
            self.removed_calls.insert(name.clone());
        }
    }

    /// Applies an object. If a member makes a call invalid and `may_leave_out` allows it, the call is applied without
    /// that member, and the member is set aside.
    fn apply_without_invalid_members(
        &mut self,
        name: &Name,
        mut object: Object,
        may_leave_out: MayLeaveOut,
    ) -> Result<(), ApplyError> {
        let mut left_out = Vec::new();
        while let Err(error) = self.apply(name, object.clone()) {
            // If the problem's path names a member, take that member out of the call and try again.
            let removed = match (&mut object, &error.problem.path[..]) {
                (Object::Call(call), [table, member, ..])
                    if table == "members" && may_leave_out(member) =>
                {
                    Arc::make_mut(call).members.remove_with_key(member.as_str())
                }
                _ => None,
            };
            let Some((member, config)) = removed else { return Err(error) };
            left_out.push((ObjectId::member(name, &member), config, error.problem));
        }
        for (id, config, problem) in left_out {
            self.next.set_aside.insert(id, Wanted::Member(config), problem);
        }
        Ok(())
    }

    /// Gets the resources that an object needs, validates it and puts it in the catalog. On failure, the catalog and
    /// the rows are unchanged.
    pub(in crate::runtime) fn apply(
        &mut self,
        name: &Name,
        mut object: Object,
    ) -> Result<(), ApplyError> {
        self.resolve(name, &mut object)?;
        self.next.catalog.check_put(name, &object)?;
        let chosen_ports = object.as_call().map(|call| chosen_ports_of(call));
        self.resources.open_sockets(name, &object).map_err(|mut error| {
            // `PortTaken` means that the file names a busy port, so it does not apply if mb2u chose the port.
            if chosen_ports.is_some_and(|ports| ports != [0; 2]) {
                error.cause = Cause::Other;
            }
            error
        })?;
        if let Some(ports) = chosen_ports {
            self.store_chosen_ports(name, ports);
        }
        self.next.catalog.insert(name, object);
        Ok(())
    }

    /// Fills in a key's contents from its key file, a bearer's address or grant, or a call's chosen ports.
    fn resolve(&mut self, name: &Name, object: &mut Object) -> Result<(), ApplyError> {
        // Validate first, so that no port is tried for a call that will be refused.
        if object.as_call().is_some_and(|call| call.lacks_port()) {
            self.next.catalog.check_alone(object)?;
        }
        match object {
            Object::Key(key) => {
                if let Some(file) = &key.unread {
                    *key = Arc::new(self.resources.read_key_file(file)?);
                }
            }
            Object::Bearer(bearer) if bearer.link().is_some() => {
                Arc::make_mut(bearer).grant = self.resources.grant_for(name, bearer);
            }
            Object::Bearer(bearer) => {
                let Some(host) = bearer.named_host().cloned() else { return Ok(()) };
                match host.name().map(|host_name| self.resources.address_of(host_name)) {
                    Some(Ok(address)) => Arc::make_mut(bearer).bmsc = Some(host.at(address)),
                    Some(Err(error)) => {
                        // An invalid bearer must be refused, rather than set aside until DNS answers.
                        self.next.catalog.check_put(name, object)?;
                        return Err(error);
                    }
                    None => {}
                }
            }
            Object::Call(call) => {
                let inlets = self.fill_in_ports(name, call)?;
                if let [Some(listen), floor_listen] = inlets
                    && inlets != call.listen_addresses()
                {
                    let call = Arc::make_mut(call);
                    call.listen = listen;
                    call.floor_listen = floor_listen;
                }
                if let Some(applied) = self.next.catalog.call(name) {
                    share_unchanged_members(call, applied);
                }
            }
        }
        Ok(())
    }

    /// Updates one member to match its spec, at a cost that does not depend on the size of the call. Returns the
    /// problem if the member has to be set aside, and otherwise `None`.
    pub(super) fn reconcile_member(
        &mut self,
        call: &Name,
        member: &Name,
    ) -> Result<Option<Problem>, StoreError> {
        let Some(latest) = self.next.latest_call(call).cloned() else {
            // There is no version of the call to update, so reconcile the whole call.
            let spec = self.spec_of(Kind::Call, call)?;
            self.reconcile((Kind::Call, call), spec, None, &any_member);
            return Ok(None);
        };
        let (wanted, problem) = match self.spec_of_member(call, member, &latest.group)? {
            Ok(config) => match self.check_member(call, member, config.clone()) {
                Ok(()) => {
                    self.next.set_aside.entries.remove(&ObjectId::member(call, member));
                    self.set_member(call, member, config);
                    return Ok(None);
                }
                Err(problem) => (config.map_or(Wanted::Invalid, Wanted::Member), problem),
            },
            Err(problem) => (Wanted::Invalid, problem),
        };
        self.set_member(call, member, None);
        self.next.set_aside.insert(ObjectId::member(call, member), wanted, problem.clone());
        Ok(Some(problem))
    }

    /// Checks that a call would be valid with this member. A removal, for which `config` is `None`, is always valid.
    fn check_member(
        &self,
        call: &Name,
        member: &Name,
        config: Option<Arc<MemberConfig>>,
    ) -> Result<(), Problem> {
        let applied = self.next.catalog.call(call);
        let Some(config) = config else { return Ok(()) };
        let Some(old) = applied.or(self.next.latest_call(call)) else { return Ok(()) };
        let mut new = CallConfig::clone(old);
        new.members.set(member, Some(config.clone()));
        if applied.is_some() {
            return self.next.catalog.check_put(call, &Object::Call(Arc::new(new)));
        }
        // The call is set aside, so it is checked on its own, without regard to the other objects.
        new.validate_members(&[(member, &config)])?;
        self.next.catalog.check_alone(&Object::Call(Arc::new(new)))
    }

    /// Changes a member in the applied call, and in the set-aside version of the call if there is one.
    fn set_member(&mut self, call: &Name, member: &Name, mut config: Option<Arc<MemberConfig>>) {
        // `share_names` may replace the name with an equal one that is already allocated.
        let member = &mut member.clone();
        if let Some(config) = &mut config {
            self.next.catalog.share_names(member, config);
        }
        if let Some(set_aside_call) = self.next.set_aside.call_mut(call) {
            set_aside_call.members.set(member, config.clone());
        }
        self.next.catalog.set_member(call, member, config);
    }
}

/// Makes `call` share its unchanged members with `applied`. That saves memory, and later comparisons skip them.
fn share_unchanged_members(call: &mut Arc<CallConfig>, applied: &CallConfig) {
    if call.members.ptr_eq(&applied.members) {
        return;
    }
    let mut members = applied.members.clone();
    for member in differences(&applied.members, &call.members) {
        members.set(member.key, member.new.cloned());
    }
    Arc::make_mut(call).members = members;
}
