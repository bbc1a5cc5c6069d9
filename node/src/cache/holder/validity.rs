//! Tells a query whether the tables and the names that it was planned for are still the same.

use std::collections::BTreeMap;
use std::sync::Arc;

use rowhouse_types::clock::Time;
use rowhouse_types::{Schema, TableName};

use super::{Holder, Reliance, State};
use crate::rpc::marks::CachedTable;

/// Some tables, each with the version that it had at one moment. That is `None` for one that was not
/// cached.
#[derive(Debug, Clone, Default)]
pub(crate) struct Versions {
    pub tables: Vec<(TableName, Option<u64>)>,
    /// The names among the definitions that must not have been redefined since.
    pub reliance: Arc<Reliance>,
}

impl Versions {
    pub fn among(
        tables: &BTreeMap<TableName, CachedTable>,
        names: impl Iterator<Item = TableName>,
        reliance: Reliance,
    ) -> Self {
        let with_version = |name| {
            let version = tables.get(&name).map(|table| table.version);
            (name, version)
        };
        Self { tables: names.map(with_version).collect(), reliance: reliance.into() }
    }

    pub fn names(&self) -> impl Iterator<Item = &TableName> {
        self.tables.iter().map(|(name, _)| name)
    }

    pub fn of(&self, table: &TableName) -> Option<u64> {
        self.tables.iter().find(|(name, _)| name == table)?.1
    }

    /// The tables that were not cached.
    pub fn missing(&self) -> impl Iterator<Item = &TableName> {
        self.tables.iter().filter(|(_, version)| version.is_none()).map(|(name, _)| name)
    }
}

impl State {
    pub(super) fn has_all(&self, versions: &Versions) -> bool {
        let has = |(name, version): &(TableName, _)| {
            self.usable_table(name).is_some_and(|it| Some(it.version) == *version)
        };
        versions.tables.iter().all(has) && self.redefinitions.upholds(&versions.reliance)
    }
}

impl Holder {
    /// The tables that it may answer for just now.
    pub fn cached_tables(&self) -> BTreeMap<TableName, CachedTable> {
        let state = self.state.read();
        let usable = state.tables.iter().filter(|(name, _)| state.usable_table(name).is_some());
        usable.map(|(name, table)| (name.clone(), table.clone())).collect()
    }

    /// The generation of the definitions. It differs after any change to them.
    pub fn generation(&self) -> u64 {
        self.state.read().redefinitions.generation()
    }

    /// The same, if it has a lease on them. `name` is that of their pseudo-table.
    pub fn leased_generation(&self, name: &TableName) -> Option<u64> {
        let state = self.state.read();
        state.usable_table(name).map(|_| state.redefinitions.generation())
    }

    /// The last generation that redefined any of some names.
    pub fn last_redefinition(&self, reliance: &Reliance) -> u64 {
        self.state.read().redefinitions.last_of(reliance)
    }

    /// Whether none of some names has been redefined.
    pub fn upholds(&self, reliance: &Reliance) -> bool {
        self.state.read().redefinitions.upholds(reliance)
    }

    /// Whether it may answer for just these versions.
    pub fn has_all(&self, versions: &Versions) -> bool {
        self.state.read().has_all(versions)
    }

    /// Looks at one table's sets at one mark, if it may answer for these versions.
    pub fn with_table<T>(
        &self,
        versions: &Versions,
        name: &TableName,
        look: impl FnOnce(&rowhouse_store::Table, Time) -> T,
    ) -> Option<T> {
        let state = self.state.read();
        let table = state.store.table(name.as_str()).filter(|_| state.has_all(versions))?;
        Some(look(table, Time::now()))
    }

    /// The version of a table that it keeps sets of with this schema.
    pub fn version_of(&self, schema: &Arc<Schema>) -> Option<u64> {
        let state = self.state.read();
        state
            .usable(&schema.name)
            .filter(|own| *own == schema)
            .map(|_| state.tables[&schema.name].version)
    }
}
