//! The edits that the API can make. An edit changes the staged rows, and then its object is reconciled (applied to
//! match those rows).
//!
//! A *report* is a handset's listening report. The *file* is the configuration file.

use super::kept_reports::{keep_reports_through_patch, keeps_reports, store_report};
use super::reconcile::{MayLeaveOut, no_member};
use super::shown::{ShownObject, without_fingerprint};
use super::{Cause, Draft, OWN_ROW, ObjectId};
use crate::announcement::Report;
use crate::config::{Catalog, Kind, MemberConfig, Name, Object, Problem, Urgency, from_value};
use crate::runtime::{Refusal, RefusedTransaction};
use crate::store::FileEdit;
use crate::store_error::StoreError;
use crate::subchannel::Order;
use serde::Serialize;
use serde_json::Value;
use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) enum Edit {
    Put(Kind, Name, Value),
    /// A JSON merge patch (RFC 7396).
    Patch(Kind, Name, Value),
    Remove(Kind, Name),
    /// The call, the member, and the member's new value. `None` removes the member.
    Member(Name, Name, Option<Value>),
    /// The call, the member, and a listening report from the member's handset.
    Report(Name, Name, Report),
    /// The user, and a listening report from the user's handset.
    UserReport(Name, Report),
    /// Forgets where a user's handset is.
    RemoveUser(Name),
    /// The call, and a command for its conversations.
    Order(Name, Order),
}

