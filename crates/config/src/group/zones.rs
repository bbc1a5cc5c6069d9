//! The graph of a group's tables: what is reached, which tables form zones, and bad cycles.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::Constraint;
use rowhouse_types::TableName;

/// The tables that constraints lead to from these, and these themselves.
pub(super) fn reached(constraints: &[Constraint], from: &[TableName]) -> BTreeSet<TableName> {
    from.iter().flat_map(|table| paths(constraints, table).into_keys()).cloned().collect()
}

/// The zones from the top, or else a description of a heterogeneous cycle.
pub(super) fn find(
    constraints: &[Constraint],
    tables: &BTreeSet<TableName>,
) -> Result<Vec<Vec<TableName>>, String> {
    let paths: BTreeMap<_, _> = tables.iter().map(|it| (it, paths(constraints, it))).collect();
    for into in constraints {
        let leaves_otherwise =
            |out: &&Constraint| out.from.table == into.to.table && out.from != into.to;
        for out in constraints.iter().filter(leaves_otherwise) {
            if let Some(between) = paths[&out.to.table].get(&into.from.table) {
                return Err(describe(out, between, into));
            }
        }
    }
    let zone = |table| {
        let is_mutual = |other: &&TableName| paths[*other].contains_key(table);
        paths[table].keys().copied().filter(is_mutual).cloned().collect::<Vec<_>>()
    };
    let mut zones = Vec::from_iter(tables.iter().map(zone).collect::<BTreeSet<_>>());
    // A zone reaches all that those below it do, and itself besides.
    zones.sort_by_key(|zone| std::cmp::Reverse(paths[&zone[0]].len()));
    Ok(zones)
}

/// The shortest way from a table to each that it reaches.
fn paths<'a>(
    constraints: &'a [Constraint],
    from: &'a TableName,
) -> BTreeMap<&'a TableName, Vec<&'a Constraint>> {
    let (mut paths, mut queue) = (BTreeMap::from([(from, Vec::new())]), VecDeque::from([from]));
    while let Some(table) = queue.pop_front() {
        for constraint in constraints.iter().filter(|it| it.from.table == *table) {
            if !paths.contains_key(&constraint.to.table) {
                paths.insert(&constraint.to.table, [&paths[table][..], &[constraint]].concat());
                queue.push_back(&constraint.to.table);
            }
        }
    }
    paths
}

/// The cycle that enters a table by one column, with `into`, and leaves it by another.
fn describe(out: &Constraint, between: &[&Constraint], into: &Constraint) -> String {
    let mut cycle = [&[out], between, &[into]].concat();
    cycle.dedup();
    format!(
        "this cycle ({}) enters {} by {} and leaves by {}, so it could pull in the whole database; \
         remove one of its constraints",
        cycle.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "),
        into.to.table.short(),
        into.to.column,
        out.from.column
    )
}
