//! One node's share of the cache groups.
//!
//! Rows are in *parts*: one for each table, shared by all groups, and one more for each cached
//! view. A part holds sets, which are kept true as the store's are. That alone makes answers right.
//!
//! Constraints decide only what is loaded and kept. A *control value* is a value of a fill column
//! that has been asked for, such as one customer's id. It *claims* every set that it reaches along
//! the constraints, and a set goes when nothing claims it. Sets do not claim each other, so a cycle
//! keeps nothing alive.
//!
//! Claims are mended after a change, in three steps:
//!
//! 1. [`Groups::apply`] updates the rows, and marks as *unsettled* each value whose reach may have
//!    changed.
//! 2. [`Groups::settle`] traces such a value again. The value claims the held sets that it now
//!    reaches, and is *incomplete* until a fill has loaded any others.
//! 3. [`Groups::sweep`] drops the sets that have lost their last claim.
//!
//! The sweep comes last so that a set which passes from one value to another is not dropped in
//! between. Answers are right throughout, because a query looks up every set that it needs.

mod control;
mod fill;
mod layout;
mod part;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rowhouse_config::group::Designs;
use rowhouse_types::{Change, Error, Key, Result, Row, Schema, TableName};
use serde::{Deserialize, Serialize};

use self::control::Control;
pub use self::control::{Named, Usage, ValueId};
pub use self::fill::{Runaway, Staged};
use self::layout::Group;
pub use self::layout::Tables;
pub use self::part::Part;

/// What picks the rows of a cached view.
pub trait Condition {
    /// Whether the row is in the view, or `None` if only the origin can tell.
    fn holds(&self, row: &Row) -> Option<bool>;
    /// The columns that it reads.
    fn columns(&self) -> Vec<u16>;
}

/// Names a set of one part.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SetId {
    /// The part's index in [`Groups::parts`].
    pub part: usize,
    /// The column that names the set. `None`, with an empty key, names all of the part's rows.
    pub column: Option<u16>,
    /// The column's value.
    pub key: Key,
}

/// The rows and control tables of all the cache groups.
#[derive(Debug)]
pub struct Groups<C> {
    designs: Arc<Designs>,
    /// The cache groups that are in use: their tables are all cached, and fit their designs.
    active: Vec<Group>,
    /// Why each of the other cache groups is not in use.
    problems: BTreeMap<String, Error>,
    parts: Vec<Part<C>>,
    control: Control,
    /// Sets that may have no claim left. The next sweep looks at them.
    orphans: BTreeSet<SetId>,
    generation: u64,
}

impl<C> Default for Groups<C> {
    fn default() -> Self {
        let (designs, active, problems, parts, control, orphans, generation) = Default::default();
        Self { designs, active, problems, parts, control, orphans, generation }
    }
}

impl<C: Condition> Groups<C> {
    /// Lays the groups out over the tables that are cached now. Rows and values are kept wherever
    /// they still apply. The same arguments always give the same layout.
    pub fn define(&mut self, designs: Arc<Designs>, tables: &impl Tables<C>) {
        let (values, mut old) = (self.values(), std::mem::take(&mut self.parts));
        (self.active, self.problems, self.orphans) = Default::default();
        for (name, design) in designs.iter() {
            match Group::new(name, design, tables, &mut self.parts) {
                Ok(group) => self.active.push(group),
                Err(error) => drop(self.problems.insert(name.clone(), error)),
            }
        }
        for (place, part) in self.parts.iter_mut().enumerate() {
            if let Some(same) = old.iter().position(|old| old.is_like(part)) {
                part.inherit(old.swap_remove(same));
                self.orphans.extend(part.set_ids(place, None));
            }
        }
        (self.designs, self.generation) = (designs, self.generation + 1);
        self.control.clear();
        self.restore(values);
    }

    /// The designs that were last given to [`Groups::define`].
    pub fn designs(&self) -> &Arc<Designs> {
        &self.designs
    }

    /// Rises at each [`Groups::define`]. A [`SetId`] from another generation means nothing.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Why a group holds nothing, if it cannot.
    pub fn problem(&self, group: &str) -> Option<&Error> {
        self.problems.get(group)
    }

    /// Every part, at its place.
    pub fn parts(&self) -> &[Part<C>] {
        &self.parts
    }

    /// Whether a group that is in use has this table.
    pub fn has(&self, table: &TableName) -> bool {
        self.parts.iter().any(|part| part.schema.name == *table)
    }

    /// The schema of a set's rows, and the columns that name it.
    pub fn describe<'a>(&self, set: &'a SetId) -> (&Arc<Schema>, &'a [u16]) {
        (&self.parts[set.part].schema, set.column.as_slice())
    }

    /// Updates rows in place. The values whose reach may have changed are left to be settled.
    pub fn apply(&mut self, table: &TableName, changes: &[Change]) {
        for part in self.parts.iter_mut().filter(|part| part.schema.name == *table) {
            changes.iter().for_each(|change| part.apply(change, &mut self.control.unsettled));
        }
    }

    /// Drops the sets that no value claims. Call it once values have been settled.
    pub fn sweep(&mut self) {
        for set in std::mem::take(&mut self.orphans) {
            self.parts[set.part].drop_if_unclaimed(&set);
        }
    }

    /// The sets that come after one, in order, with their rows.
    pub fn sets_after(&self, last: Option<&SetId>) -> impl Iterator<Item = (SetId, Vec<Row>)> {
        let parts = self.parts.iter().enumerate().skip(last.map_or(0, |last| last.part));
        parts.flat_map(move |(place, part)| {
            let ids = part.set_ids(place, last.filter(|last| last.part == place));
            ids.map(|id| {
                let rows = part.rows(&id).into_iter().flatten().cloned().collect();
                (id, rows)
            })
        })
    }

    /// For each part that holds a set: the rows that it has, and those that it should have if the
    /// origin's are `rows`.
    pub fn copies(
        &self,
        table: &TableName,
        columns: &[u16],
        key: &Key,
        rows: &[Row],
    ) -> Vec<(Vec<Row>, Vec<Row>)> {
        let set = SetId { part: 0, column: columns.first().copied(), key: key.clone() };
        let parts =
            self.parts.iter().filter(|part| part.schema.name == *table && columns.len() <= 1);
        let copy = |part: &Part<C>| {
            Some((
                part.rows(&set)?.cloned().collect(),
                rows.iter().filter_map(|row| part.admit(row)?).collect(),
            ))
        };
        parts.filter_map(copy).collect()
    }

    /// Roughly the memory that it all takes.
    pub fn bytes(&self) -> usize {
        self.parts.iter().map(Part::bytes).sum::<usize>() + self.control.bytes
    }
}

/// Fails if a group could not be used with these tables.
pub fn check<C: Condition>(
    design: &rowhouse_config::group::Design,
    tables: &impl Tables<C>,
) -> Result<()> {
    Group::new("", design, tables, &mut Vec::new()).map(drop)
}
