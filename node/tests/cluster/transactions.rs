//! The buffer, savepoints, foreign keys, limits and fairness.

use std::time::Duration;

use futures_util::future::join_all;
use nix::sys::signal::Signal;
use rowhouse_client::{Error, ErrorKind, Record, Source, Transaction};
use rowhouse_rig::*;
use serde_json::json;
use tokio::time::sleep;

on_both_origins!(
    reads_see_the_buffer_and_savepoints_undo_it,
    writes_reach_the_origin_in_an_order_that_foreign_keys_accept,
    a_refused_commit_leaves_nothing_behind,
    a_slow_transaction_is_not_starved_by_quick_ones,
    the_shell_has_transactions,
);

const FAMILY: &str = "
    create table parent (id int primary key, boss int references parent, v int check (v >= 0));
    create table child (id int primary key, parent int not null references parent, v int);";

async fn reads_see_the_buffer_and_savepoints_undo_it(db: Database) {
    let cluster =
        Cluster::start(db, 1, &format!("{ITEMS} update item set v = 7 where id <= 3")).await;
    let (client, outside) = (cluster.client().await, cluster.table("item").await);
    let transaction = client.begin();
    let items = transaction.table("item").unwrap();
    let sevens = async || {
        items.get_all(("v", 7)).await.unwrap().iter().map(|row| int(row, "id")).collect::<Vec<_>>()
    };

    items.insert(item(400, 7)).await.unwrap();
    items.update(item(1, 8)).await.unwrap();
    assert_eq!(sevens().await, [2, 3, 400]);
    let savepoint = transaction.savepoint();
    items.update(item(9, 7)).await.unwrap();
    assert_eq!([items.remove(2).await, items.remove(2).await], [Ok(true), Ok(false)]);
    let later = transaction.savepoint();
    assert_eq!(items.remove_all(Record::new().set("v", 7)).await, Ok(3));
    assert_eq!((sevens().await, items.get(400).await), (vec![], Ok(None)));
    assert_eq!(items.update(item(3, 1)).await.unwrap_err().kind(), ErrorKind::NotFound);

    transaction.rollback_to(savepoint).unwrap();
    assert!(transaction.rollback_to(later).is_err());
    assert_eq!(sevens().await, [2, 3, 400]);
    assert_eq!(items.insert(item(400, 1)).await.unwrap_err().kind(), ErrorKind::Rejected);
    assert_eq!(items.get(1).await.unwrap().unwrap().get("note").unwrap().as_str(), Some("item 1"));
    assert_eq!(v(&outside, 400).await, None);

    transaction.commit().await.unwrap();
    assert_eq!(join_all([1, 2, 9, 400].map(|id| v(&outside, id))).await, [8, 7, 0, 7].map(Some));
}

async fn writes_reach_the_origin_in_an_order_that_foreign_keys_accept(db: Database) {
    let cluster = Cluster::start(db, 1, FAMILY).await;
    let client = cluster.client().await;
    let transaction = client.begin();
    let (parents, children) =
        (transaction.table("parent").unwrap(), transaction.table("child").unwrap());
    children.insert(item(1, 0).set("parent", 1)).await.unwrap();
    children.update(item(1, 5)).await.unwrap();
    for id in 1..=40 {
        parents.put(item(id, 0).set("boss", (id < 40).then_some(id + 1))).await.unwrap();
    }
    transaction.commit().await.unwrap();
    assert_eq!(cluster.db.int("select v from child").await, 5);

    let transaction = client.begin();
    for id in (1..=40).rev() {
        assert!(transaction.table("parent").unwrap().remove(id).await.unwrap());
    }
    assert_eq!(
        transaction.table("child").unwrap().remove_all(Record::new().set("parent", 1)).await,
        Ok(1)
    );
    transaction.commit().await.unwrap();
    assert_eq!(cluster.db.int("select count(*) from parent").await, 0);
}

async fn a_refused_commit_leaves_nothing_behind(db: Database) {
    let cluster = Cluster::start(db, 2, FAMILY).await;
    let (client, parents) = (cluster.client().await, cluster.table("parent").await);
    for (table, bad, words) in
        [("child", item(1, 0).set("parent", 99), "foreign key"), ("parent", item(2, -1), "check")]
    {
        warm(&parents, 1, Source::Near).await;
        let transaction = client.begin();
        transaction.table("parent").unwrap().put(item(1, 1)).await.unwrap();
        transaction.table(table).unwrap().put(bad).await.unwrap();
        let refusal = transaction.commit().await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Rejected, "{refusal}");
        assert!(refusal.message().to_lowercase().contains(words), "{refusal}");
        assert_eq!(
            (v(&parents.strict(), 1).await, cluster.db.int("select count(*) from parent").await),
            (None, 0),
            "left behind"
        );
    }
    parents.put(item(1, 1)).await.unwrap();
}

