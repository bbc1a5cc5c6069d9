//! The benchmark's scratch database, and reads that go straight to it.
//!
//! It is a database of its own, so that the benchmark can run beside a cluster that caches the one
//! in the URL, and can leave nothing in that one.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use rowhouse_origin::Address;
use rowhouse_proto::net::root_cause;
use tempfile::TempDir;
use tokio_postgres::{NoTls, Statement};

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
        let scratch_url =
            format!("{url}{}dbname={name}", if url.contains('?') { '&' } else { '?' });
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
             analyze {TABLE};"
        );
        match &self.kind {
            Kind::Sqlite { file, .. } => Ok(rusqlite::Connection::open(file)?
                .execute_batch(&format!("pragma journal_mode = wal; {sql}"))?),
            Kind::Postgres { .. } => {
                connect(&self.url).await?.batch_execute(&sql).await.map_err(plain)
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
        let mut readers = Vec::new();
        for _ in 0..callers {
            let client = connect(&self.url).await?;
            let statement = client.prepare(&sql).await?;
            readers.push(PostgresReader(client, statement));
        }
        rate("origin", readers, time).await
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

async fn connect(url: &str) -> Result<tokio_postgres::Client> {
    let (client, driver) = tokio_postgres::connect(url, NoTls).await.map_err(plain)?;
    tokio::spawn(driver);
    Ok(client)
}

fn plain(error: tokio_postgres::Error) -> anyhow::Error {
    anyhow!("PostgreSQL says: {}", root_cause(&error))
}
