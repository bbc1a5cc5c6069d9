//! One connection to PostgreSQL, and what its errors mean to a caller.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use rowhouse_types::{ConnectionId, Error, ErrorKind, Result, Schema, error, root_cause};
use tokio::task::AbortHandle;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row, SimpleQueryMessage, Statement};

use super::dialect::Types;
use super::server::Server;

/// Loads and the stream must spell each value alike, whatever the server's defaults are.
const SPELLING: &str = "-c TimeZone=UTC -c DateStyle=ISO,MDY \
    -c IntervalStyle=postgres -c extra_float_digits=3 -c bytea_output=hex -c array_nulls=on";

/// Unless this setting is zero, a scan of a GIN index may return only some of its rows.
const WHOLE_ANSWERS: &str = "-c gin_fuzzy_search_limit=0";

/// The planner overrates recursive queries of the system catalogs, and would spend seconds
/// compiling them.
const NO_COMPILING: &str = "-c jit=off";

/// The settings that decide what a statement's text means, with the values that Rowhouse's own
/// statements are written for. Any role may have made a function or an operator that fits one of
/// them better than the built-in one, and would have it run with Rowhouse's rights.
const PINNED: [(&str, &str); 4] = [
    ("search_path", "pg_catalog, pg_temp"),
    ("standard_conforming_strings", "on"),
    ("transform_null_equals", "off"),
    ("quote_all_identifiers", "off"),
];

/// The server's own bounds on a connection whose node has died or frozen.
const SERVER_LIMITS: &str = "-c statement_timeout=60s -c idle_in_transaction_session_timeout=60s \
    -c client_connection_check_interval=1s -c default_transaction_isolation=read\\ committed";

/// A pooler may drop a connection's options without a word. This one shows whether they have arrived.
const PROOF: &str = "rowhouse.options";

const WORK_TIMEOUT: Duration = Duration::from_secs(15);
const STATEMENTS_MAX: usize = 256;

/// A backend's process id and start time. Process ids alone are reused.
pub(super) const BACKEND_ID: &str =
    "pg_catalog.concat(pid, '/', extract(epoch from backend_start))";

pub(super) type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

/// Opens connections that all have the same settings.
pub(super) struct Connector {
    pub server: Arc<Server>,
    pub options: String,
    greeting: Option<&'static str>,
}

impl Connector {
    pub fn new(server: Arc<Server>, settings: &str) -> Self {
        let options = [SPELLING, WHOLE_ANSWERS, NO_COMPILING, SERVER_LIMITS, settings].join(" ");
        Self { server, options: format!("-c {PROOF}=on {options}"), greeting: None }
    }

    /// Has each new connection run this first.
    pub fn with_greeting(self, sql: &'static str) -> Self {
        Self { greeting: Some(sql), ..self }
    }

    pub async fn connect(&self) -> Result<Connection> {
        let server = self.server.clone();
        let session = server.connector.log_in(&[("options", &self.options)]).await?;
        let (client, driver) = session.into_client().await?;
        let driver = tokio::spawn(async move {
            driver.await;
            server.connector.doubt_primary();
        });
        let mut connection = Connection {
            client,
            id: ConnectionId(String::new()),
            limits_lock_waits: false,
            statements: HashMap::new(),
            types: Types::default(),
            names: Names::Users,
            driver: driver.abort_handle(),
            server: self.server.clone(),
            started: String::new(),
        };
        (connection.id, connection.started) = self.identify(&connection.client).await?;
        self.server.note_started(&connection.started);
        if let Some(greeting) = self.greeting {
            connection.script(greeting).await?;
        }
        Ok(connection)
    }

    /// The connection's id, and when its server started. A simple query works even through a pooler.
    async fn identify(&self, client: &Client) -> Result<(ConnectionId, String)> {
        let sql = format!(
            "select {BACKEND_ID}, pg_catalog.pg_postmaster_start_time(),
                pg_catalog.current_setting('{PROOF}', true)
             from pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid())"
        );
        let replies = limited(async { client.simple_query(&sql).await.map_err(failure) }).await?;
        let cells = replies.iter().find_map(|reply| match reply {
            SimpleQueryMessage::Row(row) => Some([0, 1, 2].map(|index| row.get(index))),
            _ => None,
        });
        match cells {
            Some([Some(id), Some(started), Some("on")]) => {
                Ok((ConnectionId(id.into()), started.into()))
            }
            _ => Err(error!(
                Invalid,
                "cannot use the origin {}: {}",
                self.server.connector.config(),
                rowhouse_pgconn::pooled()
            )),
        }
    }
}

impl Manager for Connector {
    type Type = Connection;
    type Error = Error;

