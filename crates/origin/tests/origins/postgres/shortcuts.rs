//! The behaviour of PostgreSQL on which the stream's cheap checks rest.

use rowhouse_origin::conformance::Subject;
use rowhouse_origin::{Action, Coverage, Write};
use rowhouse_types::resolution::DEFINITIONS;
use rowhouse_types::{CommitId, ErrorKind};

use super::{PAIR, Server, server_with};
use crate::Follower;

const TAG: &str = "select pg_logical_emit_message(true, 'rowhouse', '')";

/// How many full checks the server has run.
async fn full_checks(server: &Server) -> i64 {
    let sql = "select sum(calls)::bigint from pg_stat_statements where query ~ 'hashtextextended'";
    server.db.query_one(sql, &[]).await.unwrap().get(0)
}

async fn counting_server(sql: &str) -> Server {
    let settings = "-c shared_preload_libraries=pg_stat_statements -c autovacuum=off";
    server_with(settings, &format!("create extension pg_stat_statements; {sql}")).await
}

#[tokio::test]
async fn the_quick_check_notices_every_change_to_a_followed_table() {
    let sql = "create type mood as enum ('a'); create type pair as (a int); create schema s;
        create table s.t (id int primary key, v int, m mood, p pair) partition by range (id);
        create table s.low partition of s.t for values from (0) to (10); create role guest";
    let server = server_with("", sql).await;
    let mut follower = Follower::new(server.origin(), "s.t").await;
    for change in [
        "alter table s.t alter v type int using v + 1",
        "alter table s.t rename v to w",
        "alter table s.t drop w",
        "create table s.high partition of s.t for values from (10) to (20)",
        "alter table s.t detach partition s.high",
        "alter table s.t attach partition s.high for values from (10) to (20)",
        "grant select (id) on s.t to guest",
        "revoke all on s.t from guest",
        "alter type mood rename value 'a' to 'b'",
        "alter type pair add attribute b int",
        "alter publication rowhouse drop table s.low",
        "alter publication rowhouse set (publish = 'insert')",
        "alter schema s rename to z; alter schema z rename to s",
    ] {
        server.run(change).await;
        let batch = follower.stream.read(&follower.tables, Coverage::Arrived).await.unwrap();
        assert_eq!(batch.outdated.len(), 1, "{change}");
        assert!(follower.was_outdated().await, "{change}");
    }
}

#[tokio::test]
async fn the_size_of_a_commit_tells_whether_it_changed_a_definition() {
    let server = counting_server(&format!("{PAIR} create type mood as enum ('a')")).await;
    let mut follower = Follower::new(server.origin(), DEFINITIONS).await;
    // This is how it is with no superuser.
    server.run("drop function _rowhouse.signal cascade").await;
    for change in [
        "create function f() returns int return 1",
        "revoke execute on function f from public",
        "drop function f",
        "alter type mood rename value 'a' to 'b'",
        "create view v as select",
        "create role guest",
    ] {
        follower.was_outdated().await;
        server.run(&format!("{change}; {TAG}")).await;
        follower.stream.ready().await.unwrap();
        let batch = follower.stream.read(&follower.tables, Coverage::Arrived).await.unwrap();
        assert!(batch.outdated.is_empty() && batch.redefinition.is_some(), "{change}");
    }

    // There are enough of these for some commit records to span two pages of the WAL.
    follower.was_outdated().await;
    let before = full_checks(&server).await;
    for id in 0..1000 {
        server.run(&format!("insert into t values ({id}, 0); {TAG}")).await;
        let batch = follower.stream.read(&follower.tables, Coverage::Rows).await.unwrap();
        assert!(batch.fresh && !batch.xids.is_empty());
    }
    assert_eq!(full_checks(&server).await, before);
}

