//! Transactions, their receipts, and the ending of a writer's connection from outside.

use async_trait::async_trait;
use rowhouse_proto::{CommitId, ConnectionId, ErrorKind, Result, error};

use super::connection::{BACKEND_ID, Connection, Connector, failure};
use super::install::SCHEMA;
use super::rows::{DIALECT, text};
use crate::pool::Loan;
use crate::{RECEIPT_LIFE, Write, Writer, statement};

pub(super) struct PostgresWriter(Loan<Connector>);

impl PostgresWriter {
    pub fn new(mut loan: Loan<Connector>) -> Self {
        loan.idle = true;
        Self(loan)
    }
}

#[async_trait]
impl Writer for PostgresWriter {
    fn connection(&self) -> ConnectionId {
        self.0.id.clone()
    }

    async fn begin(&mut self) -> Result<()> {
        self.0.idle = false;
        self.0.script("begin").await
    }

    async fn write(&mut self, write: &Write) -> Result<u64> {
        let statement = self.0.prepare(&statement::write(write, &DIALECT)).await?;
        let values: Vec<_> = write.values.iter().map(|value| text(value.as_ref())).collect();
        self.0.client.execute_raw(&statement, values).await.map_err(failure)
    }

    async fn commit(&mut self, commit: CommitId, removed: u64) -> Result<()> {
        let sql = format!(
            "insert into {SCHEMA}.receipts values ($1::text::uuid, $2) on conflict do nothing"
        );
        if self.0.execute(&sql, &[&commit.to_string(), &(removed as i64)]).await? == 0 {
            return Err(error!(OutcomeUnknown, "commit {commit} has been decided before"));
        }
        match self.0.script("commit").await {
            Err(error) if error.kind() == ErrorKind::Unavailable => {
                Err(error!(OutcomeUnknown, "{error}"))
            }
            // Even a refused commit ends the transaction.
            result => {
                self.0.idle = true;
                result
            }
        }
    }

    async fn rollback(&mut self) -> Result<()> {
        if !self.0.idle {
            self.0.script("rollback").await?;
            self.0.idle = true;
        }
        Ok(())
    }
}

/// It waits for an open transaction that has the same receipt. A receipt that is there already is
/// written again, so that this waits for a synchronous standby as the commit itself should have.
pub(super) async fn resolve(connection: &mut Connection, commit: CommitId) -> Result<Option<u64>> {
    let sql = format!(
        "insert into {SCHEMA}.receipts values ($1::text::uuid, null)
         on conflict (id) do update set at = now() returning removed"
    );
    let removed: Option<i64> = connection.one(&sql, &[&commit.to_string()]).await?.get(0);
    Ok(removed.map(|removed| removed as u64))
}

pub(super) async fn expire_receipts(connection: &mut Connection) -> Result<()> {
    let life = RECEIPT_LIFE.as_secs();
    connection
        .script(&format!("delete from {SCHEMA}.receipts where at < now() - interval '{life} s'"))
        .await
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
