//! Starts databases, nodes and shells, and stops them when they are dropped.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Output, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rowhouse_client::{Client, Record, Row, Source, Table};
use rowhouse_scratch::{Postgres, free_ports};
use tempfile::TempDir;
use tokio::time::{Instant, sleep};

/// The default `max_staleness`, and some slack for a busy machine.
pub const STALENESS: Duration = Duration::from_millis(2500);

/// For what must happen, but at no promised time.
pub const EVENTUALLY: Duration = Duration::from_secs(20);

/// Rows 1 to 300, each with `v` = 0.
pub const ITEMS: &str = "
    create table item (id int primary key, v int not null default 0, note text);
    insert into item (id, note)
    with recursive ids(id) as (select 1 union all select id + 1 from ids where id < 300)
    select id, 'item ' || id from ids;";

/// Makes two tests of each `async fn(Database)`, one for each origin.
macro_rules! on_both_origins {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[tokio::test(flavor = "multi_thread")]
            async fn postgres() {
                super::$test($crate::rig::Database::postgres().await).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn sqlite() {
                super::$test($crate::rig::Database::sqlite()).await;
            }
        }
    )+};
}
pub(crate) use on_both_origins;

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

    pub fn is_postgres(&self) -> bool {
        matches!(self, Self::Postgres(..))
    }
}

fn sqlite(folder: &TempDir) -> rusqlite::Connection {
    rusqlite::Connection::open(folder.path().join("origin.db")).unwrap()
}

