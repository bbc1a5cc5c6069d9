//! `max_staleness` is changed while the cluster runs.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rowhouse_client::{Config, Source};
use rowhouse_rig::wire::Wire;
use rowhouse_rig::*;

const SHORT: Duration = Duration::from_millis(500);
const LONG: Duration = Duration::from_secs(6);

/// Applies a value, and waits until the feed has carried the change through.
async fn change(cluster: &Cluster, value: Duration) {
    let words = format!("max_staleness of {value:?} is in force");
    let count = || cluster.nodes.iter().map(|it| it.log().matches(&words).count()).sum::<usize>();
    let before = count();
    cluster.configure(|config| config.max_staleness = Some(value)).await;
    until(&words, EVENTUALLY, async || count() > before).await;

    let claim = if cluster.db.is_postgres() { "_rowhouse.cluster" } else { "_rowhouse_cluster" };
    let claimed = cluster.db.int(&format!("select max_staleness_ms from {claim}")).await;
    assert_eq!(claimed as u128, value.as_millis());
}

/// How long a write to row 200 waits for a frozen client that has the row.
async fn wait_for_frozen_client(cluster: &Cluster) -> Duration {
    let (items, mut shell) = (cluster.table("item").await, cluster.shell());
    let next = v(&items, 200).await.unwrap() + 1;
    until("the client has the row", EVENTUALLY, async || {
        shell.ask("get item 200")["source"] == "near"
    })
    .await;
    shell.process.signal(Signal::SIGSTOP);
    let began = Instant::now();
    items.update(item(200, next)).await.unwrap();
    let waited = began.elapsed();
    shell.send("get item 200");
    shell.process.signal(Signal::SIGCONT);
    assert_eq!(shell.reply()["ok"]["v"], next, "a stale read on waking");
    waited
}

on_both_origins!(it_grows_and_shrinks_under_load);

async fn it_grows_and_shrinks_under_load(db: Database) {
    let cluster = Cluster::start(db, 3, ITEMS).await;
    let load = Load::start(&cluster).await;
    change(&cluster, LONG).await;
    // The nodes get the longer leases as they renew.
    until("a lease is long", EVENTUALLY, async || {
        wait_for_frozen_client(&cluster).await > LONG / 2
    })
    .await;

    change(&cluster, SHORT).await;
    let waited = wait_for_frozen_client(&cluster).await;
    assert!(waited < LONG / 2, "a lease lasted {waited:?}");
    load.finish().await;
    warm(&cluster.table("item").await, 1, Source::Near).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_missed_the_change_waits_out_the_longer_leases() {
    let mut cluster = Cluster::start(Database::postgres().await, 3, ITEMS).await;
    // A write to a table that nobody has cached would not wait at all.
    warm(&cluster.table("item").await, 1, Source::Near).await;
    cluster.nodes[2].stop().await;
    change(&cluster, LONG).await;
    cluster.nodes[..2].iter_mut().for_each(Node::kill);

    // It cannot tell that the others are dead, and not serving rows behind a partition.
    let node = &mut cluster.nodes[2];
    node.spawn();
    until("it listens", EVENTUALLY, async || node.http("/health").contains("200")).await;
    let (mut session, began) = (Wire::connect(node.sql_port(), "postgres"), Instant::now());
    session.run("update item set v = 1 where id = 1");
    let waited = began.elapsed();
    assert!((LONG..EVENTUALLY).contains(&waited), "acknowledged after {waited:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_feed_waits_out_the_leases_from_before_it_shrank() {
    let mut cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    change(&cluster, LONG).await;
    until("a lease is long", EVENTUALLY, async || {
        wait_for_frozen_client(&cluster).await > LONG / 2
    })
    .await;
    let (mut shell, items) = (cluster.shell(), cluster.table("item").await);
    until("the client has the row", EVENTUALLY, async || {
        shell.ask("get item 1")["source"] == "near"
    })
    .await;
    shell.process.signal(Signal::SIGSTOP);
    let frozen = Instant::now();
    cluster.configure(|config| config.max_staleness = Some(SHORT)).await;
    cluster.nodes[0].kill();
    cluster.nodes[0].start().await;

    // Only the catalog now knows that the client may have a long lease.
    items.update(item(1, 1)).await.unwrap();
    let waited = frozen.elapsed();
    shell.process.signal(Signal::SIGCONT);
    assert!(waited > LONG / 2, "acknowledged after {waited:?}");
    assert_eq!(shell.ask("get item 1")["ok"]["v"], 1, "on waking");
    cluster.nodes[0].until_logged(&format!("max_staleness of {SHORT:?} is in force")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_config_that_names_it_changes_it() {
    let mut cluster = Cluster::start(Database::sqlite(), 0, ITEMS).await;
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "max_staleness = '1s'").unwrap();
    cluster.add(&["--config", file.path().to_str().unwrap()]).await;
    let client = cluster.client().await;
    let current = async || client.config().await.unwrap().max_staleness.unwrap().as_millis();

    let shorter = Config::parse("max_staleness = '500ms'").unwrap();
    let foreseen = client.dry_run(&shorter).await.unwrap();
    assert_eq!(foreseen.changes, ["change max_staleness from 1s to 500ms"]);
    assert!(foreseen.warnings[0].contains("last for up to 1s"), "{foreseen:?}");
    assert_eq!(current().await, 1000);
    assert_eq!(client.apply(&shorter).await.unwrap(), foreseen);
    client.apply(&Config::parse("replace_after = '5s'").unwrap()).await.unwrap();
    assert_eq!(current().await, 500);

    // A restart with the old file undoes nothing, and one with a new file applies it.
    for (toml, expected) in [("max_staleness = '1s'", 500), ("max_staleness = '3s'", 3000)] {
        std::fs::write(&file, toml).unwrap();
        cluster.nodes[0].kill();
        cluster.nodes[0].start().await;
        assert_eq!(current().await, expected);
    }
}
