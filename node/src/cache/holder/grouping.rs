//! The holder's share of the cache groups, which moves from mark to mark with its store.

use std::collections::BTreeMap;
use std::sync::Arc;

use rowhouse_config::group::Designs;
use rowhouse_sql::{Layout, Memory, Restriction};
use rowhouse_store::groups::{Groups, Named, SetId, Staged};
use rowhouse_types::clock::Time;
use rowhouse_types::{Change, Position, Schema, TableName, error, planted};

use super::contents::Slice;
use super::journal::Step;
use super::{Holder, Purpose, State};

impl Holder {
    pub fn with_groups<T>(&self, look: impl FnOnce(&Groups<Restriction>) -> T) -> T {
        look(&self.state.read().groups)
    }

    /// No edit can make an answer wrong: only marks bring rows in, or change them.
    pub fn edit_groups<T>(&self, edit: impl FnOnce(&mut Groups<Restriction>) -> T) -> T {
        edit(&mut self.state.write().groups)
    }

    /// Looks at the contents at one mark, if it may answer for these versions of the tables.
    pub fn with_memory<T>(
        &self,
        tables: &[TableName],
        versions: &[u64],
        look: impl FnOnce(Memory<'_>) -> T,
    ) -> Option<T> {
        let state = self.state.read();
        let version = |name| state.usable(name).map(|_| &state.tables[name].version);
        let memory = Memory { store: &state.store, groups: &state.groups, now: Time::now() };
        tables.iter().map(version).eq(versions.iter().map(Some)).then(|| look(memory))
    }

    pub fn design_groups(&self, designs: &Arc<Designs>) {
        if self.state.read().groups.designs() != designs {
            let mut state = self.state.write();
            state.journal.get_mut().push(|| Step::designs(designs));
            state.regroup(designs.clone());
        }
    }

    /// Starts on those of some values that the groups allow and do not have.
    pub fn want_values(&self, mut values: Vec<Named>) {
        let mut state = self.state.write();
        values.retain(|value| state.groups.want(value.clone()));
        if !values.is_empty() {
            state.journal.get_mut().push(|| Step::GroupValues(values));
        }
    }
}

impl State {
    pub(super) fn regroup(&mut self, designs: Arc<Designs>) {
        let table = |name: &TableName| match self.tables.get(name) {
            Some(table) if table.schema.is_keyless() => Err(Schema::keyless(name)),
            Some(table) => Ok((table.schema.clone(), table.version)),
            None => Err(error!(Unavailable, "{name} is not being cached; see rowhouse status")),
        };
        self.groups.define(designs, &Layout(self.dialect, table));
    }

    /// Call this before the store moves.
    pub(super) fn advance_groups(
        &mut self,
        position: Position,
        changes: &[(&TableName, &[Change])],
    ) {
        if position.epoch != self.store.position().epoch {
            self.tables.keys().for_each(|name| self.groups.apply(name, &[Change::Reset]));
        }
        for (name, own) in changes {
            if !planted!(SkipGroupChanges) || *name == changes[0].0 {
                self.groups.apply(name, own);
            }
        }
    }

    pub(super) fn serves(&self, purpose: &Purpose) -> bool {
        !matches!(purpose, Purpose::Group { generation, .. } if *generation != self.groups.generation())
    }

    /// Takes in fills that are true at the store's position.
    pub(super) fn take_in(&mut self, loads: Vec<(Purpose, Slice)>) {
        let mut fills = BTreeMap::<usize, Staged>::new();
        for (purpose, Slice { columns, sets, .. }) in
            loads.into_iter().filter(|(it, _)| self.serves(it))
        {
            if let Purpose::Group { group, part, .. } = purpose {
                let named =
                    |(key, rows)| (SetId { part, column: columns.first().copied(), key }, rows);
                fills.entry(group).or_default().extend(sets.into_iter().map(named));
            }
        }
        for (group, staged) in fills {
            for step in self.groups.steps(group, staged) {
                self.groups.keep(&step);
                self.journal.get_mut().push(|| Step::GroupSets(step));
            }
        }
    }
}
