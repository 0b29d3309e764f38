//! Runs the API's transactions. Small transactions that are queued together share one commit.

use super::{Controller, Transaction};
use crate::history::{NewEvent, Origin};
use crate::runtime::lifecycle::State;
use crate::runtime::{Edit, Effect, Outcome, Refusal, RefusedTransaction};
use crate::subchannel::Order;

const MAX_EDITS_TO_SHARE: usize = 16;

type Answer = Result<Vec<Outcome>, RefusedTransaction>;

impl Transaction {
    /// Whether the transaction is small and only changes members or users, as a listening report does. Such a
    /// transaction opens no socket, so refusing it leaves nothing behind in a shared draft.
    pub(super) fn can_share_commit(&self) -> bool {
        let is_member_or_report = |edit: &Edit| {
            matches!(
                edit,
                Edit::Member(..) | Edit::Report(..) | Edit::UserReport(..) | Edit::RemoveUser(_)
            )
        };
        self.edits.len() <= MAX_EDITS_TO_SHARE && self.edits.iter().all(is_member_or_report)
    }
}

impl Controller {
    pub(super) fn require_active(&self) -> Result<(), Refusal> {
        match (self.state(), &self.services.cluster) {
            (State::Active(token), _) if self.services.fence.admits(token) => Ok(()),
            (State::Active(_) | State::Standby { .. }, Some(cluster)) => {
                Err(Refusal::Standby(cluster.active()))
            }
            _ => Err(Refusal::Unavailable),
        }
    }

    pub(super) fn transact(&mut self, group: Vec<Transaction>) {
        let answers = self.commit_and_collect_answers(&group);
        self.forget_ended_tmgis();
        self.publish();
        for (transaction, answer) in group.into_iter().zip(answers) {
            (transaction.reply)(answer);
        }
    }

    /// Commits a group of transactions, and returns the answer to each, in the same order.
    fn commit_and_collect_answers(&mut self, group: &[Transaction]) -> Vec<Answer> {
        match self.commit_together(group) {
            Ok(answers) => answers,
            // The store may have refused the group only because of its total size, so each is retried alone.
            Err(Refusal::StoreFailed(_)) if group.len() > 1 => {
                group.chunks(1).flat_map(|alone| self.commit_and_collect_answers(alone)).collect()
            }
            // Every transaction gets this error, including those that the draft refused. Their own refusals may no
            // longer be true, because the cause may have been an earlier transaction of the group, which was not stored
            // after all.
            Err(refusal) => group.iter().map(|_| Err(refusal.clone().into())).collect(),
        }
    }

    /// Adds an edit to the history, unless comparing the catalogs does that.
    fn record_edit(&self, edit: &Edit, effect: Effect, is_compared: bool) {
        if !self.services.history.is_enabled() {
            return;
        }
        let event = match edit {
            Edit::Put(..) | Edit::Patch(..) | Edit::Remove(..) => return,
            Edit::Member(..) if is_compared => return,
            Edit::Member(call, member, _) => {
                let kind = match effect {
                    Effect::Created | Effect::SetAside => "created",
                    Effect::Replaced => "changed",
                    Effect::Done => "removed",
                };
                NewEvent::of_call(kind, call).with("member", member)
            }
            Edit::Report(call, member, report) => NewEvent::of_call("report", call)
                .with("member", member)
                .with("detail", report.summary()),
            Edit::UserReport(user, report) => {
                NewEvent::of_other("report").with("user", user).with("detail", report.summary())
            }
            Edit::RemoveUser(user) => NewEvent::of_other("removed").with("user", user),
            Edit::Order(call, command) => {
                let name = match command {
                    Order::Map => "map",
                    Order::Unmap => "unmap",
                    Order::Unicast => "unicast",
                    Order::HoldOnUnicast => "hold",
                    Order::ResetUrgency => return,
                };
                NewEvent::of_call("command", call).with("reason", name)
            }
        };
        self.services.history.add_event(event.with("origin", Origin::Api));
    }

    /// Stages the transactions in one draft, and commits those that the draft accepts. The outer error means that the
    /// whole group has failed.
    fn commit_together(&mut self, group: &[Transaction]) -> Result<Vec<Answer>, Refusal> {
        self.require_active()?;
        let (mut prepared, answers) = self.prepare(self.new_batch(), |draft| {
            Ok(Vec::from_iter(group.iter().map(|transaction| draft.transact(&transaction.edits))))
        })?;
        if answers.iter().all(Result::is_err) {
            return Ok(answers);
        }
        let commands = &prepared.staged.conversation_commands;
        let has_commands = !commands.is_empty();
        let forces_unicast = commands.iter().any(|(_, command)| *command == Order::HoldOnUnicast);
        if prepared.staged.rows.is_empty() && !has_commands {
            // Nothing will be written, but the response implies that the stored rows match this process's state.
            self.services.store.0.confirm_rows()?;
        }
        prepared.emits_reinstated = false;
        // Comparing the catalogs would give a record for each of a reporting user's calls, so the small edits that
        // arrive by the thousand are recorded as they were requested.
        let is_compared = !group.iter().all(Transaction::can_share_commit);
        prepared.origin = is_compared.then_some(Origin::Api);
        self.commit(prepared)?;
        for (transaction, outcomes) in group.iter().zip(&answers) {
            for (edit, outcome) in transaction.edits.iter().zip(outcomes.iter().flatten()) {
                self.record_edit(edit, outcome.effect, is_compared);
            }
        }
        // A cluster has no write-ahead log, so only this flush lets forced unicast or the end of a conversation survive
        // the loss of this host.
        if has_commands && self.services.cluster.is_some() {
            let flushed = self.services.conversation_log.flush();
            // A failed flush is reported to the client only for forced unicast. In any case the conversation log's
            // thread tries again.
            if forces_unicast && let Err(error) = flushed {
                return Err(Refusal::OutcomeUnknown(format!(
                    "this instance has moved the call to unicast, but could not store that: {error}"
                )));
            }
        }
        Ok(answers)
    }
}
