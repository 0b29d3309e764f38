//! What the API has done to objects of the file. A start or a reload forgets it. A take-over and a
//! failover do not, for as long as the file says of that object what it said then.
//!
//! A key is the collection, the name, one of the three words below, and a member or nothing. A value
//! is the JSON of the table's digest, and the new fields or `null`.

use super::rows::{Step, Store, Table, key};
use super::write::{Write, without_members};
use crate::config::{FileDigests, Kind, Name};
use serde_json::Value;
use std::io;

const HIDDEN: &str = "hidden";
const FIELDS: &str = "fields";
const MEMBER: &str = "member";

pub(crate) struct FileEdit {
    pub kind: Kind,
    pub name: Name,
    /// Of the table that it was made on.
    pub digest: u64,
    pub edit: FileEditKind,
}

pub(crate) enum FileEditKind {
    /// It was put or removed, so only what is stored counts.
    Hidden,
    /// All but its members.
    Fields(Value),
    Member(Name, Option<Value>),
}

pub(super) fn forget(kind: Kind, name: &str) -> Step {
    Step::RemoveUnder(Table::FileEdits, key([kind.plural(), name]))
}

pub(super) fn add_steps(write: &Write, file: &FileDigests, steps: &mut Vec<Step>) {
    let (kind, name, word, member, value) = match write {
        Write::Object(kind, name, _) => (*kind, name, HIDDEN, "", None),
        Write::Amend(kind, name, None, value) => (*kind, name, FIELDS, "", Some(value)),
        Write::Amend(kind, name, Some(member), value) => {
            (*kind, name, MEMBER, &**member, Some(value))
        }
        Write::Member(call, member, value) => (Kind::Call, call, MEMBER, &**member, value.as_ref()),
        Write::Hearing(..) | Write::Ports(..) | Write::ForgetFileEdits(..) => return,
    };
    let Some(digest) = file.of(kind, name) else { return };
    steps.extend((word == HIDDEN).then(|| forget(kind, name)));
    let json = serde_json::json!([digest, value.map(without_members)]).to_string();
    steps.push(Step::Set(Table::FileEdits, key([kind.plural(), name, word, member]), json));
}

impl Store {
    pub fn file_edits(&self) -> io::Result<Vec<FileEdit>> {
        self.read(Table::FileEdits, |[collection, name, word, member], json| {
            let (digest, value): (u64, Option<Value>) = serde_json::from_str(&json).ok()?;
            let edit = match &*word {
                HIDDEN => FileEditKind::Hidden,
                FIELDS => FileEditKind::Fields(value?),
                MEMBER => FileEditKind::Member(member.into(), value),
                _ => return None,
            };
            Some(FileEdit {
                kind: Kind::of_collection(&collection)?,
                name: name.into(),
                digest,
                edit,
            })
        })
    }
}
