//! The benchmark's scratch database, and calls that go straight to it.
//!
//! It is a database of its own, so that the benchmark can run beside a cluster that caches the one
//! in the URL, and can leave nothing in that one.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use rowhouse_origin::Address;
use rowhouse_pgconn::{Config, Connector, Environment};
use rowhouse_types::root_cause;
use tempfile::TempDir;
use tokio::sync::Mutex;
use tokio_postgres::Statement;

use super::ROWS;
use super::measure::{Caller, Rate, rate};

pub const TABLE: &str = "rowhouse_bench_employee";

pub struct Database {
    url: String,
    kind: Kind,
}

enum Kind {
    Sqlite {
        file: PathBuf,
        _folder: TempDir,
    },
    /// `scratch` is the server's URL and the new database's name, if the role may create one.
    Postgres {
        scratch: Option<(String, String)>,
    },
}

impl Database {
    pub async fn create(url: Option<&str>, folder: &Path) -> Result<Self> {
        let Some(url) = url else { return Self::sqlite(folder) };
        let address = Address::parse(url)?;
        if let Some(file) = address.sqlite_path() {
            return Self::sqlite(file.parent().unwrap_or(folder));
        }
        let standing = address.open(false)?.inspect().await?;
        let name = format!("rowhouse_bench_{:08x}", rand::random::<u32>());
        let create = format!("create database {name} template template0");
        if let Err(refusal) = connect(url).await?.batch_execute(&create).await {
            ensure!(
                standing.claim.is_none(),
                "a cluster caches this database, and a scratch one cannot be made ({}); grant \
                 CREATEDB, or name another database",
                root_cause(&refusal)
            );
            return Ok(Self { url: url.to_owned(), kind: Kind::Postgres { scratch: None } });
        }
        let separator = match url.trim_start().starts_with("postgres") {
            true if url.contains('?') => '&',
            true => '?',
            false => ' ',
        };
        let scratch_url = format!("{}{separator}dbname={name}", url.trim_end());
        Ok(Self {
            url: scratch_url,
            kind: Kind::Postgres { scratch: Some((url.to_owned(), name)) },
        })
    }

