//! The keys, bearers and calls in force, and the rules between them.

use super::error::{from_value, suggest};
use super::model::{BearerConfig, CallConfig, KeyConfig};
use super::values::{Compression, Hex, Name, Sender};
use super::{Problem, limits, validate};
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

/// In the order in which they depend on each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Key,
    Bearer,
    Call,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Key, Self::Bearer, Self::Call];

    pub fn plural(self) -> &'static str {
        ["keys", "bearers", "calls"][self as usize]
    }

    pub fn singular(self) -> &'static str {
        self.plural().trim_end_matches('s')
    }
}

#[derive(Clone, PartialEq, Serialize)]
#[serde(untagged)]
pub(crate) enum Object {
    Key(Arc<KeyConfig>),
    Bearer(Arc<BearerConfig>),
    Call(Arc<CallConfig>),
}

/// Something that only one object may have.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    Route { port: u16, address: IpAddr, from: Sender },
    Group { area: Name, group: Name },
    Tmgi { area: Name, tmgi: Hex },
    RohcChannel(SocketAddr),
}

impl Claim {
    fn clash(&self, owner: &str) -> String {
        match self {
            Self::Route { .. } => format!(
                "call {owner:?} has this port and sender; change the port, or give them different `from`"
            ),
            Self::Group { area, .. } => format!(
                "call {owner:?} has this group in area {area:?}, and handsets could not tell them apart"
            ),
            Self::Tmgi { area, .. } => {
                format!("bearer {owner:?} has this TMGI in area {area:?}; give each its own")
            }
            Self::RohcChannel(_) => format!(
                "bearer {owner:?} sends there, and their CIDs would clash; give each its own port"
            ),
        }
    }
}

impl Object {
    pub fn parse(kind: Kind, value: &serde_json::Value) -> Result<Self, Problem> {
        match kind {
            Kind::Key => from_value(value).map(Self::Key),
            Kind::Bearer => from_value(value).map(Self::Bearer),
            Kind::Call => from_value(value).map(Self::Call),
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Key(_) => Kind::Key,
            Self::Bearer(_) => Kind::Bearer,
            Self::Call(_) => Kind::Call,
        }
    }

    /// The keys that it names, each with the member and the field that names it.
    fn keys(&self) -> Vec<(Option<&Name>, &'static str, &Name)> {
        let fields = match self {
            Self::Key(_) => vec![],
            Self::Bearer(bearer) => vec![(None, "control_key", &bearer.control_key)],
            Self::Call(call) => {
                let own = [
                    (None, "media_key", &call.media_key),
                    (None, "floor_key_in", &call.floor_key_in),
                    (None, "floor_key_out", &call.floor_key_out),
                ];
                let members = call.members.iter();
                own.into_iter()
                    .chain(
                        members.map(|(name, member)| (Some(name), "floor_key", &member.floor_key)),
                    )
                    .collect()
            }
        };
        fields
            .into_iter()
            .filter_map(|(member, field, key)| Some((member, field, key.as_ref()?)))
            .collect()
    }

    fn claims(&self) -> Vec<(&'static str, Claim)> {
        match self {
            Self::Key(_) => vec![],
            Self::Bearer(bearer) => {
                let tmgi = Claim::Tmgi { area: bearer.area.clone(), tmgi: bearer.tmgi.clone() };
                let bmsc = bearer.bmsc.known_address();
                let channel = bmsc.filter(|_| bearer.compression == Compression::Rohc);
                let channel = channel.map(|bmsc| ("bmsc", Claim::RohcChannel(bmsc)));
                [("tmgi", tmgi)].into_iter().chain(channel).collect()
            }
            Self::Call(call) => {
                let route = |(field, at, from): (_, SocketAddr, _)| {
                    (field, Claim::Route { port: at.port(), address: at.ip(), from })
                };
                let group = |area: &Name| {
                    ("group", Claim::Group { area: area.clone(), group: call.group.clone() })
                };
                call.ports().map(route).chain(call.areas.iter().map(group)).collect()
            }
        }
    }
}

/// A step from one valid catalog toward another.
#[derive(Clone)]
pub(crate) enum Change {
    Put(Name, Object),
    Remove(Kind, Name),
}

#[derive(Clone, Default)]
pub(crate) struct Catalog {
    objects: [BTreeMap<Name, Object>; 3],
    claims: BTreeMap<Claim, Name>,
    /// A key, and an object that names it.
    key_users: BTreeSet<(Name, Kind, Name)>,
    live: bool,
}

impl Catalog {
    pub fn new(live: bool) -> Self {
        Self { live, ..Self::default() }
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
        }
        let keys = self.all(Kind::Key);
        if let Some((member, field, key)) =
            object.keys().into_iter().find(|used| !keys.contains_key(used.2))
        {
            let remedy = match suggest(key, keys.keys().map(|name| &**name)) {
                Some(nearest) => format!("did you mean {nearest:?}?"),
                None => "define it first".into(),
            };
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
                self.objects[kind as usize].insert(name, object);
            }
            Change::Remove(kind, name) => {
                let Some(object) = self.objects[kind as usize].remove(&name) else { return };
                for (_, claim) in object.claims() {
                    self.claims.remove(&claim);
                }
                for (.., key) in object.keys() {
                    self.key_users.remove(&(key.clone(), kind, name.clone()));
                }
            }
        }
    }

    /// `change`, and for a key, a fresh `Put` of everything that uses it.
    pub fn with_consequences(&self, change: Change) -> Vec<Change> {
        let mut changes = vec![change.clone()];
        if let Change::Put(key, Object::Key(_)) = &change {
            let put = |(kind, user): (Kind, &Name)| {
                Change::Put(user.clone(), self.all(kind)[user].clone())
            };
            changes.extend(self.users_of(key).map(put));
        }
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
