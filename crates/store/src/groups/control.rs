//! The control tables: which values are held, what each claims, how much it is used, and which
//! the garbage collector takes next.

use std::collections::{BTreeMap, BTreeSet};

use rowhouse_types::{ColumnName, Key, TableName, ValueRef};
use serde::{Deserialize, Serialize};

use super::{Condition, Groups, Runaway, SetId, Staged};

/// A longer value starts no fill, since its copies in the bookkeeping are not counted.
const KEY_BYTES_MAX: usize = 256;

/// While this many values wait for their sets, no further one is taken.
const WAITING_MAX: usize = 4096;
/// What a value, and each of its claims, costs in bookkeeping.
const VALUE_BYTES: usize = 640;
const CLAIM_BYTES: usize = 96;

/// Names a control value on this node, until the groups are defined again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ValueId(u64);

/// Names a value of a fill column on any node.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Named {
    pub group: String,
    pub column: ColumnName,
    pub key: Key,
}

/// What one node holds of a group.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Usage {
    /// How many control values there are.
    pub values: u64,
    /// How many of them are waiting for sets.
    pub filling: u64,
    /// How many rows its tables have. Those of a table that groups share count for each.
    pub rows: BTreeMap<TableName, u64>,
    /// How many queries it has answered.
    pub hits: u64,
    /// The values that have been credited with most of them.
    pub hottest: Vec<(Named, u64)>,
}

#[derive(Debug, Default)]
pub(super) struct Control {
    values: BTreeMap<ValueId, Value>,
    /// Each value's id, by its cache group's index and the set that the value itself names.
    ids: BTreeMap<(usize, SetId), ValueId>,
    /// Values whose claims may not be what they reach.
    pub unsettled: BTreeSet<ValueId>,
    /// Values that reach a set which is not held.
    incomplete: BTreeSet<ValueId>,
    /// Values of groups that are not in use just now.
    dormant: Vec<Named>,
    hits: BTreeMap<String, u64>,
    /// Counts uses, and so orders them.
    clock: u64,
    pub bytes: usize,
}

#[derive(Debug)]
struct Value {
    group: usize,
    root: SetId,
    /// The value's name, or `None` if it stands for a table that is held whole.
    name: Option<Named>,
    is_pinned: bool,
    claims: BTreeSet<SetId>,
    last_use: u64,
    hits: u64,
}

impl Control {
    pub fn root(&self, value: ValueId) -> Option<(usize, &SetId)> {
        self.values.get(&value).map(|value| (value.group, &value.root))
    }

    pub fn clear(&mut self) {
        *self = Self { hits: std::mem::take(&mut self.hits), clock: self.clock, ..Self::default() };
    }

    fn add(&mut self, group: usize, root: SetId, name: Option<Named>, is_pinned: bool) {
        if !self.ids.contains_key(&(group, root.clone())) {
            (self.clock, self.bytes) = (self.clock + 1, self.bytes + VALUE_BYTES);
            let (id, last_use, claims) = (ValueId(self.clock), self.clock, BTreeSet::new());
            self.ids.insert((group, root.clone()), id);
            self.values
                .insert(id, Value { group, root, name, is_pinned, claims, last_use, hits: 0 });
            self.unsettled.insert(id);
        }
    }
}

impl<C: Condition> Groups<C> {
    /// The control values that a query names by giving a column this value: those of a fill column,
    /// or of one that a constraint leads from straight to this one.
    pub fn named(
        &self,
        table: &TableName,
        column: u16,
        value: ValueRef<'_>,
    ) -> impl Iterator<Item = Named> {
        let is_given =
            move |(part, of): (usize, u16)| of == column && self.parts[part].schema.name == *table;
        let fills =
            self.active.iter().flat_map(|group| group.fills.iter().map(move |fill| (group, fill)));
        fills.filter_map(move |(group, fill)| {
            let leads_there = |&(from, to): &(_, _)| from == fill.end && is_given(to);
            (is_given(fill.end) || group.links.iter().any(leads_there)).then_some(())?;
            let key = self.parts[fill.end.0].schema.key_from(&[fill.end.1], [value].into_iter());
            let key =
                key.ok().filter(|key| key.as_bytes().len() <= KEY_BYTES_MAX && fill.allows(key))?;
            Some(Named { group: group.name.clone(), column: fill.name.clone(), key })
        })
    }

    /// Whether a value is in its control table, with all that it reaches.
    pub fn is_filled(&self, named: &Named) -> bool {
        let Control { ids, unsettled, incomplete, .. } = &self.control;
        let id = self.resolve(named).and_then(|(group, root, _)| ids.get(&(group, root)));
        id.is_some_and(|id| !unsettled.contains(id) && !incomplete.contains(id))
    }

