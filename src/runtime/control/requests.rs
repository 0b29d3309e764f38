//! What the API can ask for.

use super::obtain::{Cause, Unobtainable};
use super::set_aside::{ObjectId, WantedObject};
use super::{Controller, Refusal};
use crate::config::{CallConfig, Change, Kind, MemberConfig, Name, Object, from_value};
use crate::runtime::Tapped;
use crate::runtime::io::NewSockets;
use crate::runtime::worker::Request;
use crate::store::Store;
use crate::subchannel::{Announcement, Order};
use serde_json::Value;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

/// What a `PUT` did.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum PutOutcome {
    Created,
    Replaced,
    /// It is stored, and comes into force once it can be had.
    SetAside,
}

impl PutOutcome {
    fn new(existed: bool) -> Self {
        if existed { Self::Replaced } else { Self::Created }
    }
}

impl Controller {
    pub fn get(&self, kind: Kind, name: &Name) -> Result<&Object, Refusal> {
        let object = self.catalog.all(kind).get(name);
        object.ok_or_else(|| self.missing(&ObjectId::object(kind, name), kind.singular()))
    }

    pub fn member(&self, call: &Name, member: &Name) -> Result<&MemberConfig, Refusal> {
        let config = self.call(call)?.members.get(member);
        config.ok_or_else(|| self.missing(&ObjectId::member(call, member), "member"))
    }

    fn call(&self, name: &Name) -> Result<&Arc<CallConfig>, Refusal> {
        self.catalog
            .call(name)
            .ok_or_else(|| self.missing(&ObjectId::object(Kind::Call, name), "call"))
    }

    fn missing(&self, id: &ObjectId, what: &'static str) -> Refusal {
        let aside = self.aside.0.get(id);
        aside.map_or(Refusal::NotFound(what), |(_, problem)| Refusal::SetAside(problem.clone()))
    }

    /// `object` is what `value` says.
    pub fn put(
        &mut self,
        name: &Name,
        object: &Object,
        value: &Value,
    ) -> Result<PutOutcome, Refusal> {
        self.running()?;
        let (kind, mut opened) = (object.kind(), NewSockets::default());
        let existed = self.catalog.all(kind).contains_key(name);
        let persist = |store: &Store| store.set(kind, name, Some(value)).map(drop);
        match self.obtain(&self.catalog, name, object, &mut opened) {
            Ok(object) => self.replace_with(name, object, opened, persist)?,
            Err(Unobtainable { problem, cause: Cause::NamePending }) => {
                persist(&self.store)?;
                self.set_aside(
                    ObjectId::object(kind, name),
                    WantedObject::Object(object.clone()),
                    problem,
                );
                return Ok(PutOutcome::SetAside);
            }
            Err(unobtainable) => return Err(unobtainable.problem.into()),
        }
        self.aside.forget(kind, name);
        Ok(PutOutcome::new(existed))
    }

    pub fn remove(&mut self, kind: Kind, name: &Name) -> Result<(), Refusal> {
        self.running()?;
        let persist = |store: &Store| store.set(kind, name, None);
        let mut existed = self.catalog.all(kind).contains_key(name);
        if existed {
            self.catalog.check_remove(kind, name)?;
            let change = Change::Remove(kind, name.clone());
            self.change(change, NewSockets::default(), |store| persist(store).map(drop))?;
        } else {
            existed = persist(&self.store)?;
        }
        existed |= self.aside.forget(kind, name);
        self.give_up_on_the_gone();
        existed.then_some(()).ok_or(Refusal::NotFound(kind.singular()))
    }

