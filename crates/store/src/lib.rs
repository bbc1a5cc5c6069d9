//! One holder's memory: the sets that a node or a near cache keeps, and its lease.
//!
//! This crate is internal. It does no I/O and reads no clock.
//!
//! **A store's contents are always a subset of the origin as of [`Store::position`].** Its owner
//! keeps that true by passing every change up to a position to one call of [`Store::advance`],
//! and by keeping only sets that are true at the store's position. The store keeps it true by
//! dropping whatever it cannot update exactly, and by holding a set whole or not at all.
//!
//! A node keeps its [cache groups](groups) beside its store, under the same rule.

mod eviction;
mod grants;
pub mod groups;
mod index;
mod sets;
mod single;
mod slabs;
mod table;

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use rowhouse_config::TableConfig;
use rowhouse_types::clock::Time;
use rowhouse_types::{Change, Position, Schema, TableName, planted};

pub use grants::Grants;
pub use sets::{Bookmark, Term};
pub use table::{Held, Table};

/// The sets that one holder keeps, within a budget of bytes.
#[derive(Debug, Default)]
pub struct Store {
    tables: IndexMap<TableName, Table, RandomState>,
    position: Position,
    lease_end: Time,
    budget_bytes: usize,
    config: BTreeMap<TableName, TableConfig>,
}

impl Store {
    /// An empty store with no lease.
    pub fn new(budget_bytes: usize) -> Self {
        Self { budget_bytes, ..Self::default() }
    }

    /// Where in the origin's order the contents are true.
    #[inline]
    pub fn position(&self) -> Position {
        self.position
    }

    /// Whether the holder may answer from memory at `now`.
    #[inline]
    pub fn is_leased(&self, now: Time) -> bool {
        now < self.lease_end
            || planted!(SkipLeaseCheck) && self.lease_end != Time::default()
            || rowhouse_types::switched_off!(FirstLease) && self.lease_end == Time::default()
    }

    /// When the lease ends.
    pub fn lease_end(&self) -> Time {
        self.lease_end
    }

    /// Extends the lease. The mark that backs it must have been applied.
    pub fn renew(&mut self, until: Time) {
        self.lease_end = self.lease_end.max(until);
    }

    /// Ends the lease early.
    pub fn end_lease(&mut self, now: Time) {
        self.lease_end = self.lease_end.min(now);
    }

    /// The sets of one table. They may be served only while [`Store::is_leased`].
    #[inline]
    pub fn table(&self, name: &str) -> Option<&Table> {
        self.tables.get(name)
    }

    /// Every table.
    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        self.tables.values()
    }

    /// Starts a table afresh, with nothing held.
    pub fn define(&mut self, schema: Arc<Schema>) {
        self.tables.insert(schema.name.clone(), Table::new(schema));
        self.limit_tables();
    }

    /// Gives tables their limits and policies, now and when they are defined.
    pub fn configure(&mut self, config: BTreeMap<TableName, TableConfig>) {
        self.config = config;
        self.limit_tables();
    }

    /// Drops a table with all of its sets.
    pub fn undefine(&mut self, name: &str) {
        self.tables.swap_remove(name);
    }

    /// Moves to `position`, given every change since the last one. A new epoch drops every set.
    pub fn advance<'a>(
        &mut self,
        position: Position,
        changes: impl IntoIterator<Item = (&'a str, &'a [Change])>,
    ) {
        assert!(position >= self.position, "a store never moves back");
        if position.epoch != self.position.epoch {
            self.tables.values_mut().for_each(Table::clear);
        }
        self.position = position;
        let mut changed = false;
        for (name, changes) in changes {
            if let Some(table) = self.tables.get_mut(name) {
                changes.iter().for_each(|change| table.apply(change, position.offset));
                table.trim();
                changed = true;
            }
        }
        if changed {
            self.evict();
        }
    }

    /// Changes one table, then returns to the budget. Does nothing if there is no such table.
    pub fn edit(&mut self, name: &str, edit: impl FnOnce(&mut Table)) {
        if let Some(table) = self.tables.get_mut(name) {
            edit(table);
            table.trim();
            self.evict();
        }
    }

    /// As [`Table::sweep`], which frees memory and so needs no look at the budget.
    pub fn sweep(&mut self, name: &str, now: Time) {
        self.tables.get_mut(name).into_iter().for_each(|table| table.sweep(now));
    }

    /// Roughly the memory that the sets take, bookkeeping included.
    pub fn bytes(&self) -> usize {
        self.tables.values().map(Table::bytes).sum()
    }

    /// The most memory that the sets may take.
    pub fn budget(&self) -> usize {
        self.budget_bytes
    }

    /// Changes the budget.
    pub fn set_budget(&mut self, budget_bytes: usize) {
        self.budget_bytes = budget_bytes;
        self.limit_tables();
        self.evict();
    }

    fn limit_tables(&mut self) {
        let defaults = TableConfig::default();
        for (name, table) in &mut self.tables {
            table.evictor.configure(self.config.get(name).unwrap_or(&defaults));
            table.set_bytes_max = self.budget_bytes / 2;
            table.trim();
        }
    }

    /// Takes sets from the largest table until the rest fit.
    fn evict(&mut self) {
        while self.bytes() > self.budget_bytes
            && let Some(largest) = self.tables.values_mut().max_by_key(|table| table.bytes())
        {
            largest.evict_one();
        }
    }
}
