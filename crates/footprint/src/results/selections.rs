//! The selections that results depend on.
//!
//! A *selection* is the rows of one table that meet a condition, such as the tracks of one album. All
//! results that need it share it. A change that touches it drops those results, but the selection
//! itself is brought up to date, so that they can be kept again with no further load.

use std::sync::Arc;

use foldhash::HashMap;
use rowhouse_types::clock::Time;
use rowhouse_types::{Change, Key, TableName, cramped};
use slab::Slab;

use super::index::{Anchor, ENTRY_BYTES, Index};
use super::rows::{Changed, Effect, Family, Rows};
use super::{LoadId, Ticket};

/// The most rows in a selection, and in one load.
pub(super) const ROWS_MAX: usize = 20_000;

/// The most tests of a row against a selection for one table's part of a commit. Past this, all of the
/// table's selections are dropped instead.
const TESTS_MAX: usize = 50_000;

/// What a selection takes besides its rows: itself, its name, and its anchor.
const SELECTION_BYTES: usize = size_of::<Selection>() + 64 + ENTRY_BYTES;

pub(super) type SelectionId = usize;

pub(super) struct Selections {
    all: Slab<Selection>,
    families: HashMap<Arc<Family>, HashMap<Key, SelectionId>>,
    indexes: HashMap<TableName, Index>,
    /// The results whose selections have been touched, for the caller to drop.
    pub touched: Vec<Ticket>,
    pub bytes: usize,
    /// Makes hashes differ between nodes, so that nobody can choose values that collide.
    pub seed: u64,
}

pub(super) struct Selection {
    pub family: Arc<Family>,
    /// The value of its source.
    pub value: Key,
    pub state: State,
    /// How many results want it kept. It goes with the last of them.
    owners: usize,
    /// The results that are true only while it is not touched. Some may have been dropped since.
    dependents: Vec<Ticket>,
}

pub(super) enum State {
    Empty,
    Loading(LoadId),
    Held(Rows),
    /// It could not be loaded, or was too large, and is not tried again until this time.
    Unfit(Time),
}

impl Selection {
    pub fn rows(&self) -> Option<&Rows> {
        if let State::Held(rows) = &self.state { Some(rows) } else { None }
    }

    fn bytes(&self) -> usize {
        SELECTION_BYTES + self.rows().map_or(0, |rows| rows.bytes() + rows.held.len() * ENTRY_BYTES)
    }

    /// What it takes for each of its owners.
    pub fn shared_bytes(&self) -> usize {
        self.bytes() / self.owners.max(1)
    }
}

impl std::ops::Index<SelectionId> for Selections {
    type Output = Selection;

    fn index(&self, id: SelectionId) -> &Selection {
        &self.all[id]
    }
}

impl Selections {
    pub fn new(seed: u64) -> Self {
        let (all, families, indexes, touched, bytes) = Default::default();
        Self { all, families, indexes, touched, bytes, seed }
    }

    pub fn get(&self, id: SelectionId) -> Option<&Selection> {
        self.all.get(id)
    }

    /// Finds or makes the selection for each value, and adds an owner to it.
    pub fn own(&mut self, family: Family, values: Vec<Key>) -> Vec<SelectionId> {
        if values.is_empty() {
            return Vec::new();
        }
        let family =
            self.families.get_key_value(&family).map(|(known, _)| known.clone()).unwrap_or_else(
                || {
                    self.bytes += family_bytes(&family);
                    Arc::new(family)
                },
            );
        let members = self.families.entry(family.clone()).or_default();
        let own = |value: Key| {
            let id = *members.entry(value.clone()).or_insert_with(|| {
                self.bytes += SELECTION_BYTES;
                let (family, state) = (family.clone(), State::Empty);
                self.all.insert(Selection {
                    family,
                    value,
                    state,
                    owners: 0,
                    dependents: Vec::new(),
                })
            });
            self.all[id].owners += 1;
            id
        };
        values.into_iter().map(own).collect()
    }

    pub fn disown(&mut self, id: SelectionId) {
        self.all[id].owners -= 1;
        if self.all[id].owners == 0 {
            self.set(id, State::Empty);
            let Selection { family, value, .. } = self.all.remove(id);
            self.bytes -= SELECTION_BYTES;
            let members = self.families.entry(family.clone()).or_default();
            members.remove(&value);
            if members.is_empty() {
                self.families.remove(&family);
                self.bytes -= family_bytes(&family);
            }
        }
    }

