//! Data directories that are damaged, cut short or full.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use rowhouse_client::Source;
use rowhouse_rig::*;

use crate::restarts::warmed;

fn sled_file(node: &Node, folder: &str) -> File {
    File::options().write(true).open(node.data_dir().join(folder).join("db")).unwrap()
}

fn truncate(file: &File) {
    file.set_len(4096).unwrap();
}

fn scribble(file: &File) {
    for offset in (100..file.metadata().unwrap().len()).step_by(3001) {
        file.write_all_at(b"damage", offset).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn damaged_rows_cost_only_warmth() {
    let mut cluster = warmed(Database::sqlite(), 1).await;
    for (round, damage) in (1..).zip([truncate, scribble]) {
        tokio::time::sleep(Duration::from_secs(2)).await;
        cluster.nodes[0].kill();
        let files = cluster.nodes[0].data_dir().join("rows").read_dir().unwrap();
        let files: Vec<_> =
            files.map(|it| File::options().write(true).open(it.unwrap().path()).unwrap()).collect();
        assert!(files.iter().any(|file| file.metadata().unwrap().len() > 4096));
        files.iter().for_each(damage);
        cluster.db.run("update item set v = v + 1").await;
        cluster.nodes[0].start().await;
        hit_ratio(&cluster.far_table("item").await, 1..=300, |_| round).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_with_damaged_state_says_so_and_joins_as_a_new_one() {
    let mut cluster = warmed(Database::sqlite(), 3).await;
    let (items, join) =
        (cluster.table("item").await, format!("--join={}", cluster.nodes[0].address));
    for (round, damage) in (1..).zip([truncate, scribble]) {
        tokio::time::sleep(Duration::from_secs(2)).await;
        let node = &mut cluster.nodes[2];
        node.kill();
        damage(&sled_file(node, "state"));
        node.set_flags(&[]);
        let refusal = node.refusal().await;
        assert!(refusal.contains("damaged") && refusal.contains("--join"), "{refusal}");
        node.set_flags(&[&join]);
        node.start().await;
        assert_eq!(node.log().matches("joining as a new node").count(), round as usize);
        items.update(item(1, round)).await.unwrap();
        hit_ratio(&items, 1..=300, |id| if id == 1 { round } else { 0 }).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_whose_disk_fills_says_so_and_the_others_carry_on() {
    let mut cluster = Cluster::start(Database::postgres().await, 3, &many_items(300, 1000)).await;
    let items = cluster.table("item").await;
    warm(&items, 1, Source::Near).await;
    cluster.nodes[2].stop().await;
    cluster.nodes[2].file_size_limit = Some(8 << 20);
    cluster.nodes[2].start().await;
    let mut round = 0;
    until("it gives up", 3 * EVENTUALLY, async || {
        round += 1;
        cluster.db.run("update item set v = v + 1").await;
        items.update(item(1, round)).await.unwrap();
        hit_ratio(&items, 1..=300, |_| round).await;
        cluster.nodes[2].log().contains("disk is full")
    })
    .await;
    assert_eq!(cluster.nodes[2].exit_code().await, Some(1));
    cluster.nodes[2].file_size_limit = None;
    cluster.nodes[2].start().await;
    hit_ratio(&items, 1..=300, |_| round).await;
}
