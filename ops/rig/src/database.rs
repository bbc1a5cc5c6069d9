//! A scratch origin of either kind.

use rowhouse_scratch::Postgres;
use tempfile::TempDir;

#[allow(clippy::large_enum_variant, reason = "a test has one or two")]
pub enum Database {
    Postgres(Postgres, tokio_postgres::Client),
    Sqlite(TempDir),
}

impl Database {
    pub async fn postgres() -> Self {
        let server = Postgres::start();
        let client = server.connect().await;
        Self::Postgres(server, client)
    }

    pub fn sqlite() -> Self {
        Self::Sqlite(tempfile::tempdir().unwrap())
    }

    pub fn url(&self) -> String {
        match self {
            Self::Postgres(server, _) => server.url(),
            Self::Sqlite(folder) => format!("sqlite:{}/origin.db", folder.path().display()),
        }
    }

    /// Runs SQL that bypasses the cache.
    pub async fn run(&self, sql: &str) {
        match self {
            Self::Postgres(_, client) => client.batch_execute(sql).await.unwrap(),
            Self::Sqlite(folder) => sqlite(folder).execute_batch(sql).unwrap(),
        }
    }

    /// The value of an integer expression.
    pub async fn int(&self, query: &str) -> i64 {
        let sql = format!("select cast(({query}) as bigint)");
        match self {
            Self::Postgres(_, client) => client.query_one(&sql, &[]).await.unwrap().get(0),
            Self::Sqlite(folder) => sqlite(folder).query_row(&sql, [], |row| row.get(0)).unwrap(),
        }
    }

    pub fn server(&self) -> &Postgres {
        let Self::Postgres(server, _) = self else { panic!("SQLite has no server") };
        server
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self, Self::Postgres(..))
    }
}

fn sqlite(folder: &TempDir) -> rusqlite::Connection {
    rusqlite::Connection::open(folder.path().join("origin.db")).unwrap()
}
