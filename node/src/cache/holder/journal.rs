//! What has happened to the holder's contents, in order, waiting to be saved.
//!
//! Evictions are left out. A replay then holds more than the holder did, which is still right,
//! because every change is in the journal too.

use std::sync::Arc;

use rowhouse_config::group::Designs;
use rowhouse_raft::settings::Configured;
use rowhouse_store::Term;
use rowhouse_store::groups::{Named, Staged};
use rowhouse_types::{Change, Columns, Key, Position, Row, TableName, cramped};
use serde::{Deserialize, Serialize};

use super::contents::{Slice, Walk};
use super::{Holder, State};
use crate::rpc::marks::CachedTable;

/// Past this, the journal has a gap, and the saver starts again from the contents as they are.
const WAITING_BYTES_MAX: usize = 12 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Step {
    Tables(Vec<CachedTable>),
    Changes(TableName, Vec<Change>),
    Keep(TableName, Columns, Vec<(Key, Vec<Row>)>),
    /// A config that has only groups. With the tables, it decides what each part's place is.
    Groups(Configured),
    GroupSets(Staged),
    GroupValues(Vec<Named>),
}

impl Step {
    pub(super) fn designs(designs: &Arc<Designs>) -> Self {
        Self::Groups(Configured { groups: designs.clone(), ..Configured::default() })
    }
}

#[derive(Default)]
pub(super) struct Journal {
    steps: Vec<Step>,
    bytes: usize,
    /// False until the saver starts, and after a gap.
    is_whole: bool,
}

impl Journal {
    pub fn push(&mut self, step: impl FnOnce() -> Step) {
        if !self.is_whole {
            return;
        }
        let step = step();
        self.bytes += match &step {
            Step::Tables(tables) => 1024 * tables.len(),
            Step::Changes(_, changes) => changes.iter().map(Change::size).sum(),
            Step::Keep(_, _, sets) => sets.iter().map(|(_, rows)| set_bytes(rows)).sum(),
            Step::Groups(configured) => 1024 * configured.groups.len(),
            Step::GroupSets(sets) => sets.values().map(|rows| set_bytes(rows)).sum(),
            Step::GroupValues(values) => 64 * values.len(),
        };
        self.steps.push(step);
        if self.bytes > cramped!(WAITING_BYTES_MAX, 4096) {
            *self = Self::default();
        }
    }
}

pub(super) fn set_bytes(rows: &[Row]) -> usize {
    64 + rows.iter().map(Row::size).sum::<usize>()
}

impl State {
    /// A set with a ttl is not saved: its expiry is on a clock that a restart may reset.
    pub(super) fn journal_keep(&self, Slice { schema, columns, sets }: Slice) {
        if self.tables.get(&schema.name).is_some_and(|table| table.ttl.is_none()) {
            self.journal.lock().push(|| Step::Keep(schema.name.clone(), columns, sets));
        }
    }
}

impl Holder {
    /// The steps since the last call, and the position that they lead to. `None` if some were lost.
    pub fn take_journal(&self) -> Option<(Vec<Step>, Position)> {
        let state = self.state.read();
        let mut journal = state.journal.lock();
        journal.bytes = 0;
        journal.is_whole.then(|| (std::mem::take(&mut journal.steps), state.store.position()))
    }

    /// The size of the steps that are waiting. `None` if some were lost.
    pub fn journal_bytes(&self) -> Option<usize> {
        let state = self.state.read();
        let journal = state.journal.lock();
        journal.is_whole.then_some(journal.bytes)
    }

    /// Starts noting steps, to follow on from those that have been replayed.
    pub fn resume_journal(&self) {
        self.state.read().journal.lock().is_whole = true;
    }

    /// Starts noting all of the contents, so that what was saved before becomes needless. Returns
    /// the walk over the contents, and `false` if steps have been lost since the saver last took
    /// any.
    pub fn begin_base(&self) -> (Walk, bool) {
        let state = self.state.read();
        let mut journal = state.journal.lock();
        let was_whole = std::mem::replace(&mut journal.is_whole, true);
        journal.push(|| Step::Tables(state.tables.values().cloned().collect()));
        journal.push(|| Step::designs(state.groups.designs()));
        journal.push(|| Step::GroupValues(state.groups.values()));
        (state.walk(), was_whole)
    }

    /// Notes the next slice, and says whether there was one.
    pub fn continue_base(&self, walk: &mut Walk) -> bool {
        let state = self.state.read();
        let keep = |sets| state.journal.lock().push(|| Step::GroupSets(sets));
        state
            .next_slice(walk)
            .map(|slice| state.journal_keep(slice))
            .or_else(|| state.next_group_sets(walk).map(keep))
            .is_some()
    }

    /// Replays saved steps, before the holder has followed any feed.
    pub fn restore(&self, steps: Vec<Step>, position: Position) {
        let mut state = self.state.write();
        state.advance_groups(position, &[]);
        state.store.advance(position, []);
        let term = Term { since: position.offset, expires: None };
        for step in steps {
            match step {
                Step::Tables(tables) => drop(state.redefine(&tables)),
                Step::Changes(name, changes) => {
                    state.groups.apply(&name, &changes);
                    state.store.advance(position, [(name.as_str(), &changes[..])])
                }
                Step::Groups(configured) => state.regroup(configured.groups),
                Step::GroupSets(sets) => state.groups.keep(&sets),
                Step::GroupValues(values) => state.groups.restore(values),
                Step::Keep(name, columns, sets) => state.store.edit(name.as_str(), |table| {
                    for (key, rows) in sets {
                        table.keep(&columns, &key, &rows, term);
                    }
                }),
            }
        }
        let has_sets = |name: &str| state.store.table(name).is_some_and(|it| it.set_count() > 0);
        let held = state.tables.keys().filter(|it| has_sets(it.as_str()) || state.groups.has(it));
        held.for_each(|table| self.holdings.add(table));
    }
}
