//! What is looked at again every few seconds: objects that are set aside, host names, and how much
//! of each key is left.

use super::set_aside::{ObjectId, WantedObject};
use super::{Controller, Refusal};
use crate::config::{Change, Kind, Name, Object, Problem};
use crate::pipeline::{Event, EventKind};
use crate::runtime::io::NewSockets;
use std::sync::Arc;

/// The share of a key's life after which it is time to replace it.
pub(crate) const RUNNING_OUT: f64 = 0.75;

impl Controller {
    pub(crate) fn review(&mut self) -> Result<(), Refusal> {
        self.running()?;
        self.start_overdue_links();
        self.forget_ended_tmgis();
        self.follow_names();
        for (id, (wanted, _)) in self.aside.0.clone() {
            self.try_again(id, wanted);
        }
        let worn = self.planner.wear().filter(|(_, spent)| *spent >= RUNNING_OUT);
        for (name, _) in worn
            .filter(|(name, _)| self.keys_running_out.insert((*name).clone()))
            .collect::<Vec<_>>()
        {
            self.publish(Event { key: Some(name.clone()), ..Event::new(EventKind::KeyRunningOut) });
        }
        Ok(())
    }

    fn follow_names(&mut self) {
        let aside = self.aside.0.values().filter_map(|(wanted, _)| match wanted {
            WantedObject::Object(Object::Bearer(bearer)) => Some(bearer),
            _ => None,
        });
        let hosts = self.catalog.bearers().map(|entry| entry.1).chain(aside);
        self.resolver.refresh(hosts.filter_map(|bearer| bearer.named_host()).collect());
        let moved = self.catalog.bearers().filter(|(name, bearer)| {
            let address = bearer.named_host().and_then(|it| self.resolver.address(it.name()?).ok());
            address.is_some_and(|address| Some(address) != bearer.tunnel())
                && self.aside.object(Kind::Bearer, name).is_none()
        });
        let moved: Vec<_> =
            moved.map(|(name, it)| (name.clone(), Object::Bearer(it.clone()))).collect();
        for (name, bearer) in moved {
            match self.put_in_force(&name, &bearer) {
                Ok(()) => tracing::info!(bearer = ?name, "the BM-SC's name has a new address"),
                Err(problem) => self.set_aside(
                    ObjectId::object(Kind::Bearer, &name),
                    WantedObject::Object(bearer),
                    problem,
                ),
            }
        }
        self.store_addresses();
    }

    fn try_again(&mut self, id: ObjectId, wanted: WantedObject) {
        let result = match (&wanted, &id.member, self.catalog.call(&id.name)) {
            (WantedObject::Object(object), ..) if self.catalog.has_keys_of(object) => {
                self.put_in_force(&id.name, object)
            }
            (WantedObject::Member(config), Some(member), Some(call))
                if config
                    .floor_key
                    .iter()
                    .all(|key| self.catalog.all(Kind::Key).contains_key(key)) =>
            {
                let mut call = call.clone();
                Arc::make_mut(&mut call).members.insert(member.clone(), config.clone());
                self.replace(&id.name, &Object::Call(call)).map_err(as_problem)
            }
            // Naming a missing key again would take a search of all the others for a near one.
            _ => return,
        };
        match result {
            Ok(()) => {
                self.aside.0.remove(&id);
                self.publish(id.event(EventKind::Reinstated));
                if id.kind == Kind::Bearer {
                    self.tell_links_of(&id.name);
                }
            }
            Err(problem) => self.set_aside(id, wanted, problem),
        }
    }

    /// For an object that is stored already, or is the file's.
    fn put_in_force(&mut self, name: &Name, object: &Object) -> Result<(), Problem> {
        let mut opened = NewSockets::default();
        let obtained = self.obtain_most(&self.catalog, name, object, &mut opened);
        let (object, left_out) = obtained.map_err(|unobtainable| unobtainable.problem)?;
        self.change(Change::Put(name.clone(), object), opened).map_err(as_problem)?;
        for (member, config, problem) in left_out {
            self.set_aside(ObjectId::member(name, &member), WantedObject::Member(config), problem);
        }
        Ok(())
    }

    pub(super) fn set_aside(&mut self, id: ObjectId, wanted: WantedObject, problem: Problem) {
        if let Some(problem) = self.aside.insert(id.clone(), wanted, problem) {
            self.tell_set_aside(&id, &problem);
        }
    }

    pub(super) fn tell_set_aside(&self, id: &ObjectId, problem: &Problem) {
        tracing::error!(%problem, "an object is set aside, and will be tried again");
        self.publish(id.event(EventKind::SetAside));
    }
}

fn as_problem(refusal: Refusal) -> Problem {
    match refusal {
        Refusal::Invalid(problem) => problem,
        other => Problem::new("", other.to_string()),
    }
}
