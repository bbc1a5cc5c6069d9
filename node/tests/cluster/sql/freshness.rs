//! Promises 1 and 2 at the SQL port: for rows, and for what names mean.

use nix::sys::signal::Signal;
use rowhouse_client::Source;
use rowhouse_rig::wire::{Wire, bare, bind, parse, portal};
use rowhouse_rig::*;
use rowhouse_sql::wire::Frame;

use super::{JOIN, ONE, TABLES};

#[tokio::test(flavor = "multi_thread")]
async fn every_way_to_commit_is_acknowledged_only_once_every_holder_has_it() {
    let setup = format!(
        "{TABLES} create function bump() returns int language sql as 'update item set shelf = shelf + 1 where id = 1 returning 1';
         create view bumping as select bump();
         create procedure bump_and_fail() language plpgsql as 'begin perform bump(); commit; raise exception ''no''; end';
         create domain bumped as int check (bump() = 1); create schema far;
         create function bump(int) returns int language sql as 'select bump()';
         create operator far.@@@ (function = bump, rightarg = int);
         create table sale (id serial primary key);
         create function on_sale() returns trigger language plpgsql as 'begin perform bump(); return null; end';
         create trigger on_sale after insert on sale for each row execute function on_sale();"
    );
    let mut scene = Scene::start(&setup).await;
    let (update, query) = ("update item set shelf = shelf + 1 where id = 1", Frame::query);
    let extended = |sql| [&[parse("", sql, &[])][..], &portal(&bind("", &[]))].concat();
    let data = Frame::new(b'd', |out| out.extend(b"77\n"));
    // Each with the reply, and its number among those with that tag, that shows the commit.
    let ways = [
        (vec![query(update)], b'C', 1),
        ([extended(update), vec![bare(b'S')]].concat(), b'Z', 1),
        (vec![query("begin"), query(update), query("commit and chain")], b'C', 3),
        (vec![query(&format!("begin; {update}; commit; select 1/0"))], b'C', 3),
        (
            [extended("begin"), extended(update), extended("end"), vec![bare(b'H')]].concat(),
            b'C',
            3,
        ),
        (vec![query("select bump()")], b'C', 1),
        (vec![query("select * from bumping")], b'C', 1),
        (vec![query(&format!("with w as ({update} returning 1) select * from w"))], b'C', 1),
        (vec![query("select 1::bumped")], b'C', 1),
        (vec![query("select operator(far.@@@) 1")], b'C', 1),
        (vec![query("call bump_and_fail()")], b'E', 1),
        (vec![query(&format!("prepare p as {update}")), query("execute p")], b'C', 2),
        (vec![query("insert into sale default values")], b'C', 1),
        (vec![query("copy sale from stdin"), data, bare(b'c')], b'C', 1),
    ];
    for (shelf, (frames, tag, count)) in (2..).zip(ways) {
        // A near cache that is frozen confirms nothing, so a write that waits for it finds it awake.
        let mut shell = scene.cluster.shell();
        until("the row is near", EVENTUALLY, async || shell.ask("get item 1")["source"] == "near")
            .await;
        scene.cached(ONE);
        let mut writer = Wire::connect(scene.cluster.nodes[0].sql_port(), "postgres");
        shell.process.signal(Signal::SIGSTOP);
        writer.send(&frames);
        let acknowledgement =
            std::thread::spawn(move || (0..count).for_each(|_| drop(writer.until(tag))));
        let is_committed =
            async || scene.outside.text("select shelf from item where id = 1") == shelf.to_string();
        until("the write commits", EVENTUALLY, is_committed).await;
        std::thread::sleep(std::time::Duration::from_millis(50));
        assert!(!acknowledgement.is_finished(), "acknowledged too soon: {frames:?}");
        shell.process.signal(Signal::SIGCONT);
        acknowledgement.join().unwrap();
        assert_eq!(shell.ask("get item 1")["ok"]["shelf"], shelf, "{frames:?}");
        scene.both(ONE);
        shell.send("quit");
        shell.process.0.wait().unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_librarys_writes_and_outside_ones_are_seen() {
    let mut scene = Scene::start(TABLES).await;
    let table = scene.cluster.table("item").await;
    for price in 0..10 {
        scene.cached(ONE);
        scene.cached(JOIN);
        warm(&table, 1, Source::Near).await;
        table
            .update(rowhouse_client::Record::new().set("id", 1).set("price", price))
            .await
            .unwrap();
        scene.both(ONE);
        scene.both(JOIN);
    }
    scene.cached(JOIN);
    scene.outside.run("delete from shelf where id = 0");
    until("the outside write shows", STALENESS, async || !scene.reader.text(JOIN).contains("low"))
        .await;

    scene.reader.run("set rowhouse.max_staleness = 0");
    scene.cached(ONE);
    for price in 0..30 {
        scene.outside.run(&format!("update item set price = {price} where id = 1"));
        scene.both(ONE);
    }
    scene.outside.run("alter table item rename name to title");
    scene.both(ONE);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_advisory_lock_guards_a_read_and_its_write() {
    let mut scene = Scene::start(TABLES).await;
    let read = "select shelf from item where id = 1";
    scene.cached(read);
    std::thread::scope(|scope| {
        for wire in [&mut scene.reader, &mut scene.writer] {
            scope.spawn(move || {
                for _ in 0..30 {
                    ["begin", "select pg_advisory_xact_lock(7)"]
                        .iter()
                        .for_each(|sql| wire.run(sql));
                    let next = wire.text(read).parse::<i64>().unwrap() + 1;
                    wire.run(&format!("update item set shelf = {next} where id = 1; commit"));
                }
            });
        }
    });
    assert_eq!(scene.both(read), "61");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listener_that_is_told_of_a_change_reads_it() {
    let mut scene = Scene::start(TABLES).await;
    scene.reader.run("listen news");
    for price in 0..20 {
        scene.cached(ONE);
        scene
            .outside
            .run(&format!("update item set price = {price} where id = 1; notify news, 'item'"));
        assert!(scene.reader.until(b'A')[0].body().ends_with(b"news\0item\0"));
        scene.both(ONE);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_to_what_names_mean_is_seen() {
    let setup = format!(
        "{TABLES} create type mood as enum ('ok'); alter table item add mood mood default 'ok'"
    );
    let mut scene = Scene::start(&setup).await;
    scene.both("set search_path = first, public");
    let lower = "select lower(name) from item where id = 1";
    for (sql, change) in [
        (ONE, "alter table item add extra int default 7"),
        (ONE, "alter table item alter price type numeric using price + 1"),
        (ONE, "alter type mood rename value 'ok' to 'fine'"),
        (
            JOIN,
            "alter table shelf rename to old; create table shelf (id int primary key, label text)",
        ),
        (
            lower,
            "create function public.lower(varchar) returns text language sql as 'select 1::text'; alter table item alter name type varchar",
        ),
        (
            "select to_tsvector('english', name) from item where id = 1",
            "alter text search configuration english drop mapping for asciiword",
        ),
        (ONE, "create schema first; create table first.item (id int primary key)"),
        (ONE, "alter schema first rename to last"),
        (ONE, "create table heir () inherits (item); insert into heir (id) values (1)"),
    ] {
        let old = scene.cached(sql);
        scene.writer.run(change);
        assert_ne!(scene.both(sql), old, "{change}");
    }
    let sql = "select * from old where id = 1";
    scene.cached(sql);
    scene.outside.run("create schema first; create view first.old as select 1 as id");
    until("the view shows", STALENESS, async || scene.reader.text(sql) == "1").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_quorum_sql_still_reads_and_writes() {
    let mut scene = Scene::start(TABLES).await;
    scene.cached(ONE);
    scene.cached(JOIN);
    scene.cluster.nodes[0].kill();
    scene.reader.run("update item set name = 'new', price = 100 where id = 1");
    assert!(scene.both(ONE).contains("new"));
    scene.both(JOIN);
    scene.passed_on(ONE, "no lease");
}
