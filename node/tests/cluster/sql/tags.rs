//! The statement that the port adds to a transaction: the client never sees it, and it never hides
//! a change.

use nix::sys::signal::Signal;
use rowhouse_rig::wire::{Wire, bare, bind, parse, portal};
use rowhouse_rig::*;
use rowhouse_sql::wire::Frame;

use super::{ONE, TABLES};

const UPDATE: &str = "update item set name = 'same' where id = 1 returning id, name";

/// How many tags PostgreSQL has run for the reader.
fn tags(scene: &mut Scene) -> u64 {
    let sql = "select coalesce(sum(calls), 0) from pg_stat_statements
               where userid <> 'postgres'::regrole and query ~ 'xact_id_if_assigned'";
    scene.outside.text(sql).parse().unwrap()
}

/// Repeats a write for long enough that the reader keeps its tag prepared.
fn make_routine(scene: &mut Scene, sql: &str) {
    scene.cached(ONE);
    let before = tags(scene);
    (0..60).for_each(|_| drop(scene.both(sql)));
    assert!(tags(scene) > before, "{sql} is not tagged");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tagged_write_gets_the_replies_that_postgresql_gives() {
    let setup = format!(
        "{TABLES} create table part (id int primary key, item int references item deferrable initially deferred);
         create function noisy() returns int language plpgsql immutable as $$ begin raise notice 'planned'; return 1; end $$;
         create function late() returns trigger language plpgsql as $$ begin raise notice 'late'; return null; end $$;
         create constraint trigger late after update on shelf deferrable initially deferred for each row execute function late();
         create function text_of_it() returns text language sql as 'select current_query()';"
    );
    let mut scene = Scene::start(&setup).await;
    let extended = |sql| [&[parse("", sql, &[])][..], &portal(&bind("", &[]))].concat();
    for is_routine in [false, true] {
        for sql in [
            UPDATE,
            "update item set shelf = noisy() where id = 1",
            "update shelf set label = label",
            "delete from item where id = 100",
            "insert into item (id) values (1)",
            "insert into part values (1, 100) returning id",
            "update item set missing = 1",
            "update item set shelf = $1",
            "select text_of_it() /* as it was written */ ;",
        ] {
            if is_routine {
                make_routine(&mut scene, UPDATE);
            }
            scene.both(sql);
            // A simple query leaves no unnamed statement.
            scene.same(&[bind("", &[]).frame(), bare(b'S')]);
            scene.same(&[extended(sql), vec![bare(b'S')]].concat());
            scene.same(&[portal(&bind("", &[])).to_vec(), vec![bare(b'S')]].concat());
            for commit in
                [vec![Frame::query("commit")], [extended("end"), vec![bare(b'S')]].concat()]
            {
                let run = |session: &mut Wire| {
                    let steps = [&[Frame::query("begin")][..], &[Frame::query(sql)], &commit];
                    steps.map(|frames| session.ask(frames))
                };
                assert_eq!(run(&mut scene.reader), run(&mut scene.direct), "{sql}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tag_that_is_kept_prepared_is_neither_seen_nor_missed() {
    let mut scene = Scene::start(TABLES).await;
    let forget = "create function forget() returns void language plpgsql as $$ begin execute 'deallocate all'; end $$";
    for sql in [
        "select name from pg_prepared_statements",
        "deallocate all",
        "discard all",
        "do $$ begin execute 'deallocate all'; end $$",
        "vacuum item",
        "select 1/0",
    ] {
        make_routine(&mut scene, UPDATE);
        scene.both(sql);
        assert_eq!(scene.both(UPDATE), "1,same", "after {sql}");
    }
    make_routine(&mut scene, UPDATE);
    scene.outside.run(forget);
    assert_eq!(scene.both("select forget()"), "");
    scene.writer.run("comment on function forget is 'the cluster now knows of it'");
    make_routine(&mut scene, "select forget()");
    assert_eq!(scene.both(UPDATE), "1,same");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_that_may_not_emit_messages_can_still_write() {
    let setup = format!("{TABLES} create role guest; grant all on item to guest");
    let mut scene = Scene::start(&setup).await;
    scene.both("set role guest");
    make_routine(&mut scene, UPDATE);
    scene.writer.run(
        "do $$ begin execute (select string_agg(format('revoke execute on function %s from public',
            oid::regprocedure), ';') from pg_proc where proname = 'pg_logical_emit_message'); end $$",
    );
    scene.cached(ONE);
    scene.reader.run("update item set name = 'new' where id = 1");
    assert!(scene.both(ONE).contains("new"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_uses_one_transaction_id_and_a_function_that_only_reads_waits_for_nobody() {
    let setup = format!(
        "{ITEMS} create function twice(n int) returns int language plpgsql as 'begin return 2 * n; end'"
    );
    let db = Database::postgres().await;
    db.run("alter system set autovacuum = off").await;
    db.run("select pg_reload_conf()").await;
    let cluster = Cluster::with_long_leases(db, 2, &setup).await;
    let mut session = Wire::connect(cluster.nodes[1].sql_port(), "postgres");
    let next_id = "select pg_snapshot_xmax(pg_current_snapshot())::text::bigint";
    until("writes are tagged", EVENTUALLY, async || {
        let before = cluster.db.int(next_id).await;
        (0..20).for_each(|_| session.run("update item set v = v + 1 where id = 1"));
        session.run("select twice(1)");
        let explanation = session.text("explain rowhouse select v from item where id = 1");
        explanation.starts_with("sets") && cluster.db.int(next_id).await == before + 20
    })
    .await;
    // Nothing can be confirmed now, and leases outlast the session's patience.
    cluster.nodes[0].signal(Signal::SIGSTOP);
    assert_eq!(session.text("select twice(2)"), "4");
    for sql in ["begin", "select twice(3)", "commit", "select set_config('TimeZone', 'UTC', false)"]
    {
        session.run(sql);
    }
}

/// With no superuser there are no event triggers, so each way of noticing a change is tried.
#[tokio::test(flavor = "multi_thread")]
async fn a_plain_write_is_acknowledged_with_whatever_it_changed_outside_the_stream() {
    for role in ["postgres", "owner"] {
        let db = Database::postgres().await;
        db.run(
            "create role owner login replication; create role guest login;
             grant create on database postgres to owner; grant create on schema public to owner;
             set role owner;
             create table event (id int primary key) partition by range (id);
             create table event_0 partition of event for values from (0) to (10);
             create table journal (command text);
             create function obey() returns trigger language plpgsql as 'begin execute new.command; return null; end';
             create trigger obey after insert on journal for each row execute function obey();
             grant select on event to guest; reset role",
        )
        .await;
        let mut node = Node::new(&[&format!("--origin={}", db.server().url_for(role))]);
        node.start().await;
        let [mut writer, mut reader] =
            ["owner", "guest"].map(|it| Wire::connect(node.sql_port(), it));
        let (count, hits) =
            ("select count(*) from event", r#"rowhouse_reads_total{port="sql",source="memory"}"#);
        let cache = async |reader: &mut Wire| {
            until("the count is a hit", EVENTUALLY, async || {
                let before = node.metric(hits);
                reader.run(count);
                node.metric(hits) > before
            })
            .await
        };

        for n in 1..=5 {
            cache(&mut reader).await;
            let (from, to) = (10 * n, 10 * n + 10);
            db.run(&format!("set role owner; create table event_{n} partition of event for values from ({from}) to ({to}); reset role")).await;
            writer.run(&format!("insert into event values ({from})"));
            assert_eq!(reader.text(count), n.to_string(), "in a partition that was made outside");
        }
        writer.run("create schema near; grant usage on schema near to guest");
        reader.run("set search_path = near, public");
        for _ in 0..5 {
            cache(&mut reader).await;
            db.run("set role owner; create table near.event (id int); grant select on near.event to guest; reset role").await;
            writer.run("insert into near.event values (1)");
            assert_eq!(
                reader.text(count),
                "1",
                "in a table that was made outside, and hides another"
            );
            writer.run("drop table near.event");
        }
        reader.run("reset search_path");
        for setting in ["on", "off"] {
            writer.run(&format!("set synchronous_commit = {setting}"));
            cache(&mut reader).await;
            writer.run("insert into journal values ('create schema guest; create view guest.event as select; grant usage on schema guest to guest')");
            assert_eq!(reader.text(count), "!42501", "after a trigger has hidden the table");
            writer.run("insert into journal values ('drop schema guest cascade')");
            cache(&mut reader).await;
            writer.run("insert into journal values ('revoke select on event from guest')");
            assert_eq!(reader.text(count), "!42501", "after a trigger has revoked the right");
            writer.run("insert into journal values ('grant select on event to guest')");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_function_that_finds_anothers_row_waits_for_it() {
    let setup = format!(
        "{TABLES} create function find_or_make(n int) returns void language sql
            as 'insert into item (id) values (n) on conflict do nothing';
         create function outer_call(n int) returns void language sql as 'select find_or_make(n)'"
    );
    let mut scene = Scene::start(&setup).await;
    for id in 100..120 {
        let query = format!("select id from item where id = {id}");
        scene.cached(&query);
        // This reaches the stream only when something else flushes it.
        scene
            .outside
            .run(&format!("set synchronous_commit = off; insert into item (id) values ({id})"));
        scene.writer.run(&format!("select {}({id})", ["find_or_make", "outer_call"][id % 2]));
        assert_eq!(scene.reader.text(&query), id.to_string());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sessions_that_start_alike_are_asked_for_their_settings_once() {
    let setup = format!(
        "{TABLES} create schema far; create table far.item (id int primary key); insert into far.item values (1)"
    );
    let mut scene = Scene::start(&setup).await;
    let port = scene.cluster.nodes[1].sql_port();
    let request = |zone: &str| {
        let mut session = Wire::connect(port, "app");
        session.run(&format!("select set_config('TimeZone', '{zone}', false)"));
        session.text(ONE)
    };
    let statements = "select sum(calls) from pg_stat_statements
                      where userid = 'app'::regrole and query !~ 'set_config'";
    for (zone, time) in [("UTC", "10:00:00+00"), ("Asia/Tokyo", "19:00:00+09")] {
        until("a request runs only its own SET", EVENTUALLY, async || {
            let before = scene.outside.text(statements);
            assert!(request(zone).contains(time), "{zone}");
            scene.outside.text(statements) == before
        })
        .await;
    }
    scene.writer.run("alter role app set search_path = far");
    assert_eq!(request("UTC"), "1");
    scene.outside.run("alter role app reset search_path");
    until("an outside change shows", STALENESS, async || request("UTC").contains("item 1")).await;
}
