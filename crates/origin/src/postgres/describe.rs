//! Reads a table's shape from the system catalogs.

use rowhouse_types::{
    Column, ColumnName, Declared, Equality, Kind, Result, Schema, TableName, error,
};
use tokio_postgres::types::Type;

use super::connection::{Connection, Names};
use super::dialect::{Types, type_name};
use super::install::SCHEMA;
use crate::statement::Dialect;
use crate::{FOREIGN_KEYS_MAX, ForeignKey};

/// The type of the column `a`, with domains resolved, as `base`.
pub(super) const BASE_TYPE: &str = "lateral (
        with recursive chain as (
            select oid, typbasetype, typtype from pg_type where oid = a.atttypid
            union all
            select t.oid, t.typbasetype, t.typtype
            from chain join pg_type t on t.oid = chain.typbasetype)
        select * from chain where typbasetype = 0) base";

/// Whether the collation `co` orders text by its bytes. `C.UTF-8` is meant to, but some C libraries
/// have had it wrong for high code points, so it is tried on some. Rowhouse compares text in UTF-8, and
/// most other encodings have their characters in another order.
const SORTS_BY_BYTES: &str =
    "case when getdatabaseencoding() not in ('UTF8', 'LATIN1', 'SQL_ASCII') then false
    when co.collprovider <> 'd'
    then co.collprovider = 'c' and co.collcollate in ('C', 'POSIX')
    else (select datlocprovider = 'c' and case
        when lower(datcollate) in ('c.utf8', 'c.utf-8') and getdatabaseencoding() = 'UTF8' then (
            select array_agg(n order by chr(n) || 'a') = array_agg(n order by n)
            from unnest('{1,32,45,48,65,90,95,97,127,128,223,233,255,256,888,2047,2048,55295,57344,
                65533,65535,65536,128512,196607,917999,1114111}'::int[]) n)
        else datcollate in ('C', 'POSIX') end
        from pg_database where datname = current_database()) end";

/// Whether an index makes sure that no two rows of `c` have equal values in the column `a`.
const IS_UNIQUE: &str = "exists (
    select from pg_index u join pg_opclass o on o.oid = u.indclass[0]
    where u.indrelid = c.oid and u.indisunique and u.indisvalid and u.indpred is null
      and u.indnkeyatts = 1 and u.indkey[0] = a.attnum and o.opcdefault)";

/// Every column of a table.
fn columns_sql() -> String {
    format!("select c.oid as table_oid, a.attname::text as name, base.oid as type_oid,
               format_type(base.oid, -1) as type_name, base.typtype = 'e' as is_enum,
               coalesce(co.collisdeterministic, true) as deterministic,
               a.attgenerated <> '' as generated, a.attidentity = 'a' as insert_only,
        {IS_UNIQUE} as is_unique, coalesce({SORTS_BY_BYTES}, false) as sorts_by_bytes,
        case when co.collprovider <> 'd' then co.oid else 0 end as collation,
               array_position((i.indkey::int2[])[0:i.indnkeyatts - 1], a.attnum) as key_place
        from pg_class c
        join pg_namespace n on n.oid = c.relnamespace
        join pg_attribute a on a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped
        cross join {BASE_TYPE}
        left join pg_collation co on co.oid = a.attcollation
        left join lateral (
            select * from pg_index where indrelid = c.oid
                and (indisprimary or c.relkind = 'r' and c.relreplident = 'i' and indisreplident)
            order by indisprimary desc limit 1) i on true
        where n.nspname = $1::text and c.relname = $2::text and c.relkind in ('r', 'p', 'v', 'm', 'f')
        order by a.attnum")
}

const SIMILAR: &str = "
    select n.nspname::text, c.relname::text
    from pg_class c join pg_namespace n on n.oid = c.relnamespace
    where lower(c.relname) = lower($2) and c.relkind in ('r', 'p') and c.relpersistence <> 't'
    order by lower(n.nspname) = lower($1) desc, 1, 2 limit 1";

/// The table's oid and its shape, which may have no key.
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
    key.sort_unstable();
    let key: Vec<u16> = key.into_iter().map(|(_, index)| index).collect();
    let schema = Schema::new(table.clone(), rows.iter().map(column).collect(), &key);
    Ok((first.get("table_oid"), schema))
}

/// The system catalogs give the collations of a query's columns only if it is a view, so one is
/// made and rolled back.
pub(super) async fn declared(
    connection: &mut Connection,
    declared: &Declared,
) -> Result<Vec<Column>> {
    connection.script("begin").await?;
    let select = Types::default().select(declared);
    connection.execute(&format!("create temporary view rowhouse_loader as {select}"), &[]).await?;
    connection.script(&Names::Pinned.sql("local")).await?;
    let own_schema = "select nspname::text from pg_namespace where oid = pg_my_temp_schema()";
    let schema: String = connection.one(own_schema, &[]).await?.get(0);
    let rows = connection.rows(&columns_sql(), &[&schema, &"rowhouse_loader"]).await?;
    connection.script("rollback").await?;
    Ok(rows.iter().map(column).collect())
}

pub(super) async fn foreign_keys(connection: &mut Connection) -> Result<Vec<ForeignKey>> {
    let end = |table, columns| {
        format!(
            "(select n.nspname::text, c.relname::text, a.attname::text,
                     greatest(c.reltuples::bigint, pg_stat_get_live_tuples(c.oid))
              from pg_class c join pg_namespace n on n.oid = c.relnamespace
              join pg_attribute a on a.attrelid = c.oid and a.attnum = k.{columns}[1]
              where c.oid = k.{table})"
        )
    };
    let sql = format!(
        "select child.*, parent.* from pg_constraint k, lateral {} child, lateral {} parent
         where k.contype = 'f' and cardinality(k.conkey) = 1 and k.conparentid = 0
         order by 1, 2, 3, 5, 6 limit {FOREIGN_KEYS_MAX}",
        end("conrelid", "conkey"),
        end("confrelid", "confkey")
    );
    let key = |row: &tokio_postgres::Row| {
        let [(child, child_rows), (parent, parent_rows)] = [0, 4].map(|at| {
            let table = TableName::new(row.get(at), row.get(at + 1));
            (ColumnName { table, column: row.get(at + 2) }, row.get::<_, i64>(at + 3) as u64)
        });
        ForeignKey { child, child_rows, parent, parent_rows }
    };
    Ok(connection.rows(&sql, &[]).await?.iter().map(key).collect())
}

pub(super) fn classify(type_oid: u32, is_enum: bool) -> (Kind, Equality) {
    match Type::from_oid(type_oid) {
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
        _ if is_enum => (Kind::Other, Equality::Spelled),
        _ => (Kind::Other, Equality::Opaque),
    }
}

fn column(row: &tokio_postgres::Row) -> Column {
    let (kind, equality) = classify(row.get("type_oid"), row.get("is_enum"));
    let equality = if row.get("deterministic") { equality } else { Equality::Opaque };
    Column {
        generated: row.get("generated"),
        insert_only: row.get("insert_only"),
        is_unique: row.get("is_unique"),
        sorts_by_bytes: row.get("sorts_by_bytes"),
        collation: row.get("collation"),
        ..Column::new(row.get("name"), kind, equality, type_name(row.get("type_name")))
    }
}
