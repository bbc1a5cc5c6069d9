//! Adopts a table, by giving it triggers that record the key of every row that changes.
//!
//! SQLite has no change stream. The triggers write to `_rowhouse_changes` inside the writer's own
//! transaction, so a key is recorded exactly when its change commits, whichever program made it.
//! The stream then reads the rows that those keys name.
//!
//! `AFTER` triggers alone would miss a change:
//!
//! 1. Row 1 is cached, and has the value `a` in a unique column.
//! 2. `INSERT OR REPLACE` adds row 2 with `a`. SQLite deletes row 1, and fires no trigger for that.
//! 3. Only key 2 is recorded, so row 1 would stay cached for good.
//!
//! So `BEFORE` triggers record every row with which the new one collides. Where those cannot be
//! found, they record a reset of the whole table. Recording a row that does not change is harmless.
//!
//! The triggers name only the columns of the key and of unique indexes, so users can still drop the
//! others.

use std::sync::Arc;

use rowhouse_types::scope::Scope;
use rowhouse_types::{Adoption, Schema, TableName, error};
use rusqlite::Transaction;
use xxhash_rust::xxh3::xxh3_64;

use super::connection::Fallible;
use super::describe::describe;
use super::install::{KEY_COLUMNS_MAX, PREFIX};
use super::rows::select_sql;
use super::stream::invalidate;
use crate::statement::{join, quote};

/// The number of schema changes that were not Rowhouse's. It is every table's fingerprint, since
/// a table's own definition can be the same again after a column is dropped and added back.
pub(super) fn fingerprint(transaction: &Transaction<'_>) -> Fallible<u64> {
    let sql = "select schema_version - own_schema_changes
               from pragma_schema_version, _rowhouse_cluster";
    Ok(transaction.prepare_cached(sql)?.query_row([], |row| row.get::<_, i64>(0))? as u64)
}

pub(super) fn adopt(transaction: &Transaction<'_>, table: &TableName) -> Fallible<Adoption> {
    let schema = describe(transaction, table)?;
    if schema.key.len() > KEY_COLUMNS_MAX {
        return Err(error!(TooLarge, "its key has more than {KEY_COLUMNS_MAX} columns").into());
    }
    // It may need a collation or a function that only its application has.
    transaction.prepare(&select_sql(&schema, &schema.key))?;
    as_own_change(transaction, || install(transaction, &schema))?;
    adoption(transaction, schema)
}

/// Drops the triggers of every table that the scope leaves out.
pub(super) fn withdraw(transaction: &Transaction<'_>, scope: &Scope) -> Fallible<()> {
    let sql =
        "select name, tbl_name from sqlite_schema where type = 'trigger' and name glob ?1 || '*'";
    let triggers: Vec<(String, String)> = transaction
        .prepare(sql)?
        .query_map([PREFIX], |row| row.try_into())?
        .collect::<Result<_, _>>()?;
    let unwanted =
        triggers.iter().filter(|(_, table)| !scope.admits(&TableName::new("public", table)));
    let script = join(unwanted.map(|(trigger, _)| format!("drop trigger {}", quote(trigger))), ";");
    as_own_change(transaction, || Ok(transaction.execute_batch(&script)?))
}

/// Changes the file's schema, and leaves the tables' fingerprint as it was.
pub(super) fn as_own_change(
    transaction: &Transaction<'_>,
    change: impl FnOnce() -> Fallible<()>,
) -> Fallible<()> {
    let fingerprint = fingerprint(transaction)?;
    change()?;
    transaction.execute(
        "update _rowhouse_cluster
         set own_schema_changes = (select schema_version from pragma_schema_version) - ?1",
        [fingerprint as i64],
    )?;
    Ok(())
}

pub(super) fn adoption(transaction: &Transaction<'_>, schema: Schema) -> Fallible<Adoption> {
    // Rows of this adoption and of the last must never be true at the same position.
    invalidate(transaction, &schema.name, None)?;
    let (since, fingerprint) = (transaction.last_insert_rowid() as u64, fingerprint(transaction)?);
    Ok(Adoption { schema: Arc::new(schema), fingerprint, since, parts: Vec::new() })
}

/// Whether a table has the triggers that this release gives it. Those of an earlier release may
/// miss changes.
pub(super) fn are_current(transaction: &Transaction<'_>, schema: &Schema) -> Fallible<bool> {
    let sql = "select substr(sql, length('create trigger ') + 1) from sqlite_schema
               where type = 'trigger' and name glob ?1 || '*'";
    let installed: Vec<String> = transaction
        .prepare(sql)?
        .query_map([prefix(schema)], |row| row.get(0))?
        .collect::<Result<_, _>>()?;
    Ok(definitions(transaction, schema)?.iter().all(|trigger| installed.contains(trigger)))
}

fn prefix(schema: &Schema) -> String {
    format!("{PREFIX}{:016x}", xxh3_64(schema.name.parts().1.as_bytes()))
}

