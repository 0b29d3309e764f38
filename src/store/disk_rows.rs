//! The rows, as redb's typed tables hold them.

use super::rows::{Row, RowKey, Rows, Step, Table, key};
use super::{Disk, tables};
use redb::{ReadableTable, WriteTransaction};
use std::io;

impl Rows for Disk {
    fn rows(&self, table: Table) -> io::Result<Vec<Row>> {
        self.inspect(|transaction| rows_under(transaction, table, &[]))
    }

    fn commit(&self, steps: &[Step]) -> io::Result<()> {
        self.write(|transaction| steps.iter().try_for_each(|step| take(transaction, step)))
    }
}

fn take(transaction: &WriteTransaction, step: &Step) -> Result<(), redb::Error> {
    let under = |table, key| rows_under(transaction, table, key);
    match step {
        Step::Set(table, key, value) => set(transaction, *table, key, Some(value)),
        Step::Amend(table, key, _) if under(*table, key)?.is_empty() => Ok(()),
        Step::Amend(table, key, value) => set(transaction, *table, key, Some(value)),
        Step::Remove(table, key) => set(transaction, *table, key, None),
        Step::RemoveUnder(table, key) => {
            under(*table, key)?.iter().try_for_each(|row| set(transaction, *table, &row.0, None))
        }
    }
}

fn part(key: &[String], at: usize) -> &str {
    key.get(at).map_or("", String::as_str)
}

fn set(
    transaction: &WriteTransaction,
    table: Table,
    key: &RowKey,
    value: Option<&str>,
) -> Result<(), redb::Error> {
    macro_rules! set {
        ($table:ident, $key:expr, $value:expr) => {{
            let mut table = transaction.open_table(tables::$table)?;
            match $value {
                Some(value) => drop(table.insert($key, value)?),
                None => drop(table.remove($key)?),
            }
        }};
    }
    let [first, second, third, fourth] = [0, 1, 2, 3].map(|at| part(key, at));
    match table {
        Table::Objects => set!(OBJECTS, (first, second, third), value.map(str::as_bytes)),
        Table::FileEdits => set!(FILE_EDITS, (first, second, third, fourth), value),
        Table::Hearings => set!(HEARINGS, (first, second), value),
        Table::Ports => {
            set!(PORTS, first, value.and_then(|it| serde_json::from_str::<[u16; 2]>(it).ok()))
        }
        Table::Addresses => set!(ADDRESSES, first, value),
        Table::Leases => set!(LEASES, (first, second), value),
        Table::Conversations => set!(CONVERSATIONS, first, value),
        Table::Numbers => set!(NUMBERS, first, value.and_then(|it| it.parse::<u64>().ok())),
    }
    Ok(())
}

fn rows_under(
    transaction: &WriteTransaction,
    table: Table,
    start: &[String],
) -> Result<Vec<Row>, redb::Error> {
    let mut rows = Vec::new();
    macro_rules! read {
        ($table:ident, $from:expr, $key:expr, $value:expr) => {
            for entry in transaction.open_table(tables::$table)?.range($from..)? {
                let (parts, value) = entry?;
                let parts = key($key(parts.value()));
                if !parts.starts_with(start) {
                    break;
                }
                rows.push((parts, $value(value.value())));
            }
        };
    }
    let [first, second, third, fourth] = [0, 1, 2, 3].map(|at| part(start, at));
    let two = (first, second);
    match table {
        Table::Objects => {
            read!(OBJECTS, (first, second, third), <[_; 3]>::from, |it| {
                String::from_utf8_lossy(it).into_owned()
            })
        }
        Table::FileEdits => {
            read!(FILE_EDITS, (first, second, third, fourth), <[_; 4]>::from, String::from)
        }
        Table::Hearings => read!(HEARINGS, two, <[_; 2]>::from, String::from),
        Table::Ports => read!(PORTS, first, |it| [it], |it| format!("{it:?}")),
        Table::Addresses => read!(ADDRESSES, first, |it| [it], String::from),
        Table::Leases => read!(LEASES, two, <[_; 2]>::from, String::from),
        Table::Conversations => read!(CONVERSATIONS, first, |it| [it], String::from),
        Table::Numbers => read!(NUMBERS, first, |it| [it], |it: u64| it.to_string()),
    }
    Ok(rows)
}
