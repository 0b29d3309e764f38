//! The rows that hold the API's acknowledged changes, the listening status of members and users,
//! and the ports chosen for calls.
//!
//! In a row's key, an empty member name refers to the object itself.

use super::Batch;
use super::rows::{RowKey, Rows, Table};
use crate::config::{Kind, Name};
use crate::store_error::StoreError;
use serde_json::{Value, json};

// The names of the `FileEdit` variants in a row's key.
const HIDDEN: &str = "hidden";
const FIELDS: &str = "fields";
const MEMBER: &str = "member";

/// A change that the API has made to an object from the configuration file. A start or a
/// configuration reload discards the change. A take-over or a failover keeps the change, as long as
/// the file's definition of the object is unchanged.
///
/// The row's key is `[collection, name, variant, member]`, where `member` is empty except for
/// `Member`. Its value is the JSON array `[digest, fields]`. `digest` is a hash of the object's
/// definition in the file, and `fields` has the new values or is `null`.
pub(crate) enum FileEdit {
    /// The object was replaced or deleted, so the file's definition is ignored.
    Hidden,
    /// New values for all of the object's fields except its members.
    Fields(Value),
    /// A member's new definition, or `None` if the member was deleted.
    Member(Name, Option<Value>),
}

/// The object, or the member of a call, that a row is about.
pub(crate) struct Subject {
    pub kind: Kind,
    pub name: Name,
    pub member: Option<Name>,
}

impl Subject {
    /// Returns `None` for a row that does not belong to an object.
    pub fn of(table: Table, key: &[&str]) -> Option<Self> {
        let (kind, name, member) = match (table, key) {
            (Table::Objects, &[collection, name, member])
            | (Table::FileEdits, &[collection, name, _, member]) => {
                (Kind::of_collection(collection)?, name, member)
            }
            (Table::ListeningStatus, &[call, member]) => (Kind::Call, call, member),
            (Table::Ports, &[call]) => (Kind::Call, call, ""),
            _ => return None,
        };
        Some(Self { kind, name: name.into(), member: (!member.is_empty()).then(|| member.into()) })
    }

    pub fn of_key(key: &RowKey) -> Option<Self> {
        Self::of(key.table(), &key.parts())
    }
}

/// Returns the JSON that is stored for an object or a member. A call's members have rows of their
/// own.
///
/// Version 0.1.0 refuses a row with a field that it does not know, and may be the standby during an
/// upgrade. The fields that were added since are therefore left out while they have their defaults.
fn stored_form(value: &Value) -> Value {
    let is_stored = |(field, value): &(&String, &Value)| match field.as_str() {
        "members" => false,
        "floor_unicast" => **value != false,
        "min_listeners" => **value != 0,
        "session_id" | "mbsmf" => !value.is_null(),
        "tracking_areas" | "cells" => **value != json!([]),
        "mbs_mode" => **value != "broadcast",
        "urgency" => **value != "normal",
        _ => true,
    };
    let fields = value.as_object().into_iter().flatten().filter(is_stored);
    fields.map(|(field, value)| (field, value.clone())).collect()
}

impl Batch {
    /// Calls `visit` with the subject of each row in a table.
    pub fn for_each_subject(
        &self,
        table: Table,
        mut visit: impl FnMut(Subject),
    ) -> Result<(), StoreError> {
        self.scan(table, &[], &mut |key, _| {
            let subject = Subject::of(table, key)?;
            visit(subject);
            Some(())
        })
    }

    /// Returns the JSON of one member. If `member` is empty, returns the JSON of the object itself,
    /// without its members.
    pub fn object(
        &self,
        kind: Kind,
        name: &str,
        member: &str,
    ) -> Result<Option<Value>, StoreError> {
        let mut found = None;
        self.scan(Table::Objects, &[kind.plural(), name, member], &mut |_, json| {
            found = Some(serde_json::from_str(json).ok()?);
            Some(())
        })?;
        Ok(found)
    }

    /// Calls `visit` with the name and JSON of each stored member of a call, or of just the member
    /// `only`.
    pub fn for_each_member(
        &self,
        call: &str,
        only: Option<&str>,
        mut visit: impl FnMut(&str, Value),
    ) -> Result<(), StoreError> {
        let prefix: Vec<_> = [Kind::Call.plural(), call].into_iter().chain(only).collect();
        self.scan(Table::Objects, &prefix, &mut |key, json| {
            let &[_, _, member] = key else { return None };
            if !member.is_empty() {
                let value = serde_json::from_str(json).ok()?;
                visit(member, value);
            }
            Some(())
        })
    }

