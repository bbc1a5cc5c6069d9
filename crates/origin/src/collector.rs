//! Gathers one transaction's changes by table, within a limit.

use std::collections::BTreeMap;

use rowhouse_types::{Change, TableChanges, TableName};

/// A transaction's changes past this size become resets of the tables that they are in.
const TRANSACTION_BYTES_MAX: usize = 4 << 20;

#[derive(Debug, Default)]
pub(crate) struct Collector {
    tables: BTreeMap<TableName, Vec<Change>>,
    bytes: usize,
}

impl Collector {
    pub fn push(&mut self, table: &TableName, change: Change) {
        if self.is_reset(table) {
            return;
        }
        let changes = self.tables.entry(table.clone()).or_default();
        if change == Change::Reset || self.bytes + change.size() > TRANSACTION_BYTES_MAX {
            self.bytes -= changes.iter().map(Change::size).sum::<usize>();
            *changes = vec![Change::Reset];
        } else {
            self.bytes += change.size();
            changes.push(change);
        }
    }

    /// Whether further changes to `table` would add nothing.
    pub fn is_reset(&self, table: &TableName) -> bool {
        self.tables.get(table).is_some_and(|changes| changes[..] == [Change::Reset])
    }

    /// The changes of a transaction that committed at `offset`.
    pub fn commit(self, offset: u64) -> impl Iterator<Item = TableChanges> {
        self.tables.into_iter().map(move |(table, changes)| TableChanges { table, offset, changes })
    }
}
