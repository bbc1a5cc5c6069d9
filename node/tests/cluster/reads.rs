//! Promises 2 and 3, and that hits are hits.

use std::time::Duration;

use futures_util::future::join_all;
use rowhouse_client::{Client, Config, ErrorKind, Source, Table, ValueRef};
use rowhouse_rig::*;
use tokio::time::Instant;

on_both_origins!(
    rows_and_their_absence_are_read_from_the_origin_once,
    an_outside_write_shows_in_time_and_at_once_to_a_strict_read,
    get_many_never_shows_half_of_a_transaction,
    loads_that_race_with_writes_leave_nothing_stale,
    a_schema_change_shows_in_time,
    a_key_that_the_origin_matches_loosely_is_never_stale,
    a_wrong_read_names_its_cause,
);

async fn rows_and_their_absence_are_read_from_the_origin_once(db: Database) {
    let cluster = Cluster::start(db, 3, ITEMS).await;
    let (first, second) = (cluster.table("item").await, cluster.table("item").await);
    warm(&first, 0, Source::Near).await;
    for id in 1..=301 {
        let answer = first.get_sourced(id).await.unwrap();
        let expected = (id <= 300).then(|| (id, 0, format!("item {id}")));
        assert_eq!(answer.value.map(|row| row.decode::<(i64, i64, String)>().unwrap()), expected);
        assert_eq!(answer.source, Source::Origin);
    }
    // Leases must be renewed for this to go on.
    tokio::time::sleep(STALENESS).await;
    for (table, source) in
        [(&first, Source::Near), (&second, Source::Node), (&second, Source::Near)]
    {
        for id in 1..=301 {
            assert_eq!(table.get_sourced(id).await.unwrap().source, source, "row {id}");
        }
    }
    let many = second.get_many_sourced([301, 7, 7, 250]).await.unwrap();
    let ids: Vec<_> = many.value.iter().map(|row| row.as_ref().map(|row| int(row, "id"))).collect();
    assert_eq!((ids, many.source), (vec![None, Some(7), Some(7), Some(250)], Source::Near));
}

async fn an_outside_write_shows_in_time_and_at_once_to_a_strict_read(db: Database) {
    let cluster = Cluster::start(db, 3, ITEMS).await;
    let items = cluster.table("item").await;
    for (sql, id, expected) in [
        ("update item set v = 5 where id = 1", 1, Some(5)),
        ("insert into item (id, v) values (900, 6)", 900, Some(6)),
        ("update item set id = 901 where id = 900", 900, None),
        ("delete from item", 2, None),
    ] {
        warm(&items, id, Source::Near).await;
        cluster.db.run(sql).await;
        until(sql, STALENESS, async || v(&items, id).await == expected).await;
    }
    for round in 0..30 {
        cluster
            .db
            .run(&format!("delete from item; insert into item (id, v) values (1, {round})"))
            .await;
        assert_eq!(v(&items.strict(), 1).await, Some(round), "a strict read");
    }
}

async fn get_many_never_shows_half_of_a_transaction(db: Database) {
    let cluster = Cluster::start(db, 3, ITEMS).await;
    warm(&cluster.far_table("item").await, 1, Source::Node).await;
    let end = Instant::now() + Duration::from_secs(3);
    let write = async {
        while Instant::now() < end {
            cluster.db.run("begin; update item set v = v + 1 where id <= 6; update item set v = v + 1 where id between 7 and 12; commit").await;
            tokio::time::sleep(Duration::from_millis(4)).await;
        }
    };
    let read = async |items: Table| {
        let (mut hits, mut last) = (0, 0);
        while Instant::now() < end {
            let answer = items.get_many_sourced(1..=12).await.unwrap();
            let values: Vec<_> = answer.value.iter().flatten().map(|row| int(row, "v")).collect();
            assert_eq!(values, [values[0]; 12], "half of one, from {:?}", answer.source);
            (hits, last) = (hits + usize::from(answer.source != Source::Origin), values[0]);
            tokio::task::yield_now().await;
        }
        assert!(hits > 10 && last > 10, "{hits} hits, up to {last}");
    };
    tokio::join!(write, read(cluster.table("item").await), read(cluster.far_table("item").await));
}

