//! What handsets have reported. It is stored apart from the members, so that it lasts through a
//! reload for a member of the file, and does not make that member the API's.

use super::kept_reports::store_report;
use super::{Draft, Effect, Outcome};
use crate::announcement::{Hearing, Report};
use crate::config::{BearerConfig, CallConfig, Catalog, MemberConfig, Name};
use crate::runtime::Refusal;
use std::sync::Arc;

fn bearers_of<'a>(catalog: &'a Catalog, call: &'a CallConfig) -> Vec<&'a BearerConfig> {
    call.areas.iter().flat_map(|area| catalog.bearers_in(area)).map(|bearer| &**bearer).collect()
}

impl Draft<'_> {
    pub(super) fn report(
        &mut self,
        call: &Name,
        member: &Name,
        report: &Report,
    ) -> Result<Outcome, Refusal> {
        let before = self.next.clone();
        let reporter = before.member(call, member)?;
        let bearers = bearers_of(&before.catalog, before.call(call)?);
        self.set_listening_status(call, member, &report.apply(reporter, &bearers, true));
        if let Some(user) = reporter.user.as_ref().filter(|_| report.covers_all_calls()) {
            for (other_call, same_user) in before.catalog.memberships_of(user) {
                if other_call != call {
                    let bearers = bearers_of(&before.catalog, before.call(other_call)?);
                    let status =
                        report.apply(before.member(other_call, same_user)?, &bearers, false);
                    self.set_listening_status(other_call, same_user, &status);
                }
            }
        }
        let mut outcome = Outcome::new(Effect::Replaced, self.next.member(call, member)?);
        if report.is_astray(&bearers) {
            let warning =
                format!("the report names no bearer of call {call:?}, so {member:?} gets unicast");
            outcome.warnings.push(warning);
        }
        Ok(outcome)
    }

    /// Has the members of a call forget the TMGIs that none of its bearers has. Such a TMGI may go
    /// to a bearer somewhere else, which its listeners would not hear.
    pub fn forget_ended_tmgis(&mut self, name: &Name) {
        let catalog = self.next.catalog.clone();
        let Some(call) = catalog.call(name) else { return };
        let bearers = bearers_of(&catalog, call);
        for (member, config) in call.members.iter() {
            if let Some(status) = Hearing::without_ended(config, &bearers) {
                self.set_listening_status(name, member, &status);
            }
        }
    }

    fn set_listening_status(&mut self, name: &Name, member: &Name, status: &Hearing) {
        let Some(call) = self.next.catalog.call(name) else { return };
        let Some(old) = call.members.get(member).filter(|old| Hearing::of(old) != *status) else {
            return;
        };
        let mut new = MemberConfig::clone(old);
        status.put_on(&mut new);
        store_report(&mut self.rows, (name, member), &call.group, &new);
        self.next.catalog.set_member(name, member, Some(Arc::new(new)));
        if let Some(waiting) = self.next.set_aside.waiting_call(name)
            && let Some(config) = waiting.members.edit(member)
        {
            status.put_on(config);
        }
    }
}
