//! Values to and from PostgreSQL's text format, which loads, writes and the stream all use.

use std::pin::pin;

use futures_util::TryStreamExt;
use rowhouse_types::{Column, ErrorKind, Kind, Result, Row, RowBuilder, Schema, ValueRef, error};
use tokio::sync::mpsc;
use tokio_postgres::RowStream;

use super::connection::{Connection, failure};
use super::dialect::Types;
use crate::statement::{Dialect, join, quote};
use crate::{Lookup, Pager};

/// The parameter for a value.
pub(super) fn text(value: ValueRef<'_>) -> Option<String> {
    (!value.is_null()).then(|| value.to_string())
}

/// Appends a cell as the type's output function spelled it. Fails if it is not of this column.
pub(super) fn push_cell(row: &mut RowBuilder, column: &Column, text: Option<&str>) -> Option<()> {
    match (column.kind, text) {
        (_, None) => row.push(ValueRef::Null),
        (Kind::Int, Some(text)) => row.push(ValueRef::Int(text.parse().ok()?)),
        (Kind::Float, Some(text)) => row.push(ValueRef::Float(text.parse().ok()?)),
        (Kind::Decimal, Some(text)) => row.push(ValueRef::Decimal(text)),
        (Kind::Bool, Some(text @ ("t" | "f"))) => row.push(ValueRef::Bool(text == "t")),
        (Kind::Bool, Some(_)) => return None,
        (Kind::Bytes, Some(text)) => {
            row.push(ValueRef::Bytes(&hex::decode(text.strip_prefix("\\x")?).ok()?));
        }
        (Kind::Text | Kind::Other, Some(text)) => row.push(ValueRef::Text(text)),
    }
    Some(())
}

/// Loads sets in one statement, which ends with `locking`.
pub(super) async fn load(
    connection: &mut Connection,
    lookup: &Lookup,
    locking: &str,
) -> Result<Vec<Vec<Row>>> {
    let mut found = pin!(select(connection, lookup, locking).await?);
    let (mut sets, mut bytes) = (vec![Vec::new(); lookup.keys.len()], 0);
    while let Some(cells) = found.try_next().await.map_err(failure)? {
        let row = row(&lookup.schema, lookup.schema.columns.iter(), &cells)?;
        bytes = lookup.count(bytes, &row)?;
        sets[cells.get::<_, i64>(lookup.schema.columns.len()) as usize - 1].push(row);
    }
    Ok(sets)
}

/// Says whether it read to the end.
pub(super) async fn scan(
    connection: &mut Connection,
    lookup: &Lookup,
    pages: mpsc::Sender<Vec<Row>>,
) -> Result<bool> {
    let (mut found, mut pager) = (pin!(select(connection, lookup, "").await?), Pager::default());
    let mut has_begun = false;
    // A conflict would have the scan run again, and the rows so far sent twice.
    let cut_short = |error, has_begun| match failure(error) {
        error if has_begun && error.kind() == ErrorKind::Conflict => error!(Unavailable, "{error}"),
        error => error,
    };
    while let Some(cells) = found.try_next().await.map_err(|error| cut_short(error, has_begun))? {
        has_begun = true;
        if let Some(page) = pager.push(row(&lookup.schema, lookup.schema.columns.iter(), &cells)?)
            && pages.send(page).await.is_err()
        {
            return Ok(false);
        }
    }
    Ok(pages.send(pager.0).await.is_ok())
}

async fn select(connection: &mut Connection, lookup: &Lookup, locking: &str) -> Result<RowStream> {
    let mut arrays = vec![Vec::with_capacity(lookup.keys.len()); lookup.columns.len()];
    for key in &lookup.keys {
        arrays.iter_mut().zip(key.values()).for_each(|(array, value)| array.push(text(value)));
    }
    let dialect = connection.dialect(&lookup.schema).await?;
    let sql = load_sql(dialect, &lookup.schema, &lookup.columns, locking);
    let statement = connection.prepare(&sql).await?;
    connection.client.query_raw(&statement, arrays).await.map_err(failure)
}

pub(super) async fn keys(
    connection: &mut Connection,
    schema: &Schema,
    columns: &[u16],
    after: Option<&Row>,
    limit: usize,
) -> Result<Vec<Row>> {
    let sql = connection.dialect(schema).await?.keys(schema, columns, after.is_none(), limit, cell);
    let statement = connection.prepare(&sql).await?;
    let last: Vec<_> = after.into_iter().flat_map(Row::values).map(text).collect();
    let found: Vec<_> = connection
        .client
        .query_raw(&statement, last)
        .await
        .map_err(failure)?
        .try_collect()
        .await
        .map_err(failure)?;
    found
        .iter()
        .map(|cells| row(schema, columns.iter().map(|&index| schema.column(index)), cells))
        .collect()
}

fn row<'a>(
    schema: &Schema,
    columns: impl Iterator<Item = &'a Column>,
    cells: &tokio_postgres::Row,
) -> Result<Row> {
    let mut row = RowBuilder::default();
    for (index, column) in columns.enumerate() {
        push_cell(&mut row, column, read(cells, index)?)
            .ok_or_else(|| error!(Invalid, "the columns of {} have changed", schema.name))?;
    }
    Ok(row.into_row())
}

/// A cell of a result. The server does not check text that it has no need to convert.
pub(super) fn read(cells: &tokio_postgres::Row, index: usize) -> Result<Option<&str>> {
    let damaged =
        |_| error!(Invalid, "the origin holds text that is not valid UTF-8; correct that value");
    cells.try_get(index).map_err(damaged)
}

/// `concat` calls the output function, as the stream does. A cast to text differs from it for
/// booleans, padded strings and network addresses. `is null` would match a row of NULLs.
pub(super) fn cell(column: &str) -> String {
    format!(
        "case when pg_catalog.num_nulls({column}) operator(pg_catalog.=) 0 \
         then pg_catalog.concat({column}) end"
    )
}

/// The server itself pairs rows with keys, because only it knows which values are equal.
fn load_sql(dialect: &Types, schema: &Schema, columns: &[u16], locking: &str) -> String {
    let cells = schema.columns.iter().map(|column| cell(&format!("t.{}", quote(&column.name))));
    let (cells, relation) = (join(cells, ", "), dialect.relation(schema));
    if columns.is_empty() {
        return format!("select {cells}, 1::bigint from {relation} {locking}");
    }
    let numbered = || (1..).zip(columns.iter().map(|&index| schema.column(index)));
    let matches = numbered().map(|(n, column)| {
        let (equals, value) =
            (dialect.operator("=", column), dialect.read(&format!("k.v{n}"), column));
        format!("t.{} {equals} {value}", quote(&column.name))
    });
    format!(
        "select {cells}, k.n from rows from ({}) with ordinality k({}, n) join {relation} on {} {locking}",
        join(numbered().map(|(n, _)| format!("pg_catalog.unnest(${n}::pg_catalog.text[])")), ", "),
        join(numbered().map(|(n, _)| format!("v{n}")), ", "),
        join(matches, " and "),
    )
}
