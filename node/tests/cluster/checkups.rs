//! `doctor`, `verify`, the metrics and the files that use them.

use std::io::Write;
use std::process::{Command, Stdio};

use rowhouse_client::{Config, Source};
use rowhouse_rig::*;
use rowhouse_scratch::Postgres;

const GROUP: &str = "groups.g = { fill = ['item.v'], tables.item.columns = ['v'] }";

fn outcome(output: std::process::Output) -> (Option<i32>, String) {
    (output.status.code(), text(&[output.stdout, output.stderr].concat()))
}

#[tokio::test(flavor = "multi_thread")]
async fn doctor_lists_every_problem_of_an_origin_and_its_remedies_work() {
    let server = Postgres::start_with("-c wal_level=replica");
    let setup = "create role app login; create unlogged table \"odd; name\" (id int primary key); create table heap (n int)";
    server.connect().await.batch_execute(setup).await.unwrap();
    let doctor = || {
        outcome(
            rowhouse(&["doctor", "--json", "--origin", &server.url_for("app")]).output().unwrap(),
        )
    };
    let (code, report) = doctor();
    let findings = serde_json::from_str::<serde_json::Value>(&report).unwrap()["ok"]
        .as_array()
        .unwrap()
        .clone();
    assert_eq!(
        (code, findings.iter().filter(|it| it["is_fault"] == true).count()),
        (Some(1), 3),
        "{report}"
    );

    let client = server.connect().await;
    for remedy in
        findings.iter().map(|finding| finding["remedy"].as_str().unwrap().replace("...", "n"))
    {
        client
            .batch_execute(
                remedy.strip_prefix("run ").expect(&remedy).split(", then").next().unwrap(),
            )
            .await
            .expect(&remedy);
    }
    // The server's own flags outrank ALTER SYSTEM.
    let left = doctor().1;
    assert!(
        left.contains("wal_level") && !left.contains("role app") && !left.contains("is not cached"),
        "{left}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn doctor_finds_a_dead_node_and_promtool_takes_the_metrics() {
    let mut cluster = Cluster::start(Database::postgres().await, 3, ITEMS).await;
    let client = cluster.client().await;
    client.apply(&Config::parse(GROUP).unwrap()).await.unwrap();
    let items = cluster.far_table("item").await;
    warm(&items, 1, Source::Node).await;
    items.update(item(1, 1)).await.unwrap();
    let total = |name| cluster.nodes.iter().map(|node| node.metric(name)).sum::<f64>();
    assert!(
        total(r#"rowhouse_reads_total{port="library",source="memory"}"#) == 1.0
            && total("rowhouse_feed") == 1.0
    );
    assert!(
        total("rowhouse_slot_retained_bytes") > 0.0
            && total("rowhouse_commit_seconds_count") == 1.0
    );

    let pages: Vec<_> = cluster
        .nodes
        .iter()
        .map(|node| node.http("/metrics").split_once("\r\n\r\n").unwrap().1.to_owned())
        .collect();
    for page in &pages {
        let mut promtool = Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(Stdio::piped())
            .spawn()
            .expect("ops/test installs promtool");
        promtool.stdin.take().unwrap().write_all(page.as_bytes()).unwrap();
        assert!(promtool.wait().unwrap().success(), "{page}");
    }
    let users = concat!(
        include_str!("../../../ops/monitoring/alerts.yml"),
        include_str!("../../../ops/monitoring/dashboard.json")
    );
    for name in users
        .split(|c: char| !c.is_ascii_lowercase() && c != '_')
        .filter(|word| word.starts_with("rowhouse_"))
    {
        assert!(
            pages
                .iter()
                .flat_map(|page| page.lines())
                .any(|line| line.split([' ', '{']).next() == Some(name)),
            "{name}"
        );
    }

    assert_eq!(outcome(cluster.command(&["doctor"])).0, Some(0));
    cluster.nodes[2].kill();
    let remedy = format!("run rowhouse leave {}", cluster.nodes[2].address);
    let is_found = async || matches!(outcome(cluster.command(&["doctor"])), (Some(1), report) if report.contains(&remedy));
    until("the dead node is found", EVENTUALLY, is_found).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn verify_raises_no_alarm_under_writes() {
    let cluster = Cluster::start(Database::postgres().await, 3, ITEMS).await;
    let (client, mut compared) = (cluster.client().await, 0);
    client.apply(&Config::parse(GROUP).unwrap()).await.unwrap();
    client.table("item").unwrap().warm(drop).await.unwrap();
    client.query("select id from item where v in (0, 1, 2, 3)", &[]).await.unwrap();
    let load = Load::start(&cluster).await;
    for _ in 0..15 {
        let (verified, ()) = tokio::join!(
            client.verify(),
            cluster.db.run("update item set v = (v + id) % 4 where id > 100")
        );
        let verified = verified.unwrap();
        assert_eq!((verified.nodes, verified.differences), (3, Vec::new()));
        compared += verified.sets;
    }
    assert!(load.finish().await.0 > 4 && compared > 15 * 250, "{compared}");
}

#[tokio::test(flavor = "multi_thread")]
async fn verify_finds_a_change_that_went_round_the_stream() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let client = cluster.client().await;
    client
        .apply(&Config::parse("groups.g.fill = [{ column = 'item.v', pinned = [0] }]").unwrap())
        .await
        .unwrap();
    client.table("item").unwrap().warm(drop).await.unwrap();
    until("the group is held", EVENTUALLY, async || client.verify().await.unwrap().sets == 301)
        .await;

    let unseen =
        rusqlite::Connection::open(cluster.db.url().strip_prefix("sqlite:").unwrap()).unwrap();
    unseen
        .set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false)
        .unwrap();
    unseen.execute("update item set note = 'unseen' where id = 7", []).unwrap();
    let (code, report) = outcome(cluster.command(&["verify"]));
    assert!(
        code == Some(1)
            && report.contains("public.item where (id) = (7)")
            && report.contains("(v) = (0)")
            && report.contains("different: 2"),
        "{report}"
    );
    client.table("item").unwrap().invalidate_all().await.unwrap();
    assert_eq!(outcome(cluster.command(&["verify"])).0, Some(0));
}
