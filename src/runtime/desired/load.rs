//! Reconciles many objects at once: at a start, a reload or a retry, or when another instance has changed rows. To
//! *reconcile* an object is to apply it as the configuration file and the stored rows now define it.

use super::reconcile::any_member;
use super::spec::ObjectSpec;
use super::{Cause, Desired, Draft, ObjectId, Wanted};
use crate::config::{
    Catalog, Change, FileDigests, Kind, Name, Object, PortRange, Problem, differences,
};
use crate::store::{RowKey, Subject, Table};
use crate::store_error::StoreError;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// The objects and members that must be reconciled.
#[derive(Default)]
pub(in crate::runtime) struct Outdated {
    /// The names of the objects, indexed by kind.
    objects: [BTreeSet<Name>; 3],
    /// Pairs of call name and member name.
    members: BTreeSet<(Name, Name)>,
    /// The file's objects that the API has edited. The edits must be checked, because they may have been made under
    /// another version of the file.
    edited: BTreeSet<(Kind, Name)>,
    users: BTreeSet<Name>,
}

impl Outdated {
    pub fn add(&mut self, kind: Kind, name: &Name) {
        self.objects[kind as usize].insert(name.clone());
    }

    fn add_id(&mut self, id: &ObjectId) {
        match &id.member {
            Some(member) => {
                self.members.insert((id.name.clone(), member.clone()));
            }
            None => self.add(id.kind, &id.name),
        }
    }

    /// Adds the object, member or user that a row belongs to.
    pub fn add_row(&mut self, key: &RowKey) {
        if let (Table::Users, &[user]) = (key.table(), &key.parts()[..]) {
            self.users.insert(user.into());
        }
        let Some(Subject { kind, name, member }) = Subject::of_key(key) else { return };
        if key.table() == Table::FileEdits {
            self.edited.insert((kind, name.clone()));
        }
        self.add_id(&ObjectId { kind, name, member });
    }

