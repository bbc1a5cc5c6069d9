//! Two nodes in front of PostgreSQL, and sessions whose answers are compared with its own.

use std::time::{Duration, Instant};

use rowhouse_scratch::Postgres;
use rowhouse_sql::wire::Frame;

use crate::wire::{Wire, summary};
use crate::{Cluster, Database, EVENTUALLY};

/// `reader` and `writer` go through different nodes. `direct` does not, and is the judge of `reader`.
pub struct Scene {
    pub cluster: Cluster,
    pub reader: Wire,
    pub writer: Wire,
    pub direct: Wire,
    /// Another direct session, which is the superuser and changes no setting.
    pub outside: Wire,
}

impl Scene {
    /// Runs `sql`, and starts the nodes. The reader is the role `app`, whose statements PostgreSQL
    /// counts. It and the judge are superusers until they set a role.
    pub async fn start(sql: &str) -> Self {
        Self::start_as("postgres", sql).await
    }

    /// As [`Scene::start`], with nodes that log in as a role which `sql` makes.
    pub async fn start_as(role: &str, sql: &str) -> Self {
        let server = Postgres::start_with(
            "-c shared_preload_libraries=pg_stat_statements -c autovacuum=off -c jit=off",
        );
        let (port, client) = (server.port(), server.connect().await);
        let sql =
            format!("create extension pg_stat_statements; create role app login superuser; {sql}");
        let origin = server.url_for(role);
        let mut cluster = Cluster::start(Database::Postgres(server, client), 0, &sql).await;
        for _ in 0..2 {
            cluster.add_for(&origin, &[]).await;
        }
        let [writer, reader] = [(0, "postgres"), (1, "app")]
            .map(|(node, role)| Wire::connect(cluster.nodes[node].sql_port(), role));
        let [direct, outside] = [(); 2].map(|()| Wire::connect(port, "postgres"));
        Self { cluster, reader, writer, direct, outside }
    }

    /// How many queries PostgreSQL has run to their end for any role but `postgres`, `judge` and `guest`, besides
    /// Rowhouse's own questions to a session.
    pub fn origin_reads(&mut self) -> u64 {
        let sql = "select coalesce(sum(calls), 0) from pg_catalog.pg_roles r join public.pg_stat_statements on userid = r.oid
                   where rolname not in ('postgres', 'judge', 'guest') and query ~* '^\\W*(select|with|table)'
                   and query !~ 'current_schemas|^select pg_catalog[.](set_config|current_setting)'";
        self.outside.text(sql).parse().unwrap()
    }

    /// Sends these to the reader and its judge, and returns the replies, which must be the same.
    #[track_caller]
    pub fn same(&mut self, frames: &[Frame]) -> Vec<Frame> {
        let (got, right) = (self.reader.ask(frames), self.direct.ask(frames));
        assert_eq!(got, right, "the port differs from PostgreSQL for {frames:?}");
        got
    }

    /// Repeats them until PostgreSQL runs no query for the reader. Each time, the replies are the same.
    #[track_caller]
    pub fn hit(&mut self, frames: &[Frame]) -> Vec<Frame> {
        let deadline = Instant::now() + EVENTUALLY;
        loop {
            let (before, got) = (self.origin_reads(), self.reader.ask(frames));
            let is_hit = self.origin_reads() == before;
            assert_eq!(got, self.direct.ask(frames), "for {frames:?}");
            if is_hit {
                assert!(got.iter().all(|reply| reply.tag() != b'E'), "{frames:?}: {got:?}");
                return got;
            }
            assert!(Instant::now() < deadline, "never a hit: {frames:?}");
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// As [`Scene::same`], for a simple query.
    #[track_caller]
    pub fn both(&mut self, sql: &str) -> String {
        summary(&self.same(&[Frame::query(sql)]))
    }

    /// As [`Scene::hit`], for a simple query.
    #[track_caller]
    pub fn cached(&mut self, sql: &str) -> String {
        summary(&self.hit(&[Frame::query(sql)]))
    }

    /// Checks that PostgreSQL runs a query every time, and that `EXPLAIN ROWHOUSE` gives this reason.
    #[track_caller]
    pub fn passed_on(&mut self, sql: &str, reason: &str) {
        for _ in 0..5 {
            let before = self.origin_reads();
            self.reader.run(sql);
            assert!(self.origin_reads() > before, "{sql} was not passed on");
            std::thread::sleep(Duration::from_millis(10));
        }
        let explanation = self.explain(sql);
        assert!(
            explanation.starts_with("origin,") && explanation.contains(reason),
            "{sql}: {explanation}"
        );
    }

    pub fn explain(&mut self, sql: &str) -> String {
        self.reader.text(&format!("explain rowhouse {sql}"))
    }
}
