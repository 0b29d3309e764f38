//! What the API has acknowledged, the ports chosen for calls, and the addresses that host names
//! last had.

use super::file_edits;
use super::rows::{Step, Store, Table, key};
use super::write::{Write, without_members};
use crate::config::{FileDigests, Kind, Name};
use serde_json::Value;
use std::io;
use std::net::SocketAddr;

/// One stored object, or one member of a call.
pub(crate) struct StoredObject {
    pub kind: Kind,
    pub name: Name,
    pub member: Option<Name>,
    pub value: Value,
}

impl Write {
    fn add_steps(&self, steps: &mut Vec<Step>) {
        let set = |parts, value: Option<&Value>| {
            let json = value.map(|value| without_members(value).to_string());
            Step::set_or_remove(Table::Objects, key::<3>(parts), json)
        };
        let hearing = |call: &str, member: &str, value: Option<&Value>| {
            Step::set_or_remove(Table::Hearings, key([call, member]), value.map(Value::to_string))
        };
        match self {
            Self::Object(kind, name, value) => {
                steps.push(Step::RemoveUnder(Table::Objects, key([kind.plural(), name])));
                if *kind == Kind::Call {
                    steps.push(Step::RemoveUnder(Table::Hearings, key([name])));
                }
                let members = value.as_ref().and_then(|value| value["members"].as_object());
                for (member, value) in members.into_iter().flatten() {
                    steps.push(set([kind.plural(), name, member], Some(value)));
                }
                steps.push(set([kind.plural(), name, ""], value.as_ref()));
            }
            Self::Amend(kind, name, member, value) => {
                steps.extend(member.as_ref().map(|member| hearing(name, member, None)));
                let row = key([kind.plural(), name, member.as_deref().unwrap_or("")]);
                steps.push(Step::Amend(Table::Objects, row, without_members(value).to_string()));
            }
            Self::Hearing(call, member, value) => steps.push(hearing(call, member, value.as_ref())),
            Self::Member(call, member, value) => {
                steps.push(hearing(call, member, None));
                steps.push(set([Kind::Call.plural(), call, member], value.as_ref()));
            }
            Self::Ports(call, ports) => {
                let json = (*ports != [0; 2]).then(|| format!("{ports:?}"));
                steps.push(Step::set_or_remove(Table::Ports, key([call]), json));
            }
            Self::ForgetFileEdits(kind, name) => steps.push(file_edits::forget(*kind, name)),
        }
    }
}

impl Store {
    pub fn objects(&self) -> io::Result<Vec<StoredObject>> {
        self.read(Table::Objects, |[collection, name, member], json| {
            Some(StoredObject {
                kind: Kind::of_collection(&collection)?,
                name: name.into(),
                member: (!member.is_empty()).then(|| member.into()),
                value: serde_json::from_str(&json).ok()?,
            })
        })
    }

    /// All or none. With none, nothing is touched. `file` has the objects of the file in force.
    pub fn write_all(&self, writes: &[Write], file: &FileDigests) -> io::Result<()> {
        let mut steps = Vec::new();
        for write in writes {
            write.add_steps(&mut steps);
            file_edits::add_steps(write, file, &mut steps);
        }
        if steps.is_empty() { Ok(()) } else { self.rows.commit(&steps) }
    }

    /// Each as its call, member and JSON.
    pub fn hearings(&self) -> io::Result<Vec<(Name, Name, String)>> {
        self.read(Table::Hearings, |[call, member], json| Some((call.into(), member.into(), json)))
    }

    pub fn chosen_ports(&self) -> io::Result<Vec<(Name, [u16; 2])>> {
        self.read(Table::Ports, |[call], json| {
            Some((call.into(), serde_json::from_str(&json).ok()?))
        })
    }

    pub fn addresses(&self) -> io::Result<Vec<(Name, SocketAddr)>> {
        let parse = |[name]: [String; 1], at: String| Some(at.parse().map(|at| (name.into(), at)));
        Ok(self.read(Table::Addresses, parse)?.into_iter().flatten().collect())
    }

    /// Replaces them all.
    pub fn set_addresses(&self, addresses: &[(Name, SocketAddr)]) -> io::Result<()> {
        let mut steps = vec![Step::RemoveUnder(Table::Addresses, key([]))];
        let set = |(name, at): &(Name, SocketAddr)| {
            Step::Set(Table::Addresses, key([name]), at.to_string())
        };
        steps.extend(addresses.iter().map(set));
        self.rows.commit(&steps)
    }
}
