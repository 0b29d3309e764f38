//! The catalog: a set of keys, bearers and calls. Cloning it takes constant time, and clones share everything that is
//! unchanged. So edits are staged on one clone, while readers are given another.

use super::indexes::Indexes;
use super::object::{Change, Claim, Kind, Object};
use super::values::{Name, Sender};
use super::{
    BearerConfig, CallConfig, Difference, KeyConfig, LinkConfig, LinkConfigs, LinkId, MemberConfig,
    Problem, differences, limits, validate,
};
use imbl::OrdMap;
use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

#[derive(Clone, Default)]
pub(crate) struct Catalog {
    objects: [OrdMap<Name, Object>; 3],
    pub(super) indexes: Indexes,
    links: Arc<LinkConfigs>,
    /// Whether the calls receive from real sockets, as opposed to a capture or the library's caller.
    pub(super) live: bool,
}

impl Catalog {
    pub fn new(live: bool) -> Self {
        Self { live, ..Self::default() }
    }

    /// Returns a catalog with the same `[mb2c]` and `[mbsmf]` tables, and no objects.
    pub fn without_objects(&self) -> Self {
        Self { links: self.links.clone(), ..Self::new(self.live) }
    }

    /// The `[mb2c]` and `[mbsmf]` tables.
    pub fn links(&self) -> &LinkConfigs {
        &self.links
    }

    pub(super) fn put_link(&mut self, id: LinkId, config: LinkConfig) -> Result<(), Problem> {
        validate::name("", &id.name)?;
        config.validate()?;
        let key = id.protocol.key();
        let limit = limits::TABLES_OF_A_PROTOCOL;
        if self.links.keys().filter(|other| other.protocol == id.protocol).count() >= limit {
            return Err(Problem::new("", format!("the limit is {limit} [{key}] tables")));
        }
        for (LinkId { name, .. }, other) in self.links.iter() {
            if let Some((field, remedy)) = config.conflict_with(other) {
                return Err(Problem::conflict(field, format!("{key} {name:?} {remedy}")));
            }
        }
        Arc::make_mut(&mut self.links).insert(id, config);
        Ok(())
    }

    /// Copies the `[mb2c]` and `[mbsmf]` tables and the `live` flag from the catalog of a configuration file.
    pub fn adopt_tables(&mut self, file: &Self) {
        self.links = file.links.clone();
        self.live = file.live;
    }

    pub fn all(&self, kind: Kind) -> &OrdMap<Name, Object> {
        &self.objects[kind as usize]
    }

    /// The total number of objects and members.
    pub fn size(&self) -> usize {
        let members = self.calls().map(|(_, call)| call.members.len());
        self.objects.iter().map(OrdMap::len).chain(members).sum()
    }

    pub fn keys(&self) -> impl Iterator<Item = (&Name, &Arc<KeyConfig>)> {
        self.all(Kind::Key).iter().filter_map(|entry| match entry {
            (name, Object::Key(key)) => Some((name, key)),
            _ => None,
        })
    }

    pub fn bearers(&self) -> impl Iterator<Item = (&Name, &Arc<BearerConfig>)> {
        let objects = self.all(Kind::Bearer).iter();
        objects.filter_map(|(name, object)| Some((name, object.as_bearer()?)))
    }

    pub fn calls(&self) -> impl Iterator<Item = (&Name, &Arc<CallConfig>)> {
        self.all(Kind::Call).iter().filter_map(|(name, object)| Some((name, object.as_call()?)))
    }

    pub fn key(&self, name: &str) -> Option<&KeyConfig> {
        match self.all(Kind::Key).get(name)? {
            Object::Key(key) => Some(key),
            _ => None,
        }
    }

    pub fn bearer(&self, name: &str) -> Option<&Arc<BearerConfig>> {
        self.all(Kind::Bearer).get(name)?.as_bearer()
    }

    pub fn call(&self, name: &str) -> Option<&Arc<CallConfig>> {
        self.all(Kind::Call).get(name)?.as_call()
    }

    pub fn bearers_in(&self, area: &Name) -> impl Iterator<Item = &Arc<BearerConfig>> {
        self.indexes.bearers_in(area).filter_map(|name| self.bearer(name))
    }

