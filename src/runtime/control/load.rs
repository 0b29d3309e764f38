//! Putting the file in force, with what the API created laid over it. One object that cannot be had
//! must not keep an emergency service from starting, so it is set aside alone.

use super::chosen_ports::ChosenPorts;
use super::file_edits::{FileEdits, Objects};
use super::obtain::{Cause, LeftOutMembers, Unobtainable};
use super::set_aside::{ObjectId, SetAside, WantedObject};
use super::{Controller, Refusal};
use crate::config::{Catalog, Change, Config, Kind, Name, Object, Problem, from_value};
use crate::pipeline::EventKind;
use crate::runtime::io::NewSockets;
use crate::runtime::worker::Request;
use crate::store::{StoredObject, Write};
use std::collections::BTreeMap;
use std::sync::Arc;

/// Why the file is put in force.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reading {
    /// For a start or a reload, which ends what the API has done to the file's objects.
    Afresh,
    /// To go on from another process or instance.
    Again,
}

/// The catalog that is being built, and what is left over.
struct CatalogDraft {
    catalog: Catalog,
    aside: SetAside,
    opened: NewSockets,
}

impl CatalogDraft {
    fn put(&mut self, name: &Name, (object, left_out): (Object, LeftOutMembers)) {
        self.catalog.commit(Change::Put(name.clone(), object));
        for (member, config, problem) in left_out {
            self.aside.insert(
                ObjectId::member(name, &member),
                WantedObject::Member(config),
                problem,
            );
        }
    }
}

impl Controller {
    /// Tells how many objects changed.
    pub(crate) fn load(&mut self, config: Config, reading: Reading) -> Result<usize, Refusal> {
        let kept = self.cluster.as_ref().map(|_| config.clone());
        let Config { runtime, timers, catalog: file, digests, .. } = config;
        self.running()?;
        if self.is_starting {
            self.chosen_ports = ChosenPorts::new(self.runtime.ports, self.store.chosen_ports()?);
            self.links.resume(&self.store)?;
        }
        self.start_overdue_links();
        if self.is_active() {
            self.links.prepare(&self.store, file.mb2c())?;
        }
        self.sockets.budget.mb2c_tables = file.mb2c().len();
        // An instance that has been elected must go on the air with all that it can have.
        let may_refuse = !(self.is_starting && self.is_active() && self.cluster.is_some());
        let is_afresh = reading == Reading::Afresh;
        let reading = if self.is_active() { reading } else { Reading::Again };
        let (edits, ended) = FileEdits::recall(&self.store, &digests, reading)?;
        for (kind, name) in
            ended.difference(&self.ended_edits).filter(|_| reading == Reading::Again)
        {
            tracing::warn!(
                object = ?format!("{}.{name}", kind.plural()),
                "the API changed this when another file was in force; once this process is active, its own file counts"
            );
        }
        let forget = |(kind, name): &(Kind, Name)| Write::ForgetFileEdits(*kind, name.clone());
        let mut writes = Vec::from_iter(ended.iter().map(forget));
        self.ended_edits = ended;
        let (mut stored, mut aside) = (self.store.objects()?, SetAside::default());
        stored.sort_by_key(|object| object.kind);
        let mut wanted = Kind::ALL.map(|kind| file.all(kind).clone());
        edits.edit_objects(&mut wanted);
        overlay(&mut wanted, &stored, &mut aside);
        edits.edit_members(&mut wanted);
        writes.extend(self.recall_reports(&mut wanted[Kind::Call as usize])?);
        let mut draft =
            CatalogDraft { catalog: file.emptied(), aside, opened: NewSockets::default() };
        for (kind, objects) in Kind::ALL.into_iter().zip(&wanted) {
            // The file's come first, so that they win any clash. A new port must be nobody's.
            let mut in_order: Vec<_> = objects.iter().collect();
            in_order.sort_by_key(|(name, object)| {
                let is_new =
                    matches!(object, Object::Call(it) if self.chosen_ports.is_new(name, it));
                (is_new, !file.all(kind).contains_key(*name))
            });
            for (name, object) in in_order {
                match self.obtain_most(&draft.catalog, name, object, &mut draft.opened) {
                    Ok(obtained) => draft.put(name, obtained),
                    Err(Unobtainable { problem, cause: Cause::PortTaken })
                        if may_refuse && file.all(kind).contains_key(name) =>
                    {
                        return Err(problem.within(&[kind.plural(), name]).into());
                    }
                    Err(Unobtainable { problem, .. }) => {
                        self.do_without(name, object, problem, &mut draft)
                    }
                }
            }
            if kind == Kind::Key {
                self.leave_out_unusable_keys(objects, &mut draft)?;
            }
        }
        let CatalogDraft { mut catalog, aside, opened } = draft;
        catalog.compact();
        let bearers = self.recovery.bearers_owed_messages().filter_map(|name| catalog.bearer(name));
        self.ledgers.expect(bearers.map(|bearer| bearer.general_purpose_ssrc))?;
        let changes = self.catalog.changes_to(&catalog);
        let gone =
            self.chosen_ports.calls().filter(|it| !wanted[Kind::Call as usize].contains_key(*it));
        writes.extend(gone.map(|call| Write::Ports(call.clone(), [0; 2])));
        self.apply(Some(timers).filter(|timers| *timers != self.timers), &changes, opened, writes)?;
        if self.is_active() {
            for (_, warning) in self.catalog.key_warnings(&changes) {
                tracing::warn!("{warning}");
            }
        }
        (self.timers, self.catalog, self.digests) = (timers, catalog, digests);
        self.is_starting &= !self.is_active();
        self.cluster.iter_mut().zip(kept).for_each(|((_, file), kept)| *file = kept);
        self.replace_aside(aside);
        self.give_up_on_the_gone();
        self.forget_ended_tmgis();
        if self.is_active() {
            self.tell_links_of_all();
            self.catalog.warning().inspect(|warning| tracing::warn!("{warning}"));
        } else if !self.has_calls_to_serve() {
            let sockets =
                self.catalog.calls().map(|(_, call)| call.sockets().count()).sum::<usize>();
            crate::sys::make_room_for_descriptors(sockets + crate::sys::open_files());
        }
        let (batch_us, stale_ms) = (runtime.batch_us, runtime.stale_ms);
        self.workers.tell(|| Request::Tune { batch_us, stale_ms });
        (self.runtime.batch_us, self.runtime.stale_ms) = (batch_us, stale_ms);
        if runtime != self.runtime && is_afresh {
            tracing::warn!("of [runtime], only batch_us and stale_ms change without a restart");
        }
        Ok(changes.len())
    }

