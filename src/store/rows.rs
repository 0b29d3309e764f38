//! The seam between what is stored and where: tables of text, changed in steps.

use super::Disk;
use std::io;
use std::sync::Arc;

/// The parts of each table's keys, and its values, are part of the stored format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Table {
    /// By collection, name and member, the JSON that the API took. An object's own member is
    /// empty, and a call's JSON has no members.
    Objects,
    /// See `file_edits`.
    FileEdits,
    /// By call and member, the JSON of what the handset has reported since the member was last put.
    Hearings,
    /// By call, a JSON list of the ports that were chosen for `listen` and `floor_listen`, or 0.
    Ports,
    /// By host name and port, the last address that it had.
    Addresses,
    /// By `[mb2c]` table and bearer, the JSON of its leases. With no bearer, that of the table.
    Leases,
    /// The entries of the conversation log.
    Conversations,
    /// `runs`: how often a sidecar has gone on the air. `doubt_until`: see `conversations`.
    /// `restart_counter`: see `leases`. By the name of a note, its token.
    Numbers,
}

impl Table {
    pub const ALL: [Self; 8] = [
        Self::Objects,
        Self::FileEdits,
        Self::Hearings,
        Self::Ports,
        Self::Addresses,
        Self::Leases,
        Self::Conversations,
        Self::Numbers,
    ];
}

pub(crate) type RowKey = Vec<String>;
pub(crate) type Row = (RowKey, String);

#[derive(Clone)]
pub(crate) enum Step {
    Set(Table, RowKey, String),
    /// Does nothing if there is no such row.
    Amend(Table, RowKey, String),
    Remove(Table, RowKey),
    /// Every row whose key starts with these parts.
    RemoveUnder(Table, RowKey),
}

pub(super) fn key<const N: usize>(parts: [&str; N]) -> RowKey {
    parts.map(String::from).into()
}

impl Step {
    pub(super) fn set_or_remove(table: Table, key: RowKey, value: Option<String>) -> Self {
        match value {
            Some(value) => Self::Set(table, key, value),
            None => Self::Remove(table, key),
        }
    }

    pub(super) fn number(name: &str, value: Option<u64>) -> Self {
        Self::set_or_remove(Table::Numbers, key([name]), value.map(|it| it.to_string()))
    }
}

pub(crate) trait Rows: Send + Sync {
    fn rows(&self, table: Table) -> io::Result<Vec<Row>>;

    /// All or none. It returns once they are durable.
    fn commit(&self, steps: &[Step]) -> io::Result<()>;

    /// The same for steps that need not be made together, however many there are.
    fn commit_in_parts(&self, steps: &[Step]) -> io::Result<()> {
        self.commit(steps)
    }
}

#[derive(Clone)]
pub(crate) struct Store {
    pub(super) rows: Arc<dyn Rows>,
    /// Unless the rows are a cluster's.
    pub disk: Option<Arc<Disk>>,
}

impl Store {
    pub fn on_disk(disk: Arc<Disk>) -> Self {
        Self { rows: disk.clone(), disk: Some(disk) }
    }

    pub fn elsewhere(rows: Arc<dyn Rows>) -> Self {
        Self { rows, disk: None }
    }

    /// Counts this run, and tells how many came before it.
    pub fn count_run(&self) -> io::Result<u64> {
        let runs = self.number("runs")?.unwrap_or(0);
        self.rows.commit(&[Step::number("runs", Some(runs + 1))]).map(|()| runs)
    }

    pub(super) fn number(&self, name: &str) -> io::Result<Option<u64>> {
        number_in(&*self.rows, name)
    }

    /// For a table whose keys have `N` parts.
    pub(super) fn read<const N: usize, T>(
        &self,
        table: Table,
        parse: impl Fn([String; N], String) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let parse = |(key, value): Row| parse(key.try_into().ok()?, value);
        let rows: Option<_> = self.rows.rows(table)?.into_iter().map(parse).collect();
        rows.ok_or_else(|| super::directory::damaged(format!("a row of {table:?} cannot be read")))
    }
}

pub(super) fn number_in(rows: &dyn Rows, name: &str) -> io::Result<Option<u64>> {
    let row = rows.rows(Table::Numbers)?.into_iter().find(|row| row.0 == [name]);
    Ok(row.and_then(|row| row.1.parse().ok()))
}
