//! Chooses the order in which a query's tables are narrowed, and how each one's rows are found.
//!
//! A link can narrow a table only by one that has been narrowed before it. Any order is right. The
//! table with the fewest rows, by the planner's estimates, goes next.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rowhouse_types::objects::Table;
use rowhouse_types::selection::{Comparison, Scalar};
use rowhouse_types::{Columns, Schema, planted};

use super::demand::Demand;
use super::filter::{self, Atom, Filter, Operand};
use super::page::{Joined, PageRule};
use super::query::{Item, ItemId, Quantifier, Query};

/// The estimates where the planner has none.
const TABLE_ROWS: f64 = 1000.0;
const ROWS_FOR_VALUE: f64 = 10.0;
const PAGE_ROWS: f64 = 25.0;

/// Rows that no equality leads to may take a scan to find, and must be tested at every write.
const SCAN_PENALTY: f64 = 20.0;

/// An `OR` is not split up into more arms than this, or into arms that have more tests in all.
const ARMS_MAX: usize = 32;
const TESTS_MAX: usize = 256;

/// One use of a table. Its footprint is the rows of all its arms.
#[derive(Debug)]
pub(crate) struct Use {
    pub item: ItemId,
    pub schema: Arc<Schema>,
    /// The columns that matter. `None` if the stream cannot show which rows have changed in them.
    pub columns: Option<Columns>,
    /// Those of them whose values are needed, and not just a hash.
    pub kept: Columns,
    pub arms: Vec<Arm>,
    pub page: Option<PageRule>,
    /// Roughly how many rows the whole table has.
    pub table_rows: f64,
}

/// The rows that pass an equality, the *source*, and a filter with no links.
#[derive(Debug, Clone)]
pub(crate) struct Arm {
    pub source: Option<Atom>,
    pub filter: Filter,
}

/// One way to find a table's rows.
struct Choice {
    item: ItemId,
    arms: Vec<Arm>,
    page: Option<(PageRule, Vec<Joined>)>,
    rows: f64,
    cost: f64,
}

struct Planner<'a> {
    query: &'a Query<'a>,
    demand: &'a Demand,
    /// How many rows are expected of each table that has its place.
    placed: BTreeMap<ItemId, f64>,
    uses: Vec<Use>,
}

pub(super) fn uses(query: &Query<'_>, demand: &Demand) -> Vec<Use> {
    let mut planner = Planner { query, demand, placed: BTreeMap::new(), uses: Vec::new() };
    let filters = filter::of_tables(query, demand);
    loop {
        let waiting = filters.iter().filter(|(item, _)| !planner.placed.contains_key(item));
        let choices = waiting.flat_map(|(item, filter)| planner.choices(*item, filter));
        let Some(choice) = choices.min_by(|a, b| a.cost.total_cmp(&b.cost)) else { break };
        planner.take(choice);
    }
    let mut uses = planner.uses;
    let sources = uses.iter().flat_map(|it| &it.arms).filter_map(|arm| arm.source.as_ref()?.link());
    let mut kept: BTreeSet<_> = sources.chain(demand.clocks.iter().map(|it| it.column)).collect();
    let paged: Vec<_> = uses.iter().filter_map(|it| Some((it.item, it.page.clone()?))).collect();
    for own in &mut uses {
        // Whether a row is sure for all of a clock's window takes the whole filter to tell.
        let must_be_sure =
            paged.iter().any(|(item, it)| *item == own.item || it.partners.contains(&own.item));
        if must_be_sure && demand.clocks.iter().any(|clock| clock.column.item == own.item) {
            kept.extend(own.arms[0].filter.leaves().into_iter().filter_map(Filter::column));
        }
        let sorted = own.page.iter().flat_map(|page| &page.order).map(|key| key.column);
        let indexes = kept.iter().filter(|it| it.item == own.item).map(|it| it.index);
        own.kept = indexes.chain(sorted).collect::<BTreeSet<_>>().into_iter().collect();
    }
    if planted!(SkipJoinPartner) {
        uses.retain(|it| {
            it.arms.iter().all(|arm| arm.source.as_ref().and_then(Atom::link).is_none())
        });
    }
    uses
}

impl Atom {
    /// Whether a changed row's value leads straight to the selections that it could join.
    pub fn can_be_source(&self) -> bool {
        (self.comparison, self.case) == (Comparison::Equal, None)
            && self.quantifier != Quantifier::All
            && !matches!(self.scalar, Scalar::Bool | Scalar::Numeric | Scalar::Label)
    }
}

