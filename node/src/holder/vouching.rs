//! What the SQL port asks of the holder: rows, and whether what it has kept itself still holds.

use std::collections::BTreeMap;
use std::time::Duration;

use rowhouse_origin::Lookup;
use rowhouse_proto::clock::Time;
use rowhouse_proto::{Row, TableName};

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

    /// The rows of all of the sets, if it holds them under this version. It stops just past `rows_max`.
    pub fn rows(&self, lookup: &Lookup, version: u64, rows_max: usize) -> Option<Vec<Row>> {
        let (state, name, now) = (self.state.read(), &lookup.schema.name, Time::now());
        state.usable(name).filter(|_| state.tables[name].version == version)?;
        let (table, mut rows) = (state.store.table(name.as_str())?, Vec::new());
        for key in &lookup.keys {
            let set = table.set(&lookup.columns, key.as_bytes(), now)?;
            table.touch(set);
            rows.extend(set.rows().take((rows_max + 1).saturating_sub(rows.len())).cloned());
        }
        Some(rows)
    }

    /// Whether its lease, which is for `max_staleness`, would still be live had it been for `bound`.
    pub fn is_within(&self, bound: Duration, max_staleness: Duration) -> bool {
        let now = Time::now();
        let age = now.lease_end(max_staleness).since(self.state.read().store.lease_end());
        now + age < now.lease_end(bound)
    }
}
