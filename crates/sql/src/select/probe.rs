//! Finds a query's entry points, and joins the tables that are anchored to them.
//!
//! An *entry point* is a set that the query's own values name, as `customer.id = 7` does. A table
//! is *anchored* if the rows joined so far name sets of it, and all of those are held. The probe
//! goes like this:
//!
//! 1. Values are carried across equalities, so that `a.x = 7 and a.x = b.y` names a set of `b` too.
//! 2. One table is joined at a time, by the first way of naming its sets for which all are held.
//!    Ways that follow from the rows so far come first, and a table that is held whole comes last.
//!    Outer joins follow all the inner ones.
//! 3. If no table can be joined, the probe reports the first sets that it lacks, and whether
//!    loading them should cost the origin less than running the query.
//!
//! A set is held whole or not at all, and every set that the join touches is looked up. So an
//! answer never rests on a cache group's constraint being met: while a fill is under way the query
//! misses, and never sees too few rows.

use std::sync::Arc;

use rowhouse_store::groups::{Named, SetId};
use rowhouse_types::{Columns, Key, Row, Schema, TableName, ValueRef};
use smallvec::{SmallVec, smallvec};

use super::expression::{EQUAL, Op};
use super::memory::Source;
use super::scope::Place;
use super::term::{Budget, Form, Term, Tuple};
use super::{Memory, Query, Unsure};

/// The most sets that a query's values may name, and the most that it may lack.
const SETS_MAX: usize = 1000;
/// The most rows that it may have at any step.
const ROWS_MAX: usize = 50_000;
/// The most control values that one query can bring in.
const NAMED_MAX: usize = 100;
/// What the origin spends on a load, and on planning each table of a query, in rows that it could
/// have read instead.
const LOAD_COST: usize = 100;
const TABLE_COST: usize = 50;

/// What probing has found.
pub struct Probe {
    /// The joined rows, if every table is anchored.
    pub rows: Result<Joined, Missing>,
    /// The sets of cache groups that were its entry points. They are credited with the hit.
    pub entries: Vec<SetId>,
    /// No set that it has read has changed after this offset.
    pub since: u64,
    steps: SmallVec<[Step; 4]>,
}

/// The rows of a query's tables, joined and filtered.
pub struct Joined(pub(super) Vec<Tuple>);

/// The first sets that a query lacks.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Missing {
    pub schema: Arc<Schema>,
    pub columns: Columns,
    pub keys: Vec<Key>,
    /// Whether loading them, and what they lead to, should cost the origin less than the query.
    pub is_cheaper: bool,
}

struct Step {
    table: usize,
    /// The columns that named the table's sets. It is empty for a table that is held whole.
    columns: Columns,
    is_entry: bool,
}

/// What gives a column its values.
#[derive(Clone, Copy)]
enum Bound<'a> {
    Values(&'a Row),
    Column(Place),
}

/// Columns of one table that name sets, in their order there.
type Path<'a> = SmallVec<[(u16, Bound<'a>); 2]>;

struct Prober<'a> {
    query: &'a Query,
    sources: Vec<Source<'a>>,
    given: Vec<(Place, &'a Row)>,
    tuples: Vec<Tuple>,
    /// A bit for each table that has been joined.
    joined: u32,
    rows_read: usize,
    budget: Budget,
    entries: Vec<SetId>,
    steps: SmallVec<[Step; 4]>,
}

impl Query {
    /// Joins its tables as far as the holder's sets allow.
    pub fn probe(&self, memory: Memory<'_>) -> Result<Probe, Unsure> {
        let sources = (0..self.tables.len()).map(|table| memory.source(self, table));
        let sources = sources.collect::<Option<_>>().ok_or("one of its tables is not cached")?;
        let (tuples, given) = (vec![smallvec![None; self.tables.len()]], self.given());
        let (joined, rows_read, budget, entries, steps) = Default::default();
        let mut prober = Prober {
            query: self,
            sources,
            given,
            tuples,
            joined,
            rows_read,
            budget,
            entries,
            steps,
        };
        let rows = prober.join_all()?.map(|()| Joined(prober.tuples));
        let since = prober.sources.iter().map(|it| it.since.get()).max().unwrap_or_default();
        Ok(Probe { rows, entries: prober.entries, since, steps: prober.steps })
    }

