//! Decides whether the handsets' listening reports are kept when the MCPTT server changes a call through the API.
//!
//! If a request repeats the server's earlier values, the reports are kept, because the request may be a late retry. If
//! a call changes its group, the reports are discarded, because they were about the old group.

use crate::announcement::ListeningStatus;
use crate::config::{CallConfig, MemberConfig, Name, Problem, from_value};
use crate::store::Batch;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// A member's listening status, as it is stored in a row.
#[derive(Serialize, Deserialize)]
pub(super) struct StoredReport {
    #[serde(flatten)]
    hearing: ListeningStatus,
    /// The call's group when the report was made. Rows written by version 0.1.0 do not have it.
    #[serde(default)]
    group: Option<Name>,
}

impl StoredReport {
    /// Applies the stored status to `member`. Returns whether the report was about `group`. If it was about another
    /// group, the member is also moved to unicast.
    pub fn apply_to(&self, group: &Name, member: &mut MemberConfig) -> bool {
        self.hearing.apply_to(member);
        let is_about_group = self.group.as_ref().is_none_or(|reported| reported == group);
        if !is_about_group {
            ListeningStatus::unicast(member).apply_to(member);
        }
        is_about_group
    }
}

/// Stores a member's current listening status, or removes that row if the member's handset has not reported.
pub(super) fn store_report(
    rows: &mut Batch,
    (call, member): (&str, &str),
    group: &Name,
    config: &MemberConfig,
) {
    let stored = StoredReport { hearing: ListeningStatus::of(config), group: Some(group.clone()) };
    let has_reported = config.before_reports.is_some();
    let json = has_reported.then(|| serde_json::to_string(&stored).expect("a report has no maps"));
    rows.set_listening_status(call, member, json);
}

/// Whether the member `old` has listening reports that stay valid when `new` replaces it. They stay valid if `new` is
/// exactly what the server wrote for `old`.
pub(super) fn keeps_reports(old: &MemberConfig, new: &MemberConfig) -> bool {
    old.before_reports.is_some() && old.as_written() == *new
}

/// Preserves listening reports across a patch. `new` is the result of patching the JSON of `old`, and that JSON does
/// not distinguish reported values from the server's values. This function restores the distinction in `new`, and
/// returns the members whose reports must be stored again.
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
            // The patch does not name this member.
            member.clone_from(before);
        } else if before.before_reports.is_some() {
            let mut written = json!(before.as_written());
            json_patch::merge(&mut written, member_patch);
            let written: MemberConfig = from_value(&written)?;
            let is_repeated = written.listening_fields() == before.as_written().listening_fields();
            // `listening: false` always takes effect, even as a repeat, so the server can move a member to unicast.
            if is_repeated && member_patch["listening"] != false {
                *member = written;
                ListeningStatus::of(before).apply_to(member);
                changed.push(name.clone());
            }
        }
        // After a change of group, a member goes to unicast unless the patch itself sets the member's `listening`.
        let is_set_by_patch =
            member_patch["listening"].is_boolean() && member.before_reports.is_none();
        if old.group != new.group
            && !is_set_by_patch
            && ListeningStatus::of(member) != ListeningStatus::unicast(member)
        {
            ListeningStatus::unicast(member).apply_to(member);
            changed.push(name.clone());
        }
    }
    Ok(changed)
}
