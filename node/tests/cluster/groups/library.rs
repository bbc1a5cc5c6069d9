//! The library's `query`, and the commands, on both origins.

use std::time::Duration;

use rowhouse_client::{Config, ErrorKind, Record, Source, Value};
use rowhouse_rig::*;

use super::{GROUP, MUSIC, configure, filled, seconds_of};

on_both_origins!(
    memory_and_the_origin_give_the_same_answers,
    a_join_never_shows_half_of_a_transaction,
    advice_can_be_applied_and_bad_groups_cannot,
);

async fn memory_and_the_origin_give_the_same_answers(db: Database) {
    let cluster = Cluster::start(db, 2, MUSIC).await;
    let client = cluster.client().await;
    let queries = [
        "select * from album join track using (album_id) where artist_id = $1 order by track_id",
        "select label, count(*), sum(seconds), avg(seconds), sum(price * 2), max(price) as most
         from album a join track t on t.album_id = a.album_id left join genre g on g.genre_id = t.genre_id
         where a.artist_id = $1 and title <> 'it''s' group by label order by 1 desc",
    ];
    let ask = async |sql| client.query_sourced(sql, &[Value::Int(3)]).await.unwrap();
    let direct = [ask(queries[0]).await, ask(queries[1]).await];
    configure(&cluster, GROUP).await;
    assert_eq!(ask("select name from artist where artist_id = $1").await.source, Source::Origin);
    filled(&client, 1).await;
    for (sql, direct) in queries.into_iter().zip(direct) {
        let held = ask(sql).await;
        assert_eq!(
            (direct.source, held.source, held.value.len()),
            (Source::Origin, Source::Node, 6)
        );
        assert_eq!(held.value, direct.value, "{sql}");
    }

    for (sql, kind, cause) in [
        ("select * from album where artist_id = $1", ErrorKind::Invalid, "has 1 parameters"),
        ("select nope from album", ErrorKind::Invalid, "\"nope\""),
        ("select * from albums", ErrorKind::UnknownTable, "public.albums"),
        ("select pg_sleep(1) from album", ErrorKind::Invalid, "is refused"),
        ("select a.row_to_json from album a", ErrorKind::Invalid, "is refused"),
        ("select * from pg_authid", ErrorKind::Invalid, "system table"),
        ("delete from track", ErrorKind::Invalid, "is refused"),
        ("select 1 from album; delete from track", ErrorKind::Invalid, "is refused"),
    ] {
        let error = client.query(sql, &[]).await.unwrap_err();
        assert!(error.kind() == kind && error.message().contains(cause), "{sql}: {error}");
    }
    client.table("track").unwrap().invalidate(999).await.unwrap();
    filled(&client, 1).await;
    let reply = cluster.shell().ask(&format!("query {}", seconds_of(3)));
    assert_eq!(reply, serde_json::json!({"ok": [{"sum": 1068}], "source": "node"}));
}

async fn a_join_never_shows_half_of_a_transaction(db: Database) {
    let cluster = Cluster::start(
        db,
        3,
        &format!("{MUSIC} update album set title = '0'; update track set seconds = 0"),
    )
    .await;
    let client = configure(&cluster, GROUP).await;
    let sql = "select title, seconds from album join track using (album_id) where artist_id = 1 and track_id = 1";
    client.query(sql, &[]).await.unwrap();
    filled(&client, 1).await;
    let (written, mut hits) = (std::cell::Cell::new(0), 0);
    let write = async {
        for step in 1..=40 {
            let transaction = client.begin();
            transaction
                .table("album")
                .unwrap()
                .update(Record::new().set("album_id", 1).set("title", step.to_string()))
                .await
                .unwrap();
            transaction
                .table("track")
                .unwrap()
                .update(Record::new().set("track_id", 1).set("seconds", step))
                .await
                .unwrap();
            transaction.commit().await.unwrap();
            written.set(step);
        }
    };
    let read = async {
        while let acknowledged @ ..40 = written.get() {
            let answer = client.query_sourced(sql, &[]).await.unwrap();
            let (title, seconds): (String, i32) = answer.value[0].decode().unwrap();
            assert!(
                title == seconds.to_string() && seconds >= acknowledged,
                "half or stale: {title}, {seconds} after {acknowledged}"
            );
            hits += usize::from(answer.source == Source::Node);
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::join!(write, read);
    assert!(hits > 20, "{hits} hits");
}

async fn advice_can_be_applied_and_bad_groups_cannot(db: Database) {
    let cluster = Cluster::start(db, 1, &format!("{MUSIC} analyze")).await;
    let client = configure(&cluster, "[tables.medium]\nmax_rows = 5").await;
    client
        .query("select title from track join album using (album_id) where track_id = 1", &[])
        .await
        .unwrap();
    let advice = text(&cluster.command(&["advise"]).stdout);
    let config = Config::parse(&advice).unwrap();
    assert_eq!(
        config.groups["track"].constraints,
        ["track.album_id -> album.album_id"],
        "{advice}"
    );
    assert_eq!(
        config.groups["artist"].constraints[..2],
        ["artist.artist_id -> album.artist_id", "album.album_id -> track.album_id"]
    );
    assert!(
        !config.groups.contains_key("medium") && config.tables["public.medium"].max_rows == Some(5),
        "{advice}"
    );
    client.apply(&config).await.unwrap();
    let shown = text(&cluster.command(&["groups"]).stdout);
    assert!(
        shown.contains("artist, album, track, genre, medium") && shown.contains("artist.name"),
        "{shown}"
    );
    assert!(!text(&cluster.command(&["advise"]).stdout).contains("Proposed"));

    for (rest, cause) in [
        (
            "constraints = ['artist.artist_id -> album.artist']",
            "public.album has no column \"artist\"",
        ),
        ("constraints = ['artist.name -> album.artist_id']", "link columns of one kind"),
        ("tables.artist.where = 'length(name) > 3'", "cannot be tested in memory"),
        ("tables.artist.columns = ['born']", "no column \"born\""),
    ] {
        let config =
            Config::parse(&format!("[groups.g]\nfill = ['artist.artist_id']\n{rest}")).unwrap();
        let error = client.apply(&config).await.unwrap_err();
        assert!(
            error.message().contains("line 1, at groups.g: ") && error.message().contains(cause),
            "{error}"
        );
    }
}
