//! A group's design, resolved to the parts and columns of the tables as they are.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rowhouse_config::group::{Constraint, Design, FillConfig};
use rowhouse_types::{
    ColumnName, Columns, Key, Loading, Result, Schema, TableName, ValueRef, error,
};

use super::{Condition, Part, SetId};

/// The tables that groups are laid out over.
pub trait Tables<C> {
    /// A table's schema and version.
    fn table(&self, name: &TableName) -> Result<(Arc<Schema>, u64)>;
    /// Reads the `where` of a cached view.
    fn condition(&self, schema: &Arc<Schema>, text: &str) -> Result<C>;
}

/// A part's place, and one of its columns.
pub(super) type End = (usize, u16);

#[derive(Debug)]
pub(super) struct Group {
    pub name: String,
    /// The parts of each zone, from the top.
    pub zones: Vec<Vec<usize>>,
    pub fills: Vec<Fill>,
    pub links: Vec<(End, End)>,
    /// The tables that are held whole.
    pub wholes: Vec<SetId>,
    pub max_rows: usize,
    pub max_values: usize,
}

#[derive(Debug)]
pub(super) struct Fill {
    pub name: ColumnName,
    pub end: End,
    allowed: Option<BTreeSet<Key>>,
    pub pinned: BTreeSet<Key>,
}

impl Group {
    /// Adds the parts that it needs to `parts`, unless it fails.
    pub fn new<C: Condition>(
        name: &str,
        design: &Design,
        tables: &impl Tables<C>,
        parts: &mut Vec<Part<C>>,
    ) -> Result<Self> {
        let own = design.tables.keys().map(|table| Ok((table, part(design, table, tables)?)));
        let own: BTreeMap<_, _> = own.collect::<Result<_>>()?;
        design.constraints.iter().try_for_each(|it| {
            check_kinds(it, &own[&it.from.table].schema, &own[&it.to.table].schema)
        })?;
        let lists = design.fills.iter().zip(&design.config.fill);
        let lists = lists.map(|(name, fill)| listed(name, fill, &own[&name.table].schema));
        let lists: Vec<_> = lists.collect::<Result<_>>()?;

        let places: BTreeMap<_, _> =
            own.into_iter().map(|(table, part)| (table, share(parts, part))).collect();
        let end = |name: &ColumnName| {
            let place = places[&name.table];
            (place, parts[place].schema.index_of(&name.column).expect("its part has found it"))
        };
        let fill = |(name, (allowed, pinned)): (&ColumnName, _)| Fill {
            name: name.clone(),
            end: end(name),
            allowed,
            pinned,
        };
        let wholes = design.tables.iter().filter(|(_, table)| table.whole);
        Ok(Self {
            name: name.to_owned(),
            zones: design
                .zones
                .iter()
                .map(|zone| zone.iter().map(|it| places[it]).collect())
                .collect(),
            fills: design.fills.iter().zip(lists).map(fill).collect(),
            links: design.constraints.iter().map(|it| (end(&it.from), end(&it.to))).collect(),
            wholes: wholes
                .map(|(name, _)| SetId { part: places[name], column: None, key: Key::trusted(&[]) })
                .collect(),
            max_rows: design.max_rows(),
            max_values: design.config.max_values.unwrap_or(usize::MAX),
        })
    }
}

impl Fill {
    pub fn allows(&self, key: &Key) -> bool {
        self.pinned.contains(key) || self.allowed.as_ref().is_none_or(|it| it.contains(key))
    }
}

fn part<C: Condition>(
    design: &Design,
    name: &TableName,
    tables: &impl Tables<C>,
) -> Result<Part<C>> {
    let ((schema, version), config) = (tables.table(name)?, &design.tables[name]);
    if schema.loading != Loading::Stored {
        return Err(error!(
            Invalid,
            "{name} has a loader, so its changes are not streamed; take it out of the group"
        ));
    }
    let ends = design.constraints.iter().flat_map(|it| [&it.from, &it.to]).chain(&design.fills);
    let mut linked = Columns::new();
    for end in ends.filter(|end| end.table == *name) {
        let index = schema.index_of(&end.column)?;
        if !schema.is_exact(&[index]) {
            return Err(error!(
                Invalid,
                "only the origin can tell which values of {end} ({}) are equal; use a column of integers, text or UUIDs",
                schema.column(index).type_name
            ));
        }
        linked.push(index);
    }
    let read = |text: &String| {
        Ok::<_, rowhouse_types::Error>((text.clone(), tables.condition(&schema, text)?))
    };
    let condition = config.filter.as_ref().map(read).transpose()?;
    let kept = |names: &Vec<String>| -> Result<BTreeSet<u16>> {
        let needed = condition.iter().flat_map(|(_, condition)| condition.columns());
        let needed = needed.chain(schema.key.iter().chain(&linked).copied()).map(Ok);
        names.iter().map(|name| schema.index_of(name)).chain(needed).collect()
    };
    let columns = config.columns.as_ref().map(kept).transpose()?;
    Ok(Part::new(schema, version, columns, condition, linked))
}

/// The place of a part like this one, which is added if there is none.
fn share<C: Condition>(parts: &mut Vec<Part<C>>, part: Part<C>) -> usize {
    match parts.iter().position(|known| known.is_like(&part)) {
        Some(place) => {
            parts[place].linked.extend(part.linked);
            place
        }
        None => {
            parts.push(part);
            parts.len() - 1
        }
    }
}

fn check_kinds(constraint: &Constraint, from: &Schema, to: &Schema) -> Result<()> {
    let from = from.column(from.index_of(&constraint.from.column)?);
    let to = to.column(to.index_of(&constraint.to.column)?);
    match (from.kind, from.equality) == (to.kind, to.equality) {
        true => Ok(()),
        false => Err(error!(
            Invalid,
            "{constraint} goes from {} to {}; link columns of one kind",
            from.type_name,
            to.type_name
        )),
    }
}

/// A fill column's allowed values and its pinned ones.
fn listed(
    name: &ColumnName,
    fill: &FillConfig,
    schema: &Schema,
) -> Result<(Option<BTreeSet<Key>>, BTreeSet<Key>)> {
    let column = [schema.index_of(&name.column)?];
    let key = |text: &String| schema.key_from(&column, [ValueRef::Text(text)].into_iter());
    let keys = |values: &Vec<String>| values.iter().map(key).collect::<Result<_>>();
    Ok((fill.values.as_ref().map(keys).transpose()?, keys(&fill.pinned)?))
}
