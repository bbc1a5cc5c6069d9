//! Which changes a near cache needs to hear of.
//!
//! It may hear of more than it needs, never of less. So the sets that it has kept are remembered
//! in a Bloom filter of fixed size, and it need not report its evictions. The filter errs on 2% of
//! changes after 300,000 distinct sets, and more beyond, until the stream ends.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::FixedState;
use rowhouse_store::Held;
use rowhouse_types::{Change, Columns, Schema, TableName};

const FILTER_BITS: usize = 1 << 22;

#[derive(Default)]
pub(super) struct Interest {
    /// Empty until a set is kept.
    filter: Filter,
    /// Each table of which a set has been kept, and the columns besides its key that named one.
    tables: HashMap<TableName, Vec<Columns>>,
}

#[derive(Default)]
struct Filter(Vec<u64>);

impl Interest {
    pub fn add(&mut self, schema: &Schema, columns: &[u16], key: &[u8], set: Held<'_>) {
        self.filter.insert(schema, columns, key);
        if !self.tables.contains_key(&schema.name) {
            self.tables.insert(schema.name.clone(), Vec::new());
        }
        if columns == &schema.key[..] {
            return;
        }
        // A change does not say which set its row has left, so each member is remembered too.
        set.rows().for_each(|row| {
            self.filter.insert(schema, &schema.key, schema.key_of(&row).as_bytes())
        });
        let indexes = self.tables.entry(schema.name.clone()).or_default();
        if !indexes.iter().any(|index| index[..] == *columns) {
            indexes.push(columns.into());
        }
    }

    /// Forgets a table whose columns may be about to change. Says whether it was of interest.
    pub fn remove_table(&mut self, name: &TableName) -> bool {
        self.tables.remove(name).is_some()
    }

    /// The tables of which a set has been kept, in order.
    pub fn tables(&self) -> Vec<TableName> {
        let mut tables: Vec<_> = self.tables.keys().cloned().collect();
        tables.sort_unstable();
        tables
    }

    /// Whether a change could touch a set that has been kept. Changes must be given in order.
    pub fn is_touched_by(&mut self, schema: &Schema, change: &Change) -> bool {
        let Some(indexes) = self.tables.get(&schema.name) else { return false };
        let Some(key) = change.key(schema) else { return true };
        let joins = |index: &Columns| match change {
            Change::Partial { unknown, .. } if index.iter().any(|c| unknown.contains(c)) => true,
            Change::Put(row) | Change::Partial { row, .. } => {
                self.filter.contains(schema, index, schema.key_in(index, row).as_bytes())
            }
            Change::Remove(_) | Change::Reset => false,
        };
        if indexes.iter().any(joins) {
            self.filter.insert(schema, &schema.key, key.as_bytes());
        }
        self.filter.contains(schema, &schema.key, key.as_bytes())
    }
}

impl Filter {
    fn insert(&mut self, schema: &Schema, columns: &[u16], key: &[u8]) {
        if self.0.is_empty() {
            self.0 = vec![0; FILTER_BITS / 64];
        }
        let (word, bits) = Self::locate(schema, columns, key);
        self.0[word] |= bits;
    }

    fn contains(&self, schema: &Schema, columns: &[u16], key: &[u8]) -> bool {
        let (word, bits) = Self::locate(schema, columns, key);
        self.0.get(word).is_some_and(|word| word & bits == bits)
    }

    /// Three bits of one word, so that a set costs one cache line.
    fn locate(schema: &Schema, columns: &[u16], key: &[u8]) -> (usize, u64) {
        let hash = FixedState::default().hash_one((&schema.name, columns, key));
        let bit = |shift: u32| 1 << (hash >> shift & 63);
        ((hash >> 32) as usize % (FILTER_BITS / 64), bit(0) | bit(6) | bit(12))
    }
}
