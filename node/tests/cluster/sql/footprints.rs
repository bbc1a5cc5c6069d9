//! What the port adds to the `footprint` crate: asking in a client's session, custom settings, the
//! origin's clock, and limits. A read is a hit only by PostgreSQL's own count.

use rowhouse_rig::wire::{Wire, bare, bind, parse, portal, summary};
use rowhouse_rig::{EVENTUALLY, Scene, until};
use rowhouse_sql::wire::Frame;

use super::TABLES;

const OWN_ITEMS: &str = "select string_agg(id::text, ' ' order by id) from item";
const POLICY: &str = "
    create role member; create role judge in role member; grant select on item, shelf to member;
    alter table item enable row level security;
    create policy own on item using (shelf = current_setting('app.shelf')::int)";

/// Checks that a query is a hit at once, and that it is right.
#[track_caller]
fn still_cached(scene: &mut Scene, sql: &str) -> String {
    let (before, answer) = (scene.origin_reads(), scene.both(sql));
    assert_eq!(scene.origin_reads(), before, "{sql} was passed on");
    answer
}

async fn with_policy() -> Scene {
    let mut scene = Scene::start(&format!("{TABLES} {POLICY}")).await;
    scene.reader.run("set role member");
    scene.direct.run("set role judge");
    scene
}

