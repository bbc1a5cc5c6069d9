//! Transactions and their receipts.

use std::sync::Arc;

use async_trait::async_trait;
use rowhouse_types::{CommitId, ConnectionId, ErrorKind, Key, Result, Row, Schema, Xid, error};
use rusqlite::{Connection, Transaction, params_from_iter};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::connection::{Fallible, Opener};
use super::rows::{SqliteDialect, load, parameter};
use super::stream::invalidate;
use crate::pool::Loan;
use crate::statement::Dialect as _;
use crate::{Begin, Lookup, RECEIPT_LIFE, Receipt, Write, Writer, Written};

pub(super) struct SqliteWriter {
    loan: Loan<Opener>,
    turns: Arc<Mutex<()>>,
    turn: Option<OwnedMutexGuard<()>>,
}

impl SqliteWriter {
    pub fn new(mut loan: Loan<Opener>, turns: Arc<Mutex<()>>) -> Self {
        loan.idle = true;
        Self { loan, turns, turn: None }
    }

    fn finish(&mut self) {
        (self.loan.idle, self.turn) = (true, None);
    }
}

#[async_trait]
impl Writer for SqliteWriter {
    fn connection(&self) -> ConnectionId {
        ConnectionId(String::new())
    }

    async fn begin(&mut self, kind: Begin) -> Result<()> {
        if kind == Begin::Write {
            self.turn = Some(self.turns.clone().lock_owned().await);
        }
        self.loan.idle = false;
        let sql = if kind == Begin::Write { "begin immediate" } else { "begin" };
        self.loan.run(move |connection| Ok(connection.execute_batch(sql)?)).await
    }

    async fn read(&mut self, lookup: &Lookup) -> Result<Vec<Vec<Row>>> {
        let lookup = lookup.clone();
        self.loan.run(move |connection| load(connection, &lookup)).await
    }

    async fn write(&mut self, write: &Write, may_wait: bool) -> Result<Written> {
        let (sql, values) = SqliteDialect.write(write)?;
        let execute = move |connection: &mut Connection| {
            let values = values.iter().map(|value| parameter(value.as_ref()));
            let parameters = params_from_iter(values.collect::<Result<Vec<_>>>()?);
            Ok(connection.prepare_cached(&sql)?.execute(parameters)? as u64)
        };
        match self.loan.run(execute).await {
            // A foreign key undoes only the statement that breaks it.
            Err(error) if may_wait && error.message() == "FOREIGN KEY constraint failed" => {
                Ok(Written::TooEarly(error))
            }
            result => result.map(Written::Rows),
        }
    }

    async fn invalidate(&mut self, schema: &Schema, key: Option<&Key>) -> Result<()> {
        let (table, key) = (schema.name.clone(), key.cloned());
        self.loan.run(move |connection| invalidate(connection, &table, key.as_ref())).await
    }

    async fn commit(&mut self, receipts: &[Receipt]) -> Result<Option<Xid>> {
        let receipts = receipts.to_vec();
        let finish = move |connection: &mut Connection| {
            for Receipt { commit, removed } in receipts {
                if !insert_receipt(connection, commit, Some(removed as i64))? {
                    return Err(
                        error!(OutcomeUnknown, "commit {commit} has been decided before").into()
                    );
                }
            }
            Ok(connection.execute_batch("commit")?)
        };
        self.loan.run(finish).await.map_err(|error| match error.kind() {
            ErrorKind::Unavailable => error!(OutcomeUnknown, "{error}"),
            _ => error,
        })?;
        self.finish();
        Ok(None)
    }

    async fn rollback(&mut self) -> Result<()> {
        let undo = |connection: &mut Connection| match connection.is_autocommit() {
            true => Ok(()),
            false => Ok(connection.execute_batch("rollback")?),
        };
        self.loan.run(undo).await?;
        self.finish();
        Ok(())
    }
}

/// Says whether the receipt is new.
fn insert_receipt(
    connection: &Connection,
    commit: CommitId,
    removed: Option<i64>,
) -> Fallible<bool> {
    let sql = "insert or ignore into _rowhouse_receipts values (?1, ?2, unixepoch())";
    Ok(connection.prepare_cached(sql)?.execute((commit.to_string(), removed))? == 1)
}

pub(super) fn resolve(transaction: &Transaction<'_>, commit: CommitId) -> Fallible<Option<u64>> {
    insert_receipt(transaction, commit, None)?;
    let sql = "select removed from _rowhouse_receipts where id = ?1";
    let removed: Option<i64> =
        transaction.query_row(sql, [commit.to_string()], |row| row.get(0))?;
    Ok(removed.map(|removed| removed as u64))
}

fn expired() -> String {
    format!("from _rowhouse_receipts where at < unixepoch() - {}", RECEIPT_LIFE.as_secs())
}

pub(super) fn has_expired_receipts(transaction: &Transaction<'_>) -> Fallible<bool> {
    Ok(transaction.prepare(&format!("select 1 {}", expired()))?.exists([])?)
}

pub(super) fn expire_receipts(transaction: &Transaction<'_>) -> Fallible<()> {
    Ok(transaction.execute_batch(&format!("delete {}", expired()))?)
}
