//! The workload's SQL reads. Each can be a hit in only one way, so that hits can be counted by it.

use std::collections::BTreeMap;

use rand::{random_range, random_ratio};

use super::READ_COLUMNS;
use crate::workload::SHELVES;
use crate::{Cells, Route, RowId, Seen, TABLES, VIEW, VIEW_ROW, Workload};

/// No id and no shelf is as large as this.
const UNUSED_MIN: i64 = 1_000_000;

pub(super) enum Statement {
    /// One or two rows of a table, by their keys.
    Rows { table: usize, ids: Vec<i64> },
    /// The rows of a table that are on one shelf.
    Shelf { table: usize, shelf: i64 },
    /// The rows of two tables that are on this shelf or a later one. Rowhouse evaluates no `UNION`,
    /// so it can only keep the result.
    Union { tables: [usize; 2], shelf_min: i64 },
    /// A row, and the rows of another table that are on its shelf. This too is kept as a result, whose
    /// footprint leads from the one to the others.
    Neighbours { row: RowId, table: usize },
    /// The view's row, which is kept as a result that no write drops.
    View,
}

impl Statement {
    /// A random one that may show this row.
    pub fn about(workload: &Workload, RowId { table, id }: RowId) -> Self {
        match random_range(0..if workload.mix.view { 9 } else { 7 }) {
            7.. => Self::View,
            0 => Self::Rows { table, ids: vec![id] },
            1 => Self::Rows { table, ids: vec![id, workload.any_row().id] },
            2 => Self::Shelf { table, shelf: random_range(0..SHELVES) },
            3 => Self::Neighbours {
                row: RowId { table, id },
                table: (table + 1) % workload.mix.tables,
            },
            4 => Self::Neighbours { row: workload.any_row(), table },
            _ => {
                let tables = [table, (table + 1) % workload.mix.tables];
                Self::Union { tables, shelf_min: random_ratio(1, 4).into() }
            }
        }
    }

    /// Whether a write to this row may change its answer.
    pub fn shows(&self, row: RowId) -> bool {
        match self {
            Self::Rows { table, ids } => *table == row.table && ids.contains(&row.id),
            Self::Shelf { table, .. } => *table == row.table,
            Self::Union { tables, .. } => tables.contains(&row.table),
            Self::Neighbours { row: own, table } => *own == row || *table == row.table,
            Self::View => false,
        }
    }

    pub fn route_of_a_hit(&self) -> Route {
        if matches!(self, Self::Union { .. } | Self::Neighbours { .. } | Self::View) {
            Route::KeptResult
        } else {
            Route::Sets
        }
    }

    /// Its text and its values. One that names sets also gets a condition that every row meets, with
    /// a value made from `serial`. It is then never run twice alike, so no result can answer it.
    pub fn spell(&self, serial: i64) -> (String, Vec<i64>) {
        let unused = UNUSED_MIN + serial;
        match self {
            Self::Rows { table, ids } => {
                let keys = if ids.len() == 1 { "= $2" } else { "in ($2, $3)" };
                let table = TABLES[*table];
                let text = format!("select {READ_COLUMNS} {table} where id {keys} and shelf <> $1");
                (text, [&[unused], &ids[..]].concat())
            }
            Self::Shelf { table, shelf } => {
                let table = TABLES[*table];
                let text = format!("select {READ_COLUMNS} {table} where shelf = $2 and id <> $1");
                (text, vec![unused, *shelf])
            }
            Self::Union { tables, shelf_min } => {
                let part = |part: usize| {
                    let table = TABLES[tables[part]];
                    format!("select {part}::bigint, {READ_COLUMNS} {table} where shelf >= $1")
                };
                (format!("{} union all {}", part(0), part(1)), vec![*shelf_min])
            }
            Self::Neighbours { row, table } => {
                let (own, table) = (format!("{} where id = $1", TABLES[row.table]), TABLES[*table]);
                let others = format!("{table} where shelf in (select shelf from {own})");
                let text = format!(
                    "select 0::bigint, {READ_COLUMNS} {own} union all select 1::bigint, {READ_COLUMNS} {others}"
                );
                (text, vec![row.id])
            }
            Self::View => (format!("select {READ_COLUMNS} {VIEW} where shelf >= $1"), vec![0]),
        }
    }