#[tokio::test]
async fn a_fresh_batch_costs_nothing_when_idle_and_has_an_asynchronous_commit() {
    let server = counting_server(PAIR).await;
    let mut follower = Follower::new(server.origin(), "t").await;
    follower.read().await;
    let before = full_checks(&server).await;
    for _ in 0..5 {
        let batch = follower.read().await;
        assert!(batch.fresh && batch.xids.is_empty());
    }
    assert_eq!(full_checks(&server).await, before);

    server.run("set synchronous_commit = off").await;
    for id in 0..20 {
        server.run(&format!("insert into t values ({id}, 0)")).await;
        assert_eq!(follower.changes().await, [crate::put([id, 0])]);
    }
}

#[tokio::test]
async fn only_a_write_that_can_run_no_code_and_reach_no_published_table_is_beyond_caches() {
    let sql = "create table t (id int primary key, v int);
        create function f() returns int language sql as 'select 1';
        create function g() returns trigger language plpgsql as 'begin return null; end';
        create table journal (id serial primary key, t int references t, at timestamptz default now());
        create table parent (id int primary key);
        alter table t add foreign key (v) references parent on delete cascade;
        create table triggered (); create trigger g after insert on triggered execute function g();
        create table defaulted (n int default f()); create table checked (n int check (n > f()));
        create view viewed as select from journal;
        create table split (n int) partition by list (n); create table part partition of split default";
    let server = server_with("", sql).await;
    let wire = Follower::new(server.origin(), "t").await.origin.wire().unwrap();
    let is_beyond = async |words: &str| {
        let words: Vec<_> = words.split(' ').map(str::to_owned).collect();
        wire.is_beyond_caches(&words).await.unwrap()
    };
    assert!(is_beyond("insert into journal id at values nextval now").await);
    for word in
        "t parent triggered defaulted checked viewed split part f pg_class query_to_xml".split(' ')
    {
        assert!(!is_beyond(&format!("journal {word}")).await, "{word}");
    }
    server.run("create domain d as int check (value > f())").await;
    assert!(!is_beyond("journal").await);
}

#[tokio::test]
async fn every_change_of_definitions_is_signalled_but_for_temporary_objects() {
    let server = counting_server(PAIR).await;
    let mut follower = Follower::new(server.origin(), "t").await;
    for (change, is_signalled) in [
        ("create temp table scratch (id int primary key); drop table scratch", false),
        ("create table other (id int)", true),
        ("grant select on other to public", true),
        ("create index concurrently i on other (id)", true),
        ("drop index concurrently i", true),
        ("drop table other", true),
    ] {
        server.run(change).await;
        let batch = follower.stream.read(&follower.tables, Coverage::Rows).await.unwrap();
        assert_eq!(!batch.xids.is_empty(), is_signalled, "{change}");
    }
}

#[tokio::test]
async fn a_write_that_commits_alone_gives_way_to_a_lock_and_leaves_a_true_receipt() {
    let server = server_with("", PAIR).await;
    let follower = Follower::new(server.origin(), "t").await;
    let write = |action| {
        let (schema, values) = (follower.schema.clone(), vec![1.into(), 2.into()]);
        Write { schema, action, columns: [0, 1][..].into(), values }
    };
    let mut writer = follower.origin.writer().await.unwrap();
    for (id, action, matched, receipt) in [
        (1, Action::Update, 0, None),
        (2, Action::Insert, 1, Some(0)),
        (3, Action::Update, 1, Some(0)),
        (4, Action::Remove, 1, Some(1)),
    ] {
        let outcome = writer.commit_alone(&write(action), CommitId(id)).await.unwrap().unwrap();
        assert_eq!(
            (outcome.0, follower.origin.resolve(CommitId(id)).await),
            (matched, Ok(receipt))
        );
    }
    // The first id has been voided, so its write must not be applied.
    writer.commit_alone(&write(Action::Put), CommitId(1)).await.unwrap().unwrap_err();
    assert!(server.holds("count(*) = 0 from t").await);

    server.run("begin; lock t").await;
    let refusal = writer.commit_alone(&write(Action::Put), CommitId(5)).await.unwrap().unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Unavailable, "{refusal}");
}
