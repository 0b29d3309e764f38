//! Updates an applied object or member to match its spec. Only the object or member that cannot be applied is set
//! aside, so that it does not keep the rest of an emergency service off the air.

use super::chosen_ports::chosen_ports_of;
use super::spec::ObjectSpec;
use super::{ApplyError, Cause, Draft, ObjectId, Wanted};
use crate::config::{CallConfig, Kind, MemberConfig, Name, Object, Problem, differences};
use crate::store_error::StoreError;
use std::sync::Arc;

/// Given a member's name, says whether the call may be applied without that member.
pub(super) type MayLeaveOut<'a> = &'a dyn Fn(&str) -> bool;

pub(super) fn any_member(_member: &str) -> bool {
    true
}

impl Draft<'_> {
    /// Applies an object's spec. If the object has to be set aside, this returns why, and the `previous` version stays
    /// applied if it is still valid.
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
        let obstacle =
            self.apply_without_invalid_members(name, object.clone(), may_leave_out).err()?;
        self.set_aside(name, object, obstacle.problem.clone(), previous);
        Some(obstacle)
    }

    pub(super) fn set_aside(
        &mut self,
        name: &Name,
        object: Object,
        problem: Problem,
        previous: Option<Object>,
    ) {
        let kind = object.kind();
        self.next.set_aside.insert(ObjectId::object(kind, name), Wanted::Object(object), problem);
        if previous.is_none_or(|previous| self.apply(name, previous).is_err()) {
            self.next.catalog.remove(kind, name);
        }
    }

    fn remove(&mut self, kind: Kind, name: &Name) {
        self.next.catalog.remove(kind, name);
        if kind == Kind::Call {
            self.removed_calls.insert(name.clone());
        }
    }

    /// Applies an object. Members that would make a call invalid are set aside instead, where `may_leave_out` allows
    /// it.
    fn apply_without_invalid_members(
        &mut self,
        name: &Name,
        mut object: Object,
        may_leave_out: MayLeaveOut,
    ) -> Result<(), ApplyError> {
        let mut left_out = Vec::new();
        while let Err(obstacle) = self.apply(name, object.clone()) {
            let removed = match (&mut object, &obstacle.problem.path[..]) {
                (Object::Call(call), [table, member, ..])
                    if table == "members" && may_leave_out(member) =>
                {
                    Arc::make_mut(call).members.remove_with_key(member.as_str())
                }
                _ => None,
            };
            let Some((member, config)) = removed else { return Err(obstacle) };
            left_out.push((ObjectId::member(name, &member), config, obstacle.problem));
        }
        for (id, config, problem) in left_out {
            self.next.set_aside.insert(id, Wanted::Member(config), problem);
        }
        Ok(())
    }

    /// Gets the resources that an object needs, validates it and puts it in the catalog. On failure it changes nothing.
    pub(in crate::runtime) fn apply(
        &mut self,
        name: &Name,
        mut object: Object,
    ) -> Result<(), ApplyError> {
        self.resolve(name, &mut object)?;
        self.next.catalog.check_put(name, &object)?;
        let chosen_ports = object.as_call().map(|call| chosen_ports_of(call));
        self.resources.open_sockets(name, &object).map_err(|mut obstacle| {
            // If mb2u chose the port, then its being in use is not an error in the file.
            if chosen_ports.is_some_and(|ports| ports != [0; 2]) {
                obstacle.cause = Cause::Other;
            }
            obstacle
        })?;
        if let Some(ports) = chosen_ports {
            self.store_chosen_ports(name, ports);
        }
        self.next.catalog.insert(name, object);
        Ok(())
    }

    /// Fills in a key's contents from its file, a bearer's address or grant, or a call's chosen ports.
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
            Object::Bearer(bearer) if bearer.mb2c.is_some() => {
                Arc::make_mut(bearer).grant = self.resources.grant_for(name, bearer);
            }
            Object::Bearer(bearer) => {
                let Some(host) = bearer.named_host().cloned() else { return Ok(()) };
                match host.name().map(|host_name| self.resources.address_of(host_name)) {
                    Some(Ok(address)) => Arc::make_mut(bearer).bmsc = Some(host.at(address)),
                    Some(Err(obstacle)) => {
                        self.next.catalog.check_put(name, object)?;
                        return Err(obstacle);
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

    /// Updates one member to match its spec, at a cost that does not depend on the size of the call. If the member has
    /// to be set aside, this returns why.
    pub(super) fn reconcile_member(
        &mut self,
        call: &Name,
        member: &Name,
    ) -> Result<Option<Problem>, StoreError> {
        let Some(latest) = self.next.latest_call(call).cloned() else {
            let spec = self.spec_of(Kind::Call, call)?;
            self.reconcile((Kind::Call, call), spec, None, &any_member);
            return Ok(None);
        };
        let (wanted, problem) = match self.spec_of_member(call, member, &latest.group)? {
            Ok(config) => match self.check_member(call, member, config.clone()) {
                Ok(()) => {
                    self.next.set_aside.0.remove(&ObjectId::member(call, member));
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

    fn check_member(
        &self,
        call: &Name,
        member: &Name,
        config: Option<Arc<MemberConfig>>,
    ) -> Result<(), Problem> {
        let applied = self.next.catalog.call(call);
        let (Some(config), Some(old)) = (config, applied.or(self.next.latest_call(call))) else {
            return Ok(());
        };
        let mut new = CallConfig::clone(old);
        new.members.set(member, Some(config.clone()));
        if applied.is_some() {
            return self.next.catalog.check_put(call, &Object::Call(Arc::new(new)));
        }
        new.validate_members(&[(member, &config)])?;
        self.next.catalog.check_alone(&Object::Call(Arc::new(new)))
    }

    /// Changes a member in the applied call, and in the set-aside version of the call if there is one.
    fn set_member(&mut self, call: &Name, member: &Name, mut config: Option<Arc<MemberConfig>>) {
        let member = &mut member.clone();
        if let Some(config) = &mut config {
            self.next.catalog.share_names(member, config);
        }
        if let Some(waiting) = self.next.set_aside.waiting_call(call) {
            waiting.members.set(member, config.clone());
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
