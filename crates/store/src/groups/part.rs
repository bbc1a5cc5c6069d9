//! The rows that groups hold of one table, or of one view of it. Each is stored once, however
//! many sets it is in.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use foldhash::HashMap;
use rowhouse_types::{Change, Columns, Key, Row, Schema, ValueRef, limits};

use super::{Condition, SetId, ValueId};

/// What a row, an entry for it in a set or among unique values, and a set cost in bookkeeping.
const ROW_BYTES: usize = 96;
const ENTRY_BYTES: usize = 64;
const SET_BYTES: usize = 480;

type SetName = (Option<u16>, Key);

/// A table, or a view of it.
#[derive(Debug)]
pub struct Part<C> {
    /// The whole table's schema. A column that the view leaves out holds NULL.
    pub schema: Arc<Schema>,
    version: u64,
    /// The columns that the view keeps, or `None` if it keeps them all.
    columns: Option<BTreeSet<u16>>,
    condition: Option<(String, C)>,
    /// The fill columns and those of constraints. Only a change to one of these can alter what a
    /// value reaches.
    pub(super) linked: Columns,
    contents: Contents,
}

#[derive(Debug, Default)]
struct Contents {
    /// Every row, by its primary key.
    rows: HashMap<Key, Row>,
    /// Each row's primary key, by a unique column and the row's value in it.
    uniques: HashMap<(u16, Key), Key>,
    sets: BTreeMap<SetName, Set>,
    /// Every column that has named a set.
    set_columns: BTreeSet<Option<u16>>,
    bytes: usize,
}

#[derive(Debug, Default)]
struct Set {
    members: BTreeSet<Key>,
    claims: BTreeSet<ValueId>,
}

impl<C: Condition> Part<C> {
    pub(super) fn new(
        schema: Arc<Schema>,
        version: u64,
        columns: Option<BTreeSet<u16>>,
        condition: Option<(String, C)>,
        linked: Columns,
    ) -> Self {
        Self { schema, version, columns, condition, linked, contents: Contents::default() }
    }

    /// Whether it has the values of a column.
    pub fn has_column(&self, column: u16) -> bool {
        self.columns.as_ref().is_none_or(|columns| columns.contains(&column))
    }

    /// What its rows all meet.
    pub fn condition(&self) -> Option<&C> {
        self.condition.as_ref().map(|(_, condition)| condition)
    }

    /// Adds the rows whose `columns` have the values of `key`, if it is sure to have them all.
    /// Returns the column and the key of the set that shows so.
    pub fn find(
        &self,
        columns: &[u16],
        key: &Key,
        into: &mut Vec<Row>,
    ) -> Option<(Option<u16>, Key)> {
        let Contents { rows, uniques, sets, .. } = &self.contents;
        let name = (columns.first().copied(), key.clone());
        if let Some(set) = sets.get(&name).filter(|_| columns.len() <= 1) {
            into.extend(set.members.iter().map(|member| rows[member].clone()));
            return Some(name);
        }
        let row = match columns {
            _ if columns == &self.schema.key[..] => rows.get(key),
            // This shows no absence, since a value that rows have swapped may be missing from it.
            &[column] => Some(&rows[uniques.get(&(column, name.1))?]),
            _ => return None,
        };
        into.extend(row.cloned());
        match row {
            Some(row) => self.homes(row).find(|home| sets.contains_key(home)),
            None => Some((None, Key::trusted(&[])))
                .filter(|whole| sets.contains_key(whole) && self.schema.is_exact(columns)),
        }
    }

    /// How many rows it has.
    pub fn row_count(&self) -> usize {
        self.contents.rows.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.contents.bytes + SET_BYTES * self.contents.sets.len()
    }

    pub(super) fn is_like(&self, other: &Self) -> bool {
        let text = |part: &Self| part.condition.as_ref().map(|(text, _)| text.clone());
        (&self.schema.name, self.version, &self.columns, text(self))
            == (&other.schema.name, other.version, &other.columns, text(other))
    }

