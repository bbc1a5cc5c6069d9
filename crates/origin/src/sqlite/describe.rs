//! Reads a table's shape, and gives SQLite's loose column types a kind.

use std::ffi::CStr;

use rowhouse_proto::pb::Finding;
use rowhouse_types::scope::Scope;
use rowhouse_types::{Column, ColumnName, Equality, Kind, Schema, TableName, error};
use rusqlite::{OptionalExtension, Transaction};

use super::connection::Fallible;
use super::install::PREFIX;
use crate::statement::quote;
use crate::{FOREIGN_KEYS_MAX, ForeignKey};

/// Selects an index by which no two rows of table `?1` have equal values in column `?2`.
const IS_UNIQUE: &str =
    "select 1 from pragma_index_list(?1) list, pragma_index_info(list.name) info
    where list.\"unique\" and not list.partial group by list.name
    having count(*) = 1 and min(info.name) = ?2";

pub(super) fn describe(transaction: &Transaction<'_>, table: &TableName) -> Fallible<Schema> {
    let name = table.parts().1;
    let sql = "select name, type = 'table' from sqlite_schema
               where type in ('table', 'view') and name = ?1 collate nocase";
    let found: Option<(String, bool)> =
        transaction.query_row(sql, [&name], |row| row.try_into()).optional()?;
    let (stored, is_table) = found.ok_or_else(|| table.unknown(None))?;
    // One table must have one name, or a change would reach the copies under only one of them.
    if table.in_default_schema().as_ref() != Some(&stored) {
        return Err(table.unknown(Some(TableName::new("public", &stored))).into());
    }
    if name.starts_with(PREFIX) || name.starts_with("sqlite_") {
        let reason = "Rowhouse serves only users' tables";
        return Err(error!(Denied, "{table} is a system table; {reason}").into());
    }
    if !is_table {
        return Err(Schema::keyless(table).into());
    }

    let sql = "select name, type, pk, hidden > 1 from pragma_table_xinfo(?1) where hidden <> 1";
    let mut statement = transaction.prepare(sql)?;
    let (mut columns, mut key) = (Vec::new(), Vec::new());
    for found in statement.query_map([&name], |row| row.try_into())? {
        let (column_name, declared, key_place, generated): (String, String, u16, bool) = found?;
        let (_, collation, ..) = transaction.column_metadata(None, &*name, &*column_name)?;
        if key_place > 0 {
            key.push((key_place, columns.len() as u16));
        }
        let is_unique = transaction.prepare_cached(IS_UNIQUE)?.exists([&name, &column_name])?;
        columns.push(Column {
            generated,
            is_unique,
            ..column(&column_name, &declared, collation.as_deref())
        });
    }
    if key.is_empty() {
        return Err(Schema::keyless(table).into());
    }
    key.sort_unstable();
    Ok(Schema::new(
        table.clone(),
        columns,
        &key.iter().map(|&(_, index)| index).collect::<Vec<_>>(),
    ))
}

/// The columns of a `SELECT`. One that is computed has no type.
pub(super) fn query(transaction: &Transaction<'_>, select: &str) -> Fallible<Vec<Column>> {
    outputs(&transaction.prepare(&format!("select * from ({select})"))?)
}

pub(super) fn outputs(statement: &rusqlite::Statement<'_>) -> Fallible<Vec<Column>> {
    let describe = |index| {
        let (declared, collation) =
            statement.column_metadata(index)?.map_or((None, None), |found| (found.3, found.4));
        let declared = declared.unwrap_or_default();
        Ok(column(statement.column_name(index)?, &declared.to_string_lossy(), collation.as_deref()))
    };
    (0..statement.column_count()).map(describe).collect()
}

pub(super) fn keyless(transaction: &Transaction<'_>, scope: &Scope) -> Fallible<Vec<Finding>> {
    let sql = "select name from sqlite_schema t where type = 'table' and name not glob 'sqlite_*'
               and name not glob ?1 || '*' and not exists (select 1 from pragma_table_info(t.name) where pk)
               order by 1";
    let finding = |name: TableName| {
        let problem = format!("{name} is not cached, because it has no primary key");
        Finding::warning(problem, "create it again with one, or declare a loader with a key")
    };
    let names: Vec<String> = transaction
        .prepare(sql)?
        .query_map([PREFIX], |row| row.get(0))?
        .collect::<Result<_, _>>()?;
    let names = names.iter().map(|name| TableName::new("public", name));
    Ok(names.filter(|name| scope.admits(name)).take(50).map(finding).collect())
}

pub(super) fn foreign_keys(transaction: &Transaction<'_>) -> Fallible<Vec<ForeignKey>> {
    let sql = format!(
        "select child.name, k.\"from\", parent.name,
                coalesce(k.\"to\", (select name from pragma_table_info(parent.name) where pk = 1))
         from sqlite_schema child, pragma_foreign_key_list(child.name) k
         join sqlite_schema parent on parent.name = k.\"table\" collate nocase
         where child.type = 'table' group by child.name, k.id
         having count(*) = 1 order by 1, 2 limit {FOREIGN_KEYS_MAX}"
    );
    let end = |table: String, column| -> Fallible<_> {
        let rows: i64 = transaction.query_row(
            &format!("select count(*) from {}", quote(&table)),
            [],
            |row| row.get(0),
        )?;
        Ok((ColumnName { table: TableName::new("public", &table), column }, rows as u64))
    };
    let mut keys = Vec::new();
    for found in transaction.prepare(&sql)?.query_map([], |row| row.try_into())? {
        let (child, from, parent, Some(to)) = found? else { continue };
        let ((child, child_rows), (parent, parent_rows)) = (end(child, from)?, end(parent, to)?);
        keys.push(ForeignKey { child, child_rows, parent, parent_rows });
    }
    Ok(keys)
}

fn column(name: &str, declared: &str, collation: Option<&CStr>) -> Column {
    let bytewise = collation.is_none_or(|name| name.to_bytes().eq_ignore_ascii_case(b"binary"));
    let (kind, equality) = classify(&declared.to_ascii_uppercase());
    let equality = if bytewise { equality } else { Equality::Opaque };
    Column { sorts_by_bytes: bytewise, ..Column::new(name, kind, equality, declared) }
}

/// Follows SQLite's rules for a column's affinity, in their order, then looks closer at NUMERIC.
fn classify(declared: &str) -> (Kind, Equality) {
    let has = |words: &[&str]| words.iter().any(|word| declared.contains(word));
    match () {
        () if has(&["INTERVAL", "POINT"]) => (Kind::Other, Equality::Spelled),
        () if has(&["INT"]) => (Kind::Int, Equality::Exact),
        () if has(&["CHAR", "CLOB", "TEXT"]) => (Kind::Text, Equality::Exact),
        () if has(&["BLOB"]) => (Kind::Bytes, Equality::Exact),
        // With no affinity, 1 and 1.0 are stored differently and are still equal.
        () if declared.is_empty() || declared == "ANY" => (Kind::Other, Equality::Opaque),
        () if has(&["REAL", "FLOA", "DOUB"]) => (Kind::Float, Equality::Opaque),
        () if has(&["BOOL"]) => (Kind::Bool, Equality::Exact),
        () if has(&["NUMERIC", "DECIMAL"]) => (Kind::Decimal, Equality::Spelled),
        () => (Kind::Other, Equality::Spelled),
    }
}
