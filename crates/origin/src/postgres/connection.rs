//! One connection to PostgreSQL, and what its errors mean to a caller.

use std::collections::HashMap;
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use rowhouse_types::{ConnectionId, Error, ErrorKind, Result, Schema, error, root_cause};
use tokio::task::AbortHandle;
use tokio_postgres::config::SslMode;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Config, NoTls, Row, Statement};

use super::dialect::Types;
use crate::address::host_and_port;

/// Loads and the stream must spell each value alike, whatever the server's defaults are.
const SPELLING: &str = "-c client_encoding=UTF8 -c TimeZone=UTC -c DateStyle=ISO,MDY \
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

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
pub(super) const KEEP_ALIVE: Duration = Duration::from_secs(10);
const WORK_TIMEOUT: Duration = Duration::from_secs(15);
const STATEMENTS_MAX: usize = 256;

/// A backend's process id and start time. Process ids alone are reused.
pub(super) const BACKEND_ID: &str =
    "pg_catalog.concat(pid, '/', extract(epoch from backend_start))";

pub(super) type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

pub(crate) fn parse_url(url: &str) -> Result<Config> {
    let wrong = |cause: &str| {
        error!(Invalid, "the origin's URL {cause}; write postgres://USER@HOST:PORT/DATABASE")
    };
    let config: Config =
        url.parse().map_err(|cause| wrong(&format!("cannot be read: {}", root_cause(&cause))))?;
    if config.get_hosts().len() != 1 {
        return Err(wrong("must name exactly one host"));
    }
    // What follows a password's own `@` is taken for the host, which messages show.
    if host_and_port(&config).0.contains('@') {
        return Err(wrong("has an @ that is not written as %40"));
    }
    if config.get_user().is_none() {
        return Err(wrong("names no user"));
    }
    if config.get_ssl_mode() == SslMode::Require {
        return Err(error!(
            Invalid,
            "Rowhouse does not speak TLS to its origin; remove sslmode=require and use a private \
             network or a TLS tunnel"
        ));
    }
    Ok(config)
}

/// Opens connections to one database.
pub(super) struct Connector {
    config: Config,
    shown: String,
    greeting: Option<&'static str>,
}

impl Connector {
    pub fn new(config: &Config, shown: String, settings: &str) -> Self {
        let mut config = config.clone();
        let theirs = config.get_options().unwrap_or_default().to_owned();
        config.options(
            [&theirs, SPELLING, WHOLE_ANSWERS, NO_COMPILING, SERVER_LIMITS, settings].join(" "),
        );
        config.keepalives_idle(KEEP_ALIVE).tcp_user_timeout(WORK_TIMEOUT);
        if config.get_application_name().is_none() {
            config.application_name("rowhouse");
        }
        Self { config, shown, greeting: None }
    }

    /// Has each new connection run this first.
    pub fn with_greeting(self, sql: &'static str) -> Self {
        Self { greeting: Some(sql), ..self }
    }

    pub async fn connect(&self) -> Result<Connection> {
        let unreachable = |cause: String| {
            error!(
                Unavailable,
                "cannot connect to the origin {}: {cause}; check --origin, and that the server is \
                 running and lets this user in",
                self.shown
            )
        };
        let (client, driver) = tokio::time::timeout(CONNECT_TIMEOUT, self.config.connect(NoTls))
            .await
            .map_err(|_| unreachable(format!("no answer in {CONNECT_TIMEOUT:?}")))?
            .map_err(|cause| unreachable(root_cause(&cause)))?;
        let mut connection = Connection {
            client,
            id: ConnectionId(String::new()),
            limits_lock_waits: false,
            statements: HashMap::new(),
            types: Types::default(),
            names: Names::Users,
            driver: tokio::spawn(driver).abort_handle(),
        };
        let sql = format!(
            "select {BACKEND_ID} from pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid())"
        );
        connection.id = ConnectionId(connection.one(&sql, &[]).await?.get(0));
        if let Some(greeting) = self.greeting {
            connection.script(greeting).await?;
        }
        Ok(connection)
    }

    /// The server's address, with the settings that this gives every connection.
    pub fn config(&self) -> &Config {
        &self.config
    }
}

impl Manager for Connector {
    type Type = Connection;
    type Error = Error;

    async fn create(&self) -> Result<Connection> {
        self.connect().await
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Error> {
        match connection.client.is_closed() {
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
}

impl Connection {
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
