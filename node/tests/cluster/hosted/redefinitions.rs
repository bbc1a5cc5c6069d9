//! A change of definitions drops the results that depend on it, and no others.

use rowhouse_rig::*;

use super::{GUEST, ONE};

const OBJECTS: &str = "
    create function bump(n int) returns int language sql stable as 'select n + 1';
    create view inner_view as select id, bump(id) as n from item;
    create view outer_view as select sum(n) from inner_view;
    create function through_text() returns bigint language sql stable as 'select sum from outer_view';
    create type mood as enum ('calm', 'cross');
    create view moods as select id, 'calm'::mood as m from item where id = 1;
    create type shade as enum ('dark'); create type pair as (s shade, n int);
    create view pairs as select id, '(dark,1)'::pair as p from item where id = 1;
    create schema early; alter role app set search_path = early, public;";

const QUERIES: [&str; 6] = [
    ONE,
    "select count(*) from item",
    "table outer_view",
    "select through_text()",
    "table moods",
    "table pairs",
];

async fn scene() -> Scene {
    let mut scene = Scene::start(&format!("{GUEST} {OBJECTS}")).await;
    scene.direct.run("set search_path = early, public");
    scene
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_result_does_not_use_can_change_and_it_stays() {
    let mut scene = scene().await;
    let log = scene.cluster.nodes[0].log().len();
    for change in [
        "create table scratch (id serial primary key); create index on scratch (id)",
        "alter table scratch add n int; create policy p on scratch using (true)",
        "create view other as table item; create materialized view totals as select count(*) from item",
        "create or replace view other as select * from item where id > 0",
        "create function f() returns int language sql as 'select 1'; create type colour as enum ('red')",
        "create schema elsewhere; create role newcomer; grant select on scratch to newcomer",
        "create temporary view fleeting as select 1",
        "drop table scratch; drop view other; drop function f; drop schema elsewhere; drop role newcomer",
    ] {
        let answers = QUERIES.map(|query| scene.cached(query));
        scene.writer.run(change);
        // A miss would go to the origin, but so would a read on a machine too busy to renew its lease.
        let explained = QUERIES.map(|query| scene.explain(query));
        assert!(explained.iter().all(|it| it.contains(" held")), "after {change}: {explained:?}");
        assert_eq!(QUERIES.map(|query| scene.both(query)), answers);
    }
    assert!(!scene.cluster.nodes[0].log()[log..].contains("has changed"));
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_result_uses_at_any_depth_drops_it() {
    let mut scene = scene().await;
    let mut last = QUERIES.map(|query| scene.cached(query));
    for change in [
        "create or replace function bump(n int) returns int language sql stable as 'select n + 2'",
        "create or replace view inner_view as select id, bump(id) * 2 as n from item",
        "alter type mood rename value 'calm' to 'still'",
        "alter type shade rename value 'dark' to 'light'",
        "create view early.outer_view as select 7::bigint as sum from item where id = 1",
        "create table early.item (id int primary key, v text)",
        "create function early.through_text() returns int language sql stable as 'select max(id) from public.item'",
        "alter schema early rename to late",
        "alter schema late rename to early",
        "drop table early.item",
    ] {
        scene.writer.run(change);
        let answers = QUERIES.map(|query| scene.both(query));
        assert_ne!(answers, last, "{change}");
        last = QUERIES.map(|query| scene.cached(query));
    }

    // This one is in no batch of the stream, and one node is away when it is reported.
    scene.cluster.nodes[1].signal(nix::sys::signal::Signal::SIGSTOP);
    scene.outside.run("drop function early.through_text");
    scene.writer.run("do $$ begin end $$");
    scene.cluster.nodes[1].signal(nix::sys::signal::Signal::SIGCONT);
    assert_ne!(QUERIES.map(|query| scene.cached(query)), last);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_schema_that_is_opened_to_a_role_drops_every_result() {
    let mut scene = Scene::start(&format!("{GUEST} create schema tenant")).await;
    scene.cached("select count(*) from item");
    assert!(scene.explain("select count(*) from item").contains("its result is held"));
    scene.writer.run("grant usage on schema tenant to public");
    assert!(!scene.explain("select count(*) from item").contains("its result is held"));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_implicit_cast_concerns_only_queries_that_could_have_its_type() {
    let cast = "create type outline as (corners int);
        create function corners(outline) returns int[] language plpgsql as 'begin return array[$1.corners]; end';
        create cast (outline as int[]) with function corners as implicit;
        create table shape (id int primary key, o outline); insert into shape values (1, row(3))";
    let mut scene = Scene::start(&format!("{GUEST} {cast}")).await;
    scene.cached(ONE);
    assert!(scene.explain(ONE).starts_with("sets,"), "{}", scene.explain(ONE));
    scene.passed_on("select array_fill(id, o) from shape", "corners");
}
