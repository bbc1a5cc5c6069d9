//! A row has one lock, whichever name a transaction reaches it by.

use rowhouse_client::{Client, ErrorKind};
use rowhouse_rig::*;

/// Inserts take long enough that two commits which do not wait for each other overlap.
const LOW: &str = "
    create function dawdle() returns trigger language plpgsql as $$ begin
        perform pg_sleep(0.1); return new; end $$;
    create table low (id int primary key, v int);
    create trigger dawdle before insert on low for each row execute function dawdle();";

const PARTITIONED: &str = "
    create table whole (id int primary key, v int) partition by range (id);
    create table half partition of whole for values from (0) to (100) partition by range (id);";

const ATTACH: &str = "alter table half attach partition low for values from (0) to (50)";

/// Each of two transactions inserts a row because the other's is absent. One knows the rows by the
/// name `alias`, and the other by the name `low`.
async fn expect_no_write_skew(client: &Client, alias: &str, id: i64) {
    let (a, b) = (client.begin(), client.begin());
    for (transaction, table, absent, own) in [(&a, alias, id, id + 1), (&b, "low", id + 1, id)] {
        let table = transaction.table(table).unwrap();
        assert_eq!(table.get(absent).await.unwrap(), None);
        table.insert(item(own, 0)).await.unwrap();
    }
    let (a, b) = tokio::join!(a.commit(), b.commit());
    assert_ne!(a.is_ok(), b.is_ok(), "both or neither, through {alias}: {a:?} and {b:?}");
    assert_eq!(a.and(b).unwrap_err().kind(), ErrorKind::Conflict);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partition_and_its_ancestors_allow_no_write_skew() {
    let sql = [LOW, PARTITIONED, ATTACH].concat();
    let cluster = Cluster::start(Database::postgres().await, 2, &sql).await;
    let client = cluster.client().await;
    for (round, alias) in (0..).zip(["whole", "half", "whole", "half"]) {
        expect_no_write_skew(&client, alias, 2 * round).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_has_just_been_attached_allows_no_write_skew() {
    let sql = [LOW, PARTITIONED].concat();
    let cluster = Cluster::start(Database::postgres().await, 1, &sql).await;
    let client = cluster.client().await;
    for id in [0, 2, 4] {
        // The node now takes the table to have no other name.
        client.table("low").unwrap().remove(id).await.unwrap();
        cluster.db.run(ATTACH).await;
        expect_no_write_skew(&client, "whole", id).await;
        cluster.db.run("alter table half detach partition low").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_and_one_that_it_inherits_from_allow_no_write_skew() {
    let sql = format!(
        "{LOW} create table parent (id int primary key, v int); alter table low inherit parent;
         create function divert() returns trigger language plpgsql as $$ begin
             insert into low values (new.*); return new; end $$;
         create trigger divert before insert on parent for each row execute function divert()"
    );
    let cluster = Cluster::start(Database::postgres().await, 2, &sql).await;
    let client = cluster.client().await;
    for id in [0, 2, 4] {
        expect_no_write_skew(&client, "parent", id).await;
    }
}

/// A coordinator that is frozen with a lock from the old log could otherwise commit at any time.
#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_is_renamed_away_and_back_has_its_writers_ended() {
    let sql = "create table item (id int primary key, v int, writer int default pg_backend_pid())";
    let cluster = Cluster::start(Database::postgres().await, 1, sql).await;
    cluster.nodes[0].until_logged("the cluster now uses it").await;
    let (client, items) = (cluster.client().await, cluster.table("item").await);
    items.insert(item(1, 0)).await.unwrap();
    let first_writers = "select count(*) from pg_stat_activity, item where id = 1 and pid = writer";
    assert_eq!(cluster.db.int(first_writers).await, 1);

    cluster.db.run("alter table item rename to away").await;
    let is_retired = async || client.status().await.unwrap().tables.is_empty();
    until("its log is retired", EVENTUALLY, is_retired).await;
    cluster.db.run("alter table away rename to item").await;
    items.insert(item(2, 0)).await.unwrap();
    assert_eq!(cluster.db.int(first_writers).await, 0, "the old log's writer lives on");
}
