//! PostgreSQL as an origin, followed by logical replication.

mod adopt;
mod aliases;
mod charset;
mod connection;
mod definitions;
mod describe;
mod dialect;
mod examine;
mod fingerprint;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod install;
mod messages;
mod migrations;
mod objects;
mod pgoutput;
mod publication;
mod query;
mod reach;
mod receipts;
mod replication;
mod requirements;
mod resolution;
mod rows;
mod selections;
mod server;
mod settled;
mod signal;
mod slot;
mod stream;
mod validation;
mod wire;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use rowhouse_pgconn::Config;
use rowhouse_proto::pb::Finding;
use rowhouse_types::resolution::DEFINITIONS;
use rowhouse_types::scope::Scope;
use rowhouse_types::{
    Adoption, ClusterId, Column, CommitId, ConnectionId, Cursor, Declared, Dialect, Key, Result,
    Row, Schema, TableName,
};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use self::connection::{Connection, Connector, Names};
use self::server::Server;
use crate::pool::{Pool, READERS, WRITERS};
use crate::statement::Dialect as _;
use crate::{
    Alias, Claim, ForeignKey, Lookup, Opened, Origin, Standing, Wire, Writer, retry_conflicts,
};

/// While the library writes, it is checked this often whether the receipts can be logged. The write that
/// prompts the check waits for it no longer than the second of these.
const RECEIPTS_CHECK_PERIOD: Duration = Duration::from_secs(60);
const RECEIPTS_CHECK_WAIT: Duration = Duration::from_millis(500);

pub(crate) struct Postgres {
    server: Arc<Server>,
    readers: Pool<Connector>,
    writers: Pool<Connector>,
    receipts_checked: Mutex<Option<Instant>>,
}

impl Postgres {
    pub fn new(config: Config) -> Self {
        // A load's plan does not depend on its keys, and planning costs more than running it.
        // One that meets a migration's lock gives its connection back, and is tried again.
        let settings = "-c plan_cache_mode=force_generic_plan -c lock_timeout=1s";
        let server = Arc::new(Server::new(config));
        let writer = Connector::new(server.clone(), "").with_greeting(writer::GREETING);
        Self {
            readers: Pool::new(Connector::new(server.clone(), settings), READERS),
            writers: Pool::new(writer, WRITERS),
            receipts_checked: Mutex::default(),
            server,
        }
    }

    async fn make_receipts_durable(&self) {
        {
            let mut checked = self.receipts_checked.lock();
            if checked.is_some_and(|last| last.elapsed() < RECEIPTS_CHECK_PERIOD) {
                return;
            }
            *checked = Some(Instant::now());
        }
        if let Ok(Err(error)) = timeout(RECEIPTS_CHECK_WAIT, self.run(receipts::make_durable)).await
        {
            tracing::debug!(%error, "the receipts stay unlogged for now");
        }
    }

    /// Runs `work`, which must leave no transaction open when it succeeds, on a pooled connection.
    async fn run<T>(&self, work: impl AsyncFnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        self.run_with(Names::Pinned, work).await
    }

    /// As [`Postgres::run`], for work that reads users' tables.
    async fn read<T>(&self, work: impl AsyncFnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        self.run_with(Names::Users, work).await
    }

    async fn run_with<T>(
        &self,
        names: Names,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        let mut loan = self.readers.get().await?;
        connection::limited(loan.use_names(names)).await?;
        let result = connection::limited(work(&mut loan)).await;
        loan.idle = result.is_ok() || loan.reset().await;
        result
    }
}

#[async_trait]
impl Origin for Postgres {
    async fn reach(&self) -> Result<()> {
        self.readers.manager().connect().await.map(drop)
    }

    async fn inspect(&self) -> Result<Standing> {
        self.run(requirements::inspect).await
    }

    async fn examine(&self, scope: &Scope) -> Result<Vec<Finding>> {
        examine::examine(self, scope).await
    }

    fn own_load(&self) -> crate::OwnLoad {
        self.readers.meter.read()
    }

    async fn retained_bytes(&self) -> Result<Option<u64>> {
        self.run(examine::retained_bytes).await
    }

    async fn claim(&self, claim: Claim, take_over: bool) -> Result<Option<Claim>> {
        self.run(async move |connection| install::claim(connection, claim, take_over).await).await
    }

    async fn upgrade(&self) -> Result<()> {
        self.run(install::upgrade).await
    }

    async fn is_installed(&self) -> Result<bool> {
        Ok(self.run(install::recorded_claim).await?.is_some())
    }

    async fn is_followed(&self) -> Result<bool> {
        self.run(slot::is_active).await
    }

    async fn uninstall(&self) -> Result<()> {
        self.run(install::uninstall).await
    }

