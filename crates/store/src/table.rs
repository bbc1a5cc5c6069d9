//! The sets of one table.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use rowhouse_config::INDEXES_MAX;
use rowhouse_types::clock::Time;
use rowhouse_types::ghosts::{Fate, Ghosts};
use rowhouse_types::{Change, Columns, Key, Row, RowRef, Schema, limits, switched_off};

use crate::eviction::Evictor;
use crate::index::{Index, Members};
use crate::sets::{Bookmark, Set, Sets, Term};
use crate::single::{Records, Single};

/// When a table is cleared, this many of the sets that each list of columns names leave a ghost.
const CLEARED_GHOSTS_MAX: usize = 1 << 14;

/// One table's sets.
#[derive(Debug)]
pub struct Table {
    schema: Arc<Schema>,
    by_key: Sets<Single>,
    indexes: Vec<Index>,
    pub(crate) evictor: Evictor,
    ghosts: Ghosts,
    /// A larger set would only push out many others, and then be evicted itself.
    pub(crate) set_bytes_max: usize,
}

/// A set that is held.
#[derive(Debug, Clone, Copy)]
pub struct Held<'a> {
    one: Option<RowRef<'a>>,
    many: Option<&'a BTreeMap<Key, Row>>,
    stamp: &'a AtomicU32,
    /// When it is true.
    pub term: Term,
}

impl<'a> Held<'a> {
    /// Every row of the set.
    #[inline]
    pub fn rows(self) -> impl Iterator<Item = Row> {
        let many = self.many.into_iter().flat_map(BTreeMap::values).cloned();
        self.one.map(RowRef::to_row).into_iter().chain(many)
    }

    #[inline]
    fn single(set: &'a Single, records: &'a Records) -> Self {
        Self { one: set.row(records), many: None, stamp: set.stamp(), term: set.term(records) }
    }

    #[allow(clippy::borrowed_box, reason = "the box is what is a set")]
    fn members(set: &'a Box<Members>) -> Self {
        Self { one: None, many: Some(&set.rows), stamp: set.stamp(), term: set.term(&()) }
    }
}

impl Table {
    /// A table with nothing held, and no limits.
    pub fn new(schema: Arc<Schema>) -> Self {
        let (by_key, indexes, evictor, ghosts) = Default::default();
        Self { schema, by_key, indexes, evictor, ghosts, set_bytes_max: usize::MAX }
    }

    /// The shape of the rows.
    #[inline]
    pub fn schema(&self) -> &Arc<Schema> {
        &self.schema
    }

