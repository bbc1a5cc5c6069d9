//! Groups through the SQL port.

use std::time::{Duration, Instant};

use rowhouse_rig::wire::{Wire, bare, bind, parse, portal};
use rowhouse_rig::*;
use rowhouse_sql::wire::Frame;

use super::{GROUP, MUSIC, configure, filled, seconds_of};

/// Each is about artist 1, and `#` makes a new shape of it each time.
const JOINS: [&str; 12] = [
    "select title as a#, count(*), sum(seconds), avg(price) from album join track using (album_id) where artist_id = 1 group by title order by 1",
    "select r.name a#, t.* from artist r, album a, track t where r.artist_id = 1 and a.artist_id = r.artist_id and t.album_id = a.album_id order by track_id",
    "select * from artist a# natural join album natural join track natural left join genre where artist_id = 1 order by track_id desc limit 4 offset 1",
    "select distinct label a# from genre g right join track t on t.genre_id = g.genre_id inner join album a on a.album_id = t.album_id where a.artist_id = 1 order by 1 nulls first",
    "select label, min(seconds), max(price) a# from (album cross join track) left outer join genre using (genre_id) where album.album_id = track.album_id and artist_id in (1) group by 1 having count(*) > 0 order by 2",
    "select round(avg(seconds * price), 2) a#, coalesce(sum(seconds) / 60, 0), count(distinct genre_id) from album join track using (album_id) where artist_id = 1",
    "select track_id a#, label from track left join genre using (genre_id) where album_id = 31 order by 1",
    "select title a# from artist join album using (artist_id) where name = 'artist 1' and title like 'al%' order by title",
    "select title, label a# from track join album using (album_id) join genre using (genre_id) where track_id = 61",
    "select count(*) a# from album left join track on track.album_id = album.album_id and seconds > 9999 where artist_id = 1 and track_id is null",
    "select sum(price) a# from track where album_id = 1",
    "select a.title a#, count(t.track_id) from public.album a left join track t on t.album_id = a.album_id where a.artist_id = 1 group by a.album_id order by a.album_id",
];

/// Statements of any role that have read one of the tables.
fn table_reads(scene: &mut Scene) -> String {
    scene.outside.text(
        r#"select sum(calls) from pg_stat_statements where query ~* '^select.*(from|join) \(?("?public"?\.)?"?(artist|album|track|genre|medium)\M'"#,
    )
}

/// A node passes a query on once it has waited this long for a mark, or longer for another node.
const PATIENCE: Duration = Duration::from_millis(250);

