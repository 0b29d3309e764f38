//! The keys, bearers and calls in force, and the rules between them.

use super::error::suggest;
use super::object::{Change, Claim, Kind, Object};
use super::values::{Name, Sender};
use super::{BearerConfig, CallConfig, KeyConfig, Mb2cConfig, Problem, limits, validate};
use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

fn nearest_or<T>(unknown: &str, known: &BTreeMap<Name, T>, remedy: &str) -> String {
    let nearest = suggest(unknown, known.keys().map(|name| &**name));
    nearest.map_or(remedy.into(), |nearest| format!("did you mean {nearest:?}?"))
}

#[derive(Clone, Default)]
pub(crate) struct Catalog {
    objects: [BTreeMap<Name, Object>; 3],
    claims: BTreeMap<Claim, Name>,
    /// A key, and an object that names it.
    key_users: BTreeSet<(Name, Kind, Name)>,
    /// An area, and a bearer in it.
    area_bearers: BTreeSet<(Name, Name)>,
    mb2c: BTreeMap<Name, Arc<Mb2cConfig>>,
    live: bool,
}

impl Catalog {
    pub fn new(live: bool) -> Self {
        Self { live, ..Self::default() }
    }

    /// With its `[mb2c]` tables, and no objects.
    pub fn emptied(&self) -> Self {
        Self { mb2c: self.mb2c.clone(), ..Self::new(self.live) }
    }

    pub fn mb2c(&self) -> &BTreeMap<Name, Arc<Mb2cConfig>> {
        &self.mb2c
    }

    pub(super) fn put_mb2c(&mut self, name: Name, config: Mb2cConfig) -> Result<(), Problem> {
        validate::name("", &name)?;
        if self.mb2c.len() >= limits::MB2C_TABLES {
            return Err(Problem::new("", format!("the limit is {} of these", limits::MB2C_TABLES)));
        }
        // RFC 6733 5.6 allows two nodes one connection.
        let is_twin = |other: &Mb2cConfig| {
            other.origin_host.eq_ignore_ascii_case(&config.origin_host)
                && other.peer.iter().any(|peer| config.peer.contains(peer))
        };
        if let Some((twin, _)) = self.mb2c.iter().find(|(_, other)| is_twin(other)) {
            let remedy = format!(
                "mb2c {twin:?} has this name at the same peer, which takes one connection from it; give each its own"
            );
            return Err(Problem::conflict("origin_host", remedy));
        }
        self.mb2c.insert(name, Arc::new(config));
        Ok(())
    }

    pub fn all(&self, kind: Kind) -> &BTreeMap<Name, Object> {
        &self.objects[kind as usize]
    }

    pub fn keys(&self) -> impl Iterator<Item = (&Name, &Arc<KeyConfig>)> {
        self.all(Kind::Key).iter().filter_map(|entry| match entry {
            (name, Object::Key(key)) => Some((name, key)),
            _ => None,
        })
    }

    pub fn bearers(&self) -> impl Iterator<Item = (&Name, &Arc<BearerConfig>)> {
        self.all(Kind::Bearer).keys().filter_map(|name| Some((name, self.bearer(name)?)))
    }

    pub fn calls(&self) -> impl Iterator<Item = (&Name, &Arc<CallConfig>)> {
        self.all(Kind::Call).keys().filter_map(|name| Some((name, self.call(name)?)))
    }

    pub fn bearer(&self, name: &str) -> Option<&Arc<BearerConfig>> {
        match self.all(Kind::Bearer).get(name)? {
            Object::Bearer(bearer) => Some(bearer),
            _ => None,
        }
    }

    pub fn call(&self, name: &str) -> Option<&Arc<CallConfig>> {
        match self.all(Kind::Call).get(name)? {
            Object::Call(call) => Some(call),
            _ => None,
        }
    }

    pub fn bearers_in(&self, area: &Name) -> impl Iterator<Item = &Arc<BearerConfig>> {
        let entries = self.area_bearers.range((area.clone(), Name::from(""))..);
        entries.take_while(move |entry| entry.0 == *area).filter_map(|entry| self.bearer(&entry.1))
    }

    /// What to tell whoever made a call that has an area with no bearer.
    pub fn warning_for(&self, name: &Name, call: &CallConfig) -> Option<String> {
        let area = call.areas.iter().find(|area| self.bearers_in(area).next().is_none())?;
        Some(format!(
            "no bearer serves area {area:?}; call {name:?} stays on unicast there until one does"
        ))
    }