    fn sqlite(parent: &Path) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("rowhouse-bench-").tempdir_in(parent);
        let folder = folder.context("cannot make a scratch SQLite file")?;
        let file = folder.path().join("bench.db");
        Ok(Self {
            url: format!("sqlite:{}", file.display()),
            kind: Kind::Sqlite { file, _folder: folder },
        })
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn kind(&self) -> &'static str {
        if let Kind::Sqlite { .. } = self.kind { "SQLite" } else { "PostgreSQL" }
    }

    /// Each row has about 100 bytes.
    pub async fn fill(&self) -> Result<()> {
        let sql = format!(
            "create table {TABLE} (
                 id bigint primary key, name text not null, email text not null, title text not null,
                 department integer not null, salary numeric(10, 2) not null, hired date not null);
             insert into {TABLE}
             with recursive ids(id) as (select 1 union all select id + 1 from ids where id < {ROWS})
             select id, 'Employee ' || id, 'employee.' || id || '@example.com',
                    'Engineer, grade ' || id % 9, id % 200, 40000.25 + id, '2020-01-15' from ids;
             analyze {TABLE};" );
        self.run(&sql).await
    }

    /// Whether it is a PostgreSQL database with nothing of anyone else's in it.
    pub fn is_own_postgres(&self) -> bool {
        matches!(self.kind, Kind::Postgres { scratch: Some(_) })
    }

    /// How to reach it through a SQL port on loopback.
    pub async fn through(&self, port: u16) -> Result<tokio_postgres::Client> {
        open(Config::parse(&self.url, &Environment::current())?.through(port)?).await
    }

    pub async fn run(&self, sql: &str) -> Result<()> {
        match &self.kind {
            Kind::Sqlite { file, .. } => Ok(rusqlite::Connection::open(file)?
                .execute_batch(&format!("pragma journal_mode = wal; {sql}"))?),
            Kind::Postgres { .. } => {
                connect(&self.url).await?.batch_execute(sql).await.map_err(plain)
            }
        }
    }

    /// Prepared reads by key, with a connection for each caller.
    pub async fn read_rate(&self, callers: usize, time: Duration) -> Result<Rate> {
        let sql = format!("select * from {TABLE} where id = $1");
        if let Kind::Sqlite { file, .. } = &self.kind {
            let open = |_| Ok(SqliteReader(rusqlite::Connection::open(file)?, sql.clone()));
            return rate("origin", (0..callers).map(open).collect::<Result<_>>()?, time).await;
        }
        rate("origin", self.prepared(callers, &sql, PostgresReader).await?, time).await
    }

    /// Prepared updates of one row, each a commit, with a connection for each writer.
    pub async fn write_rate(&self, writers: usize, time: Duration) -> Result<Rate> {
        let sql = format!("update {TABLE} set department = $1 where id = $2");
        if let Kind::Sqlite { file, .. } = &self.kind {
            // SQLite has one writer at a time, so taking turns on one connection is its best case.
            let shared = Arc::new(Mutex::new(rusqlite::Connection::open(file)?));
            return rate(
                "origin",
                (0..writers).map(|_| SqliteWriter(shared.clone(), sql.clone())).collect(),
                time,
            )
            .await;
        }
        rate("origin", self.prepared(writers, &sql, PostgresWriter).await?, time).await
    }

    async fn prepared<T>(
        &self,
        count: usize,
        sql: &str,
        make: fn(tokio_postgres::Client, Statement) -> T,
    ) -> Result<Vec<T>> {
        let mut callers = Vec::new();
        for _ in 0..count {
            let client =
                connect(&self.url).await.context("the benchmark needs 64 free connections")?;
            let statement = client.prepare(sql).await?;
            callers.push(make(client, statement));
        }
        Ok(callers)
    }

    /// The nodes must be gone.
    pub async fn remove(self) -> Result<()> {
        let Kind::Postgres { scratch } = &self.kind else { return Ok(()) };
        Address::parse(&self.url)?.open(false)?.uninstall().await?;
        let (url, sql) = match scratch {
            Some((server, name)) => (server, format!("drop database {name} with (force)")),
            None => (&self.url, format!("drop table if exists {TABLE}")),
        };
        connect(url)
            .await?
            .batch_execute(&sql)
            .await
            .map_err(plain)
            .with_context(|| format!("cannot {sql}"))
    }
}

struct PostgresReader(tokio_postgres::Client, Statement);

impl Caller for PostgresReader {
    async fn call(&mut self, id: i64) -> Result<bool> {
        Ok(self.0.query_one(&self.1, &[&id]).await?.get::<_, i64>(0) == id)
    }
}

struct SqliteReader(rusqlite::Connection, String);

impl Caller for SqliteReader {
    async fn call(&mut self, id: i64) -> Result<bool> {
        tokio::task::coop::consume_budget().await;
        Ok(self.0.prepare_cached(&self.1)?.query_row([id], |row| row.get::<_, i64>(0))? == id)
    }
}

pub fn any_department() -> i32 {
    rand::random_range(0..1_000_000)
}

struct PostgresWriter(tokio_postgres::Client, Statement);

impl Caller for PostgresWriter {
    async fn call(&mut self, id: i64) -> Result<bool> {
        let department = any_department();
        Ok(self.0.execute(&self.1, &[&department, &id]).await? == 1)
    }
}

struct SqliteWriter(Arc<Mutex<rusqlite::Connection>>, String);

impl Caller for SqliteWriter {
    async fn call(&mut self, id: i64) -> Result<bool> {
        Ok(self.0.lock().await.prepare_cached(&self.1)?.execute((any_department(), id))? == 1)
    }
}

async fn connect(url: &str) -> Result<tokio_postgres::Client> {
    open(Config::parse(url, &Environment::current())?).await
}

async fn open(config: Config) -> Result<tokio_postgres::Client> {
    let (client, driver) = Connector::new(config).log_in(&[]).await?.into_client().await?;
    tokio::spawn(driver);
    Ok(client)
}

fn plain(error: tokio_postgres::Error) -> anyhow::Error {
    anyhow!("PostgreSQL says: {}", root_cause(&error))
}
