//! What a release has written opens in this one. `ops/fixture` makes the files in `tests/fixtures`.

use std::process::Command;
use std::time::Duration;

use rowhouse_client::{Locking, Source};
use rowhouse_rig::*;

const AGREED: &str = "every member reads a newer wire version";

/// A node that has not been started, with a release's data directory and SQLite origin.
fn unpack(release: &str) -> Cluster {
    let db = Database::sqlite();
    let Database::Sqlite(folder) = &db else { unreachable!() };
    let archive = format!("{}/tests/fixtures/{release}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    let unpacked = Command::new("tar").args(["-xzf", &archive, "-C"]).arg(folder.path()).status();
    assert!(unpacked.unwrap().success());
    let node = Node::new(&[&format!("--origin={}", db.url())]);
    std::fs::rename(folder.path().join("data"), node.data_dir()).unwrap();
    Cluster { nodes: vec![node], db }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_the_first_release_wrote_opens_whole() {
    let mut cluster = unpack("065a936");
    let claim = "select id from _rowhouse_cluster";
    let claimed = cluster.db.int(claim).await;
    cluster.db.run("update item set v = 2 where id = 2").await;
    cluster.nodes[0].start().await;

    let client = cluster.client().await;
    let tables = client.status().await.unwrap().tables.into_iter().map(|table| table.name);
    assert_eq!(tables.collect::<Vec<_>>(), ["public.item", "public.seat"]);
    assert_eq!(client.config().await.unwrap().table("item").locking, Locking::Table);
    assert_eq!(cluster.db.int(claim).await, claimed);

    let items = client.table("item").unwrap();
    for (id, value) in [(1, 1), (2, 2), (3, 0)] {
        warm(&items, id, Source::Near).await;
        assert_eq!(v(&items, id).await, Some(value));
    }
    items.update(item(3, 3)).await.unwrap();
    assert_eq!(v(&items, 3).await, Some(3));

    // That release's triggers did not see a row being displaced through a default.
    let seats = client.table("seat").unwrap();
    warm(&seats, 1, Source::Near).await;
    cluster.db.run("insert or replace into seat values (2, null)").await;
    until("the row is gone", STALENESS, async || seats.get(1).await.unwrap().is_none()).await;

    // The catalog of the newer version is read back too, and a new node can be sent it.
    cluster.nodes[0].until_logged(AGREED).await;
    let format = "select format from _rowhouse_cluster";
    assert_eq!(cluster.db.int(format).await, 1);
    cluster.configure(|config| config.max_staleness = Some(Duration::from_secs(3))).await;
    cluster.nodes[0].until_logged("max_staleness of 3s is in force").await;
    assert_eq!(cluster.db.int(format).await, 2);
    cluster.nodes[0].stop().await;
    cluster.nodes[0].start().await;
    cluster.add(&[]).await;
    items.update(item(3, 4)).await.unwrap();
    assert_eq!(v(&cluster.nodes[1].far_table("item").await, 3).await, Some(4));
    assert_eq!(cluster.nodes[0].log().matches(AGREED).count(), 1);
}