    /// Takes over the rows of a part like it, with no claims.
    pub(super) fn inherit(&mut self, old: Self) {
        self.contents = old.contents;
        self.contents.sets.values_mut().for_each(|set| set.claims.clear());
    }

    pub(super) fn set_ids(
        &self,
        part: usize,
        after: Option<&SetId>,
    ) -> impl Iterator<Item = SetId> + use<'_, C> {
        let start = after.map_or(Bound::Unbounded, |id| Bound::Excluded(name(id)));
        let names = self.contents.sets.range((start, Bound::Unbounded));
        names.map(move |((column, key), _)| SetId { part, column: *column, key: key.clone() })
    }

    pub(super) fn rows(&self, id: &SetId) -> Option<impl Iterator<Item = &Row> + use<'_, C>> {
        let set = self.contents.sets.get(&name(id))?;
        Some(set.members.iter().map(|member| &self.contents.rows[member]))
    }

    pub(super) fn claims(&mut self, id: &SetId) -> Option<&mut BTreeSet<ValueId>> {
        self.contents.sets.get_mut(&name(id)).map(|set| &mut set.claims)
    }

    /// A row of the origin as the part would have it: `Some(None)` if the view leaves it out, and
    /// `None` if a set with it cannot be held.
    pub(super) fn admit(&self, row: &Row) -> Option<Option<Row>> {
        (row.bytes().len() <= limits::CACHED_ROW_BYTES).then_some(())?;
        if !self.condition().map_or(Some(true), |condition| condition.holds(row))? {
            return Some(None);
        }
        let narrow = |(index, value)| if self.has_column(index) { value } else { ValueRef::Null };
        let row = match self.columns {
            Some(_) => (0..).zip(row.values()).map(narrow).collect(),
            None => row.clone(),
        };
        // SQLite lets a key be NULL, in any number of rows.
        let has_key = self.schema.key.iter().all(|&index| !row.value(index.into()).is_null());
        has_key.then_some(Some(row))
    }

    /// Holds a set that is `rows` in the origin, unless it does already.
    pub(super) fn keep(&mut self, id: &SetId, rows: &[Row]) {
        let admitted: Option<Vec<_>> = rows.iter().map(|row| self.admit(row)).collect();
        let Some(rows) = admitted.filter(|_| !self.contents.sets.contains_key(&name(id))) else {
            return;
        };
        let members: BTreeSet<_> = rows.into_iter().flatten().map(|row| self.store(row)).collect();
        self.contents.bytes += ENTRY_BYTES * members.len();
        self.contents.set_columns.insert(id.column);
        self.contents.sets.insert(name(id), Set { members, claims: BTreeSet::new() });
    }

    pub(super) fn drop_if_unclaimed(&mut self, id: &SetId) {
        if self.claims(id).is_some_and(|claims| claims.is_empty()) {
            self.drop_set(&name(id), &mut BTreeSet::new());
        }
    }

    /// Adds to `unsettled` the values that may now reach other sets, or lack one.
    pub(super) fn apply(&mut self, change: &Change, unsettled: &mut BTreeSet<ValueId>) {
        let Some(key) = change.key(&self.schema) else {
            let sets = std::mem::take(&mut self.contents).sets;
            return unsettled.extend(sets.into_values().flat_map(|set| set.claims));
        };
        let (row, unknown) = match change {
            Change::Put(row) => (Some(row), &[][..]),
            Change::Partial { row, unknown } => (Some(row), &unknown[..]),
            _ => (None, &[][..]),
        };
        // One that gives only a key is an invalidation, and does not say that the row exists.
        let is_bare = matches!(change, Change::Partial { .. })
            && unknown.len() + self.schema.key.len() == self.schema.columns.len();
        let is_known = !is_bare && !unknown.iter().any(|&column| self.has_column(column));
        let new = row.map_or(Some(None), |row| self.admit(row).filter(|_| is_known));
        let old = self.forget(&key);
        let is_same_link = |old: &Row, new: &Row| {
            self.linked.iter().all(|&index| old.value(index.into()) == new.value(index.into()))
        };
        let has_moved =
            !matches!((&old, &new), (Some(old), Some(Some(new))) if is_same_link(old, new));
        let mut notice = |set: &Set| unsettled.extend(set.claims.iter().filter(|_| has_moved));
        for home in old.iter().flat_map(|old| self.homes(old)).collect::<Vec<_>>() {
            if let Some(set) = self.contents.sets.get_mut(&home) {
                self.contents.bytes -= ENTRY_BYTES * usize::from(set.members.remove(&key));
                notice(set);
            }
        }
        match (new, row) {
            (Some(Some(new)), _) => {
                for home in self.homes(&new).collect::<Vec<_>>() {
                    if let Some(set) = self.contents.sets.get_mut(&home) {
                        self.contents.bytes +=
                            ENTRY_BYTES * usize::from(set.members.insert(key.clone()));
                        notice(set);
                        self.store(new.clone());
                    }
                }
            }
            (None, Some(row)) => self.drop_doubtful(row, unknown, unsettled),
            _ => {}
        }
    }

    /// Drops every set that a row could be in, given only some of its columns.
    fn drop_doubtful(&mut self, row: &Row, unknown: &[u16], unsettled: &mut BTreeSet<ValueId>) {
        for home in self.homes(row).collect::<Vec<_>>() {
            let names = match home.0.is_some_and(|column| unknown.contains(&column)) {
                true => {
                    self.contents.sets.keys().filter(|name| name.0 == home.0).cloned().collect()
                }
                false => vec![home],
            };
            names.iter().for_each(|name| self.drop_set(name, unsettled));
        }
    }

    fn drop_set(&mut self, name: &SetName, unsettled: &mut BTreeSet<ValueId>) {
        let Some(set) = self.contents.sets.remove(name) else { return };
        self.contents.bytes -= ENTRY_BYTES * set.members.len();
        unsettled.extend(set.claims);
        for member in set.members {
            let Contents { rows, sets, .. } = &self.contents;
            if !self.homes(&rows[&member]).any(|home| sets.contains_key(&home)) {
                self.forget(&member);
            }
        }
    }

    /// The sets that a row belongs to, held or not.
    fn homes(&self, row: &Row) -> impl Iterator<Item = SetName> {
        let home = |column: &Option<u16>| (*column, self.schema.key_in(column.as_slice(), row));
        self.contents.set_columns.iter().map(home)
    }

    fn store(&mut self, row: Row) -> Key {
        let key = self.schema.key_of(&row);
        if !self.contents.rows.contains_key(&key) {
            let uniques = self.unique_values(&row);
            self.contents.bytes += ROW_BYTES + row.size() + ENTRY_BYTES * uniques.len();
            self.contents.uniques.extend(uniques.into_iter().map(|value| (value, key.clone())));
            self.contents.rows.insert(key.clone(), row);
        }
        key
    }

    fn forget(&mut self, key: &Key) -> Option<Row> {
        let row = self.contents.rows.remove(key)?;
        let uniques = self.unique_values(&row);
        self.contents.bytes -= ROW_BYTES + row.size() + ENTRY_BYTES * uniques.len();
        for value in uniques {
            // Inside a transaction, two rows can have a value while they swap it.
            if self.contents.uniques.get(&value) == Some(key) {
                self.contents.uniques.remove(&value);
            }
        }
        Some(row)
    }

    fn unique_values(&self, row: &Row) -> Vec<(u16, Key)> {
        let is_unique =
            |&column: &u16| self.schema.column(column).is_unique && self.schema.key[..] != [column];
        let columns = (0..self.schema.columns.len() as u16).filter(is_unique);
        let given = columns.filter(|&column| !row.value(column.into()).is_null());
        given.map(|column| (column, self.schema.key_in(&[column], row))).collect()
    }
}

fn name(id: &SetId) -> SetName {
    (id.column, id.key.clone())
}