    /// The control values that it names.
    pub fn named(&self, memory: Memory<'_>) -> Vec<Named> {
        let mut named = Vec::new();
        for (place, values) in self.given() {
            let (table, values) = (&self.tables[place.table], values.values().take(NAMED_MAX));
            named.extend(values.flat_map(|value| memory.groups.named(table, place.column, value)));
        }
        named.sort_unstable();
        named.dedup();
        named.truncate(NAMED_MAX);
        named
    }

    /// The values that would be its control values if their columns filled a group, each with its table
    /// and its column.
    pub fn values(&self) -> impl Iterator<Item = (&TableName, u16, &Row)> {
        self.given().into_iter().map(|(place, it)| (&self.tables[place.table], place.column, it))
    }

    /// The columns that the query limits to a list of values, directly or through its joins, each
    /// with those values.
    fn given(&self) -> Vec<(Place, &Row)> {
        let (mut given, mut joins) = (Vec::new(), Vec::new());
        for (place, bound) in equalities(&self.conditions) {
            match bound {
                Bound::Values(values) => given.push((place, values)),
                Bound::Column(other) => joins.push((place, other)),
            }
        }
        loop {
            let values_of =
                |place| given.iter().find(|(known, _)| *known == place).map(|(_, it)| *it);
            let mut unknown = joins.iter().filter(|(place, _)| values_of(*place).is_none());
            match unknown.find_map(|(place, other)| Some((*place, values_of(*other)?))) {
                Some(inherited) => given.push(inherited),
                None => return given,
            }
        }
    }
}

impl<'a> Prober<'a> {
    fn join_all(&mut self) -> Result<Result<(), Missing>, Unsure> {
        let query = self.query;
        let outer = query.outer.iter().fold(0, |all, (table, _)| all | 1 << table);
        loop {
            let left = |table: &usize| (self.joined | outer) >> table & 1 == 0;
            let tables: SmallVec<[_; 4]> = (0..query.tables.len()).filter(left).collect();
            if tables.is_empty() {
                break;
            }
            if let Err(missing) = self.join_any(&tables, None)? {
                return Ok(Err(missing));
            }
        }
        for (table, on) in &query.outer {
            if let Err(missing) = self.join_any(&[*table], Some(on))? {
                return Ok(Err(missing));
            }
        }
        Ok(Ok(()))
    }

    /// Joins one of some tables: if it can, one that the rows so far lead to, and only as a last
    /// resort by going through all of it. `on` is given for an outer join.
    fn join_any(
        &mut self,
        tables: &[usize],
        on: Option<&'a [Term]>,
    ) -> Result<Result<(), Missing>, Unsure> {
        let paths = |table: &usize| {
            self.paths(*table, on).into_iter().map(|path| (*table, path)).collect::<Vec<_>>()
        };
        let mut paths: Vec<_> = tables.iter().flat_map(paths).collect();
        paths.sort_by_key(|(_, path)| !is_join(path));
        for (table, path) in &paths {
            if self.join(*table, path, on)? {
                return Ok(Ok(()));
            }
        }
        for table in tables {
            let is_due = paths.is_empty()
                || on.is_some()
                || paths.iter().any(|(of, path)| of == table && is_join(path));
            if (is_due || self.joined == 0) && self.join(*table, &Path::new(), on)? {
                return Ok(Ok(()));
            }
        }
        let (table, path) = paths.first().ok_or("it names no key or set with =, IN or = ANY")?;
        // The origin would start from a key that is given, however large the anchored part is.
        let has_better_start = paths.iter().any(|(table, path)| {
            !is_join(path) && path.iter().map(|it| &it.0).eq(&self.sources[*table].schema().key)
        });
        let is_anchored = self.steps.first().is_some_and(|step| !step.columns.is_empty());
        let unanchored = self.query.tables.len() - self.steps.len();
        let is_cheaper = is_anchored
            && is_join(path)
            && !has_better_start
            && unanchored * LOAD_COST < self.query.tables.len() * TABLE_COST + self.rows_read;
        let (source, columns) = (&self.sources[*table], columns_of(path));
        let mut keys = Vec::new();
        let mut tuples = self.tuples.iter();
        while keys.len() <= ROWS_MAX
            && let Some(tuple) = tuples.next()
        {
            keys.extend(
                keys_for(source.schema(), path, tuple)
                    .ok_or("it names over 1,000 sets, or a value names none")?,
            );
        }
        keys.sort_unstable();
        keys.dedup();
        keys.retain(|key| source.find(&columns, key, &mut Vec::new()).is_none());
        let is_cheaper = is_cheaper && tuples.next().is_none() && keys.len() <= SETS_MAX;
        Ok(Err(Missing { schema: source.schema().clone(), columns, keys, is_cheaper }))
    }

