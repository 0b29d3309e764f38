//! Changes that are staged on top of the stored rows. Reads return the rows as they will be after
//! the commit.

use super::rows::{RowChanges, RowKey, Rows, Table, Visitor, unreadable};
use crate::store_error::StoreError;
use std::sync::Arc;

#[derive(Clone)]
pub(crate) struct Batch {
    stored: Arc<dyn Rows>,
    pub changes: RowChanges,
}

impl Batch {
    /// Creates an empty batch on top of the stored rows.
    pub fn over(stored: Arc<dyn Rows>) -> Self {
        Self { stored, changes: RowChanges::new() }
    }

    /// Stages a row's new value, or its removal if `value` is `None`.
    pub(super) fn set(&mut self, table: Table, key: &[&str], value: Option<String>) {
        self.changes.insert(RowKey::new(table, key), value.map(Into::into));
    }

    /// Stages the removal of each row whose key starts with `prefix`.
    pub(super) fn remove_under(&mut self, table: Table, prefix: &[&str]) -> Result<(), StoreError> {
        let mut keys = Vec::new();
        self.scan(table, prefix, &mut |key, _| {
            keys.push(RowKey::new(table, key));
            Some(())
        })?;
        self.changes.extend(keys.into_iter().map(|key| (key, None)));
        Ok(())
    }
}

impl Rows for Batch {
    fn scan(&self, table: Table, prefix: &[&str], visit: &mut Visitor) -> Result<(), StoreError> {
        let start = RowKey::new(table, prefix);
        let from_start = self.changes.range(start.clone()..);
        let mut staged = from_start.take_while(|(key, _)| key.starts_with(&start)).peekable();
        if staged.peek().is_none() {
            return self.stored.scan(table, prefix, visit);
        }
        // Visit the stored rows that have no staged change, and then the staged values.
        self.stored.scan(table, prefix, &mut |key, value| {
            let is_replaced = self.changes.contains_key(&RowKey::new(table, key));
            if is_replaced { Some(()) } else { visit(key, value) }
        })?;
        for (key, value) in staged {
            if let Some(value) = value {
                visit(&key.parts(), value).ok_or_else(|| unreadable(table))?;
            }
        }
        Ok(())
    }
}
