//! What handsets have reported. It is stored apart from the members, so that it lasts through a
//! reload for a member of the file, and does not make that member the API's.

use super::draft::Draft;
use super::edits::{Edit, Effect, Outcome};
use super::kept_reports::{StoredReport, report_write};
use super::set_aside::{ObjectId, WantedObject};
use super::{Controller, Refusal};
use crate::announcement::{Hearing, Report};
use crate::config::{BearerConfig, CallConfig, Change, Kind, MemberConfig, Name, Object};
use crate::store::Write;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

/// By call, the members that have moved.
type Moves = BTreeMap<Name, Vec<(Name, Hearing)>>;

fn note(moves: &mut Moves, (call, name): (&Name, &Name), member: &MemberConfig, new: Hearing) {
    if new != Hearing::of(member) {
        moves.entry(call.clone()).or_default().push((name.clone(), new));
    }
}

fn put_on(call: &mut Arc<CallConfig>, member: &Name, hearing: &Hearing) {
    if let Some(member) = Arc::make_mut(call).members.get_mut(member) {
        hearing.put_on(member);
    }
}

impl Controller {
    pub(super) fn try_report(
        &mut self,
        call: &Name,
        member: &Name,
        report: &Report,
        draft: &mut Draft,
    ) -> Result<Outcome, Refusal> {
        let (reporter, mut moves) = (self.member(call, member)?, Moves::new());
        let bearers = self.bearers_of(self.call(call)?);
        let is_astray = report.is_astray(&bearers);
        note(&mut moves, (call, member), reporter, report.apply(reporter, &bearers, true));
        if reporter.user.is_some() && report.covers_all_calls() {
            for (name, other) in self.catalog.calls().filter(|(name, _)| *name != call) {
                for (member, same) in other.members.iter().filter(|it| it.1.user == reporter.user) {
                    let hearing = report.apply(same, &self.bearers_of(other), false);
                    note(&mut moves, (name, member), same, hearing);
                }
            }
        }
        self.try_moves(moves, draft);
        let mut outcome = Outcome::of_member(Effect::Replaced, self.member(call, member)?);
        outcome.warnings.extend(is_astray.then(|| {
            format!("the report names no bearer of call {call:?}, so {member:?} gets unicast")
        }));
        Ok(outcome)
    }

    /// A TMGI that has ended may go to a bearer somewhere else, which its listeners would not hear.
    pub(super) fn forget_ended_tmgis(&mut self) {
        // After a failure, the next review tries again.
        if self.has_a_tmgi_ended && self.transact_edits(vec![Edit::ForgetEndedTmgis]).is_ok() {
            self.has_a_tmgi_ended = false;
        }
    }

    pub(super) fn try_forgetting_ended_tmgis(&mut self, draft: &mut Draft) {
        let mut moves = Moves::new();
        for (name, call) in self.catalog.calls().filter(|(_, call)| !call.members.is_empty()) {
            let bearers = self.bearers_of(call);
            for (member, config) in &call.members {
                let hearing = Hearing::without_ended(config, &bearers);
                hearing.into_iter().for_each(|it| note(&mut moves, (name, member), config, it));
            }
        }
        self.try_moves(moves, draft);
    }

    fn try_moves(&mut self, moves: Moves, draft: &mut Draft) {
        for (name, members) in moves {
            let Some(mut call) = self.catalog.call(&name).cloned() else { continue };
            let mut aside = self.aside.0.get_mut(&ObjectId::object(Kind::Call, &name));
            for (member, hearing) in members {
                put_on(&mut call, &member, &hearing);
                if let Some((WantedObject::Object(Object::Call(waiting)), _)) = &mut aside {
                    put_on(waiting, &member, &hearing);
                }
                draft.writes.extend(report_write(&name, &call, &member));
            }
            draft.commit(&mut self.catalog, Change::Put(name, Object::Call(call)));
        }
    }

    /// Puts what is stored on the members of `calls`. Returns the writes that bring the store up
    /// to date with them.
    pub(super) fn recall_reports(
        &self,
        calls: &mut BTreeMap<Name, Object>,
    ) -> io::Result<Vec<Write>> {
        let mut writes = Vec::new();
        for (name, member, json) in self.store.hearings()? {
            if let Some(Object::Call(call)) = calls.get_mut(&name)
                && let CallConfig { group, members, .. } = Arc::make_mut(call)
                && let Some(config) = members.get_mut(&member)
                && let Ok(report) = serde_json::from_str::<StoredReport>(&json)
            {
                if !report.put_on(group, config) {
                    writes.extend(report_write(&name, call, &member));
                }
            } else {
                writes.push(Write::Hearing(name, member, None));
            }
        }
        Ok(writes)
    }

    fn bearers_of<'a>(&'a self, call: &'a CallConfig) -> Vec<&'a BearerConfig> {
        call.areas.iter().flat_map(|area| self.catalog.bearers_in(area)).map(|it| &**it).collect()
    }
}