    /// Puts or removes a member, both in the call that is in force and in one that is set aside.
    pub fn set_member(
        &mut self,
        call: &Name,
        member: &Name,
        value: Option<&Value>,
    ) -> Result<PutOutcome, Refusal> {
        self.running()?;
        let waiting = match self.aside.object(Kind::Call, call) {
            Some(Object::Call(waiting)) => Some(waiting),
            _ => None,
        };
        let (id, in_force) = (ObjectId::member(call, member), self.catalog.call(call));
        let has_member = |call: &Arc<CallConfig>| call.members.contains_key(member);
        let (existed, is_aside) =
            (in_force.is_some_and(has_member), self.aside.0.contains_key(&id));
        if in_force.or(waiting).is_none() && !(is_aside && value.is_none()) {
            return Err(Refusal::NotFound("call"));
        } else if value.is_none() && !(existed || is_aside || waiting.is_some_and(has_member)) {
            return Err(Refusal::NotFound("member"));
        }
        let config: Option<MemberConfig> = value.map(from_value).transpose()?;
        let edited = |call: &Arc<CallConfig>| {
            let mut call = (**call).clone();
            match &config {
                Some(config) => call.members.insert(member.clone(), config.clone()),
                None => call.members.remove(member),
            };
            Object::Call(Arc::new(call))
        };
        let (in_force, waiting) = (in_force.map(edited), waiting.map(edited));
        let persist = |store: &Store| store.set_member(call, member, value);
        let result = match (&in_force, waiting.as_ref().filter(|_| value.is_some())) {
            (Some(object), _) => {
                self.replace(call, object, persist).map(|()| PutOutcome::new(existed))
            }
            (None, waiting) => (waiting.map_or(Ok(()), |object| self.catalog.check_alone(object)))
                .map_err(Refusal::from)
                .and_then(|()| Ok(persist(&self.store).map(|()| PutOutcome::SetAside)?)),
        };
        let put = result.map_err(|refusal| relative_to(&["members", member], refusal))?;
        self.aside.0.remove(&id);
        if let Some((entry, object)) =
            self.aside.0.get_mut(&ObjectId::object(Kind::Call, call)).zip(waiting)
        {
            entry.0 = WantedObject::Object(object);
        }
        Ok(put)
    }

    pub fn order(&self, call: &Name, order: Order) -> Result<(), Refusal> {
        self.call(call)?;
        let plan = self.planner.order(call, order).ok_or(Refusal::NotFound("call"))?;
        self.running()?.deliver(plan, &Arc::default())
    }

    pub fn announcement(&self, name: &str) -> Result<Announcement, Refusal> {
        let bearer = self.catalog.bearer(name).ok_or(Refusal::NotFound("bearer"))?;
        Ok(Announcement::new(bearer, self.planner.control_overhead(bearer), &self.timers))
    }

    /// Gives the BM-SC's address.
    pub fn tap(
        &self,
        name: &str,
        tap: tokio::sync::mpsc::Sender<Tapped>,
    ) -> Result<SocketAddr, Refusal> {
        let found = self.planner.bearer(name).zip(self.catalog.bearer(name));
        let (at, bearer) = found.ok_or(Refusal::NotFound("bearer"))?;
        self.workers.0[at.worker].send(Request::Tap(at.slot, tap));
        Ok(bearer.bmsc.address)
    }

    /// Puts an object in force whole, or refuses it.
    pub(crate) fn replace(
        &mut self,
        name: &Name,
        object: &Object,
        persist: impl FnOnce(&Store) -> io::Result<()>,
    ) -> Result<(), Refusal> {
        let mut opened = NewSockets::default();
        let object =
            self.obtain(&self.catalog, name, object, &mut opened).map_err(|it| it.problem)?;
        self.replace_with(name, object, opened, persist)
    }

    fn replace_with(
        &mut self,
        name: &Name,
        object: Object,
        opened: NewSockets,
        persist: impl FnOnce(&Store) -> io::Result<()>,
    ) -> Result<(), Refusal> {
        if self.catalog.all(object.kind()).get(name) == Some(&object) {
            // It may have come from the file, and is now the API's as well.
            return Ok(persist(&self.store)?);
        }
        self.change(Change::Put(name.clone(), object), opened, persist)
    }
}

/// Names a field as the request's body has it.
fn relative_to(tables: &[&str], mut refusal: Refusal) -> Refusal {
    if let Refusal::Invalid(problem) = &mut refusal
        && problem.path.get(..tables.len()).is_some_and(|start| start == tables)
    {
        problem.path.drain(..tables.len());
    }
    refusal
}