    async fn describe(&self, table: &TableName) -> Result<Schema> {
        let (_, schema) =
            self.run(async |connection| describe::describe(connection, table).await).await?;
        if schema.is_keyless() { Err(Schema::keyless(table)) } else { Ok(schema) }
    }

    async fn describe_declared(&self, declared: &Declared) -> Result<Vec<Column>> {
        retry_conflicts(|| {
            self.read(async |connection| describe::declared(connection, declared).await)
        })
        .await
    }

    async fn keys(
        &self,
        schema: &Arc<Schema>,
        columns: &[u16],
        after: Option<&Row>,
        limit: usize,
    ) -> Result<Vec<Row>> {
        retry_conflicts(|| {
            self.read(async move |connection| {
                rows::keys(connection, schema, columns, after, limit).await
            })
        })
        .await
    }

    async fn load(&self, lookup: &Lookup) -> Result<Vec<Vec<Row>>> {
        retry_conflicts(|| self.read(async |connection| rows::load(connection, lookup, "").await))
            .await
    }

    async fn scan(&self, lookup: &Lookup, pages: mpsc::Sender<Vec<Row>>) -> Result<()> {
        retry_conflicts(|| async {
            let mut loan = self.readers.get().await?;
            connection::limited(loan.use_names(Names::Users)).await?;
            loan.idle = rows::scan(&mut loan, lookup, pages.clone()).await?;
            Ok(())
        })
        .await
    }

    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    async fn query(&self, sql: &str, parameters: &Row) -> Result<Vec<Row>> {
        retry_conflicts(|| {
            self.run(async |connection| query::run(connection, sql, parameters).await)
        })
        .await
    }

    async fn foreign_keys(&self) -> Result<Vec<ForeignKey>> {
        self.run(describe::foreign_keys).await
    }

    async fn count(&self, schema: &Arc<Schema>) -> Result<u64> {
        let relation = dialect::Types::default().relation(schema);
        let sql = format!("select pg_catalog.count(*) from {relation}");
        let count = || self.read(async |connection| connection.one(&sql, &[]).await);
        Ok(retry_conflicts(count).await?.get::<_, i64>(0) as u64)
    }

    async fn end_every_writer(&self) -> Result<()> {
        self.run(writer::end_every_writer).await
    }

    async fn takes_batches(&self, table: &TableName) -> Result<bool> {
        self.run(async |connection| writer::takes_batches(connection, table).await).await
    }

    async fn aliases(&self, tables: &[TableName]) -> Result<Vec<Vec<Alias>>> {
        self.run(async |connection| aliases::aliases(connection, tables).await).await
    }

    async fn writer(&self) -> Result<Box<dyn Writer>> {
        self.make_receipts_durable().await;
        Ok(Box::new(writer::PostgresWriter::new(self.writers.get().await?)))
    }

    async fn end_connection(&self, id: &ConnectionId) -> Result<()> {
        self.run(async |connection| writer::end_connection(connection, id).await).await
    }

    async fn resolve(&self, commit: CommitId) -> Result<Option<u64>> {
        self.run(async move |connection| receipts::resolve(connection, commit).await).await
    }

    async fn expire_receipts(&self) -> Result<()> {
        self.run(receipts::expire).await
    }

    async fn invalidate(&self, schema: &Schema, key: Option<&Key>) -> Result<()> {
        self.run(async |connection| messages::invalidate(connection, &schema.name, key).await).await
    }

    async fn adopt(&self, table: &TableName) -> Result<Adoption> {
        match table.as_str() {
            DEFINITIONS => self.run(definitions::adopt).await,
            _ => adopt::adopt(self, table).await,
        }
    }

    async fn check_relatives(&self, table: &TableName, scope: &Scope) -> Result<()> {
        self.run(async |connection| publication::check_relatives(connection, table, scope).await)
            .await
    }

    async fn withdraw(&self, scope: &Scope) -> Result<()> {
        self.run(async |connection| publication::withdraw(connection, scope).await).await
    }

    async fn adopt_unstreamed(&self, schema: Schema) -> Result<Adoption> {
        self.run(async move |connection| adopt::unstreamed(connection, schema).await).await
    }

    async fn stream(&self, cluster: ClusterId, resume: Option<&Cursor>) -> Result<Opened> {
        let failure = match slot::open(&self.readers, cluster, resume).await {
            Ok(opened) => return Ok(opened),
            Err(failure) => failure,
        };
        let explained =
            self.run(async |connection| requirements::explain(connection, &failure).await);
        Err(explained.await.unwrap_or(failure))
    }

    fn wire(self: Arc<Self>) -> Option<Arc<dyn Wire>> {
        Some(self)
    }
}
