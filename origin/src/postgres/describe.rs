//! Reads a table's shape from the system catalogs.

use rowhouse_proto::{Column, Declared, Equality, Kind, Result, Schema, TableName, error};
use tokio_postgres::types::Type;

use super::connection::Connection;
use super::install::SCHEMA;
use super::rows::DIALECT;

/// The type of the column `a`, with domains resolved, as `base`.
pub(super) const BASE_TYPE: &str = "lateral (
        with recursive chain as (
            select oid, typbasetype, typtype from pg_type where oid = a.atttypid
            union all
            select t.oid, t.typbasetype, t.typtype
            from chain join pg_type t on t.oid = chain.typbasetype)
        select * from chain where typbasetype = 0) base";

/// Every column of a table.
fn columns_sql() -> String {
    format!("select c.oid as table_oid, a.attname::text as name, base.oid as type_oid,
               format_type(base.oid, -1) as type_name, base.typtype = 'e' as is_enum,
               coalesce(co.collisdeterministic, true) as deterministic,
               a.attgenerated <> '' as generated, a.attidentity = 'a' as insert_only,
               array_position((i.indkey::int2[])[0:i.indnkeyatts - 1], a.attnum) as key_place
        from pg_class c
        join pg_namespace n on n.oid = c.relnamespace
        join pg_attribute a on a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped
        cross join {BASE_TYPE}
        left join pg_collation co on co.oid = a.attcollation
        left join pg_index i on i.indrelid = c.oid and i.indisprimary
        where n.nspname = $1::text and c.relname = $2::text and c.relkind in ('r', 'p', 'v', 'm', 'f')
        order by a.attnum")
}

const SIMILAR: &str = "
    select n.nspname::text, c.relname::text
    from pg_class c join pg_namespace n on n.oid = c.relnamespace
    where lower(c.relname) = lower($2) and c.relkind in ('r', 'p') and c.relpersistence <> 't'
    order by lower(n.nspname) = lower($1) desc, 1, 2 limit 1";

/// The table's oid and its shape.
pub(super) async fn describe(
    connection: &mut Connection,
    table: &TableName,
) -> Result<(u32, Schema)> {
    let (schema, name) = table.parts();
    if schema == SCHEMA || schema == "information_schema" || schema.starts_with("pg_") {
        return Err(error!(
            Denied,
            "{table} is a system table; Rowhouse serves only users' tables"
        ));
    }
    let rows = connection.rows(&columns_sql(), &[&schema, &name]).await?;
    let Some(first) = rows.first() else {
        let similar = connection.rows(SIMILAR, &[&schema, &name]).await?.pop();
        return Err(table.unknown(similar.map(|row| TableName::new(row.get(0), row.get(1)))));
    };
    let mut key: Vec<(i32, u16)> = (0..)
        .zip(&rows)
        .filter_map(|(index, row)| Some((row.get::<_, Option<i32>>("key_place")?, index)))
        .collect();
    if key.is_empty() {
        return Err(Schema::keyless(table));
    }
    key.sort_unstable();
    let key: Vec<u16> = key.into_iter().map(|(_, index)| index).collect();
    let schema = Schema::new(table.clone(), rows.iter().map(column).collect(), &key);
    Ok((first.get("table_oid"), schema))
}

/// Only a view's columns have their collations in the catalogs, so one is made and rolled back.
pub(super) async fn declared(
    connection: &mut Connection,
    declared: &Declared,
) -> Result<Vec<Column>> {
    connection.script("begin").await?;
    let create = format!("create temporary view rowhouse_loader as {}", DIALECT.select(declared));
    connection.execute(&create, &[]).await?;
    let own_schema = "select nspname::text from pg_namespace where oid = pg_my_temp_schema()";
    let schema: String = connection.one(own_schema, &[]).await?.get(0);
    let rows = connection.rows(&columns_sql(), &[&schema, &"rowhouse_loader"]).await?;
    connection.script("rollback").await?;
    Ok(rows.iter().map(column).collect())
}

fn column(row: &tokio_postgres::Row) -> Column {
    let (kind, equality) = match Type::from_oid(row.get("type_oid")) {
        Some(Type::INT2 | Type::INT4 | Type::INT8) => (Kind::Int, Equality::Exact),
        Some(Type::BOOL) => (Kind::Bool, Equality::Exact),
        Some(Type::NUMERIC) => (Kind::Decimal, Equality::Exact),
        Some(Type::FLOAT4 | Type::FLOAT8) => (Kind::Float, Equality::Opaque),
        Some(Type::BYTEA) => (Kind::Bytes, Equality::Exact),
        Some(Type::TEXT | Type::VARCHAR) => (Kind::Text, Equality::Exact),
        Some(Type::BPCHAR) => (Kind::Text, Equality::Padded),
        Some(Type::UUID) => (Kind::Other, Equality::Uuid),
        Some(
            Type::DATE | Type::TIME | Type::TIMESTAMP | Type::TIMESTAMPTZ | Type::INET | Type::OID,
        ) => (Kind::Other, Equality::Spelled),
        _ if row.get("is_enum") => (Kind::Other, Equality::Spelled),
        _ => (Kind::Other, Equality::Opaque),
    };
    let equality = if row.get("deterministic") { equality } else { Equality::Opaque };
    Column {
        generated: row.get("generated"),
        insert_only: row.get("insert_only"),
        ..Column::new(row.get("name"), kind, equality, row.get("type_name"))
    }
}
