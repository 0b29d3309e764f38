//! Turns the conversation log of the previous run into commands. Each log entry is passed to a
//! worker as soon as its call or bearer has been applied.
//!
//! After a host crash, handsets may still be tuned to subchannels whose Maps the log has lost. Such
//! subchannels are in *quarantine*, which keeps them from being reused for other groups.

use crate::config::{Kind, Name};
use crate::pipeline::{Command, Plan, Planner};
use crate::subchannel::{LogEntry, RecoveredBearer, Saved, SavedConversation, SavedReservation};
use std::collections::BTreeMap;

/// The saved log entries that have not been passed to a worker yet.
#[derive(Default)]
pub(crate) struct Recovery {
    entries: Vec<Saved>,
    /// The quarantine that each bearer gets if it is removed and created again, by bearer name.
    quarantines: BTreeMap<Name, SavedReservation>,
    /// True until the first plan has been made.
    is_starting: bool,
}

fn quarantines_in(entries: &[Saved]) -> BTreeMap<Name, SavedReservation> {
    let quarantine = |saved: &Saved| match saved {
        Saved::Reservation { bearer, subchannels } => {
            let quarantine = subchannels.after_removal()?;
            Some((bearer.clone(), quarantine))
        }
        _ => None,
    };
    entries.iter().filter_map(quarantine).collect()
}

/// Whether the planner has the call or bearer that a saved entry belongs to.
fn owner_exists(saved: &Saved, planner: &Planner) -> bool {
    match saved {
        Saved::OnUnicast { conversation, .. } => planner.has_call(&conversation.call),
        Saved::Subchannel { bearer, .. }
        | Saved::LastNumber { bearer, .. }
        | Saved::Reservation { bearer, .. } => planner.bearer(bearer).is_some(),
    }
}

impl Recovery {
    /// `is_quarantined` says whether the quarantine that follows a host crash is still running.
    pub fn new(mut entries: Vec<Saved>, is_quarantined: bool) -> Self {
        for saved in &mut entries {
            if !is_quarantined && let Saved::Reservation { subchannels, .. } = saved {
                subchannels.end_quarantine();
            }
        }
        // Also put each mapped conversation in the waiting queue, so that the conversation
        // continues even if the saved subchannel is unavailable.
        let waiting = entries.iter().filter_map(|saved| match saved.clone() {
            Saved::Subchannel { conversation: Some(conversation), group, .. } => {
                Some(Saved::OnUnicast { conversation, group, is_held: false })
            }
            _ => None,
        });
        entries.extend(waiting.collect::<Vec<_>>());
        // Conversations in forced unicast go first, and the others follow in their order of
        // arrival, which `ticket` records.
        entries.sort_by_key(|saved| match saved {
            Saved::OnUnicast { is_held: true, .. } => 0,
            Saved::OnUnicast { conversation, .. }
            | Saved::Subchannel { conversation: Some(conversation), .. } => conversation.ticket,
            _ => u64::MAX,
        });
        Self { quarantines: quarantines_in(&entries), entries, is_starting: true }
    }

    /// Creates the recovery state after a take-over. The workers have already restored every
    /// applied call and bearer from the snapshot, so only the entries of other objects are kept.
    pub fn after_take_over(mut entries: Vec<Saved>, planner: &Planner) -> Self {
        let quarantines = quarantines_in(&entries);
        entries.retain(|saved| match saved {
            Saved::OnUnicast { conversation, group, .. } => {
                planner.conversation(&conversation.call, &conversation.area, group).is_none()
            }
            Saved::Subchannel { bearer, .. }
            | Saved::LastNumber { bearer, .. }
            | Saved::Reservation { bearer, .. } => planner.bearer(bearer).is_none(),
        });
        Self { entries, quarantines, is_starting: false }
    }