fn install(transaction: &Transaction<'_>, schema: &Schema) -> Fallible<()> {
    // Triggers follow a renamed table, so old ones may have this table or this name.
    let sql = "select name from sqlite_schema where type = 'trigger'
               and (tbl_name = ?1 and name glob ?2 || '*' or name glob ?3 || '*')";
    let old: Vec<String> = transaction
        .prepare(sql)?
        .query_map((schema.name.parts().1, PREFIX, prefix(schema)), |row| row.get(0))?
        .collect::<Result<_, _>>()?;
    for trigger in old {
        transaction.execute_batch(&format!("drop trigger {}", quote(&trigger)))?;
    }
    for trigger in definitions(transaction, schema)? {
        transaction.execute_batch(&format!("create trigger {trigger}"))?;
    }
    Ok(())
}

/// The text of each of a table's triggers, without the leading `create trigger`.
fn definitions(transaction: &Transaction<'_>, schema: &Schema) -> Fallible<Vec<String>> {
    let (table, literal) =
        (quote(&schema.name.parts().1), format!("'{}'", schema.name.as_str().replace('\'', "''")));
    let record = |row: &str, source: &str| {
        let key = schema.key.iter().map(|&i| format!("{row}.{}", quote(&schema.column(i).name)));
        format!(
            "insert into _rowhouse_changes (name, kind, {}) select {literal}, 'row', {} {source};",
            join((0..schema.key.len()).map(|index| format!("k{index}")), ", "),
            join(key, ", "),
        )
    };
    let reset = "insert into _rowhouse_changes (name, kind)";
    let displaced = match conflicts(transaction, schema)? {
        Some(conflicts) => {
            let source = |conflict| format!("from {table} as other where {conflict}");
            let found = conflicts.into_iter().map(|conflict| record("other", &source(conflict)));
            let unknown = defaulted(transaction, schema)?.into_iter().map(|column| {
                format!("{reset} select {literal}, 'reset' where new.{} is null;", quote(&column))
            });
            join(found.chain(unknown), "")
        }
        None => format!("{reset} values ({literal}, 'reset');"),
    };
    let (old, new, prefix) = (record("old", ""), record("new", ""), prefix(schema));
    let bodies = [
        ("before", "insert", &displaced),
        ("before", "update", &displaced),
        ("after", "insert", &new),
        ("after", "update", &format!("{old}{new}")),
        ("after", "delete", &old),
    ];
    let definition = |(when, event, body)| {
        format!("{prefix}_{when}_{event} {when} {event} on {table} begin {body} end")
    };
    Ok(bodies.into_iter().filter(|(.., body)| !body.is_empty()).map(definition).collect())
}

/// The columns of unique indexes in which `OR REPLACE` turns a NULL into the default. It does so
/// after the triggers have run, so they cannot tell which row that displaces.
fn defaulted(transaction: &Transaction<'_>, schema: &Schema) -> Fallible<Vec<String>> {
    let sql = r#"select name from pragma_table_xinfo(?1)
        where "notnull" and dflt_value is not null and name in (
            select c.name from pragma_index_list(?1) i, pragma_index_info(i.name) c where i."unique")"#;
    let mut select = transaction.prepare(sql)?;
    Ok(select.query_map([schema.name.parts().1], |row| row.get(0))?.collect::<Result<_, _>>()?)
}

/// For each way in which `new` can collide with a row `other`, the condition that finds it.
///
/// `INSERT OR REPLACE` deletes such rows and fires no trigger for them. `None` if a unique index
/// is partial or has an expression or a generated column, so that they cannot be found cheaply.
fn conflicts(transaction: &Transaction<'_>, schema: &Schema) -> Fallible<Option<Vec<String>>> {
    let table = &schema.name.parts().1;
    let is_plain = |name: &String| schema.columns.iter().any(|c| c.name == *name && !c.generated);
    let sql = r#"select name, partial, origin = 'pk' from pragma_index_list(?1) where "unique""#;
    let indexes: Vec<(String, bool, bool)> = transaction
        .prepare(sql)?
        .query_map([table], |row| row.try_into())?
        .collect::<Result<_, _>>()?;
    let sql = "select not wr from pragma_table_list(?1) where schema = 'main'";
    let has_rowid: bool = transaction.query_row(sql, [table], |row| row.get(0))?;

    // If columns have taken all of its names, nobody can set it.
    let is_free = |name: &&str| !schema.columns.iter().any(|it| it.name.eq_ignore_ascii_case(name));
    let rowid = ["_rowid_", "rowid", "oid"].into_iter().find(is_free);

    let mut conflicts = Vec::new();
    let mut columns =
        transaction.prepare("select name, coll from pragma_index_xinfo(?1) where key")?;
    for (index, partial, is_key) in indexes {
        let mut equalities = Vec::new();
        for column in columns.query_map([index], |row| row.try_into())? {
            let (name, collation): (Option<String>, String) = column?;
            let Some(name) = name.filter(|name| !partial && is_plain(name)) else {
                return Ok(None);
            };
            let (name, collation) = (quote(&name), quote(&collation));
            equalities.push(format!("other.{name} = new.{name} collate {collation}"));
        }
        conflicts.push(equalities.join(" and "));
        // A key with an index of its own is not the rowid, which is then unique as well.
        if let Some(rowid) = rowid.filter(|_| is_key && has_rowid) {
            conflicts.push(format!("other.{rowid} = new.{rowid}"));
        }
    }
    Ok(Some(conflicts))
}