async fn a_slow_transaction_is_not_starved_by_quick_ones(db: Database) {
    let cluster = Cluster::start(db, 3, ITEMS).await;
    let (client, items) = (cluster.client().await, cluster.table("item").await);
    let quick = async {
        for value in 0.. {
            items.update(item(1, value)).await.unwrap();
        }
    };
    let mut runs = 0;
    let slow = client.transact(|transaction: Transaction| {
        runs += 1;
        async move {
            let items = transaction.table("item")?;
            let seen = int(&items.get(1).await?.unwrap(), "v");
            sleep(Duration::from_millis(1200)).await;
            items.update(item(2, seen)).await
        }
    });
    tokio::select! {
        () = quick => unreachable!(),
        outcome = slow => outcome.unwrap(),
    }
    assert_eq!(runs, 3);
    items.update(item(1, -1)).await.unwrap();
}

async fn the_shell_has_transactions(db: Database) {
    let cluster = Cluster::start(db, 1, ITEMS).await;
    let (mut a, mut b) = (cluster.shell(), cluster.shell());
    assert_eq!(a.ask("commit")["error"], "invalid");
    for line in ["begin", r#"update item {"id": 1, "v": 5}"#, r#"put item {"id": 400, "v": 5}"#] {
        assert_eq!(a.ask(line)["ok"], true);
    }
    assert_eq!(
        a.ask("get-all item v=5 note='item 1'")["ok"],
        json!([{"id": 1, "v": 5, "note": "item 1"}])
    );
    assert_eq!(b.ask("get-all item v=5")["ok"], json!([]));
    assert_eq!(b.ask(r#"remove-all item note="item 1""#)["ok"], 1);
    let message = "public.item 1 changed after it was read; retry the transaction";
    assert_eq!(a.ask("commit"), json!({"error": "conflict", "message": message}));
    assert_eq!(a.ask("get item 400")["ok"], json!(null));

    // A client that freezes with a transaction open holds nothing that a writer needs.
    for line in ["begin", r#"update item {"id": 2, "v": 5}"#] {
        assert_eq!(a.ask(line)["ok"], true);
    }
    a.process.signal(Signal::SIGSTOP);
    assert_eq!(b.ask(r#"update item {"id": 2, "v": 6}"#)["ok"], true);
    a.process.signal(Signal::SIGCONT);
    assert_eq!(a.ask("commit")["error"], "conflict");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_over_a_limit_is_refused_at_once_and_can_still_commit() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let transaction = cluster.client().await.with_timeout(Duration::from_secs(60)).begin();
    let items = transaction.table("item").unwrap();
    let refusal = items.put(item(1, 1).set("note", "x".repeat(17 << 20))).await.unwrap_err();
    assert!(
        refusal.kind() == ErrorKind::TooLarge && refusal.message().contains("16 MiB"),
        "{refusal}"
    );
    for id in 1..=10_000 {
        items.put(item(id, 1)).await.unwrap();
    }
    assert!(items.put(item(0, 1)).await.unwrap_err().message().contains("10000 writes"));
    transaction.commit().await.unwrap();
    assert_eq!(cluster.db.int("select sum(v) from item").await, 10_000);
}

#[tokio::test]
async fn a_transaction_that_lasts_too_long_is_refused() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let transaction = cluster.client().await.begin();
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(61)).await;
    assert_eq!(
        transaction.table("item").unwrap().get(1).await.unwrap_err().kind(),
        ErrorKind::TooLarge
    );
    let items = transaction.table("item").unwrap();
    assert_eq!(transaction.commit().await.unwrap_err().kind(), ErrorKind::TooLarge);
    assert!(items.put(item(1, 1)).await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_that_are_stuck_on_one_row_hold_up_no_other_table() {
    let cluster = Cluster::start(Database::postgres().await, 1, &format!("{ITEMS} {FAMILY}")).await;
    let client = cluster.client().await.with_timeout(Duration::from_secs(60));
    let (items, parents) = (client.table("item").unwrap(), cluster.table("parent").await);
    warm(&items, 1, Source::Near).await;
    cluster.db.run("begin; update item set v = 1 where id = 1").await;
    let stuck =
        tokio::spawn(async move { join_all((0..40).map(|v| items.update(item(1, v)))).await });
    for id in 0..10 {
        parents.put(item(id, 0)).await.unwrap();
    }
    assert!(!stuck.is_finished());
    cluster.db.run("commit").await;
    assert_eq!(stuck.await.unwrap(), vec![Ok(()); 40]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_cannot_be_resolved_in_time_has_an_unknown_outcome() {
    let cluster = Cluster::start(Database::postgres().await, 1, ITEMS).await;
    let client = cluster.client().await;
    warm(&client.table("item").unwrap(), 1, Source::Near).await;
    cluster.nodes[0].signal(Signal::SIGSTOP);
    let impatient = client.with_timeout(Duration::from_secs(2)).table("item").unwrap();
    assert_eq!(impatient.update(item(1, 1)).await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
}

#[tokio::test(flavor = "multi_thread")]
async fn work_that_fails_on_reads_of_two_moments_is_run_again() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let (client, mut runs) = (cluster.client().await, 0);
    let outcome = client.transact(|transaction: Transaction| {
        runs += 1;
        let db = &cluster.db;
        async move {
            let items = transaction.table("item")?;
            let first = int(&items.get(1).await?.unwrap(), "v");
            if runs == 1 {
                db.run("update item set v = 1").await;
            }
            match first == int(&items.get(2).await?.unwrap(), "v") {
                true => Ok(first),
                false => Err(Error::new(ErrorKind::Internal, "the rows disagree")),
            }
        }
    });
    assert_eq!(outcome.await, Ok(1));
}

on_both_origins!(a_removal_does_not_cascade_to_a_row_that_is_waiting_to_move);

async fn a_removal_does_not_cascade_to_a_row_that_is_waiting_to_move(db: Database) {
    let sql = "create table a (id int primary key, v int); insert into a values (1, 0);
               create table b (id int primary key, v int references a on delete cascade); insert into b values (5, 1);
               create table c (id int primary key, v int references b on delete cascade); insert into c values (7, 5)";
    let cluster = Cluster::start(db, 1, sql).await;
    let transaction = cluster.client().await.begin();
    transaction.table("b").unwrap().put(item(5, 9)).await.unwrap();
    transaction.table("a").unwrap().remove_all(Record::new().set("v", 0)).await.unwrap();
    transaction.table("a").unwrap().insert(item(9, 0)).await.unwrap();
    transaction.commit().await.unwrap();
    assert_eq!(cluster.db.int("(select sum(id) from a) * 10 + (select count(*) from c)").await, 91);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_is_buffered_once_however_its_key_is_spelled() {
    let sql = "create table day (d date primary key, v int, n int); insert into day values ('2020-01-01', 1, 0)";
    let cluster = Cluster::start(Database::postgres().await, 1, sql).await;
    let transaction = cluster.client().await.begin();
    let (days, day) = (transaction.table("day").unwrap(), |d: &str, n| {
        Record::new().set("d", d).set("v", 1).set("n", n)
    });
    days.put(day("Jan 1 2020", 1)).await.unwrap();
    days.update(day("2020-1-1", 2)).await.unwrap();
    let rows = days.get_all(("v", 1)).await.unwrap();
    assert_eq!(
        rows.iter().map(|row| row.decode().unwrap()).collect::<Vec<(&str, i64, i64)>>(),
        [("2020-01-01", 1, 2)]
    );
    assert_eq!(
        (days.remove("January 1, 2020").await, days.get_all(("v", 1)).await),
        (Ok(true), Ok(vec![]))
    );
    transaction.commit().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_after_a_schema_change_is_retried_once() {
    let cluster = Cluster::start(Database::sqlite(), 3, ITEMS).await;
    let client = cluster.client().await;
    for (column, id) in ["a", "b", "c"].into_iter().zip(1..) {
        cluster.db.run(&format!("alter table item add {column} int")).await;
        let work = |transaction: Transaction| async move {
            transaction.table("item")?.put(item(100, id)).await?;
            transaction.table("item")?.get(id).await
        };
        assert!(client.transact(work).await.unwrap().unwrap().get(column).is_some());
    }
}