async fn loads_that_race_with_writes_leave_nothing_stale(db: Database) {
    let cluster = Cluster::start(db, 3, ITEMS).await;
    let items = cluster.table("item").await;
    warm(&items, 300, Source::Near).await;
    for id in 1..=150 {
        let sql = format!("update item set v = 1 where id = {id}");
        tokio::join!(v(&items, id), cluster.db.run(&sql));
    }
    items.update(item(300, 1)).await.unwrap();
    for id in 1..=150 {
        assert_eq!(v(&items, id).await, Some(1), "row {id} is stale");
    }
}

async fn a_schema_change_shows_in_time(db: Database) {
    let cluster = Cluster::start(db, 2, ITEMS).await;
    let items = cluster.table("item").await;
    // No row changes, so the stream says nothing of this.
    warm(&items, 1, Source::Near).await;
    cluster.db.run("alter table item add quiet int default 6").await;
    until("the new column shows", STALENESS, async || {
        items.get(1).await.unwrap().unwrap().get("quiet") == Some(ValueRef::Int(6))
    })
    .await;

    warm(&items, 1, Source::Near).await;
    cluster.db.run("alter table item add extra int default 7").await;
    items.update(item(2, 1).set("extra", 8)).await.unwrap();
    assert_eq!(items.get(1).await.unwrap().unwrap().get("extra"), Some(ValueRef::Int(7)));

    warm(&items, 1, Source::Near).await;
    cluster.db.run("alter table item drop note").await;
    assert_eq!(v(&items, 3).await, Some(0));
    until("the column is gone", STALENESS, async || {
        items.get(1).await.unwrap().unwrap().get("note").is_none()
    })
    .await;

    warm(&items, 1, Source::Near).await;
    cluster.db.run("drop table item; create table item (id int primary key, v int)").await;
    items.put(item(5, 5)).await.unwrap();
    assert_eq!((v(&items, 1).await, v(&items, 5).await), (None, Some(5)));

    warm(&items, 5, Source::Near).await;
    cluster.db.run("drop table item").await;
    until("the table is gone", STALENESS, async || items.get(5).await.is_err()).await;
    let client = cluster.client().await;
    until("its log is gone", EVENTUALLY, async || client.status().await.unwrap().tables.is_empty())
        .await;
}

async fn a_key_that_the_origin_matches_loosely_is_never_stale(db: Database) {
    let kind = if db.is_postgres() { "citext" } else { "text collate nocase" };
    let extension = if db.is_postgres() { "create extension citext;" } else { "" };
    let cluster = Cluster::start(
        db,
        1,
        &format!("{extension} create table person (k {kind} primary key, v int)"),
    )
    .await;
    let people = cluster.table("person").await;
    let read = async |key| people.get(key).await.unwrap().map(|row| int(&row, "v"));
    for round in 1..=3 {
        let person = rowhouse_client::Record::new().set("k", "Bob").set("v", round);
        people.put(person).await.unwrap();
        assert_eq!([read("bob").await, read("Bob").await, read("BOB").await], [Some(round); 3]);
        until("a hit", EVENTUALLY, async || {
            people.get_sourced("Bob").await.unwrap().source == Source::Near
        })
        .await;
        assert!(people.remove("bOB").await.unwrap());
        assert_eq!([read("bob").await, read("Bob").await], [None; 2]);
    }
}

