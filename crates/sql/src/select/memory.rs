//! Where a query finds sets: among the store's, and among those of the groups.

use std::cell::Cell;
use std::sync::Arc;

use rowhouse_store::groups::{Groups, Part, SetId};
use rowhouse_store::{Store, Table};
use rowhouse_types::clock::Time;
use rowhouse_types::{Key, Row, Schema};
use smallvec::SmallVec;

use super::{Query, Restriction};

/// One holder's contents at one mark.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct Memory<'a> {
    pub store: &'a Store,
    pub groups: &'a Groups<Restriction>,
    pub now: Time,
}

/// All that may serve one of a query's tables.
pub(super) struct Source<'a> {
    table: &'a Table,
    /// The parts of cache groups that cover the query, each with its index.
    parts: SmallVec<[(usize, &'a Part<Restriction>); 2]>,
    now: Time,
    /// The offset since which all the sets that it has given have been as they are. A group's sets do not
    /// record that, and count as the highest.
    pub since: Cell<u64>,
}

impl<'a> Memory<'a> {
    pub(super) fn source(self, query: &Query, table: usize) -> Option<Source<'a>> {
        let (name, parts) = (&query.tables[table], self.groups.parts().iter().enumerate());
        let parts =
            parts.filter(|(_, part)| part.schema.name == *name && query.is_covered(table, part));
        Some(Source {
            table: self.store.table(name.as_str())?,
            parts: parts.collect(),
            now: self.now,
            since: Cell::new(0),
        })
    }
}

impl Source<'_> {
    pub fn schema(&self) -> &Arc<Schema> {
        self.table.schema()
    }

    /// Adds a set's rows, if it is held. With no columns it is the whole table. Returns the set of
    /// a group that has them, or `Some(None)` if the store has.
    pub fn find(&self, columns: &[u16], key: &Key, into: &mut Vec<Row>) -> Option<Option<SetId>> {
        for (place, part) in &self.parts {
            if let Some((column, key)) = part.find(columns, key, into) {
                self.since.set(u64::MAX);
                return Some(Some(SetId { part: *place, column, key }));
            }
        }
        let set = self.table.set(columns, key.as_bytes(), self.now)?;
        self.table.touch(set);
        self.since.set(self.since.get().max(set.term.since));
        into.extend(set.rows());
        Some(None)
    }
}