    /// Stores the JSON of one member, or of the object itself if `member` is empty. A `value` of
    /// `None` removes the row.
    pub fn set_object(&mut self, kind: Kind, name: &str, member: &str, value: Option<&Value>) {
        let json = value.map(|value| stored_form(value).to_string());
        self.set(Table::Objects, &[kind.plural(), name, member], json);
    }

    /// Removes an object, with its members and their listening status.
    pub fn remove_object(&mut self, kind: Kind, name: &str) -> Result<(), StoreError> {
        self.remove_under(Table::Objects, &[kind.plural(), name])?;
        if kind == Kind::Call {
            self.remove_under(Table::ListeningStatus, &[name])?;
        }
        Ok(())
    }

    /// Returns an object's edits, each with the digest that the object's definition in the file had
    /// when the edit was made. If `only` names a member, the edits of other members are left out.
    pub fn file_edits(
        &self,
        kind: Kind,
        name: &str,
        only: Option<&str>,
    ) -> Result<Vec<(u64, FileEdit)>, StoreError> {
        let mut edits = Vec::new();
        let mut read = |key: &[&str], json: &str| {
            let (digest, value): (u64, Option<Value>) = serde_json::from_str(json).ok()?;
            let edit = match *key {
                [_, _, HIDDEN, _] => FileEdit::Hidden,
                [_, _, FIELDS, _] => FileEdit::Fields(value?),
                [_, _, MEMBER, member] => FileEdit::Member(member.into(), value),
                _ => return None,
            };
            edits.push((digest, edit));
            Some(())
        };
        match only {
            None => self.scan(Table::FileEdits, &[kind.plural(), name], &mut read)?,
            Some(only) => {
                for (variant, member) in [(FIELDS, ""), (HIDDEN, ""), (MEMBER, only)] {
                    self.scan(
                        Table::FileEdits,
                        &[kind.plural(), name, variant, member],
                        &mut read,
                    )?;
                }
            }
        }
        Ok(edits)
    }

    pub fn add_file_edit(&mut self, kind: Kind, name: &str, digest: u64, edit: &FileEdit) {
        let (variant, member, value) = match edit {
            FileEdit::Hidden => (HIDDEN, "", None),
            FileEdit::Fields(value) => (FIELDS, "", Some(value)),
            FileEdit::Member(member, value) => (MEMBER, &**member, value.as_ref()),
        };
        let json = json!([digest, value.map(stored_form)]).to_string();
        self.set(Table::FileEdits, &[kind.plural(), name, variant, member], Some(json));
    }

    pub fn remove_file_edits(&mut self, kind: Kind, name: &str) -> Result<(), StoreError> {
        self.remove_under(Table::FileEdits, &[kind.plural(), name])
    }

    pub fn remove_member_edit(&mut self, call: &str, member: &str) {
        self.set(Table::FileEdits, &[Kind::Call.plural(), call, MEMBER, member], None);
    }

    /// Calls `visit` with the name and listening status, in JSON, of each member of a call, or of
    /// just the member `only`.
    pub fn for_each_listening_status(
        &self,
        call: &str,
        only: Option<&str>,
        mut visit: impl FnMut(&str, &str),
    ) -> Result<(), StoreError> {
        let prefix: Vec<_> = [call].into_iter().chain(only).collect();
        self.scan(Table::ListeningStatus, &prefix, &mut |key, json| {
            let &[_, member, ..] = key else { return None };
            visit(member, json);
            Some(())
        })
    }

    pub fn set_listening_status(&mut self, call: &str, member: &str, json: Option<String>) {
        self.set(Table::ListeningStatus, &[call, member], json);
    }

    /// Calls `visit` with the ID and JSON of each stored user, or of just the user `only`.
    pub fn for_each_user(
        &self,
        only: Option<&str>,
        mut visit: impl FnMut(&str, &str),
    ) -> Result<(), StoreError> {
        self.scan(Table::Users, only.as_slice(), &mut |key, json| {
            visit(key.first()?, json);
            Some(())
        })
    }

    pub fn set_user(&mut self, user: &str, json: Option<String>) {
        self.set(Table::Users, &[user], json);
    }

    /// Returns the ports that were chosen for a call's `listen` and `floor_listen`, with 0 where
    /// none was chosen.
    pub fn chosen_ports(&self, call: &str) -> Result<[u16; 2], StoreError> {
        let mut ports = [0; 2];
        self.scan(Table::Ports, &[call], &mut |_, json| {
            ports = serde_json::from_str(json).ok()?;
            Some(())
        })?;
        Ok(ports)
    }

    pub fn set_chosen_ports(&mut self, call: &str, ports: [u16; 2]) {
        self.set(Table::Ports, &[call], (ports != [0; 2]).then(|| format!("{ports:?}")));
    }
}
