//! Transactions with their [receipts](super::receipts), and the ending of a writer's connection from
//! outside.

use async_trait::async_trait;
use futures_util::future::{join, try_join_all};
use rowhouse_types::{
    CommitId, ConnectionId, Key, Loading, Result, Row, Schema, TableName, Value, Xid, error,
};
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::types::ToSql;

use super::aliases::aliases;
use super::connection::{BACKEND_ID, Connection, Connector, failure};
use super::dialect;
use super::install::SCHEMA;
use super::messages::{self, TAG};
use super::rows::{load, text};
use crate::pool::Loan;
use crate::statement::Dialect;
use crate::{Action, Alias, Begin, Lookup, Receipt, Write, Writer, Written};

/// Every writer's connection holds this lock, by which any node can find them all. The numbers
/// spell "rowh" and "ouse".
pub(super) const GREETING: &str =
    "select pg_catalog.pg_advisory_lock_shared(1919907688, 1869968229)";

/// The outputs that say how the stream will have this transaction.
const XID: &str = "pg_catalog.pg_current_xact_id()::pg_catalog.text, \
    pg_catalog.current_setting('synchronous_commit')";

/// It is far below `deadlock_timeout`, so that a write batch is the one to give way.
const BATCH_LOCK_WAIT: &str = "50ms";

fn begin_sql(kind: Begin) -> String {
    match kind {
        Begin::Snapshot => "begin isolation level repeatable read read only".to_owned(),
        Begin::Write => "begin".to_owned(),
        Begin::Batch => format!(
            "begin; set constraints all immediate; set local lock_timeout = '{BATCH_LOCK_WAIT}'"
        ),
    }
}

pub(super) struct PostgresWriter {
    loan: Loan<Connector>,
    kind: Begin,
}

impl PostgresWriter {
    pub fn new(mut loan: Loan<Connector>) -> Self {
        loan.idle = true;
        Self { loan, kind: Begin::Write }
    }

    /// A statement takes its table's lock before it runs, so one that is its own transaction needs
    /// the limit to have been set for the session.
    async fn limit_lock_waits(&mut self, is_limited: bool) -> Result<()> {
        if self.loan.limits_lock_waits != is_limited {
            let value = if is_limited { format!("'{BATCH_LOCK_WAIT}'") } else { "default".into() };
            self.loan.script(&format!("set lock_timeout = {value}")).await?;
            self.loan.limits_lock_waits = is_limited;
        }
        Ok(())
    }

    /// One statement, which is its own transaction.
    async fn write_with_receipt(
        &mut self,
        write: &Write,
        commit: CommitId,
    ) -> Result<(u64, Option<Xid>)> {
        let (sql, mut values) = self.loan.dialect(&write.schema).await?.write(write)?;
        values.push(Value::from(commit.to_string()));
        let (removed, has_receipt) = match write.action {
            Action::Remove => ("n", "true"),
            Action::Update => ("0", "pg_catalog.int8gt(n, 0)"),
            Action::Insert | Action::Put => ("0", "true"),
        };
        let sql = format!(
            "with written as ({sql} returning 1),
             matched as (select pg_catalog.count(*) as n from written),
             inserted as (insert into {SCHEMA}.receipts
                select ${}::pg_catalog.text::pg_catalog.uuid, {removed} from matched
                where {has_receipt})
             select {XID}, {TAG}, n from matched",
            values.len()
        );
        self.loan.idle = false;
        self.limit_lock_waits(true).await?;
        let statement = self.loan.prepare(&sql).await?;
        let values: Vec<_> = values.iter().map(|value| text(value.as_ref())).collect();
        let values: Vec<_> = values.iter().map(|value| value as &(dyn ToSql + Sync)).collect();
        match self.loan.client.query_one(&statement, &values).await {
            Err(error) if may_have_committed(&error) => {
                Err(error!(OutcomeUnknown, "{}", failure(error)))
            }
            result => {
                self.loan.idle = true;
                result
                    .map(|row| (row.get::<_, i64>("n") as u64, streamed_xid(&row)))
                    .map_err(failure)
            }
        }
    }
}

/// Only an ERROR rolls a transaction back. A FATAL or a PANIC, whatever its code, may come after
/// the commit's record has been written, and an error of the server's own resources is not trusted.
fn may_have_committed(error: &tokio_postgres::Error) -> bool {
    error.as_db_error().is_none_or(|error| {
        error.parsed_severity() != Some(Severity::Error)
            || ["08", "53", "57", "58"].iter().any(|class| error.code().code().starts_with(class))
    })
}

/// Reads the outputs of [`XID`]. An asynchronous commit is streamed only when something else has
/// flushed it, so its id is of no use.
fn streamed_xid(row: &tokio_postgres::Row) -> Option<Xid> {
    let xid = row.get::<_, &str>(0).parse::<u64>().ok().map(|id| id as Xid);
    xid.filter(|_| row.get::<_, &str>(1) != "off")
}

#[async_trait]
impl Writer for PostgresWriter {
    fn connection(&self) -> ConnectionId {
        self.loan.id.clone()
    }

    async fn begin(&mut self, kind: Begin) -> Result<()> {
        (self.loan.idle, self.kind) = (false, kind);
        if kind != Begin::Batch {
            self.limit_lock_waits(false).await?;
        }
        self.loan.script(&begin_sql(kind)).await
    }

    async fn begin_with(&mut self, kind: Begin, writes: &[&Write]) -> Result<Vec<u64>> {
        self.begin(kind).await?;
        let mut calls = Vec::new();
        for write in writes {
            let (sql, values) = self.loan.dialect(&write.schema).await?.write(write)?;
            let values: Vec<_> = values.iter().map(|value| text(value.as_ref())).collect();
            calls.push((self.loan.prepare(&sql).await?, values));
        }

        let client = &self.loan.client;
        let counts = calls.iter().map(|(statement, values)| async move {
            client.execute_raw(statement, values).await.map_err(failure)
        });
        try_join_all(counts).await
    }

