//! Writes that share a transaction in PostgreSQL, and must not be told from those that do not.

use std::time::Duration;

use futures_util::future::join_all;
use rowhouse_client::{ErrorKind, Locking, Table};
use rowhouse_rig::*;
use tokio::time::timeout;

const TRANSACTIONS: &str = "select count(distinct xmin::text) from item where id <= 100";

async fn update_all(items: &Table, v: i64) {
    for outcome in join_all((1..=100).map(|id| items.update(item(id, v)))).await {
        outcome.unwrap();
    }
}

#[tokio::test]
async fn writes_that_come_together_share_transactions_unless_the_table_locks_as_a_whole() {
    let cluster = Cluster::start(Database::postgres().await, 1, ITEMS).await;
    let items = cluster.client().await.with_timeout(EVENTUALLY).table("item").unwrap();

    until("writes share transactions", EVENTUALLY, async || {
        update_all(&items, 1).await;
        cluster.db.int(TRANSACTIONS).await < 20
    })
    .await;
    cluster.configure(|config| config.table("item").locking = Locking::Table).await;
    update_all(&items, 2).await;
    assert_eq!(cluster.db.int(TRANSACTIONS).await, 100);
}

#[tokio::test]
async fn writes_that_can_reach_a_trigger_have_transactions_of_their_own() {
    let sql = format!(
        "{ITEMS} create table part (id int primary key references item on delete cascade);
         create function nothing() returns trigger language plpgsql as 'begin return null; end';
         create trigger nothing after delete on part execute function nothing()"
    );
    let cluster = Cluster::start(Database::postgres().await, 1, &sql).await;
    update_all(&cluster.table("item").await, 1).await;
    assert_eq!(cluster.db.int(TRANSACTIONS).await, 100);
}

#[tokio::test]
async fn each_write_has_the_outcome_that_it_would_have_alone() {
    let sql = format!(
        "{ITEMS} update item set v = -id; alter table item add unique (v) deferrable initially deferred"
    );
    let cluster = Cluster::start(Database::postgres().await, 1, &sql).await;
    let items = cluster.table("item").await;
    for round in 1..=6 {
        // The last two would meet the constraint together, but neither does alone.
        let (faulty, refusal) = match round % 2 {
            0 => ([item(999, 0), item(998, 0)], ErrorKind::NotFound),
            _ => ([item(200, -201), item(201, -200)], ErrorKind::Rejected),
        };
        let rows = (1..=10).map(|id| item(id, 100 * round + id)).chain(faulty);
        let outcomes = join_all(rows.map(|row| items.update(row))).await;
        let kinds: Vec<_> = outcomes.into_iter().map(|it| it.err().map(|e| e.kind())).collect();
        assert_eq!(kinds, [[None; 10].as_slice(), &[Some(refusal); 2]].concat());
        let written = format!("select count(*) from item where v = {} + id", 100 * round);
        assert_eq!(cluster.db.int(&written).await, 10);
    }
    let removed = join_all([1, 2, 2, 999, 3].map(|id| items.remove(id))).await;
    let removed: Vec<_> = removed.into_iter().map(Result::unwrap).collect();
    assert!(matches!(removed[..], [true, a, b, false, true] if a != b), "{removed:?}");
}

#[tokio::test]
async fn a_row_that_is_locked_in_the_origin_holds_up_only_its_own_write() {
    let cluster = Cluster::start(Database::postgres().await, 1, ITEMS).await;
    let (items, outsider) = (cluster.table("item").await, cluster.db.server().connect().await);
    items.update(item(1, 1)).await.unwrap();
    outsider.batch_execute("begin; update item set v = 7 where id = 200").await.unwrap();
    let (blocked, ..) = tokio::join!(
        timeout(Duration::from_millis(100), items.update(item(200, 1))),
        update_all(&items, 1)
    );
    assert!(blocked.is_err());
    assert_eq!(v(&items, 200).await, Some(0));
    outsider.batch_execute("commit").await.unwrap();
    until("the write goes on", EVENTUALLY, async || v(&items, 200).await == Some(1)).await;
}

#[tokio::test]
async fn a_transaction_gets_its_locks_amid_a_run_of_writes() {
    let cluster = Cluster::start(Database::postgres().await, 3, ITEMS).await;
    let (client, items) = (cluster.client().await, cluster.table("item").await);
    let writes = async {
        for v in 1..=150 {
            items.update(item(1, v)).await.unwrap();
        }
    };
    let transactions = async {
        for step in [50, 100] {
            until("the run goes on", EVENTUALLY, async || v(&items, 1).await >= Some(step)).await;
            let transaction = client.begin();
            let table = transaction.table("item").unwrap();
            let before = int(&table.get(2).await.unwrap().unwrap(), "v");
            table.update(item(2, before + 1)).await.unwrap();
            transaction.commit().await.unwrap();
        }
    };
    tokio::join!(writes, transactions);
    assert_eq!([v(&items, 1).await, v(&items, 2).await], [Some(150), Some(2)]);
}