#[tokio::test(flavor = "multi_thread")]
async fn a_result_outlives_the_writes_that_do_not_touch_it() {
    let mut scene = Scene::start(TABLES).await;
    let sql =
        "select label, sum(price) from item join shelf s on s.id = shelf where s.id = 1 group by 1";
    let explanation =
        "public.shelf (id, label) where id = 1\npublic.item (shelf, price) where shelf = shelf.id";
    scene.cached(sql);
    assert!(scene.explain(sql).ends_with(explanation), "{}", scene.explain(sql));
    scene.writer.run("update item set name = 'other'; update item set price = 0 where shelf = 2");
    assert_eq!(still_cached(&mut scene, sql), "mid,18.00");
    scene.writer.run("update item set shelf = 1 where id = 3");
    assert_eq!(scene.both(sql), "mid,22.50");
    assert_eq!(still_cached(&mut scene, sql), "mid,22.50");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenant_that_each_transaction_sets_gets_its_own_rows_with_no_probe() {
    let mut scene = with_policy().await;
    let probes = "select sum(calls) from pg_stat_statements where query ~ '^select pg_catalog.current_setting'";
    let shelves = [("1", "1 4 7"), ("2", "2 5 8")];
    for (shelf, items) in shelves {
        scene.both(&format!("set app.shelf = {shelf}"));
        assert_eq!(scene.cached(OWN_ITEMS), items);
    }
    for (shelf, items) in shelves {
        for set in [
            format!("set local app.shelf = {shelf}"),
            format!("select pg_catalog.set_config('app.shelf', '{shelf}', true)"),
        ] {
            // The settings are asked for again now and then, so some transaction must do without.
            let needs_no_probe = async || {
                let before = scene.outside.text(probes);
                assert_eq!(["begin", &set].map(|sql| scene.both(sql).starts_with('!')), [false; 2]);
                assert_eq!(still_cached(&mut scene, OWN_ITEMS), items);
                scene.both("commit");
                scene.outside.text(probes) == before
            };
            until("the assignment is followed", EVENTUALLY, needs_no_probe).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenant_is_forgotten_wherever_postgresql_forgets_it() {
    let mut scene = with_policy().await;
    for shelf in [0, 1, 2] {
        scene.both(&format!("set app.shelf = {shelf}"));
        scene.cached(OWN_ITEMS);
    }
    for script in [
        "begin|set local app.shelf = 1|?|commit|?",
        "begin|set app.shelf = 1|?|rollback|?",
        "begin|savepoint s|set local app.shelf = 0|?|rollback to s|?|commit|?",
        "begin|set app.shelf = 0|set local app.shelf = 1|?|commit and chain|?|commit|?",
        "set local app.shelf = 2|?|select set_config('app.shelf', '1', true)|?",
        "begin|set app.shelf = 2|select 1 / 0|commit|?",
        "select set_config('app.shelf', '1', false), set_config('app.', '', false)|?",
        "do $$ begin perform set_config('app.shelf', '2', false); end $$|?|reset app.shelf|?",
    ] {
        script
            .split('|')
            .for_each(|step| drop(scene.both(if step == "?" { OWN_ITEMS } else { step })));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_to_who_may_see_what_drops_the_results_of_views_and_policies() {
    let mut scene = with_policy().await;
    scene.writer.run("create view every as select * from item; grant select on every to member");
    let through_view = "select count(*) from every";
    scene.both("set app.shelf = 1");
    for (change, sql, answer) in [
        ("alter policy own on item using (id < 3)", OWN_ITEMS, "1 2"),
        ("alter view every set (security_invoker)", through_view, "2"),
        ("alter role member bypassrls; alter role judge bypassrls", through_view, "9"),
        ("revoke select on item from member", through_view, "!42501"),
    ] {
        scene.cached(sql);
        scene.writer.run(change);
        assert_eq!(scene.both(sql), answer, "after {change}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_question_that_fails_leaves_the_clients_transaction_as_it_was() {
    let function = "create function two() returns int language sql as 'select 1; select 2'";
    let mut scene = with_policy().await;
    scene.writer.run(function);
    scene.cached("select count(*) from shelf");
    // A query that may write ends the hits of its transaction, so each has one of its own.
    let is_refused = async || {
        for sql in [
            "begin",
            "set local lock_timeout = '7s'",
            "select two() from shelf",
            "show lock_timeout",
            "show debug_print_rewritten",
            "commit",
        ] {
            assert!(!scene.both(sql).contains('!'), "{sql}");
        }
        std::fs::read_to_string(scene.cluster.db.server().log_path())
            .unwrap()
            .contains("lateral (select 1; select 2")
    };

    until("the body is tried", EVENTUALLY, is_refused).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_result_is_served_until_now_passes_a_row_but_a_transaction_keeps_its_own_now() {
    let mut scene = Scene::start(TABLES).await;
    let sql = "select count(*) from item where at > now()";
    assert_eq!(scene.cached(sql), "0");
    let mut early = Wire::connect(scene.cluster.nodes[1].sql_port(), "app");
    early.run("begin");
    scene.writer.run("update item set at = clock_timestamp() + interval '1 s' where id = 1");
    (0..3).for_each(|_| scene.reader.run(sql));
    scene.outside.run("select pg_sleep_until(max(at)) from item");
    assert_eq!(scene.both(sql), "0");
    assert_eq!(scene.cached(sql), "0");
    assert_eq!(early.text(sql), "1");
    assert_eq!(scene.both(sql), "0");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_time_from_the_callers_clock_is_a_hit_though_it_never_repeats() {
    let mut scene =
        Scene::start(&format!("{TABLES} update item set at = '2024-05-01 10:05Z' where id = 1"))
            .await;
    let frames = |time: &str| {
        let parse = parse("", "select md5(name) from item where shelf = $1 and at > $2", &[]);
        [&[parse][..], &portal(&bind("", &["1", &format!("2024-05-01 {time}+00")])), &[bare(b'S')]]
            .concat()
    };
    let mut micros = 0;
    let is_hit = async || {
        micros += 1;
        let before = scene.origin_reads();
        scene.same(&frames(&format!("10:01:00.{micros:06}")));
        scene.origin_reads() == before
    };
    until("a new time is a hit", EVENTUALLY, is_hit).await;
    let rows = ["10:04:59", "10:05:00", "10:00:00", "09:59:59"]
        .map(|time| summary(&scene.same(&frames(time))).len());
    assert_eq!(rows, [32, 0, 32, 98]);
}

#[tokio::test(flavor = "multi_thread")]
async fn past_its_limits_a_footprint_gets_coarser_and_the_answer_stays_right() {
    let large = "create table large (id int primary key, kind int, v int);
                 insert into large select n, n % 2, n from generate_series(1, 50000) n; analyze";
    let mut scene = Scene::start(large).await;
    let list = (1..=1500).map(|id| id.to_string()).collect::<Vec<_>>().join(", ");
    let queries = [
        "select sum(v) from large where kind = 1".to_owned(),
        format!("select md5(sum(v)::text) from large where id in ({list})"),
        "select sum(b.v) from large a join large b on b.id = a.v where a.id < 1500".to_owned(),
    ];
    for write in ["update large set v = v + 2 where id = 1", "update large set v = v + 2"] {
        let before = queries.each_ref().map(|sql| scene.cached(sql));
        scene.writer.run(write);
        assert!(queries.iter().zip(before).all(|(sql, before)| scene.both(sql) != before));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_that_is_asked_once_loads_nothing_and_results_stay_within_the_memory() {
    let mut scene = Scene::start(TABLES).await;
    scene.cluster.add(&["--memory=1MiB"]).await;
    let node = &scene.cluster.nodes[2];
    scene.reader = Wire::connect(node.sql_port(), "app");
    let query = |n| {
        Frame::query(&format!("select repeat(name, 1000), {n} from item where id = 1 + {n} % 9"))
    };
    let metrics = || {
        ["footprint_loads_total", "result_bytes"].map(|it| node.metric(&format!("rowhouse_{it}")))
    };
    (0..500).for_each(|n| drop(scene.reader.ask(&[query(n)])));
    assert_eq!(metrics(), [0.0; 2]);
    let is_full = async || {
        (0..500)
            .for_each(|n| assert_eq!(scene.reader.ask(&[query(n)]), scene.direct.ask(&[query(n)])));
        assert!(metrics()[1] <= f64::from(1 << 20));
        metrics()[1] > f64::from(1 << 19)
    };
    until("results fill the memory", EVENTUALLY, is_full).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_with_no_key_is_cached_once_it_has_a_replica_identity() {
    let mut scene = Scene::start(
        "create table link (a int, b int); insert into link values (1, 1), (1, 1), (2, 2)",
    )
    .await;
    let sql = "select count(*) from link where a = 1";
    let remedy = "ALTER TABLE public.link REPLICA IDENTITY FULL";
    scene.passed_on(sql, remedy);
    let report = scene.cluster.command(&["queries", "--json"]);
    assert!(rowhouse_rig::text(&report.stdout).contains(remedy), "{report:?}");
    scene.writer.run(remedy);
    assert_eq!(scene.cached(sql), "2");
    scene.writer.run("delete from link where a = 2");
    assert_eq!(still_cached(&mut scene, sql), "2");
    scene.writer.run("delete from link where ctid = '(0,1)'");
    assert_eq!(scene.both(sql), "1");
    let error = scene.cluster.table("link").await.get(1).await.unwrap_err();
    assert!(error.message().contains("has no primary key"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_setting_that_a_trigger_changes_is_noticed_and_other_writes_need_no_full_query() {
    let trigger = "
        create function note() returns trigger language plpgsql as
            $$ begin perform set_config(split_part(new.label, '=', 1), split_part(new.label, '=', 2), false); return null; end $$;
        create trigger note after update on shelf for each row execute function note()";
    let mut scene = with_policy().await;
    scene.writer.run(&format!("{trigger}; grant update on item, shelf to member"));
    let sql = "select max(at) from item";
    scene.both("set app.shelf = 1");
    let full_queries =
        "select sum(calls) from pg_stat_statements where query ~ '^select current_user'";
    let needs_none = async || {
        scene.cached(sql);
        let before = scene.outside.text(full_queries);
        scene.reader.run("update item set price = 1");
        still_cached(&mut scene, sql);
        scene.outside.text(full_queries) == before
    };
    until("a digest is enough", EVENTUALLY, needs_none).await;
    for (setting, answer) in [
        ("timezone=Asia/Tokyo", "2024-05-01 19:00:00+09"),
        ("app.shelf=7", "NULL"),
        ("row_security=off", "!42501"),
    ] {
        scene.cached(sql);
        scene.both(&format!("update shelf set label = '{setting}' where id = 0"));
        assert_eq!(scene.both(sql), answer);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenant_that_a_pipelines_error_undoes_is_given_no_other_tenants_rows() {
    let mut scene = with_policy().await;
    let run = |sql: &str| [&[parse("", sql, &[])][..], &portal(&bind("", &[]))].concat();
    let own_items = [run(OWN_ITEMS), vec![bare(b'S')]].concat();
    let failing = "select 1 / (id - id) from shelf";
    scene.both("set app.shelf = 1");
    scene.hit(&own_items);
    for _ in 0..5 {
        scene.both("select pg_catalog.set_config('app.shelf', '1', false)");
        scene.same(
            &[run("set app.shelf = 2"), run(failing), vec![bare(b'S')], own_items.clone()].concat(),
        );
    }
    scene.both("set app.shelf = 2");
    assert_eq!(summary(&scene.hit(&own_items)), "2 5 8");
}

#[tokio::test(flavor = "multi_thread")]
async fn in_a_failed_transaction_a_statement_gets_the_error_of_its_own_message() {
    let mut scene = Scene::start(TABLES).await;
    scene.same(&[parse("early", "select name from item where id = $1", &[]), bare(b'S')]);
    // The statement's description is outdated by this, and would have to be asked for again.
    scene.writer.run("create table other (id int primary key)");
    scene.cached("select name from item where id = 1");
    for sql in ["begin", "select 1 / 0"] {
        scene.both(sql);
    }
    let replies = scene.same(&[&portal(&bind("early", &["1"]))[..], &[bare(b'S')]].concat());
    assert_eq!(summary(&replies), "!25P02");
}

#[tokio::test(flavor = "multi_thread")]
async fn what_orms_write_is_a_hit_whatever_its_values() {
    let mut scene = Scene::start(TABLES).await;
    assert_eq!(scene.cached("select count(*) from item where name like '%buy-now%'"), "0");
    for ids in ["1, 2, 3", "4, 5, 6, 7"] {
        let rank = format!("case when id in ({ids}) then 0 else 1 end");
        let sql = format!(
            "select {rank}, count(*) from item where shelf = 1 group by {rank} order by {rank}"
        );
        scene.cached(&sql);
        assert!(scene.explain(&sql).ends_with("where shelf = 1"), "{}", scene.explain(&sql));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn long_lists_of_alternatives_take_little_memory() {
    let mut scene = Scene::start(TABLES).await;
    let any = |column| (0..2000).map(|n| format!("{column}={n}")).collect::<Vec<_>>().join(" or ");
    scene.cached("select md5(name) from item");
    let peak = |scene: &Scene| scene.cluster.nodes[1].running().memory("VmHWM");
    let before = peak(&scene);
    scene.cached(&format!(
        "select md5(name) from item where ({}) and ({})",
        any("id"),
        any("shelf")
    ));
    assert!(peak(&scene) - before < 100 << 20, "it has grown from {before} to {}", peak(&scene));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_was_refused_is_cached_again_once_it_is_mended() {
    let table = |name| {
        format!(
            "create table {name} (a int not null, b int not null); insert into {name} values (1, 2);
             alter table {name} replica identity full;"
        )
    };
    let tables = [table("named"), table("hidden")].concat();
    let mut scene = Scene::start(&format!("{tables} create view shown as table hidden")).await;
    for (name, sql) in [("named", "select b from named"), ("hidden", "select b from shown")] {
        scene.cached(sql);
        scene.writer.run(&format!("alter table {name} replica identity default"));
        let client = scene.cluster.client().await;
        until("the table is refused", EVENTUALLY, async || {
            let tables = client.status().await.unwrap().tables;
            let table = tables.iter().find(|it| it.name.ends_with(name));
            let reason = table.and_then(|it| it.uncached.as_ref());
            reason.is_some_and(|it| it.contains("has no primary key"))
        })
        .await;
        scene.both(sql);
        scene.writer.run(&format!("alter table {name} replica identity full"));
        assert_eq!(scene.cached(sql), "2");
    }
}
