//! From the last run's saved entries to commands, as their calls and bearers come into force.

use crate::config::{Kind, Name};
use crate::pipeline::{Command, Plan, Planner};
use crate::subchannel::{LogEntry, RecoveredBearer, Saved, SavedConversation};
use std::collections::BTreeMap;

/// The saved entries that no worker has taken over yet.
#[derive(Default)]
pub(crate) struct Recovery {
    entries: Vec<Saved>,
    is_incomplete: bool,
    /// Until the first plan has been made.
    is_starting: bool,
}

impl Recovery {
    pub fn new(mut entries: Vec<Saved>, is_incomplete: bool) -> Self {
        // A conversation goes on even if its subchannel cannot be had.
        let in_line = entries.iter().filter_map(|saved| match saved.clone() {
            Saved::Subchannel { conversation: Some(conversation), group, .. } => {
                Some(Saved::OnUnicast { conversation, group, is_held: false })
            }
            _ => None,
        });
        entries.extend(in_line.collect::<Vec<_>>());
        entries.sort_by_key(|saved| match saved {
            Saved::OnUnicast { is_held: true, .. } => 0,
            Saved::OnUnicast { conversation, .. }
            | Saved::Subchannel { conversation: Some(conversation), .. } => conversation.ticket,
            _ => u64::MAX,
        });
        Self { entries, is_incomplete, is_starting: true }
    }

    /// After a take-over, in which the workers have had all that is in force.
    pub fn of_the_absent(mut entries: Vec<Saved>, planner: &Planner) -> Self {
        entries.retain(|saved| match saved {
            Saved::OnUnicast { conversation: it, group, .. } => {
                planner.conversation(&it.call, &it.area, group).is_none()
            }
            Saved::Subchannel { bearer, .. } | Saved::LastNumber { bearer, .. } => {
                planner.bearer(bearer).is_none()
            }
        });
        Self { entries, ..Self::default() }
    }

    /// The bearer of each Map or Unmap that is still to be sent.
    pub fn bearers_owed_messages(&self) -> impl Iterator<Item = &Name> {
        self.entries.iter().filter_map(|saved| match saved {
            Saved::Subchannel { bearer, .. } => Some(bearer),
            _ => None,
        })
    }

    /// Adds to a plan what the planner now has a slot for. Gives the entries that end others.
    pub fn extend(&mut self, planner: &Planner, plan: &mut Plan) -> Vec<LogEntry> {
        let (mut bearers, mut ended) = (BTreeMap::<Name, RecoveredBearer>::new(), Vec::new());
        if std::mem::take(&mut self.is_starting) {
            bearers.extend(planner.bearer_names().map(|name| (name.clone(), <_>::default())));
        }
        let find = |conversation: &SavedConversation, group: &Name| {
            planner.conversation(&conversation.call, &conversation.area, group)
        };
        self.entries.retain(|saved| {
            match saved {
                Saved::OnUnicast { conversation, .. } if !planner.has_call(&conversation.call) => {
                    return true;
                }
                Saved::Subchannel { bearer, .. } | Saved::LastNumber { bearer, .. }
                    if planner.bearer(bearer).is_none() =>
                {
                    return true;
                }
                Saved::OnUnicast { conversation, group, is_held } => {
                    match find(conversation, group) {
                        Some(at) => plan.push(
                            at,
                            Command::RecoverConversation(at.slot, conversation.recovered(*is_held)),
                        ),
                        None => ended.push(saved.dropped()),
                    }
                }
                Saved::Subchannel { bearer, group, conversation, .. } => {
                    let worker = planner.bearer(bearer).map(|at| at.worker);
                    let at =
                        conversation.as_ref().and_then(|conversation| find(conversation, group));
                    let slot = at.filter(|at| Some(at.worker) == worker).map(|at| at.slot);
                    let recovered = bearers.entry(bearer.clone()).or_default();
                    recovered
                        .subchannels
                        .extend(saved.vacated_subchannel().map(|vacated| (vacated, slot)));
                }
                Saved::LastNumber { bearer, number } => {
                    bearers.entry(bearer.clone()).or_default().last_number = Some(*number)
                }
            }
            false
        });
        for (bearer, recovered) in bearers {
            let recovered = RecoveredBearer { is_incomplete: self.is_incomplete, ..recovered };
            if let Some(at) = planner.bearer(&bearer) {
                plan.push(at, Command::RecoverBearer(at.slot, Box::new(recovered)));
            }
        }
        ended
    }

    /// Ends the saved entries of objects that are no longer expected.
    pub fn give_up(&mut self, is_expected: impl Fn(Kind, &Name) -> bool) -> Vec<LogEntry> {
        let is_orphan = |saved: &mut Saved| match saved {
            Saved::OnUnicast { conversation, .. } => !is_expected(Kind::Call, &conversation.call),
            Saved::Subchannel { bearer, .. } | Saved::LastNumber { bearer, .. } => {
                !is_expected(Kind::Bearer, bearer)
            }
        };
        self.entries.extract_if(.., is_orphan).map(|saved| saved.dropped()).collect()
    }
}
