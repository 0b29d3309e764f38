//! The catalog's indexes, which find the objects affected by a change without scanning them all.

use super::object::Claim;
use super::{CallConfig, Difference, Kind, MemberConfig, Members, Name, Object, differences};
use imbl::ordset::DiffItem;
use imbl::{OrdMap, OrdSet};

/// The MBMS service ID: the first three octets of a TMGI, which are all that its short form has.
type ServiceId = [u8; 3];

fn service_id(tmgi: &[u8]) -> ServiceId {
    std::array::from_fn(|at| tmgi.get(at).copied().unwrap_or(0))
}

#[derive(Clone, Default)]
#[cfg_attr(test, derive(PartialEq))]
pub(super) struct Indexes {
    /// The object that holds each exclusive resource, such as a port or a group.
    pub claims: OrdMap<Claim, Name>,
    /// For each key and each object that uses it, the number of references from the object and its members.
    key_users: OrdMap<(Name, Kind, Name), u32>,
    /// Pairs of an area and a bearer in that area.
    area_bearers: OrdSet<(Name, Name)>,
    /// Pairs of a service ID and an active bearer whose TMGI has that service ID.
    service_bearers: OrdSet<(ServiceId, Name)>,
    /// Triples of a user, a call, and the user's member name in that call.
    user_members: OrdSet<(Name, Name, Name)>,
    /// For each TMGI and call, the number of times that the call's members list the TMGI.
    tmgi_calls: OrdMap<(ServiceId, Name), u32>,
}

fn increment<K: Ord + Clone>(counts: &mut OrdMap<K, u32>, key: K) {
    *counts.entry(key).or_default() += 1;
}

fn decrement<K: Ord + Clone>(counts: &mut OrdMap<K, u32>, key: K) {
    let count = counts.get_mut(&key);
    debug_assert!(count.is_some(), "only what was counted is removed");
    match count {
        Some(count @ 2..) => *count -= 1,
        _ => drop(counts.remove(&key)),
    }
}

fn tmgis_of(member: &MemberConfig) -> impl Iterator<Item = ServiceId> {
    member.tmgis.iter().chain(member.suspended_tmgis.iter()).map(|tmgi| service_id(&tmgi.0))
}

impl Indexes {
    /// Updates the indexes for a change to an object. Unchanged members cost no time.
    pub fn update(&mut self, name: &Name, old: Option<&Object>, new: Option<&Object>) {
        if let Some(old) = old {
            self.release_claims(name, old);
            for (_, key) in old.keys() {
                decrement(&mut self.key_users, (key.clone(), old.kind(), name.clone()));
            }
            if let Object::Bearer(bearer) = old {
                self.area_bearers.remove(&(bearer.area.clone(), name.clone()));
                self.service_bearers.remove(&(service_id(bearer.tmgi()), name.clone()));
            }
        }
        if let Some(new) = new {
            for (_, claim) in new.claims() {
                self.claims.insert(claim, name.clone());
            }
            for (_, key) in new.keys() {
                increment(&mut self.key_users, (key.clone(), new.kind(), name.clone()));
            }
            if let Object::Bearer(bearer) = new {
                self.area_bearers.insert((bearer.area.clone(), name.clone()));
                if bearer.is_active() {
                    self.service_bearers.insert((service_id(bearer.tmgi()), name.clone()));
                }
            }
        }
        let [old, new] = [old, new].map(|object| object?.as_call().map(|call| &**call));
        self.update_members(name, old, new);
    }

    fn update_members(&mut self, call: &Name, old: Option<&CallConfig>, new: Option<&CallConfig>) {
        let nobody = Members::default();
        let [old, new] = [old, new].map(|call| call.map_or(&nobody, |call| &call.members));
        for Difference { key: member, old, new } in differences(old, new) {
            let [old, new] = [old, new].map(|config| config.map(|config| &**config));
            self.update_member(call, member, old, new);
        }
    }