    /// Starts on a value, if its group allows it and few others are waiting. Says whether it is new.
    pub fn want(&mut self, named: Named) -> bool {
        let Some((group, root, is_pinned)) = self.resolve(&named) else { return false };
        let (count, waiting) = (
            self.control.values.len(),
            self.control.incomplete.len() + self.control.unsettled.len(),
        );
        if is_pinned || waiting < WAITING_MAX {
            self.control.add(group, root, Some(named), is_pinned);
        }
        self.control.values.len() > count
    }

    /// Starts on every table that is held whole.
    pub fn want_wholes(&mut self) {
        for (place, group) in self.active.iter().enumerate() {
            group.wholes.iter().for_each(|root| self.control.add(place, root.clone(), None, true));
        }
    }

    /// Adds back values that were held before, given from the least recently used.
    pub fn restore(&mut self, values: Vec<Named>) {
        for named in values {
            match self.resolve(&named) {
                Some((group, root, is_pinned)) => {
                    self.control.add(group, root, Some(named), is_pinned)
                }
                None if self.problems.contains_key(&named.group) => {
                    self.control.dormant.push(named)
                }
                None => {}
            }
        }
        self.want_wholes();
    }

    /// Every pinned value, whether or not it is held.
    pub fn pinned(&self) -> Vec<Named> {
        let fills =
            self.active.iter().flat_map(|group| group.fills.iter().map(move |fill| (group, fill)));
        let keys =
            fills.flat_map(|(group, fill)| fill.pinned.iter().map(move |key| (group, fill, key)));
        keys.map(|(group, fill, key)| Named {
            group: group.name.clone(),
            column: fill.name.clone(),
            key: key.clone(),
        })
        .collect()
    }

    /// Every value, from the least recently used.
    pub fn values(&self) -> Vec<Named> {
        let held = self.by_use().into_iter().filter_map(|(_, value)| value.name.as_ref());
        self.control.dormant.iter().chain(held).cloned().collect()
    }

    /// Whether some value must be settled.
    pub fn has_unsettled(&self) -> bool {
        !self.control.unsettled.is_empty()
    }

    /// The values that must be settled.
    pub fn unsettled(&self) -> Vec<ValueId> {
        self.control.unsettled.iter().copied().collect()
    }

    /// The values that lack sets, each with its group's place, from the oldest.
    pub fn incomplete(&self) -> impl Iterator<Item = (usize, ValueId)> {
        self.control.incomplete.iter().map(|id| (self.control.values[id].group, *id))
    }

    /// A value's group, and its name unless it stands for a whole table.
    pub fn name_of(&self, id: ValueId) -> Option<(&str, Option<&Named>)> {
        self.control.values.get(&id).map(|it| (&*self.active[it.group].name, it.name.as_ref()))
    }

    /// Makes a value claim exactly the held sets that it reaches. Says whether all that it reaches
    /// is held.
    pub fn settle(&mut self, id: ValueId) -> Result<bool, Runaway> {
        self.control.unsettled.remove(&id);
        let trace = self.trace(id, &Staged::new())?;
        self.claim(id, trace.reached);
        match trace.missing.is_empty() {
            true => self.control.incomplete.remove(&id),
            false => self.control.incomplete.insert(id),
        };
        Ok(trace.missing.is_empty())
    }

    /// Removes a value. What it alone has claimed goes at the next sweep.
    pub fn evict(&mut self, id: ValueId) {
        self.claim(id, BTreeSet::new());
        let control = &mut self.control;
        if let Some(value) = control.values.remove(&id) {
            control.bytes -= VALUE_BYTES;
            control.ids.remove(&(value.group, value.root));
            control.unsettled.remove(&id);
            control.incomplete.remove(&id);
        }
    }

    /// The value with this name, if it is here.
    pub fn id_of(&self, named: &Named) -> Option<ValueId> {
        let (group, root, _) = self.resolve(named)?;
        self.control.ids.get(&(group, root)).copied()
    }

    /// Counts a hit for the values that brought a query's entry points in: for each, the value
    /// whose own set it is, or else all that claim it.
    pub fn credit(&mut self, entries: &[SetId]) {
        let (control, mut groups) = (&mut self.control, BTreeSet::new());
        control.clock += 1;
        for entry in entries {
            let Some(claims) = self.parts[entry.part].claims(entry) else { continue };
            let own =
                (0..self.active.len()).filter_map(|group| control.ids.get(&(group, entry.clone())));
            let own: BTreeSet<_> = own.copied().collect();
            for id in if own.is_empty() { &*claims } else { &own } {
                let value = control.values.get_mut(id).expect("an evicted value has no claims");
                value.hits += u64::from(
                    std::mem::replace(&mut value.last_use, control.clock) != control.clock,
                );
                groups.insert(value.group);
            }
        }
        for group in groups {
            *control.hits.entry(self.active[group].name.clone()).or_default() += 1;
        }
    }

