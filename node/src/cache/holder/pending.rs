//! Loads that are under way, or are waiting for the mark that lets them be kept.
//!
//! A load cannot be kept as it arrives, because of this race:
//!
//! 1. The load reads a row.
//! 2. Someone changes the row. The mark with that change reaches the holder, which does not have
//!    the row and so ignores it.
//! 3. The load arrives, and the old row would be kept for good.
//!
//! A load's snapshot is somewhere between two marks, and nobody knows where. So:
//!
//! 1. The holder is at mark A when the load begins, so the snapshot includes all of A. From then on
//!    it notes every change to the table.
//! 2. After the load, the holder requests a fresh mark, B, which includes all of the snapshot.
//! 3. Replaying every change from A to B onto the result gives the sets as of B, because a change
//!    that the snapshot already had does no harm the second time.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::fast::FixedState;
use rowhouse_origin::Lookup;
use rowhouse_store::{Store, Table, Term};
use rowhouse_types::clock::Time;
use rowhouse_types::{Change, Key, Row, TableName, invariant, planted};

use tokio::sync::oneshot;

use super::ClientStream;
use super::contents::Slice;

/// Past either limit, loads still answer their callers but are not kept.
const LOADS_MAX: usize = 1024;
const BYTES_MAX: usize = 64 << 20;

/// A client whose near cache wants to keep some of a load's sets.
pub(crate) struct NearFill {
    pub client: Arc<ClientStream>,
    /// As the client named them.
    pub columns: Vec<String>,
    pub keys: Vec<Key>,
}

/// What a load's sets are for, once they are true at a mark.
pub(crate) enum Purpose {
    Store,
    /// A fill of one part, for the group at this place, under this generation of the groups.
    Group {
        generation: u64,
        group: usize,
        part: usize,
    },
    /// To be compared. Each set that is held is named, with whether every copy of it is the same.
    Check(oneshot::Sender<Vec<(Key, bool)>>),
}

#[derive(Default)]
pub(super) struct PendingLoads {
    loads: BTreeMap<u64, Load>,
    last_id: u64,
    /// For the hash of each set, how many loads include it. A collision costs only a short wait.
    coming: HashMap<u64, u32>,
    bytes: usize,
}

struct Load {
    lookup: Arc<Lookup>,
    purpose: Purpose,
    expires: Option<Time>,
    /// Every change to the table since the load began.
    changes: Vec<Change>,
    result: Option<Loaded>,
    bytes: usize,
}

struct Loaded {
    request: u64,
    sets: Table,
    near_fills: Vec<NearFill>,
}

impl PendingLoads {
    pub fn begin(
        &mut self,
        lookup: Arc<Lookup>,
        purpose: Purpose,
        expires: Option<Time>,
    ) -> Option<u64> {
        if self.loads.len() >= LOADS_MAX {
            return None;
        }
        for key in lookup.keys.iter().filter(|_| matches!(purpose, Purpose::Store)) {
            *self.coming.entry(hash(&lookup, key)).or_default() += 1;
        }
        self.last_id += 1;
        self.loads.insert(
            self.last_id,
            Load { lookup, purpose, expires, changes: Vec::new(), result: None, bytes: 0 },
        );
        Some(self.last_id)
    }

    pub fn includes(&self, lookup: &Lookup, key: &Key) -> bool {
        self.coming.contains_key(&hash(lookup, key))
    }

    /// Says whether any of the result may come to be kept.
    pub fn finish(
        &mut self,
        id: u64,
        rows: Vec<Option<Vec<Row>>>,
        near_fills: Vec<NearFill>,
        request_mark: impl FnOnce() -> u64,
    ) -> bool {
        let Some(load) = self.loads.get_mut(&id) else { return false };
        let mut sets = Table::new(load.lookup.schema.clone());
        for (key, rows) in
            load.lookup.keys.iter().zip(rows).filter_map(|(key, rows)| Some((key, rows?)))
        {
            sets.keep(&load.lookup.columns, key, &rows, Term::default());
        }
        if sets.set_count() == 0 || self.bytes + sets.bytes() > BYTES_MAX {
            return false;
        }
        load.bytes += sets.bytes();
        self.bytes += sets.bytes();
        load.result = Some(Loaded { request: request_mark(), sets, near_fills });
        true
    }

