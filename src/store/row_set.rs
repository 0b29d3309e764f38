//! Rows in memory, each packed into one allocation. A clone is a snapshot that takes constant time.

use super::rows::{RowKey, Rows, Table, Visitor, parts_of, unreadable};
use crate::store_error::StoreError;
use imbl::OrdSet;
use imbl::ordset::DiffItem;
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;

/// Separates a row's key from its value. This octet never occurs in UTF-8.
const END_OF_KEY: u8 = 0xfe;

#[derive(Clone, Default)]
pub(crate) struct RowSet(OrdSet<Arc<[u8]>>);

/// Splits a packed row into its key and its value.
fn split(row: &[u8]) -> (&[u8], &str) {
    let end = row.iter().position(|&octet| octet == END_OF_KEY).expect("a row has a key");
    (&row[..end], str::from_utf8(&row[end + 1..]).expect("a value is text"))
}

fn key_of(row: &[u8]) -> RowKey {
    let (key, _) = split(row);
    RowKey::from_octets(key)
}

fn value_of(row: &[u8]) -> &str {
    let (_, value) = split(row);
    value
}

impl RowSet {
    fn starting_with<'a>(&'a self, prefix: &'a [u8]) -> impl Iterator<Item = &'a Arc<[u8]>> {
        let from_prefix = self.0.range::<_, [u8]>((Included(prefix), Unbounded));
        from_prefix.take_while(move |row| row.starts_with(prefix))
    }

    /// Returns a row's value. A prefix search is enough, because a complete key is never a prefix
    /// of another key.
    pub fn value<'a>(&'a self, key: &'a RowKey) -> Option<&'a str> {
        self.starting_with(key.octets()).next().map(|row| value_of(row))
    }

    pub fn set(&mut self, key: &RowKey, value: Option<&str>) {
        let old = self.starting_with(key.octets()).next().cloned();
        if old.as_deref().map(value_of) == value {
            return;
        }
        if let Some(old) = old {
            self.0.remove(&old);
        }
        if let Some(value) = value {
            self.0.insert([key.octets(), &[END_OF_KEY], value.as_bytes()].concat().into());
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = RowKey> {
        self.0.iter().map(|row| key_of(row))
    }

    /// Returns the keys of the rows that differ between this set and `later`. A key may be returned
    /// twice.
    pub fn changed_keys<'a>(&'a self, later: &'a Self) -> impl Iterator<Item = RowKey> {
        self.0.diff(&later.0).map(|(DiffItem::Add(row) | DiffItem::Remove(row))| key_of(row))
    }
}

impl Rows for RowSet {
    fn scan(&self, table: Table, prefix: &[&str], visit: &mut Visitor) -> Result<(), StoreError> {
        let prefix = RowKey::new(table, prefix);
        for row in self.starting_with(prefix.octets()) {
            let (key, value) = split(row);
            visit(&parts_of(key), value).ok_or_else(|| unreadable(table))?;
        }
        Ok(())
    }
}
