//! Applies the handsets' listening reports. The result of a member's reports is its *listening status*, which is stored
//! in a row of its own. For a member that the configuration file defines, the status therefore survives a reload, and
//! does not count as an API edit.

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
        let names_no_bearer = report.names_no_bearer_of(&bearers);
        let is_reported_call = true;
        let status = report.apply(reporter, &bearers, is_reported_call);
        let mut statuses = vec![(call.clone(), member.clone(), status)];
        // Some reports are about the handset as a whole, and so also apply to the same user in other calls.
        if report.covers_all_calls()
            && let Some(user) = &reporter.user
        {
            for (name, other_member) in
                catalog.memberships_of(user).filter(|(name, _)| *name != call)
            {
                let other_call = self.next.call(name)?;
                let bearers = bearers_of(catalog, other_call);
                let is_reported_call = false;
                let status =
                    report.apply(&other_call.members[other_member], &bearers, is_reported_call);
                statuses.push((name.clone(), other_member.clone(), status));
            }
        }
        for (call, member, status) in &statuses {
            self.set_listening_status(call, member, status);
        }
        let mut outcome = Outcome::new(Effect::Replaced, self.next.member(call, member)?);
        if names_no_bearer {
            let warning = format!(
                "the report names no bearer of call {call:?}, so member {member:?} gets unicast"
            );
            outcome.warnings.push(warning);
        }
        Ok(outcome)
    }

    /// Removes ended TMGIs from the listening status of a call's members. A TMGI has ended if none of the call's
    /// bearers has it. The BM-SC may later assign that TMGI to a bearer elsewhere, and those members must not count as
    /// listening to that bearer.
    pub fn forget_ended_tmgis(&mut self, name: &Name) {
        let Some(call) = self.next.catalog.call(name) else { return };
        let bearers = bearers_of(&self.next.catalog, call);
        let statuses = call.members.iter().filter_map(|(member, config)| {
            let status = ListeningStatus::without_unknown_tmgis(config, &bearers)?;
            Some((member.clone(), status))
        });
        for (member, status) in Vec::from_iter(statuses) {
            self.set_listening_status(name, &member, &status);
        }
    }

    /// Sets a member's status in the applied call `name`, in the rows, and in any set-aside version of the call.
    fn set_listening_status(&mut self, name: &Name, member: &Name, status: &ListeningStatus) {
        let Some(call) = self.next.catalog.call(name) else { return };
        let Some(old) = call.members.get(member) else { return };
        if ListeningStatus::of(old) == *status {
            return;
        }
        let mut new = MemberConfig::clone(old);
        status.apply_to(&mut new);
        store_report(&mut self.rows, (name, member), &call.group, &new);
        self.next.catalog.set_member(name, member, Some(Arc::new(new)));
        if let Some(set_aside_call) = self.next.set_aside.call_mut(name)
            && let Some(config) = set_aside_call.members.edit(member)
        {
            status.apply_to(config);
        }
    }
}
