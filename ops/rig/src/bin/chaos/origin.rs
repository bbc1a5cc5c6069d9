//! PostgreSQL, with an outside writer, and a record of what was committed and when.
//!
//! A trigger writes each change to `audit` as its transaction commits, under one lock that lasts
//! until the commit is visible. So `audit` has the commits in the order in which snapshots saw them.
//! Their times come from watching it grow, so that no clocks are compared.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_history::{Cells, Commit, RowId, TABLES, Workload};
use rowhouse_scratch::Postgres;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::sleep;
use tokio_postgres::{Client, NoTls};

use crate::{clock, network};

const LOOK_PERIOD: Duration = Duration::from_millis(4);

const AUDIT: &str = "
    create table audit (
        n bigserial primary key, xid bigint default txid_current(),
        is_outside bool default current_setting('application_name') = 'outside',
        tab int, id bigint, shelf bigint, stamp bigint);
    create function audit() returns trigger language plpgsql as $$ begin
        perform pg_advisory_xact_lock(1);
        insert into public.audit (tab, id, shelf, stamp)
            values (tg_argv[0]::int, coalesce(new.id, old.id), new.shelf, new.stamp);
        return null;
    end $$;";

pub struct Origin {
    pub server: Postgres,
    ip: Ipv4Addr,
    rewrites: i64,
    is_over: watch::Sender<bool>,
    looks: JoinHandle<Vec<Look>>,
}

/// At some time in this span, the last row of `audit` had this number.
struct Look {
    start: Duration,
    end: Duration,
    last: i64,
}

/// A connection that bypasses Rowhouse, and is made again when it breaks.
struct Outsider {
    url: String,
    client: Option<Client>,
}

impl Origin {
    pub async fn start(ip: Ipv4Addr, workload: Arc<Workload>) -> Self {
        let server = Postgres::start_with(&format!("-c listen_addresses=127.0.0.1,{ip}"));
        server.add_rule(&format!("host all all {} trust", network::SUBNET));
        let tables = TABLES.iter().enumerate().map(|(index, name)| {
            format!(
                "create table {name} (id bigint primary key, shelf bigint not null, stamp bigint not null);
                 create constraint trigger audit after insert or update or delete on {name}
                     initially deferred for each row execute function audit({index});"
            )
        });
        let schema = AUDIT.to_owned() + &tables.collect::<String>();
        server.connect().await.batch_execute(&schema).await.unwrap();
        tokio::spawn(write(Outsider::new(&server), workload));
        let (is_over, over) = watch::channel(false);
        let looks = tokio::spawn(watch_audit(Outsider::new(&server), over));
        Self { server, ip, rewrites: 0, is_over, looks }
    }

    pub fn url(&self) -> String {
        self.server.url().replace("127.0.0.1", &self.ip.to_string())
    }

    /// Runs a script in the background. Under faults it may wait, or fail.
    pub fn run(&self, sql: String) {
        let mut outsider = Outsider::new(&self.server);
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

    /// Every commit, in order. Nothing may be writing any more.
    pub async fn commits(self) -> Vec<Commit> {
        self.is_over.send_replace(true);
        let looks = self.looks.await.unwrap();
        let sql = "select n, xid, is_outside, tab, id, shelf, stamp from audit order by n";
        let rows = self.server.connect().await.query(sql, &[]).await.unwrap();
        let edit = |row: &tokio_postgres::Row| {
            let cells = row
                .get::<_, Option<i64>>("shelf")
                .map(|shelf| Cells { shelf, stamp: row.get("stamp") });
            (RowId { table: row.get::<_, i32>("tab") as usize, id: row.get("id") }, cells)
        };
        let commit = |rows: &[tokio_postgres::Row]| {
            let (before, after) =
                looks.split_at(looks.partition_point(|look| look.last < rows[0].get("n")));
            Commit {
                earliest: before.last().map_or(Duration::ZERO, |look| look.start),
                latest: after.first().map_or(Duration::MAX, |look| look.end),
                is_outside: rows[0].get("is_outside"),
                edits: rows.iter().map(edit).collect(),
            }
        };
        rows.chunk_by(|a, b| a.get::<_, i64>("xid") == b.get::<_, i64>("xid")).map(commit).collect()
    }
}

impl Outsider {
    fn new(server: &Postgres) -> Self {
        Self { url: format!("{}?application_name=outside", server.url()), client: None }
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

async fn write(mut outsider: Outsider, workload: Arc<Workload>) {
    while let Some(edits) = workload.next_outside_write().await {
        outsider.run(&edits.into_iter().map(statement).collect::<String>()).await;
    }
}

async fn watch_audit(mut outsider: Outsider, is_over: watch::Receiver<bool>) -> Vec<Look> {
    let mut looks = Vec::new();
    loop {
        let (is_last, start) = (*is_over.borrow(), clock());
        if let Some(client) = outsider.client().await
            && let Ok(found) =
                client.query_typed("select coalesce(max(n), 0) from audit", &[]).await
        {
            looks.push(Look { start, end: clock(), last: found[0].get(0) });
        }
        if is_last {
            return looks;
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
