//! The users whose handsets have reported where they hear the general purpose subchannel. Each such user has a row of
//! their own, whether or not they are in a call. Their status is copied to each of their members, so the rest of the
//! sidecar sees a user's move as a change of those members.

use super::{Desired, Draft};
use crate::config::{GeneralPurposeStatus, Hex, MemberConfig, Name, ReportedBearer};
use crate::runtime::Refusal;
use crate::store_error::StoreError;
use imbl::OrdMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

const HOUR_S: u64 = 3600;
/// A user is forgotten after this many seconds without a call or a report.
const KEEP_FOR_S: u64 = 24 * HOUR_S;

pub(super) type Users = OrdMap<Name, User>;

/// What is known about a user. This struct's serialized form is stored.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct User {
    #[serde(flatten)]
    pub status: Arc<GeneralPurposeStatus>,
    /// When the user is forgotten unless they are in a call, in seconds since 1970. It is a whole hour, so that a
    /// repeated report seldom has to be stored.
    until: u64,
}

/// A user: where their handset is, and which calls they belong to.
#[derive(Debug, PartialEq, Serialize, JsonSchema)]
#[schemars(rename = "User")]
pub(crate) struct UserStatus {
    /// The areas in which the handset hears the general purpose subchannel.
    pub areas: Vec<Name>,
    /// The TMGIs on which the handset hears the general purpose subchannel.
    pub tmgis: Vec<Hex>,
    /// The TMGIs that the handset was hearing, and has reported as suspended.
    pub suspended_tmgis: Vec<Hex>,
    /// The names of the calls that have a member with this `user`.
    pub calls: Vec<Name>,
}

fn sorted<T: Ord>(items: impl Iterator<Item = T>) -> Vec<T> {
    BTreeSet::from_iter(items).into_iter().collect()
}

impl Desired {
    /// The number of users whose general purpose status is known.
    pub fn user_count(&self) -> usize {
        self.users.len()
    }

    /// Fails if the user has no stored status and is in no call.
    pub fn user(&self, user: &Name) -> Result<UserStatus, Refusal> {
        let status = self.user_status(user);
        if status.calls.is_empty() && !self.users.contains_key(user) {
            return Err(Refusal::NotFound("user", user.clone()));
        }
        Ok(status)
    }

    pub(super) fn user_status(&self, user: &Name) -> UserStatus {
        let unknown = GeneralPurposeStatus::default();
        let status = self.users.get(user).map_or(&unknown, |known| &known.status);
        let current = |reported: &[ReportedBearer]| {
            Vec::from_iter(reported.iter().filter_map(|bearer| bearer.current(&self.catalog)))
        };
        let tmgis_of = |reported| {
            sorted(current(reported).into_iter().map(|bearer| Hex(bearer.tmgi().into())))
        };
        UserStatus {
            areas: sorted(current(&status.heard).into_iter().map(|bearer| bearer.area.clone())),
            tmgis: tmgis_of(&status.heard),
            suspended_tmgis: tmgis_of(&status.suspended),
            calls: sorted(self.catalog.memberships_of(user).map(|(call, _)| call.clone())),
        }
    }

    /// Returns the known users who have left a call between `before` and this state.
    pub(in crate::runtime) fn users_who_left_since<'a>(
        &'a self,
        before: &'a Self,
    ) -> impl Iterator<Item = &'a Name> {
        before.catalog.users_who_left(&self.catalog).filter(|user| self.users.contains_key(*user))
    }

    /// Looks at the next `count` users after `last`, and returns those who need [`Draft::renew_or_forget_user`]. Sets
    /// `last` to the last user looked at, or to `None` at the end of the list.
    pub(in crate::runtime) fn next_users_to_review(
        &self,
        last: &mut Option<Name>,
        count: usize,
        now_s: u64,
    ) -> Vec<Name> {
        let start = last.take().map_or(Unbounded, Excluded);
        let users = Vec::from_iter(self.users.range((start, Unbounded)).take(count));
        *last = users.get(count - 1).map(|(name, _)| Name::clone(name));
        // A user in a call is renewed early. If a failover then loses the renewal that is due when they leave the call,
        // they are still kept for half of the usual time.
        let is_due = |name: &Name, user: &User| {
            let is_in_call = || self.catalog.memberships_of(name).next().is_some();
            now_s >= user.until || (now_s + KEEP_FOR_S / 2 >= user.until && is_in_call())
        };
        users
            .into_iter()
            .filter(|(name, user)| is_due(name, user))
            .map(|(name, _)| name.clone())
            .collect()
    }

    /// Gives a member that has a `user` that user's general purpose status.
    pub(super) fn copy_user_status(&self, member: &mut Arc<MemberConfig>) {
        let Some(user) = &member.user else { return };
        let status = self.users.get(user).map(|known| &known.status);
        if member.general_purpose.as_ref() != status {
            Arc::make_mut(member).general_purpose = status.cloned();
        }
    }
}

impl Draft<'_> {
    /// Stores a user's status, and keeps it for [`KEEP_FOR_S`] from now.
    pub(super) fn store_user(&mut self, name: &Name, status: Arc<GeneralPurposeStatus>) {
        let until = (self.resources.wall_clock_s() + KEEP_FOR_S).next_multiple_of(HOUR_S);
        let user = User { status, until };
        if self.next.users.get(name) != Some(&user) {
            let json = serde_json::to_string(&user).expect("a user has no maps");
            self.rows.set_user(name, Some(json));
            self.apply_user(name, Some(user));
        }
    }

    pub(super) fn forget_user(&mut self, name: &Name) {
        self.rows.set_user(name, None);
        self.apply_user(name, None);
    }

    /// Keeps a user for longer if they are in a call or have just left one, and otherwise forgets them if their time
    /// has run out.
    pub fn renew_or_forget_user(&mut self, name: &Name, has_left_call: bool) {
        let Some(user) = self.next.users.get(name) else { return };
        if has_left_call || self.next.catalog.memberships_of(name).next().is_some() {
            self.store_user(name, user.status.clone());
        } else if self.resources.wall_clock_s() >= user.until {
            self.forget_user(name);
        }
    }

    /// Applies the stored row of the user `only`, or of every user. A row that cannot be read counts as absent, since
    /// the handset's next report replaces it.
    pub(super) fn load_users(&mut self, only: Option<&Name>) -> Result<(), StoreError> {
        let mut stored = Vec::new();
        self.rows.for_each_user(only.map(|name| &**name), |name, json| {
            let user = serde_json::from_str(json).ok().map(|user: User| User {
                status: Arc::unwrap_or_clone(user.status).shared(),
                ..user
            });
            stored.push((Name::from(name), user));
        })?;
        if stored.is_empty() {
            stored.extend(only.map(|name| (name.clone(), None)));
        }
        for (name, user) in stored {
            self.apply_user(&name, user);
        }
        Ok(())
    }

    /// Changes a user in the desired state, together with their members.
    fn apply_user(&mut self, name: &Name, user: Option<User>) {
        let next = &mut self.next;
        match user {
            Some(user) => next.users.insert(next.catalog.shared_user_id(name), user),
            None => next.users.remove(name),
        };
        let memberships = next.catalog.memberships_of(name);
        for (call, member) in
            Vec::from_iter(memberships.map(|(call, member)| (call.clone(), member.clone())))
        {
            let Ok(old) = next.member(&call, &member) else { continue };
            let mut new = old.clone();
            next.copy_user_status(&mut new);
            if !Arc::ptr_eq(old, &new) {
                next.catalog.set_member(&call, &member, Some(new));
            }
        }
    }
}
