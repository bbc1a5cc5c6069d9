//! SQLite as an origin: triggers record which rows changed, and the feed reads what they became.

mod connection;
mod describe;
mod install;
mod rows;
mod stream;
mod triggers;
mod writer;

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use rowhouse_proto::pb::Finding;
use rowhouse_types::scope::Scope;
use rowhouse_types::{
    Adoption, ClusterId, Column, CommitId, ConnectionId, Cursor, Declared, Dialect, Key, Result,
    Row, Schema, TableName,
};
use rusqlite::{Transaction, TransactionBehavior};
use tokio::sync::mpsc;

use self::connection::{Fallible, Opener};
use crate::pool::{Pool, READERS, WRITERS};
use crate::statement::Dialect as _;
use crate::{Claim, ForeignKey, Lookup, Opened, Origin, Standing, Writer};

pub(crate) struct Sqlite {
    readers: Pool<Opener>,
    writers: Pool<Opener>,
    /// SQLite has one writer at a time, and makes the others poll. Within a node they queue here.
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl Sqlite {
    pub fn new(path: &Path, create: bool) -> Result<Self> {
        let opener = Opener::new(path, create)?;
        Ok(Self {
            readers: Pool::new(opener.clone(), READERS),
            writers: Pool::new(opener, WRITERS),
            turn: Arc::default(),
        })
    }

    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Transaction<'_>) -> Fallible<T> + Send + 'static,
    ) -> Result<T> {
        self.run(TransactionBehavior::Deferred, work).await
    }

    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Transaction<'_>) -> Fallible<T> + Send + 'static,
    ) -> Result<T> {
        self.run(TransactionBehavior::Immediate, work).await
    }

    async fn run<T: Send + 'static>(
        &self,
        behavior: TransactionBehavior,
        work: impl FnOnce(&Transaction<'_>) -> Fallible<T> + Send + 'static,
    ) -> Result<T> {
        let mut loan = self.readers.get().await?;
        let result = loan.transact(behavior, work).await;
        loan.idle = true;
        result
    }
}

#[async_trait]
impl Origin for Sqlite {
    async fn inspect(&self) -> Result<Standing> {
        let claim = self.read(install::recorded_claim).await?;
        Ok(Standing { identity: self.readers.manager().file_identity()?, claim })
    }

    async fn examine(&self, scope: &Scope) -> Result<Vec<Finding>> {
        self.inspect().await?;
        let scope = scope.clone();
        self.read(move |transaction| describe::keyless(transaction, &scope)).await
    }

    async fn claim(&self, claim: Claim, take_over: bool) -> Result<Option<Claim>> {
        self.readers.manager().open().await?.run(install::use_wal).await?;
        self.write(move |transaction| install::claim(transaction, claim, take_over)).await
    }

    async fn is_installed(&self) -> Result<bool> {
        Ok(self.read(install::recorded_claim).await?.is_some())
    }

    async fn uninstall(&self) -> Result<()> {
        self.write(install::uninstall).await
    }

    async fn describe(&self, table: &TableName) -> Result<Schema> {
        let table = table.clone();
        self.read(move |transaction| describe::describe(transaction, &table)).await
    }

    async fn describe_declared(&self, declared: &Declared) -> Result<Vec<Column>> {
        let select = rows::SqliteDialect.select(declared);
        self.read(move |transaction| describe::query(transaction, &select)).await
    }

    async fn keys(
        &self,
        schema: &Arc<Schema>,
        columns: &[u16],
        after: Option<&Row>,
        limit: usize,
    ) -> Result<Vec<Row>> {
        let (schema, columns, after) = (schema.clone(), columns.to_vec(), after.cloned());
        self.read(move |transaction| {
            rows::keys(transaction, &schema, &columns, after.as_ref(), limit)
        })
        .await
    }

    async fn load(&self, lookup: &Lookup) -> Result<Vec<Vec<Row>>> {
        let lookup = lookup.clone();
        self.read(move |transaction| rows::load(transaction, &lookup)).await
    }

    async fn scan(&self, lookup: &Lookup, pages: mpsc::Sender<Vec<Row>>) -> Result<()> {
        let lookup = lookup.clone();
        self.read(move |transaction| rows::scan(transaction, &lookup, &pages)).await
    }

    fn own_load(&self) -> crate::OwnLoad {
        self.readers.meter.read()
    }

    fn dialect(&self) -> Dialect {
        Dialect::Sqlite
    }

    async fn query(&self, sql: &str, parameters: &Row) -> Result<Vec<Row>> {
        let (sql, parameters) = (sql.to_owned(), parameters.clone());
        let mut loan = self.readers.get().await?;
        let result = loan.run(move |connection| rows::query(connection, &sql, &parameters)).await;
        loan.idle = true;
        result
    }

    async fn foreign_keys(&self) -> Result<Vec<ForeignKey>> {
        self.read(describe::foreign_keys).await
    }

    async fn count(&self, schema: &Arc<Schema>) -> Result<u64> {
        let sql = format!("select count(*) from {}", rows::SqliteDialect.relation(schema));
        self.read(move |transaction| {
            Ok(transaction.query_row(&sql, [], |row| row.get::<_, i64>(0))? as u64)
        })
        .await
    }

    async fn end_every_writer(&self) -> Result<()> {
        Ok(())
    }

    async fn writer(&self) -> Result<Box<dyn Writer>> {
        Ok(Box::new(writer::SqliteWriter::new(self.writers.get().await?, self.turn.clone())))
    }

    /// Another process's connection cannot be ended, and need not be: SQLite runs one write
    /// transaction at a time, so a writer that has lost its locks still cannot overlap another.
    async fn end_connection(&self, _: &ConnectionId) -> Result<()> {
        Ok(())
    }

    async fn resolve(&self, commit: CommitId) -> Result<Option<u64>> {
        self.write(move |transaction| writer::resolve(transaction, commit)).await
    }

    async fn expire_receipts(&self) -> Result<()> {
        // An idle cluster must not take the write lock: a user's writer may not wait for it.
        if self.read(writer::has_expired_receipts).await? {
            self.write(writer::expire_receipts).await?;
        }
        Ok(())
    }

    async fn invalidate(&self, schema: &Schema, key: Option<&Key>) -> Result<()> {
        let (table, key) = (schema.name.clone(), key.cloned());
        self.write(move |transaction| stream::invalidate(transaction, &table, key.as_ref())).await
    }

    async fn adopt(&self, table: &TableName) -> Result<Adoption> {
        let table = table.clone();
        self.write(move |transaction| triggers::adopt(transaction, &table)).await
    }

    async fn withdraw(&self, scope: &Scope) -> Result<()> {
        let scope = scope.clone();
        self.write(move |transaction| triggers::withdraw(transaction, &scope)).await
    }

    async fn adopt_unstreamed(&self, schema: Schema) -> Result<Adoption> {
        self.write(move |transaction| triggers::adoption(transaction, schema)).await
    }

    async fn stream(&self, cluster: ClusterId, resume: Option<&Cursor>) -> Result<Opened> {
        stream::open(self.readers.manager().clone(), cluster, resume.cloned()).await
    }
}
