//! Answers that depend on more than the rows: on a setting, on the time, or on another object.

use rowhouse_rig::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_result_is_shared_only_under_settings_that_are_equal_or_harmless() {
    let mut scene = Scene::start(
        "create table doc (id int primary key, tags int[]);
         insert into doc select n, '{1}' from generate_series(1, 5000) n;
         create index on doc using gin (tags)",
    )
    .await;
    let count = "select count(*) from doc where tags @> '{1}'";
    scene.reader.run("set enable_seqscan = off; set gin_fuzzy_search_limit = 10");
    until("the short result is kept", EVENTUALLY, async || {
        let before = scene.origin_reads();
        assert_ne!(scene.reader.text(count), "5000");
        scene.origin_reads() == before
    })
    .await;
    scene.reader.run("reset gin_fuzzy_search_limit");
    assert_eq!(scene.cached(count), "5000");

    scene
        .both("set work_mem = '9MB'; set statement_timeout = '1min'; set application_name = other");
    let before = scene.origin_reads();
    scene.both(count);
    assert_eq!(scene.origin_reads(), before, "harmless settings split the cache");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operator_of_an_extensions_index_is_left_to_the_database() {
    let mut scene = Scene::start(
        "create access method rough type index handler gisthandler;
         create operator family near using rough;
         alter operator family near using rough add operator 15 <-> (point, point) for order by float_ops;
         create table spot (id int primary key, at point)",
    )
    .await;
    scene.cached("select * from spot where id = 1");
    scene.passed_on("select id from spot order by at <-> '(0,0)' limit 1", "may follow a setting");
}

#[tokio::test(flavor = "multi_thread")]
async fn text_that_may_be_read_as_the_time_is_never_kept() {
    let mut scene = Scene::start(
        "create table moment (t timestamptz); create type slot as (at text);
         create table due (id int primary key, v text, at timestamptz, \"end\" date, s slot, clock time);
         insert into due values (1, 'now', now(), now(), row('now'), '10:00')",
    )
    .await;
    scene.cached("select at::date, cast(due.at as date), due.end from due where id = 1");
    for (sql, reason) in [
        ("row(v)::moment from due", "converts a value to moment"),
        ("cast(row(v) as moment) from due", "converts a value to moment"),
        ("(v).timestamptz from due", "depends on the time"),
        ("x.timestamptz from due, lower(v) x", "depends on the time"),
        ("(s).at::timestamptz from due", "depends on the time"),
        ("at::timestamptz from due as d(id, at, other)", "depends on the time"),
        ("case when id = 1 then v end::timestamptz from due", "depends on the time"),
        ("array[concat('[', v, ',)')]::_tstzrange from due", "depends on the time"),
        ("timezone('Europe/Oslo', clock) from due", "depends on today's"),
        (
            "x.t from due, xmltable('/a' passing xmlelement(name a, v) columns t timestamptz path '.') x",
            "TABLEFUNC",
        ),
        (r"'{n\ow}'::timestamptz[] from due", "present time"),
        ("array['due']::_regclass from due", "converts a value to _regclass"),
    ] {
        scene.passed_on(&format!("select {sql}"), reason);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_follows_the_objects_that_spell_it() {
    let mut scene = Scene::start(
        "create table address (street text); create table person (id int primary key, home address);
         insert into person values (1, row('High Street'));
         create type mood as enum ('calm'); create table field (id int primary key, t regtype);
         insert into field values (1, 'mood')",
    )
    .await;
    let person = "select * from person where id = 1";
    scene.cached(person);
    scene.writer.run("alter table address add town text");
    assert_eq!(scene.both(person), "1,(\"High Street\",)");

    let mut shell = scene.cluster.shell();
    assert_eq!(shell.ask("get field 1")["ok"]["t"], "mood");
    scene.passed_on("select * from field where id = 1", "type regtype");
    scene.outside.run("alter type mood rename to feeling");
    assert_eq!(shell.ask("get field 1")["ok"]["t"], "feeling");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_acknowledged_schema_change_is_seen_where_nothing_is_cached() {
    let mut scene = Scene::start(
        "create unlogged table draft (id int primary key); insert into draft values (1);
         create table item (id int primary key, v int); insert into item values (1, 0);
         create view total as select 1 as n",
    )
    .await;
    let mut shell = scene.cluster.shell();
    for n in 0..10 {
        shell.ask("get draft 1");
        scene.writer.run(&format!("alter table draft add c{n} int default 7"));
        assert_eq!(shell.ask("get draft 1")["ok"][format!("c{n}")], 7);
    }

    // A query that has only read until now must wait as a write from its first run as one.
    scene.cached("select * from total");
    scene.writer.run(
        "create function bump() returns int language sql as 'update item set v = v + 1 returning v';
         create or replace view total as select bump() as n",
    );
    assert!(scene.explain("select * from total").contains("may write"));
}
