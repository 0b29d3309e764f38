//! What the API has acknowledged, and the addresses that host names last had.

use super::Store;
use super::tables::{ADDRESSES, OBJECTS};
use crate::config::{Kind, Name};
use redb::ReadableTable;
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

    /// Replaces an object with all its members, or removes it. Tells whether there was one.
    pub fn set(&self, kind: Kind, name: &str, value: Option<&Value>) -> io::Result<bool> {
        self.write(|transaction| {
            let (mut objects, collection) = (transaction.open_table(OBJECTS)?, kind.plural());
            let mut existed = false;
            objects.retain_in(
                (collection, name, "")..(collection, &*format!("{name}\0"), ""),
                |_, _| {
                    existed = true;
                    false
                },
            )?;
            if let Some(mut value) = value.cloned() {
                let members = value.as_object_mut().and_then(|fields| fields.remove("members"));
                objects.insert((collection, name, ""), value.to_string().as_bytes())?;
                for (member, value) in members.iter().filter_map(Value::as_object).flatten() {
                    objects.insert(
                        (collection, name, member.as_str()),
                        value.to_string().as_bytes(),
                    )?;
                }
            }
            Ok(existed)
        })
    }

    pub fn set_member(&self, call: &str, member: &str, value: Option<&Value>) -> io::Result<()> {
        self.write(|transaction| {
            let (mut objects, key) =
                (transaction.open_table(OBJECTS)?, (Kind::Call.plural(), call, member));
            match value {
                Some(value) => objects.insert(key, value.to_string().as_bytes())?,
                None => objects.remove(key)?,
            };
            Ok(())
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
