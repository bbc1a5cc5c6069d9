//! Tells a query whether the tables that it was planned for, or whose result it kept, are still the
//! same.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_types::clock::Time;
use rowhouse_types::{Schema, TableName};

use super::Holder;
use crate::rpc::marks::CachedTable;

/// If a table has the same stamp at two moments, nothing in it has changed in between.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct TableStamp {
    pub version: u64,
    /// How many commits to it the holder has applied.
    commits: u64,
    pub ttl: Option<Duration>,
}

impl Holder {
    /// The tables that it may answer for just now.
    pub fn cached_tables(&self) -> BTreeMap<TableName, CachedTable> {
        let state = self.state.read();
        let usable = state.tables.iter().filter(|(name, _)| state.usable(name).is_some());
        usable.map(|(name, table)| (name.clone(), table.clone())).collect()
    }

    /// The tables' stamps at one mark, if it may answer for them all.
    pub fn stamps(&self, names: &[TableName]) -> Option<Vec<TableStamp>> {
        let state = self.state.read();
        let stamp = |name| {
            let CachedTable { version, ttl, .. } = state.usable_table(name)?;
            Some(TableStamp {
                version: *version,
                commits: state.commits.get(name).copied().unwrap_or_default(),
                ttl: *ttl,
            })
        };
        names.iter().map(stamp).collect()
    }

    /// The version of a table that it keeps sets of with this schema.
    pub fn version_of(&self, schema: &Arc<Schema>) -> Option<u64> {
        let state = self.state.read();
        state
            .usable(&schema.name)
            .filter(|own| *own == schema)
            .map(|_| state.tables[&schema.name].version)
    }

    /// Whether its lease, which is for `max_staleness`, would still be live had it been for
    /// `bound`.
    pub fn is_within(&self, bound: Duration, max_staleness: Duration) -> bool {
        let now = Time::now();
        let age = now.lease_end(max_staleness).since(self.state.read().store.lease_end());
        now + age < now.lease_end(bound)
    }
}