    /// Has a result dropped when a selection is touched. `is_live` says which are yet to be.
    pub fn add_dependent(
        &mut self,
        id: SelectionId,
        ticket: Ticket,
        is_live: &dyn Fn(&Ticket) -> bool,
    ) {
        let Selection { dependents, owners, .. } = &mut self.all[id];
        if dependents.len() >= 2 * *owners {
            dependents.retain(is_live);
        }
        dependents.reserve_exact(usize::from(dependents.is_empty()));
        dependents.push(ticket);
    }

    /// Whether too many selections would be tested together with this one.
    pub fn is_crowded(&self, id: SelectionId) -> bool {
        let Selection { family, value, .. } = &self.all[id];
        self.indexes
            .get(&family.schema.name)
            .is_some_and(|it| it.is_crowded(Anchor::of(family, value)))
    }

    /// Replaces all that is held of a selection, which touches it.
    pub fn set(&mut self, id: SelectionId, state: State) {
        let selection = &mut self.all[id];
        self.touched.append(&mut selection.dependents);
        let anchor = Anchor::of(&selection.family, &selection.value);
        let index = self.indexes.entry(selection.family.schema.name.clone()).or_default();
        self.bytes -= selection.bytes();
        if let State::Held(rows) = std::mem::replace(&mut selection.state, state) {
            index.remove(id, anchor);
            rows.held.iter().for_each(|held| index.remove_row(id, &held.key, self.seed));
        }
        if let Some(rows) = selection.rows() {
            index.add(id, anchor);
            let keyed = rows.held.iter().filter(|_| !selection.family.schema.is_keyless());
            keyed.for_each(|held| index.add_row(id, &held.key, self.seed));
        }
        self.bytes += selection.bytes();
    }

    /// Takes changes into those of a table's selections that are wanted.
    pub fn apply(
        &mut self,
        table: &TableName,
        changes: &[Change],
        is_wanted: &dyn Fn(SelectionId) -> bool,
    ) {
        let first = self.indexes.get(table).and_then(Index::first);
        let Some(schema) = first.map(|id| self.all[id].family.schema.clone()) else { return };
        let mut tests = 0;
        for change in changes {
            let changed =
                Changed::new(&schema, change, self.seed).filter(|_| tests < cramped!(TESTS_MAX, 8));
            let index = &self.indexes[table];
            let Some(changed) = changed else {
                let all = index.all().into_iter().filter(|id| is_wanted(*id));
                return all.for_each(|id| self.set(id, State::Empty));
            };
            let candidates = index.candidates(&changed, self.seed);
            tests += 1 + candidates.len();
            candidates
                .into_iter()
                .filter(|id| is_wanted(*id))
                .for_each(|id| self.patch(id, &changed));
        }
    }

    fn patch(&mut self, id: SelectionId, changed: &Changed<'_>) {
        let (before, selection) = (self.all[id].bytes(), &mut self.all[id]);
        let Selection { family, value, state: State::Held(rows), dependents, .. } = selection
        else {
            return;
        };
        let effect = match family.columns {
            None if rowhouse_types::planted!(SkipResultCheck) => Effect::Nothing,
            None => Effect::Updated,
            Some(_) => rows.patch(family, value, changed),
        };
        let Some(index) =
            self.indexes.get_mut(&family.schema.name).filter(|_| effect != Effect::Nothing)
        else {
            return;
        };
        self.touched.append(dependents);
        let mut is_lost = effect == Effect::Lost || rows.held.len() > ROWS_MAX;
        if effect == Effect::Removed {
            index.remove_row(id, &changed.key, self.seed);
        } else if effect == Effect::Added {
            index.add_row(id, &changed.key, self.seed);
            let gone = rows.trim(family);
            is_lost |= gone.is_none();
            gone.iter().flatten().for_each(|key| index.remove_row(id, key, self.seed));
        }
        self.bytes = self.bytes + selection.bytes() - before;
        if is_lost {
            self.set(id, State::Empty);
        }
    }
}

fn family_bytes(family: &Family) -> usize {
    size_of::<Family>() + 256 + family.condition.size()
}
