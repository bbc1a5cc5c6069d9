//! Promises 1 and 5.

use std::time::Duration;

use futures_util::future::join_all;
use nix::sys::signal::Signal;
use rowhouse_client::{ErrorKind, Record, Source, Value};
use rowhouse_rig::*;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

on_both_origins!(
    no_read_is_older_than_an_acknowledged_write,
    an_acknowledgement_covers_triggers_and_cascades,
    a_frozen_client_delays_a_write_briefly_and_wakes_to_the_new_row,
    structs_go_in_and_come_out_the_same,
    a_wrong_write_names_its_cause_and_changes_nothing,
    invalidating_drops_copies_and_leaves_the_table,
    concurrent_writers_of_one_row_all_commit,
    a_row_too_large_to_cache_is_still_right,
);

async fn no_read_is_older_than_an_acknowledged_write(db: Database) {
    let cluster = Cluster::start(db, 3, ITEMS).await;
    let (writer, near) = (cluster.table("item").await, cluster.table("item").await);
    let far = cluster.far_table("item").await;
    for round in 0..90 {
        let id = round % 5;
        warm(&near, id, Source::Near).await;
        let expected = match round % 3 {
            0 => writer.remove(id).await.map(|_| None),
            1 => writer.put(item(id, round)).await.map(|()| Some(round)),
            _ => {
                async {
                    writer.put(item(id, -1)).await?;
                    writer.update(item(id, round)).await.map(|()| Some(round))
                }
                .await
            }
        };
        let expected = expected.unwrap();
        let answer = near.get_sourced(id).await.unwrap();
        assert_eq!(answer.value.map(|row| int(&row, "v")), expected, "round {round}");
        assert_eq!([v(&far, id).await, v(&writer, id).await], [expected; 2], "round {round}");
    }
    assert_eq!(cluster.db.int("select v from item where id = 4").await, 89);
}

async fn an_acknowledgement_covers_triggers_and_cascades(db: Database) {
    let bump = "update tally set v = v + 1;";
    let trigger = match db.is_postgres() {
        true => format!(
            "create function bump() returns trigger language plpgsql as $$ begin {bump} return null; end $$;
             create trigger bump after delete on item for each row execute function bump()"
        ),
        false => format!("create trigger bump after delete on item begin {bump} end"),
    };
    let sql = format!(
        "{ITEMS} create table tally (id int primary key, v int); insert into tally values (1, 0);
         create table part (id int primary key references item on delete cascade, v int);
         insert into part select id, 1 from item; {trigger}"
    );
    let cluster = Cluster::start(db, 3, &sql).await;
    let (items, parts, tally) =
        (cluster.table("item").await, cluster.table("part").await, cluster.table("tally").await);
    for id in 1..=20 {
        warm(&parts, id, Source::Near).await;
        warm(&tally, 1, Source::Near).await;
        assert!(items.remove(id).await.unwrap());
        assert_eq!((v(&parts, id).await, v(&tally, 1).await), (None, Some(id)), "after a removal");
    }
}

async fn a_frozen_client_delays_a_write_briefly_and_wakes_to_the_new_row(db: Database) {
    let cluster = Cluster::start(db, 3, ITEMS).await;
    let (items, mut sleeper) = (cluster.table("item").await, cluster.shell());
    let until_near = async |shell: &mut Shell| {
        until("a near hit", EVENTUALLY, async || shell.ask("get item 1")["source"] == "near").await
    };
    until_near(&mut sleeper).await;
    sleeper.process.signal(Signal::SIGSTOP);
    let started = Instant::now();
    items.update(item(1, 7)).await.unwrap();
    let delay = started.elapsed();
    assert!(
        (Duration::from_millis(500)..Duration::from_secs(3)).contains(&delay),
        "delayed by {delay:?}"
    );
    sleeper.send("get item 1");
    sleeper.process.signal(Signal::SIGCONT);
    assert_eq!(sleeper.reply()["ok"]["v"], 7, "on waking");

    // That update was waiting in its socket. With its node frozen too, only the lease can tell it.
    until_near(&mut sleeper).await;
    let holders = cluster.nodes.iter().zip(cluster.sets().await).filter(|(_, sets)| *sets > 0);
    let [(owner, _)] = holders.collect::<Vec<_>>()[..] else { panic!("one node holds the row") };
    sleeper.process.signal(Signal::SIGSTOP);
    owner.signal(Signal::SIGSTOP);
    items.update(item(1, 8)).await.unwrap();
    sleeper.send("get item 1");
    sleeper.process.signal(Signal::SIGCONT);
    assert_eq!(sleeper.reply()["ok"]["v"], 8, "on waking");
}