    /// The same for the first such call.
    pub fn warning(&self) -> Option<String> {
        self.calls().find_map(|(name, call)| self.warning_for(name, call))
    }

    /// Whether some call listens on this port, at any address.
    pub fn has_port(&self, port: u16) -> bool {
        let first = Claim::Route { port, address: Ipv4Addr::UNSPECIFIED.into(), from: Sender::Any };
        let next = self.claims.range(first..).next();
        matches!(next, Some((Claim::Route { port: claimed, .. }, _)) if *claimed == port)
    }

    /// The call that listens on exactly this address, with exactly this `from`.
    pub(super) fn call_on(&self, listen: SocketAddr, from: Sender) -> Option<&Name> {
        self.claims.get(&Claim::Route { port: listen.port(), address: listen.ip(), from })
    }

    fn users_of(&self, key: &Name) -> impl Iterator<Item = (Kind, &Name)> {
        let users = self.key_users.range((key.clone(), Kind::Key, Name::from(""))..);
        users.take_while(move |(used, ..)| used == key).map(|(_, kind, user)| (*kind, user))
    }

    /// Whether `object` may be created or replaced.
    pub fn check_put(&self, name: &Name, object: &Object) -> Result<(), Problem> {
        validate::name("", name)?;
        let (kind, existing) = (object.kind(), self.all(object.kind()));
        let limit = [limits::KEYS, limits::BEARERS, limits::CALLS][kind as usize];
        if existing.len() >= limit && !existing.contains_key(name) {
            return Err(Problem::conflict(
                "",
                format!("the limit is {limit} {}; remove some", kind.plural()),
            ));
        }
        self.check_alone(object)?;
        if let Object::Call(call) = object {
            call.sockets().try_for_each(|(field, at)| self.check_wildcard(name, field, at))?;
            self.check_for_loop(name, call)?;
        }
        if let Object::Bearer(bearer) = object
            && let Some(mb2c) = bearer.mb2c.as_ref().filter(|it| !self.mb2c.contains_key(*it))
        {
            let remedy = nearest_or(mb2c, &self.mb2c, "add it there first");
            let message = format!("the file has no [mb2c] table named {mb2c:?}; {remedy}");
            return Err(Problem::new("mb2c", message));
        }
        let keys = self.all(Kind::Key);
        if let Some((member, field, key)) =
            object.keys().into_iter().find(|used| !keys.contains_key(used.2))
        {
            let remedy = nearest_or(key, keys, "define it first");
            let problem = Problem::new(field, format!("there is no key named {key:?}; {remedy}"));
            return Err(match member {
                Some(member) => problem.within(&["members", member]),
                None => problem,
            });
        }
        object.claims().iter().try_for_each(|(field, claim)| match self.claims.get(claim) {
            Some(owner) if owner != name => Err(Problem::conflict(field, claim.clash(owner))),
            _ => Ok(()),
        })
    }

    /// Whether `object` is valid by itself.
    pub fn check_alone(&self, object: &Object) -> Result<(), Problem> {
        match object {
            Object::Key(key) => key.validate(),
            Object::Bearer(bearer) => bearer.validate(),
            Object::Call(call) => call.validate(self.live),
        }
    }

    /// Whether the keys that it names are here, those of its members aside.
    pub fn has_keys_of(&self, object: &Object) -> bool {
        let is_here = |key| self.all(Kind::Key).contains_key(key);
        object.keys().into_iter().all(|(member, _, key)| member.is_some() || is_here(key))
    }

