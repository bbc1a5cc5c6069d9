//! An origin that restarts, stalls or loses what Rowhouse put in it.

use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rowhouse_client::{ErrorKind, Source};
use rowhouse_rig::*;

#[tokio::test(flavor = "multi_thread")]
async fn losing_the_slot_or_the_publication_means_a_reset_and_recovery() {
    let cluster = Cluster::start(Database::postgres().await, 2, ITEMS).await;
    let items = cluster.table("item").await;
    let drop_slot = "select pg_terminate_backend(active_pid, 5000) from pg_replication_slots;
                     select pg_drop_replication_slot(slot_name) from pg_replication_slots";
    for (round, loss) in
        (1..).zip([drop_slot, "drop publication rowhouse", "drop schema _rowhouse cascade"])
    {
        warm(&items, 1, Source::Near).await;
        // The feed must not get its slot back before it is dropped.
        cluster.nodes[0].signal(Signal::SIGSTOP);
        cluster.db.run(loss).await;
        cluster.db.run(&format!("update item set v = {round}")).await;
        cluster.nodes[0].signal(Signal::SIGCONT);
        until(loss, STALENESS, async || v(&items, 1).await == Some(round)).await;
        warm(&items, 1, Source::Near).await;
        assert_eq!(v(&items, 1).await, Some(round));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crashed_origin_fails_calls_clearly_and_the_cluster_recovers_alone() {
    let cluster = Cluster::start(Database::postgres().await, 3, ITEMS).await;
    let server = cluster.db.server();
    let client = cluster.client().await;
    let items = client.table("item").unwrap();
    warm(&items, 1, Source::Near).await;
    server.crash();
    tokio::time::sleep(STALENESS).await;
    let impatient = client.with_timeout(Duration::from_secs(1)).table("item").unwrap();
    for error in [impatient.get(1).await.unwrap_err(), impatient.put(item(1, 1)).await.unwrap_err()]
    {
        assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
        assert!(error.message().contains("cannot connect to the origin"), "{error}");
    }

    server.resume();
    server.connect().await.batch_execute("update item set v = 2").await.unwrap();
    until("the new row", STALENESS, async || v(&items, 1).await == Some(2)).await;
    warm(&items, 1, Source::Near).await;
    items.update(item(1, 3)).await.unwrap();
    assert_eq!(v(&items, 1).await, Some(3));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stalled_stream_means_misses_and_not_stale_rows() {
    struct Frozen(Pid);

    impl Drop for Frozen {
        fn drop(&mut self) {
            kill(self.0, Signal::SIGCONT).unwrap();
        }
    }

    let cluster = Cluster::start(Database::postgres().await, 2, ITEMS).await;
    let items = cluster.table("item").await;
    warm(&items, 1, Source::Near).await;
    warm(&items, 2, Source::Near).await;
    let sender =
        Frozen(Pid::from_raw(cluster.db.int("select pid from pg_stat_replication").await as i32));
    kill(sender.0, Signal::SIGSTOP).unwrap();
    cluster.db.run("update item set v = 1 where id = 1").await;
    items.update(item(2, 2)).await.unwrap();
    for id in [1, 2] {
        assert_eq!(sourced_v(&items, id).await, (Some(id), Source::Origin), "while it is stalled");
    }
    // `warm` neither fails nor ends until the lease has come back.
    let mut warming = std::pin::pin!(items.warm(drop));
    let early = tokio::time::timeout(Duration::from_millis(500), &mut warming).await;
    assert!(early.is_err(), "{early:?}");
    drop(sender);
    warming.await.unwrap();
    warm(&items, 1, Source::Near).await;
    assert_eq!((v(&items, 1).await, v(&items, 2).await), (Some(1), Some(2)));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_slot_advances_while_only_other_tables_are_busy() {
    let cluster = Cluster::start(Database::postgres().await, 1, ITEMS).await;
    warm(&cluster.table("item").await, 1, Source::Near).await;
    cluster.db.run("create table busy as select generate_series(1, 100000)").await;
    cluster.until_checkpointed().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sqlites_change_table_is_emptied_as_it_is_read() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    warm(&cluster.table("item").await, 1, Source::Near).await;
    cluster.db.run(&"update item set v = v + 1;".repeat(5)).await;
    let count = "select count(*) from _rowhouse_changes";
    until("old changes are gone", EVENTUALLY, async || cluster.db.int(count).await < 1000).await;
}