    pub fn update_member(
        &mut self,
        call: &Name,
        member: &Name,
        old: Option<&MemberConfig>,
        new: Option<&MemberConfig>,
    ) {
        let [old_user, new_user] = [old, new].map(|config| config?.user.as_ref());
        if old_user != new_user {
            if let Some(user) = old_user {
                self.user_members.remove(&(user.clone(), call.clone(), member.clone()));
            }
            if let Some(user) = new_user {
                self.user_members.insert((user.clone(), call.clone(), member.clone()));
            }
        }
        let [old_key, new_key] = [old, new].map(|config| config?.floor_key.as_ref());
        if old_key != new_key {
            if let Some(key) = old_key {
                decrement(&mut self.key_users, (key.clone(), Kind::Call, call.clone()));
            }
            if let Some(key) = new_key {
                increment(&mut self.key_users, (key.clone(), Kind::Call, call.clone()));
            }
        }
        let has_same_tmgis =
            old.into_iter().flat_map(tmgis_of).eq(new.into_iter().flat_map(tmgis_of));
        if has_same_tmgis {
            return;
        }
        for tmgi in new.into_iter().flat_map(tmgis_of) {
            increment(&mut self.tmgi_calls, (tmgi, call.clone()));
        }
        for tmgi in old.into_iter().flat_map(tmgis_of) {
            decrement(&mut self.tmgi_calls, (tmgi, call.clone()));
        }
    }

    /// Releases the claims that an object still holds. A claim that was released earlier, and that another object
    /// has taken since, stays with that other object.
    pub fn release_claims(&mut self, name: &Name, object: &Object) {
        for (_, claim) in object.claims() {
            if self.claims.get(&claim) == Some(name) {
                self.claims.remove(&claim);
            }
        }
    }

    pub fn users_of_key(&self, key: &Name) -> impl Iterator<Item = (Kind, &Name)> {
        let entries = self.key_users.range((key.clone(), Kind::Key, Name::default())..);
        let entries = entries.map(|(entry, _)| entry).take_while(move |(used, ..)| used == key);
        entries.map(|(_, kind, user)| (*kind, user))
    }

    pub fn bearers_in(&self, area: &Name) -> impl Iterator<Item = &Name> {
        let entries = self.area_bearers.range((area.clone(), Name::default())..);
        entries.take_while(move |(entry_area, _)| entry_area == area).map(|(_, bearer)| bearer)
    }

    pub fn bearers_with_service_id_of(&self, tmgi: &[u8]) -> impl Iterator<Item = &Name> + use<'_> {
        let service = service_id(tmgi);
        let entries = self.service_bearers.range((service, Name::default())..);
        entries.take_while(move |(other, _)| *other == service).map(|(_, bearer)| bearer)
    }

    /// Returns the user of each membership that `next` no longer has.
    pub fn users_who_left<'a>(&'a self, next: &'a Self) -> impl Iterator<Item = &'a Name> {
        self.user_members.diff(&next.user_members).filter_map(|item| match item {
            DiffItem::Remove((user, ..)) => Some(user),
            DiffItem::Add(_) => None,
        })
    }

    /// Returns the stored copy of a user's ID, and the user's member name in one of their calls.
    pub fn names_of(&self, user: &Name) -> Option<(&Name, &Name)> {
        let next = self.user_members.get_next(&(user.clone(), Name::default(), Name::default()));
        next.filter(|(entry_user, ..)| entry_user == user).map(|(user, _, member)| (user, member))
    }

    pub fn memberships_of(&self, user: &Name) -> impl Iterator<Item = (&Name, &Name)> {
        let entries = self.user_members.range((user.clone(), Name::default(), Name::default())..);
        entries
            .take_while(move |(entry_user, ..)| entry_user == user)
            .map(|(_, call, member)| (call, member))
    }

    pub fn calls_naming_any_tmgi(&self) -> impl Iterator<Item = &Name> {
        self.tmgi_calls.keys().map(|(_, call)| call)
    }

    pub fn calls_naming(&self, tmgi: &[u8]) -> impl Iterator<Item = &Name> + use<'_> {
        let service = service_id(tmgi);
        let entries = self.tmgi_calls.range((service, Name::default())..).map(|(entry, _)| entry);
        entries
            .take_while(move |(entry_service, _)| *entry_service == service)
            .map(|(_, call)| call)
    }
}
