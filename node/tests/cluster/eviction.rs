//! What a node keeps when it may not keep everything.

use std::time::Duration;

use rowhouse_client::{Policy, Source};
use rowhouse_rig::*;

on_both_origins!(
    a_set_too_large_to_keep_is_streamed,
    an_outside_transaction_too_large_to_follow_drops_the_table,
);

#[tokio::test(flavor = "multi_thread")]
async fn a_node_stays_within_its_memory() {
    let mut cluster = Cluster::start(Database::sqlite(), 0, &many_items(20_000, 1000)).await;
    cluster.add(&["--memory=2MiB"]).await;
    let items = cluster.far_table("item").await;
    warm(&items, 1, Source::Node).await;
    hit_ratio(&items, 1..=20_000, |_| 0).await;
    let node = cluster.client().await.status().await.unwrap().nodes.remove(0);
    assert!((1 << 20..=2 << 20).contains(&node.bytes), "{node:?}");
    let warmed = items.warm(drop).await.unwrap();
    assert!(warmed.rows < warmed.total, "{warmed:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn max_rows_and_idle_drop_sets_and_disturb_no_transaction() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let (client, items) = (cluster.client().await, cluster.far_table("item").await);
    warm(&items, 1, Source::Node).await;
    let transaction = client.begin();
    let in_transaction = transaction.table("item").unwrap();
    assert_eq!(in_transaction.get_all(("v", 0)).await.unwrap().len(), 300);
    for (policy, max_rows) in [(Policy::Lru, 50), (Policy::Frequency, 20)] {
        cluster
            .configure(|config| {
                let table = config.table("item");
                (table.eviction.policy, table.max_rows) = (policy, Some(max_rows));
            })
            .await;
        hit_ratio(&items, 1..=300, |_| 0).await;
        let is_bounded = async || (1..=max_rows as u64).contains(&cluster.sets().await[0]);
        until("it holds no more than max_rows", EVENTUALLY, is_bounded).await;
        assert_eq!(items.get_all(("v", 0)).await.unwrap().len(), 300);
    }
    cluster.configure(|config| config.table("item").idle = Some(Duration::from_secs(1))).await;
    until("idle sets are gone", EVENTUALLY, async || cluster.sets().await == [0]).await;
    in_transaction.update(item(1, 1)).await.unwrap();
    transaction.commit().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_is_dropped_when_its_ttl_ends() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    cluster.configure(|config| config.table("item").ttl = Some(Duration::from_secs(1))).await;
    let items = cluster.table("item").await;
    warm(&items, 1, Source::Near).await;
    until("it is gone", EVENTUALLY, async || cluster.sets().await == [0]).await;
    assert_eq!(items.get_sourced(1).await.unwrap().source, Source::Origin);
}

async fn a_set_too_large_to_keep_is_streamed(db: Database) {
    let cluster = Cluster::start(db, 1, &many_items(4000, 10_000)).await;
    let items = cluster.table("item").await;
    for _ in 0..2 {
        let answer = items.get_all_sourced(("v", 0)).await.unwrap();
        assert_eq!((answer.value.len(), answer.source), (4000, Source::Origin));
    }
    assert_eq!(cluster.sets().await, [0]);
}

async fn an_outside_transaction_too_large_to_follow_drops_the_table(db: Database) {
    let cluster = Cluster::start(db, 1, &many_items(20_000, 500)).await;
    let items = cluster.table("item").await;
    warm(&items, 20_000, Source::Near).await;
    cluster.db.run("update item set v = 1").await;
    tokio::time::sleep(STALENESS).await;
    assert_eq!(v(&items, 20_000).await, Some(1));
    warm(&items, 20_000, Source::Near).await;
    assert_eq!(v(&items, 20_000).await, Some(1));
}
