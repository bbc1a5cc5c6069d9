//! Promise 4: one script for each isolation anomaly, on both origins and in both lock modes.
//!
//! Each starts with rows 1 and 2 of `item` at `v` = 10 and 20, and with two transactions that
//! have been begun by different clients.

use rowhouse_client::{Client, Config, ErrorKind, Locking, Result, Transaction};
use rowhouse_rig::*;

on_both_origins!(with_row_locks, with_table_locks);

async fn with_row_locks(db: Database) {
    no_anomaly_is_possible(db, Locking::Row).await;
}

async fn with_table_locks(db: Database) {
    no_anomaly_is_possible(db, Locking::Table).await;
}

async fn no_anomaly_is_possible(db: Database, locking: Locking) {
    let cluster =
        Cluster::start(db, 3, "create table item (id int primary key, v int, note text)").await;
    let scene = Scene { clients: [cluster.client().await, cluster.client().await], cluster };
    let mut config = Config::default();
    config.table("item").locking = locking;
    scene.clients[0].apply(&config).await.unwrap();

    dirty_write(&scene, scene.begin().await).await;
    dirty_read(&scene, scene.begin().await).await;
    lost_update(&scene, scene.begin().await).await;
    read_skew(scene.begin().await).await;
    write_skew(&scene, scene.begin().await).await;
    phantom(&scene, scene.begin().await).await;
    phantom_on_an_absent_key(&scene, scene.begin().await).await;
    lost_update_against_an_outside_writer(&scene, scene.begin().await).await;
    lost_insert_against_an_outside_writer(&scene, scene.begin().await).await;
}

async fn dirty_write(scene: &Scene, [a, b]: [Transaction; 2]) {
    put(&a, 1, 11).await;
    put(&b, 1, 12).await;
    put(&b, 2, 22).await;
    put(&a, 2, 21).await;
    assert_eq!(tokio::join!(a.commit(), b.commit()), (Ok(()), Ok(())));
    let stored = scene.stored().await;
    assert!(stored == [11, 21] || stored == [12, 22], "{stored:?}");
}

async fn dirty_read(scene: &Scene, [a, b]: [Transaction; 2]) {
    put(&a, 1, 99).await;
    assert_eq!(get(&a, 1).await, Some(99));
    assert_eq!(get(&b, 1).await, Some(10));
    drop(a);
    b.commit().await.unwrap();
    assert_eq!(scene.stored().await, [10, 20]);
}

async fn lost_update(scene: &Scene, [a, b]: [Transaction; 2]) {
    put(&a, 1, get(&a, 1).await.unwrap() + 1).await;
    put(&b, 1, get(&b, 1).await.unwrap() + 1).await;
    just_one_commits(a, b).await;
    assert_eq!(scene.stored().await, [11, 20]);
}

async fn read_skew([a, b]: [Transaction; 2]) {
    assert_eq!(get(&a, 1).await, Some(10));
    put(&b, 1, 15).await;
    put(&b, 2, 15).await;
    b.commit().await.unwrap();
    assert_eq!((get(&a, 1).await, get(&a, 2).await), (Some(10), Some(15)));
    assert_conflict(a.commit().await);
}

async fn write_skew(scene: &Scene, [a, b]: [Transaction; 2]) {
    for (transaction, id) in [(&a, 1), (&b, 2)] {
        assert_eq!((get(transaction, 1).await, get(transaction, 2).await), (Some(10), Some(20)));
        put(transaction, id, 0).await;
    }
    just_one_commits(a, b).await;
    assert_ne!(scene.stored().await, [0, 0]);
}

async fn phantom(scene: &Scene, [a, b]: [Transaction; 2]) {
    for (transaction, id) in [(&a, 3), (&b, 4)] {
        assert_eq!(transaction.table("item").unwrap().get_all(("v", 30)).await.unwrap(), []);
        put(transaction, id, 30).await;
    }
    just_one_commits(a, b).await;
    assert_eq!(scene.cluster.db.int("select count(*) from item where v = 30").await, 1);
}

async fn phantom_on_an_absent_key(scene: &Scene, [a, b]: [Transaction; 2]) {
    for (transaction, absent, id) in [(&a, 3, 4), (&b, 4, 3)] {
        assert_eq!(get(transaction, absent).await, None);
        put(transaction, id, 0).await;
    }
    just_one_commits(a, b).await;
    assert_eq!(scene.cluster.db.int("select count(*) from item").await, 3);
}

async fn lost_update_against_an_outside_writer(scene: &Scene, [a, _]: [Transaction; 2]) {
    put(&a, 1, get(&a, 1).await.unwrap() + 1).await;
    scene.while_committing(a, "update item set v = v + 100 where id = 1").await;
    assert_eq!(scene.stored().await, [110, 20]);
}

async fn lost_insert_against_an_outside_writer(scene: &Scene, [a, _]: [Transaction; 2]) {
    assert_eq!(get(&a, 3).await, None);
    put(&a, 3, 1).await;
    scene.while_committing(a, "insert into item (id, v) values (3, 100)").await;
    assert_eq!(scene.cluster.db.int("select v from item where id = 3").await, 100);
}

struct Scene {
    cluster: Cluster,
    clients: [Client; 2],
}

impl Scene {
    async fn begin(&self) -> [Transaction; 2] {
        self.cluster
            .db
            .run("delete from item; insert into item (id, v) values (1, 10), (2, 20)")
            .await;
        self.clients.each_ref().map(Client::begin)
    }

    async fn stored(&self) -> [i64; 2] {
        let v =
            async |id| self.cluster.db.int(&format!("select v from item where id = {id}")).await;
        [v(1).await, v(2).await]
    }

    /// An outside write must make the commit fail. In PostgreSQL it is still uncommitted when the
    /// commit starts, which is the hardest time for it to be noticed.
    async fn while_committing(&self, transaction: Transaction, sql: &str) {
        let db = &self.cluster.db;
        if !db.is_postgres() {
            db.run(sql).await;
            return assert_conflict(transaction.commit().await);
        }
        db.run(&format!("begin; {sql}")).await;
        let finish = async {
            let waiting = "select count(*) from pg_locks where not granted";
            until("the commit waits for the outside write", EVENTUALLY, async || {
                db.int(waiting).await > 0
            })
            .await;
            db.run("commit").await;
        };
        assert_conflict(tokio::join!(transaction.commit(), finish).0);
    }
}

async fn get(transaction: &Transaction, id: i64) -> Option<i64> {
    transaction.table("item").unwrap().get(id).await.unwrap().map(|row| int(&row, "v"))
}

async fn put(transaction: &Transaction, id: i64, v: i64) {
    transaction.table("item").unwrap().put(item(id, v)).await.unwrap();
}

async fn just_one_commits(a: Transaction, b: Transaction) {
    let (a, b) = tokio::join!(a.commit(), b.commit());
    assert_ne!(a.is_ok(), b.is_ok(), "both or neither: {a:?} and {b:?}");
    assert_conflict(a.and(b));
}

#[track_caller]
fn assert_conflict(outcome: Result<()>) {
    assert_eq!(outcome.map_err(|error| error.kind()), Err(ErrorKind::Conflict), "no conflict");
}
