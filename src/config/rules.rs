//! Validation of the rules that involve several objects of a catalog.

use super::error::suggest;
use super::object::{Claim, Kind, Object};
use super::values::{Name, Sender};
use super::{CallConfig, Catalog, MemberConfig, Problem, differences, limits, validate};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

/// To suggest a correction, an unknown key name is compared with this many names on each side of it in sorted order.
const NEIGHBOURS_TO_COMPARE: usize = 500;

/// The members of a call that need to be validated.
pub(super) type MembersToCheck<'a> = [(&'a Name, &'a MemberConfig)];

/// Returns a suggestion of the known name that is most similar to `unknown`, or `remedy` if none is similar.
fn nearest_or<'a>(unknown: &str, known: impl Iterator<Item = &'a Name>, remedy: &str) -> String {
    let nearest = suggest(unknown, known.map(|name| &**name));
    nearest.map_or(remedy.into(), |nearest| format!("did you mean {nearest:?}?"))
}

impl Catalog {
    /// Checks that `object` may be created or replaced.
    pub fn check_put(&self, name: &Name, object: &Object) -> Result<(), Problem> {
        validate::name("", name)?;
        let kind = object.kind();
        let limit = [limits::KEYS, limits::BEARERS, limits::CALLS][kind as usize];
        if self.all(kind).len() >= limit && !self.all(kind).contains_key(name) {
            let remedy = format!("the limit is {limit} {}; remove some", kind.plural());
            return Err(Problem::conflict("", remedy));
        }
        self.check_alone(object)?;
        let mut members = Vec::new();
        if let Object::Call(call) = object {
            members = self.members_to_check(name, call);
            call.validate_members(&members)?;
            call.sockets().try_for_each(|(field, at)| self.check_wildcard(name, field, at))?;
            self.check_for_loop(name, call, &members)?;
        }
        if let Object::Bearer(bearer) = object
            && let Some(link) = bearer.link().filter(|link| !self.links().contains_key(link))
        {
            let tables = self.links().keys().filter(|table| table.protocol == link.protocol);
            let names = tables.map(|table| &table.name);
            let remedy = nearest_or(&link.name, names, "add the table to the file first");
            let key = link.protocol.key();
            let message = format!("the file has no [{key}] table named {:?}; {remedy}", link.name);
            return Err(Problem::new(key, message));
        }
        object.keys().try_for_each(|(field, key)| self.require_key(field, key))?;
        for (member, config) in members {
            if let Some(key) = &config.floor_key {
                self.require_key("floor_key", key)
                    .map_err(|problem| problem.within(&["members", member]))?;
            }
        }
        for (field, claim) in object.claims() {
            if let Some(owner) = self.indexes.claims.get(&claim)
                && owner != name
            {
                return Err(Problem::conflict(field, claim.conflict_message(owner)));
            }
        }
        Ok(())
    }

    /// Returns the members to validate. If only a call's members change, the unchanged ones have been validated
    /// already.
    fn members_to_check<'a>(
        &'a self,
        name: &Name,
        call: &'a CallConfig,
    ) -> Vec<(&'a Name, &'a MemberConfig)> {
        match self.call(name).filter(|old| call.has_same_settings(old)) {
            Some(old) => differences(&old.members, &call.members)
                .filter_map(|member| Some((member.key, &**member.new?)))
                .collect(),
            None => call.members.iter().map(|(name, config)| (name, &**config)).collect(),
        }
    }

    /// Checks that `name` is valid for a member of a call.
    pub fn check_member_name(name: &str) -> Result<(), Problem> {
        validate::name("", name).map_err(|problem| problem.within(&["members", name]))
    }

    pub fn check_user_id(user: &str) -> Result<(), Problem> {
        validate::name("user", user)
    }

    /// Checks that `object` is valid by itself. A call's members are not checked.
    pub fn check_alone(&self, object: &Object) -> Result<(), Problem> {
        match object {
            Object::Key(key) => key.validate(),
            Object::Bearer(bearer) => bearer.validate(),
            Object::Call(call) => call.validate(self.live),
        }
    }

    fn require_key(&self, field: &str, key: &Name) -> Result<(), Problem> {
        let keys = self.all(Kind::Key);
        if keys.contains_key(key) {
            return Ok(());
        }
        let before = keys.range::<_, Name>(..key).rev().take(NEIGHBOURS_TO_COMPARE);
        let after = keys.range::<_, Name>(key..).take(NEIGHBOURS_TO_COMPARE);
        let remedy = nearest_or(key, before.chain(after).map(|(name, _)| name), "define it first");
        Err(Problem::new(field, format!("there is no key named {key:?}; {remedy}")))
    }

    /// Whether the catalog has every key that an object refers to. The keys of a call's members are not checked.
    pub fn has_keys_of(&self, object: &Object) -> bool {
        object.keys().all(|(_, key)| self.all(Kind::Key).contains_key(key))
    }

    /// The other calls that listen on a port, each with its address.
    fn others_on_port(&self, name: &Name, port: u16) -> impl Iterator<Item = (&Name, IpAddr)> {
        // Claims are sorted by port first, and no claim on this port sorts before this one.
        let first = Claim::Route { port, address: Ipv4Addr::UNSPECIFIED.into(), from: Sender::Any };
        let routes = self.indexes.claims.range(first..).map_while(move |entry| match entry {
            (Claim::Route { port: claimed, address, .. }, owner) if *claimed == port => {
                Some((owner, *address))
            }
            _ => None,
        });
        routes.filter(move |(owner, _)| *owner != name)
    }

    /// Returns another call whose use of the port conflicts with `at`. A port cannot be bound both on the wildcard
    /// address and on a specific address.
    fn wildcard_conflict(&self, name: &Name, at: SocketAddr) -> Option<(&Name, IpAddr)> {
        // The catalog has no conflicts yet, so a port with a wildcard address has no other address. Checking the first
        // call is enough.
        self.others_on_port(name, at.port()).next().filter(|(_, address)| {
            let has_wildcard = address.is_unspecified() || at.ip().is_unspecified();
            self.live && *address != at.ip() && has_wildcard
        })
    }

    fn check_wildcard(&self, name: &Name, field: &str, at: SocketAddr) -> Result<(), Problem> {
        let Some((owner, address)) = self.wildcard_conflict(name, at) else { return Ok(()) };
        let remedy = format!(
            "call {owner:?} has this port on {address}; use the same address or another port"
        );
        Err(Problem::conflict(field, remedy))
    }

    /// Returns the other objects of the same kind that hold a port, group or TMGI that `object` needs.
    pub fn conflicts_of(&self, name: &Name, object: &Object) -> Vec<Name> {
        let claims = object.claims();
        let owners = claims.iter().filter_map(|(_, claim)| self.indexes.claims.get(claim));
        let mut conflicts: Vec<_> = owners.filter(|owner| *owner != name).cloned().collect();
        for (_, at) in object.as_call().into_iter().flat_map(|call| call.sockets()) {
            if self.wildcard_conflict(name, at).is_some() {
                conflicts
                    .extend(self.others_on_port(name, at.port()).map(|(owner, _)| owner.clone()));
            }
        }
        conflicts
    }

    /// Checks that an object may be removed. Only a key that is still in use may not.
    pub fn check_remove(&self, kind: Kind, name: &Name) -> Result<(), Problem> {
        if kind != Kind::Key {
            return Ok(());
        }
        let Some((user_kind, user)) = self.users_of_key(name).next() else { return Ok(()) };
        let what = user_kind.singular();
        let remedy = format!("{what} {user:?} uses this key; change or remove the {what} first");
        Err(Problem::conflict("", remedy))
    }
}
