//! The holder's contents in bulk: walking them, sweeping them, and giving them up.

use std::collections::BTreeMap;
use std::sync::Arc;

use rowhouse_config::TableConfig;
use rowhouse_origin::Lookup;
use rowhouse_store::Bookmark;
use rowhouse_store::groups::{SetId, Staged};
use rowhouse_types::clock::Time;
use rowhouse_types::ghosts::Fate;
use rowhouse_types::{Columns, Key, Row, Schema, TableName};

use super::{Holder, State};
use crate::metrics::Cause;

/// One step of a walk takes the read lock for this many sets, or this many bytes of rows.
const SLICE_SETS: usize = 2048;
const SLICE_BYTES: usize = 1 << 20;

/// A pass over the contents, a slice at a time. It sees every set that is held throughout.
pub(crate) struct Walk {
    remaining: Vec<(TableName, Columns)>,
    bookmark: Bookmark,
    /// The last of the groups' sets that it has passed, and their generation then.
    group_set: Option<(u64, SetId)>,
}

/// Some sets of one table.
pub(crate) struct Slice {
    pub schema: Arc<Schema>,
    pub columns: Columns,
    pub sets: Vec<(Key, Vec<Row>)>,
}

impl State {
    pub(super) fn walk(&self) -> Walk {
        let of_table = |table: &rowhouse_store::Table| {
            table
                .lookups()
                .map(|columns| (table.schema().name.clone(), columns.clone()))
                .collect::<Vec<_>>()
        };
        Walk {
            remaining: self.store.tables().flat_map(of_table).collect(),
            bookmark: Bookmark::default(),
            group_set: None,
        }
    }

    pub(super) fn next_slice(&self, walk: &mut Walk) -> Option<Slice> {
        loop {
            let (name, columns) = walk.remaining.last()?.clone();
            let (table, mut sets, mut bytes) = (self.store.table(name.as_str()), Vec::new(), 0);
            while sets.len() < SLICE_SETS && bytes < SLICE_BYTES {
                let Some((key, set)) =
                    table.and_then(|table| table.next_set(&columns, &mut walk.bookmark))
                else {
                    walk.remaining.pop();
                    walk.bookmark = Bookmark::default();
                    break;
                };
                let rows: Vec<_> = set.rows().collect();
                bytes += rows.iter().map(Row::size).sum::<usize>();
                sets.push((Key::trusted(key), rows));
            }
            if let Some(table) = table.filter(|_| !sets.is_empty()) {
                return Some(Slice { schema: table.schema().clone(), columns, sets });
            }
        }
    }

    /// As [`State::next_slice`], for the groups' sets.
    pub(super) fn next_group_sets(&self, walk: &mut Walk) -> Option<Staged> {
        let (generation, mut bytes) = (self.groups.generation(), 0);
        let last =
            walk.group_set.take().filter(|(then, _)| *then == generation).map(|(_, set)| set);
        let has_room = |(_, rows): &(SetId, Vec<Row>)| {
            let had_room = bytes < SLICE_BYTES;
            bytes += super::journal::set_bytes(rows);
            had_room
        };
        let sets: Staged =
            self.groups.sets_after(last.as_ref()).take(SLICE_SETS).take_while(has_room).collect();
        walk.group_set = sets.keys().next_back().cloned().or(last).map(|set| (generation, set));
        Some(sets).filter(|sets| !sets.is_empty())
    }
}

impl Holder {
    pub fn walk(&self) -> Walk {
        self.state.read().walk()
    }

    /// `None` once the walk is over.
    pub fn next_slice(&self, walk: &mut Walk) -> Option<Slice> {
        self.state.read().next_slice(walk)
    }

    /// Whether a table's sets have nearly filled the memory or its `max_rows`.
    pub fn is_full(&self, name: &TableName) -> bool {
        let store = &self.state.read().store;
        store.bytes() > store.budget() / 10 * 9
            || store.table(name.as_str()).is_some_and(|table| table.is_full())
    }

