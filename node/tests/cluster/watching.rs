//! `watch`, in the library and on the command line.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rowhouse_client::{Change, Record, Watch, WatchEvent};
use rowhouse_rig::*;
use serde_json::json;
use tokio::time::timeout;

on_both_origins!(
    a_watch_gives_every_change_once_in_order_through_a_failover,
    a_watch_is_told_what_it_cannot_be_given
);

/// A commit's changes, or `None` if some were missed.
async fn next(watch: &mut Watch) -> Option<Vec<Change>> {
    match timeout(EVENTUALLY, watch.next()).await.unwrap().unwrap() {
        WatchEvent::Commit { changes, .. } => Some(changes),
        _ => None,
    }
}

async fn next_v(watch: &mut Watch) -> i64 {
    match next(watch).await.as_deref() {
        Some([Change::Put(row)]) => int(row, "v"),
        other => panic!("{other:?}"),
    }
}

async fn a_watch_gives_every_change_once_in_order_through_a_failover(db: Database) {
    let mut cluster = Cluster::start(db, 3, ITEMS).await;
    let items = cluster.table("item").await;
    items.update(item(1, -1)).await.unwrap();
    let mut watch = items.watch().await.unwrap();
    for value in 0..20 {
        items.update(item(1, value)).await.unwrap();
        if value == 10 {
            // Once this has been seen, the log has all before it.
            let mut probe = items.watch_after(watch.position()).await.unwrap();
            while next_v(&mut probe).await < value {}
            let (_, feed) = cluster.leaders("item").await;
            cluster.node(&feed).kill();
        }
    }
    for value in 0..15 {
        assert_eq!(next_v(&mut watch).await, value);
    }
    let mut resumed = cluster
        .table("item")
        .await
        .watch_after(watch.position().to_string().parse().unwrap())
        .await
        .unwrap();
    for value in 15..20 {
        assert_eq!(next_v(&mut resumed).await, value);
    }
    cluster.db.run("delete from item where id in (2, 3)").await;
    assert_eq!(
        next(&mut resumed).await,
        Some([2, 3].map(|id| Change::Remove(Record::new().set("id", id))).into())
    );
}

async fn a_watch_is_told_what_it_cannot_be_given(db: Database) {
    let cluster = Cluster::start(db, 1, ITEMS).await;
    let items = cluster.table("item").await;
    let mut watch = items.watch().await.unwrap();
    cluster.db.run("alter table item add extra int").await;
    assert_eq!(next(&mut watch).await, None);
    items.update(item(1, 1)).await.unwrap();
    assert_eq!(next_v(&mut watch).await, 1);

    // More than the log keeps, while the watcher is not asking.
    let mut prompt = items.watch_after(watch.position()).await.unwrap();
    for value in 2..=8 {
        items.put(item(1, value).set("note", value.to_string().repeat(900_000))).await.unwrap();
        assert_eq!(next_v(&mut prompt).await, value);
    }
    let mut slow = items.watch_after(watch.position()).await.unwrap();
    until("the log has moved on", EVENTUALLY, async || {
        slow = items.watch_after(watch.position()).await.unwrap();
        next(&mut slow).await.is_none()
    })
    .await;
    assert!(next_v(&mut slow).await > 2);

    let mut stranger = items.watch_after("999/1".parse().unwrap()).await.unwrap();
    assert_eq!(next(&mut stranger).await, None);
    assert!(cluster.table("absent").await.watch().await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_prints_a_line_for_each_commit() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let mut command = rowhouse(&["watch", "item", "--json", "--node", &cluster.addresses()]);
    let mut watcher =
        Process(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let started = BufReader::new(watcher.0.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(started.starts_with("watching after "), "{started}");
    cluster.db.run("update item set id = 400 where id = 1").await;
    let line = BufReader::new(watcher.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let changes = json!([{"remove": {"id": 1}}, {"put": {"id": 400, "v": 0, "note": "item 1"}}]);
    assert_eq!(serde_json::from_str::<serde_json::Value>(&line).unwrap()["changes"], changes);
}
