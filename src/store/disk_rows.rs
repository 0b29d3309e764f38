//! Conversion between rows of text and redb's typed tables.

use super::rows::{RowChanges, RowKey, Table, Visitor};
use super::tables::{self, commit};
use redb::{
    Database, ReadTransaction, ReadableDatabase, ReadableTable, TableError, WriteTransaction,
};
use std::sync::Arc;

/// A row's key and value. The value is `None` if the row does not exist.
type Row = (RowKey, Option<Arc<str>>);

/// Returns the parts of a key, padded to four with empty strings.
fn four_parts<'a>(key: &[&'a str]) -> [&'a str; 4] {
    std::array::from_fn(|at| key.get(at).copied().unwrap_or(""))
}

/// Applies the changes, and returns the rows' earlier values.
pub(super) fn set_rows(
    transaction: &WriteTransaction,
    changes: &RowChanges,
) -> Result<Vec<Row>, redb::Error> {
    let mut earlier_values = Vec::with_capacity(changes.len());
    let mut changes = changes.iter().peekable();
    // Applies the consecutive changes that belong to one table. `$key` builds redb's key from the
    // key parts, `$encode` converts text to redb's value, and `$decode` converts it back.
    macro_rules! set {
        ($table:expr, $definition:ident, |$parts:pat_param| $key:expr, $encode:expr, $decode:expr) => {{
            let mut table = transaction.open_table(tables::$definition)?;
            while let Some((key, value)) = changes.next_if(|(key, _)| key.table() == $table) {
                let $parts = four_parts(&key.parts());
                let earlier = match value.as_deref().and_then($encode) {
                    Some(value) => table.insert($key, value)?,
                    None => table.remove($key)?,
                };
                let earlier = earlier.map(|value| Arc::from($decode(value.value())));
                earlier_values.push((key.clone(), earlier));
            }
        }};
    }
    while let Some(table) = changes.peek().map(|(key, _)| key.table()) {
        match table {
            Table::Objects => {
                set!(table, OBJECTS, |[a, b, c, _]| (a, b, c), octets, String::from_utf8_lossy)
            }
            Table::FileEdits => set!(table, FILE_EDITS, |[a, b, c, d]| (a, b, c, d), Some, text),
            Table::ListeningStatus => {
                set!(table, LISTENING_STATUS, |[a, b, ..]| (a, b), Some, text)
            }
            Table::Ports => set!(table, PORTS, |[a, ..]| a, parse_ports, ports_as_text),
            Table::Addresses => set!(table, ADDRESSES, |[a, ..]| a, Some, text),
            Table::Leases => set!(table, LEASES, |[a, b, ..]| (a, b), Some, text),
            Table::Conversations => set!(table, CONVERSATIONS, |[a, ..]| a, Some, text),
            Table::Numbers => set!(table, NUMBERS, |[a, ..]| a, parse_number, number_as_text),
            Table::Users => set!(table, USERS, |[a, ..]| a, Some, text),
            Table::MbsLeases => set!(table, MBS_LEASES, |[a, b, ..]| (a, b), Some, text),
        }
    }
    Ok(earlier_values)
}

/// The conversion for a table whose values are already text.
fn text(value: &str) -> &str {
    value
}

fn octets(value: &str) -> Option<&[u8]> {
    Some(value.as_bytes())
}

fn parse_ports(value: &str) -> Option<[u16; 2]> {
    serde_json::from_str(value).ok()
}

fn ports_as_text(ports: [u16; 2]) -> String {
    format!("{ports:?}")
}

fn parse_number(value: &str) -> Option<u64> {
    value.parse().ok()
}

fn number_as_text(number: u64) -> String {
    number.to_string()
}

/// Calls `visit` for each row whose key starts with `prefix`. Returns false if `visit` could not
/// parse a row.
pub(super) fn scan_rows(
    transaction: &ReadTransaction,
    table: Table,
    prefix: &[&str],
    visit: &mut Visitor,
) -> Result<bool, redb::Error> {
    // Visits one table's rows, starting at redb's key `$from`. `$parts` converts redb's key to key
    // parts, and `$decode` converts its value to text.
    macro_rules! scan {
        ($definition:ident, $from:expr, $parts:expr, $decode:expr) => {{
            let table = match transaction.open_table(tables::$definition) {
                // An earlier version created the database. The table is added at its first write.
                Err(TableError::TableDoesNotExist(_)) => return Ok(true),
                table => table?,
            };
            for entry in table.range($from..)? {
                let (key, value) = entry?;
                let parts = $parts(key.value());
                if !parts.starts_with(prefix) {
                    break;
                }
                let parsed = visit(&parts, &$decode(value.value()));
                if parsed.is_none() {
                    return Ok(false);
                }
            }
        }};
    }
    let [a, b, c, d] = four_parts(prefix);
    match table {
        Table::Objects => scan!(OBJECTS, (a, b, c), <[_; 3]>::from, String::from_utf8_lossy),
        Table::FileEdits => scan!(FILE_EDITS, (a, b, c, d), <[_; 4]>::from, text),
        Table::ListeningStatus => scan!(LISTENING_STATUS, (a, b), <[_; 2]>::from, text),
        Table::Ports => scan!(PORTS, a, |key| [key], ports_as_text),
        Table::Addresses => scan!(ADDRESSES, a, |key| [key], text),
        Table::Leases => scan!(LEASES, (a, b), <[_; 2]>::from, text),
        Table::Conversations => scan!(CONVERSATIONS, a, |key| [key], text),
        Table::Numbers => scan!(NUMBERS, a, |key| [key], number_as_text),
        Table::Users => scan!(USERS, a, |key| [key], text),
        Table::MbsLeases => scan!(MBS_LEASES, (a, b), <[_; 2]>::from, text),
    }
    Ok(true)
}

/// Restores rows to their earlier values. Writes nothing if the rows already have those values, so
/// that undoing a commit that was never applied succeeds even on a full disk.
pub(super) fn restore_rows(database: &Database, rows: &RowChanges) -> Result<(), redb::Error> {
    let transaction = database.begin_read()?;
    for (key, wanted) in rows {
        let mut stored = None;
        scan_rows(&transaction, key.table(), &key.parts(), &mut |_, value| {
            stored = Some(Arc::from(value));
            Some(())
        })?;
        if stored != *wanted {
            return commit(database, |transaction| set_rows(transaction, rows).map(drop));
        }
    }
    Ok(())
}