    async fn read(&mut self, lookup: &Lookup) -> Result<Vec<Vec<Row>>> {
        // A loader's query may be one that cannot be locked.
        let locks = self.kind == Begin::Write && lookup.schema.loading == Loading::Stored;
        let locks = locks && !rowhouse_types::switched_off!(RowLocks);
        load(&mut self.loan, lookup, if locks { "for share of t" } else { "" }).await
    }

    async fn write(&mut self, write: &Write, may_wait: bool) -> Result<Written> {
        let (sql, values) = self.loan.dialect(&write.schema).await?.write(write)?;
        let statement = self.loan.prepare(&sql).await?;
        if may_wait {
            self.loan.script("savepoint write").await?;
        }
        let values: Vec<_> = values.iter().map(|value| text(value.as_ref())).collect();
        let is_reference = |code: &SqlState| {
            [SqlState::FOREIGN_KEY_VIOLATION, SqlState::RESTRICT_VIOLATION].contains(code)
        };
        let (written, end) = match self.loan.client.execute_raw(&statement, values).await {
            Ok(count) => (Written::Rows(count), "release write"),
            Err(error) if may_wait && error.code().is_some_and(is_reference) => {
                (Written::TooEarly(failure(error)), "rollback to write; release write")
            }
            Err(error) => return Err(failure(error)),
        };
        if may_wait {
            self.loan.script(end).await?;
        }
        Ok(written)
    }

    async fn invalidate(&mut self, schema: &Schema, key: Option<&Key>) -> Result<()> {
        messages::invalidate(&mut self.loan, &schema.name, key).await
    }

    async fn aliases(&mut self, tables: &[TableName]) -> Result<Vec<Vec<Alias>>> {
        aliases(&mut self.loan, tables).await
    }

    async fn commit(&mut self, receipts: &[Receipt]) -> Result<Option<Xid>> {
        let sql = format!(
            "with inserted as (insert into {SCHEMA}.receipts select * from rows from (
                pg_catalog.unnest($1::pg_catalog.text[]::pg_catalog.uuid[]),
                pg_catalog.unnest($2::bigint[])))
             select {XID}, {TAG}"
        );
        let insert = self.loan.prepare(&sql).await?;
        let (ids, removed): (Vec<_>, Vec<_>) =
            receipts.iter().map(|it| (it.commit.to_string(), it.removed as i64)).unzip();
        // If the insert fails, the `commit` behind it rolls back.
        let client = &self.loan.client;
        let (inserted, committed) =
            join(client.query_one(&insert, &[&ids, &removed]), client.batch_execute("commit"))
                .await;
        let tagged = match inserted {
            Err(error) if error.code() == Some(&SqlState::UNIQUE_VIOLATION) => {
                return Err(error!(OutcomeUnknown, "the commit has been decided before"));
            }
            Err(error) if error.code().is_some() => return Err(failure(error)),
            Err(error) => return Err(error!(OutcomeUnknown, "{}", failure(error))),
            Ok(tagged) => tagged,
        };
        match committed {
            Err(error) if may_have_committed(&error) => {
                Err(error!(OutcomeUnknown, "{}", failure(error)))
            }
            // Even a refused commit ends the transaction.
            result => {
                self.loan.idle = true;
                result.map(|()| streamed_xid(&tagged)).map_err(failure)
            }
        }
    }

    async fn commit_alone(
        &mut self,
        write: &Write,
        commit: CommitId,
    ) -> Option<Result<(u64, Option<Xid>)>> {
        Some(self.write_with_receipt(write, commit).await)
    }

    async fn rollback(&mut self) -> Result<()> {
        if !self.loan.idle {
            self.loan.script("rollback").await?;
            self.loan.idle = true;
        }
        Ok(())
    }
}

/// Whether several writes to a table may share one transaction. A trigger could keep state for the
/// rest of its transaction, or count on being alone in it. So no trigger or rule may be on the
/// table, on its partitions, or on a table that its cascades reach.
pub(super) async fn takes_batches(connection: &mut Connection, table: &TableName) -> Result<bool> {
    let sql = "with recursive reached(id) as (
            select $1::text::regclass::oid
            union select next from reached, lateral (
                select conrelid from pg_constraint
                where confrelid = id and not (confdeltype in ('a', 'r') and confupdtype in ('a', 'r'))
                union all select inhrelid from pg_inherits where inhparent = id) further(next))
        select not exists (select from reached where
            exists (select from pg_trigger where tgrelid = id and not tgisinternal)
            or exists (select from pg_rewrite where ev_class = id))";
    Ok(connection.one(sql, &[&dialect::table(table)]).await?.get(0))
}

pub(super) async fn end_connection(connection: &mut Connection, id: &ConnectionId) -> Result<()> {
    let sql = format!(
        "select pg_terminate_backend(pid) from pg_stat_get_activity(null) where {BACKEND_ID} = $1"
    );
    // The caller's time limit ends this loop.
    while !connection.rows(&sql, &[&id.0]).await?.is_empty() {
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
    }
    Ok(())
}

pub(super) async fn end_every_writer(connection: &mut Connection) -> Result<()> {
    let sql = format!(
        "select {BACKEND_ID} from pg_stat_activity join pg_locks using (pid)
         where (locktype, classid, objid) = ('advisory', 1919907688, 1869968229) and datname = current_database()"
    );
    for writer in connection.rows(&sql, &[]).await? {
        end_connection(connection, &ConnectionId(writer.get(0))).await?;
    }
    Ok(())
}