    /// Adds the set-aside objects and members that might be applied now.
    pub fn add_retries(&mut self, desired: &Desired) {
        let has_key = |key: &Name| desired.catalog.all(Kind::Key).contains_key(key);
        for (id, entry) in &desired.set_aside.entries {
            let may_succeed = match &entry.wanted {
                Wanted::Object(object) => desired.catalog.has_keys_of(object),
                Wanted::Member(member) => member.floor_key.iter().all(has_key),
                Wanted::Invalid => false,
            };
            if may_succeed {
                self.add_id(id);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
            && self.users.is_empty()
            && self.objects.iter().all(BTreeSet::is_empty)
    }
}

/// The problems that were found while reconciling.
#[derive(Default)]
pub(in crate::runtime) struct Findings {
    /// The first error about a port that the configuration file names and another program is using.
    pub taken_port: Option<Problem>,
    /// The objects whose API edits were discarded, because they were made under a different version of the file.
    pub discarded_edits: Vec<(Kind, Name)>,
}

impl Desired {
    pub(in crate::runtime) fn new(ports: Option<PortRange>) -> Self {
        let mut desired = Self::default();
        desired.chosen_ports.range = ports;
        desired
    }
}

impl Draft<'_> {
    /// Loads the stored users, and adds every object that has a stored row to `outdated`.
    pub fn add_all_stored(&mut self, outdated: &mut Outdated) -> Result<(), StoreError> {
        self.load_users(None)?;
        for table in [Table::Objects, Table::ListeningStatus, Table::Ports] {
            self.rows
                .for_each_subject(table, |subject| outdated.add(subject.kind, &subject.name))?;
        }
        Ok(())
    }

    /// Switches to the next version of the file, and adds the affected objects to `outdated`. With `discards_edits`,
    /// the API's edits of the file's objects are discarded, so the file's definitions apply again.
    pub fn replace_file(
        &mut self,
        catalog: &Catalog,
        digests: FileDigests,
        discards_edits: bool,
        outdated: &mut Outdated,
    ) -> Result<(), StoreError> {
        let old = self.next.file.clone();
        let file = Arc::new(old.replaced_by(catalog, digests));
        for kind in Kind::ALL {
            for difference in differences(old.all(kind), file.all(kind)) {
                outdated.add(kind, difference.key);
            }
        }
        // A key file may have changed even if the configuration has not, so each one is read again.
        for (name, _) in catalog.keys().filter(|(_, key)| key.unread.is_some()) {
            outdated.add(Kind::Key, name);
        }
        if old.tables.links() != file.tables.links() {
            for (name, _) in
                self.next.catalog.bearers().filter(|(_, bearer)| bearer.link().is_some())
            {
                outdated.add(Kind::Bearer, name);
            }
        }
        for id in self.next.set_aside.entries.keys() {
            outdated.add(id.kind, &id.name);
        }
        let mut edited = BTreeSet::new();
        self.rows.for_each_subject(Table::FileEdits, |subject| {
            edited.insert((subject.kind, subject.name));
        })?;
        for (kind, name) in edited {
            outdated.add(kind, &name);
            if discards_edits {
                self.rows.remove_file_edits(kind, &name)?;
            } else {
                outdated.edited.insert((kind, name));
            }
        }
        self.next.catalog.adopt_tables(&file.tables);
        self.next.file = file;
        Ok(())
    }

    /// Opens the sockets of the calls that were applied while the ports were closed. A call whose sockets cannot be
    /// opened is reconciled again, and is set aside if it still fails.
    pub fn open_all_ports(&mut self) -> Result<Findings, StoreError> {
        let mut failed = Outdated::default();
        for (name, call) in self.next.catalog.all(Kind::Call) {
            if self.resources.open_sockets(name, call).is_err() {
                failed.add(Kind::Call, name);
            }
        }
        self.reconcile_all(failed)
    }

    /// Reconciles everything in `outdated`, in dependency order: users, keys, bearers, calls, and then single members.
    pub fn reconcile_all(&mut self, outdated: Outdated) -> Result<Findings, StoreError> {
        let Outdated { mut objects, members, edited, users } = outdated;
        for user in &users {
            self.load_users(Some(user))?;
        }
        let mut findings = Findings::default();
        for (kind, name) in edited {
            let edits = self.rows.file_edits(kind, &name, None)?;
            let are_current = edits
                .iter()
                .all(|(digest, _)| self.next.file.digests.matches(kind, &name, *digest));
            if !are_current {
                self.rows.remove_file_edits(kind, &name)?;
                findings.discarded_edits.push((kind, name));
            }
        }
        let before = self.next.catalog.clone();
        for kind in Kind::ALL {
            self.reconcile_kind(kind, &objects[kind as usize], &before, &mut findings)?;
            if kind == Kind::Key {
                self.set_aside_unusable_keys(&before)?;
                self.recheck_users_of_removed_keys(&before, &mut objects);
            }
        }
        for (call, member) in members {
            if !objects[Kind::Call as usize].contains(&call) {
                self.reconcile_member(&call, &member)?;
            }
        }
        Ok(findings)
    }

    /// Reconciles the named objects of one kind. The file's objects are applied first, and win any conflict with an
    /// object from the API. Calls that need a new port come last, so that mb2u does not choose a port that another call
    /// names.
    fn reconcile_kind(
        &mut self,
        kind: Kind,
        names: &BTreeSet<Name>,
        before: &Catalog,
        findings: &mut Findings,
    ) -> Result<(), StoreError> {
        for name in names {
            self.next.catalog.release_claims(kind, name);
            if kind == Kind::Call {
                self.next.chosen_ports.set(name, self.rows.chosen_ports(name)?);
            }
        }
        let file = self.next.file.clone();
        let (from_file, stored): (Vec<_>, Vec<_>) =
            names.iter().cloned().partition(|name| file.has(kind, name));
        let mut displaced = BTreeSet::new();
        let mut needing_ports = BTreeMap::new();
        for name in from_file {
            let spec = self.spec_of(kind, &name)?;
            if let Ok(Some(object)) = &spec.object {
                for conflicting in self.next.catalog.conflicts_of(&name, object) {
                    if !file.has(kind, &conflicting) {
                        self.next.catalog.release_claims(kind, &conflicting);
                        displaced.insert(conflicting);
                    }
                }
            }
            let deferred = self.reconcile_or_defer(kind, name, spec, before, findings);
            needing_ports.extend(deferred);
        }
        for name in displaced.into_iter().chain(stored) {
            let spec = self.spec_of(kind, &name)?;
            let deferred = self.reconcile_or_defer(kind, name, spec, before, findings);
            needing_ports.extend(deferred);
        }
        for (name, spec) in needing_ports {
            self.reconcile((kind, &name), spec, before.all(kind).get(&name).cloned(), &any_member);
        }
        Ok(())
    }

    /// Reconciles one object, unless it is a call that needs a new port. Such a call is returned, to be reconciled
    /// later.
    fn reconcile_or_defer(
        &mut self,
        kind: Kind,
        name: Name,
        spec: ObjectSpec,
        before: &Catalog,
        findings: &mut Findings,
    ) -> Option<(Name, ObjectSpec)> {
        if let Ok(Some(Object::Call(call))) = &spec.object
            && self.next.chosen_ports.needs_new_port(&name, call)
        {
            return Some((name, spec));
        }
        let previous = before.all(kind).get(&name).cloned();
        let failure = self.reconcile((kind, &name), spec, previous, &any_member);
        if let Some(error) = failure
            && error.cause == Cause::PortTaken
            && self.next.file.has(kind, &name)
        {
            findings.taken_port.get_or_insert(error.problem.within(&[kind.plural(), &name]));
        }
        None
    }

    fn set_aside_unusable_keys(&mut self, before: &Catalog) -> Result<(), StoreError> {
        let changed_keys = before.differences(&self.next.catalog, Kind::Key);
        let puts: Vec<_> = changed_keys
            .filter_map(|difference| {
                difference.new.map(|key| Change::Put(difference.key.clone(), key.clone()))
            })
            .collect();
        for (name, problem) in self.resources.unusable_keys(&puts)? {
            let object = self.next.catalog.all(Kind::Key)[&name].clone();
            self.set_aside(&name, object, problem, before.all(Kind::Key).get(&name).cloned());
        }
        Ok(())
    }

    /// Takes each bearer or call that uses a removed key out of the catalog, and adds it to `objects`. It is then
    /// checked again in full, including a call's members.
    fn recheck_users_of_removed_keys(
        &mut self,
        before: &Catalog,
        objects: &mut [BTreeSet<Name>; 3],
    ) {
        let after = self.next.catalog.clone();
        for removed in before.differences(&after, Kind::Key).filter(|key| key.new.is_none()) {
            for (kind, user) in before.users_of_key(removed.key) {
                self.next.catalog.remove(kind, user);
                objects[kind as usize].insert(user.clone());
            }
        }
    }
}
