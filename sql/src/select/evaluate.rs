//! Makes a query's answer from the rows of its sets: filter, sort, cut, and write.

use std::cell::Cell;
use std::cmp::Ordering;

use bytes::{BufMut, Bytes};
use rowhouse_proto::{Key, Row, Value, ValueRef};

use super::plan::{Column, UNKNOWN_ORDER};
use super::{Filter, Plan, Sort, Unsure};
use crate::wire::{self, Bind};

/// The most sets that one query may name.
const SETS_MAX: usize = 1000;

/// The most comparisons that a filter may take, so that one query cannot hold a thread for long.
const COMPARISONS_MAX: usize = 2_000_000;

/// One execution of a [`Plan`].
#[derive(Debug)]
pub struct Query<'a> {
    pub(super) plan: &'a Plan,
    pub(super) bind: &'a Bind,
    pub(super) filter: Filter<Column, Value>,
    pub(super) order: Vec<Sort<Column>>,
    pub(super) limit: usize,
    pub(super) offset: usize,
}

/// An answer's rows.
#[derive(Debug, Clone, Default)]
pub struct Rows {
    /// Their `DataRow` messages.
    pub messages: Bytes,
    /// How many they are.
    pub count: usize,
}

impl Query<'_> {
    /// The keys of the sets of `columns`, one of the plan's lookups, that hold every matching row.
    pub fn keys(&self, columns: &[u16]) -> Result<Vec<Key>, Unsure> {
        let (equalities, mut combinations) = (self.filter.equalities(), vec![Vec::new()]);
        for column in columns {
            let lists =
                equalities.iter().filter(|(of, _)| of.index == *column).map(|(_, values)| *values);
            let values = lists.min_by_key(|values| values.len()).unwrap_or_default();
            if combinations.len() * values.len() > SETS_MAX {
                return Err("it names over 1,000 sets");
            }
            let values = || values.iter().map(Value::as_ref).filter(|value| !value.is_null());
            let extend = |start: &Vec<_>| {
                values().map(|value| [&start[..], &[value]].concat()).collect::<Vec<_>>()
            };
            combinations = combinations.iter().flat_map(extend).collect();
        }
        let key = |values: &Vec<ValueRef<'_>>| {
            self.plan.schema.key_from(columns, values.iter().copied()).ok()
        };
        let mut keys = combinations
            .iter()
            .map(key)
            .collect::<Option<Vec<_>>>()
            .ok_or("a value names no set")?;
        keys.sort_unstable();
        keys.dedup();
        Ok(keys)
    }

    /// The answer, from every row of the sets.
    pub fn answer(&self, candidates: &[Row]) -> Result<Rows, Unsure> {
        let (mut rows, mut budget) = (Vec::new(), COMPARISONS_MAX);
        for row in candidates {
            rows.extend((test(&self.filter, row, &mut budget)? == Some(true)).then_some(row));
        }
        let shown =
            self.offset.min(rows.len())..self.offset.saturating_add(self.limit).min(rows.len());
        if !self.order.is_empty() || shown.len() < rows.len() {
            self.sort(&mut rows)?;
        }
        let mut messages = Vec::new();
        for row in &rows[shown.clone()] {
            let written = wire::put(&mut messages, b'D', |out| self.write(row, out));
            written.ok_or("only PostgreSQL can write one of its values in this format or under these settings")?;
        }
        Ok(Rows { messages: messages.into(), count: shown.len() })
    }

    /// Fails if the order of two rows would be up to PostgreSQL's plan.
    fn sort(&self, rows: &mut [&Row]) -> Result<(), Unsure> {
        let is_unknown = |row: &&Row| self.compare(row, row).is_none();
        if rows.iter().any(is_unknown) {
            return Err(UNKNOWN_ORDER);
        }
        let has_tie = Cell::new(false);
        // Two rows that end up side by side are always compared.
        rows.sort_unstable_by(|a, b| {
            let order = self.compare(a, b).unwrap_or(Ordering::Equal);
            has_tie.set(has_tie.get() || order.is_eq() && !std::ptr::eq(*a, *b));
            order
        });
        if has_tie.get() { Err("its ORDER BY leaves the order of some rows open") } else { Ok(()) }
    }

    fn compare(&self, a: &Row, b: &Row) -> Option<Ordering> {
        for Sort { key, is_descending, are_nulls_first } in &self.order {
            let (a, b) = (a.value(key.index.into()), b.value(key.index.into()));
            let (order, is_reversed) = match a.is_null() || b.is_null() {
                true => (a.is_null().cmp(&b.is_null()), *are_nulls_first),
                false => (key.of.compare(a, b)?, *is_descending),
            };
            if order.is_ne() {
                return Some(if is_reversed { order.reverse() } else { order });
            }
        }
        Some(Ordering::Equal)
    }

    fn write(&self, row: &Row, out: &mut Vec<u8>) -> Option<()> {
        let cells: Vec<_> = row.values().collect();
        out.put_u16(self.plan.outputs.len() as u16);
        for (place, column) in self.plan.outputs.iter().enumerate() {
            let (value, start) = (*cells.get(usize::from(column.index))?, out.len());
            out.put_i32(-1);
            match self.bind.is_binary_result(place) {
                _ if value.is_null() => continue,
                true => column.of.write_binary(value, out)?,
                false => column.of.write_text(value, self.plan.spelling, out)?,
            }
            let length = (out.len() - start - 4) as u32;
            out[start..start + 4].copy_from_slice(&length.to_be_bytes());
        }
        Some(())
    }
}

/// SQL's logic of three values, in which `None` is unknown.
fn test(
    filter: &Filter<Column, Value>,
    row: &Row,
    budget: &mut usize,
) -> Result<Option<bool>, Unsure> {
    match filter {
        Filter::And(parts) => combine(false, parts.iter().map(|part| test(part, row, budget))),
        Filter::Or(parts) => combine(true, parts.iter().map(|part| test(part, row, budget))),
        Filter::Not(part) => Ok(test(part, row, budget)?.map(|truth| !truth)),
        Filter::IsNull(column) => Ok(Some(row.value(column.index.into()).is_null())),
        Filter::Compare(column, orders, values) => {
            *budget =
                budget.checked_sub(values.len()).ok_or("it would take too many comparisons")?;
            let cell = row.value(column.index.into());
            let compare = |value: &Value| match cell.is_null() || *value == Value::Null {
                true => Ok(None),
                false => Ok(Some(
                    orders.contains(&column.of.compare(cell, value.as_ref()).ok_or(UNKNOWN_ORDER)?),
                )),
            };
            combine(true, values.iter().map(compare))
        }
    }
}

/// OR if what decides is true, and AND if it is false.
fn combine(
    deciding: bool,
    truths: impl Iterator<Item = Result<Option<bool>, Unsure>>,
) -> Result<Option<bool>, Unsure> {
    let mut otherwise = Some(!deciding);
    for truth in truths {
        match truth? {
            Some(truth) if truth == deciding => return Ok(Some(deciding)),
            Some(_) => {}
            None => otherwise = None,
        }
    }
    Ok(otherwise)
}
