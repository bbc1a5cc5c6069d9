//! Warm restarts, `rowhouse warm`, and the ways out: `recover` and `uninstall`.

use std::time::Duration;

use rowhouse_client::{Locking, Source};
use rowhouse_rig::*;
use tokio::time::sleep;

/// Longer than it takes for rows to be saved and for the feed's checkpoint to pass them.
const SAVED: Duration = Duration::from_secs(3);

on_both_origins!(
    a_killed_cluster_comes_back_warm_and_right,
    a_stopped_node_comes_back_warm_and_right,
    uninstall_leaves_nothing_in_the_origin,
    one_survivor_is_recovered_with_the_config,
);

/// A cluster whose nodes hold all of `item`, by way of `rowhouse warm`.
pub async fn warmed(db: Database, size: usize) -> Cluster {
    let cluster = Cluster::start(db, size, ITEMS).await;
    // A node that has yet to hear of another would load that one's share too.
    let hears_all = |node: &Node| node.metric("rowhouse_members_alive") == size as f64;
    until("all hear from all", EVENTUALLY, async || cluster.nodes.iter().all(hears_all)).await;
    let output = cluster.command(&["warm", "item", "--json"]);
    assert_eq!(text(&output.stdout), "{\"ok\":{\"rows\":300,\"total\":300}}\n", "{output:?}");
    let is_held = async || cluster.sets().await.iter().sum::<u64>() == 300;
    until("every row is held once", EVENTUALLY, is_held).await;
    cluster
}

async fn a_killed_cluster_comes_back_warm_and_right(db: Database) {
    let mut cluster = warmed(db, 3).await;
    let items = cluster.far_table("item").await;
    until("a set is held", EVENTUALLY, async || {
        items.get_all_sourced(("v", 0)).await.unwrap().source == Source::Node
    })
    .await;
    let mut watch = items.watch().await.unwrap();
    sleep(SAVED).await;
    cluster.nodes.iter_mut().for_each(Node::kill);
    cluster.db.run("update item set v = 1 where id % 3 = 0; delete from item where id = 1").await;

    // One node alone has its saved rows, but no lease.
    cluster.nodes[0].spawn();
    let is_listening = async || cluster.nodes[0].http("/ready").contains(" 503 ");
    until("it is listening", EVENTUALLY, is_listening).await;
    let alone = cluster.nodes[0].far_table("item").await;
    for id in (3..=300).step_by(3) {
        assert_eq!(sourced_v(&alone, id).await, (Some(1), Source::Origin), "before any lease");
    }
    // Two nodes get the changes from the stream. The third is too late, and reads the table's log.
    cluster.nodes[1].start().await;
    cluster.nodes[0].ready().await;
    until_logged(&mut watch, 300).await;
    cluster.nodes[2].start().await;

    let items = cluster.far_table("item").await;
    assert_eq!(hit_ratio(&items, 2..=300, |id| (id % 3 == 0).into()).await, 1.0);
    assert_eq!(v(&items, 1).await, None);
    let set = items.get_all_sourced(("v", 0)).await.unwrap();
    assert_eq!((set.value.len(), set.source), (199, Source::Node));
}

async fn a_stopped_node_comes_back_warm_and_right(db: Database) {
    let mut cluster = warmed(db, 3).await;
    sleep(SAVED).await;
    let held = cluster.sets().await[1];
    cluster.nodes[1].stop().await;
    cluster.db.run("update item set v = 2").await;
    sleep(SAVED).await;
    cluster.nodes[1].start().await;
    until("it holds what it did", EVENTUALLY, async || cluster.sets().await[1] == held).await;
    assert!(cluster.nodes[1].log().contains(&format!("restored sets={held}")));
    assert_eq!(hit_ratio(&cluster.far_table("item").await, 1..=300, |_| 2).await, 1.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn saved_rows_are_loaded_again_if_the_slot_was_lost_meanwhile() {
    let mut cluster = warmed(Database::postgres().await, 1).await;
    sleep(SAVED).await;
    cluster.nodes[0].kill();
    let is_free =
        async || cluster.db.int("select count(active_pid) from pg_replication_slots").await == 0;
    until("the slot is free", EVENTUALLY, is_free).await;
    cluster.db.run("select pg_drop_replication_slot(slot_name) from pg_replication_slots").await;
    cluster.db.run("update item set v = 5").await;
    cluster.start_all().await;
    let items = cluster.far_table("item").await;
    assert_eq!(v(&items, 1).await, Some(5));
    until("they are back", EVENTUALLY, async || cluster.sets().await == [300]).await;
    assert_eq!(hit_ratio(&items, 1..=300, |_| 5).await, 1.0);
}

async fn uninstall_leaves_nothing_in_the_origin(db: Database) {
    let mut cluster = warmed(db, 1).await;
    let (origin, is_postgres) = (cluster.db.url(), cluster.db.is_postgres());
    let uninstall = || rowhouse(&["uninstall", "--origin", &origin]).output().unwrap();
    let refusal = uninstall();
    assert!(text(&refusal.stderr).contains("stop every node"), "{refusal:?}");
    cluster.db.run("update item set v = 1").await;
    sleep(STALENESS).await;
    hit_ratio(&cluster.far_table("item").await, 1..=300, |_| 1).await;

    cluster.nodes[0].stop().await;
    let output = uninstall();
    assert!(output.status.success(), "{output:?}");
    let left = match is_postgres {
        true => {
            "(select count(*) from pg_replication_slots) + (select count(*) from pg_publication)
             + (select count(*) from pg_event_trigger)
             + (select count(*) from pg_namespace where nspname like '%rowhouse%')"
        }
        false => "select count(*) from sqlite_schema where name like '%rowhouse%'",
    };
    assert_eq!(cluster.db.int(left).await, 0);
    cluster.db.run("update item set v = 2").await;
    assert_eq!(cluster.db.int("select sum(v) from item").await, 600);
}

async fn one_survivor_is_recovered_with_the_config(db: Database) {
    let mut cluster = warmed(db, 3).await;
    cluster.configure(|config| config.table("item").locking = Locking::Table).await;
    sleep(SAVED).await;
    cluster.nodes.drain(..2);
    let folder = cluster.nodes[0].data_dir();
    let recover =
        || rowhouse(&["recover", "--data-dir", folder.to_str().unwrap()]).output().unwrap();
    assert!(text(&recover().stderr).contains("in use"));
    cluster.nodes[0].kill();
    cluster.db.run("update item set v = 7").await;
    let output = recover();
    assert!(output.status.success(), "{output:?}");

    cluster.nodes[0].set_flags(&[]);
    cluster.nodes[0].start().await;
    cluster.add(&[]).await;
    let (client, items) = (cluster.client().await, cluster.table("item").await);
    assert_eq!(client.config().await.unwrap().table("item").locking, Locking::Table);
    assert_eq!(client.status().await.unwrap().nodes.len(), 2);
    items.update(item(1, 8)).await.unwrap();
    hit_ratio(&items, 1..=300, |id| if id == 1 { 8 } else { 7 }).await;
}