    /// Reads the row with this encoded key: `Some(None)` if it is known to be absent.
    #[inline]
    pub fn row(&self, key: &[u8], now: Time) -> Option<Option<RowRef<'_>>> {
        let set = self.by_key.get(key, now)?;
        self.evictor.touch(set.stamp());
        Some(set.row(&self.by_key.heap))
    }

    /// The set in which `columns` have the values of this encoded key. This does not count as a
    /// read of it: see [`Table::touch`].
    #[inline]
    pub fn set(&self, columns: &[u16], key: &[u8], now: Time) -> Option<Held<'_>> {
        match columns == &self.schema.key[..] {
            true => self.by_key.get(key, now).map(|set| Held::single(set, &self.by_key.heap)),
            false => self.index(columns)?.sets.get(key, now).map(Held::members),
        }
    }

    /// Why a set was last dropped, if it has lately been.
    pub fn fate(&self, columns: &[u16], key: &Key) -> Option<Fate> {
        self.ghosts.fate(ghost_kind(columns), key.as_bytes())
    }

    /// Counts a read of a set, which makes it less likely to be evicted.
    #[inline]
    pub fn touch(&self, set: Held<'_>) {
        self.evictor.touch(set.stamp);
    }

    /// Each list of columns that names sets here.
    pub fn lookups(&self) -> impl Iterator<Item = &Columns> {
        std::iter::once(&self.schema.key).chain(self.indexes.iter().map(|index| &index.columns))
    }

    /// The next set of a pass over those that `columns` name, with its encoded key. The table may
    /// change between calls; a set may then come twice, but none that stays is missed.
    pub fn next_set(&self, columns: &[u16], bookmark: &mut Bookmark) -> Option<(&[u8], Held<'_>)> {
        let records = &self.by_key.heap;
        match columns == &self.schema.key[..] {
            true => {
                self.by_key.next(bookmark).map(|set| (set.key(records), Held::single(set, records)))
            }
            false => self
                .index(columns)?
                .sets
                .next(bookmark)
                .map(|set| (set.key(&()), Held::members(set))),
        }
    }

    /// Holds a set that is `rows` at the store's position, and says whether it could.
    pub fn keep(&mut self, columns: &[u16], key: &Key, rows: &[Row], term: Term) -> bool {
        let is_too_large = rows.iter().any(|row| row.bytes().len() > limits::CACHED_ROW_BYTES)
            || rows.iter().map(Row::size).sum::<usize>() > self.set_bytes_max
            || self.evictor.max_rows.is_some_and(|most| rows.len() > most);
        if is_too_large || !self.schema.can_hold(columns, key, rows) {
            return false;
        }
        self.evictor.has_expiries |= term.expires.is_some();
        let stamp = self.evictor.admit(self.set_count());
        if columns == &self.schema.key[..] {
            return self.by_key.keep(key.as_bytes(), rows.first(), term, stamp);
        }
        let members = Members::new(&self.schema, key, rows, term);
        members
            .and_then(|members| Some((members, self.index_mut(columns)?)))
            .map(|(members, index)| index.insert(members, stamp))
            .is_some()
    }

    /// Updates the sets that a change touches, and drops those that it leaves in doubt.
    pub fn apply(&mut self, change: &Change, offset: u64) {
        let Some(key) = change.key(&self.schema) else { return self.clear() };
        match change {
            Change::Put(row) => self.by_key.replace(key.as_bytes(), Some(row), offset),
            Change::Remove(_) if self.schema.is_exact(&self.schema.key) => {
                self.by_key.replace(key.as_bytes(), None, offset);
            }
            // Without exact equality, a row could come back under another spelling of its key.
            _ => self.by_key.forget(key.as_bytes()),
        }
        for index in self.indexes.iter_mut().filter(|_| !switched_off!(SetChanges)) {
            index.apply(&self.schema, &key, change, offset);
        }
    }

    /// Drops every set.
    pub fn clear(&mut self) {
        let (mut ghosts, held) = (std::mem::take(&mut self.ghosts), self.set_count());
        for columns in self.lookups() {
            let mut bookmark = Bookmark::default();
            let sets = std::iter::from_fn(|| self.next_set(columns, &mut bookmark));
            for (key, _) in sets.take(CLEARED_GHOSTS_MAX) {
                ghosts.leave(ghost_kind(columns), key, Fate::Changed, held);
            }
        }
        self.ghosts = ghosts;
        (self.by_key, self.indexes) = Default::default();
    }

    /// Drops one set.
    pub fn evict(&mut self, columns: &[u16], key: &Key) {
        match self.indexes.iter_mut().find(|index| index.columns[..] == *columns) {
            Some(index) => index.drop_set(key),
            None => self.by_key.forget(key.as_bytes()),
        }
    }

    /// Whether [`Table::sweep`] would do anything.
    pub fn is_sweep_due(&self, now: Time) -> bool {
        self.evictor.next_sweep <= now
    }

    /// If a sweep is due, drops some of the sets that are idle or have expired.
    pub fn sweep(&mut self, now: Time) {
        if self.evictor.start_sweep(now) {
            self.by_key.sweep(&self.evictor, now).iter().for_each(|key| self.give_up(None, key));
            for at in 0..self.indexes.len() {
                let keys = self.indexes[at].sets.sweep(&self.evictor, now);
                keys.iter().for_each(|key| self.give_up(Some(at), key));
            }
        }
    }

    /// Roughly the memory that the sets take.
    pub fn bytes(&self) -> usize {
        self.by_key.bytes() + self.indexes.iter().map(|index| index.sets.bytes()).sum::<usize>()
    }

    /// How many sets are held.
    pub fn set_count(&self) -> usize {
        self.by_key.len() + self.indexes.iter().map(|index| index.sets.len()).sum::<usize>()
    }

    /// Whether it holds its `max_rows`.
    pub fn is_full(&self) -> bool {
        self.evictor.max_rows.is_some_and(|most| self.row_count() >= most)
    }

    /// Evicts until it is within its `max_rows`.
    pub(crate) fn trim(&mut self) {
        while self.evictor.max_rows.is_some_and(|most| self.row_count() > most) {
            self.evict_one();
        }
    }

    /// Gives up one set, from whichever index takes the most memory.
    pub(crate) fn evict_one(&mut self) {
        let bytes = |at: &usize| self.indexes[*at].sets.bytes();
        let index = (0..self.indexes.len()).max_by_key(bytes);
        let index = index.filter(|at| bytes(at) > self.by_key.bytes());
        let victim = match index {
            Some(at) => self.indexes[at].sets.victim(&self.evictor),
            None => self.by_key.victim(&self.evictor),
        };
        victim.iter().for_each(|key| self.give_up(index, key));
    }

    /// Drops a set of the index at this place, or with `None` one that is named by its key.
    fn give_up(&mut self, index: Option<usize>, key: &Key) {
        let (held, index) = (self.set_count(), index.map(|at| &mut self.indexes[at]));
        let kind = ghost_kind(index.as_ref().map_or(&self.schema.key, |index| &index.columns));
        self.ghosts.leave(kind, key.as_bytes(), Fate::Evicted, held);
        match index {
            Some(index) => index.drop_set(key),
            None => self.by_key.forget(key.as_bytes()),
        }
    }

    fn row_count(&self) -> usize {
        self.by_key.len() + self.indexes.iter().map(Index::row_count).sum::<usize>()
    }

    fn index(&self, columns: &[u16]) -> Option<&Index> {
        self.indexes.iter().find(|index| index.columns[..] == *columns)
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

/// Tells apart the ghosts of equal keys of different columns.
fn ghost_kind(columns: &[u16]) -> u64 {
    columns.iter().fold(0, |kind, column| kind.rotate_left(11) ^ (u64::from(*column) + 1))
}
