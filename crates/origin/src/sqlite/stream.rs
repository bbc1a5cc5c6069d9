//! Polls the change table, and reads the rows that it names in the same snapshot.
//!
//! A batch is therefore one step from snapshot to snapshot, however many transactions lie between.

use std::collections::HashSet;
use std::time::Duration;

use async_trait::async_trait;
use rowhouse_types::{
    Change, ClusterId, Cursor, Key, Loading, Result, RowBuilder, Schema, TableName, error,
};
use rusqlite::TransactionBehavior::{Deferred, Immediate};
use rusqlite::types::ValueRef as Stored;
use rusqlite::{OptionalExtension, Transaction, params_from_iter};

use super::connection::{Connection, Fallible, Opener};
use super::install::{KEY_COLUMNS_MAX, recorded_claim};
use super::rows;
use super::triggers::{self, fingerprint};
use crate::collector::Collector;
use crate::statement::join;
use crate::{Batch, ChangeStream, Coverage, Followed, Opened, check_claim};

const POLL_PERIOD: Duration = Duration::from_millis(5);

/// Changes are deleted once this many can be, since deleting takes the file's one write lock.
const FORGOTTEN_CHANGES_MIN: u64 = 1000;

struct SqliteStream {
    opener: Opener,
    connection: Connection,
    cluster: ClusterId,
    cursor: Cursor,
    forgotten: u64,
    /// Whether the triggers that were there when it was opened have been looked at.
    has_checked_triggers: bool,
}

pub(super) async fn open(
    opener: Opener,
    cluster: ClusterId,
    resume: Option<Cursor>,
) -> Result<Opened> {
    let connection = opener.open().await?;
    let file = connection.file.clone();
    let start = move |transaction: &Transaction<'_>| {
        check_claim(recorded_claim(transaction)?.map(|claim| claim.cluster), cluster)?;
        match resume {
            // A restore can take the file back to between this cursor and where holders have got to.
            // All that shows it is that SQLite counts a restore as a schema change.
            Some(cursor) if witness_at(transaction, &file, cursor.offset)? == cursor.witness => {
                Ok(cursor)
            }
            _ => last_cursor(transaction, &file),
        }
    };
    let cursor = connection.transact(Deferred, start).await?;
    let stream = SqliteStream {
        opener,
        connection,
        cluster,
        cursor: cursor.clone(),
        forgotten: 0,
        has_checked_triggers: false,
    };
    Ok(Opened { stream: Box::new(stream), cursor })
}

#[async_trait]
impl ChangeStream for SqliteStream {
    async fn ready(&mut self) -> Result<()> {
        loop {
            tokio::time::sleep(POLL_PERIOD).await;
            let file = self.connection.file.clone();
            let last = self.connection.transact(Deferred, move |t| last_cursor(t, &file)).await?;
            if last != self.cursor {
                return Ok(());
            }
        }
    }

    async fn read(&mut self, tables: &Followed, coverage: Coverage) -> Result<Batch> {
        let fresh = coverage > Coverage::Arrived;
        let file = self.opener.file_identity()?;
        let (tables, cluster, from) = (tables.clone(), self.cluster, self.cursor.clone());
        let has_checked_triggers = self.has_checked_triggers;
        let read = move |transaction: &Transaction<'_>| {
            check_claim(recorded_claim(transaction)?.map(|claim| claim.cluster), cluster)?;
            if !is_current(transaction, &file, &from)? {
                return Err(error!(Unavailable, "the SQLite file was replaced or restored").into());
            }
            let cursor = last_cursor(transaction, &file)?;
            let current = fingerprint(transaction)?;
            let has_triggers = |schema: &Schema| {
                has_checked_triggers
                    || schema.loading != Loading::Stored
                    || triggers::are_current(transaction, schema).is_ok_and(|are| are)
            };
            let (tables, outdated): (Followed, Followed) =
                tables.into_iter().partition(|(_, table)| {
                    table.fingerprint == current && has_triggers(&table.schema)
                });
            let changes =
                collect(transaction, &tables, from.offset)?.commit(cursor.offset).collect();
            let outdated = outdated.into_keys().collect();
            Ok(Batch { changes, cursor, fresh, outdated, ..Batch::default() })
        };
        let batch = self.connection.transact(Deferred, read).await?;
        (self.cursor, self.has_checked_triggers) = (batch.cursor.clone(), true);
        Ok(batch)
    }

    async fn forget(&mut self, offset: u64) -> Result<()> {
        if offset >= self.forgotten + FORGOTTEN_CHANGES_MIN {
            // A user's long transaction must not stall the feed, so nothing waits for this.
            let connection = self.opener.open().await?;
            tokio::spawn(async move {
                let sql = "delete from _rowhouse_changes where seq < ?1";
                let delete = move |t: &Transaction<'_>| Ok(t.execute(sql, [offset as i64])?);
                if let Err(error) = connection.transact(Immediate, delete).await {
                    tracing::debug!(%error, "old changes are left for next time");
                }
            });
            self.forgotten = offset;
        }
        Ok(())
    }

    fn is_exclusive(&self) -> bool {
        false
    }
}

