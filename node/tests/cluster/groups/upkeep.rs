//! Which values are held, and where: lists, limits, collection, joins and restarts.

use rowhouse_client::{Client, Source};
use rowhouse_rig::*;

use super::{GROUP, MUSIC, configure, filled, seconds_of};

async fn source(client: &Client, artist: i64) -> Source {
    let answer = client.query_sourced(&seconds_of(artist), &[]).await.unwrap();
    assert_eq!(answer.value[0].decode::<(i64,)>().unwrap().0, 6 * artist + 1050);
    answer.source
}

async fn hit(client: &Client, artist: i64) {
    until(&format!("artist {artist} is held"), EVENTUALLY, async || {
        source(client, artist).await == Source::Node
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_least_recently_used_value_goes_and_a_pinned_one_stays() {
    let cluster = Cluster::start(Database::sqlite(), 1, MUSIC).await;
    let fill =
        "[{ column = 'artist.artist_id', values = [1, 2, 3], pinned = [9] }]\nmax_values = 2";
    let client = configure(&cluster, &GROUP.replace(r#"["artist.artist_id"]"#, fill)).await;
    let pinned_rows = filled(&client, 1).await.rows;
    for artist in [1, 2, 1] {
        hit(&client, artist).await;
    }
    assert_eq!([source(&client, 4).await, source(&client, 3).await], [Source::Origin; 2]);
    hit(&client, 3).await;
    let group = filled(&client, 3).await;
    let mut held: Vec<_> = group.hottest.iter().map(|value| &*value.value).collect();
    held.sort_unstable();
    assert_eq!((held, pinned_rows, group.rows), (vec!["1", "3", "9"], 14, 3 * 9 + 5));

    configure(&cluster, "").await;
    until("nothing is held", EVENTUALLY, async || {
        client.status().await.unwrap().nodes[0].bytes == 0
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_that_brings_in_too_much_is_given_up_and_memory_stays_bounded() {
    let db = Database::sqlite();
    db.run(&format!("{MUSIC} update album set artist_id = 30 where artist_id > 27")).await;
    let mut cluster = Cluster::start(db, 0, "").await;
    cluster.add(&["--memory=100KiB"]).await;
    let client = configure(&cluster, &format!("{GROUP}max_rows = 20")).await;
    client.query(&seconds_of(30), &[]).await.unwrap();
    let problem = async || client.groups().await.unwrap().remove(0).problem.unwrap_or_default();
    until("it is given up", EVENTUALLY, async || {
        problem().await.contains("artist.artist_id = 30 brings in over 20 rows")
    })
    .await;
    assert_eq!(filled(&client, 0).await.rows, 0);

    for artist in 1..=27 {
        hit(&client, artist).await;
    }
    until("it is collected", EVENTUALLY, async || {
        client.status().await.unwrap().nodes[0].bytes <= 50 << 10
    })
    .await;
    assert_eq!(
        [source(&client, 27).await, source(&client, 1).await],
        [Source::Node, Source::Origin]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn values_move_to_a_new_node_and_restart_warm() {
    let mut cluster = Cluster::start(Database::postgres().await, 2, MUSIC).await;
    let client = configure(&cluster, &format!("{GROUP}tables.medium.whole = true")).await;
    for artist in 1..=30 {
        hit(&client, artist).await;
    }
    cluster.add(&[]).await;
    until("the new node has loaded values", EVENTUALLY, async || {
        cluster.nodes[2].metric("rowhouse_loads_total") > 2.0
    })
    .await;
    filled(&client, 30).await;

    // Nothing past the checkpoint that a node has on its disk is replayed. A node learns that one
    // checkpoint has committed, and syncs that, no later than it stores the next. An idle origin
    // needs no further checkpoint, so each is given something to pass.
    for _ in 0..2 {
        cluster.db.run("select pg_logical_emit_message(true, 'test', '')").await;
        cluster.until_checkpointed().await;
    }
    cluster.nodes.iter_mut().for_each(Node::kill);
    cluster.db.run("update track set seconds = seconds + 6 where track_id = 1; update track set seconds = seconds - 6 where track_id = 31").await;
    cluster.start_all().await;
    let client = cluster.client().await;
    filled(&client, 30).await;
    let changed = client
        .query_sourced(
            "select seconds from album join track using (album_id) where track_id = 1",
            &[],
        )
        .await
        .unwrap();
    assert_eq!((int(&changed.value[0], "seconds"), changed.source), (107, Source::Node));
    for artist in 1..=30 {
        hit(&client, artist).await;
    }
    assert_eq!(
        cluster.nodes.iter().map(|node| node.metric("rowhouse_loads_total")).sum::<f64>(),
        0.0
    );
}