    /// The ways to name a table's sets, starting with the one whose sets should be smallest.
    fn paths(&self, table: usize, on: Option<&'a [Term]>) -> Vec<Path<'a>> {
        let given = self
            .given
            .iter()
            .filter(|_| on.is_none())
            .map(|(place, it)| (*place, Bound::Values(it)));
        let is_usable = |(place, bound): &(Place, Bound<'_>)| {
            place.table == table
                && !matches!(bound, Bound::Column(other) if self.joined >> other.table & 1 == 0)
        };
        let all = equalities(on.unwrap_or(&self.query.conditions)).chain(given).filter(is_usable);
        let mut bound: Path<'a> = all.map(|(place, bound)| (place.column, bound)).collect();
        bound.sort_by_key(|(column, bound)| match bound {
            Bound::Column(_) => (*column, 0),
            Bound::Values(values) => (*column, 1 + values.bytes().len()),
        });
        bound.dedup_by_key(|(column, _)| *column);
        let find = |column: &u16| bound.iter().find(|(known, _)| known == column).copied();
        let key: Option<Path<'a>> = self.sources[table].schema().key.iter().map(find).collect();
        let values: Path<'a> =
            bound.iter().copied().filter(|(_, it)| matches!(it, Bound::Values(_))).collect();
        let several = Some(values).filter(|values| values.len() > 1 && key.is_none());
        let is_key = |one: &&(u16, Bound<'_>)| {
            key.as_ref().is_some_and(|key| key.len() == 1 && key[0].0 == one.0)
        };
        let singles: Vec<_> =
            bound.iter().filter(|one| !is_key(one)).map(|one| smallvec![*one]).collect();
        key.into_iter().chain(several).chain(singles).collect()
    }

    /// Joins a table, if all of the sets that a path names are held.
    fn join(
        &mut self,
        table: usize,
        path: &Path<'a>,
        on: Option<&'a [Term]>,
    ) -> Result<bool, Unsure> {
        let (source, columns, joined) =
            (&self.sources[table], columns_of(path), self.joined | 1 << table);
        let is_due = |term: &&Term| {
            term.tables() & !joined == 0 && (self.joined == 0 || term.tables() >> table & 1 == 1)
        };
        let due: SmallVec<[_; 4]> = self.query.conditions.iter().filter(is_due).collect();
        let is_entry = on.is_none() && !is_join(path) && (self.joined == 0 || !path.is_empty());
        let (mut tuples, mut entries, mut rows, mut rows_read) =
            (Vec::new(), Vec::new(), Vec::new(), 0);
        for (number, tuple) in self.tuples.iter().enumerate() {
            if number == 0 || is_join(path) {
                let Some(keys) = keys_for(source.schema(), path, tuple) else { return Ok(false) };
                self.budget.spend(keys.len())?;
                rows.clear();
                for key in &keys {
                    let Some(set) = source.find(&columns, key, &mut rows) else { return Ok(false) };
                    entries.extend(set.filter(|_| is_entry));
                    check_size(rows.len())?;
                }
                rows_read += rows.len();
            }
            self.budget.spend(rows.len())?;
            let mut has_partner = false;
            for row in &rows {
                let mut pair = [tuple.clone()];
                pair[0][table] = Some(row.clone());
                if Term::all_hold(on.unwrap_or_default(), &pair, &mut self.budget)? {
                    has_partner = true;
                    if Term::all_hold(due.iter().copied(), &pair, &mut self.budget)? {
                        tuples.extend(pair);
                    }
                }
            }
            if on.is_some()
                && !has_partner
                && Term::all_hold(
                    due.iter().copied(),
                    std::slice::from_ref(tuple),
                    &mut self.budget,
                )?
            {
                tuples.push(tuple.clone());
            }
            check_size(tuples.len())?;
        }
        (self.tuples, self.joined, self.rows_read) = (tuples, joined, self.rows_read + rows_read);
        self.entries.extend(entries);
        self.steps.push(Step { table, columns, is_entry });
        Ok(true)
    }
}

impl Probe {
    /// How many tables are anchored.
    pub fn anchored(&self) -> usize {
        self.steps.len()
    }

