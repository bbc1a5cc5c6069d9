//! Migrations through the SQL port, which the publication must not make fail.

use rowhouse_rig::wire::{bare, bind, execute, parse, summary};
use rowhouse_rig::*;

use super::{GUEST, ONE, is_published};

const DROP: &str = "alter table item drop constraint item_pkey";
const UPDATE: &str = "update item set v = v || '+'";
const ADD: &str = "alter table item add primary key (id)";

/// Runs a migration of a table that is cached, and sees that it is cached again afterwards.
#[track_caller]
fn migrate(scene: &mut Scene, migration: impl FnOnce(&mut wire::Wire)) {
    let before = scene.cached(ONE);
    migration(&mut scene.writer);
    assert_eq!(scene.both(ONE), before + "+");
    scene.cached(ONE);
    assert_eq!(scene.outside.text("select count(*) from pg_locks where classid = 1919907689"), "0");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_can_be_replaced_however_the_migration_is_sent() {
    let mut scene = Scene::start_as("guest", GUEST).await;
    scene.writer.run("set role guest");
    let all = format!("{DROP}; {UPDATE}; {ADD}");
    for statements in [
        vec!["begin", "alter table item add w int", DROP, UPDATE, ADD, "commit"],
        vec![DROP, UPDATE, ADD],
        vec![&format!("begin isolation level serializable; select pg_sleep(1); {all}; commit")],
        vec![&format!(
            "do $$ begin execute format('alter table %I drop id', 'item'); {UPDATE}; \
            alter table item add id serial primary key; end $$"
        )],
        vec!["begin", DROP, "rollback", UPDATE],
        vec!["set search_path = ''", &format!("set search_path = public; {all}")],
        vec![
            "begin",
            "set transaction isolation level serializable; alter table item drop w",
            UPDATE,
            "commit",
        ],
    ] {
        migrate(&mut scene, |writer| statements.iter().for_each(|sql| writer.run(sql)));
    }
    migrate(&mut scene, |writer| {
        let steps = ["select 1", DROP, UPDATE, ADD];
        let steps = steps
            .iter()
            .flat_map(|sql| [parse("", sql, &[]), bind("", &[]).frame(), execute("", 0)]);
        assert_eq!(summary(&writer.ask(&steps.chain([bare(b'S')]).collect::<Vec<_>>())), "1");
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn what_postgresql_refuses_of_a_published_table_works_through_the_port() {
    let mut scene = Scene::start_as("guest", GUEST).await;
    let version: u32 = scene.outside.text("show server_version_num").parse().unwrap();
    let mut migrations = vec![
        "alter table item set unlogged; alter table item set logged".to_owned(),
        format!(
            "alter table item replica identity nothing; {UPDATE}; alter table item replica identity default"
        ),
    ];
    let kinds = [(170_000, "stored"), (180_000, "virtual")];
    for (_, kind) in kinds.into_iter().filter(|(since, _)| version >= *since) {
        migrations.push(format!("alter table item add {kind} int generated always as (id) {kind}"));
        migrations.push(format!("alter table item alter {kind} set expression as (id + 1)"));
    }
    for migration in migrations {
        scene.cached("select * from item where id = 1");
        scene.writer.run(&migration);
        scene.both("select * from item where id = 1");
    }
    scene.cached("select * from item where id = 1");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_migration_that_cannot_get_its_lock_in_time_fails_as_it_would_without_rowhouse() {
    let mut scene = Scene::start_as("guest", GUEST).await;
    scene.cached(ONE);
    scene.outside.run("begin; lock item in share update exclusive mode");
    scene.writer.run("set lock_timeout = '50ms'");
    assert_eq!(scene.writer.text(DROP), "!55P03");
    scene.outside.run("rollback");
    migrate(&mut scene, |writer| {
        writer.run(&format!("reset lock_timeout; {DROP}; {UPDATE}; {ADD}"))
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn only_an_owner_can_release_a_table_and_doctor_says_how() {
    let mut scene = Scene::start_as("guest", &format!("{GUEST} create role ann login")).await;
    scene.cached(ONE);
    let port = scene.cluster.db.server().port();
    wire::Wire::connect(port, "ann").run("select _rowhouse.release('{item}')");
    assert_eq!(scene.outside.text(&is_published("item")), "t");

    let report = text(&scene.cluster.command(&["doctor"]).stdout);
    assert!(
        report.contains("DROP DATABASE") && report.contains("SELECT _rowhouse.release("),
        "{report}"
    );
    let mut owner = wire::Wire::connect(port, "guest");
    for sql in ["select _rowhouse.release('{item}')", "begin", DROP, UPDATE, ADD, "commit"] {
        owner.run(sql);
    }
}
