//! Cache groups. The right answer is always the one that the origin gives directly.

mod library;
mod port;
mod upkeep;

use rowhouse_client::{Client, Config, GroupStatus};
use rowhouse_rig::*;

/// Artist `n` has albums `n` and `n + 30`, and album `n` has tracks `n`, `n + 60` and `n + 120`.
const MUSIC: &str = "
    create table artist (artist_id int primary key, name varchar(40) unique);
    create table genre (genre_id int primary key, label text);
    create table medium (medium_id int primary key, format text);
    create table album (album_id int primary key, title text, artist_id int references artist);
    create table track (track_id int primary key, album_id int references album, genre_id int references genre,
        medium_id int references medium, seconds int, price numeric(6, 2));
    create view n as with recursive n(i) as (select 1 union all select i + 1 from n where i < 180) select i from n;
    insert into artist select i, 'artist ' || i from n where i <= 30;
    insert into genre select i, 'genre ' || i from n where i <= 9;
    insert into medium values (1, 'tape');
    insert into album select i, 'album ' || i, 1 + (i - 1) % 30 from n where i <= 60;
    insert into track select i, 1 + (i - 1) % 60, nullif(i / 30, 0), 1, 100 + i, i * 0.25 from n;
    drop view n;";

const GROUP: &str = r#"
[groups.catalog]
fill = ["artist.artist_id"]
constraints = ["artist.artist_id -> album.artist_id", "album.album_id -> track.album_id", "track.genre_id -> genre.genre_id"]
"#;

fn seconds_of(artist: i64) -> String {
    format!("select sum(seconds) from album join track using (album_id) where artist_id = {artist}")
}

async fn configure(cluster: &Cluster, toml: &str) -> Client {
    let client = cluster.client().await;
    client.apply(&Config::parse(toml).unwrap()).await.unwrap();
    client
}

/// Waits until the first group has this many values, and none of them lacks a set.
async fn filled(client: &Client, values: u64) -> GroupStatus {
    let group = async || client.groups().await.unwrap().remove(0);
    let is_filled = |group: GroupStatus| (group.values, group.filling) == (values, 0);
    until(&format!("{values} values are filled"), EVENTUALLY, async || is_filled(group().await))
        .await;
    group().await
}
