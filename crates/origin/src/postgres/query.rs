//! Runs a query of the library's.

use std::pin::pin;

use bytes::BytesMut;
use futures_util::TryStreamExt;
use rowhouse_types::{Column, Result, Row, RowBuilder, error, limits};
use tokio_postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};

use super::connection::{Connection, failure};
use super::{describe, rows};
use crate::statement::join;

/// An extension's type, such as `citext`, is compared rightly only if its operators are on the search
/// path. This gives the path that has them. Before it comes any other operator that a query could then
/// run, unless a superuser or Rowhouse's own role made it.
const SEARCH_PATH: &str = "
    with found as (
        select o.oid, o.oprnamespace::regnamespace::text as schema,
            r.rolsuper or r.rolname = current_user or exists (select from pg_depend
                where classid = 'pg_operator'::regclass and objid = o.oid and deptype = 'e') as is_trusted
        from pg_operator o join pg_roles r on r.oid = o.oprowner
        where o.oid >= 16384 and o.oprname ~ '^([-+*/%<=>]|<>|[<>]=|[|][|]|!?~~[*]?)$')
    select (select oid::regoperator::text from found
            where not is_trusted and schema in (select schema from found where is_trusted) limit 1),
        concat_ws(', ', 'pg_catalog', string_agg(distinct schema, ', '), 'pg_temp')
    from found where is_trusted";

/// A parameter that PostgreSQL reads from text, as whatever type the statement needs there.
#[derive(Debug)]
struct Spelled(Option<String>);

pub(super) async fn run(
    connection: &mut Connection,
    sql: &str,
    parameters: &Row,
) -> Result<Vec<Row>> {
    begin(connection).await?;
    let described = connection.client.prepare(sql).await.map_err(failure)?;
    let column = |column: &tokio_postgres::Column| {
        let (kind, equality) = describe::classify(column.type_().oid(), false);
        Column::new(column.name(), kind, equality, "")
    };
    let columns: Vec<_> = described.columns().iter().map(column).collect();
    // The rows keep their order, since nothing outside the brackets could sort them again.
    let names = || (0..columns.len()).map(|index| format!("c{index}"));
    let spelled = format!(
        "select {} from ({sql}) q({})",
        join(names().map(|name| rows::cell(&name)), ", "),
        join(names(), ", ")
    );
    let statement =
        connection.client.prepare_typed(&spelled, described.params()).await.map_err(failure)?;
    let parameters: Vec<_> = parameters.values().map(|value| Spelled(rows::text(value))).collect();

    let mut found =
        pin!(connection.client.query_raw(&statement, parameters).await.map_err(failure)?);
    let (mut all, mut bytes) = (Vec::new(), 0);
    while let Some(cells) = found.try_next().await.map_err(failure)? {
        let mut row = RowBuilder::default();
        for (index, column) in columns.iter().enumerate() {
            rows::push_cell(&mut row, column, rows::read(&cells, index)?)
                .ok_or_else(|| error!(Unavailable, "a table was altered during the query"))?;
        }
        let row = row.into_row();
        bytes = limits::count_reply(bytes, &row)?;
        all.push(row);
    }
    connection.script("commit").await.map(|()| all)
}

async fn begin(connection: &mut Connection) -> Result<()> {
    let found = connection.one(SEARCH_PATH, &[]).await?;
    if let Some(operator) = found.get::<_, Option<&str>>(0) {
        return Err(error!(
            Denied,
            "the query could run the operator {operator} with Rowhouse's rights; move that to a \
             schema with no extension in it, or have a superuser own it"
        ));
    }
    let path: &str = found.get(1);
    let sql = format!(
        "begin read only; set local search_path = {path}; set local plan_cache_mode = auto"
    );
    connection.script(&sql).await
}

impl ToSql for Spelled {
    fn to_sql(
        &self,
        _: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        out.extend_from_slice(self.0.as_deref().unwrap_or_default().as_bytes());
        Ok(if self.0.is_some() { IsNull::No } else { IsNull::Yes })
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}