async fn a_wrong_read_names_its_cause(db: Database) {
    let cluster = Cluster::start(db, 1, &format!("{ITEMS} create table loose (v int)")).await;
    let (client, items) = (cluster.client().await, cluster.table("item").await);
    let read = async |table| client.table(table).unwrap().get(1).await.unwrap_err();
    for (error, kind, words) in [
        (read("absent").await, ErrorKind::UnknownTable, "no table public.absent"),
        (read("ITEM").await, ErrorKind::UnknownTable, "did you mean public.item?"),
        (read("item; drop table item").await, ErrorKind::UnknownTable, "no table"),
        (read("loose").await, ErrorKind::Invalid, "no primary key"),
        (items.get("one").await.unwrap_err(), ErrorKind::Invalid, "give a 64-bit integer"),
        (items.get((1, 2)).await.unwrap_err(), ErrorKind::Invalid, "one value for each of (id)"),
        (items.get_many(0..10_001).await.unwrap_err(), ErrorKind::TooLarge, "10000 keys at most"),
    ] {
        assert_eq!(error.kind(), kind, "{error}");
        assert!(error.message().contains(words), "{error}");
    }
    cluster.db.run("create table absent (id int primary key, v int)").await;
    assert_eq!(v(&client.table("absent").unwrap(), 1).await, None);
}

