//! Works out the spec of an object or a member: what it should be. This is the only place that merges the sources.
//!
//! - An object or member in the configuration file overrides a stored one of the same name.
//! - An API edit of an object in the file overrides both, as long as the file's definition of that object is the same
//!   as when the edit was made.
//! - A handset's listening report is applied to its member last, and so is the general purpose status of its user.

use super::kept_reports::{StoredReport, store_report};
use super::{Draft, OWN_ROW};
use crate::config::{CallConfig, Kind, MemberConfig, Name, Object, Problem, from_value};
use crate::store::FileEdit;
use crate::store_error::StoreError;
use serde_json::Value;
use std::collections::BTreeMap;
use std::sync::Arc;

/// What an object or a member should be. It is `Ok(None)` if the object or member should not exist, and an error if its
/// stored rows are not valid.
pub(super) type Spec<T> = Result<Option<T>, Problem>;

pub(super) struct ObjectSpec {
    pub object: Spec<Object>,
    /// The stored members that could not be included in the object, each with the reason.
    pub unusable_members: Vec<(Name, Problem)>,
}

/// The stored rows of one member.
#[derive(Default)]
struct MemberRows {
    stored: Option<Value>,
    /// The API's edit of a member that the file defines. `Some(None)` means that the API removed the member.
    file_edit: Option<Option<Value>>,
    report: Option<String>,
}

/// The sources of an object, except for the object's own row.
#[derive(Default)]
struct Sources {
    /// The file's version of the object, with the API's edits of its fields applied.
    from_file: Option<Object>,
    members: BTreeMap<Name, MemberRows>,
}

impl Draft<'_> {
    /// Reads an object's sources. If `only` names a member, the call's other members are not read.
    fn sources(&self, kind: Kind, name: &Name, only: Option<&str>) -> Result<Sources, StoreError> {
        let file = &self.next.file;
        let mut sources =
            Sources { from_file: file.all(kind).get(name).cloned(), ..<_>::default() };
        let members = &mut sources.members;
        let edits =
            if file.has(kind, name) { self.rows.file_edits(kind, name, only)? } else { Vec::new() };
        for (_, edit) in
            edits.into_iter().filter(|(digest, _)| file.digests.matches(kind, name, *digest))
        {
            match (edit, &mut sources.from_file) {
                (FileEdit::Hidden, from_file) => *from_file = None,
                (FileEdit::Fields(fields), Some(object)) => replace_fields(object, &fields),
                (FileEdit::Fields(_), None) => {}
                (FileEdit::Member(member, value), _) => {
                    members.entry(member).or_default().file_edit = Some(value);
                }
            }
        }
        if kind == Kind::Call {
            self.rows.for_each_member(name, only, |member, value| {
                members.entry(member.into()).or_default().stored = Some(value);
            })?;
            self.rows.for_each_listening_status(name, only, |member, json| {
                members.entry(member.into()).or_default().report = Some(json.into());
            })?;
        }
        Ok(sources)
    }

    /// Returns an object's spec. This also stages the removal of listening reports whose member no longer exists.
    pub(super) fn spec_of(&mut self, kind: Kind, name: &Name) -> Result<ObjectSpec, StoreError> {
        let Sources { from_file, members } = self.sources(kind, name, None)?;
        let mut object = match from_file {
            Some(object) => Ok(Some(object)),
            None => {
                let stored = self.rows.object(kind, name, OWN_ROW)?;
                stored.map(|value| Object::parse(kind, &value)).transpose()
            }
        };
        let mut unusable_members = Vec::new();
        for (mut member, rows) in members {
            let Ok(Some(Object::Call(call))) = &mut object else {
                // The member has rows, but there is no valid call to put it in.
                if rows.stored.is_some() {
                    let problem = Problem::new(
                        "",
                        "this member's call is no longer in the configuration file",
                    );
                    unusable_members.push((member.clone(), problem.within(&["members", &member])));
                }
                if rows.report.is_some() {
                    self.rows.set_listening_status(name, &member, None);
                }
                continue;
            };
            let CallConfig { group, members, .. } = Arc::make_mut(call);
            match self.merge_member((name, &member), group, members.get(&member), rows) {
                Ok(mut config) => {
                    if let Some(config) = &mut config {
                        self.next.catalog.share_names(&mut member, config);
                        self.next.copy_user_status(config);
                    }
                    members.set(&member, config);
                }
                Err(problem) => unusable_members.push((member, problem)),
            }
        }
        if let Ok(Some(Object::Call(call))) = &mut object {
            self.copy_user_statuses(call);
        }
        Ok(ObjectSpec { object, unusable_members })
    }

    /// Gives each member of a call its user's status. Only the members that come straight from the file still lack it.
    fn copy_user_statuses(&self, call: &mut Arc<CallConfig>) {
        for (name, old) in call.members.clone().iter() {
            let mut new = old.clone();
            self.next.copy_user_status(&mut new);
            if !Arc::ptr_eq(old, &new) {
                Arc::make_mut(call).members.set(name, Some(new));
            }
        }
    }

    /// Like [`Self::spec_of`], for one member of a call whose group is `group`.
    pub(super) fn spec_of_member(
        &mut self,
        call: &Name,
        member: &Name,
        group: &Name,
    ) -> Result<Spec<Arc<MemberConfig>>, StoreError> {
        let Sources { from_file, mut members } = self.sources(Kind::Call, call, Some(member))?;
        let from_file = from_file.as_ref().and_then(|call| call.as_call()?.members.get(member));
        let rows = members.remove(member).unwrap_or_default();
        let mut spec = self.merge_member((call, member), group, from_file, rows);
        if let Ok(Some(config)) = &mut spec {
            self.next.copy_user_status(config);
        }
        Ok(spec)
    }

    /// Merges one member's sources into its spec. This also stages a change to the member's stored listening report, if
    /// that report is unreadable, has no member, or is about another group.
    fn merge_member(
        &mut self,
        (call, member): (&Name, &Name),
        group: &Name,
        from_file: Option<&Arc<MemberConfig>>,
        rows: MemberRows,
    ) -> Spec<Arc<MemberConfig>> {
        let parse = |value: Option<Value>| value.as_ref().map(from_value).transpose();
        let mut spec = match rows.file_edit.map(parse) {
            Some(Ok(edited)) => Ok(edited),
            _ if from_file.is_some() => Ok(from_file.cloned()),
            _ => parse(rows.stored).map_err(|problem| problem.within(&["members", member])),
        };
        let Some(json) = rows.report else { return spec };
        match (&mut spec, serde_json::from_str::<StoredReport>(&json)) {
            (Ok(Some(config)), Ok(report)) => {
                let is_about_group = report.apply_to(group, Arc::make_mut(config));
                if !is_about_group {
                    store_report(&mut self.rows, (call, member), group, config);
                }
            }
            _ => self.rows.set_listening_status(call, member, None),
        }
        spec
    }
}

/// Replaces all fields of an object except its members.
fn replace_fields(object: &mut Object, fields: &Value) {
    let Ok(mut edited) = Object::parse(object.kind(), fields) else { return };
    if let (Object::Call(edited), Object::Call(call)) = (&mut edited, &*object) {
        Arc::make_mut(edited).members = call.members.clone();
    }
    *object = edited;
}