/// Checks a query's answer, and says whether it read nothing from the origin. It may miss only if it
/// took so long that the node could have given up waiting, as it does when the machine stalls.
fn is_hit_unless_held_up(scene: &mut Scene, sql: &str, is_extended: bool) -> bool {
    let messages = match is_extended {
        true => [&[parse("", sql, &[])][..], &portal(&bind("", &[])), &[bare(b'S')]].concat(),
        false => vec![Frame::query(sql)],
    };
    let (began, before) = (Instant::now(), table_reads(scene));
    let (got, took) = (scene.reader.ask(&messages), began.elapsed());
    let is_hit = table_reads(scene) == before;
    assert!(is_hit || took >= PATIENCE, "{sql} missed in {took:?}: {}", scene.explain(sql));
    assert_eq!(got, scene.direct.ask(&messages), "{sql}");
    is_hit
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_that_were_never_asked_before_read_nothing_from_the_origin_on_any_node() {
    let mut scene = Scene::start(MUSIC).await;
    scene.cluster.add(&[]).await;
    let (client, mut shapes) = (configure(&scene.cluster, GROUP).await, 0);
    let ports: Vec<_> = scene.cluster.nodes.iter().map(Node::sql_port).collect();
    scene.both("select name from artist where artist_id = 1");
    filled(&client, 1).await;
    for &port in &ports {
        scene.reader = Wire::connect(port, "app");
        let is_ready = async || scene.explain(&JOINS[2].replace('#', "")).starts_with("group,");
        until("the node has heard of the group's tables", EVENTUALLY, is_ready).await;
    }
    for write in [
        "",
        "update album set artist_id = 1 where album_id = 7",
        "begin; update track set album_id = 9 where track_id = 121; insert into track values (500, 31, 9, 1, 5, 0.1); commit",
        "update album set artist_id = 2 where album_id = 7; update track set price = price + 1",
    ] {
        scene.writer.run(write);
        filled(&client, 1).await;
        for &port in &ports {
            scene.reader = Wire::connect(port, "app");
            for join in JOINS {
                until("a join is not held up", EVENTUALLY, async || {
                    shapes += 1;
                    let sql = join.replace('#', &shapes.to_string());
                    is_hit_unless_held_up(&mut scene, &sql, shapes % 5 == 0)
                })
                .await;
            }
        }
    }
    let group = filled(&client, 1).await;
    assert_eq!((group.rows, &*group.hottest[0].value), (1 + 2 + 6 + 5, "1"), "{group:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn explain_shows_the_probes_and_a_mixed_plan_loads_only_what_is_missing() {
    let mut scene = Scene::start(MUSIC).await;
    let client = configure(&scene.cluster, GROUP).await;
    let cold = scene.explain(&seconds_of(2));
    assert!(
        cold.starts_with("origin,") && cold.contains("artist.artist_id = 2 is not filled"),
        "{cold}"
    );
    assert_eq!(filled(&client, 0).await.rows, 0, "an explanation has started a fill");

    scene.both(&seconds_of(2));
    filled(&client, 1).await;
    let warm = scene.explain(&seconds_of(2));
    let steps = "artist.artist_id = 2 is in group catalog; entry point: album by (artist_id); anchored: track by (album_id)";
    assert!(warm.starts_with("group,") && warm.ends_with(steps), "{warm}");

    let beyond = "select format, count(*) from album join track using (album_id) join medium using (medium_id) where artist_id = 2 group by 1";
    scene.cached("select * from medium where medium_id = 5");
    let mixed = scene.explain(beyond);
    assert!(
        mixed.starts_with("mixed,") && mixed.ends_with("not held: medium by (medium_id)"),
        "{mixed}"
    );
    assert_eq!(scene.cached(beyond), "tape,6");
    assert!(scene.explain(beyond).starts_with("group,"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_gives_postgresqls_own_errors_and_nothing_that_it_would_deny() {
    let setup = format!(
        "{MUSIC} create role guest; grant select on album to guest; grant select (track_id, seconds) on track to guest"
    );
    let mut scene = Scene::start(&setup).await;
    let client = configure(&scene.cluster, GROUP).await;
    scene.both(&seconds_of(1));
    filled(&client, 1).await;

    let ungrouped =
        "select title, count(*) from album join track using (album_id) where artist_id = 1";
    let extended =
        [&[parse("", ungrouped, &[])][..], &portal(&bind("", &[])), &[bare(b'S')]].concat();
    for begin in ["", "begin"] {
        scene.both(begin);
        assert_eq!(scene.both(ungrouped), "!42803");
        scene.both(&seconds_of(1));
        scene.both(&format!("rollback; {begin}"));
        scene.same(&extended);
        scene.both(&seconds_of(1));
        scene.both("rollback");
    }
    assert_eq!(
        scene.both("select sum(seconds / (album_id - 1)) from track where album_id = 1"),
        "!22012"
    );
    let hidden = "select sum(1 / (album_id - 1)) from track where album_id = 1 having count(*) > 9";
    assert_eq!(scene.both(hidden), "!22012");

    scene.both("set role guest");
    let natural = "select seconds from album natural join track where artist_id = 1";
    (0..3).for_each(|_| assert_eq!(scene.both(natural), "!42501"));
    scene.writer.run("grant select on track to guest");
    scene.cached(&seconds_of(1));
    scene.writer.run("revoke execute on function sum(int) from public");
    (0..3).for_each(|_| assert_eq!(scene.both(&seconds_of(1)), "!42501"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_column_that_is_no_longer_unique_is_no_entry_point() {
    let mut scene = Scene::start(MUSIC).await;
    configure(&scene.cluster, GROUP).await;
    let by_name =
        "select count(*) from artist join album using (artist_id) where name = 'artist 1'";
    scene.cached(&seconds_of(1));
    assert_eq!(scene.cached(by_name), "2");
    scene.writer.run("alter table artist drop constraint artist_name_key; update artist set name = 'artist 1' where artist_id = 2");
    scene.cached(&seconds_of(1));
    assert_eq!(scene.cached(by_name), "4");
}

#[tokio::test(flavor = "multi_thread")]
async fn what_postgresql_spells_otherwise_or_refuses_is_left_to_it() {
    let mut scene = Scene::start(
        "create table a (id int primary key, k numeric(10, 2), doc json);
         create table b (k numeric primary key);
         insert into a values (1, 1.5, '{}'); insert into b values (1.5)",
    )
    .await;
    let group = "[groups.all]\nfill = ['a.id']\ntables.b.whole = true";
    let client = configure(&scene.cluster, group).await;
    scene.both("select id, doc from a where id = 1 order by 1");
    scene.both("select id from a where id = 2");
    filled(&client, 2).await;
    for sql in [
        "select sum(k) from a join b using (k) where id = 1",
        "select id, doc from a where id = 1 order by 2",
        "select id from a where id = any(array['1'])",
        "select nowhere.a.id from a where id = 1",
        "select round(1.5) / 0 from a where id = 2",
        "select coalesce(1, id) / 0 from a where id = 2",
        "select count(*) from a where id = 2 having count(k) + 0 + 0 > 0 and 10 / count(k) > 1",
    ] {
        scene.both(sql);
        scene.both(sql);
        let answered = client.query(sql, &[]).await;
        assert!(answered.is_err() || sql.contains("using"), "{sql}: {answered:?}");
    }
}