    /// The values that may be evicted, from the least recently used.
    pub fn victims(&self) -> Vec<ValueId> {
        self.by_use().into_iter().filter(|(_, value)| !value.is_pinned).map(|(id, _)| id).collect()
    }

    /// Every value and whole table, pinned or not, starting with the one that claims the most
    /// bytes.
    pub fn by_size(&self) -> Vec<ValueId> {
        let size = |id: &ValueId| {
            let sets = self.control.values[id].claims.iter();
            let rows = sets.filter_map(|set| self.parts[set.part].rows(set)).flatten();
            std::cmp::Reverse(rows.map(|row| row.size()).sum::<usize>())
        };
        let mut values: Vec<_> = self.control.values.keys().copied().collect();
        values.sort_by_cached_key(size);
        values
    }

    /// For each group that is over its `max_values`, the victims that take it to `low_water` of that.
    pub fn surplus(&self, low_water: impl Fn(usize) -> usize) -> Vec<ValueId> {
        let mut surplus = Vec::new();
        for (place, group) in self.active.iter().enumerate() {
            if self.control.values.len() > group.max_values {
                let mut own = self.victims();
                own.retain(|id| self.control.values[id].group == place);
                if own.len() > group.max_values {
                    surplus.extend(&own[..own.len() - low_water(group.max_values)]);
                }
            }
        }
        surplus
    }

    /// What it holds of each group that is in use, with this many of the hottest values.
    pub fn usage(&self, hottest: usize) -> BTreeMap<String, Usage> {
        let usage = |(place, group): (usize, &super::Group)| {
            let values = self.control.values.iter().filter(|(_, value)| value.group == place);
            let mut named: Vec<_> =
                values.filter_map(|(id, it)| Some((id, it.name.as_ref()?, it.hits))).collect();
            named.sort_by_key(|(.., hits)| std::cmp::Reverse(*hits));
            let is_waiting =
                |id| self.control.incomplete.contains(id) || self.control.unsettled.contains(id);
            let parts = group.zones.iter().flatten().map(|&part| &self.parts[part]);
            let usage = Usage {
                values: named.len() as u64,
                filling: named.iter().filter(|(id, ..)| is_waiting(*id)).count() as u64,
                rows: parts
                    .map(|part| (part.schema.name.clone(), part.row_count() as u64))
                    .collect(),
                hits: self.control.hits.get(&group.name).copied().unwrap_or_default(),
                hottest: named
                    .iter()
                    .take(hottest)
                    .map(|&(_, name, hits)| (name.clone(), hits))
                    .collect(),
            };
            (group.name.clone(), usage)
        };
        self.active.iter().enumerate().map(usage).collect()
    }

    fn by_use(&self) -> Vec<(ValueId, &Value)> {
        let mut values: Vec<_> =
            self.control.values.iter().map(|(id, value)| (*id, value)).collect();
        values.sort_by_key(|(_, value)| value.last_use);
        values
    }

    /// A value's group, its own set, and whether it is pinned, if it is allowed.
    fn resolve(&self, named: &Named) -> Option<(usize, SetId, bool)> {
        let place = self.active.iter().position(|group| group.name == named.group)?;
        let fill = self.active[place].fills.iter().find(|fill| fill.name == named.column)?;
        let (part, column) = fill.end;
        let key = self.parts[part].schema.key_from(&[column], named.key.values()).ok()?;
        let is_pinned = fill.pinned.contains(&key);
        fill.allows(&key).then_some((place, SetId { part, column: Some(column), key }, is_pinned))
    }

    fn claim(&mut self, id: ValueId, sets: BTreeSet<SetId>) {
        let Some(value) = self.control.values.get_mut(&id) else { return };
        self.control.bytes =
            self.control.bytes + CLAIM_BYTES * sets.len() - CLAIM_BYTES * value.claims.len();
        for set in value.claims.difference(&sets) {
            if self.parts[set.part]
                .claims(set)
                .is_some_and(|claims| claims.remove(&id) && claims.is_empty())
            {
                self.orphans.insert(set.clone());
            }
        }
        // A set that it had claimed may have been dropped and loaded again, without the claim.
        for set in &sets {
            self.parts[set.part].claims(set).into_iter().for_each(|claims| _ = claims.insert(id));
        }
        value.claims = sets;
    }
}
