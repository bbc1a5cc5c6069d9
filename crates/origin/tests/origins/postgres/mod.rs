mod assumptions;
mod names;
mod outcomes;
mod replication;
mod shortcuts;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use rowhouse_origin::conformance::Subject;
use rowhouse_origin::{Action, Address, Begin, Origin, Receipt, Write};
use rowhouse_scratch::Postgres;
use rowhouse_types::{Change, CommitId, ErrorKind, TableName, Value};
use tokio::time::timeout;

use crate::{CLAIM, Follower, put, transaction};

const RECEIPT: Receipt = Receipt { commit: CommitId(1), removed: 0 };

/// Long enough that something which was going to finish would have.
const A_WHILE: Duration = Duration::from_millis(400);

struct Server {
    postgres: Postgres,
    db: tokio_postgres::Client,
}

async fn server() -> Server {
    server_with("", "").await
}

async fn server_with(settings: &str, sql: &str) -> Server {
    let postgres = Postgres::start_with(settings);
    let server = Server { db: postgres.connect().await, postgres };
    server.run(sql).await;
    server
}

async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(Duration::from_secs(20), wait).await.expect(what);
}

impl Server {
    /// Whether a query, given without its `select`, has a row that is true.
    async fn holds(&self, query: &str) -> bool {
        let rows = self.db.query(&format!("select {query}"), &[]).await.unwrap();
        rows.iter().any(|row| row.get::<_, Option<bool>>(0) == Some(true))
    }

    async fn until(&self, query: &str) {
        eventually(query, async || self.holds(query).await).await;
    }

    async fn run(&self, sql: &str) {
        self.db.batch_execute(sql).await.unwrap_or_else(|error| panic!("{sql}: {error:?}"));
    }

    fn origin_as(&self, role: &str) -> Arc<dyn Origin> {
        Address::parse(&self.postgres.url_for(role)).unwrap().open(false).unwrap()
    }
}

#[async_trait]
impl Subject for Server {
    fn origin(&self) -> Arc<dyn Origin> {
        self.origin_as("postgres")
    }

    async fn create(&self, name: &str) {
        self.run(&format!("create table {name} (id integer primary key, shelf integer not null)"))
            .await;
    }

    async fn write(&self, rows: &[(&str, i64, Option<i64>)]) {
        self.run(&transaction(rows)).await;
    }

    async fn alter(&self, name: &str) {
        self.run(&format!("alter table {name} alter shelf type integer using shelf + 1")).await;
    }
}

rowhouse_origin::conformance_tests!(server());

const PAIR: &str = "create table t (id int primary key, v int);";