    pub fn calls_in<'a>(
        &'a self,
        area: &'a Name,
    ) -> impl Iterator<Item = (&'a Name, &'a Arc<CallConfig>)> {
        // Each call claims its group in each of its areas, and those claims are sorted by area first.
        let first = Claim::Group { area: area.clone(), group: Name::default() };
        let claims = self.indexes.claims.range(first..);
        let in_area = claims.take_while(
            move |(claim, _)| matches!(claim, Claim::Group { area: other, .. } if other == area),
        );
        in_area.filter_map(|(_, name)| Some((name, self.call(name)?)))
    }

    /// The bearers and calls that use a key, either directly or through a member.
    pub fn users_of_key(&self, key: &Name) -> impl Iterator<Item = (Kind, &Name)> {
        self.indexes.users_of_key(key)
    }

    /// Each call that a user belongs to, with the user's member name in that call.
    pub fn memberships_of(&self, user: &Name) -> impl Iterator<Item = (&Name, &Name)> {
        self.indexes.memberships_of(user)
    }

    /// The users who are in a call in this catalog, and have left that call in `next`. A user may be returned more than
    /// once.
    pub fn users_who_left<'a>(&'a self, next: &'a Self) -> impl Iterator<Item = &'a Name> {
        self.indexes.users_who_left(&next.indexes)
    }

    /// Returns a user's ID, sharing the stored string if the user is a member of some call.
    pub fn shared_user_id(&self, user: &Name) -> Name {
        self.indexes.names_of(user).map_or(user, |(stored, _)| stored).clone()
    }

    /// The active bearers that may have this TMGI. Only the TMGI's service ID is compared.
    pub fn bearers_with_service_id_of<'a>(
        &'a self,
        tmgi: &[u8],
    ) -> impl Iterator<Item = (&'a Name, &'a Arc<BearerConfig>)> + use<'a> {
        let names = self.indexes.bearers_with_service_id_of(tmgi);
        names.filter_map(|name| Some((name, self.bearer(name)?)))
    }

    /// The calls in which some member may list this TMGI. Only the TMGI's service ID is compared.
    pub fn calls_naming(&self, tmgi: &[u8]) -> impl Iterator<Item = &Name> + use<'_> {
        self.indexes.calls_naming(tmgi)
    }

    /// The calls in which some member lists at least one TMGI. A call may be returned more than once.
    pub fn calls_naming_any_tmgi(&self) -> impl Iterator<Item = &Name> {
        self.indexes.calls_naming_any_tmgi()
    }

    /// Returns a warning about an object that is valid, but probably a mistake.
    pub fn warning_for(&self, kind: Kind, name: &Name) -> Option<String> {
        match self.all(kind).get(name)? {
            Object::Key(_) => None,
            Object::Bearer(bearer) => {
                let area = &bearer.area;
                self.bearers_in(area).find(|other| other.system != bearer.system)?;
                Some(format!(
                    "area {area:?} has both LTE and 5G bearers, and a call is broadcast on only one bearer of an \
                     area; give the two systems separate areas, and list both in each call's `areas`"
                ))
            }
            Object::Call(call) => {
                let area = call.areas.iter().find(|area| self.bearers_in(area).next().is_none())?;
                Some(format!(
                    "no bearer serves area {area:?}, so call {name:?} stays on unicast there; \
                     add a bearer with that `area`, or correct the call's `areas`"
                ))
            }
        }
    }

    /// Returns the warning of [`Self::warning_for`] for the first bearer that has one, and for the first such call.
    /// `objects` gives the objects of a kind that are to be checked.
    pub fn first_warnings<'a>(
        &self,
        objects: impl Fn(Kind) -> &'a OrdMap<Name, Object>,
    ) -> impl Iterator<Item = String> {
        [Kind::Bearer, Kind::Call].into_iter().filter_map(move |kind| {
            objects(kind).keys().find_map(|name| self.warning_for(kind, name))
        })
    }

    /// Whether some call listens on this port, at any address.
    pub fn has_port(&self, port: u16) -> bool {
        // Claims are sorted by port first, and no claim on this port sorts before this one.
        let first = Claim::Route { port, address: Ipv4Addr::UNSPECIFIED.into(), from: Sender::Any };
        let next = self.indexes.claims.range(first..).next();
        matches!(next, Some((Claim::Route { port: claimed, .. }, _)) if *claimed == port)
    }

    /// The calls that listen on exactly this address, each with the sender that it accepts there.
    pub fn calls_on(&self, listen: SocketAddr) -> impl Iterator<Item = (&Name, Sender)> {
        let first = Claim::Route { port: listen.port(), address: listen.ip(), from: Sender::Any };
        self.indexes.claims.range(first..).map_while(move |(claim, call)| match *claim {
            Claim::Route { port, address, from }
                if (address, port) == (listen.ip(), listen.port()) =>
            {
                Some((call, from))
            }
            _ => None,
        })
    }

    /// The call that listens on exactly this address, with exactly this `from`.
    pub(super) fn call_on(&self, listen: SocketAddr, from: Sender) -> Option<&Name> {
        self.indexes.claims.get(&Claim::Route { port: listen.port(), address: listen.ip(), from })
    }

    /// Validates an object, and then creates or replaces it.
    pub fn put(&mut self, name: Name, object: Object) -> Result<(), Problem> {
        self.check_put(&name, &object)?;
        self.insert(&name, object);
        Ok(())
    }

    /// Creates or replaces an object that has already been validated.
    pub fn insert(&mut self, name: &Name, object: Object) {
        let objects = &mut self.objects[object.kind() as usize];
        let Some((name, old)) = objects.get_key_value(name) else {
            self.indexes.update(name, None, Some(&object));
            objects.insert(name.clone(), object);
            return;
        };
        // An unchanged object keeps its allocation, which the workers and the readers share.
        let object = if *old == object { old.clone() } else { object };
        self.indexes.update(name, Some(old), Some(&object));
        objects.insert(name.clone(), object);
    }

    pub fn remove(&mut self, kind: Kind, name: &Name) {
        if let Some(old) = self.objects[kind as usize].remove(name) {
            self.indexes.update(name, Some(&old), None);
        }
    }

    /// Creates, replaces or removes a member of a call, without validation.
    pub fn set_member(&mut self, call: &Name, member: &Name, config: Option<Arc<MemberConfig>>) {
        let calls = &mut self.objects[Kind::Call as usize];
        let Some((call, Object::Call(stored_call))) = calls.get_key_value_mut(call) else { return };
        let members = &mut Arc::make_mut(stored_call).members;
        // Use the stored name if there is one, so that the index shares its allocation.
        let (name, old) = members
            .get_key_value(member)
            .map_or((member, None), |(name, old)| (name, Some(&**old)));
        self.indexes.update_member(call, name, old, config.as_deref());
        members.set(member, config);
    }

    /// Saves memory if the member's user is already a member of some call. The user ID then shares the stored string,
    /// and so does the member's name if it is the same.
    pub fn share_names(&self, member: &mut Name, config: &mut Arc<MemberConfig>) {
        let Some((user, stored_name)) =
            config.user.as_ref().and_then(|user| self.indexes.names_of(user))
        else {
            return;
        };
        if stored_name == member {
            // The name's text stays the same, but its separate allocation is freed.
            member.clone_from(stored_name);
        }
        // A configuration that is already shared belongs to the file, and is left as it is.
        if let Some(config) = Arc::get_mut(config) {
            config.user = Some(user.clone());
        }
    }

    /// Lets other objects take the ports, group or TMGI of an object that is about to be replaced or removed.
    pub fn release_claims(&mut self, kind: Kind, name: &Name) {
        if let Some(object) = self.objects[kind as usize].get(name) {
            self.indexes.release_claims(name, object);
        }
    }

    /// The objects of one kind that differ between this catalog and `next`.
    pub fn differences<'a>(
        &'a self,
        next: &'a Self,
        kind: Kind,
    ) -> impl Iterator<Item = Difference<'a, Name, Object>> {
        differences(self.all(kind), next.all(kind))
    }

    /// Returns the changes that turn this catalog into `next`, in the order in which to apply them. Calls are removed
    /// first, which frees their groups. Bearers are removed after all puts, so that their conversations can move to new
    /// bearers. Every object that uses a replaced key is put again.
    pub fn changes_to(&self, next: &Self) -> Vec<Change> {
        let mut changes = Vec::new();
        // The objects that use a replaced key, and have no entry in `changes` yet. `Kind::ALL` starts with the keys, so
        // the set is complete before any bearer or call is compared.
        let mut rekeyed = BTreeSet::new();
        for kind in Kind::ALL {
            for Difference { key: name, old, new } in self.differences(next, kind) {
                let has_new_key = rekeyed.remove(&(kind, name));
                if kind == Kind::Key && old.is_some() {
                    rekeyed.extend(next.users_of_key(name));
                }
                changes.push(match (old, new) {
                    (_, None) => Change::Remove(kind, name.clone()),
                    (Some(Object::Call(old)), Some(Object::Call(new)))
                        if !has_new_key && new.has_same_settings(old) =>
                    {
                        Change::Members(name.clone(), new.clone())
                    }
                    (_, Some(new)) => Change::Put(name.clone(), new.clone()),
                });
            }
        }
        for (kind, name) in rekeyed {
            changes.push(Change::Put(name.clone(), next.all(kind)[name].clone()));
        }
        changes.sort_by_key(|change| match change {
            Change::Remove(Kind::Call, _) => 0,
            // 1 to 3: keys, bearers and then calls.
            Change::Put(..) | Change::Members(..) => {
                let (kind, _) = change.subject();
                1 + kind as usize
            }
            Change::Remove(Kind::Bearer, _) => 4,
            Change::Remove(Kind::Key, _) => 5,
        });
        changes
    }

    /// Panics unless the indexes match the objects, and every object is valid.
    #[cfg(all(test, feature = "sidecar"))]
    pub fn check_invariants(&self) {
        let mut rebuilt = self.without_objects();
        for (name, object) in self.objects.iter().flatten() {
            if let Err(problem) = rebuilt.put(name.clone(), object.clone()) {
                panic!("the catalog holds {name:?}, which is invalid: {problem}");
            }
        }
        assert!(rebuilt.indexes == self.indexes, "the catalog's indexes are out of date");
    }
}
