//! What is answered from sets, what from results, and what is passed on.

use rowhouse_client::Source;
use rowhouse_rig::*;

use super::{JOIN, ONE, TABLES};

#[tokio::test(flavor = "multi_thread")]
async fn variants_of_a_query_share_the_librarys_sets_and_outlive_writes() {
    let mut scene = Scene::start(TABLES).await;
    scene.cached(ONE);
    scene.cached("select * from item where shelf = 1 order by id");
    let held = scene.cluster.sets().await;
    assert_eq!(held, [0, 2]);
    for (sql, answer) in [
        ("SELECT name, i.id FROM public.item i WHERE 1 = i.id", "item 1,1"),
        ("select id from item where shelf = 1 and price > 2 order by price desc limit 1", "7"),
        (
            "select id as n from item where shelf in (1, null) and not (name = 'item 4') order by n",
            "1;7",
        ),
        ("select price from item where id = any ('{1}')", "1.50"),
    ] {
        assert_eq!(scene.cached(sql), answer);
        assert_eq!(scene.explain(sql), "sets,it names sets of public.item; they are held");
    }
    assert_eq!(scene.cluster.sets().await, held);

    scene
        .writer
        .run("update item set name = 'new' where id = 1; update item set shelf = 1 where id = 2");
    let before = scene.origin_reads();
    assert!(scene.both(ONE).contains("new"));
    assert_eq!(scene.both("select * from item where shelf = 1 order by id").split(';').count(), 4);
    assert_eq!(scene.origin_reads(), before);

    // A set that the library has loaded is a hit for the port, on the node that holds it.
    let table = scene.cluster.far_table("item").await;
    scene
        .cluster
        .configure(|config| config.table("item").copies = rowhouse_client::Copies::All)
        .await;
    warm(&table, 5, Source::Node).await;
    let sql = "select * from item where id = 5";
    until("the set is shared", EVENTUALLY, async || scene.explain(sql).ends_with("they are held"))
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_result_is_kept_on_reuse_and_dropped_with_any_table_that_it_read() {
    let mut scene =
        Scene::start(&format!("{TABLES} create table other (id int primary key)")).await;
    for write in ["update shelf set label = 'floor' where id = 0", "delete from item where id = 9"]
    {
        let old = scene.cached(JOIN);
        scene.writer.run(write);
        assert_ne!(scene.both(JOIN), old);
    }
    scene.cached("select count(*) from other");
    scene.cached(JOIN);
    scene.writer.run("insert into other values (1)");
    assert!(scene.explain(JOIN).starts_with("result,its result is held"));

    let once = |n| format!("select count(*) from item where price > {n}");
    scene.cached(&once(0));
    scene.both(&once(1));
    scene.writer.run("do $$ begin end $$");
    assert!(scene.explain(&once(1)).starts_with("result,its result is kept once"));

    let nested = "select id from shelf where exists (select from (table item) i, other where i.shelf = shelf.id and price > 11) order by 1";
    assert_eq!(scene.cached(nested), "2");
    scene.writer.run("truncate other");
    assert_eq!(scene.both(nested), "");

    let queries = scene.cluster.command(&["queries", "--json"]);
    let queries: serde_json::Value = serde_json::from_slice(&queries.stdout).unwrap();
    let shape = "select count (*) from item where price > $int";
    let usage = queries["ok"].as_array().unwrap().iter().find(|it| it["shape"] == shape).unwrap();
    assert!(
        usage["hits"] == 1
            && usage["calls"].as_u64() >= Some(4)
            && usage["saved_micros"].as_u64() > Some(0),
        "{usage}"
    );
    assert!(text(&scene.cluster.command(&["queries"]).stdout).contains("it is not a query"));
}

#[tokio::test(flavor = "multi_thread")]
async fn whatever_could_differ_is_passed_on_and_says_why() {
    let setup = format!(
        "{TABLES} create table heap (v int); create unlogged table loose (id int primary key);
         create materialized view cheap as select * from item; create sequence ticket;
         create table dated (id int primary key, version int, date date, due text); insert into dated values (1, 1, '2020-01-01', 'now');
         create function liar(int) returns int immutable language sql as 'select count(*)::int from heap';
         create operator ### (function = liar, rightarg = int);
         create extension pg_trgm; create type pair as (a int, b int); alter table shelf add pair pair default (1, null);
         create domain past as timestamptz check (value < now());"
    );
    let mut scene = Scene::start(&setup).await;
    scene.cached(ONE);
    scene.cached("select d.version, d.date, date_trunc('month', d.date)::text from dated d");
    scene.cached("select * from shelf where id = 1");
    assert_eq!(scene.cached("select id from shelf where id = 1 and pair is not null"), "");
    scene.cached("select s.age from (select count(*) as age from item) s");
    scene.cached("select at::date, lower(name) from item where id = 1");
    for (sql, reason) in [
        ("select random() from item where id = 1", "it calls random"),
        ("select nextval('ticket') from item where id = 1", "it calls nextval"),
        ("select now() - at from item where id = 1", "it uses the time otherwise than"),
        ("select current_timestamp from item", "it uses the time otherwise than"),
        ("select count(*) from item where at < 'Today'", "could mean the present time"),
        ("select due::timestamp from dated", "converts text to timestamp"),
        ("select at::past from item", "converts a value to past"),
        ("select xmin from item where id = 1", "it uses a system column"),
        ("select * from item tablesample system (50)", "it calls system"),
        ("select * from item where id = 1 for share", "it locks rows"),
        ("select liar(id) from item where id = 1", "it calls liar, which may write"),
        ("select ### id from item", "the operator public.###(NONE,integer)"),
        ("select id from item where name % 'item'", "operator %, which may follow a setting"),
        (
            "select * from heap",
            "public.heap has no primary key; run ALTER TABLE public.heap REPLICA IDENTITY FULL",
        ),
        ("select * from loose", "public.loose is unlogged"),
        ("select * from cheap where id = 1", "public.cheap is not a table"),
        ("select count(*) from pg_class", "is a system or temporary table"),
        ("select 1", "it reads no table"),
    ] {
        scene.passed_on(sql, reason);
    }
    scene.writer.run("insert into heap values (1); update heap set v = 2");

    let long = format!("{ONE} /* {} */", "x".repeat(70_000));
    let deep = format!("select * from item where {}id = 1{}", "(".repeat(3000), ")".repeat(3000));
    let deeper = format!("select * from item where {}id = 1", "(".repeat(60_000));
    assert_eq!([&long, &deep].map(|sql| scene.both(sql)), [(); 2].map(|()| scene.both(ONE)));
    assert_eq!(scene.both(&deeper), "!42601");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_session_gets_answers_in_its_own_settings() {
    let setup = format!(
        "{TABLES} create function skew() returns text language sql as $$ select set_config('bytea_output', 'escape', false) $$;
         alter table item add data bytea default '\\x00ff', add ratio float8 default 0.1::float8 + 0.2;
         create schema west; create table west.item (id int primary key, name text); insert into west.item values (1, 'west');"
    );
    let mut scene = Scene::start(&setup).await;
    let mut answers = vec![scene.cached(ONE)];
    for setting in [
        "set time zone 'Asia/Kolkata'",
        "set datestyle = 'German'",
        "set extra_float_digits = 0",
        "select skew()",
        "set search_path = west, public",
    ] {
        scene.both(setting);
        let answer = scene.cached(ONE);
        assert!(!answers.contains(&answer), "{setting}");
        answers.push(answer);
    }
    for undoing in
        [&["commit"][..], &["rollback to s", "select 1", "commit"], &["select 1/0", "rollback"]]
    {
        ["begin", "savepoint s", "set local search_path = public"]
            .iter()
            .for_each(|sql| drop(scene.both(sql)));
        assert!(scene.cached(ONE).contains("item 1"));
        for sql in undoing {
            scene.both(sql);
            scene.both(ONE);
        }
        assert_eq!(scene.cached(ONE), "1,west");
    }
    scene.both("create temp table item (id int primary key)");
    assert_eq!(scene.reader.text(ONE), "");
    scene.passed_on(ONE, "temporary objects");
    scene.both("discard all");
    assert_eq!(scene.cached(ONE), answers[0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_has_hits_until_it_writes_and_none_at_stricter_levels() {
    let mut scene = Scene::start(TABLES).await;
    let old = scene.cached(ONE);
    scene.both("begin isolation level read committed");
    assert_eq!(scene.cached(ONE), old);
    scene.writer.run("update item set name = 'theirs' where id = 1");
    assert!(scene.cached(ONE).contains("theirs"));
    scene.direct.run("rollback");
    scene.reader.run("update item set name = 'mine' where id = 1");
    assert!(scene.reader.text(ONE).contains("mine") && scene.writer.text(ONE).contains("theirs"));
    scene.passed_on(ONE, "may have written");
    scene.reader.run("rollback");

    for (number, opening) in [
        &["begin isolation level repeatable read"][..],
        &["begin", "set transaction isolation level serializable"],
        &["set default_transaction_isolation = 'repeatable read'", "begin"],
    ]
    .into_iter()
    .enumerate()
    {
        let old = scene.cached(ONE);
        opening.iter().for_each(|sql| drop(scene.both(sql)));
        scene.both(ONE);
        scene.writer.run(&format!("update item set name = '{number}' where id = 1"));
        assert_eq!(scene.both(ONE), old);
        scene.passed_on(ONE, "stricter than READ COMMITTED");
        scene.both("commit");
    }
    ["begin isolation level read committed", ONE, "commit", "begin"]
        .iter()
        .for_each(|sql| drop(scene.both(sql)));
    scene.passed_on(ONE, "stricter than READ COMMITTED");
    scene.both("commit; reset all");
    scene.cached(ONE);
    assert_eq!(
        [scene.both("begin"), scene.both("select 1/0"), scene.both(ONE)],
        ["", "!22012", "!25P02"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_can_turn_the_cache_off_and_is_told_of_a_bad_value() {
    let mut scene = Scene::start(TABLES).await;
    scene.cached(ONE);
    scene.reader.run("set rowhouse.cache = off");
    scene.passed_on(ONE, "rowhouse.cache is off");
    for bad in ["cache = maybe", "max_staleness = 'soon'", "max_staleness = -1", "cash = off"] {
        assert_eq!(scene.reader.text(&format!("set rowhouse.{bad}")), "!22023");
    }
    scene.reader.run("reset rowhouse.cache");
    scene.cached(ONE);
    scene.reader.run("select set_config('rowhouse.max_staleness', 'soon', false)");
    scene.passed_on(ONE, "cannot be read");
}