#[tokio::test]
async fn every_type_is_the_same_from_a_load_from_the_stream_and_after_writing_it_back() {
    let cells = [
        ("smallint", "-32768"),
        ("bigint", "9223372036854775807"),
        ("bool", "true"),
        ("numeric(6,3)", "1.5"),
        ("numeric", "'NaN'"),
        ("real", "0.1"),
        ("float8", "1e300"),
        ("float8", "'-Infinity'"),
        ("text", "E'a\\n''\"é'"),
        ("varchar(5)", "''"),
        ("char(5)", "'ab'"),
        ("bytea", "'\\x00ff'"),
        ("uuid", "gen_random_uuid()"),
        ("date", "'0044-03-15 BC'"),
        ("timestamp", "now()"),
        ("timestamptz", "now()"),
        ("timetz", "'12:00+05'"),
        ("interval", "'-1 year 2 hours'"),
        ("json", "'{\"a\":  1}'"),
        ("jsonb", "'[null]'"),
        ("int[]", "'{{1,NULL},{3,4}}'"),
        ("text[]", "array['a b', '']"),
        ("inet", "'10.0.0.1'"),
        ("bit(3)", "'101'"),
        ("money", "1.5"),
        ("point", "'(1.5,2)'"),
        ("int4range", "'[1,5]'"),
        ("tsvector", "'a b'"),
        ("mood", "'calm'"),
        ("small", "3"),
        ("pair", "row(null, null)"),
        ("\"char\"", "'x'"),
        ("name", "'n'"),
        ("mood[]", "'{calm}'"),
        ("int", "null"),
    ];
    let columns: String = (0..).zip(cells).map(|(n, (kind, _))| format!(", c{n} {kind}")).collect();
    let values: String = cells.iter().map(|(_, value)| format!(", {value}")).collect();
    let settings = "-c DateStyle=German -c TimeZone=Asia/Tokyo -c bytea_output=escape -c extra_float_digits=-3";
    let sql = format!(
        r#"create type mood as enum ('calm'); create domain small as int2 check (value < 9);
           create type pair as (a int, b text); create schema "Odd.one";
           create table "Odd.one"."a ""b""" ("the;key" int primary key {columns})"#
    );
    let (server, table) = (server_with(settings, &sql).await, r#""Odd.one"."a ""b""""#);
    let mut follower = Follower::new(server.origin(), table).await;
    server.run(&format!("insert into {table} values (1 {values})")).await;
    let loaded = follower.load("1").await.unwrap();
    assert_eq!(follower.changes().await, [Change::Put(loaded.clone())]);
    let spelled: Vec<_> = loaded.values().skip(1).take(7).map(|value| value.to_string()).collect();
    assert_eq!(spelled[..6], ["-32768", "9223372036854775807", "true", "1.500", "NaN", "0.1"]);

    let mut writer = follower.origin.writer().await.unwrap();
    let (columns, values) =
        ((0..=cells.len() as u16).collect(), loaded.values().map(Value::from).collect());
    writer.begin(Begin::Write).await.unwrap();
    writer
        .write(
            &Write { schema: follower.schema.clone(), action: Action::Put, columns, values },
            false,
        )
        .await
        .unwrap();
    writer.commit(&[RECEIPT]).await.unwrap();
    assert_eq!(follower.changes().await, [Change::Put(loaded)]);
}

#[tokio::test]
async fn a_key_from_a_caller_matches_the_key_in_the_stream() {
    let server = server().await;
    for (n, (kind, stored, asked)) in [
        ("numeric(6,2)", "1.5", "1.500"),
        ("char(6)", "'ab'", "ab "),
        ("uuid", "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'", "A0EEBC999C0B4EF8BB6D6BB9BD380A11"),
        ("bytea", "'\\x0a'", "\\x0A"),
    ]
    .into_iter()
    .enumerate()
    {
        server
            .run(&format!(
                "create table t{n} (k {kind} primary key); insert into t{n} values ({stored})"
            ))
            .await;
        let mut follower = Follower::new(server.origin(), &format!("t{n}")).await;
        assert!(follower.load(asked).await.is_some(), "{kind}");
        server.run(&format!("delete from t{n}")).await;
        assert_eq!(follower.changes().await, [Change::Remove(follower.key(asked))], "{kind}");
    }
}

#[tokio::test]
async fn columns_that_the_stream_leaves_out_are_marked_unknown() {
    let sql = "create table t (id int primary key, v int, big text, twice int generated always as (v * 2) stored);
               alter table t alter big set storage external; insert into t values (1, 1, repeat('x', 9000))";
    let server = server_with("", sql).await;
    let mut follower = Follower::new(server.origin(), "t").await;
    server.run("update t set id = 2, v = 5").await;
    let row = [Some(2), Some(5), None, None].into_iter().map(Value::from).collect();
    let partial = Change::Partial { row, unknown: [2, 3][..].into() };
    assert_eq!(follower.changes().await, [Change::Remove(follower.key("1")), partial]);
}

#[tokio::test]
async fn a_truncation_and_a_huge_transaction_become_resets() {
    let server = server_with("", PAIR).await;
    let mut follower = Follower::new(server.origin(), "t").await;
    server.run("insert into t select n, n from generate_series(1, 100000) n").await;
    assert_eq!(follower.changes().await, [Change::Reset]);
    server.run("truncate t").await;
    assert!(follower.was_outdated().await);
}

#[tokio::test]
async fn partitions_are_followed_through_their_parent() {
    let sql = "create table t (id int primary key, v int) partition by range (id);
               create table low partition of t for values from (0) to (10);
               create table high (v int, id int primary key);
               alter table t attach partition high for values from (10) to (20)";
    let server = server_with("", sql).await;
    let mut follower = Follower::new(server.origin(), "t").await;
    server.run("insert into low values (1, 5); update t set id = 11").await;
    assert_eq!(
        follower.changes().await,
        [put([1, 5]), Change::Remove(follower.key("1")), put([11, 5])]
    );
    for sql in [
        "truncate high",
        "alter table t detach partition low",
        "create table rest partition of t default",
    ] {
        server.run(sql).await;
        assert!(follower.was_outdated().await, "{sql}");
    }
}

#[tokio::test]
async fn what_the_stream_does_not_report_makes_a_table_outdated() {
    let sql = "create type mood as enum ('a'); create table t (id int primary key, v int, m mood)";
    let server = server_with("", sql).await;
    let mut follower = Follower::new(server.origin(), "t").await;
    for (sql, is_outdated) in [
        ("create table unrelated (id int); analyze t", false),
        ("vacuum t", false),
        ("alter table t drop v; alter table t add v int", true),
        ("alter table t rename v to w", true),
        ("alter type mood rename value 'a' to 'b'", true),
        ("alter publication rowhouse drop table t; alter publication rowhouse add table t", true),
        ("alter table t rename to old; create table t (id int primary key)", true),
        (
            "alter schema public rename to gone; create schema public; create table t (id int primary key)",
            true,
        ),
    ] {
        server.run(sql).await;
        assert_eq!(follower.was_outdated().await, is_outdated, "{sql}");
    }
}

#[tokio::test]
async fn a_table_that_cannot_be_followed_is_left_writable() {
    let server = server().await;
    let origin = server.origin();
    origin.claim(CLAIM, false).await.unwrap();
    for (sql, reason) in [
        ("create table t (id int, v int)", "no primary key"),
        ("create unlogged table t (id int primary key, v int)", "not logged"),
        ("create table t (id int primary key deferrable, v int)", "replica identity"),
        (&format!("{PAIR} alter table t replica identity nothing"), "replica identity"),
        (&format!("{PAIR} create table child () inherits (t)"), "inherits"),
    ] {
        server.run(sql).await;
        let refusal = origin.adopt(&TableName::new("public", "t")).await.unwrap_err();
        assert!(refusal.message().contains(reason), "{sql}: {refusal}");
        server.run("insert into t values (1, 1); update t set v = 2; delete from t; drop table t cascade").await;
    }
}

#[tokio::test]
async fn a_table_that_loses_its_key_stays_writable_with_no_node_running() {
    let server = server_with("", &format!("{PAIR} insert into t values (1, 1)")).await;
    drop(Follower::new(server.origin(), "t").await);
    server.run("begin; alter table t drop constraint t_pkey; update t set v = 2; commit").await;
}

#[tokio::test]
async fn a_table_is_not_altered_and_its_owner_can_still_dump_the_database() {
    let sql = format!(
        "create role app login; alter database postgres owner to app; set role app;
         {PAIR} insert into t values (1, 1); reset role"
    );
    let server = server_with("", &sql).await;
    let before = server.postgres.dump("app", &["--table=t"]);
    let _follower = Follower::new(server.origin(), "t").await;
    assert_eq!(server.postgres.dump("app", &["--table=t"]), before);
    assert!(server.postgres.dump("app", &[]).contains("COPY public.t (id, v) FROM stdin;\n1\t1\n"));
}

#[tokio::test]
async fn an_owner_who_is_no_superuser_is_told_each_missing_privilege() {
    let server =
        server_with("", &format!("create role app login; {PAIR} insert into t values (1, 1)"))
            .await;
    let origin = server.origin_as("app");
    for remedy in ["ALTER ROLE app REPLICATION", "GRANT CREATE ON DATABASE postgres TO app"] {
        let refusal = origin.inspect().await.unwrap_err();
        assert!(refusal.message().ends_with(remedy), "{refusal}");
        server.run(remedy).await;
    }
    origin.claim(CLAIM, false).await.unwrap();
    let refusal = origin.adopt(&TableName::new("public", "t")).await.unwrap_err();
    assert!(refusal.message().contains("only its owner"), "{refusal}");

    server.run("alter table t owner to app").await;
    let mut follower = Follower::new(origin, "t").await;
    server.run("revoke select on t from app").await;
    assert!(follower.was_outdated().await);
    server.run("alter table t enable row level security, force row level security").await;
    assert!(
        follower
            .origin
            .adopt(&follower.schema.name)
            .await
            .unwrap_err()
            .message()
            .contains("row security")
    );

    server.run("alter table t drop constraint t_pkey").await;
    follower.read().await;
    server.run("update t set v = 2").await;
}

#[tokio::test]
async fn adoption_waits_for_a_transaction_that_wrote_before_it() {
    let server = server_with("", PAIR).await;
    let origin = server.origin();
    origin.claim(CLAIM, false).await.unwrap();
    server.run("begin; insert into t values (1, 1)").await;
    let name = TableName::new("public", "t");
    let mut adoption = std::pin::pin!(origin.adopt(&name));
    assert!(timeout(A_WHILE, &mut adoption).await.is_err());
    server.run("commit").await;
    adoption.await.unwrap();
}

#[tokio::test]
async fn a_commit_is_held_back_until_snapshots_can_see_it() {
    let server =
        server_with("-c synchronous_standby_names=absent -c synchronous_commit=local", PAIR).await;
    let mut follower = Follower::new(server.origin(), "t").await;
    let waiter = server.postgres.connect().await;
    tokio::spawn(async move {
        waiter.batch_execute("set synchronous_commit = on; insert into t values (1, 1)").await
    });
    follower.stream.ready().await.unwrap();
    assert_eq!(follower.load("1").await, None);

    let mut changes = std::pin::pin!(follower.changes());
    assert!(timeout(A_WHILE, &mut changes).await.is_err());
    server
        .run("select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'SyncRep'")
        .await;
    assert_eq!(changes.await, [put([1, 1])]);
}

#[tokio::test]
async fn a_fresh_batch_includes_a_commit_that_was_not_flushed() {
    let server = server_with("-c wal_writer_delay=10s -c synchronous_commit=off", PAIR).await;
    let mut follower = Follower::new(server.origin(), "t").await;
    server.run("insert into t values (1, 1)").await;
    assert_eq!(follower.changes().await, [put([1, 1])]);
}

#[tokio::test]
async fn a_stream_does_not_resume_after_a_crash_or_a_lost_slot() {
    let server = server_with("", PAIR).await;
    let follower = Follower::new(server.origin(), "t").await;
    server.run("select pg_terminate_backend(active_pid, 5000) from pg_replication_slots").await;
    server.run("select pg_drop_replication_slot(slot_name) from pg_replication_slots").await;
    assert!(!follower.resumes().await);

    let follower = Follower::new(server.origin(), "t").await;
    assert!(follower.resumes().await);
    server.postgres.crash();
    server.postgres.resume();
    assert!(!follower.resumes().await);
}

#[tokio::test]
async fn an_ended_connection_cannot_commit() {
    let server = server_with("", PAIR).await;
    let follower = Follower::new(server.origin(), "t").await;
    let mut writer = follower.inserting(1).await;
    server.origin().end_connection(&writer.connection()).await.unwrap();
    assert_eq!(writer.commit(&[RECEIPT]).await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(follower.load("1").await, None);

    let mut other = follower.origin.writer().await.unwrap();
    server.origin().end_every_writer().await.unwrap();
    assert!(other.begin(Begin::Write).await.is_err());
}

#[tokio::test]
async fn a_server_that_cannot_stream_is_refused_with_the_remedy() {
    let refusal =
        server_with("-c wal_level=replica", "").await.origin().inspect().await.unwrap_err();
    assert!(refusal.message().contains("ALTER SYSTEM SET wal_level = logical"), "{refusal}");
}

#[tokio::test]
async fn system_tables_are_not_served() {
    let server = server().await;
    let refusal = server.origin().describe(&TableName::new("pg_catalog", "pg_authid")).await;
    assert_eq!(refusal.unwrap_err().kind(), ErrorKind::Denied);
}

#[tokio::test]
async fn a_commit_is_not_reported_applied_before_a_synchronous_standby_has_it() {
    let server = server_with("", PAIR).await;
    let origin = server.origin();
    origin.claim(CLAIM, false).await.unwrap();
    let mut writer = origin.writer().await.unwrap();
    writer.begin(Begin::Write).await.unwrap();
    writer.commit(&[RECEIPT]).await.unwrap();
    server.run("alter system set synchronous_standby_names = absent").await;
    server.postgres.crash();
    server.postgres.resume();
    assert!(timeout(A_WHILE, server.origin().resolve(CommitId(1))).await.is_err());
}

#[tokio::test]
async fn a_table_that_loses_its_key_while_it_is_being_adopted_stays_writable() {
    let server = server_with("", &format!("{PAIR} insert into t values (1, 1)")).await;
    let (origin, name) = (server.origin(), TableName::new("public", "t"));
    origin.claim(CLAIM, false).await.unwrap();
    server.run("begin; alter table t drop constraint t_pkey").await;
    let mut adoption = std::pin::pin!(origin.adopt(&name));
    assert!(timeout(A_WHILE, &mut adoption).await.is_err());
    server.run("commit").await;
    assert!(adoption.await.is_err());
    server.run("update t set v = 2").await;
}