    /// The probes and the anchored tables, for people.
    pub fn describe(&self, query: &Query, memory: Memory<'_>) -> String {
        let sets = |schema: &Schema, columns: &[u16]| match columns {
            [] => format!("{} is held whole", schema.name.short()),
            _ => format!("{} by ({})", schema.name.short(), schema.list(columns)),
        };
        let step = |step: &Step| {
            let table = memory.store.table(query.tables[step.table].as_str())?;
            Some(format!(
                "{} {}",
                if step.is_entry { "entry point:" } else { "anchored:" },
                sets(table.schema(), &step.columns)
            ))
        };
        let missing = self
            .rows
            .as_ref()
            .err()
            .map(|it| format!("not held: {}", sets(&it.schema, &it.columns)));
        self.steps.iter().filter_map(step).chain(missing).collect::<Vec<_>>().join("; ")
    }
}

/// Each column that one of these conditions makes equal to some values, or to another column.
fn equalities(conditions: &[Term]) -> impl Iterator<Item = (Place, Bound<'_>)> {
    conditions
        .iter()
        .flat_map(|condition| {
            let Form::Call(Op::Compare(EQUAL), operands) = &condition.form else {
                return [None, None];
            };
            match (&operands[0].form, &operands[1].form) {
                (Form::Column(place), Form::Values(values)) => {
                    [Some((*place, Bound::Values(values))), None]
                }
                (Form::Column(a), Form::Column(b)) if a.kind == b.kind => {
                    [Some((*a, Bound::Column(*b))), Some((*b, Bound::Column(*a)))]
                }
                _ => [None, None],
            }
        })
        .flatten()
}

/// The keys of the sets that a path names for one joined row. `None` if there are too many, or a
/// value is not of its column's kind.
fn keys_for(schema: &Schema, path: &Path<'_>, tuple: &Tuple) -> Option<SmallVec<[Key; 1]>> {
    let mut combinations: SmallVec<[SmallVec<[ValueRef<'_>; 2]>; 1]> = smallvec![SmallVec::new()];
    for (_, bound) in path {
        let mut values: SmallVec<[_; 1]> = match bound {
            Bound::Values(values) => values.values().collect(),
            Bound::Column(place) => {
                tuple[place.table].iter().map(|row| row.value(place.column.into())).collect()
            }
        };
        values.retain(|value| !value.is_null());
        (combinations.len() * values.len() <= SETS_MAX).then_some(())?;
        let pairs =
            combinations.iter().flat_map(|start| values.iter().map(move |value| (start, *value)));
        combinations =
            pairs.map(|(start, value)| start.iter().copied().chain([value]).collect()).collect();
    }
    let columns = columns_of(path);
    let keys =
        combinations.iter().map(|values| schema.key_from(&columns, values.iter().copied()).ok());
    let mut keys: SmallVec<[Key; 1]> = keys.collect::<Option<_>>()?;
    keys.sort_unstable();
    keys.dedup();
    Some(keys)
}

fn columns_of(path: &Path<'_>) -> Columns {
    path.iter().map(|(column, _)| *column).collect()
}

fn is_join(path: &Path<'_>) -> bool {
    path.iter().any(|(_, bound)| matches!(bound, Bound::Column(_)))
}

fn check_size(rows: usize) -> Result<(), Unsure> {
    (rows <= ROWS_MAX).then_some(()).ok_or("its sets have over 50,000 rows")
}
