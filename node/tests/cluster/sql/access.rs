//! A role never gets from the cache what PostgreSQL would deny it.

use rowhouse_rig::wire::Wire;
use rowhouse_rig::*;

use super::{JOIN, ONE, TABLES};

const DENIED: &str = "!42501";

#[tokio::test(flavor = "multi_thread")]
async fn a_privilege_that_is_taken_away_is_gone_at_once() {
    let mut scene = Scene::start(&format!(
        "{TABLES} create role guest; create role readers; grant select on item, shelf to readers"
    ))
    .await;
    scene.cached(ONE);
    scene.cached(JOIN);
    scene.both("set role guest");
    // From version 16, each grant of a role says for itself whether it is inherited.
    let disinherit = match scene.outside.text("show server_version_num").parse().unwrap() {
        ..160_000u32 => "alter role guest noinherit",
        _ => "revoke inherit option for readers from guest",
    };
    for (grant, revoke, refusal) in [
        ("grant select on item, shelf to guest", "revoke select on item from guest", DENIED),
        ("grant readers to guest", "revoke readers from guest", DENIED),
        ("grant readers to guest", disinherit, DENIED),
        ("alter role guest superuser", "alter role guest nosuperuser", DENIED),
        ("alter table item owner to guest", "alter table item owner to postgres", DENIED),
        ("grant select on item to guest", "revoke usage on schema public from public", "!42P01"),
    ] {
        scene.writer.run(grant);
        scene.cached(ONE);
        scene.cached(JOIN);
        scene.writer.run(revoke);
        assert_eq!([scene.both(ONE), scene.both(JOIN)], [refusal; 2], "{revoke}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hidden_change_of_role_and_a_revoked_function_are_noticed() {
    let setup = format!(
        "{TABLES} create role constraints; create role guest; grant select on item to guest;
         create view demote as select set_config('role', 'constraints', false);"
    );
    let mut scene = Scene::start(&setup).await;
    for demotion in ["set role constraints", "select * from demote"] {
        scene.cached(ONE);
        scene.both(demotion);
        assert_eq!(scene.both(ONE), DENIED);
        scene.both("reset role");
    }
    scene.both("set role guest");
    scene.cached("select md5(name) from item order by id");
    scene.writer.run("revoke execute on function md5(text) from public");
    assert_eq!(scene.both("select md5(name) from item order by id"), DENIED);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_gets_only_its_columns_and_its_rows() {
    let mut scene = Scene::start(&format!(
        "{TABLES} create role guest; grant select (id, name) on item to guest"
    ))
    .await;
    scene.cached(ONE);
    scene.both("set role guest");
    let allowed = "select name from item where id = 1";
    scene.cached(allowed);
    for sql in [
        ONE,
        "select price from item where id = 1",
        "select name from item where id = 1 and price > 0",
        "select i from item i",
    ] {
        (0..4).for_each(|_| assert_eq!(scene.both(sql), DENIED));
    }
    scene.writer.run("alter table item enable row level security; create policy odd on item using (id = current_setting('my.id')::int)");
    for (id, answer) in [(1, "item 1"), (2, "")] {
        scene.both(&format!("set my.id = {id}"));
        assert_eq!(scene.cached(allowed), answer);
    }
    scene.writer.run("alter table item disable row level security");
    scene.cached(allowed);
    scene.outside.run("revoke select (name) on item from guest");
    until("the revocation shows", STALENESS, async || scene.reader.text(allowed) == DENIED).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_search_path_cannot_forge_who_a_session_is() {
    let setup = format!(
        "{TABLES} create role guest login; create schema own authorization guest;
         create function own.current_schemas(bool) returns name[] language sql as $$ select '{{public}}'::name[] $$;
         create function own.current_setting(text) returns text language sql as $$ select 'forged' $$;
         create table own.item (id int primary key); grant select on own.item to guest;"
    );
    let mut scene = Scene::start(&setup).await;
    scene.cached(ONE);
    let mut guest = Wire::connect(scene.cluster.nodes[1].sql_port(), "guest");
    guest.run("set search_path = own, pg_catalog, public");
    for _ in 0..10 {
        assert_eq!(
            [guest.text(ONE), guest.text("select * from public.item where id = 1")],
            ["", DENIED]
        );
    }
}
