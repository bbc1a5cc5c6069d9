//! What queries ask of the holder: whether what they were planned for, or have kept, still holds.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_proto::clock::Time;
use rowhouse_proto::{Schema, TableName};

use super::Holder;
use crate::marks::CachedTable;

/// A table is the same at two moments at which this is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Standing {
    pub version: u64,
    /// How many commits to it the holder has applied.
    commits: u64,
    pub ttl: Option<Duration>,
}

impl Holder {
    /// The tables that it can vouch for.
    pub fn cached_tables(&self) -> BTreeMap<TableName, CachedTable> {
        let state = self.state.read();
        let usable = state.tables.iter().filter(|(name, _)| state.usable(name).is_some());
        usable.map(|(name, table)| (name.clone(), table.clone())).collect()
    }

    /// How the tables stand at one mark, if it can vouch for them all.
    pub fn standings(&self, names: &[TableName]) -> Option<Vec<Standing>> {
        let state = self.state.read();
        let standing = |name| {
            let CachedTable { version, ttl, .. } =
                state.usable(name).and(state.tables.get(name))?;
            Some(Standing {
                version: *version,
                commits: state.commits.get(name).copied().unwrap_or_default(),
                ttl: *ttl,
            })
        };
        names.iter().map(standing).collect()
    }

    /// The version of a table that it keeps sets of with this schema.
    pub fn version_of(&self, schema: &Arc<Schema>) -> Option<u64> {
        let state = self.state.read();
        state
            .usable(&schema.name)
            .filter(|own| *own == schema)
            .map(|_| state.tables[&schema.name].version)
    }

    /// Whether its lease, which is for `max_staleness`, would still be live had it been for `bound`.
    pub fn is_within(&self, bound: Duration, max_staleness: Duration) -> bool {
        let now = Time::now();
        let age = now.lease_end(max_staleness).since(self.state.read().store.lease_end());
        now + age < now.lease_end(bound)
    }
}
