//! What becomes of the handsets' reports when the server changes a call.
//!
//! A request that repeats what the server wrote before keeps them, since it may be a retry that has
//! come after the report. A call that changes its group loses them, since they were about another.

use crate::announcement::Hearing;
use crate::config::{CallConfig, MemberConfig, Name, Problem, from_value};
use crate::store::Batch;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// A row of the store.
#[derive(Serialize, Deserialize)]
pub(super) struct StoredReport {
    #[serde(flatten)]
    hearing: Hearing,
    /// The call's group at the time. Release 093dfd9 did not store it.
    #[serde(default)]
    group: Option<Name>,
}

impl StoredReport {
    /// Returns false if the report was about another group. The member then gets unicast.
    pub fn put_on(&self, group: &Name, member: &mut MemberConfig) -> bool {
        self.hearing.put_on(member);
        let is_about_group = self.group.as_ref().is_none_or(|reported| reported == group);
        if !is_about_group {
            Hearing::unicast(member).put_on(member);
        }
        is_about_group
    }
}

/// Stores where a member listens now, or removes that row if their handset has not reported.
pub(super) fn store_report(
    rows: &mut Batch,
    (call, member): (&str, &str),
    group: &Name,
    config: &MemberConfig,
) {
    let stored = StoredReport { hearing: Hearing::of(config), group: Some(group.clone()) };
    rows.set_report(
        call,
        member,
        config
            .before_reports
            .is_some()
            .then(|| serde_json::to_string(&stored).expect("a report has no maps")),
    );
}

/// Whether a member that is put keeps the reports of `old`, because nothing else differs.
pub(super) fn keeps_reports(old: &MemberConfig, new: &MemberConfig) -> bool {
    old.before_reports.is_some() && old.as_written() == *new
}

/// `new` is the result of patching the JSON of `old`, in which reports look like the server's own
/// words. This tells them apart again, and returns the members whose reports must be stored anew.
pub(super) fn keep_reports_through_patch(
    old: &CallConfig,
    new: &mut CallConfig,
    patch: &Value,
) -> Result<Vec<Name>, Problem> {
    let mut changed = Vec::new();
    for (name, before) in old.members.iter() {
        let Some(member) = new.members.edit(name) else { continue };
        let member_patch = &patch["members"][&**name];
        if member_patch.is_null() {
            member.clone_from(before);
        } else if before.before_reports.is_some() {
            let mut written = json!(before.as_written());
            json_patch::merge(&mut written, member_patch);
            let written: MemberConfig = from_value(&written)?;
            let is_repeated = written.listening_fields() == before.as_written().listening_fields();
            // The server can always move a member to unicast.
            if is_repeated && member_patch["listening"] != false {
                *member = written;
                Hearing::of(before).put_on(member);
                changed.push(name.clone());
            }
        }
        let is_stated = member_patch["listening"].is_boolean() && member.before_reports.is_none();
        if old.group != new.group && !is_stated && Hearing::of(member) != Hearing::unicast(member) {
            Hearing::unicast(member).put_on(member);
            changed.push(name.clone());
        }
    }
    Ok(changed)
}
