//! Applies the handsets' listening reports. The result of a member's reports is its *listening status*, which is stored
//! in a row of its own. For a member that the configuration file defines, the status therefore survives a reload, and
//! does not count as an API edit.

use super::kept_reports::store_report;
use super::{Draft, Effect, Outcome};
use crate::announcement::{ListeningStatus, Report};
use crate::config::{BearerConfig, CallConfig, Catalog, MemberConfig, Name, limits};
use crate::runtime::Refusal;
use std::sync::Arc;

fn bearers_of<'a>(catalog: &'a Catalog, call: &'a CallConfig) -> Vec<&'a BearerConfig> {
    call.areas.iter().flat_map(|area| catalog.bearers_in(area)).map(|bearer| &**bearer).collect()
}

/// A member to whom a report applies.
struct Recipient {
    call: Name,
    member: Name,
    /// Whether the report was sent for this member's call, and not only for another call of the same user.
    is_for_this_call: bool,
}

impl Draft<'_> {
    /// Applies a report that was posted for a member, and returns the updated member. A refused report changes nothing.
    pub(super) fn report(
        &mut self,
        call: &Name,
        member: &Name,
        report: &Report,
    ) -> Result<Outcome, Refusal> {
        let user = self.next.member(call, member)?.user.clone();
        let mut recipients =
            vec![Recipient { call: call.clone(), member: member.clone(), is_for_this_call: true }];
        if let Some(user) = user.as_ref().filter(|_| report.covers_all_calls()) {
            let all_members = self.members_of_user(user, |_| false).into_iter();
            recipients
                .extend(all_members.filter(|other| (&other.call, &other.member) != (call, member)));
        }
        let warnings = self.apply_report(report, user.as_ref(), &recipients)?;
        Ok(Outcome { warnings, ..Outcome::new(Effect::Replaced, self.next.member(call, member)?) })
    }

    /// Applies a report that was posted for a user, and returns the updated user. A refused report changes nothing.
    pub(super) fn report_for_user(
        &mut self,
        user: &Name,
        report: &Report,
    ) -> Result<Outcome, Refusal> {
        Catalog::check_user_id(user)?;
        let session_id = report.session_id();
        let is_named =
            |call: &CallConfig| session_id.is_some() && call.session_id.as_deref() == session_id;
        let mut recipients = self.members_of_user(user, is_named);
        let is_call_unknown =
            session_id.is_some() && !recipients.iter().any(|recipient| recipient.is_for_this_call);
        if is_call_unknown && report.is_not_listening() {
            // The report may be about any call that has no `session_id`, and when in doubt a member gets unicast.
            recipients = self.members_of_user(user, |call| call.session_id.is_none());
        }
        let mut warnings = self.apply_report(report, Some(user), &recipients)?;
        // After a call has ended, its handsets still report that they no longer listen to it.
        if is_call_unknown && !report.is_not_listening() {
            warnings.push(format!(
                "no call of user {user:?} has the report's session-id as its `session_id`, so the user stays on \
                 unicast in that call; set the call's `session_id` and the member's `user`"
            ));
        }
        Ok(Outcome { warnings, ..Outcome::new(Effect::Replaced, self.next.user_status(user)) })
    }

    fn members_of_user(
        &self,
        user: &Name,
        is_for_call: impl Fn(&CallConfig) -> bool,
    ) -> Vec<Recipient> {
        let catalog = &self.next.catalog;
        let recipient = |(call, member): (&Name, &Name)| Recipient {
            call: call.clone(),
            member: member.clone(),
            is_for_this_call: catalog.call(call).is_some_and(|call| is_for_call(call)),
        };
        catalog.memberships_of(user).map(recipient).collect()
    }

    /// Applies a report to a user's general purpose status and to members, and returns any warnings.
    fn apply_report(
        &mut self,
        report: &Report,
        user: Option<&Name>,
        recipients: &[Recipient],
    ) -> Result<Vec<String>, Refusal> {
        let catalog = &self.next.catalog;
        let mut warnings = Vec::new();
        let mut statuses = Vec::new();
        for Recipient { call, member, is_for_this_call } in recipients {
            let config = self.next.member(call, member)?;
            let bearers = bearers_of(catalog, self.next.call(call)?);
            if *is_for_this_call && report.names_no_bearer_of(&bearers) {
                warnings.push(format!(
                    "the report names no bearer of call {call:?}, so member {member:?} gets unicast"
                ));
            }
            statuses.push((
                call,
                member,
                report.apply(config, &bearers, *is_for_this_call, catalog),
            ));
        }
        if warnings.is_empty()
            && report.reported_areas(catalog).is_some_and(|areas| areas.is_empty())
        {
            let warning =
                "the report names no active bearer, so the handset counts as outside every area";
            warnings.push(warning.into());
        }
        if let Some(user) = user {
            warnings.extend(self.apply_to_user(report, user));
        }
        for (call, member, status) in statuses {
            self.set_listening_status(call, member, &status);
        }
        Ok(warnings)
    }

    /// Updates a user's general purpose status. Returns a warning if there are too many users to store another. The
    /// report is not refused then, because it may have to move members to unicast.
    fn apply_to_user(&mut self, report: &Report, user: &Name) -> Option<String> {
        let users = &self.next.users;
        let before = users.get(user).map(|known| &*known.status);
        let after = report.general_purpose_after(before, &self.next.catalog)?;
        if before.is_none() && users.len() >= limits::USERS {
            return Some(format!(
                "the areas of user {user:?} are not stored, because the limit is {} users; delete those who have \
                 deregistered",
                limits::USERS
            ));
        }
        self.store_user(user, after.shared());
        None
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