/// Makes the reads while four earlier loads, the most that one table may have, are held in the
/// origin. So all of them are waiting when the next load starts. Returns the answers, and how many
/// loads they took.
async fn read_in_one_queue(
    cluster: &Cluster,
    days: &Table,
    earlier: [&str; 4],
    keys: &[&str],
) -> (Vec<Result<bool, ErrorKind>>, f64) {
    let read = |key: &str| {
        let (days, key) = (days.clone(), key.to_owned());
        tokio::spawn(async move { days.get(key).await.map(|row| row.is_some()) })
    };
    let (db, node) = (&cluster.db, &cluster.nodes[0]);
    let misses = || node.metric(r#"rowhouse_reads_total{port="library",source="origin"}"#);
    let held = "select count(*) from pg_locks where locktype = 'advisory' and not granted";

    db.run("select pg_advisory_lock(1)").await;
    for (count, key) in (1..).zip(earlier) {
        read(key);
        until("a load is held", EVENTUALLY, async || db.int(held).await == count).await;
    }
    let (loads, all) = (node.metric("rowhouse_loads_total"), misses() + keys.len() as f64);
    let reads: Vec<_> = keys.iter().map(|key| read(key)).collect();
    until("every read has missed", EVENTUALLY, async || misses() == all).await;
    assert_eq!(db.int(held).await, 4);
    db.run("select pg_advisory_unlock(1)").await;

    let answers = join_all(reads).await.into_iter();
    let answers = answers.map(|answer| answer.unwrap().map_err(|error| error.kind())).collect();
    (answers, node.metric("rowhouse_loads_total") - loads)
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_misses_share_loads_and_one_bad_key_spoils_no_other() {
    // A lock on the table would hold a load for only a second, which is its `lock_timeout`.
    let sql = "create table day (d date primary key); insert into day values ('2000-01-01'), ('2020-01-01'), ('2021-01-01');
         create function gate() returns bool language sql set lock_timeout = 0
           as 'select pg_advisory_xact_lock_shared(1); select true';
         create view gated as select * from day where (select gate())";
    let cluster = Cluster::start(Database::postgres().await, 1, sql).await;
    let client = Client::builder().near_cache_bytes(0).connect(&cluster.addresses()).await.unwrap();
    let config = Config::parse("[tables.gated]\nttl = '1h'\nloader.key = ['d']").unwrap();
    client.apply(&config).await.unwrap();
    let days = client.with_timeout(EVENTUALLY).table("gated").unwrap();
    until("a hit", EVENTUALLY, async || {
        days.get_sourced("2000-01-01").await.unwrap().source == Source::Node
    })
    .await;

    let earlier = ["2001-01-01", "2002-01-01", "2003-01-01", "2004-01-01"];
    let keys = ["2020-01-01", "2020-01-02"].repeat(100);
    let (found, loads) = read_in_one_queue(&cluster, &days, earlier, &keys).await;
    assert_eq!((found, loads), ([Ok(true), Ok(false)].repeat(100), 1.0));

    // The shared load fails, and then each read has one of its own.
    let earlier = ["2005-01-01", "2006-01-01", "2007-01-01", "2008-01-01"];
    let keys = ["Jan 1 2021", "never", "2021-1-1"];
    let (found, loads) = read_in_one_queue(&cluster, &days, earlier, &keys).await;
    assert_eq!((found, loads), (vec![Ok(true), Err(ErrorKind::Invalid), Ok(true)], 1.0 + 3.0));
}

#[tokio::test(flavor = "multi_thread")]
async fn both_caches_stay_within_their_bounds() {
    let mut cluster = Cluster::start(Database::sqlite(), 0, ITEMS).await;
    cluster.add(&["--memory", "7KiB"]).await;
    let client =
        Client::builder().near_cache_bytes(2400).connect(&cluster.addresses()).await.unwrap();
    let items = client.table("item").unwrap();
    for id in 1..=300 {
        warm(&items, id, Source::Near).await;
    }
    let mut sources = Vec::new();
    for id in (1..=300).rev() {
        sources.push(items.get_sourced(id).await.unwrap().source);
    }
    let count = |source| sources.iter().filter(|found| **found == source).count();
    assert!((1..60).contains(&count(Source::Near)) && count(Source::Origin) > 130, "{sources:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_cannot_be_cached_is_passed_on_and_status_says_why() {
    let sql = "create unlogged table item (id int primary key, v int)";
    let cluster = Cluster::start(Database::postgres().await, 1, sql).await;
    let (client, items) = (cluster.client().await, cluster.table("item").await);
    for round in 0..5 {
        items.put(item(1, round)).await.unwrap();
        assert_eq!(v(&items, 1).await, Some(round));
    }
    let reason = client.status().await.unwrap().tables.remove(0).uncached.unwrap();
    assert!(reason.contains("not logged"), "{reason}");
    cluster.db.run("alter table item set logged").await;
    warm(&items, 1, Source::Near).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn large_replies_are_refused_or_paced_and_the_session_survives() {
    let sql = "create table item (id int primary key, v int, big blob); insert into item values (1, 0, zeroblob(900000))";
    let cluster = Cluster::start(Database::sqlite(), 1, sql).await;
    let items = cluster.client().await.with_timeout(EVENTUALLY).table("item").unwrap();
    warm(&items, 2, Source::Near).await;
    assert_eq!(items.strict().get_many([1; 10_000]).await.unwrap_err().kind(), ErrorKind::TooLarge);
    let strict = items.strict();
    assert_eq!(join_all((0..120).map(|_| v(&strict, 1))).await, [Some(0); 120]);
    // A renewal may have waited behind those replies. A near hit of another row shows that it has
    // come, and only a session that has survived still has the first.
    warm(&items, 3, Source::Near).await;
    assert_eq!(items.get_sourced(2).await.unwrap().source, Source::Near);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_locked_table_holds_up_no_other() {
    let sql = format!("{ITEMS} create table locked (id int primary key, v int)");
    let cluster = Cluster::start(Database::postgres().await, 1, &sql).await;
    let (items, locked) = (cluster.table("item").await, cluster.table("locked").await);
    warm(&locked, 0, Source::Near).await;
    cluster.db.run("begin; lock table locked").await;
    let mut stuck = Vec::new();
    for id in 1..=20 {
        let locked = locked.clone();
        stuck.push(tokio::spawn(async move { v(&locked, id).await }));
        assert_eq!(v(&items, id).await, Some(0));
    }
    cluster.db.run("commit").await;
    assert!(join_all(stuck).await.into_iter().all(|read| read.unwrap().is_none()));
}

#[tokio::test]
async fn reads_that_travel_together_each_get_their_own_row() {
    // Together they are larger than one reply to a peek.
    let cluster = Cluster::start(Database::sqlite(), 1, &many_items(60, 40_000)).await;
    let items = cluster.far_table("item").await;
    for held in (1..=50).chain([70]) {
        warm(&items, held, Source::Node).await;
    }
    let answers = futures_util::future::join_all((1..=80).map(|id| items.get_sourced(id))).await;
    for (id, answer) in (1..).zip(answers) {
        let answer = answer.unwrap();
        assert_eq!(answer.value.map(|row| int(&row, "id")), (id <= 60).then_some(id));
        assert_eq!(answer.source == Source::Node, id <= 50 || id == 70, "row {id}");
    }
}
