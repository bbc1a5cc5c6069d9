//! PostgreSQL, with an outside writer, and a watcher of its record of commits.

use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rowhouse_history::{Cells, Commit, Operation, RowId, TABLES, Workload};
use rowhouse_scratch::{Postgres, free_ports};
use tokio::time::sleep;
use tokio_postgres::{Client, NoTls};

use crate::audit::{self, Look};
use crate::network;

const LOOK_PERIOD: Duration = Duration::from_millis(4);

/// A SQL port that is open beyond loopback lets in only a role that must give a password.
pub const CLIENT_LOGIN: &str = "user=app password=chaos dbname=postgres";
const CLIENT_ROLE: &str = "
    create role app login password 'chaos';
    alter role app set log_statement = 'all';
    grant all on all tables in schema public to app;
    grant all on all sequences in schema public to app;";

pub struct Origin {
    pub server: Postgres,
    ip: Ipv4Addr,
    /// The two ports at which the primary may be.
    ports: [u16; 2],
    failovers: usize,
    rewrites: i64,
    looks: Arc<Mutex<Vec<Look>>>,
}

/// A connection that bypasses Rowhouse, and is made again when it breaks.
struct Outsider {
    url: String,
    client: Option<Client>,
}

impl Origin {
    pub async fn start(ip: Ipv4Addr, workload: Arc<Workload>) -> Self {
        let settings = format!("-c listen_addresses=127.0.0.1,{ip} -c log_line_prefix='%a '");
        let server = Postgres::start_with(&settings);
        server.add_rule(&format!("host all all {} trust", network::SUBNET));
        server.add_rule(&format!("host all app {} scram-sha-256", network::SUBNET));
        // Rowhouse sees the last table's trigger, so writes to that one are never batched.
        let tables = TABLES.iter().enumerate().map(|(index, name)| {
            format!(
                "create table {name} (id bigint primary key, shelf bigint not null, stamp bigint not null);
                 {}",
                audit::trigger(index, name, index + 1 < TABLES.len())
            )
        });
        let schema = [audit::SCHEMA, &tables.collect::<String>(), CLIENT_ROLE].concat();
        server.connect().await.batch_execute(&schema).await.unwrap();
        let ports = [server.port(), free_ports(1)];
        tokio::spawn(write(Outsider::new(ports), workload));
        let looks = Arc::default();
        tokio::spawn(watch_audit(Outsider::new(ports), Arc::clone(&looks)));
        Self { server, ip, ports, failovers: 0, rewrites: 0, looks }
    }

    pub fn url(&self) -> String {
        url(self.ip, self.ports)
    }

    /// The first failover moves the primary to the other port, the second leaves it there, and so on.
    pub fn fail_over(&mut self) {
        self.server.fail_over(self.ports[(self.failovers / 2 + 1) % 2]);
        self.failovers += 1;
    }

    /// Runs a script in the background. Under faults it may wait, or fail.
    pub fn run(&self, sql: String) {
        let mut outsider = Outsider::new(self.ports);
        tokio::spawn(async move { outsider.run(&sql).await });
    }

    /// Gives every row of a table a new stamp in a way that streams nothing.
    pub fn rewrite(&mut self, table: usize) {
        self.rewrites += 1;
        let (name, offset) = (TABLES[table], self.rewrites * 1_000_000_000);
        self.run(format!(
            "alter table {name} alter stamp type bigint using stamp % 1000000000 + {offset};
             select pg_advisory_xact_lock(1);
             insert into audit (tab, id, shelf, stamp) select {table}, * from {name}"
        ));
    }

    /// The clients' operations so far, and every commit in order. The server must be up.
    pub async fn history(&self, workload: &Workload) -> (Vec<Operation>, Vec<Commit>) {
        let rows = audit::rows(&self.server.connect().await).await;
        let operations = workload.history();
        let commits = audit::commits(&rows, &self.looks.lock().unwrap(), &operations);
        (operations, commits)
    }
}

impl Outsider {
    fn new(ports: [u16; 2]) -> Self {
        Self { url: url(Ipv4Addr::LOCALHOST, ports) + "&application_name=outside", client: None }
    }

    async fn client(&mut self) -> Option<&Client> {
        if self.client.as_ref().is_none_or(Client::is_closed) {
            let (client, driver) = tokio_postgres::connect(&self.url, NoTls).await.ok()?;
            tokio::spawn(driver);
            self.client = Some(client);
        }
        self.client.as_ref()
    }

    /// The script is one transaction. Whether it committed shows in `audit`.
    async fn run(&mut self, sql: &str) {
        if let Some(client) = self.client().await {
            drop(client.batch_execute(sql).await);
        }
    }
}

fn url(ip: Ipv4Addr, [first, second]: [u16; 2]) -> String {
    format!(
        "postgres://postgres@{ip}:{first},{ip}:{second}/postgres?target_session_attrs=read-write"
    )
}

async fn write(mut outsider: Outsider, workload: Arc<Workload>) {
    while let Some(edits) = workload.next_outside_write().await {
        outsider.run(&edits.into_iter().map(statement).collect::<String>()).await;
    }
}

async fn watch_audit(mut outsider: Outsider, looks: Arc<Mutex<Vec<Look>>>) {
    loop {
        if let Some(client) = outsider.client().await
            && let Some(look) = audit::look(client).await
        {
            looks.lock().unwrap().push(look);
        }
        sleep(LOOK_PERIOD).await;
    }
}

/// The SQL for one edit.
pub fn statement((RowId { table, id }, cells): (RowId, Option<Cells>)) -> String {
    match cells {
        Some(Cells { shelf, stamp }) => format!(
            "insert into {} values ({id}, {shelf}, {stamp})
             on conflict (id) do update set shelf = {shelf}, stamp = {stamp};",
            TABLES[table]
        ),
        None => format!("delete from {} where id = {id};", TABLES[table]),
    }
}
