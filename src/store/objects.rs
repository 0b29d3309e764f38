//! What the API has acknowledged, the ports chosen for calls, and the addresses that host names
//! last had.

use super::Store;
use super::tables::{ADDRESSES, HEARINGS, OBJECTS, PORTS};
use crate::config::{Kind, Name};
use redb::{ReadableTable, WriteTransaction};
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

pub(crate) enum Write {
    /// Replaces an object with all its members, or removes it.
    Object(Kind, Name, Option<Value>),
    /// Replaces one member, or all of an object but its members, if that is stored. So what is only
    /// the file's does not outlive it.
    Amend(Kind, Name, Option<Name>, Value),
    Member(Name, Name, Option<Value>),
    Hearing(Name, Name, Option<Value>),
    Ports(Name, [u16; 2]),
}

impl Write {
    fn make(&self, transaction: &WriteTransaction) -> Result<(), redb::Error> {
        let set = |key: (&str, &str, &str), value: Option<&Value>| {
            let mut objects = transaction.open_table(OBJECTS)?;
            match value.and_then(Value::as_object) {
                Some(fields) => {
                    let own = fields.iter().filter(|field| field.0 != "members");
                    let own = Value::from_iter(own.map(|(key, value)| (key, value.clone())));
                    objects.insert(key, own.to_string().as_bytes())?
                }
                None => objects.remove(key)?,
            };
            Ok(())
        };
        let forget_hearing = |call: &str, member: &str| -> Result<(), redb::Error> {
            Ok(transaction.open_table(HEARINGS)?.remove((call, member)).map(drop)?)
        };
        match self {
            Self::Object(kind, name, value) => {
                let (collection, next) = (kind.plural(), format!("{name}\0"));
                let rows = (collection, &**name, "")..(collection, &*next, "");
                transaction.open_table(OBJECTS)?.retain_in(rows, |_, _| false)?;
                if *kind == Kind::Call {
                    let rows = (&**name, "")..(&*next, "");
                    transaction.open_table(HEARINGS)?.retain_in(rows, |_, _| false)?;
                }
                let members = value.as_ref().and_then(|value| value["members"].as_object());
                for (member, value) in members.into_iter().flatten() {
                    set((collection, name, member), Some(value))?;
                }
                set((collection, name, ""), value.as_ref())
            }
            Self::Amend(kind, name, member, value) => {
                member.iter().try_for_each(|member| forget_hearing(name, member))?;
                let key = (kind.plural(), &**name, member.as_deref().unwrap_or(""));
                let is_stored = transaction.open_table(OBJECTS)?.get(key)?.is_some();
                if is_stored { set(key, Some(value)) } else { Ok(()) }
            }
            Self::Hearing(call, member, None) => forget_hearing(call, member),
            Self::Hearing(call, member, Some(value)) => {
                let mut hearings = transaction.open_table(HEARINGS)?;
                Ok(hearings.insert((&**call, &**member), &*value.to_string()).map(drop)?)
            }
            Self::Member(call, member, value) => {
                forget_hearing(call, member)?;
                set((Kind::Call.plural(), call, member), value.as_ref())
            }
            Self::Ports(call, [0, 0]) => {
                Ok(transaction.open_table(PORTS)?.remove(&**call).map(drop)?)
            }
            Self::Ports(call, ports) => {
                Ok(transaction.open_table(PORTS)?.insert(&**call, ports).map(drop)?)
            }
        }
    }
}

impl Store {
    pub fn objects(&self) -> io::Result<Vec<StoredObject>> {
        self.read(|transaction| {
            let mut objects = Vec::new();
            for entry in transaction.open_table(OBJECTS)?.iter()? {
                let (key, json) = entry?;
                let (collection, name, member) = key.value();
                let kind = Kind::ALL.into_iter().find(|kind| kind.plural() == collection);
                let (kind, value) = kind
                    .zip(serde_json::from_slice(json.value()).ok())
                    .ok_or(redb::Error::Corrupted("an object cannot be read".into()))?;
                objects.push(StoredObject {
                    kind,
                    name: name.into(),
                    member: (!member.is_empty()).then(|| member.into()),
                    value,
                });
            }
            Ok(objects)
        })
    }

    /// All or none. With none, the disk is not touched.
    pub fn write_all(&self, writes: &[Write]) -> io::Result<()> {
        if writes.is_empty() {
            return Ok(());
        }
        self.write(|transaction| writes.iter().try_for_each(|write| write.make(transaction)))
    }

    /// Each as its call, member and JSON.
    pub fn hearings(&self) -> io::Result<Vec<(Name, Name, String)>> {
        self.read(|transaction| {
            let mut hearings = Vec::new();
            for entry in transaction.open_table(HEARINGS)?.iter()? {
                let (key, json) = entry?;
                hearings.push((key.value().0.into(), key.value().1.into(), json.value().into()));
            }
            Ok(hearings)
        })
    }

    pub fn chosen_ports(&self) -> io::Result<Vec<(Name, [u16; 2])>> {
        self.read(|transaction| {
            let entries = transaction.open_table(PORTS)?;
            let entries = entries
                .iter()?
                .map(|it| it.map(|(call, ports)| (call.value().into(), ports.value())));
            Ok(entries.collect::<Result<_, _>>()?)
        })
    }

    pub fn addresses(&self) -> io::Result<Vec<(Name, SocketAddr)>> {
        self.read(|transaction| {
            let mut addresses = Vec::new();
            for entry in transaction.open_table(ADDRESSES)?.iter()? {
                let (name, address) = entry?;
                addresses.extend(address.value().parse().map(|at| (name.value().into(), at)));
            }
            Ok(addresses)
        })
    }

    /// Replaces them all.
    pub fn set_addresses(&self, addresses: &[(Name, SocketAddr)]) -> io::Result<()> {
        self.write(|transaction| {
            let mut table = transaction.open_table(ADDRESSES)?;
            table.retain(|_, _| false)?;
            for (name, address) in addresses {
                table.insert(&**name, &*address.to_string())?;
            }
            Ok(())
        })
    }
}