    /// Returns the bearer of each saved subchannel that has not been passed to a worker. Each such
    /// subchannel still needs a Map or an Unmap.
    pub fn bearers_with_pending_messages(&self) -> impl Iterator<Item = &Name> {
        self.entries.iter().filter_map(|saved| match saved {
            Saved::Subchannel { bearer, .. } => Some(bearer),
            _ => None,
        })
    }

    /// Adds commands to `plan` for the saved entries whose call or bearer now exists. If a call no
    /// longer has a saved conversation's group ID or area, the result includes a log entry that
    /// deletes the conversation.
    pub fn add_commands(&mut self, planner: &Planner, plan: &mut Plan) -> Vec<LogEntry> {
        let mut bearers = BTreeMap::<Name, RecoveredBearer>::new();
        let mut removals = Vec::new();
        if self.is_starting {
            self.is_starting = false;
            for name in planner.bearer_names() {
                bearers.insert(name.clone(), RecoveredBearer::default());
            }
        }
        for name in &planner.new_bearers {
            // If `entries` still has a reservation for the bearer, the loop below replaces this
            // quarantine with that reservation.
            if let Some(quarantine) = self.quarantines.get(name) {
                bearers.entry(name.clone()).or_default().reservation = Some(quarantine.clone());
            }
        }
        let find = |conversation: &SavedConversation, group: &Name| {
            planner.conversation(&conversation.call, &conversation.area, group)
        };
        for saved in self.entries.extract_if(.., |saved| owner_exists(saved, planner)) {
            match &saved {
                Saved::OnUnicast { conversation, group, is_held } => {
                    match find(conversation, group) {
                        Some(at) => plan.push(
                            at,
                            Command::RecoverConversation(at.slot, conversation.recovered(*is_held)),
                        ),
                        None => removals.push(saved.to_removal()),
                    }
                }
                Saved::Subchannel { bearer, group, conversation, .. } => {
                    // The conversation can resume on its subchannel only if it still exists, and is
                    // on the bearer's worker.
                    let bearer_worker = planner.bearer(bearer).map(|at| at.worker);
                    let found =
                        conversation.as_ref().and_then(|conversation| find(conversation, group));
                    let slot =
                        found.filter(|at| Some(at.worker) == bearer_worker).map(|at| at.slot);
                    let recovered = bearers.entry(bearer.clone()).or_default();
                    recovered
                        .subchannels
                        .extend(saved.vacated_subchannel().map(|vacated| (vacated, slot)));
                }
                Saved::LastNumber { bearer, number } => {
                    bearers.entry(bearer.clone()).or_default().last_number = Some(*number)
                }
                Saved::Reservation { bearer, subchannels } => {
                    let recovered = bearers.entry(bearer.clone()).or_default();
                    recovered.reservation = Some(subchannels.clone());
                }
            }
        }
        for (bearer, recovered) in bearers {
            let recovered = RecoveredBearer { is_from_store: true, ..recovered };
            if let Some(at) = planner.bearer(&bearer) {
                plan.push(at, Command::RecoverBearer(at.slot, Box::new(recovered)));
            }
        }
        removals
    }

    /// Discards the saved entries of the calls and bearers for which `is_expected` is false, and
    /// returns the log entries that delete them. A reservation with quarantined subchannels is
    /// kept.
    pub fn discard_unexpected(
        &mut self,
        is_expected: impl Fn(Kind, &Name) -> bool,
    ) -> Vec<LogEntry> {
        let is_orphan = |saved: &mut Saved| match saved {
            Saved::Reservation { bearer, .. } if self.quarantines.contains_key(bearer) => false,
            Saved::OnUnicast { conversation, .. } => !is_expected(Kind::Call, &conversation.call),
            Saved::Subchannel { bearer, .. }
            | Saved::LastNumber { bearer, .. }
            | Saved::Reservation { bearer, .. } => !is_expected(Kind::Bearer, bearer),
        };
        self.entries.extract_if(.., is_orphan).map(|saved| saved.to_removal()).collect()
    }
}