    /// A port cannot be open on all addresses and on one of them as well.
    fn check_wildcard(&self, name: &Name, field: &str, at: SocketAddr) -> Result<(), Problem> {
        let on = |address| Claim::Route { port: at.port(), address, from: Sender::Any };
        let others = |range: std::collections::btree_map::Range<'_, Claim, Name>| {
            range
                .filter(|(_, owner)| *owner != name)
                .map(|(claim, owner)| (claim.clone(), owner.clone()))
                .next()
        };
        // With no clash so far, a port that has a wildcard address has no other.
        match others(self.claims.range(on(Ipv4Addr::UNSPECIFIED.into())..)) {
            Some((Claim::Route { port, address, .. }, owner))
                if self.live
                    && port == at.port()
                    && address != at.ip()
                    && (address.is_unspecified() || at.ip().is_unspecified()) =>
            {
                let remedy = format!(
                    "call {owner:?} has this port on {address}; use the same address or another port"
                );
                Err(Problem::conflict(field, remedy))
            }
            _ => Ok(()),
        }
    }

    pub fn check_remove(&self, kind: Kind, name: &Name) -> Result<(), Problem> {
        match self.users_of(name).next().filter(|_| kind == Kind::Key) {
            Some((kind, user)) => Err(Problem::conflict(
                "",
                format!("{} {user:?} uses this key; change that first", kind.singular()),
            )),
            None => Ok(()),
        }
    }

    pub fn put(&mut self, name: Name, object: Object) -> Result<(), Problem> {
        self.check_put(&name, &object)?;
        self.commit(Change::Put(name, object));
        Ok(())
    }

    /// Rebuilds the trees with full nodes. Inserting in order leaves them half empty.
    pub fn compact(&mut self) {
        fn rebuild<T: Default + IntoIterator + FromIterator<T::Item>>(tree: &mut T) {
            *tree = std::mem::take(tree).into_iter().collect();
        }
        self.objects.iter_mut().for_each(rebuild);
        rebuild(&mut self.claims);
        rebuild(&mut self.key_users);
    }

    /// Makes a change that has been checked.
    pub fn commit(&mut self, change: Change) {
        match change {
            Change::Put(name, object) => {
                let kind = object.kind();
                self.commit(Change::Remove(kind, name.clone()));
                self.claims
                    .extend(object.claims().into_iter().map(|(_, claim)| (claim, name.clone())));
                self.key_users.extend(
                    object.keys().into_iter().map(|used| (used.2.clone(), kind, name.clone())),
                );
                if let Object::Bearer(bearer) = &object {
                    self.area_bearers.insert((bearer.area.clone(), name.clone()));
                }
                self.objects[kind as usize].insert(name, object);
            }
            Change::Remove(kind, name) => {
                let Some(object) = self.objects[kind as usize].remove(&name) else { return };
                for (_, claim) in object.claims() {
                    self.claims.remove(&claim);
                }
                if let Object::Bearer(bearer) = &object {
                    self.area_bearers.remove(&(bearer.area.clone(), name.clone()));
                }
                for (.., key) in object.keys() {
                    self.key_users.remove(&(key.clone(), kind, name.clone()));
                }
            }
        }
    }

    /// Makes changes that have been checked together. One may take what another gives up.
    pub fn commit_all(&mut self, changes: &[Change]) {
        for change in changes {
            let (kind, name) = change.subject();
            self.commit(Change::Remove(kind, name.clone()));
        }
        changes.iter().for_each(|change| self.commit(change.clone()));
    }

    /// `changes`, each to another object, in the order of [`Self::changes_to`], and for each key a
    /// fresh `Put` of whatever else uses it.
    pub fn with_consequences(&self, mut changes: Vec<Change>) -> Vec<Change> {
        let changed: BTreeSet<_> = changes.iter().map(Change::subject).collect();
        let keys = changed.iter().filter(|subject| subject.0 == Kind::Key);
        let users: BTreeSet<_> = keys.flat_map(|(_, key)| self.users_of(key)).collect();
        let put =
            |&(kind, user): &(Kind, &Name)| Change::Put(user.clone(), self.all(kind)[user].clone());
        let consequences: Vec<_> = users.difference(&changed).map(put).collect();
        changes.extend(consequences);
        changes.sort_by_key(|change| match change {
            Change::Remove(Kind::Call, _) => 0,
            Change::Put(_, object) => 1 + object.kind() as usize,
            Change::Remove(Kind::Bearer, _) => 4,
            Change::Remove(Kind::Key, _) => 5,
        });
        changes
    }

    /// What turns this catalog into `next`. Calls leave first, which frees their groups, and
    /// bearers last, so that their conversations can move to new ones.
    pub fn changes_to(&self, next: &Self) -> Vec<Change> {
        let gone = |kind| {
            let names =
                self.all(kind).keys().filter(move |name| !next.all(kind).contains_key(*name));
            names.map(move |name| Change::Remove(kind, name.clone()))
        };
        let differs = |kind, name: &Name| self.all(kind).get(name) != next.all(kind).get(name);
        let put = |kind| {
            let stale = move |(name, object): &(&Name, &Object)| {
                differs(kind, name) || object.keys().iter().any(|used| differs(Kind::Key, used.2))
            };
            next.all(kind)
                .iter()
                .filter(stale)
                .map(|(name, object)| Change::Put(name.clone(), object.clone()))
        };
        let puts = Kind::ALL.into_iter().flat_map(put);
        gone(Kind::Call).chain(puts).chain(gone(Kind::Bearer)).chain(gone(Kind::Key)).collect()
    }
}
