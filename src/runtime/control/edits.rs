//! What the API can change, and trying one such edit within a transaction.

use super::draft::Draft;
use super::kept_reports::{keep_reports_through_patch, keep_reports_through_put, report_write};
use super::obtain::{Cause, Unobtainable};
use super::set_aside::{ObjectId, WantedObject};
use super::{Controller, Refusal};
use crate::announcement::Report;
use crate::config::{CallConfig, Change, Kind, Name, Object, Problem};
use crate::store::Write;
use crate::subchannel::Order;
use serde::Serialize;
use serde_json::Value;
use std::sync::Arc;

pub(crate) enum Edit {
    Put(Kind, Name, Value),
    /// A JSON merge patch (RFC 7396).
    Patch(Kind, Name, Value),
    Remove(Kind, Name),
    /// Puts or removes a member of a call.
    Member(Name, Name, Option<Value>),
    Report(Name, Name, Report),
    Order(Name, Order),
    /// The controller's own.
    ForgetEndedTmgis,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Effect {
    Created,
    Replaced,
    /// It is stored, and comes into force once it can be had.
    SetAside,
    Done,
}

pub(crate) struct Outcome {
    pub effect: Effect,
    /// What a `GET` would give, now or once it is in force.
    pub body: Option<Value>,
    pub warnings: Vec<String>,
    is_of_member: bool,
}

impl Effect {
    pub(super) fn of_put(existed: bool) -> Self {
        if existed { Self::Replaced } else { Self::Created }
    }
}

impl Outcome {
    pub(super) const DONE: Self =
        Self { effect: Effect::Done, body: None, warnings: Vec::new(), is_of_member: false };

    fn of_object(effect: Effect, object: &Object) -> Self {
        Self { effect, body: Some(to_json(object)), ..Self::DONE }
    }

    pub(super) fn of_member(effect: Effect, member: impl Serialize) -> Self {
        Self { effect, body: Some(to_json(member)), is_of_member: true, ..Self::DONE }
    }

    pub(super) fn is_of_whole_object(&self) -> bool {
        self.body.is_some() && !self.is_of_member
    }
}

pub(super) fn to_json(object: impl Serialize) -> Value {
    serde_json::to_value(object).expect("an object's maps have names for keys")
}

impl Controller {
    pub(super) fn try_edit(&mut self, edit: Edit, draft: &mut Draft) -> Result<Outcome, Refusal> {
        match edit {
            Edit::Put(kind, name, value) => {
                let mut object = Object::parse(kind, &value)?;
                if let (Object::Call(new), Some(old)) = (&mut object, self.latest_call(&name)) {
                    keep_reports_through_put(old, Arc::make_mut(new));
                }
                let outcome = self.try_put(&name, &object, false, draft)?;
                draft.writes.push(Write::Object(kind, name.clone(), Some(value)));
                if let Object::Call(call) = &object {
                    let write = |member| report_write(&name, call, member);
                    draft.writes.extend(call.members.keys().filter_map(write));
                }
                Ok(outcome)
            }
            Edit::Patch(kind, name, patch) => self.try_patch(kind, &name, &patch, draft),
            Edit::Remove(kind, name) => self.try_remove(kind, name, draft),
            Edit::Member(call, member, value) => self.try_member(&call, &member, value, draft),
            Edit::Report(call, member, report) => self.try_report(&call, &member, &report, draft),
            Edit::ForgetEndedTmgis => {
                self.try_forgetting_ended_tmgis(draft);
                Ok(Outcome::DONE)
            }
            Edit::Order(call, order) => {
                self.call(&call)?;
                draft.orders.push((call, order));
                Ok(Outcome::DONE)
            }
        }
    }

    /// The version of a call that is set aside, if there is one, or else the one in use.
    pub(super) fn latest_call(&self, name: &Name) -> Option<&Arc<CallConfig>> {
        match self.aside.object(Kind::Call, name) {
            Some(Object::Call(call)) => Some(call),
            _ => self.catalog.call(name),
        }
    }

    fn try_put(
        &mut self,
        name: &Name,
        object: &Object,
        keeps_members_aside: bool,
        draft: &mut Draft,
    ) -> Result<Outcome, Refusal> {
        let (kind, id) = (object.kind(), ObjectId::object(object.kind(), name));
        let existed = self.catalog.all(kind).contains_key(name);
        match self.resolve(&self.catalog, name, object) {
            Ok(object) => {
                match keeps_members_aside {
                    true => drop(self.aside.0.remove(&id)),
                    false => drop(self.aside.forget(kind, name)),
                }
                let outcome = Outcome::of_object(Effect::of_put(existed), &object);
                draft.commit(&mut self.catalog, Change::Put(name.clone(), object));
                Ok(outcome)
            }
            Err(Unobtainable { problem, cause: Cause::NamePending }) => {
                let wanted = WantedObject::Object(object.clone());
                let problem = self.aside.insert(id.clone(), wanted, problem);
                draft.newly_aside.extend(problem.map(|problem| (id, problem)));
                draft.touch(&self.catalog, kind, name);
                Ok(Outcome::of_object(Effect::SetAside, object))
            }
            Err(unobtainable) => Err(unobtainable.problem.into()),
        }
    }

    /// It patches the version that is set aside, if there is one: that is the later.
    fn try_patch(
        &mut self,
        kind: Kind,
        name: &Name,
        patch: &Value,
        draft: &mut Draft,
    ) -> Result<Outcome, Refusal> {
        let mut value = to_json(self.aside.object(kind, name).map_or(self.get(kind, name), Ok)?);
        let members = patch.get("members").filter(|_| kind == Kind::Call);
        if members.is_some_and(|members| !members.is_object()) {
            let remedy = "name each member to change, or to remove with null";
            return Err(Problem::new("members", remedy).into());
        }
        let named = members.and_then(Value::as_object).into_iter().flat_map(|it| it.keys());
        let named: Vec<_> = named.map(|it| (it, value["members"].get(it).is_some())).collect();
        json_patch::merge(&mut value, patch);
        let mut object = Object::parse(kind, &value)?;
        let mut report_writes = Vec::new();
        if let (Object::Call(new), Some(old)) = (&mut object, self.latest_call(name)) {
            for member in keep_reports_through_patch(old, Arc::make_mut(new), patch)? {
                value["members"][&*member] = to_json(new.members[&member].as_written());
                report_writes.extend(report_write(name, new, &member));
            }
        }
        let outcome = self.try_put(name, &object, true, draft)?;
        for (member, existed) in named {
            let (patched, member) = (value["members"].get(member).cloned(), member.as_str().into());
            self.aside.0.remove(&ObjectId::member(name, &member));
            draft.writes.push(match patched {
                Some(patched) if existed => Write::Amend(kind, name.clone(), Some(member), patched),
                patched => Write::Member(name.clone(), member, patched),
            });
        }
        draft.writes.push(Write::Amend(kind, name.clone(), None, value));
        draft.writes.extend(report_writes);
        Ok(outcome)
    }

    fn try_remove(
        &mut self,
        kind: Kind,
        name: Name,
        draft: &mut Draft,
    ) -> Result<Outcome, Refusal> {
        let is_in_force = self.catalog.all(kind).contains_key(&name);
        self.catalog.check_remove(kind, &name)?;
        if !(self.aside.forget(kind, &name) | is_in_force) {
            return Err(Refusal::NotFound(kind.singular()));
        }
        draft.commit(&mut self.catalog, Change::Remove(kind, name.clone()));
        draft.writes.push(Write::Object(kind, name, None));
        Ok(Outcome::DONE)
    }
}