    /// Whatever keeps a running node out, such as a password that is being changed, may pass.
    async fn create(&self) -> Result<Connection> {
        self.connect().await.map_err(|cause| error!(Unavailable, "{cause}"))
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Error> {
        match connection.client.is_closed() || connection.is_left_behind() {
            true => Err(RecycleError::message("closed")),
            false => Ok(()),
        }
    }
}

/// Where the names in a statement are looked up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Names {
    /// Names are looked up in `pg_catalog` alone, so that no user's object can stand in for one.
    Pinned,
    /// Names are looked up on the role's own search path, which users' triggers, policies and
    /// loaders may rely on. A statement of Rowhouse's must then qualify every function, operator
    /// and type.
    Users,
}

impl Names {
    /// The statements that choose this for a `session`, or for a transaction if `scope` is `local`.
    pub fn sql(self, scope: &str) -> String {
        let set = |(name, pinned)| {
            let value = if self == Self::Pinned { pinned } else { "default" };
            format!("set {scope} {name} = {value};")
        };
        PINNED.map(set).concat()
    }
}

pub(super) struct Connection {
    pub client: Client,
    pub id: ConnectionId,
    /// Whether a writer has given the session a short `lock_timeout`.
    pub limits_lock_waits: bool,
    statements: HashMap<String, Statement>,
    types: Types,
    names: Names,
    driver: AbortHandle,
    server: Arc<Server>,
    /// When the server at its other end started.
    started: String,
}

impl Connection {
    /// Whether a later connection has found that another server is the origin.
    pub fn is_left_behind(&self) -> bool {
        !self.server.is_started_at(&self.started)
    }

    /// Chooses where names are looked up from now on. No transaction may be open.
    pub async fn use_names(&mut self, names: Names) -> Result<()> {
        if self.names != names {
            self.script(&names.sql("session")).await?;
            self.names = names;
        }
        Ok(())
    }

    /// What writes the statements about a table.
    pub async fn dialect(&mut self, schema: &Schema) -> Result<&Types> {
        self.types.learn(&self.client, &schema.columns).await?;
        Ok(&self.types)
    }

    pub async fn prepare(&mut self, sql: &str) -> Result<Statement> {
        if let Some(statement) = self.statements.get(sql) {
            return Ok(statement.clone());
        }
        if self.statements.len() >= STATEMENTS_MAX {
            self.statements.clear();
        }
        let statement = self.client.prepare(sql).await.map_err(failure)?;
        self.statements.insert(sql.to_owned(), statement.clone());
        Ok(statement)
    }

    pub async fn rows(&mut self, sql: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        let statement = self.prepare(sql).await?;
        self.client.query(&statement, parameters).await.map_err(failure)
    }

    pub async fn one(&mut self, sql: &str, parameters: Parameters<'_>) -> Result<Row> {
        let row = self.rows(sql, parameters).await?.pop();
        row.ok_or_else(|| error!(Unavailable, "one of Rowhouse's tables in the origin is empty"))
    }

    /// Returns the number of rows that the statement touched.
    pub async fn execute(&mut self, sql: &str, parameters: Parameters<'_>) -> Result<u64> {
        let statement = self.prepare(sql).await?;
        self.client.execute(&statement, parameters).await.map_err(failure)
    }

    /// Runs statements that have no parameters.
    pub async fn script(&self, sql: &str) -> Result<()> {
        self.client.batch_execute(sql).await.map_err(failure)
    }

    /// After an error, ends any open transaction. Says whether the connection can be used again.
    pub async fn reset(&self) -> bool {
        // `begin` keeps the server from logging a warning when there is no transaction. It fails
        // inside one that has failed, where a bare rollback is right.
        let reset = async {
            self.script("begin; rollback").await.is_ok() || self.script("rollback").await.is_ok()
        };
        tokio::time::timeout(Duration::from_millis(500), reset).await == Ok(true)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// Bounds the time of some work on a connection.
pub(super) async fn limited<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| error!(Unavailable, "the origin did not answer in {WORK_TIMEOUT:?}");
    tokio::time::timeout(WORK_TIMEOUT, work).await.map_err(late)?
}

/// Sorts an error by its SQLSTATE, and keeps the server's own words.
pub(super) fn failure(error: tokio_postgres::Error) -> Error {
    let Some(server) = error.as_db_error() else {
        return error!(Unavailable, "lost the connection to the origin: {}", root_cause(&error));
    };
    let mut message = server.message().to_owned();
    for more in [server.detail(), server.hint()].into_iter().flatten() {
        message = format!("{message}: {more}");
    }
    let code = server.code().code();
    let kind = match (code, code.get(..2).unwrap_or_default()) {
        ("42501", _) => {
            return error!(Denied, "{message}; grant that to the role in Rowhouse's --origin");
        }
        ("42P01" | "3F000", _) => ErrorKind::UnknownTable,
        ("40001" | "40P01", _) => ErrorKind::Conflict,
        ("55P03" | "55006" | "25006" | "25P03", _) | (_, "08" | "53" | "57" | "58") => {
            return error!(Unavailable, "the origin says: {message}");
        }
        (_, "22" | "42") => ErrorKind::Invalid,
        (_, "54") => ErrorKind::TooLarge,
        _ => ErrorKind::Rejected,
    };
    Error::new(kind, message)
}
