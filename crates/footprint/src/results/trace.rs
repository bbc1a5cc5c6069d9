//! Finds the selections that make up a footprint, table by table.
//!
//! A table's rows give the values that lead to the next table's. So a trace may stop at selections
//! that must first be loaded, and is then begun again. Where rows cannot be had within the limits, the
//! footprint gets coarser, in these steps:
//!
//! 1. A page whose rows are not sure is widened, and at last given up.
//! 2. An equality with too many values, or with a table whose rows are not held, is left out.
//! 3. A condition is left out if too many others must be tested at each write.
//! 4. Any change to the table counts.

use std::collections::{BTreeMap, BTreeSet};

use rowhouse_sql::scalar;
use rowhouse_types::clock::Time;
use rowhouse_types::selection::{Comparison, Condition, Page, Scalar, Test};
use rowhouse_types::{Key, TableName, Value, ValueRef};

use super::rows::{Family, Held};
use super::selections::{SelectionId, Selections, State};
use crate::bind::{BoundArm, Footprint, Part, VALUES_MAX, Values};
use crate::derive::{Clock, Column, ItemId};
use crate::matching::{self, Met};
use crate::times::{Bracket, Span};

/// The most selections in one footprint.
const SELECTIONS_MAX: usize = 4000;

/// A page is widened by this factor, up to this many times its size.
const WIDENING: usize = 4;
const WIDTH_MAX: usize = 64;

const DAY: i64 = 86_400_000_000;

pub(super) struct Tracer<'a> {
    pub selections: &'a mut Selections,
    pub footprint: &'a Footprint<'a>,
    pub may_load: bool,
    /// Whether a table is written so seldom that its rows are not worth loading.
    pub is_quiet: &'a dyn Fn(&TableName) -> bool,
    pub rows_max: usize,
    pub now: Time,
    /// Every selection that it has added an owner to.
    pub owned: Vec<SelectionId>,
    /// The selections that must be loaded, by family.
    pub wanted: Vec<Vec<SelectionId>>,
}

/// A footprint that is held whole.
pub(super) struct Complete {
    pub selections: Vec<SelectionId>,
    /// For each clock, the two values that its time is between.
    pub bounds: Vec<Span>,
}

/// What covers one use of a table.
#[derive(Clone)]
enum Cover {
    /// These selections. If `is_planned`, they are no coarser than the footprint says.
    Rows {
        ids: Vec<SelectionId>,
        is_planned: bool,
    },
    Anything,
    Waiting,
}

type Covers = BTreeMap<ItemId, Cover>;