    /// Sets an object aside. The version in force stays meanwhile, if it still fits.
    fn do_without(&self, name: &Name, object: &Object, problem: Problem, draft: &mut CatalogDraft) {
        let kind = object.kind();
        draft.aside.insert(
            ObjectId::object(kind, name),
            WantedObject::Object(object.clone()),
            problem,
        );
        let old = self.catalog.all(kind).get(name);
        if let Some(Ok(old)) =
            old.map(|old| self.obtain(&draft.catalog, name, old, &mut draft.opened))
        {
            draft.put(name, (old, LeftOutMembers::new()));
        }
    }

    fn leave_out_unusable_keys(
        &self,
        wanted: &BTreeMap<Name, Object>,
        draft: &mut CatalogDraft,
    ) -> Result<(), Refusal> {
        let keys = self.planner.prepare(&self.catalog.changes_to(&draft.catalog))?;
        for (name, problem) in keys.unusable() {
            draft.catalog.commit(Change::Remove(Kind::Key, name.clone()));
            self.do_without(name, &wanted[name], problem, draft);
        }
        Ok(())
    }

    fn replace_aside(&mut self, aside: SetAside) {
        let old = std::mem::replace(&mut self.aside, aside);
        for (id, (_, problem)) in self.aside.0.iter().filter(|it| !old.0.contains_key(it.0)) {
            self.tell_set_aside(id, problem);
        }
        let is_back = |it: &&ObjectId| {
            !self.aside.0.contains_key(it) && self.catalog.all(it.kind).contains_key(&it.name)
        };
        old.0.keys().filter(is_back).for_each(|it| self.publish(it.event(EventKind::Reinstated)));
    }
}

/// Adds the stored objects, which are in order, to the file's. The file's win.
fn overlay(wanted: &mut Objects, stored: &[StoredObject], aside: &mut SetAside) {
    for StoredObject { kind, name, member, value } in stored {
        let objects = &mut wanted[*kind as usize];
        let added = match (member, objects.get_mut(name)) {
            (None, Some(_)) => Ok(()),
            (None, None) => {
                Object::parse(*kind, value).map(|it| drop(objects.insert(name.clone(), it)))
            }
            (Some(member), Some(Object::Call(call))) => from_value(value)
                .map(|config| {
                    _ = Arc::make_mut(call).members.entry(member.clone()).or_insert(config)
                })
                .map_err(|problem| problem.within(&["members", member])),
            (Some(member), _) => {
                Err(Problem::new("", "its call has left the file").within(&["members", member]))
            }
        };
        if let Err(problem) = added {
            let id = ObjectId { kind: *kind, name: name.clone(), member: member.clone() };
            aside.insert(id, WantedObject::Nothing, problem);
        }
    }
}
