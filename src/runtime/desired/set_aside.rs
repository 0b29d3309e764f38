//! The set-aside list: the objects and members that are wanted but cannot be applied.

use crate::config::{CallConfig, Kind, MemberConfig, Name, Object, Problem};
use crate::pipeline::{Event, EventKind};
use imbl::OrdMap;
use std::sync::Arc;

/// Identifies an object, or a member of a call. IDs sort in dependency order: keys, bearers, and then calls.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::runtime) struct ObjectId {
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

    /// Returns an event of the given kind that names this object or member.
    pub fn event(&self, event: EventKind) -> Event {
        let named = |kind| (self.kind == kind).then(|| self.name.clone());
        let [key, bearer, call] = Kind::ALL.map(named);
        Event { key, bearer, call, member: self.member.clone(), ..Event::new(event) }
    }
}

/// What a set-aside entry would apply if it could.
#[derive(Clone, PartialEq)]
pub(in crate::runtime) enum Wanted {
    Object(Object),
    Member(Arc<MemberConfig>),
    /// The stored rows do not form a valid object, so only a `PUT` or a `DELETE` clears this entry.
    Invalid,
}

#[derive(Clone, PartialEq)]
pub(in crate::runtime) struct Entry {
    pub wanted: Wanted,
    /// The problem as the status shows it, with the object's name in its path.
    pub problem: Problem,
}

#[derive(Clone, Default)]
pub(in crate::runtime) struct SetAside {
    pub entries: OrdMap<ObjectId, Entry>,
}

impl SetAside {
    /// Adds an entry. The path of `problem` must be relative to the object.
    pub fn insert(&mut self, id: ObjectId, wanted: Wanted, problem: Problem) {
        let problem = problem.within(&[id.kind.plural(), &id.name]);
        self.entries.insert(id, Entry { wanted, problem });
    }

    pub fn object(&self, kind: Kind, name: &Name) -> Option<&Object> {
        match &self.entries.get(&ObjectId::object(kind, name))?.wanted {
            Wanted::Object(object) => Some(object),
            _ => None,
        }
    }

    /// Returns the set-aside version of a call, so that its members can be changed.
    pub fn call_mut(&mut self, name: &Name) -> Option<&mut CallConfig> {
        // Check first without mutating, because `get_mut` may copy parts of the shared map.
        self.object(Kind::Call, name)?;
        match &mut self.entries.get_mut(&ObjectId::object(Kind::Call, name))?.wanted {
            Wanted::Object(Object::Call(call)) => Some(Arc::make_mut(call)),
            _ => None,
        }
    }

    /// Returns the IDs of the entries for an object and for its members.
    pub fn ids_of(&self, kind: Kind, name: &Name) -> Vec<ObjectId> {
        let from_object = self.entries.range(ObjectId::object(kind, name)..).map(|(id, _)| id);
        from_object.take_while(|id| id.kind == kind && id.name == *name).cloned().collect()
    }

    /// Removes the entries for an object and for its members.
    pub fn remove(&mut self, kind: Kind, name: &Name) {
        for id in self.ids_of(kind, name) {
            self.entries.remove(&id);
        }
    }
}
