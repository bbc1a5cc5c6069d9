//! A cluster that grows, shrinks and is restarted, and the copies that keep it warm.

use std::time::Duration;

use rowhouse_client::{Copies, Source};
use rowhouse_rig::*;

use crate::restarts::warmed;

on_both_origins!(growing_shrinking_and_a_rolling_restart_give_no_errors);

async fn growing_shrinking_and_a_rolling_restart_give_no_errors(db: Database) {
    let mut cluster = warmed(db, 3).await;
    let load = Load::start(&cluster).await;
    cluster.add(&[]).await;
    cluster.add(&[]).await;
    cluster.remove(0).await;
    cluster.remove(2).await;
    for node in &mut cluster.nodes {
        node.stop().await;
        node.start().await;
    }
    load.finish().await;
    assert_eq!(cluster.sets().await.len(), 3);
    until_all_vote(&cluster).await;
}

/// Waits until the running nodes, and no others, are the voters of the table's log.
async fn until_all_vote(cluster: &Cluster) {
    let running = cluster.nodes.iter().filter(|node| node.process.is_some());
    let mut expected: Vec<_> = running.map(|node| node.address.clone()).collect();
    expected.sort();
    let client = cluster.client().await;
    until("the running nodes vote", EVENTUALLY, async || {
        let mut voters = client.status().await.unwrap().tables.remove(0).voters;
        voters.sort();
        voters == expected
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_moves_only_the_new_nodes_share_and_a_leave_moves_it_back() {
    let mut cluster = Cluster::start(Database::sqlite(), 3, &many_items(4000, 1)).await;
    cluster.far_table("item").await.warm(drop).await.unwrap();
    let is_settled = async |cluster: &Cluster| {
        let sets = cluster.sets().await;
        sets.iter().sum::<u64>() == 4000 && !sets.contains(&0)
    };
    until("every row is held", EVENTUALLY, async || is_settled(&cluster).await).await;
    let before = cluster.sets().await;
    cluster.add(&[]).await;
    until("rows have moved", EVENTUALLY, async || {
        is_settled(&cluster).await && cluster.sets().await.iter().all(|&sets| sets < 1150)
    })
    .await;
    assert_eq!(hit_ratio(&cluster.far_table("item").await, 1..=4000, |_| 0).await, 1.0);
    cluster.remove(3).await;
    until("rows have moved back", EVENTUALLY, async || cluster.sets().await == before).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn copies_keep_a_failover_warm() {
    let mut cluster = Cluster::start(Database::sqlite(), 3, ITEMS).await;
    let items = cluster.far_table("item").await;
    warm(&items, 1, Source::Node).await;
    for (copies, sets) in [(Copies::All, 900), (Copies::Count(2), 600)] {
        cluster.configure(|config| config.table("item").copies = copies).await;
        hit_ratio(&items, 1..=300, |_| 0).await;
        let is_copied = async || cluster.sets().await.iter().sum::<u64>() == sets;
        until("each set has its copies", EVENTUALLY, is_copied).await;
    }
    cluster.nodes[2].kill();
    items.update(item(1, 0)).await.unwrap();
    assert_eq!(hit_ratio(&items, 1..=300, |_| 0).await, 1.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_stays_dead_has_its_votes_replaced_and_can_be_removed() {
    let mut cluster = warmed(Database::sqlite(), 4).await;
    cluster.configure(|config| config.replace_after = Some(Duration::from_secs(1))).await;
    let (leader, _) = cluster.leaders("item").await;
    let dead = cluster.nodes.iter().position(|node| node.address == leader).unwrap();
    cluster.nodes[dead].kill();
    until_all_vote(&cluster).await;
    cluster.remove(dead).await;
    let members = async || cluster.client().await.status().await.unwrap().nodes.len();
    until("it is gone", EVENTUALLY, async || members().await == 3).await;
    cluster.nodes[0].kill();
    cluster.table("item").await.update(item(1, 1)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_that_has_lost_its_quorum_for_good_is_replaced() {
    let sql: String =
        (0..8).map(|n| format!("create table t{n} (id int primary key, v int);")).collect();
    let mut cluster = Cluster::start(Database::sqlite(), 5, &sql).await;
    cluster.configure(|config| config.replace_after = Some(Duration::from_secs(1))).await;
    let client = cluster.client().await;
    for n in 0..8 {
        client.table(&format!("t{n}")).unwrap().put(item(1, 1)).await.unwrap();
    }
    // The first three nodes vote in the catalog, which so keeps its quorum.
    let doomed: Vec<_> = cluster.nodes[3..].iter().map(|node| node.address.clone()).collect();
    let mut tables = client.status().await.unwrap().tables.into_iter();
    let stranded = tables.find(|table| doomed.iter().all(|node| table.voters.contains(node)));
    let table = client.with_timeout(EVENTUALLY).table(&stranded.unwrap().name).unwrap();
    warm(&table, 1, Source::Near).await;
    cluster.nodes.truncate(3);
    table.update(item(1, 2)).await.unwrap();
    warm(&table, 1, Source::Near).await;
    assert_eq!(v(&table, 1).await, Some(2));
    assert!(cluster.nodes.iter().any(|node| node.log().contains("replacing it")));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_last_node_and_a_stranger_cannot_leave() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    for (address, words) in [(cluster.addresses().as_str(), "last"), ("127.0.0.1:1", "no member")] {
        let output = cluster.command(&["leave", address]);
        assert!(text(&output.stderr).contains(words), "{output:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_cannot_leave_the_rest_without_a_quorum() {
    let mut cluster = warmed(Database::sqlite(), 3).await;
    until_all_vote(&cluster).await;
    cluster.nodes[2].kill();
    let client = cluster.client().await;
    let is_noticed = async || client.status().await.unwrap().nodes.iter().any(|node| !node.alive);
    until("its death is noticed", EVENTUALLY, is_noticed).await;
    tokio::time::sleep(STALENESS).await;
    let refusal = client.remove_node(&cluster.nodes[1].address).await.unwrap_err();
    assert!(refusal.message().contains("no quorum"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_comes_back_at_a_new_address() {
    let mut cluster = warmed(Database::sqlite(), 3).await;
    until_all_vote(&cluster).await;
    cluster.nodes[2].kill();
    cluster.nodes[2].change_address();
    cluster.nodes[2].start().await;
    until_all_vote(&cluster).await;
    cluster.nodes[0].kill();
    cluster.table("item").await.update(item(1, 1)).await.unwrap();
    assert_eq!(cluster.client().await.status().await.unwrap().nodes.len(), 3);
}
