//! The stored state as rows of text in tables, whichever backend holds them.

use crate::store_error::StoreError;
use imbl::OrdMap;
use smallvec::SmallVec;
use std::borrow::Borrow;
use std::sync::Arc;

/// The tables of the store. The key parts and the values of each table are part of the stored
/// format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Table {
    /// The JSON that the API accepted, keyed by collection, name and member. The object's own row
    /// has an empty member name, and a call's JSON excludes its members.
    Objects,
    /// See [`super::FileEdit`].
    FileEdits,
    /// The JSON of a handset's listening status, keyed by call and member. It reflects the
    /// listening reports that have arrived since the API last set the member.
    ListeningStatus,
    /// A JSON array of the ports that were chosen for `listen` and `floor_listen`, with 0 for none,
    /// keyed by call.
    Ports,
    /// The last resolved address, keyed by host name and port.
    Addresses,
    /// The JSON of a bearer's leases, keyed by `[mb2c]` table and bearer. The row with an empty
    /// bearer name holds the `[mb2c]` table itself.
    Leases,
    /// The entries of the conversation log.
    Conversations,
    /// Named numbers. `runs` counts how often a sidecar has become active, `doubt_until` is when
    /// the quarantine expires, and `restart_counter` is MB2-C's Restart-Counter. The token of each
    /// write-ahead log is stored under the log's name.
    Numbers,
    /// The JSON of where a user's handset hears the general purpose subchannel, keyed by user ID.
    Users,
    /// Like `Leases`, for the `[mbsmf]` tables. It is separate because version 0.1.0 takes every
    /// row of `Leases` for MB2-C's.
    MbsLeases,
}

impl Table {
    pub const ALL: [Self; 10] = [
        Self::Objects,
        Self::FileEdits,
        Self::ListeningStatus,
        Self::Ports,
        Self::Addresses,
        Self::Leases,
        Self::Conversations,
        Self::Numbers,
        Self::Users,
        Self::MbsLeases,
    ];
}

/// Terminates each part of a key. This octet never occurs in UTF-8.
const END_OF_PART: u8 = 0xff;

pub(crate) type KeyParts<'a> = SmallVec<[&'a str; 4]>;

/// Identifies a row by its table and the parts of its key. With only the first parts, it is a
/// prefix for a search. Keys that start with the same parts sort together.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RowKey(Arc<[u8]>);

impl RowKey {
    pub fn new(table: Table, parts: &[&str]) -> Self {
        let mut octets = SmallVec::<[u8; 128]>::from_slice(&[table as u8]);
        for part in parts {
            octets.extend_from_slice(part.as_bytes());
            octets.push(END_OF_PART);
        }
        Self(octets.as_slice().into())
    }

    pub(super) fn from_octets(octets: &[u8]) -> Self {
        Self(octets.into())
    }

    pub(super) fn octets(&self) -> &[u8] {
        &self.0
    }

    pub fn starts_with(&self, prefix: &Self) -> bool {
        self.0.starts_with(&prefix.0)
    }

    pub fn table(&self) -> Table {
        Table::ALL[usize::from(self.0[0])]
    }

    pub fn parts(&self) -> KeyParts<'_> {
        parts_of(&self.0)
    }
}

impl Borrow<[u8]> for RowKey {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

pub(super) fn parts_of(key: &[u8]) -> KeyParts<'_> {
    let parts = key[1..].split_inclusive(|&octet| octet == END_OF_PART);
    parts.map(|part| str::from_utf8(&part[..part.len() - 1]).expect("a part is text")).collect()
}

/// For each key, the value to store, or `None` to remove the row.
pub(crate) type RowChanges = OrdMap<RowKey, Option<Arc<str>>>;

/// A callback that receives a row's key and value. It returns `None` if it cannot parse them.
pub(crate) type Visitor<'a> = dyn FnMut(&[&str], &str) -> Option<()> + 'a;

pub(crate) trait Rows: Send + Sync {
    /// Calls `visit` for each row whose key starts with `prefix`, in no particular order.
    fn scan(&self, table: Table, prefix: &[&str], visit: &mut Visitor) -> Result<(), StoreError>;

    /// Returns the value of the row with this complete key.
    fn get(&self, table: Table, key: &[&str]) -> Result<Option<String>, StoreError> {
        let mut found = None;
        self.scan(table, key, &mut |_, value| {
            found = Some(value.into());
            Some(())
        })?;
        Ok(found)
    }

    /// Returns a value from [`Table::Numbers`].
    fn number(&self, name: &str) -> Result<Option<u64>, StoreError> {
        Ok(self.get(Table::Numbers, &[name])?.and_then(|number| number.parse().ok()))
    }
}

pub(super) fn unreadable(table: Table) -> StoreError {
    super::directory::damaged(format!("a row of the table {table:?} cannot be read")).into()
}

/// Stages a value for [`Table::Numbers`], or its removal if `value` is `None`.
pub(super) fn set_number(changes: &mut RowChanges, name: &str, value: Option<u64>) {
    let value = value.map(|value| value.to_string().into());
    changes.insert(RowKey::new(Table::Numbers, &[name]), value);
}
