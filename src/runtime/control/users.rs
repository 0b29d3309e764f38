//! Forgets the users who have had neither a call nor a report for a day. Each periodic review looks at a bounded number
//! of users, so its cost does not depend on how many there are.

use super::Controller;
use crate::config::Name;
use crate::runtime::lifecycle::State;
use crate::threads;
use std::collections::BTreeSet;

const USERS_PER_REVIEW: usize = 2048;

#[derive(Default)]
pub(super) struct UserReview {
    /// The user after whom the next review continues.
    last: Option<Name>,
    /// The users who have left a call, and whose expiry has not been renewed yet. The renewal is stored later than the
    /// change of the call, so that deleting a large call stays a small write.
    pub left_a_call: BTreeSet<Name>,
}

impl Controller {
    /// After a failure, the users concerned are reviewed again on the next pass through the list.
    pub(super) fn review_users(&mut self) {
        if !matches!(self.state(), State::Active(_)) {
            self.user_review = UserReview::default();
            return;
        }
        let UserReview { last, left_a_call } = &mut self.user_review;
        let now_s = threads::wall_clock().as_secs();
        let mut users = self.desired.next_users_to_review(last, USERS_PER_REVIEW, now_s);
        users.extend(left_a_call.iter().take(USERS_PER_REVIEW).cloned());
        if users.is_empty() {
            return;
        }
        let users = Vec::from_iter(users.into_iter().map(|user| {
            let has_left_call = left_a_call.contains(&user);
            (user, has_left_call)
        }));
        let changed = self.change_in_parts(|draft| {
            for (user, has_left_call) in &users {
                draft.renew_or_forget_user(user, *has_left_call);
            }
        });
        if changed.is_ok() {
            for (user, _) in &users {
                self.user_review.left_a_call.remove(user);
            }
        }
    }
}
