//! The objects that are wanted and cannot be had.

use crate::config::{Kind, MemberConfig, Name, Object, Problem};
use crate::pipeline::{Event, EventKind};
use std::collections::BTreeMap;

/// An object, or a member of a call. They sort in the order in which they depend on each other.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ObjectId {
    pub kind: Kind,
    pub name: Name,
    pub member: Option<Name>,
}

impl ObjectId {
    pub fn object(kind: Kind, name: &Name) -> Self {
        Self { kind, name: name.clone(), member: None }
    }

    pub fn member(call: &Name, member: &Name) -> Self {
        Self { kind: Kind::Call, name: call.clone(), member: Some(member.clone()) }
    }

    pub fn event(&self, event: EventKind) -> Event {
        let named = |kind| (self.kind == kind).then(|| self.name.clone());
        let [key, bearer, call] = Kind::ALL.map(named);
        Event { key, bearer, call, member: self.member.clone(), ..Event::new(event) }
    }
}

#[derive(Clone)]
pub(super) enum WantedObject {
    Object(Object),
    Member(MemberConfig),
    /// What is stored makes no object, so only a `PUT` or `DELETE` ends this.
    Nothing,
}

#[derive(Clone, Default)]
pub(super) struct SetAside(pub BTreeMap<ObjectId, (WantedObject, Problem)>);

impl SetAside {
    /// `problem` is as the object sees it. Gives it as the status shows it, if the subject is new.
    pub fn insert(
        &mut self,
        id: ObjectId,
        wanted: WantedObject,
        problem: Problem,
    ) -> Option<Problem> {
        let problem = problem.within(&[id.kind.plural(), &id.name]);
        self.0.insert(id, (wanted, problem.clone())).is_none().then_some(problem)
    }

    pub fn object(&self, kind: Kind, name: &Name) -> Option<&Object> {
        match self.0.get(&ObjectId::object(kind, name))? {
            (WantedObject::Object(object), _) => Some(object),
            _ => None,
        }
    }

    /// Removes an object with its members. Tells whether there was anything.
    pub fn forget(&mut self, kind: Kind, name: &Name) -> bool {
        let from = self.0.range(ObjectId::object(kind, name)..).map(|entry| entry.0);
        let own: Vec<_> =
            from.take_while(|it| it.kind == kind && it.name == *name).cloned().collect();
        own.iter().for_each(|id| drop(self.0.remove(id)));
        !own.is_empty()
    }
}
