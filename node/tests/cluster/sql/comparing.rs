//! The comparing mode, in which PostgreSQL answers every query and the node checks what it would have said.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rowhouse_client::Config;
use rowhouse_rig::wire::{Wire, bare, bind, parse, portal, summary};
use rowhouse_rig::{EVENTUALLY, Node, Scene, text, until};

use super::{JOIN, ONE, TABLES};

const GROUPED: &str = "
    create table box (id int primary key, weight int);
    create table part (id int primary key, box int, weight int);
    insert into box values (1, 0); insert into part values (1, 1, 5), (2, 1, 6);
    create extension pg_surgery;";
const GROUP: &str = "groups.g = { fill = ['box.id'], constraints = ['box.id -> part.box'] }";
const OF_GROUP: &str =
    "select sum(p.weight), max(b.weight) from box b join part p on p.box = b.id where b.id = 1";

fn compared(node: &Node, outcome: &str) -> u64 {
    node.metric(&format!("rowhouse_compared_total{{outcome=\"{outcome}\"}}")) as u64
}

/// A cluster that compares, and whose reader would have had a hit for each of these queries.
async fn comparing(queries: &[&str]) -> Scene {
    let mut scene = Scene::start(&format!("{TABLES} {GROUPED}")).await;
    let client = scene.cluster.client().await;
    client.apply(&Config::parse(&format!("compare = true\n{GROUP}")).unwrap()).await.unwrap();
    let is_on = async || scene.cluster.nodes[1].metric("rowhouse_comparing") == 1.0;
    until("the reader's node compares", EVENTUALLY, is_on).await;
    for sql in queries {
        let would_hit = async || {
            let before = (scene.origin_reads(), compared(&scene.cluster.nodes[1], "same"));
            scene.both(sql);
            assert_eq!(scene.origin_reads(), before.0 + 1, "{sql} was not passed on");
            compared(&scene.cluster.nodes[1], "same") > before.1
        };
        until(sql, EVENTUALLY, would_hit).await;
    }
    scene
}

/// Takes a row away with nothing in the change stream, which leaves the cache with a wrong entry.
fn lose_first_row(scene: &mut Scene, table: &str) {
    scene.outside.run(&format!("select heap_force_kill('{table}', array['(0,1)'::tid])"));
}