async fn structs_go_in_and_come_out_the_same(db: Database) {
    #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
    struct Line {
        region: String,
        number: i64,
        price: String,
        ratio: f64,
        paid: bool,
        scan: Vec<u8>,
        tags: Vec<String>,
        note: Option<String>,
        twice: i64,
    }
    let bytes = if db.is_postgres() { "bytea" } else { "blob" };
    let sql = format!(
        r#"create table "Order Line" (number bigint, region text, price numeric(10,2), ratio double precision,
             paid boolean, scan {bytes}, tags json, note text default 'none',
             twice bigint generated always as (number * 2) stored, primary key (region, number))"#
    );
    let cluster = Cluster::start(db, 1, &sql).await;
    let lines = cluster.table(r#""Order Line""#).await;
    let line = Line {
        region: "'); drop table x; --\n".into(),
        number: 1 << 40,
        price: "0.99".into(),
        ratio: 0.1,
        paid: true,
        scan: vec![0, 255],
        tags: vec!["é".into()],
        note: None,
        twice: 1 << 41,
    };
    let key = (&line.region, line.number);
    lines.put(&line).await.unwrap();
    assert_eq!(lines.get_as(key).await.unwrap(), Some(line.clone()));
    lines.put(&lines.get(key).await.unwrap().unwrap()).await.unwrap();
    assert_eq!(lines.get_as(key).await.unwrap(), Some(line.clone()));

    lines
        .put(Record::new().set("region", line.region.clone()).set("number", line.number))
        .await
        .unwrap();
    let replaced = lines.get(key).await.unwrap().unwrap();
    assert_eq!(
        (replaced.get("note").unwrap().as_str(), replaced.get("price").unwrap().is_null()),
        (Some("none"), true)
    );
    assert_eq!([lines.remove(key).await, lines.remove(key).await], [Ok(true), Ok(false)]);
}

async fn a_wrong_write_names_its_cause_and_changes_nothing(db: Database) {
    let cluster = Cluster::start(db, 1, ITEMS).await;
    let items = cluster.table("item").await;
    let id = |id: i64| Record::new().set("id", id);
    for (record, kind, words) in [
        (item(999, 1), ErrorKind::NotFound, "no row 999"),
        (id(1).set("w", 1), ErrorKind::Invalid, r#"no column "w"; its columns are id, v, note"#),
        (id(1).set("v", "many"), ErrorKind::Invalid, "give a 64-bit integer"),
        (id(1).set("note", 5), ErrorKind::Invalid, "give a string"),
        (id(1).set("v", Value::Null), ErrorKind::Rejected, "null"),
        (id(1), ErrorKind::Invalid, "must give a column to change"),
        (Record::new().set("v", 1), ErrorKind::Invalid, "must give its key: id"),
        (id(1).set("note", "x".repeat(33 << 20)), ErrorKind::TooLarge, "32 MiB at most"),
    ] {
        let error = items.update(record).await.unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
        assert!(error.message().to_lowercase().contains(&words.to_lowercase()), "{error}");
    }
    assert_eq!(cluster.db.int("select sum(v) + count(*) from item").await, 300);
    items.update(item(1, 1)).await.unwrap();
}

async fn invalidating_drops_copies_and_leaves_the_table(db: Database) {
    let cluster = Cluster::start(db, 3, ITEMS).await;
    let (items, other) = (cluster.table("item").await, cluster.table("item").await);
    let source = async |id| items.get_sourced(id).await.unwrap().source;
    warm(&items, 1, Source::Near).await;
    warm(&items, 2, Source::Near).await;
    other.invalidate(1).await.unwrap();
    assert_eq!([source(1).await, source(2).await], [Source::Origin, Source::Near]);
    other.invalidate_all().await.unwrap();
    assert_eq!(source(2).await, Source::Origin);
    assert_eq!(cluster.db.int("select count(*) from item").await, 300);
}

async fn concurrent_writers_of_one_row_all_commit(db: Database) {
    let cluster = Cluster::start(db, 3, ITEMS).await;
    let items = cluster.client().await.with_timeout(Duration::from_secs(60)).table("item").unwrap();
    warm(&items, 1, Source::Near).await;
    let outcomes = join_all((1..=100).map(|value| items.update(item(1, value)))).await;
    assert_eq!(outcomes, vec![Ok(()); 100]);
    assert_eq!(v(&items, 1).await, Some(cluster.db.int("select v from item where id = 1").await));
}

async fn a_row_too_large_to_cache_is_still_right(db: Database) {
    let cluster = Cluster::start(db, 1, ITEMS).await;
    let items = cluster.table("item").await;
    warm(&items, 1, Source::Near).await;
    for length in [3 << 20, 5] {
        items.update(item(1, length).set("note", "x".repeat(length as usize))).await.unwrap();
        let row = items.get(1).await.unwrap().unwrap();
        assert_eq!(row.get("note").unwrap().as_str().unwrap().len() as i64, length);
    }
    warm(&items, 1, Source::Near).await;
}

#[tokio::test]
async fn a_write_that_loses_a_deadlock_in_the_origin_goes_again() {
    let sql = format!(
        "{ITEMS} create function follow() returns trigger language plpgsql
           as 'begin update item set v = new.v where id = 2; return null; end';
         create trigger follow after update on item for each row when (new.id = 1)
           execute function follow()"
    );
    let cluster = Cluster::start(Database::postgres().await, 1, &sql).await;
    let (items, outsider) = (cluster.table("item").await, cluster.db.server().connect().await);
    let hold = "set deadlock_timeout = '1min'; begin; update item set v = 7 where id = 2";
    outsider.batch_execute(hold).await.unwrap();
    let close_the_cycle = async {
        let waiting = "select count(*) from pg_locks where not granted";
        until("the write waits", EVENTUALLY, async || cluster.db.int(waiting).await > 0).await;
        outsider.batch_execute("update item set v = 7 where id = 1; commit").await.unwrap();
    };
    tokio::join!(items.update(item(1, 5)), close_the_cycle).0.unwrap();
    assert_eq!([v(&items, 1).await, v(&items, 2).await], [Some(5); 2]);
}
