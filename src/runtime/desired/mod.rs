//! The desired state, which combines the configuration file, the stored rows and the API's edits. It does no I/O.
//!
//! An *object* is a key, a bearer or a call. The store has one *row* for each object, member, listening report and
//! user.
//!
//! `spec` works out what an object should be. `reconcile` then applies the object. If that fails, the object is *set
//! aside*: it stays wanted, but is not applied. Every change takes this path, whether it comes from the API, from a
//! reload or from another instance. A change is staged in a [`Draft`], so a refused change has no effect.

mod chosen_ports;
mod edits;
mod file;
mod kept_reports;
mod load;
mod reconcile;
mod reports;
mod set_aside;
mod shown;
mod spec;
#[cfg(test)]
mod tests;
mod users;

pub(crate) use edits::{Edit, Effect, Outcome};
pub(super) use file::File;
pub(super) use load::Outdated;
pub(super) use set_aside::{ObjectId, SetAside, Wanted};
pub(crate) use shown::ShownObject;
pub(crate) use users::UserStatus;

use super::Refusal;
use crate::config::{
    BearerConfig, CallConfig, Catalog, Change, Grant, KeyConfig, KeyFile, Kind, MemberConfig, Name,
    Object, Problem,
};
use crate::store::{Batch, RowChanges};
use crate::store_error::StoreError;
use crate::subchannel::Order;
use chosen_ports::ChosenPorts;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use users::Users;

/// The member name under which an object's own row is stored, as opposed to the rows of a call's members.
const OWN_ROW: &str = "";

/// One version of the desired state. Cloning it takes constant time.
#[derive(Clone, Default)]
pub(crate) struct Desired {
    pub(super) file: Arc<File>,
    /// The objects that are applied.
    pub catalog: Catalog,
    pub(super) set_aside: SetAside,
    chosen_ports: ChosenPorts,
    users: Users,
}

/// Why an object cannot be applied.
pub(super) struct ApplyError {
    pub problem: Problem,
    pub cause: Cause,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    /// Another program is using a port that the object names.
    PortTaken,
    /// The DNS lookup of the BM-SC's host name has not finished yet.
    LookupPending,
    Other,
}

impl From<Problem> for ApplyError {
    fn from(problem: Problem) -> Self {
        Self { problem, cause: Cause::Other }
    }
}

/// The external resources that objects need, behind a trait so that this module does no I/O.
pub(super) trait Resources {
    /// Returns the time in seconds since 1970.
    fn wall_clock_s(&self) -> u64;

    fn read_key_file(&mut self, file: &KeyFile) -> Result<KeyConfig, Problem>;

    /// Returns the keys in `changes` that cannot be used for sending, each with the reason.
    fn unusable_keys(&mut self, changes: &[Change]) -> Result<Vec<(Name, Problem)>, StoreError>;

    fn address_of(&mut self, host_name: &str) -> Result<SocketAddr, ApplyError>;

    fn grant_for(&mut self, name: &Name, bearer: &BearerConfig) -> Option<Arc<Grant>>;

    /// Tests whether `address` can be bound. Returns the port, which the kernel chooses if `address` has port 0, or
    /// `None` if the address is in use.
    fn try_port(&mut self, field: &str, address: SocketAddr) -> Result<Option<u16>, ApplyError>;

    /// Opens all the sockets that an object still needs, or none if one fails.
    fn open_sockets(&mut self, name: &Name, object: &Object) -> Result<(), ApplyError>;
}

/// The next desired state and its row changes, while a change is being staged.
pub(super) struct Draft<'a> {
    pub next: Desired,
    rows: Batch,
    resources: &'a mut dyn Resources,
    /// The commands for calls' conversations, such as Map and Unmap, each with the name of its call.
    conversation_commands: Vec<(Name, Order)>,
    /// The calls that were removed in this draft. Each keeps the ports that mb2u chose for it if the same draft adds it
    /// again.
    removed_calls: BTreeSet<Name>,
}

/// The result of a finished draft.
pub(super) struct Staged {
    pub next: Desired,
    pub rows: RowChanges,
    /// The commands for calls' conversations, which are carried out after the change has been applied.
    pub conversation_commands: Vec<(Name, Order)>,
}

impl<'a> Draft<'a> {
    pub fn new(current: &Desired, rows: Batch, resources: &'a mut dyn Resources) -> Self {
        let next = current.clone();
        Self {
            next,
            rows,
            resources,
            conversation_commands: Vec::new(),
            removed_calls: BTreeSet::new(),
        }
    }

    /// Ends the draft, and releases the chosen ports of the calls that it has removed.
    pub fn finish(mut self) -> Staged {
        for call in std::mem::take(&mut self.removed_calls) {
            if self.next.latest_call(&call).is_none() {
                self.store_chosen_ports(&call, [0; 2]);
            }
        }
        Staged {
            next: self.next,
            rows: self.rows.changes,
            conversation_commands: self.conversation_commands,
        }
    }
}

impl Desired {
    pub fn get(&self, kind: Kind, name: &Name) -> Result<&Object, Refusal> {
        let object = self.catalog.all(kind).get(name);
        object.ok_or_else(|| {
            self.refusal_for_unapplied(&ObjectId::object(kind, name), kind.singular())
        })
    }

    pub fn call(&self, name: &Name) -> Result<&Arc<CallConfig>, Refusal> {
        let call = self.catalog.call(name);
        call.ok_or_else(|| self.refusal_for_unapplied(&ObjectId::object(Kind::Call, name), "call"))
    }

    pub fn bearer(&self, name: &Name) -> Result<&Arc<BearerConfig>, Refusal> {
        let bearer = self.catalog.bearer(name);
        bearer.ok_or_else(|| {
            self.refusal_for_unapplied(&ObjectId::object(Kind::Bearer, name), "bearer")
        })
    }

    pub fn member(&self, call: &Name, member: &Name) -> Result<&Arc<MemberConfig>, Refusal> {
        let config = self.call(call)?.members.get(member);
        config.ok_or_else(|| self.refusal_for_unapplied(&ObjectId::member(call, member), "member"))
    }

    /// Returns the refusal for an object that is not applied, which says whether it is set aside or does not exist.
    fn refusal_for_unapplied(&self, id: &ObjectId, what: &'static str) -> Refusal {
        let entry = self.set_aside.entries.get(id);
        match entry {
            Some(entry) => Refusal::SetAside(entry.problem.clone()),
            None => Refusal::NotFound(what, id.member.as_ref().unwrap_or(&id.name).clone()),
        }
    }

    /// Returns the set-aside version of a call if there is one, and otherwise the applied version.
    fn latest_call(&self, name: &Name) -> Option<&Arc<CallConfig>> {
        self.set_aside.object(Kind::Call, name).map_or(self.catalog.call(name), Object::as_call)
    }
}
