//! What Rowhouse puts in the file.

use rowhouse_types::error;
use rusqlite::{Connection, OptionalExtension, Transaction};

use super::connection::Fallible;
use super::triggers::as_own_change;
use crate::statement::{join, quote};
use crate::{Claim, claimed_by, stored_claim};

/// The version of the tables and triggers that Rowhouse puts in the file.
const FIRST_FORMAT: i32 = 1;

/// The claim has a revision. A release that knows nothing of that would leave it behind in a claim of its
/// own, so the file takes this format when it first needs one.
const REVISED_FORMAT: i32 = 2;

/// The start of the name of every table and trigger that is Rowhouse's.
pub(super) const PREFIX: &str = "_rowhouse_";

/// The change table has this many columns for a key, `k0` and on.
pub(super) const KEY_COLUMNS_MAX: usize = 16;

/// In any other journal mode, the feed's reads would make users' writes fail as busy.
pub(super) fn use_wal(connection: &mut Connection) -> Fallible<()> {
    let mode: String = connection.query_row("pragma journal_mode = wal", [], |row| row.get(0))?;
    if mode != "wal" {
        let remedy = "move it to a local disk, or use PostgreSQL";
        return Err(error!(Invalid, "the SQLite file cannot use WAL mode; {remedy}").into());
    }
    Ok(())
}

pub(super) fn recorded_claim(transaction: &Transaction<'_>) -> Fallible<Option<Claim>> {
    // `table_exists` would answer from the schema as this connection last saw it.
    let sql = "select 1 from sqlite_schema where name = '_rowhouse_cluster'";
    if !transaction.prepare_cached(sql)?.exists([])? {
        return Ok(None);
    }
    let claim = |row: &rusqlite::Row<'_>| {
        let (format, id) = (row.get("format")?, row.get("id")?);
        let revision = if format == REVISED_FORMAT { row.get("revision")? } else { 0 };
        Ok(stored_claim(format, REVISED_FORMAT, id, row.get("max_staleness_ms")?, revision))
    };
    let mut statement = transaction.prepare_cached("select * from _rowhouse_cluster")?;
    Ok(statement.query_row([], claim).optional()?.transpose()?)
}

pub(super) fn claim(
    transaction: &Transaction<'_>,
    claim: Claim,
    take_over: bool,
) -> Fallible<Option<Claim>> {
    let before = recorded_claim(transaction)?;
    if let Some(other) = before.filter(|before| before.cluster != claim.cluster && !take_over) {
        return Err(claimed_by(other.cluster).into());
    }
    let claim = claim.over(before);
    // The last change is never deleted, so `seq` never repeats. Its `token` shows whether the
    // file has been restored from a backup since it was read.
    let key_columns = join((0..KEY_COLUMNS_MAX).map(|index| format!("k{index}")), ", ");
    transaction.execute_batch(&format!(
        "create table if not exists _rowhouse_cluster (
             only_row integer primary key, format integer not null, id integer not null,
             max_staleness_ms integer not null, own_schema_changes integer not null default 0);
         create table if not exists _rowhouse_receipts (
             id text primary key, removed integer, at integer not null) without rowid;
         create table if not exists _rowhouse_changes (
             seq integer primary key, token integer not null default (random()),
             name text not null, kind text not null, {key_columns});
         insert into _rowhouse_changes (name, kind) select '', 'reset'
         where not exists (select 1 from _rowhouse_changes);"
    ))?;
    transaction.execute(
        "insert into _rowhouse_cluster (only_row, format, id, max_staleness_ms)
         values (1, ?1, ?2, ?3) on conflict do update set id = ?2, max_staleness_ms = ?3",
        (FIRST_FORMAT, claim.cluster.0 as i64, claim.max_staleness.as_millis() as i64),
    )?;
    if claim.revision != before.map_or(0, |before| before.revision) {
        record_revision(transaction, claim.revision)?;
    }
    Ok(before)
}

fn record_revision(transaction: &Transaction<'_>, revision: u64) -> Fallible<()> {
    let sql = "select 1 from pragma_table_info('_rowhouse_cluster') where name = 'revision'";
    if !transaction.prepare(sql)?.exists([])? {
        let sql = "alter table _rowhouse_cluster add column revision integer not null default 0";
        as_own_change(transaction, || Ok(transaction.execute_batch(sql)?))?;
    }
    let sql = "update _rowhouse_cluster set format = ?1, revision = ?2";
    transaction.execute(sql, (REVISED_FORMAT, revision as i64))?;
    Ok(())
}

pub(super) fn uninstall(transaction: &Transaction<'_>) -> Fallible<()> {
    let sql = "select type, name from sqlite_schema
               where type in ('trigger', 'table') and name glob ?1 || '*' order by type desc";
    let objects: Vec<(String, String)> = transaction
        .prepare(sql)?
        .query_map([PREFIX], |row| row.try_into())?
        .collect::<Result<_, _>>()?;
    for (kind, name) in objects {
        transaction.execute_batch(&format!("drop {kind} {}", quote(&name)))?;
    }
    Ok(())
}
