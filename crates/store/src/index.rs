//! The sets of a table that one list of columns names, and how a change moves rows among them.
//!
//! A set that is held has every row that the origin has with those values. A change says what a row
//! became but not what it was, so applying it only to the set that it names would go wrong:
//!
//! 1. The tracks of album 10 are held, and track 1 is among them.
//! 2. Track 1 moves to album 20. The change mentions only album 20.
//! 3. Album 10's set would go on listing track 1.
//!
//! So the index records each held row's *home*, the set that it is in. A change first takes the row
//! out of its home, and then puts it into the set that it now belongs to, if that is held.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU32;

use foldhash::HashMap;
use rowhouse_types::{Change, Columns, Key, Row, Schema};

use crate::sets::{Set, Sets, Term};

/// A row's place in its set and in [`Index::homes`], with their spare capacity.
const MEMBER_BYTES: usize = 160;

/// The first node of a set's tree, which is allocated whole.
const TREE_BYTES: usize = 384;

#[derive(Debug)]
pub(crate) struct Index {
    pub columns: Columns,
    pub sets: Sets<Box<Members>>,
    /// For each row in `sets`, by primary key, the set that it is in. The origin does not say
    /// what a changed row was before, so this is how a row is found to leave its set.
    homes: HashMap<Key, Key>,
}

#[derive(Debug)]
pub(crate) struct Members {
    key: Key,
    term: Term,
    stamp: AtomicU32,
    pub rows: BTreeMap<Key, Row>,
    bytes: usize,
}

impl Index {
    pub fn new(columns: &[u16]) -> Self {
        Self { columns: columns.into(), sets: Sets::default(), homes: HashMap::default() }
    }

    /// How many rows it holds, or how many sets if that is more.
    pub fn row_count(&self) -> usize {
        self.homes.len().max(self.sets.len())
    }

    pub fn insert(&mut self, mut members: Box<Members>, stamp: u32) {
        members.stamp = stamp.into();
        self.drop_set(&members.key);
        self.homes.extend(members.rows.keys().map(|member| (member.clone(), members.key.clone())));
        self.sets.insert(members);
    }

    /// Moves the changed row between sets. A partial change has no whole row to put in, so the set
    /// that the row now belongs to is dropped. If it does not even say which set that is, they all
    /// are.
    pub fn apply(&mut self, schema: &Schema, key: &Key, change: &Change, offset: u64) {
        if let Some(home) = self.homes.remove(key) {
            self.sets.update(home.as_bytes(), |set, ()| set.changed_at(offset).remove(key));
        }
        match change {
            Change::Put(row) => {
                let home = schema.key_in(&self.columns, row);
                if self.sets.update(home.as_bytes(), |set, ()| {
                    set.changed_at(offset).insert(key.clone(), row.clone())
                }) {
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

    pub fn drop_set(&mut self, key: &Key) {
        for member in self.sets.remove(key.as_bytes()).iter().flat_map(|set| set.rows.keys()) {
            self.homes.remove(member);
        }
        if self.homes.len() < self.homes.capacity() / 8 {
            self.homes.shrink_to(2 * self.homes.len());
        }
    }
}

impl Members {
    /// Returns `None` if two of the rows have one key, as SQLite's NULL keys can.
    pub fn new(schema: &Schema, key: &Key, rows: &[Row], term: Term) -> Option<Box<Self>> {
        let mut members =
            Self { key: key.clone(), term, stamp: 0.into(), rows: BTreeMap::new(), bytes: 0 };
        rows.iter().for_each(|row| members.insert(schema.key_of(row), row.clone()));
        (members.rows.len() == rows.len()).then(|| Box::new(members))
    }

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
    type Heap = ();

    fn key<'a>(&'a self, (): &'a ()) -> &'a [u8] {
        self.key.as_bytes()
    }

    fn term(&self, (): &()) -> Term {
        self.term
    }

    fn stamp(&self) -> &AtomicU32 {
        &self.stamp
    }

    fn bytes(&self, (): &()) -> usize {
        size_of::<Members>()
            + TREE_BYTES * self.rows.len().min(1)
            + self.key.as_bytes().len()
            + self.bytes
    }
}
