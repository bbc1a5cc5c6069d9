//! The sets of one table, and how a change moves rows among them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use foldhash::HashMap;
use rowhouse_proto::clock::Time;
use rowhouse_proto::config::INDEXES_MAX;
use rowhouse_proto::{Change, Columns, Key, Row, Schema, limits};

use crate::sets::{Set, Sets, Term};
use crate::single::Single;

/// A row's place in its set and in [`Index::homes`], with their spare capacity.
const MEMBER_BYTES: usize = 160;

/// One table's sets.
#[derive(Debug)]
pub struct Table {
    schema: Arc<Schema>,
    by_key: Sets<Single>,
    indexes: Vec<Index>,
}

/// The sets that are named by one list of columns.
#[derive(Debug)]
struct Index {
    columns: Columns,
    sets: Sets<Box<Members>>,
    /// For each row in `sets`, by primary key, the set that it is in. The origin does not say
    /// what a changed row was before, so this is how a row is found to leave its set.
    homes: HashMap<Key, Key>,
}

#[derive(Debug)]
struct Members {
    key: Key,
    term: Term,
    stamp: AtomicU32,
    rows: BTreeMap<Key, Row>,
    bytes: usize,
}

/// A set that is held.
#[derive(Debug, Clone, Copy)]
pub struct Held<'a> {
    one: Option<&'a Row>,
    many: Option<&'a BTreeMap<Key, Row>>,
    /// When it is true.
    pub term: Term,
}

impl<'a> Held<'a> {
    /// Every row of the set.
    #[inline]
    pub fn rows(self) -> impl Iterator<Item = &'a Row> {
        self.one.into_iter().chain(self.many.into_iter().flat_map(BTreeMap::values))
    }
}

impl Table {
    /// A table with nothing held.
    pub fn new(schema: Arc<Schema>) -> Self {
        Self { schema, by_key: Sets::default(), indexes: Vec::new() }
    }

    /// The shape of the rows.
    #[inline]
    pub fn schema(&self) -> &Arc<Schema> {
        &self.schema
    }

    /// The row with this encoded key: `Some(None)` if it is known to be absent.
    #[inline]
    pub fn row(&self, key: &[u8], now: Time) -> Option<Option<&Row>> {
        self.by_key.get(key, now).map(Single::row)
    }