/// Each write is soon undone, so that looking at the answer again could not explain a mismatch.
fn write_until(port: u16, is_over: &AtomicBool) {
    let mut writer = Wire::connect(port, "postgres");
    while !is_over.load(Relaxed) {
        for step in [1, -1] {
            writer.run(&format!("update item set price = price + {step} where id = 1"));
            writer.run(&format!("update part set weight = weight + {step} where id = 1"));
        }
        writer.run("insert into item values (10, 1, 'new', null, 1)");
        writer.run("delete from item where id = 10");
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn traffic_with_writes_from_inside_and_outside_shows_no_difference() {
    let queries = [ONE, JOIN, OF_GROUP, "select id, price from item where shelf = 1"];
    let mut scene = comparing(&queries).await;
    let (is_over, nodes) = (&AtomicBool::new(false), &scene.cluster.nodes);
    let (inside, outside) = (nodes[0].sql_port(), scene.cluster.db.server().port());
    for (port, is_racy) in [(inside, false), (outside, true)] {
        is_over.store(false, Relaxed);
        let (same, explained) = (compared(&nodes[1], "same"), compared(&nodes[1], "explained"));
        let deadline = std::time::Instant::now() + 3 * EVENTUALLY;
        std::thread::scope(|scope| {
            scope.spawn(move || write_until(port, is_over));
            while std::time::Instant::now() < deadline && !is_over.load(Relaxed) {
                queries.iter().cycle().take(200).for_each(|sql| scene.reader.run(sql));
                let has_raced = !is_racy || compared(&nodes[1], "explained") >= explained + 30;
                is_over.store(has_raced && compared(&nodes[1], "same") > same + 1000, Relaxed);
            }
            assert!(is_over.swap(true, Relaxed), "too few answers were compared");
        });
    }
    let report = scene.cluster.client().await.queries().await.unwrap();
    let passed_on = report.iter().map(|it| it.compared).sum::<u64>();
    let judged = || {
        let outcomes = ["same", "reordered", "explained", "undecided", "different"];
        outcomes.map(|outcome| compared(&nodes[1], outcome)).iter().sum::<u64>()
    };
    until("every comparison is judged", EVENTUALLY, async || judged() == passed_on).await;
    assert_eq!(compared(&nodes[1], "different"), 0, "{}", nodes[1].log());
    assert!(report.iter().all(|it| it.hits == 0), "{report:?}");
    assert!(nodes[1].metric("rowhouse_would_save_seconds_total") > 0.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_corrupted_set_result_or_group_is_reported_and_never_served() {
    let mut scene = comparing(&[ONE, JOIN, OF_GROUP]).await;
    ["item", "part"].into_iter().for_each(|table| lose_first_row(&mut scene, table));
    for (sql, count) in [(ONE, 1), (JOIN, 2)] {
        scene.both(sql);
        let is_reported = async || compared(&scene.cluster.nodes[1], "different") == count;
        until(sql, EVENTUALLY, is_reported).await;
    }
    // A write to another row of the table explains nothing.
    scene.writer.run("update item set name = 'other' where id = 2");
    assert_eq!(scene.both(ONE), "");
    until("it is reported again", EVENTUALLY, async || {
        compared(&scene.cluster.nodes[1], "different") == 3
    })
    .await;

    let doctor = scene.cluster.command(&["doctor"]);
    let report = text(&doctor.stdout);
    assert_eq!(doctor.status.code(), Some(1), "{report}");
    for words in [
        "fault: 3 of the",
        "`select * from item where id = $int`",
        "PostgreSQL gave 0 rows, and memory had 1",
        "PostgreSQL gave other values",
    ] {
        assert!(report.contains(words), "{words}: {report}");
    }
    assert!(text(&scene.cluster.command(&["queries"]).stdout).contains("2 different"));
    assert!(scene.cluster.nodes[1].log().contains("differs from the origin's"));

    // Only the node that holds a group's value can judge its answers, and that may be either.
    assert_eq!([scene.reader.text(OF_GROUP), scene.writer.text(OF_GROUP)], ["6,0"; 2]);
    let client = scene.cluster.client().await;
    until("the group's answer is reported", EVENTUALLY, async || {
        let report = client.queries().await.unwrap();
        report.iter().any(|it| it.shape.contains("box") && it.differences > 0)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_session_can_compare_while_others_get_hits() {
    let mut scene = Scene::start(&format!("{TABLES} {GROUPED}")).await;
    let sql = "select 9 / (count(*) - 8) from item where id > $1";
    let mut frames = vec![parse("", sql, &[])];
    frames.extend(portal(&bind("", &["0"])).into_iter().chain([bare(b'S')]));
    assert_eq!(summary(&scene.hit(&frames)), "9");

    let mut session = Wire::connect(scene.cluster.nodes[1].sql_port(), "app");
    assert_eq!(session.text("set rowhouse.cache = maybe"), "!22023");
    session.run("set rowhouse.cache = compare");
    let is_compared = async || {
        let before = scene.origin_reads();
        assert_eq!(summary(&session.ask(&frames)), "9");
        assert_eq!(scene.origin_reads(), before + 1);
        compared(&scene.cluster.nodes[1], "same") > 0
    };
    until("the session compares", EVENTUALLY, is_compared).await;
    assert_eq!(summary(&scene.hit(&frames)), "9");

    // An error that a hit would have hidden is a difference too.
    lose_first_row(&mut scene, "item");
    assert_eq!(summary(&session.ask(&frames)), "!22012");
    let is_reported = async || compared(&scene.cluster.nodes[1], "different") == 1;
    until("the error is reported", EVENTUALLY, is_reported).await;
}