impl Edit {
    /// Returns the object that the edit changes, if it changes one in particular.
    fn subject(&self) -> Option<(Kind, &Name)> {
        match self {
            Self::Put(kind, name, _) | Self::Patch(kind, name, _) | Self::Remove(kind, name) => {
                Some((*kind, name))
            }
            Self::Member(call, ..) | Self::Report(call, ..) => Some((Kind::Call, call)),
            Self::UserReport(..) | Self::RemoveUser(_) | Self::Order(..) => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Effect {
    Created,
    Replaced,
    /// The object is stored but set aside. It is applied as soon as the missing resource is available.
    SetAside,
    /// The edit has no object to return, as for a removal or a command.
    Done,
}

pub(crate) struct Outcome {
    pub effect: Effect,
    /// What a `GET` of the object would return, now or once the object is applied.
    pub body: Option<Value>,
    pub warnings: Vec<String>,
}

impl Effect {
    fn of_put(existed: bool) -> Self {
        if existed { Self::Replaced } else { Self::Created }
    }
}

impl Outcome {
    const DONE: Self = Self { effect: Effect::Done, body: None, warnings: Vec::new() };

    pub(super) fn new(effect: Effect, body: impl Serialize) -> Self {
        Self { effect, body: Some(to_json(body)), warnings: Vec::new() }
    }
}

fn to_json(object: impl Serialize) -> Value {
    serde_json::to_value(object).expect("an object's maps have names for keys")
}

/// Whether a patch of a call clears the urgency that floor control has indicated so far. It does if it changes
/// `urgency`, or has no other field. A patch that merely repeats the current `urgency`
/// among other fields must not end an emergency.
fn resets_urgency(old: &Object, patch: &Value) -> bool {
    let Some((call, urgency)) = old.as_call().zip(patch.get("urgency")) else { return false };
    let is_only_field = patch.as_object().is_some_and(|fields| fields.len() == 1);
    // The patched call has been validated, so only null fails to parse, and null means the default.
    let new_urgency: Urgency = from_value(urgency).unwrap_or_default();
    is_only_field || new_urgency != call.urgency
}

impl Draft<'_> {
    /// Stages all of the edits or none. After a refusal, any sockets that the edits opened stay open.
    pub fn transact(&mut self, edits: &[Edit]) -> Result<Vec<Outcome>, RefusedTransaction> {
        // A single report is the most common request. A refused report changes nothing, so no copy of the draft is
        // needed for a rollback.
        if let [report @ (Edit::Report(..) | Edit::UserReport(..))] = edits {
            return match self.edit(report) {
                Ok(outcome) => Ok(vec![outcome]),
                Err(refusal) => Err(RefusedTransaction { edit: Some(0), refusal }),
            };
        }
        let before = self.next.clone();
        let rows_before = self.rows.clone();
        let commands_before = self.conversation_commands.len();
        let mut outcomes = Vec::with_capacity(edits.len());
        for (index, edit) in edits.iter().enumerate() {
            match self.edit(edit) {
                Ok(outcome) => outcomes.push(outcome),
                Err(refusal) => {
                    self.next = before;
                    self.rows = rows_before;
                    self.conversation_commands.truncate(commands_before);
                    return Err(RefusedTransaction { edit: Some(index), refusal });
                }
            }
        }
        self.add_warnings(&before.catalog, edits, &mut outcomes);
        Ok(outcomes)
    }

    /// Adds each warning about an object to the outcome of the last edit of that object.
    fn add_warnings(&self, before: &Catalog, edits: &[Edit], outcomes: &mut [Outcome]) {
        let indexed = edits.iter().enumerate();
        let last_edits: BTreeMap<_, _> =
            indexed.filter_map(|(index, edit)| Some((edit.subject()?, index))).collect();
        for ((kind, name), warning) in before.key_warnings(&self.next.catalog) {
            if let Some(&index) = last_edits.get(&(kind, &name)) {
                outcomes[index].warnings.push(warning);
            }
        }
        for index in last_edits.into_values() {
            if let Edit::Put(kind, name, _) | Edit::Patch(kind, name, _) = &edits[index] {
                outcomes[index].warnings.extend(self.next.catalog.warning_for(*kind, name));
            }
        }
    }

    fn edit(&mut self, edit: &Edit) -> Result<Outcome, Refusal> {
        match edit {
            Edit::Put(kind, name, value) => {
                self.put(*kind, name, &without_fingerprint(*kind, value))
            }
            Edit::Patch(kind, name, patch) => self.patch(*kind, name, patch),
            Edit::Remove(kind, name) => self.delete(*kind, name),
            Edit::Member(call, member, value) => self.put_member(call, member, value.as_ref()),
            Edit::Report(call, member, report) => self.report(call, member, report),
            Edit::UserReport(user, report) => self.report_for_user(user, report),
            Edit::RemoveUser(user) => {
                // Refuse the request if nothing is known about the user.
                self.next.user(user)?;
                self.forget_user(user);
                Ok(Outcome::DONE)
            }
            Edit::Order(call, command) => {
                // Refuse the command if the call does not exist or is set aside.
                self.next.call(call)?;
                self.conversation_commands.push((call.clone(), *command));
                Ok(Outcome::DONE)
            }
        }
    }

    fn put(&mut self, kind: Kind, name: &Name, value: &Value) -> Result<Outcome, Refusal> {
        let object = Object::parse(kind, value)?;
        self.remove_rows(kind, name)?;
        self.rows.set_object(kind, name, OWN_ROW, Some(value));
        if let Object::Call(new) = &object {
            // Listening reports are about one group, so they can be kept only if the group stays the same.
            let old = self.next.latest_call(name).filter(|old| old.group == new.group);
            for (member, config) in new.members.iter() {
                Catalog::check_member_name(member)?;
                self.rows.set_object(kind, name, member, Some(&value["members"][&**member]));
                let old_member = old.and_then(|old| old.members.get(member));
                if let Some(old_member) = old_member.filter(|old| keeps_reports(old, config)) {
                    store_report(&mut self.rows, (name, member), &new.group, old_member);
                }
            }
        }
        self.reconcile_or_refuse(kind, name, &no_member)
    }

    /// Patches an object. If a version of it is set aside, that version is patched, because it is the newer one.
    fn patch(&mut self, kind: Kind, name: &Name, patch: &Value) -> Result<Outcome, Refusal> {
        let old = match self.next.set_aside.object(kind, name) {
            Some(set_aside) => set_aside.clone(),
            None => self.next.get(kind, name)?.clone(),
        };
        let members = if kind == Kind::Call { patch.get("members") } else { None };
        if members.is_some_and(|members| !members.is_object()) {
            let remedy =
                "must be an object with an entry for each member to change; null removes a member";
            return Err(Problem::new("members", remedy).into());
        }
        let mut value = to_json(&old);
        json_patch::merge(&mut value, patch);
        let new = Object::parse(kind, &value)?;
        if let (Object::Call(mut new), Object::Call(old)) = (new, &old) {
            let with_reports = keep_reports_through_patch(old, Arc::make_mut(&mut new), patch)?;
            // A member's row holds only what the MCPTT server wrote. The reports have rows of their own.
            for member in &with_reports {
                value["members"][&**member] = to_json(new.members[member].as_written());
            }
            for member in
                members.and_then(Value::as_object).into_iter().flat_map(|named| named.keys())
            {
                let patched = value["members"].get(member);
                if patched.is_some() {
                    Catalog::check_member_name(member)?;
                } else if member.is_empty() {
                    // No member has an empty name, and removing that row would remove the call's own row.
                    continue;
                }
                // An existing member that has no row comes from the file, and must not get a row.
                let changes_existing_member =
                    patched.is_some() && old.members.contains_key(member.as_str());
                if !changes_existing_member || self.rows.object(kind, name, member)?.is_some() {
                    self.rows.set_object(kind, name, member, patched);
                }
                self.record_member_edit(name, member, patched);
            }
            for member in &with_reports {
                store_report(&mut self.rows, (name, member), &new.group, &new.members[member]);
            }
        }
        // Update the object's own row only if it has one. An object that comes only from the file must disappear when
        // it is removed from the file.
        if self.rows.object(kind, name, OWN_ROW)?.is_some() {
            self.rows.set_object(kind, name, OWN_ROW, Some(&value));
        }
        if let Some(digest) = self.next.file.digests.of(kind, name) {
            self.rows.add_file_edit(kind, name, digest, &FileEdit::Fields(value));
        }
        if resets_urgency(&old, patch) {
            self.conversation_commands.push((name.clone(), Order::ResetUrgency));
        }
        let set_aside = self.next.set_aside.clone();
        // A member that is already set aside must not make the patch fail, unless the patch names that member.
        let stays_set_aside = |member: &str| {
            set_aside.entries.contains_key(&ObjectId::member(name, &member.into()))
                && patch["members"].get(member).is_none()
        };
        self.reconcile_or_refuse(kind, name, &stays_set_aside)
    }

    fn delete(&mut self, kind: Kind, name: &Name) -> Result<Outcome, Refusal> {
        self.next.catalog.check_remove(kind, name)?;
        let is_applied = self.next.catalog.all(kind).contains_key(name);
        if !is_applied && self.next.set_aside.ids_of(kind, name).is_empty() {
            return Err(Refusal::NotFound(kind.singular(), name.clone()));
        }
        self.remove_rows(kind, name)?;
        self.reconcile_or_refuse(kind, name, &no_member)
    }

    /// Puts a member, or removes the member if `value` is `None`.
    fn put_member(
        &mut self,
        call: &Name,
        member: &Name,
        value: Option<&Value>,
    ) -> Result<Outcome, Refusal> {
        let latest = self.next.latest_call(call).cloned();
        let applied = self.next.catalog.call(call).cloned();
        let existed = applied.as_ref().is_some_and(|call| call.members.contains_key(member));
        let is_in_latest = latest.as_ref().is_some_and(|call| call.members.contains_key(member));
        let is_set_aside =
            self.next.set_aside.entries.contains_key(&ObjectId::member(call, member));
        let is_removal = value.is_none();
        // A set-aside member can be removed even if its call no longer exists.
        let removes_set_aside_member = is_removal && is_set_aside;
        if latest.is_none() && !removes_set_aside_member {
            return Err(Refusal::NotFound("call", call.clone()));
        }
        let is_known = existed || is_in_latest || is_set_aside;
        if is_removal && !is_known {
            return Err(Refusal::NotFound("member", member.clone()));
        }
        let relative_to_member = |problem: Problem| problem.relative_to(&["members", member]);
        let config: Option<MemberConfig> = value.map(from_value).transpose()?;
        Catalog::check_member_name(member).map_err(relative_to_member)?;
        self.rows.set_object(Kind::Call, call, member, value);
        self.record_member_edit(call, member, value);
        if let Some(old) = applied.as_ref().or(latest.as_ref())
            && let Some((old_member, config)) = old.members.get(member).zip(config.as_ref())
            && keeps_reports(old_member, config)
        {
            store_report(&mut self.rows, (call, member), &old.group, old_member);
        }
        if let Some(problem) = self.reconcile_member(call, member)? {
            return Err(relative_to_member(problem).into());
        }
        let effect = if applied.is_some() { Effect::of_put(existed) } else { Effect::SetAside };
        let updated = self.next.latest_call(call).and_then(|call| call.members.get(member));
        Ok(updated.map_or(Outcome::DONE, |config| Outcome::new(effect, config)))
    }

    /// Removes all of an object's rows. If the file also defines the object, that definition is hidden.
    fn remove_rows(&mut self, kind: Kind, name: &Name) -> Result<(), StoreError> {
        self.rows.remove_object(kind, name)?;
        if let Some(digest) = self.next.file.digests.of(kind, name) {
            self.rows.remove_file_edits(kind, name)?;
            self.rows.add_file_edit(kind, name, digest, &FileEdit::Hidden);
        }
        Ok(())
    }

    /// Records an API edit of a member, and discards the member's reports. Only a member that the file defines needs a
    /// row that overrides the file.
    fn record_member_edit(&mut self, call: &Name, member: &str, value: Option<&Value>) {
        self.rows.set_listening_status(call, member, None);
        let Some(digest) = self.next.file.digests.of(Kind::Call, call) else { return };
        if self.next.file.has_member(call, member) {
            let edit = FileEdit::Member(member.into(), value.cloned());
            self.rows.add_file_edit(Kind::Call, call, digest, &edit);
        } else {
            self.rows.remove_member_edit(call, member);
        }
    }

    /// Reconciles an object, and refuses the request if the object cannot be applied. The exception is an object that
    /// is waiting for DNS, which is set aside.
    fn reconcile_or_refuse(
        &mut self,
        kind: Kind,
        name: &Name,
        may_leave_out: MayLeaveOut,
    ) -> Result<Outcome, Refusal> {
        let previous = self.next.catalog.all(kind).get(name).cloned();
        let effect = Effect::of_put(previous.is_some());
        let spec = self.spec_of(kind, name)?;
        let failure = self.reconcile((kind, name), spec, previous, may_leave_out);
        let (effect, object) = match failure {
            None => (effect, self.next.catalog.all(kind).get(name)),
            Some(error) if error.cause == Cause::LookupPending => {
                (Effect::SetAside, self.next.set_aside.object(kind, name))
            }
            Some(error) => return Err(error.problem.into()),
        };
        Ok(object.map_or(Outcome::DONE, |object| Outcome::new(effect, ShownObject(object))))
    }
}