    pub fn note(&mut self, changes: &[(&TableName, &[Change])]) {
        let mut overflowed = Vec::new();
        for (id, load) in &mut self.loads {
            let of_table = changes.iter().filter(|(table, _)| **table == load.lookup.schema.name);
            for change in of_table.flat_map(|(_, changes)| *changes) {
                if self.bytes > BYTES_MAX {
                    overflowed.push(*id);
                    break;
                }
                load.changes.push(change.clone());
                load.bytes += change.size();
                self.bytes += change.size();
            }
        }
        overflowed.into_iter().for_each(|id| self.give_up(id));
    }

    /// Keeps the loads that finished before the request `answered` was sent. The store is at its
    /// mark. Returns the sets that the store kept, and those that have other purposes.
    pub fn keep_covered(
        &mut self,
        answered: u64,
        store: &mut Store,
    ) -> (Vec<Slice>, Vec<(Purpose, Slice)>) {
        let (mut kept, mut others, position) = (Vec::new(), Vec::new(), store.position());
        for id in
            self.ids(|load| load.result.as_ref().is_some_and(|result| result.request <= answered))
        {
            let Some(Load { lookup, purpose, expires, changes, result: Some(mut loaded), .. }) =
                self.remove(id)
            else {
                continue;
            };
            invariant!(
                store
                    .table(lookup.schema.name.as_str())
                    .is_some_and(|it| *it.schema() == lookup.schema),
                "a load has outlived the schema that it was made under"
            );
            for change in changes.iter().filter(|_| !planted!(SkipReplay)) {
                loaded.sets.apply(change, position.offset);
            }
            let Lookup { schema, columns, keys } = &*lookup;
            let replayed = |key: &Key| {
                let set = loaded.sets.set(columns, key.as_bytes(), Time::default())?;
                Some((key.clone(), set.rows().collect()))
            };
            let mut slice = Slice {
                schema: schema.clone(),
                columns: columns.clone(),
                sets: keys.iter().filter_map(replayed).collect(),
            };
            if !matches!(purpose, Purpose::Store) {
                others.push((purpose, slice));
                continue;
            }
            let (name, term) = (schema.name.as_str(), Term { since: position.offset, expires });
            store.edit(name, |table| {
                slice.sets.retain(|(key, rows)| table.keep(columns, key, rows, term))
            });
            kept.push(slice);
            if let Some(table) = store.table(name) {
                for near_fill in loaded.near_fills {
                    near_fill.client.fill(table, near_fill.columns, &near_fill.keys, position);
                }
            }
        }
        (kept, others)
    }

    pub fn give_up(&mut self, id: u64) {
        self.remove(id);
    }

    pub fn give_up_table(&mut self, name: &TableName) {
        self.ids(|load| load.lookup.schema.name == *name)
            .into_iter()
            .for_each(|id| self.give_up(id));
    }

    fn ids(&self, wanted: impl Fn(&Load) -> bool) -> Vec<u64> {
        self.loads.iter().filter(|(_, load)| wanted(load)).map(|(id, _)| *id).collect()
    }

    fn remove(&mut self, id: u64) -> Option<Load> {
        let load = self.loads.remove(&id)?;
        self.bytes -= load.bytes;
        invariant!(self.bytes == self.loads.values().map(|load| load.bytes).sum::<usize>());
        for key in load.lookup.keys.iter().filter(|_| matches!(load.purpose, Purpose::Store)) {
            let hash = hash(&load.lookup, key);
            match self.coming.get_mut(&hash) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(self.coming.remove(&hash)),
            }
        }
        Some(load)
    }
}

fn hash(lookup: &Lookup, key: &Key) -> u64 {
    FixedState::default().hash_one((&lookup.schema.name, &lookup.columns, key))
}
