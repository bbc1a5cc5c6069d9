//! Makes a query's result from its joined rows: groups, outputs, duplicates, order and limits.
//!
//! It fails wherever the result would be up to the origin's plan.

use std::cmp::Ordering;

use rowhouse_types::{Row, RowBuilder, limits};

use super::probe::Joined;
use super::term::{Budget, Term, Tuple};
use super::{Query, Sort, UNKNOWN_ORDER, Unsure};

pub(super) const RESPELLED: Unsure =
    "it would have to choose among equal values that are spelled differently";

/// This many bytes count as one step of the budget, so that it bounds memory too.
const BYTES_PER_STEP: usize = 16;

/// One row of the result, after the values that it is sorted by.
type Record = (Row, Row);

impl Query {
    /// Makes the result from the joined rows, by grouping, sorting and limiting them.
    pub fn arrange(&self, Joined(tuples): Joined) -> Result<Vec<Row>, Unsure> {
        let (budget, mut records, mut bytes) = (&mut Budget::default(), Vec::<Record>::new(), 0);
        // The origin works these out even for a group that it then leaves out.
        let risky: Vec<_> = self
            .results()
            .filter(|_| !self.having.is_empty())
            .flat_map(Term::risky_aggregates)
            .collect();
        let mut add = |group: &[Tuple], budget: &mut Budget| {
            row(risky.iter().copied(), group, budget)?;
            // The origin tests them in an order of its own, and any could fail.
            let mut is_kept = true;
            for condition in self.having.chunks(1) {
                is_kept &= Term::all_hold(condition, group, budget)?;
            }
            if is_kept {
                let outputs = row(&self.outputs, group, budget)?;
                bytes =
                    limits::count_reply(bytes, &outputs).map_err(|_| "its result is too large")?;
                let keys = match self.order.is_empty() {
                    true => outputs.clone(),
                    false => row(self.order.iter().map(|sort| &sort.key), group, budget)?,
                };
                records.push((keys, outputs));
            }
            Ok::<_, Unsure>(())
        };
        match &self.grouping {
            None => tuples.chunks(1).try_for_each(|tuple| add(tuple, budget))?,
            Some(keys) if keys.is_empty() => add(&tuples, budget)?,
            Some(keys) => {
                let keyed = tuples
                    .into_iter()
                    .map(|it| Ok((row(keys, std::slice::from_ref(&it), budget)?, it)));
                let keyed = keyed.collect::<Result<_, Unsure>>()?;
                alike(keys, keyed)?.iter().try_for_each(|group| add(group, budget))?;
            }
        }
        if self.is_distinct {
            let keyed = records.into_iter().map(|record| (record.1.clone(), record)).collect();
            records = alike(&self.outputs, keyed)?
                .into_iter()
                .map(|mut same| same.swap_remove(0))
                .collect();
        }
        let shown = self.offset.min(records.len())
            ..self.offset.saturating_add(self.limit).min(records.len());
        if records.len() > 1
            && !shown.is_empty()
            && (!self.order.is_empty() || shown.len() < records.len())
        {
            self.sort(&mut records, &shown)?;
        }
        Ok(records.drain(shown).map(|(_, outputs)| outputs).collect())
    }

    /// Rows may tie only if they are the same, or none of them is shown.
    fn sort(&self, records: &mut [Record], shown: &std::ops::Range<usize>) -> Result<(), Unsure> {
        if self.order.iter().any(|sort| !sort.key.has_order) {
            return Err(UNKNOWN_ORDER);
        }
        sort_by(&self.order, records)?;
        let mut start = 0;
        for tied in
            records.chunk_by(|a, b| compare(&self.order, &a.0, &b.0) == Some(Ordering::Equal))
        {
            let is_shown = start < shown.end && shown.start < start + tied.len();
            if is_shown && tied.iter().any(|record| record.1 != tied[0].1) {
                return Err("its ORDER BY leaves the order of some rows open");
            }
            start += tied.len();
        }
        Ok(())
    }
}

fn row<'a>(
    terms: impl IntoIterator<Item = &'a Term>,
    group: &[Tuple],
    budget: &mut Budget,
) -> Result<Row, Unsure> {
    let mut row = RowBuilder::default();
    for term in terms {
        let before = row.as_bytes().len();
        row.push(term.value(group, budget)?.get());
        budget.spend((row.as_bytes().len() - before).div_ceil(BYTES_PER_STEP))?;
    }
    Ok(row.into_row())
}

/// Gathers the items whose keys are equal.
fn alike<T>(keys: &[Term], mut items: Vec<(Row, T)>) -> Result<Vec<Vec<T>>, Unsure> {
    let any_order =
        |key: &Term| Sort { key: key.clone(), is_descending: false, are_nulls_first: None };
    let order: Vec<_> = keys.iter().map(any_order).collect();
    sort_by(&order, &mut items)?;
    let mut groups = Vec::<(Row, Vec<T>)>::new();
    for (key, item) in items {
        match groups.last_mut() {
            Some((last, group)) if *last == key => group.push(item),
            Some((last, _)) if compare(&order, last, &key) == Some(Ordering::Equal) => {
                return Err(RESPELLED);
            }
            _ => groups.push((key, vec![item])),
        }
    }
    Ok(groups.into_iter().map(|(_, group)| group).collect())
}

fn sort_by<T>(order: &[Sort<Term>], items: &mut [(Row, T)]) -> Result<(), Unsure> {
    if items.iter().any(|(key, _)| compare(order, key, key).is_none()) {
        return Err(UNKNOWN_ORDER);
    }
    items.sort_by(|a, b| compare(order, &a.0, &b.0).unwrap_or(Ordering::Equal));
    Ok(())
}

fn compare(order: &[Sort<Term>], a: &Row, b: &Row) -> Option<Ordering> {
    for (sort, (a, b)) in order.iter().zip(a.values().zip(b.values())) {
        let (order, is_reversed) = match a.is_null() || b.is_null() {
            true => (a.is_null().cmp(&b.is_null()), sort.are_nulls_first == Some(true)),
            false => (sort.key.of.compare(a, b)?, sort.is_descending),
        };
        if order.is_ne() {
            return Some(if is_reversed { order.reverse() } else { order });
        }
    }
    Some(Ordering::Equal)
}
