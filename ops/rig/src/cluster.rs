//! Nodes in front of one database, and the ways to call them.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Output, Stdio};

use rowhouse_client::{Client, Config, Table};

use crate::{Database, EVENTUALLY, Node, Process, rowhouse, until};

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

    /// As [`Cluster::start`], with leases that outlast [`EVENTUALLY`].
    pub async fn with_long_leases(db: Database, size: usize, sql: &str) -> Self {
        let config = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&config, "max_staleness = '30s'").unwrap();
        let mut cluster = Self::start(db, 0, sql).await;
        cluster.add(&[&format!("--config={}", config.path().display())]).await;
        for _ in 1..size {
            cluster.add(&[]).await;
        }
        cluster
    }

    pub async fn add(&mut self, flags: &[&str]) {
        self.add_for(&self.db.url(), flags).await;
    }

    /// Adds a node that reaches the database by this connection string.
    pub async fn add_for(&mut self, origin: &str, flags: &[&str]) {
        let origin = format!("--origin={origin}");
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

    pub async fn configure(&self, change: impl FnOnce(&mut Config)) {
        let client = self.client().await;
        let mut config = client.config().await.unwrap();
        change(&mut config);
        client.apply(&config).await.unwrap();
    }

    /// How many sets each node holds.
    pub async fn sets(&self) -> Vec<u64> {
        let status = self.client().await.status().await.unwrap();
        let of = |node: &Node| status.nodes.iter().find(|found| found.address == node.address);
        self.nodes.iter().map(|node| of(node).map_or(0, |found| found.sets)).collect()
    }

    /// Starts every node, none of which is running.
    pub async fn start_all(&mut self) {
        self.nodes.iter_mut().for_each(Node::spawn);
        for node in &self.nodes {
            node.ready().await;
        }
    }

    /// Runs `rowhouse leave`, and sees the node exit if it was running.
    pub async fn remove(&mut self, index: usize) {
        let output = self.command(&["leave", &self.nodes[index].address]);
        assert!(output.status.success(), "{output:?}");
        let mut node = self.nodes.remove(index);
        if node.process.is_some() {
            assert_eq!(node.exit_code().await, Some(0));
        }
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

    /// Waits until the feed's checkpoint has reached all that PostgreSQL has written so far. The
    /// slot shows that, because it is moved only after the catalog.
    pub async fn until_checkpointed(&self) {
        let written = self.db.int("pg_current_wal_lsn() - '0/0'").await;
        let confirmed = "select confirmed_flush_lsn - '0/0' from pg_replication_slots";
        until("the slot moves on", EVENTUALLY, async || self.db.int(confirmed).await >= written)
            .await;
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