    pub fn configure(&self, tables: BTreeMap<TableName, TableConfig>) {
        self.state.write().store.configure(tables);
    }

    /// Drops some of the results and sets that are idle or have expired.
    pub fn sweep(&self) {
        self.state.write().results.sweep(Time::now());
        let now = Time::now();
        let due = self
            .state
            .read()
            .store
            .tables()
            .filter(|table| table.is_sweep_due(now))
            .map(|table| table.schema().name.clone())
            .collect::<Vec<_>>();
        due.iter().for_each(|name| self.state.write().store.sweep(name.as_str(), now));
    }

    /// Removes from `lookup` the keys of the sets that are held or on their way.
    pub fn retain_missing(&self, lookup: &mut Lookup) {
        let (state, now) = (self.state.read(), Time::now());
        let Some(table) = state.store.table(lookup.schema.name.as_str()) else { return };
        let mut keys = std::mem::take(&mut lookup.keys);
        keys.retain(|key| {
            table.set(&lookup.columns, key.as_bytes(), now).is_none()
                && !state.loads.includes(lookup, key)
        });
        lookup.keys = keys;
    }

    /// Why some of the sets are not held.
    pub fn cause_of_miss(&self, Lookup { schema, columns, keys }: &Lookup) -> Cause {
        let (state, now) = (self.state.read(), Time::now());
        let table = state.usable(&schema.name).and(state.store.table(schema.name.as_str()));
        let Some(table) = table else { return Cause::Unready };
        let missing = keys.iter().find(|key| table.set(columns, key.as_bytes(), now).is_none());
        // A set that was good at an earlier time is past its ttl, and has yet to be swept.
        if missing.is_some_and(|key| table.set(columns, key.as_bytes(), Time::default()).is_some())
        {
            return Cause::Evicted;
        }
        match missing.and_then(|key| table.fate(columns, key)) {
            None => Cause::Cold,
            Some(Fate::Evicted) => Cause::Evicted,
            Some(Fate::Changed) => Cause::Changed(Some(schema.name.clone())),
        }
    }

    /// The sets, for another node that has this version of the table. Each is `None` if it is not
    /// held or does not fit.
    pub fn export(
        &self,
        name: &TableName,
        version: u64,
        columns: &[u16],
        keys: &[Key],
    ) -> Vec<Option<Vec<Row>>> {
        let (state, mut bytes) = (self.state.read(), 0);
        let is_same = state.usable(name).is_some() && state.tables[name].version == version;
        let table = state.store.table(name.as_str()).filter(|_| is_same);
        let set = |key: &Key| {
            let set = table?.set(columns, key.as_bytes(), Time::now())?;
            let rows: Vec<_> = set.rows().collect();
            bytes = rows.iter().try_fold(bytes, rowhouse_types::limits::count_reply).ok()?;
            Some(rows)
        };
        keys.iter().map(set).collect()
    }

    /// Evicts sets that other nodes now own.
    pub fn discard(&self, lookup: &Lookup) {
        self.state.write().store.edit(lookup.schema.name.as_str(), |table| {
            lookup.keys.iter().for_each(|key| table.evict(&lookup.columns, key));
        });
    }

    /// Stops holding anything, for good, and tells the near caches to drop what they have from
    /// here. Once they have, nothing rests on this node's lease.
    pub fn retire(&self) {
        let mut state = self.state.write();
        let dropped = state.redefine(&[]);
        let serial = self.near.lock().update(&state.store, &dropped, &[]);
        state.retired_at = Some(serial);
        self.near_applied.notify_one();
    }

    /// Whether it has retired, and no near cache still has anything from it.
    pub fn has_retired(&self) -> bool {
        let retired_at = self.state.read().retired_at;
        retired_at.is_some_and(|serial| self.settled().0 >= serial)
    }
}