impl Planner<'_> {
    fn table(&self, item: ItemId) -> (&Table, &Arc<Schema>, f64) {
        let Item::Table(table, schema) = &self.query.items[item] else {
            unreachable!("only tables have filters")
        };
        (table, schema, table.rows.filter(|rows| *rows > 0.0).unwrap_or(TABLE_ROWS))
    }

    fn choices(&self, item: ItemId, filter: &Filter) -> Vec<Choice> {
        let whole = vec![Arm { source: None, filter: filter.without_links() }];
        let choice = |arms: Vec<Arm>| {
            let is_free = |item| !self.placed.contains_key(&item);
            let page = match &arms[..] {
                [arm] => self.query.page(item, arm.source.as_ref().map(|it| it.column), &is_free),
                _ => None,
            };
            let rows: f64 = arms.iter().map(|arm| self.rows(item, arm, page.is_some())).sum();
            let is_scan = arms[0].source.is_none() && page.is_none();
            Choice {
                item,
                arms,
                page,
                rows,
                cost: if is_scan { rows * SCAN_PENALTY } else { rows },
            }
        };
        self.sourced(item, filter).into_iter().chain([whole]).map(choice).collect()
    }

    /// Each way to cover a filter with arms that all have a source.
    fn sourced(&self, item: ItemId, filter: &Filter) -> Vec<Vec<Arm>> {
        let parts = filter.clone().into_parts();
        let by_part = |(at, part): (usize, &Filter)| {
            let mut arms = match part {
                Filter::Atom(atom) if atom.can_be_source() => {
                    atom.link().is_none_or(|it| self.placed.contains_key(&it.item)).then_some(())?;
                    vec![Arm { source: Some(atom.clone()), filter: Filter::Unknown }]
                }
                Filter::Any(branches) if branches.len() <= ARMS_MAX => {
                    let rows = |arms: &Vec<Arm>| {
                        arms.iter().map(|it| self.rows(item, it, false)).sum::<f64>()
                    };
                    let best = |branch| {
                        self.sourced(item, branch)
                            .into_iter()
                            .min_by(|a, b| rows(a).total_cmp(&rows(b)))
                    };
                    branches.iter().map(best).collect::<Option<Vec<_>>>()?.concat()
                }
                _ => return None,
            };
            let others = Filter::all([&parts[..at], &parts[at + 1..]].concat()).without_links();
            let is_small = arms.len() == 1 || arms.len() * others.leaves().len() <= TESTS_MAX;
            (is_small && (1..=ARMS_MAX).contains(&arms.len())).then_some(())?;
            for arm in &mut arms {
                arm.filter = Filter::all(vec![arm.filter.clone(), others.clone()]);
            }
            Some(arms)
        };
        parts.iter().enumerate().take(ARMS_MAX).filter_map(by_part).collect()
    }

    fn rows(&self, item: ItemId, arm: &Arm, is_paged: bool) -> f64 {
        let (table, schema, all) = self.table(item);
        let (values, for_each) = arm.source.as_ref().map_or((1.0, all), |atom| {
            let column = schema.column(atom.column.index);
            let distinct =
                table.columns.values().find(|it| it.name == column.name).and_then(|it| it.distinct);
            let for_each =
                distinct.map_or(ROWS_FOR_VALUE.min(all), |distinct| all / distinct.max(1.0));
            let values = match &atom.operand {
                Operand::Rows(partner) => self.placed[&partner.item],
                _ if atom.quantifier == Quantifier::Any => ROWS_FOR_VALUE,
                _ => 1.0,
            };
            (
                values,
                if column.is_unique || schema.key[..] == [atom.column.index] {
                    1.0
                } else {
                    for_each
                },
            )
        });
        let is_filtered = arm.filter.leaves().iter().any(|leaf| leaf.column().is_some());
        let for_each = if is_filtered { for_each / 3.0 } else { for_each };
        (values * if is_paged { for_each.min(PAGE_ROWS) } else { for_each }).max(1.0)
    }

    fn take(&mut self, Choice { item, mut arms, page, rows, .. }: Choice) {
        let Some((rule, joined)) = page else { return self.place(item, arms, None, rows) };
        let (mut source, mut rule) = (arms.remove(0).source, Some(rule));
        for Joined { item, link, filter } in joined {
            let source = link.or(source.take());
            let mut parts = filter.into_parts();
            parts.retain(
                |part| !matches!(part, Filter::Atom(atom) if Some(atom) == source.as_ref()),
            );
            let arm = Arm { source, filter: Filter::all(parts) };
            let rows = self.rows(item, &arm, rule.is_some());
            self.place(item, vec![arm], rule.take(), rows);
        }
    }

    fn place(&mut self, item: ItemId, arms: Vec<Arm>, page: Option<PageRule>, rows: f64) {
        let (table, schema, table_rows) = self.table(item);
        // The stream leaves out a generated column, which changes only with its inputs.
        let stored = |index: u16| {
            let column = schema.column(index);
            if !column.generated {
                return Some(vec![index]);
            }
            let inputs =
                table.columns.values().find(|it| it.name == column.name)?.inputs.as_ref()?;
            inputs
                .iter()
                .map(|number| schema.index_of(&table.columns.get(number)?.name).ok())
                .collect()
        };
        let columns = self.demand.columns_of(item).map(stored).collect::<Option<Vec<_>>>();
        let columns = columns.map(|all| BTreeSet::from_iter(all.concat()).into_iter().collect());
        let (schema, kept) = (schema.clone(), Columns::new());
        self.uses.push(Use { item, schema, columns, kept, arms, page, table_rows });
        self.placed.insert(item, rows);
    }
}
