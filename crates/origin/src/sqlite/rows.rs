//! Values to and from SQLite's storage classes, and loads.

use std::time::{Duration, Instant};

use rowhouse_types::{
    Column, Kind, Result, Row, RowBuilder, Schema, TableName, ValueRef, error, limits,
};
use rusqlite::types::ValueRef as Stored;
use rusqlite::{Connection, params_from_iter};
use tokio::sync::mpsc;

use super::connection::Fallible;
use crate::statement::{Dialect, join, quote};
use crate::{Lookup, Pager};

const QUERY_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) struct SqliteDialect;

impl Dialect for SqliteDialect {
    fn table(&self, name: &TableName) -> String {
        quote(&name.parts().1)
    }

    fn parameter(&self, number: usize, _: &Column) -> String {
        format!("?{number}")
    }
}

pub(super) fn parameter(value: ValueRef<'_>) -> Result<Stored<'_>> {
    Ok(match value {
        ValueRef::Bool(value) => Stored::Integer(value.into()),
        ValueRef::Int(value) => Stored::Integer(value),
        ValueRef::Float(value) if value.is_nan() => {
            return Err(error!(Invalid, "SQLite would store NaN as NULL; give a number or null"));
        }
        ValueRef::Float(value) => Stored::Real(value),
        // SQLite has no exact numbers. Where a float would lose digits, its affinity decides.
        ValueRef::Decimal(text) => match text.parse::<f64>() {
            Ok(number) if number.fract().abs() > 0.0 && number.to_string() == text => {
                Stored::Real(number)
            }
            _ => Stored::Text(text.as_bytes()),
        },
        ValueRef::Text(text) => Stored::Text(text.as_bytes()),
        ValueRef::Bytes(bytes) => Stored::Blob(bytes),
        _ => Stored::Null,
    })
}

/// Appends a cell. SQLite lets any column hold any value, so one that is not of the column's kind
/// travels as what it is.
pub(super) fn push_cell(row: &mut RowBuilder, column: &Column, cell: Stored<'_>) {
    match (column.kind, cell) {
        (_, Stored::Null) => row.push(ValueRef::Null),
        (Kind::Bool, Stored::Integer(number @ (0 | 1))) => row.push(ValueRef::Bool(number == 1)),
        (Kind::Decimal, Stored::Integer(number)) => {
            row.push(ValueRef::Decimal(&number.to_string()))
        }
        (Kind::Decimal, Stored::Real(number)) => row.push(ValueRef::Decimal(&number.to_string())),
        (_, Stored::Integer(number)) => row.push(ValueRef::Int(number)),
        (_, Stored::Real(number)) => row.push(ValueRef::Float(number)),
        (_, Stored::Text(bytes)) => {
            row.push(str::from_utf8(bytes).map_or(ValueRef::Bytes(bytes), ValueRef::Text));
        }
        (_, Stored::Blob(bytes)) => row.push(ValueRef::Bytes(bytes)),
    }
}

/// Selects the rows whose `columns` equal the parameters.
pub(super) fn select_sql(schema: &Schema, columns: &[u16]) -> String {
    let matches = columns.iter().map(|&index| format!("{} = ?", quote(&schema.column(index).name)));
    format!(
        "select {} from {} where {}",
        join(schema.columns.iter().map(|column| quote(&column.name)), ", "),
        SqliteDialect.relation(schema),
        join(matches.chain(["1".to_owned()]), " and "),
    )
}

/// A result of [`select_sql`].
pub(super) fn row(schema: &Schema, cells: &rusqlite::Row<'_>) -> rusqlite::Result<Row> {
    row_of(schema.columns.iter(), cells)
}

fn row_of<'a>(
    columns: impl Iterator<Item = &'a Column>,
    cells: &rusqlite::Row<'_>,
) -> rusqlite::Result<Row> {
    let mut row = RowBuilder::default();
    for (index, column) in columns.enumerate() {
        push_cell(&mut row, column, cells.get_ref(index)?);
    }
    Ok(row.into_row())
}

/// Loads sets. The caller's transaction makes them one snapshot.
pub(super) fn load(connection: &Connection, lookup: &Lookup) -> Fallible<Vec<Vec<Row>>> {
    let mut select = connection.prepare_cached(&select_sql(&lookup.schema, &lookup.columns))?;
    let (mut sets, mut total_bytes) = (Vec::with_capacity(lookup.keys.len()), 0);
    for key in &lookup.keys {
        let parameters = key.values().map(parameter).collect::<Result<Vec<_>>>()?;
        let mut set = Vec::new();
        for found in select.query_map(params_from_iter(parameters), |c| row(&lookup.schema, c))? {
            let found = found?;
            total_bytes = lookup.count(total_bytes, &found)?;
            set.push(found);
        }
        sets.push(set);
    }
    Ok(sets)
}

/// Runs a query of the library's, whose parameters are `$1` and so on.
pub(super) fn query(
    connection: &mut Connection,
    sql: &str,
    parameters: &Row,
) -> Fallible<Vec<Row>> {
    let deadline = Instant::now() + QUERY_TIMEOUT;
    connection.progress_handler(10_000, Some(move || Instant::now() > deadline))?;
    let rows = query_without_limit(connection, sql, parameters);
    connection.progress_handler(0, None::<fn() -> bool>)?;
    rows
}

fn query_without_limit(connection: &Connection, sql: &str, parameters: &Row) -> Fallible<Vec<Row>> {
    let mut select = connection.prepare(sql)?;
    let columns = super::describe::outputs(&select)?;
    for (number, value) in (1..).zip(parameters.values()) {
        if let Some(index) = select.parameter_index(&format!("${number}"))? {
            select.raw_bind_parameter(index, parameter(value)?)?;
        }
    }
    let (mut all, mut bytes) = (Vec::new(), 0);
    for row in select.raw_query().mapped(|cells| row_of(columns.iter(), cells)) {
        let row = row?;
        bytes = limits::count_reply(bytes, &row)?;
        all.push(row);
    }
    Ok(all)
}

pub(super) fn keys(
    connection: &Connection,
    schema: &Schema,
    columns: &[u16],
    after: Option<&Row>,
    limit: usize,
) -> Fallible<Vec<Row>> {
    let mut select = connection.prepare_cached(&SqliteDialect.keys(
        schema,
        columns,
        after.is_none(),
        limit,
        str::to_owned,
    ))?;
    let last =
        after.into_iter().flat_map(Row::values).map(parameter).collect::<Result<Vec<_>>>()?;
    let values = |cells: &rusqlite::Row<'_>| {
        row_of(columns.iter().map(|&index| schema.column(index)), cells)
    };
    Ok(select.query_map(params_from_iter(last), values)?.collect::<Result<_, _>>()?)
}

pub(super) fn scan(
    connection: &Connection,
    lookup: &Lookup,
    pages: &mpsc::Sender<Vec<Row>>,
) -> Fallible<()> {
    let mut select = connection.prepare_cached(&select_sql(&lookup.schema, &lookup.columns))?;
    let values = lookup
        .keys
        .iter()
        .flat_map(|key| key.values())
        .map(parameter)
        .collect::<Result<Vec<_>>>()?;
    let mut pager = Pager::default();
    for found in select.query_map(params_from_iter(values), |cells| row(&lookup.schema, cells))? {
        if pager.push(found?).is_some_and(|page| pages.blocking_send(page).is_err()) {
            break;
        }
    }
    drop(pages.blocking_send(pager.0));
    Ok(())
}
