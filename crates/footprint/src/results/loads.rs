//! Loads of selections that are under way.
//!
//! A load's snapshot has all of the mark at which it began, and some unknown part of what follows. So
//! the changes that come meanwhile are noted, and replayed onto its rows. Those that come later are
//! taken in as usual. One that the snapshot already had can at worst touch the selection needlessly.

use std::collections::BTreeMap;
use std::time::Duration;

use rowhouse_types::clock::Time;
use rowhouse_types::selection::SelectionLoad;
use rowhouse_types::{Change, Key, Row, TableName, cramped};

use super::rows::Rows;
use super::selections::{ROWS_MAX, SelectionId, Selections, State};

/// The most loads at once, and the most that one may have to replay.
const LOADS_MAX: usize = 64;
const REPLAY_BYTES_MAX: usize = 1 << 20;

/// How long a selection is not tried again if it was too large, and if its load failed.
const UNFIT_LIFE: Duration = Duration::from_secs(300);
const FAILURE_LIFE: Duration = Duration::from_secs(10);

/// What a row takes once it is held, roughly.
const ROW_BYTES: usize = 100;

/// Names a load until it is finished.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LoadId(u64);

#[derive(Default)]
pub(super) struct Loads {
    all: BTreeMap<LoadId, Load>,
    last: LoadId,
}

struct Load {
    table: TableName,
    selections: Vec<SelectionId>,
    rows_max: usize,
    changes: Vec<Change>,
    bytes: usize,
}

/// The most rows in one load: they may take an eighth of the memory.
pub(super) fn rows_max(budget: usize) -> usize {
    cramped!(ROWS_MAX.min(budget / 8 / ROW_BYTES), 6)
}

impl Loads {
    /// Begins the load of some selections of one family, if there is room for it.
    pub fn begin(
        &mut self,
        selections: &mut Selections,
        ids: Vec<SelectionId>,
        budget: usize,
    ) -> Option<(LoadId, SelectionLoad)> {
        let family =
            selections[*ids.first().filter(|_| self.all.len() < LOADS_MAX)?].family.clone();
        self.last.0 += 1;
        ids.iter().for_each(|id| selections.set(*id, State::Loading(self.last)));
        let values: Key = ids.iter().flat_map(|id| selections[*id].value.values()).collect();
        let mut columns = family.columns.clone()?;
        columns.extend(family.schema.key.iter().chain(&family.kept).copied());
        columns.extend(family.source.map(|test| test.column));
        columns.sort_unstable();
        columns.dedup();
        let (schema, rows_max) = (family.schema.clone(), rows_max(budget));
        let load = Load {
            table: schema.name.clone(),
            selections: ids,
            rows_max,
            changes: Vec::new(),
            bytes: 0,
        };
        self.all.insert(self.last, load);
        let (condition, page) = (family.condition.clone(), family.page.clone());
        let source = family.source.map(|test| (test, values));
        Some((
            self.last,
            SelectionLoad { schema, columns, condition, source, page, rows_max: rows_max + 1 },
        ))
    }

    pub fn note(&mut self, table: &TableName, changes: &[Change]) {
        for load in
            self.all.values_mut().filter(|it| it.table == *table && it.bytes <= REPLAY_BYTES_MAX)
        {
            load.bytes += changes.iter().map(Change::size).sum::<usize>();
            match load.bytes > REPLAY_BYTES_MAX {
                true => load.changes = vec![Change::Reset],
                false => load.changes.extend_from_slice(changes),
            }
        }
    }

    /// Takes in a load's rows, or with `None` its failure.
    pub fn finish(
        &mut self,
        selections: &mut Selections,
        id: LoadId,
        rows: Option<&[Row]>,
        now: Time,
    ) {
        let Some(Load { table, selections: mut ids, rows_max, changes, .. }) = self.all.remove(&id)
        else {
            return;
        };
        ids.retain(|it| {
            selections
                .get(*it)
                .is_some_and(|it| matches!(it.state, State::Loading(own) if own == id))
        });
        let Some(family) = ids.first().map(|first| selections[*first].family.clone()) else {
            return;
        };
        let until = now + if rows.is_some() { UNFIT_LIFE } else { FAILURE_LIFE };
        let (rows, mut by_value) =
            (rows.filter(|it| it.len() <= rows_max), BTreeMap::<Key, Vec<&Row>>::new());
        for row in rows.into_iter().flatten() {
            let value = family.source.iter().map(|test| row.value(test.column.into())).collect();
            by_value.entry(value).or_default().push(row);
        }
        for &id in &ids {
            let own = by_value.remove(&selections[id].value).unwrap_or_default();
            let held = rows.and_then(|_| Rows::new(&family, &own, selections.seed));
            selections.set(id, held.map_or(State::Unfit(until), State::Held));
        }
        ids.sort_unstable();
        selections.apply(&table, &changes, &|id| ids.binary_search(&id).is_ok());
    }
}