fn last_cursor(transaction: &Transaction<'_>, file: &str) -> Fallible<Cursor> {
    let mut select = transaction.prepare_cached("select max(seq) from _rowhouse_changes")?;
    let offset = select.query_row([], |row| row.get::<_, i64>(0))? as u64;
    Ok(Cursor { offset, witness: witness_at(transaction, file, offset)? })
}

/// The file, the token of the change at `offset`, and after a space the count of schema changes.
fn witness_at(transaction: &Transaction<'_>, file: &str, offset: u64) -> Fallible<String> {
    let mut select =
        transaction.prepare_cached("select token from _rowhouse_changes where seq = ?1")?;
    let token: Option<i64> = select.query_row([offset as i64], |row| row.get(0)).optional()?;
    Ok(format!("{file}/{} {}", token.unwrap_or_default(), fingerprint(transaction)?))
}

/// Whether the change that `cursor` ends with is still there, in the same file.
fn is_current(transaction: &Transaction<'_>, file: &str, cursor: &Cursor) -> Fallible<bool> {
    let now = witness_at(transaction, file, cursor.offset)?;
    Ok(now.split(' ').next() == cursor.witness.split(' ').next())
}

fn collect(transaction: &Transaction<'_>, tables: &Followed, after: u64) -> Fallible<Collector> {
    let key_columns = join((0..KEY_COLUMNS_MAX).map(|index| format!("k{index}")), ", ");
    let sql = format!("select name, kind, {key_columns} from _rowhouse_changes where seq > ?1");
    let mut select = transaction.prepare_cached(&sql)?;
    let mut records = select.query([after as i64])?;
    let (mut collector, mut seen) = (Collector::default(), HashSet::new());
    while let Some(record) = records.next()? {
        let (name, kind): (String, String) = (record.get(0)?, record.get(1)?);
        let Some(schema) = tables.get(&*name).map(|table| &*table.schema) else { continue };
        if collector.is_reset(&schema.name) {
            continue;
        }
        let (mut key, mut cells) = (RowBuilder::default(), Vec::new());
        for (place, &index) in schema.key.iter().enumerate() {
            let cell = record.get_ref(2 + place)?;
            rows::push_cell(&mut key, schema.column(index), cell);
            cells.push(cell);
        }
        let key = Key::trusted(key.as_bytes());
        // A reset has no key. Nor has a row whose key is NULL, which SQLite allows.
        if key.values().any(|value| value.is_null()) {
            collector.push(&schema.name, Change::Reset);
        } else if kind == "forget" {
            collector.push(&schema.name, Change::invalidate(schema, Some(&key)));
        } else if seen.insert((&schema.name, key.clone())) {
            // One table that cannot be read must not stop the stream for the rest.
            let change = current(transaction, schema, key, cells).unwrap_or(Change::Reset);
            collector.push(&schema.name, change);
        }
    }
    Ok(collector)
}

/// What the row with this key has become.
fn current(
    transaction: &Transaction<'_>,
    schema: &Schema,
    key: Key,
    cells: Vec<Stored<'_>>,
) -> Fallible<Change> {
    let mut select = transaction.prepare_cached(&rows::select_sql(schema, &schema.key))?;
    let found = select.query_map(params_from_iter(cells), |cells| rows::row(schema, cells))?;
    // Under a collation that ignores case, another spelling of the key may have taken its place.
    let found = found.collect::<Result<Vec<_>, _>>()?;
    Ok(match found.into_iter().find(|row| schema.key_of(row) == key) {
        Some(row) => Change::put(schema, row),
        None => Change::Remove(key),
    })
}

pub(super) fn invalidate(
    transaction: &rusqlite::Connection,
    table: &TableName,
    key: Option<&Key>,
) -> Fallible<()> {
    let values = key.into_iter().flat_map(Key::values).take(KEY_COLUMNS_MAX);
    let mut parameters = vec![table.as_str().into(), key.map_or("reset", |_| "forget").into()];
    parameters.extend(values.map(rows::parameter).collect::<Result<Vec<_>>>()?);
    let key_columns: String =
        (0..parameters.len() - 2).map(|index| format!(", k{index}")).collect();
    let marks = vec!["?"; parameters.len()].join(", ");
    let sql = format!("insert into _rowhouse_changes (name, kind{key_columns}) values ({marks})");
    transaction.execute(&sql, params_from_iter(parameters))?;
    Ok(())
}