/// The `rowhouse` command, with none of the caller's settings.
pub fn rowhouse(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rowhouse"));
    command.env_clear().args(arguments);
    command
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// A child that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

pub struct Node {
    pub address: String,
    pub port: u16,
    folder: TempDir,
    flags: Vec<String>,
    pub process: Option<Process>,
}

impl Node {
    /// A node that has not been started.
    pub fn new(flags: &[&str]) -> Self {
        let (port, folder) = (free_ports(3), tempfile::tempdir().unwrap());
        let flags = flags.iter().map(ToString::to_string).collect();
        Self { address: format!("127.0.0.1:{port}"), port, folder, flags, process: None }
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn set_flags(&mut self, flags: &[&str]) {
        self.flags = flags.iter().map(ToString::to_string).collect();
    }

    fn command(&self) -> Command {
        let mut command = rowhouse(&["node", "--exit-with-stdin", "--listen", &self.address]);
        command.env("ROWHOUSE_DATA_DIR", self.data_dir()).args(&self.flags).stdin(Stdio::piped());
        command
    }

    pub fn spawn(&mut self) {
        let log = File::options().create(true).append(true).open(self.folder.path().join("log"));
        self.process = Some(Process(self.command().stderr(log.unwrap()).spawn().unwrap()));
    }

    pub async fn ready(&self) {
        until("the node is ready", EVENTUALLY, async || self.http("/ready").contains(" 200 "))
            .await;
    }

    pub async fn start(&mut self) {
        self.spawn();
        self.ready().await;
    }

    /// Starts a node that must refuse to run, and returns the one message that it gives.
    pub async fn refusal(&mut self) -> String {
        let before = self.log().len();
        self.spawn();
        let child = &mut self.process.as_mut().unwrap().0;
        until("the node exits", EVENTUALLY, async || child.try_wait().unwrap().is_some()).await;
        assert_eq!(child.wait().unwrap().code(), Some(1));
        let log = self.log();
        log[before..].split_once("error: ").expect(&log).1.to_owned()
    }

    /// As `kill -9` does.
    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }

    /// The whole response, or nothing if the node is not listening.
    pub fn http(&self, path: &str) -> String {
        let mut response = String::new();
        if let Ok(mut socket) = TcpStream::connect(("127.0.0.1", self.port + 2)) {
            write!(socket, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
            drop(socket.read_to_string(&mut response));
        }
        response
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the log of {}\n{}", self.address, self.log());
        }
    }
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    pub db: Database,
}

impl Cluster {
    /// Runs `sql` and then starts `size` nodes.
    pub async fn start(db: Database, size: usize, sql: &str) -> Self {
        db.run(sql).await;
        let mut cluster = Self { nodes: Vec::new(), db };
        for _ in 0..size {
            cluster.add(&[]).await;
        }
        cluster
    }

    pub async fn add(&mut self, flags: &[&str]) {
        let origin = format!("--origin={}", self.db.url());
        let seed = self.nodes.iter().find(|node| node.process.is_some());
        let join = seed.map(|seed| format!("--join={}", seed.address));
        let all: Vec<&str> = [&origin].into_iter().chain(&join).map(String::as_str).collect();
        let mut node = Node::new(&[&all, flags].concat());
        node.start().await;
        self.nodes.push(node);
    }

    pub async fn client(&self) -> Client {
        Client::connect(&self.addresses()).await.unwrap()
    }

    /// A table, through a client of its own.
    pub async fn table(&self, name: &str) -> Table {
        self.client().await.table(name).unwrap()
    }

    /// A table, through a client that has no near cache.
    pub async fn far_table(&self, name: &str) -> Table {
        let client = Client::builder().near_cache_bytes(0).connect(&self.addresses()).await;
        client.unwrap().table(name).unwrap()
    }

    pub fn addresses(&self) -> String {
        self.nodes.iter().map(|node| node.address.as_str()).collect::<Vec<_>>().join(",")
    }

    pub fn node(&mut self, address: &str) -> &mut Node {
        self.nodes.iter_mut().find(|node| node.address == address).unwrap()
    }

    /// The node that leads a table's log, and the one that is the feed.
    pub async fn leaders(&self, table: &str) -> (String, String) {
        let status = self.client().await.status().await.unwrap();
        let table = status.tables.iter().find(|found| found.name == format!("public.{table}"));
        (table.unwrap().leader.clone().unwrap(), status.feed.unwrap())
    }

    /// Runs one command to its end.
    pub fn command(&self, arguments: &[&str]) -> Output {
        rowhouse(arguments).env("ROWHOUSE_NODE", self.addresses()).output().unwrap()
    }

    pub fn shell(&self) -> Shell {
        let mut command = rowhouse(&["shell", "--json", "--node", &self.addresses()]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Shell { replies: BufReader::new(child.stdout.take().unwrap()), process: Process(child) }
    }
}

/// A `rowhouse shell --json`: a client in a process of its own.
pub struct Shell {
    pub process: Process,
    replies: BufReader<ChildStdout>,
}

impl Shell {
    pub fn send(&mut self, line: &str) {
        writeln!(self.process.0.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    pub fn reply(&mut self) -> serde_json::Value {
        let mut line = String::new();
        self.replies.read_line(&mut line).unwrap();
        serde_json::from_str(&line).unwrap()
    }

    pub fn ask(&mut self, line: &str) -> serde_json::Value {
        self.send(line);
        self.reply()
    }
}

pub async fn until(what: &str, limit: Duration, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + limit;
    while !holds().await {
        assert!(Instant::now() < deadline, "not within {limit:?}: {what}");
        sleep(Duration::from_millis(5)).await;
    }
}

pub fn int(row: &Row, column: &str) -> i64 {
    row.get(column).unwrap().as_int().unwrap()
}

/// Column `v` of a row.
pub async fn v(table: &Table, id: i64) -> Option<i64> {
    table.get(id).await.unwrap().map(|row| int(&row, "v"))
}

pub fn item(id: i64, v: i64) -> Record {
    Record::new().set("id", id).set("v", v)
}

/// Reads a row until it comes from `source`.
pub async fn warm(table: &Table, id: i64, source: Source) {
    let what = format!("row {id} of {} comes from {source:?}", table.name());
    until(&what, EVENTUALLY, async || table.get_sourced(id).await.unwrap().source == source).await;
}