    /// What an answer says of the database. It panics at a row that was not asked for.
    pub fn seen(&self, answer: &[Vec<i64>]) -> Vec<Seen> {
        let mut parts = [BTreeMap::new(), BTreeMap::new()];
        for row in answer {
            let (part, table, id, shelf, stamp) = match (self, &row[..]) {
                (Self::Rows { table, .. } | Self::Shelf { table, .. }, &[id, shelf, stamp]) => {
                    (0, *table, id, shelf, stamp)
                }
                (Self::Union { tables, .. }, &[part @ (0 | 1), id, shelf, stamp]) => {
                    (part as usize, tables[part as usize], id, shelf, stamp)
                }
                (Self::Neighbours { row, table }, &[part @ (0 | 1), id, shelf, stamp]) => {
                    (part as usize, [row.table, *table][part as usize], id, shelf, stamp)
                }
                (Self::View, &[id, shelf, stamp]) => (0, VIEW_ROW.table, id, shelf, stamp),
                _ => panic!("a row came with other columns than were asked for: {row:?}"),
            };
            let earlier = parts[part].insert(RowId { table, id }, Cells { shelf, stamp });
            assert!(earlier.is_none(), "an answer came with a row twice: {answer:?}");
        }
        let own = if let Self::Neighbours { row, .. } = self { parts[0].remove(row) } else { None };
        let mut take_shelf = |part: usize, table, shelf| {
            let rows = parts[part].extract_if(.., |_, cells| cells.shelf == shelf).collect();
            Seen::Shelf { table, shelf, rows }
        };
        let seen = match self {
            Self::Rows { table, ids } => {
                let rows = ids.iter().map(|&id| RowId { table: *table, id });
                let seen = rows.map(|row| Seen::Row(row, parts[0].get(&row).copied())).collect();
                parts[0].retain(|row, _| !ids.contains(&row.id));
                seen
            }
            Self::Shelf { table, shelf } => vec![take_shelf(0, *table, *shelf)],
            Self::Union { tables, shelf_min } => (0..2)
                .flat_map(|part| (*shelf_min..SHELVES).map(move |shelf| (part, shelf)))
                .map(|(part, shelf)| take_shelf(part, tables[part], shelf))
                .collect(),
            Self::Neighbours { row, table } => {
                let shelf = own.map(|cells| take_shelf(1, *table, cells.shelf));
                shelf.into_iter().chain([Seen::Row(*row, own)]).collect()
            }
            Self::View => vec![Seen::Row(VIEW_ROW, parts[0].remove(&VIEW_ROW))],
        };
        assert!(parts.iter().all(BTreeMap::is_empty), "rows came unasked for: {parts:?}");
        seen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_also_says_which_rows_are_absent() {
        let (row, cells) = (RowId { table: 1, id: 4 }, Cells { shelf: 2, stamp: 9 });
        assert_eq!(
            Statement::Rows { table: 1, ids: vec![3, 4] }.seen(&[vec![4, 2, 9]]),
            [Seen::Row(RowId { id: 3, ..row }, None), Seen::Row(row, Some(cells))]
        );
        let shelf = |table, shelf, rows: &[_]| Seen::Shelf {
            table,
            shelf,
            rows: rows.iter().copied().collect(),
        };
        assert_eq!(
            Statement::Union { tables: [0, 1], shelf_min: 1 }.seen(&[vec![1, 4, 2, 9]]),
            [shelf(0, 1, &[]), shelf(0, 2, &[]), shelf(1, 1, &[]), shelf(1, 2, &[(row, cells)])]
        );
    }

    #[test]
    #[should_panic(expected = "rows came unasked for")]
    fn a_row_from_another_shelf_is_not_overlooked() {
        Statement::Shelf { table: 0, shelf: 1 }.seen(&[vec![4, 2, 9]]);
    }
}
