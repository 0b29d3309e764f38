//! Applies the handsets' listening reports. A listening status is stored separately from its member. So it survives a
//! reload for a member that the file defines, and does not turn that member into an API object.

use super::kept_reports::store_report;
use super::{Draft, Effect, Outcome};
use crate::announcement::{ListeningStatus, Report};
use crate::config::{BearerConfig, CallConfig, Catalog, MemberConfig, Name};
use crate::runtime::Refusal;
use std::sync::Arc;

fn bearers_of<'a>(catalog: &'a Catalog, call: &'a CallConfig) -> Vec<&'a BearerConfig> {
    call.areas.iter().flat_map(|area| catalog.bearers_in(area)).map(|bearer| &**bearer).collect()
}

impl Draft<'_> {
    /// Applies a handset's listening report, and returns the updated member. A refused report changes nothing.
    pub(super) fn report(
        &mut self,
        call: &Name,
        member: &Name,
        report: &Report,
    ) -> Result<Outcome, Refusal> {
        let catalog = &self.next.catalog;
        let reporter = self.next.member(call, member)?;
        let bearers = bearers_of(catalog, self.next.call(call)?);
        let is_astray = report.names_no_bearer_of(&bearers);
        let mut statuses =
            vec![(call.clone(), member.clone(), report.apply(reporter, &bearers, true))];
        if let Some(user) = reporter.user.as_ref().filter(|_| report.covers_all_calls()) {
            for (name, same_user) in catalog.memberships_of(user).filter(|(name, _)| *name != call)
            {
                let other_call = self.next.call(name)?;
                let bearers = bearers_of(catalog, other_call);
                let status = report.apply(&other_call.members[same_user], &bearers, false);
                statuses.push((name.clone(), same_user.clone(), status));
            }
        }
        for (call, member, status) in &statuses {
            self.set_listening_status(call, member, status);
        }
        let mut outcome = Outcome::new(Effect::Replaced, self.next.member(call, member)?);
        if is_astray {
            let warning =
                format!("the report names no bearer of call {call:?}, so {member:?} gets unicast");
            outcome.warnings.push(warning);
        }
        Ok(outcome)
    }

    /// Removes the TMGIs that none of a call's bearers has from its members' listening status. Such a TMGI may be
    /// reassigned to a bearer elsewhere, which those members would not receive.
    pub fn forget_ended_tmgis(&mut self, name: &Name) {
        let Some(call) = self.next.catalog.call(name) else { return };
        let bearers = bearers_of(&self.next.catalog, call);
        let statuses = call.members.iter().filter_map(|(member, config)| {
            Some((member.clone(), ListeningStatus::without_unknown_tmgis(config, &bearers)?))
        });
        for (member, status) in Vec::from_iter(statuses) {
            self.set_listening_status(name, &member, &status);
        }
    }

    fn set_listening_status(&mut self, name: &Name, member: &Name, status: &ListeningStatus) {
        let Some(call) = self.next.catalog.call(name) else { return };
        let Some(old) = call.members.get(member).filter(|old| ListeningStatus::of(old) != *status)
        else {
            return;
        };
        let mut new = MemberConfig::clone(old);
        status.apply_to(&mut new);
        store_report(&mut self.rows, (name, member), &call.group, &new);
        self.next.catalog.set_member(name, member, Some(Arc::new(new)));
        if let Some(waiting) = self.next.set_aside.waiting_call(name)
            && let Some(config) = waiting.members.edit(member)
        {
            status.apply_to(config);
        }
    }
}
