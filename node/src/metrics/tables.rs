//! The counts of each table's reads, and of all reads together.
//!
//! A read of several tables counts for each of them, so the tables' counts add up to more than the total.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::RwLock;
use rowhouse_raft::catalog::TABLES_MAX;
use rowhouse_types::TableName;
use rowhouse_types::resolution::DEFINITIONS;

use super::{Cause, Cost, Counts, Tally, UsualTime};

pub(crate) struct ReadCounts {
    /// By each table's full name. Reads of further tables count only for the total.
    tables: RwLock<HashMap<String, Arc<Table>>>,
    /// For a read whose tables are not known.
    pub of_no_table: CountSet,
}

struct Table {
    name: TableName,
    counts: Counts,
    /// What loading one of its sets takes, and so what a library read saves when it is a hit.
    load: UsualTime,
}

/// All the counts that a read of some tables adds to. They are looked up once, and not for each read.
#[derive(Clone)]
pub(crate) struct CountSet(Arc<(Arc<Counts>, Vec<Arc<Table>>)>);

impl Default for ReadCounts {
    fn default() -> Self {
        Self { tables: RwLock::default(), of_no_table: CountSet(Arc::default()) }
    }
}

impl ReadCounts {
    pub fn of<'a>(&self, names: impl IntoIterator<Item = &'a TableName>) -> CountSet {
        let names = names.into_iter().filter(|name| name.as_str() != DEFINITIONS);
        let mut tables: Vec<_> = names.filter_map(|name| self.table(name)).collect();
        tables.sort_by(|a, b| a.name.cmp(&b.name));
        tables.dedup_by(|a, b| a.name == b.name);
        CountSet(Arc::new((self.of_no_table.0.0.clone(), tables)))
    }

    pub fn total(&self) -> Tally {
        self.of_no_table.0.0.tally()
    }

    /// The tables that have been read.
    pub fn by_table(&self) -> BTreeMap<TableName, Tally> {
        let tables = self.tables.read();
        let tallies = tables.values().map(|table| (table.name.clone(), table.counts.tally()));
        tallies.filter(|(_, tally)| tally.reads() > 0).collect()
    }

    /// Counts hits of the library's reads by key. `name` is a full name.
    #[inline]
    pub fn count_library_hits(&self, name: &str, hits: u64) {
        let count = |table: &Table| {
            table.counts.count_hits(hits, &table.load);
            self.of_no_table.0.0.count_hits(hits, &table.load);
        };
        if let Some(table) = self.tables.read().get(name) {
            return count(table);
        }
        TableName::parse(name).ok().and_then(|name| self.table(&name)).inspect(|it| count(it));
    }

    pub fn count_library_miss(&self, name: &TableName, cause: &Cause) {
        let time = self.table(name).map(|table| table.load.get()).unwrap_or_default();
        let add = |tally: &mut Tally| tally.add_misses(cause, Cost { count: 1, time });
        self.of([name]).iter().for_each(|counts| counts.edit(add));
        self.count_stand_in(time);
    }

    /// A library's miss is part of Rowhouse's own load on the origin. It stands in for a query that the
    /// caller would have sent, so its time counts as saved too, and the two cancel out.
    pub fn count_stand_in(&self, time: Duration) {
        self.of_no_table.0.0.edit(|tally| tally.saved += time);
    }

    /// Notes what one set of a table has taken to load.
    pub fn note_load(&self, name: &TableName, time: Duration) {
        self.table(name).inspect(|table| table.load.note(time));
    }

    fn table(&self, name: &TableName) -> Option<Arc<Table>> {
        if let Some(table) = self.tables.read().get(name.as_str()) {
            return Some(table.clone());
        }
        let (mut tables, (counts, load)) = (self.tables.write(), Default::default());
        let new = || Arc::new(Table { name: name.clone(), counts, load });
        (tables.len() < TABLES_MAX)
            .then(|| tables.entry(name.as_str().to_owned()).or_insert_with(new).clone())
    }
}

impl CountSet {
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &Counts> {
        let (total, tables) = &*self.0;
        [&**total].into_iter().chain(tables.iter().map(|table| &table.counts))
    }

    pub fn tables(&self) -> Vec<TableName> {
        self.0.1.iter().map(|table| table.name.clone()).collect()
    }
}
