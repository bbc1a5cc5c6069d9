//! Finds the tables and columns that a query's answer is made from, and where it uses the time.
//!
//! It starts from the query's outputs. An output of a view or a subquery that nothing asks for does
//! not count, and nor do the columns behind it.

use std::collections::BTreeSet;

use rowhouse_types::planted;
use rowhouse_types::selection::Scalar;

use super::Refusal;
use super::query::{Column, Compare, Expr, Given, Item, ItemId, Quantifier, Query, Shift};

#[derive(Default)]
pub(super) struct Demand {
    pub items: BTreeSet<ItemId>,
    pub columns: BTreeSet<Column>,
    pub clocks: Vec<Clock>,
    /// The slots that are used otherwise than in a [`Clock`].
    pub plain_slots: BTreeSet<usize>,
}

/// A comparison of a table's column with a time that may differ at each execution. Its outcome for
/// every row is the same until that time passes one of the column's values.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Clock {
    pub column: Column,
    pub scalar: Scalar,
    pub time: Moment,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Moment {
    Now(Shift),
    /// The value in a slot, which may be from the caller's own clock.
    Slot {
        slot: usize,
        oid: u32,
    },
}

impl Demand {
    pub fn of(query: &Query<'_>) -> Result<Self, Refusal> {
        let (mut demand, all) = (Self::default(), Expr::WholeRow(0));
        let mut waiting = vec![&all];
        while let Some(expr) = waiting.pop() {
            if let Expr::Compare(compare) = expr
                && let Some((clock, column)) = clock(query, compare)
            {
                demand.clocks.push(clock);
                waiting.push(column);
                continue;
            }
            match *expr {
                Expr::Now(_) => {
                    return Err(
                        "it uses the time otherwise than to compare it with a column".into()
                    );
                }
                Expr::Given(Given::Slot { slot, .. }) => _ = demand.plain_slots.insert(slot),
                Expr::Column(column) => demand.add_column(query, column, &mut waiting),
                Expr::WholeRow(item) => demand.add_row(query, item, &mut waiting),
                _ => {}
            }
            expr.item().into_iter().for_each(|item| demand.add_item(query, item, &mut waiting));
            waiting.extend(expr.parts());
        }
        if planted!(SkipFootprintColumn) {
            demand.columns.retain(|column| column.index == 0);
        }
        Ok(demand)
    }

    /// The indexes of the columns that are used of one item.
    pub fn columns_of(&self, item: ItemId) -> impl Iterator<Item = u16> {
        let all = Column { item, index: 0 }..=Column { item, index: u16::MAX };
        self.columns.range(all).map(|column| column.index)
    }

    fn add_item<'q>(&mut self, query: &'q Query<'_>, item: ItemId, waiting: &mut Vec<&'q Expr>) {
        match &query.items[item] {
            _ if !self.items.insert(item) => {}
            Item::Table(..) => {}
            Item::Computed(inputs) => waiting.extend(inputs),
            Item::Block(block) => {
                waiting.extend(block.always.iter().chain(block.quals.iter().map(|it| &it.expr)));
                block.members.iter().for_each(|it| self.add_item(query, it.item, waiting));
                for &branch in &block.branches {
                    self.add_item(query, branch, waiting);
                    self.add_row(query, branch, waiting);
                }
            }
        }
    }

    fn add_row<'q>(&mut self, query: &'q Query<'_>, item: ItemId, waiting: &mut Vec<&'q Expr>) {
        let count = match &query.items[item] {
            Item::Table(_, schema) => schema.columns.len(),
            Item::Block(block) => block.outputs.len(),
            Item::Computed(_) => 0,
        };
        (0..count as u16).for_each(|index| self.add_column(query, Column { item, index }, waiting));
    }

    fn add_column<'q>(
        &mut self,
        query: &'q Query<'_>,
        column: Column,
        waiting: &mut Vec<&'q Expr>,
    ) {
        if let Some(block) = query.block(column.item).filter(|_| !self.columns.contains(&column)) {
            waiting.extend(block.outputs.get(usize::from(column.index)));
        }
        self.columns.insert(column);
    }
}

/// The clock that a comparison is, and its side that has the column.
fn clock<'q>(query: &Query<'_>, compare: &'q Compare) -> Option<(Clock, &'q Expr)> {
    let with_column_at = |side: usize| {
        let (scalar, expr) = (compare.scalars[side], &compare.sides[side]);
        let Expr::Column(column) = *query.origin(expr) else { return None };
        let time = match compare.sides[1 - side] {
            Expr::Now(shift) => Moment::Now(shift),
            Expr::Given(Given::Slot { slot, oid, is_text: false, .. })
                if compare.comparison.is_range()
                    && scalar != Scalar::Date
                    && scalar == compare.scalars[1 - side] =>
            {
                Moment::Slot { slot, oid }
            }
            _ => return None,
        };
        let is_clock = scalar.is_time() && query.scalar(column) == Some(scalar);
        is_clock.then_some((Clock { column, scalar, time }, expr))
    };
    with_column_at(0)
        .or_else(|| with_column_at(1))
        .filter(|_| compare.quantifier == Quantifier::One)
}
