//! The database's other users: subscribers, readers of its log, and autovacuum.

use rowhouse_client::{Record, Source};
use rowhouse_rig::*;
use rowhouse_scratch::Postgres;

use super::{GUEST, ONE};

/// What the release at commit 065a936 put in a database, with a claim that no cluster has.
const FORMAT_1: &str = "
    set role guest;
    create schema _rowhouse;
    create table _rowhouse.cluster (only_row bool primary key check (only_row),
        format int not null, id bigint not null, max_staleness_ms bigint not null);
    create table _rowhouse.receipts (id uuid primary key, removed bigint, at timestamptz not null default now());
    create unlogged table _rowhouse.boot (only_row bool primary key check (only_row), token uuid not null);
    grant usage on schema _rowhouse to public; grant select on all tables in schema _rowhouse to public;
    insert into _rowhouse.receipts values ('00000000-0000-0000-0000-000000000007', 3);";

const OWN_PUBLISHED: &str =
    "select count(*) from pg_publication_tables where schemaname = '_rowhouse'";

async fn guest_cluster(sql: &str) -> Cluster {
    let mut cluster =
        Cluster::start(Database::postgres().await, 0, &format!("{GUEST} {sql}")).await;
    cluster.add_for(&cluster.db.server().url_for("guest"), &[]).await;
    cluster
}

fn row(v: &str) -> Record {
    Record::new().set("id", 1).set("v", v)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscriber_to_all_tables_keeps_running_and_the_log_is_text() {
    let cluster = guest_cluster("").await;
    let (items, db) = (cluster.table("item").await, &cluster.db);
    items.update(row("before")).await.unwrap();
    let is_durable =
        "select count(*) from pg_class where relname = 'receipts' and relpersistence = 'p'";
    assert_eq!(db.int(is_durable).await, 1);

    db.run("create publication everything for all tables").await;
    until("nothing of Rowhouse's is published", EVENTUALLY, async || {
        db.int(OWN_PUBLISHED).await == 0
    })
    .await;
    db.run("select pg_create_logical_replication_slot('reader', 'test_decoding', true)").await;
    let copy = Postgres::start();
    let subscriber = copy.connect().await;
    subscriber.batch_execute("create table item (id int primary key, v text)").await.unwrap();
    let subscribe =
        format!("create subscription s connection '{}' publication everything", db.url());
    subscriber.batch_execute(&subscribe).await.unwrap();
    for value in ["one", "two"] {
        warm(&items, 1, Source::Near).await;
        items.invalidate(1).await.unwrap();
        assert_eq!(items.get_sourced(1).await.unwrap().source, Source::Origin);
        items.update(row(value)).await.unwrap();
        let has_it = async || {
            subscriber.query(ONE, &[]).await.unwrap().iter().any(|it| it.get::<_, &str>(0) == value)
        };
        until("the subscriber has the write", EVENTUALLY, has_it).await;
    }
    let lines = "select count(*) from pg_logical_slot_peek_binary_changes('reader', null, null)";
    let invalidations =
        format!("{lines} where convert_from(data, 'UTF8') ~ 'content:invalidate [0-9a-f]+$'");
    assert_eq!(db.int(&invalidations).await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_the_first_release_installed_is_upgraded_with_its_receipts() {
    let mut cluster = guest_cluster("create publication everything for all tables").await;
    warm(&cluster.table("item").await, 1, Source::Near).await;
    let claim = cluster.db.int("select id from _rowhouse.cluster").await;
    cluster.nodes[0].stop().await;
    let insert =
        format!("insert into _rowhouse.cluster values (true, 1, {claim}, 2000); reset role");
    cluster.db.run(&format!("drop schema _rowhouse cascade; {FORMAT_1} {insert}")).await;
    assert_eq!(cluster.db.int(OWN_PUBLISHED).await, 2);

    cluster.nodes[0].start().await;
    let db = &cluster.db;
    until("it is upgraded", EVENTUALLY, async || db.int(OWN_PUBLISHED).await == 0).await;
    assert_eq!(db.int("select id from _rowhouse.cluster where format = 2").await, claim);
    assert_eq!(db.int("select sum(removed) from _rowhouse.receipts").await, 3);
    let items = cluster.table("item").await;
    items.update(row("after")).await.unwrap();
    warm(&items, 1, Source::Near).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn adoption_never_has_autovacuum_cancelled() {
    let server = Postgres::start_with("-c autovacuum_naptime=1 -c deadlock_timeout=200ms");
    let client = server.connect().await;
    let slow = "alter table item set (autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1);
        insert into item select generate_series(3, 200000)";
    let mut cluster =
        Cluster::start(Database::Postgres(server, client), 0, &format!("{GUEST} {slow}")).await;
    cluster.add_for(&cluster.db.server().url_for("guest"), &[]).await;
    let vacuums = "from pg_stat_progress_vacuum where relid = 'item'::regclass";
    let (count, pid) =
        (format!("select count(*) {vacuums}"), format!("select coalesce(min(pid), 0) {vacuums}"));
    until("autovacuum starts", EVENTUALLY, async || cluster.db.int(&count).await == 1).await;
    let (worker, items) = (cluster.db.int(&pid).await, cluster.table("item").await);

    assert_eq!(items.get_sourced(1).await.unwrap().source, Source::Origin);
    cluster.nodes[0].until_logged("a vacuum or a migration has it locked").await;
    assert_eq!(cluster.db.int(&pid).await, worker);
    cluster.db.run("alter table item set (autovacuum_enabled = off)").await;
    warm(&items, 1, Source::Near).await;
}
