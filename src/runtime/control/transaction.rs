//! Changes by the API, whole or not at all, and with one write to the disk.
//!
//! Each edit is first tried on the catalog itself, which is then put back. What they come to
//! together then takes the way of any change.

use super::draft::Draft;
use super::edits::{Edit, Outcome};
use super::set_aside::SetAside;
use super::{Controller, Refusal};
use crate::config::{Change, Kind, Name, Object};
use crate::runtime::io::NewSockets;
use crate::store::Write;
use std::sync::Arc;

/// With the position of the edit at fault, if there is one.
pub(crate) struct Rollback(pub Option<usize>, pub Refusal);

fn change_to((kind, name): &(Kind, Name), object: Option<&Object>) -> Change {
    object.map_or(Change::Remove(*kind, name.clone()), |it| Change::Put(name.clone(), it.clone()))
}

impl Controller {
    pub fn transact(&mut self, edits: Vec<Edit>) -> Result<Vec<Outcome>, Rollback> {
        self.transact_edits(edits).inspect(|_| self.forget_ended_tmgis())
    }

    pub(super) fn transact_edits(&mut self, edits: Vec<Edit>) -> Result<Vec<Outcome>, Rollback> {
        self.require_active().map_err(|refusal| Rollback(None, refusal))?;
        let (mut draft, aside_before) = (Draft::default(), self.aside.clone());
        let tried = edits.into_iter().enumerate().map(|(at, edit)| {
            draft.edit = at;
            self.try_edit(edit, &mut draft).map_err(|refusal| Rollback(Some(at), refusal))
        });
        let outcomes: Result<Vec<_>, _> = tried.collect();
        self.release_ports(&mut draft);
        let (changes, aside) = self.put_back(&draft, aside_before);
        let mut outcomes = outcomes?;
        let mut opened = NewSockets::default();
        for change in &changes {
            let Change::Put(name, object) = change else { continue };
            let at = draft.touched.get(&(object.kind(), name.clone())).map(|touched| touched.1);
            (self.sockets.open_for(name, object, &self.catalog, &mut opened))
                .map_err(|error| Rollback(at, error.problem.into()))?;
        }
        let Draft { touched, writes, orders, newly_aside, .. } = draft;
        self.apply(None, &changes, opened, writes).map_err(|refusal| Rollback(None, refusal))?;
        for (object, warning) in self.catalog.key_warnings(&changes) {
            if let Some((_, edit)) = touched.get(&object) {
                outcomes[*edit].warnings.push(warning);
            }
        }
        self.catalog.commit_all(&changes);
        self.aside = aside;
        newly_aside.iter().for_each(|(id, problem)| self.tell_set_aside(id, problem));
        self.give_up_on_the_gone();
        let bearers = touched.keys().filter(|(kind, _)| *kind == Kind::Bearer);
        bearers.for_each(|(_, name)| self.tell_links_of(name));
        for ((_, name), (_, at)) in touched.iter().filter(|entry| entry.0.0 == Kind::Call) {
            let call = self.catalog.call(name).filter(|_| outcomes[*at].is_of_whole_object());
            outcomes[*at].warnings.extend(call.and_then(|it| self.catalog.warning_for(name, it)));
        }
        for plan in orders.iter().filter_map(|(call, order)| self.planner.order(call, *order)) {
            self.workers.deliver(plan, &Arc::default()).map_err(|it| Rollback(None, it))?;
        }
        // A cluster has no note, so only this lets a hold or an end outlive this host.
        if !orders.is_empty() && self.cluster.is_some() {
            self.conversation_log.flush();
        }
        Ok(outcomes)
    }

    /// Those of the calls that the trial has left removed.
    fn release_ports(&self, draft: &mut Draft) {
        for (_, name) in draft.touched.keys().filter(|(kind, _)| *kind == Kind::Call) {
            let stays =
                self.catalog.call(name).is_some() || self.aside.object(Kind::Call, name).is_some();
            if !stays && self.chosen_ports.of(name) != [0; 2] {
                draft.writes.push(Write::Ports(name.clone(), [0; 2]));
            }
        }
    }

    /// Undoes the trial, and gives what it came to.
    fn put_back(&mut self, draft: &Draft, aside_before: SetAside) -> (Vec<Change>, SetAside) {
        let (mut done, mut undone) = (Vec::new(), Vec::new());
        for (id, (before, _)) in &draft.touched {
            let now = self.catalog.all(id.0).get(&id.1);
            if now != before.as_ref() {
                done.push(change_to(id, now));
                undone.push(change_to(id, before.as_ref()));
            }
        }
        let changes = self.catalog.with_consequences(done);
        self.catalog.commit_all(&undone);
        (changes, std::mem::replace(&mut self.aside, aside_before))
    }
}