    /// The set in which `columns` have the values of this encoded key.
    #[inline]
    pub fn set(&self, columns: &[u16], key: &[u8], now: Time) -> Option<Held<'_>> {
        if columns == &self.schema.key[..] {
            let set = self.by_key.get(key, now)?;
            return Some(Held { one: set.row(), many: None, term: set.term() });
        }
        let set =
            self.indexes.iter().find(|index| index.columns[..] == *columns)?.sets.get(key, now)?;
        Some(Held { one: None, many: Some(&set.rows), term: set.term })
    }

    /// Holds a set that is `rows` at the store's position.
    /// Returns whether it could be held.
    pub fn keep(&mut self, columns: &[u16], key: &Key, rows: &[Row], term: Term) -> bool {
        let too_large = |row: &Row| row.bytes().len() > limits::CACHED_ROW_BYTES;
        if !self.schema.can_hold(columns, key, rows) || rows.iter().any(too_large) {
            return false;
        }
        if columns == &self.schema.key[..] {
            let set = Single::new(key, rows.first(), term);
            return set.map(|set| self.by_key.insert(set)).is_some();
        }
        let mut members =
            Members { key: key.clone(), term, stamp: 0.into(), rows: BTreeMap::new(), bytes: 0 };
        rows.iter().for_each(|row| members.insert(self.schema.key_of(row), row.clone()));
        // SQLite lets many rows have a NULL key.
        if members.rows.len() != rows.len() {
            return false;
        }
        let Some(index) = self.index_mut(columns) else { return false };
        index.drop_set(key);
        index.homes.extend(members.rows.keys().map(|member| (member.clone(), key.clone())));
        index.sets.insert(Box::new(members));
        true
    }

    /// Updates the sets that a change touches, and drops those that it leaves in doubt.
    pub fn apply(&mut self, change: &Change, offset: u64) {
        let Some(key) = change.key(&self.schema) else { return self.clear() };
        match change {
            Change::Put(row) => {
                self.by_key.update(&key, |set| set.replace(Some(row), offset));
            }
            Change::Remove(_) if self.schema.is_exact(&self.schema.key) => {
                self.by_key.update(&key, |set| set.replace(None, offset));
            }
            // Without exact equality, a row could come back under another spelling of its key.
            _ => drop(self.by_key.remove(&key)),
        }
        for index in &mut self.indexes {
            index.apply(&self.schema, &key, change, offset);
        }
    }

    /// Drops every set.
    pub fn clear(&mut self) {
        *self = Self::new(self.schema.clone());
    }

    /// Roughly the memory that the sets take.
    pub fn bytes(&self) -> usize {
        self.by_key.bytes() + self.indexes.iter().map(|index| index.sets.bytes()).sum::<usize>()
    }

    /// How many sets are held.
    pub fn set_count(&self) -> usize {
        self.by_key.len() + self.indexes.iter().map(|index| index.sets.len()).sum::<usize>()
    }

    /// Gives up one set, from whichever index takes the most memory.
    pub(crate) fn evict_one(&mut self) {
        match self.indexes.iter_mut().max_by_key(|index| index.sets.bytes()) {
            Some(index) if index.sets.bytes() > self.by_key.bytes() => {
                if let Some(key) = index.sets.victim() {
                    index.drop_set(&key);
                }
            }
            _ => {
                if let Some(key) = self.by_key.victim() {
                    self.by_key.remove(&key);
                }
            }
        }
    }

    fn index_mut(&mut self, columns: &[u16]) -> Option<&mut Index> {
        self.indexes.retain(|index| index.sets.len() > 0);
        let found = self.indexes.iter().position(|index| index.columns[..] == *columns);
        if found.is_none() && self.indexes.len() < INDEXES_MAX {
            self.indexes.push(Index::new(columns));
            return self.indexes.last_mut();
        }
        self.indexes.get_mut(found?)
    }
}

impl Index {
    fn new(columns: &[u16]) -> Self {
        Self { columns: columns.into(), sets: Sets::default(), homes: HashMap::default() }
    }

    fn apply(&mut self, schema: &Schema, key: &Key, change: &Change, offset: u64) {
        if let Some(home) = self.homes.remove(key) {
            self.sets.update(&home, |set| set.changed_at(offset).remove(key));
        }
        match change {
            Change::Put(row) => {
                let home = schema.key_in(&self.columns, row);
                if self
                    .sets
                    .update(&home, |set| set.changed_at(offset).insert(key.clone(), row.clone()))
                {
                    self.homes.insert(key.clone(), home);
                }
            }
            Change::Partial { unknown, .. } if self.columns.iter().any(|c| unknown.contains(c)) => {
                *self = Self::new(&self.columns);
            }
            Change::Partial { row, .. } => self.drop_set(&schema.key_in(&self.columns, row)),
            Change::Remove(_) | Change::Reset => {}
        }
    }

    fn drop_set(&mut self, key: &Key) {
        for member in self.sets.remove(key).iter().flat_map(|set| set.rows.keys()) {
            self.homes.remove(member);
        }
    }
}

impl Members {
    fn changed_at(&mut self, offset: u64) -> &mut Self {
        self.term.since = offset;
        self
    }

    fn insert(&mut self, key: Key, row: Row) {
        self.remove(&key);
        self.bytes += MEMBER_BYTES + row.size();
        self.rows.insert(key, row);
    }

    fn remove(&mut self, key: &Key) {
        if let Some(row) = self.rows.remove(key) {
            self.bytes -= MEMBER_BYTES + row.size();
        }
    }
}

impl Set for Box<Members> {
    fn key(&self) -> &[u8] {
        self.key.as_bytes()
    }

    fn term(&self) -> Term {
        self.term
    }

    fn stamp(&self) -> &AtomicU32 {
        &self.stamp
    }

    fn bytes(&self) -> usize {
        size_of::<Members>() + self.key.as_bytes().len() + self.bytes
    }
}