impl Tracer<'_> {
    /// `None` if some selections are yet to be loaded, or if the result cannot be kept.
    pub fn trace(&mut self) -> Option<Complete> {
        let (parts, fine) = (&self.footprint.parts, self.fine_uses());
        let mut widths: BTreeMap<_, _> = parts.iter().map(|part| (part.of.item, 1)).collect();
        loop {
            let mut covers = Covers::new();
            for part in parts {
                let item = part.of.item;
                let page_rows = part.page_rows.filter(|_| widths[&item] <= WIDTH_MAX);
                let page_rows = page_rows.map(|rows| rounded(rows.max(1)) * widths[&item]);
                let cover = match fine.contains(&item) {
                    true => {
                        self.cover(part, page_rows.filter(|rows| *rows <= self.rows_max), &covers)
                    }
                    false => Cover::Anything,
                };
                covers.insert(item, cover);
            }
            if covers.values().any(|cover| matches!(cover, Cover::Waiting)) {
                return None;
            }
            let Some((item, short)) = parts.iter().find_map(|part| self.short_page(part, &covers))
            else {
                return self.complete(&covers);
            };
            // A page that has only lost rows since it was loaded is loaded again as it is.
            let selection = &self.selections[short];
            let sizes = selection.rows().zip(selection.family.page.as_ref());
            if self.may_load && sizes.is_some_and(|(rows, page)| rows.held.len() < page.rows) {
                self.selections.set(short, State::Empty);
            } else {
                widths.entry(item).and_modify(|width| *width *= WIDENING);
            }
        }
    }

    /// The uses whose rows are worth having: those of busy tables, and those that they rest on.
    fn fine_uses(&self) -> BTreeSet<ItemId> {
        let mut fine: BTreeSet<_> = self.clocks().map(|(clock, _)| clock.column.item).collect();
        for part in self.footprint.parts.iter().rev() {
            if !(self.is_quiet)(&part.of.schema.name) || fine.contains(&part.of.item) {
                let links = part.of.arms.iter().filter_map(|arm| arm.source.as_ref()?.link());
                fine.extend(links.map(|column| column.item).chain([part.of.item]));
                fine.extend(part.of.page.iter().flat_map(|page| &page.partners));
            }
        }
        fine
    }

    fn clocks(&self) -> impl Iterator<Item = (&Clock, Bracket)> {
        let Footprint { reading, times, .. } = self.footprint;
        reading.clocks.iter().zip(&times.clocks).filter_map(|(clock, time)| Some((clock, (*time)?)))
    }

    fn cover(&mut self, part: &Part<'_>, page_rows: Option<usize>, covers: &Covers) -> Cover {
        let mut all = Cover::Rows { ids: Vec::new(), is_planned: true };
        if part.of.columns.is_none() {
            return Cover::Anything;
        }
        for arm in &part.arms {
            all = match (all, self.cover_arm(part, arm, page_rows, covers)) {
                (_, Cover::Anything) => return Cover::Anything,
                (
                    Cover::Rows { ids, is_planned },
                    Cover::Rows { ids: more, is_planned: is_too },
                ) => Cover::Rows { ids: [ids, more].concat(), is_planned: is_planned && is_too },
                _ => Cover::Waiting,
            };
        }
        all
    }

    fn cover_arm(
        &mut self,
        part: &Part<'_>,
        arm: &BoundArm,
        page_rows: Option<usize>,
        covers: &Covers,
    ) -> Cover {
        let values: Option<BTreeSet<Key>> = match &arm.source {
            None => Some([Key::from_iter([])].into()),
            Some((_, Values::Given(values))) => Some(keys(values.iter().map(Value::as_ref))),
            Some((_, Values::Rows(column))) => match &covers[&column.item] {
                Cover::Rows { ids, .. } => Some(keys(self.cells(ids, *column))),
                Cover::Anything => None,
                Cover::Waiting => return Cover::Waiting,
            },
        };
        let room = VALUES_MAX.min(SELECTIONS_MAX.saturating_sub(self.owned.len()));
        let values = values.filter(|values| values.len() <= room);
        let page = part
            .of
            .page
            .as_ref()
            .zip(page_rows)
            .map(|(it, rows)| Page { order: it.order.clone(), rows });
        let (source, lone) = (arm.source.as_ref().map(|it| it.0), || vec![Key::from_iter([])]);
        let family = |source, condition: &Condition, page| {
            let (schema, columns, kept) =
                (part.of.schema.clone(), part.of.columns.clone(), part.of.kept.clone());
            Family { schema, columns, kept, source, condition: condition.clone(), page }
        };
        let is_small = part.of.table_rows <= self.rows_max as f64;
        let whole = family(None, &Condition::ALWAYS, None);
        let (first, values, is_planned) = match values {
            Some(values) => {
                (family(source, &arm.condition, page), values.into_iter().collect(), true)
            }
            None => (family(None, &arm.condition, None), lone(), false),
        };
        if first == whole && !is_small {
            return Cover::Anything;
        }
        self.select(first, values, is_planned)
            .or_else(|| is_small.then(|| self.select(whole, lone(), false))?)
            .unwrap_or(Cover::Anything)
    }

    /// `None` if one of the selections would be tested together with too many others.
    fn select(&mut self, family: Family, values: Vec<Key>, is_planned: bool) -> Option<Cover> {
        let ids = self.selections.own(family, values);
        self.owned.extend(&ids);
        let (mut missing, mut is_waiting) = (Vec::new(), false);
        for &id in &ids {
            match self.selections[id].state {
                State::Held(_) => {}
                State::Unfit(until) if self.now < until => return Some(Cover::Anything),
                _ if self.selections.is_crowded(id) => return None,
                _ if !self.may_load => return Some(Cover::Anything),
                State::Loading(_) => is_waiting = true,
                _ if self.wanted.iter().flatten().any(|wanted| *wanted == id) => is_waiting = true,
                _ => missing.push(id),
            }
        }
        let is_ready = missing.is_empty() && !is_waiting;
        self.wanted.extend(Some(missing).filter(|missing| !missing.is_empty()));
        Some(if is_ready { Cover::Rows { ids, is_planned } } else { Cover::Waiting })
    }

    /// The values of a kept column in all the rows of some selections.
    fn cells<'s>(
        &'s self,
        ids: &'s [SelectionId],
        column: Column,
    ) -> impl Iterator<Item = ValueRef<'s>> {
        ids.iter().map(|id| &self.selections[*id]).flat_map(move |selection| {
            let held = selection.rows().into_iter().flat_map(|rows| &rows.held);
            held.filter_map(move |held| selection.family.cell(&held.kept, column.index))
        })
    }

    /// One of a page's selections that has too few sure rows, though the table has more.
    fn short_page(&self, part: &Part<'_>, covers: &Covers) -> Option<(ItemId, SelectionId)> {
        let (Some(rule), Cover::Rows { ids, .. }) = (&part.of.page, &covers[&part.of.item]) else {
            return None;
        };
        // From the last partner to the first, the values that lead to a sure row of each.
        let mut joins = Vec::<(Column, BTreeSet<&Key>)>::new();
        let sure_rows = |part: &Part<'_>, id: SelectionId, joins: &[(Column, BTreeSet<&Key>)]| {
            let selection = &self.selections[id];
            let is_sure = |held: &&Held| {
                let cells = |column| selection.family.cell(&held.kept, column);
                let has_partner = |(column, values): &(Column, BTreeSet<&Key>)| {
                    column.item != part.of.item
                        || values.contains(&Key::from_iter(cells(column.index)))
                };
                part.arms[0]
                    .strict
                    .as_ref()
                    .is_none_or(|it| matching::meets(it, &cells) == Met::Yes)
                    && joins.iter().all(has_partner)
            };
            selection.rows().map_or(0, |rows| rows.held.iter().filter(is_sure).count())
        };
        for partner in
            self.footprint.parts.iter().rev().filter(|it| rule.partners.contains(&it.of.item))
        {
            let ids = match &covers[&partner.of.item] {
                Cover::Rows { ids, is_planned: true } => &ids[..],
                _ => &[],
            };
            let sure = ids.iter().filter(|id| sure_rows(partner, **id, &joins) > 0);
            let values = sure.map(|id| &self.selections[*id].value).collect();
            joins.extend(
                partner.of.arms[0].source.as_ref().and_then(|it| Some((it.link()?, values))),
            );
        }
        let is_short = |id: &&SelectionId| {
            self.selections[**id].rows().is_some_and(|rows| rows.boundary.is_some())
                && part.page_rows.is_some_and(|needed| sure_rows(part, **id, &joins) < needed)
        };
        ids.iter().find(is_short).map(|id| (part.of.item, *id))
    }

    fn complete(&mut self, covers: &Covers) -> Option<Complete> {
        let (Footprint { reading, times, parts }, mut selections) = (self.footprint, Vec::new());
        let mut bounds = vec![[i64::MIN, i64::MAX]; reading.clocks.len()];
        for ((clock, bracket), [after, before]) in
            reading.clocks.iter().zip(&times.clocks).zip(&mut bounds)
        {
            let part = parts.iter().find(|part| part.of.item == clock.column.item);
            let Some((Bracket { time, window, .. }, part)) = bracket.zip(part) else { continue };
            let ids = match covers[&clock.column.item].clone() {
                Cover::Rows { ids, .. } => ids,
                _ => self.watch(part, clock, window)?,
            };
            for value in self.cells(&ids, clock.column).filter(|value| !value.is_null()) {
                match scalar::micros(clock.scalar, value)? {
                    value if value < time[0] => *after = value.max(*after),
                    value if value > time[1] => *before = value.min(*before),
                    _ => return None,
                }
            }
            selections.extend(ids);
        }
        for part in parts {
            match &covers[&part.of.item] {
                Cover::Rows { ids, .. } => selections.extend(ids),
                _ => selections.push(self.anything(part)),
            }
        }
        selections.sort_unstable();
        selections.dedup();
        Some(Complete { selections, bounds })
    }

    /// For a table whose rows are not held, just those whose times are in a clock's window.
    fn watch(
        &mut self,
        part: &Part<'_>,
        clock: &Clock,
        [least, most]: Span,
    ) -> Option<Vec<SelectionId>> {
        let step = if clock.scalar == Scalar::Date { DAY } else { 1 };
        let edge = |comparison, time: i64| {
            let value = scalar::at(clock.scalar, time - time.rem_euclid(step))?;
            let test = Test { comparison, ..Test::equality(clock.column.index, clock.scalar) };
            Some(Condition::Passes(test, Key::from_iter([value.as_ref()])))
        };
        let edges =
            vec![edge(Comparison::GreaterOrEqual, least)?, edge(Comparison::LessOrEqual, most)?];
        let (schema, kept) = (part.of.schema.clone(), [clock.column.index].into_iter().collect());
        let (columns, condition) = (Some(Clone::clone(&kept)), Condition::All(edges));
        let family = Family { schema, columns, kept, source: None, condition, page: None };
        let Cover::Rows { ids, .. } = self.select(family, vec![Key::from_iter([])], true)? else {
            return None;
        };
        Some(ids)
    }

    /// The selection that any change to a table touches.
    fn anything(&mut self, part: &Part<'_>) -> SelectionId {
        let (schema, (columns, kept, source, page)) = (part.of.schema.clone(), Default::default());
        let family = Family { schema, columns, kept, source, condition: Condition::ALWAYS, page };
        let id = self.selections.own(family, vec![Key::from_iter([])])[0];
        if self.selections[id].rows().is_none() {
            self.selections.set(id, State::Held(Default::default()));
        }
        self.owned.push(id);
        id
    }
}

fn keys<'a>(values: impl Iterator<Item = ValueRef<'a>>) -> BTreeSet<Key> {
    values.filter(|value| !value.is_null()).map(|value| Key::from_iter([value])).collect()
}

/// A little more than `rows`, so that pages of many sizes share a few selections and statements.
fn rounded(rows: usize) -> usize {
    rows.next_multiple_of(rows.next_power_of_two().div_ceil(8))
}
