//! What a write waits for when something has gone wrong, and what an idle cluster costs.
//!
//! Most of these clusters have leases that outlast [`EVENTUALLY`]. So a write that is acknowledged
//! at all has not waited for one to run out.

use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rowhouse_client::Source;
use rowhouse_rig::wire::Wire;
use rowhouse_rig::*;

const QUERY: &str = "select v from item where id = 1";
const OTHER_TABLES: &str = "
    create table journal (id serial primary key);
    create table other (id int primary key, v int); insert into other values (1, 0);";

const LEASE_WAITS: &str = "rowhouse_lease_waits_total";
const RECALLS: &str = "rowhouse_lease_recalls_total";

async fn with_long_leases(size: usize) -> Cluster {
    Cluster::with_long_leases(Database::postgres().await, size, &format!("{ITEMS}{OTHER_TABLES}"))
        .await
}

fn sql(node: &Node) -> Wire {
    Wire::connect(node.sql_port(), "postgres")
}

/// Repeats a query on a node until it is answered from memory.
async fn cache(node: &Node, query: &str) {
    let (mut session, hits) = (sql(node), r#"rowhouse_reads_total{port="sql",source="memory"}"#);
    until(query, EVENTUALLY, async || {
        let before = node.metric(hits);
        session.run(query);
        node.metric(hits) > before
    })
    .await;
}

/// Writes row 1 through each node in turn, and through the library. Every node must then show it.
async fn write_and_read_everywhere(cluster: &Cluster, items: &rowhouse_client::Table) {
    for (value, writer) in (1..).zip(&cluster.nodes) {
        sql(writer).run(&format!("update item set v = {value} where id = 1"));
        assert_eq!(sourced_v(items, 1).await, (Some(value), Source::Origin), "while it is late");
        for reader in &cluster.nodes {
            assert_eq!(sql(reader).text(QUERY), value.to_string(), "while it is late");
        }
    }
    items.update(item(1, 9)).await.unwrap();
    assert_eq!(sourced_v(items, 1).await, (Some(9), Source::Origin));
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_go_on_while_the_stream_lags_and_hits_come_back_after() {
    let cluster = with_long_leases(3).await;
    let items = cluster.table("item").await;
    for node in &cluster.nodes {
        cache(node, QUERY).await;
    }
    warm(&items, 1, Source::Near).await;
    warm(&items, 2, Source::Near).await;
    let recalls = cluster.nodes[1].metric(RECALLS);

    let sender = Pid::from_raw(cluster.db.int("select pid from pg_stat_replication").await as i32);
    kill(sender, Signal::SIGSTOP).unwrap();
    let thaw = OnDrop(|| kill(sender, Signal::SIGCONT).unwrap());
    write_and_read_everywhere(&cluster, &items).await;
    assert_eq!(cluster.nodes[1].metric(RECALLS), recalls + 1.0, "only the first write waits");

    drop(thaw);
    for node in &cluster.nodes {
        cache(node, QUERY).await;
        assert_eq!(sql(node).text(QUERY), "9");
    }
    // Each node's part of the near cache gets its lease back by itself, and these rows are spread over all of them.
    let others = async || items.get_many_sourced(3..100).await.unwrap().source == Source::Near;
    until("every part of the near cache has a lease", EVENTUALLY, others).await;
    // The near cache has kept its rows all along.
    warm(&items, 1, Source::Near).await;
    assert_eq!(sourced_v(&items, 2).await, (Some(0), Source::Near));
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_go_on_while_the_stream_cannot_be_opened() {
    let cluster = with_long_leases(2).await;
    let items = cluster.table("item").await;
    warm(&items, 1, Source::Near).await;
    // A new slot cannot be made while a transaction is open.
    let mut idler = Wire::connect(cluster.db.server().port(), "postgres");
    idler.run("begin; select pg_current_xact_id()");
    cluster.nodes[0].signal(Signal::SIGSTOP);
    let drop_slot = "select pg_terminate_backend(active_pid, 5000) from pg_replication_slots;
                     select pg_drop_replication_slot(slot_name) from pg_replication_slots";
    cluster.db.run(drop_slot).await;
    cluster.nodes[0].signal(Signal::SIGCONT);
    write_and_read_everywhere(&cluster, &items).await;

    idler.run("rollback");
    warm(&items, 1, Source::Near).await;
    assert_eq!(v(&items, 1).await, Some(9));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_that_has_just_been_founded_makes_no_write_wait() {
    let db = Database::postgres().await;
    db.run(ITEMS).await;
    let mut idler = Wire::connect(db.server().port(), "postgres");
    idler.run("begin; select pg_current_xact_id()");
    let mut node = Node::new(&[&format!("--origin={}", db.url())]);
    node.spawn();
    node.until_logged("creating the replication slot").await;
    node.until_logged("serving SQL").await;
    sql(&node).run("update item set v = 1");
    assert_eq!([LEASE_WAITS, RECALLS].map(|name| node.metric(name)), [0.0; 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_node_holds_up_only_writes_to_what_it_holds() {
    let cluster = with_long_leases(3).await;
    let [_, reader, frozen] = &cluster.nodes[..] else { unreachable!() };
    cache(frozen, QUERY).await;
    // It is a result that the reader keeps, so that both ways of holding something are covered.
    let sum = "select sum(v) from other union all select 0";
    cache(reader, sum).await;
    let mut writer = sql(&cluster.nodes[0]);
    for (holder, other, write, query, value) in [
        (frozen, reader, "update other set v = 1", sum, "1;0"),
        (reader, frozen, "update item set v = 1", QUERY, "1"),
    ] {
        holder.signal(Signal::SIGSTOP);
        writer.run(write);
        assert_eq!(sql(other).text(query), value, "acknowledged too soon");
        holder.signal(Signal::SIGCONT);
    }

    cache(reader, sum).await;
    reader.signal(Signal::SIGSTOP);
    let held_up = std::thread::spawn(move || writer.run("update other set v = 2"));
    until("it commits", EVENTUALLY, async || cluster.db.int("select v from other").await == 2)
        .await;
    tokio::time::sleep(Duration::from_millis(300)).await;
    assert!(!held_up.is_finished(), "acknowledged too soon");
    reader.signal(Signal::SIGCONT);
    held_up.join().unwrap();
    assert_eq!(sql(reader).text(sum), "2;0");
}

#[tokio::test(flavor = "multi_thread")]
async fn not_even_a_frozen_feed_holds_up_a_write_that_reaches_nothing_cached() {
    let cluster = with_long_leases(3).await;
    for node in &cluster.nodes {
        cache(node, QUERY).await;
    }
    let (_, feed) = cluster.leaders("item").await;
    let (feed, others): (Vec<_>, Vec<_>) = cluster.nodes.iter().partition(|it| it.address == feed);
    let mut writer = sql(others[0]);
    feed[0].signal(Signal::SIGSTOP);
    writer.run("insert into journal default values");
    feed[0].signal(Signal::SIGCONT);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_node_is_waited_for_once_even_if_it_was_the_feed() {
    for is_feed in [false, true] {
        let mut cluster = Cluster::start(Database::postgres().await, 3, ITEMS).await;
        for node in &cluster.nodes {
            cache(node, QUERY).await;
        }
        let (_, feed) = cluster.leaders("item").await;
        let victim = cluster.nodes.iter().position(|it| (it.address == feed) == is_feed).unwrap();
        cluster.nodes.remove(victim).kill();
        let mut writer = sql(&cluster.nodes[0]);
        for value in 1..=10 {
            writer.run(&format!("update item set v = {value} where id = 1"));
            assert_eq!(sql(&cluster.nodes[1]).text(QUERY), value.to_string());
        }
        assert!(cluster.nodes[0].metric(LEASE_WAITS) <= 1.0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_cut_off_waits_out_the_leases_and_says_so() {
    let cluster = Cluster::start(Database::postgres().await, 3, ITEMS).await;
    cache(&cluster.nodes[2], QUERY).await;
    cluster.nodes[..2].iter().for_each(|node| node.signal(Signal::SIGSTOP));
    sql(&cluster.nodes[2]).run("update item set v = 1 where id = 1");
    assert_eq!(cluster.nodes[2].metric(LEASE_WAITS), 1.0);
    cluster.nodes[2].until_logged("a write waited for every lease to run out").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_cluster_uses_no_transaction_ids_and_its_slot_still_advances() {
    let db = Database::postgres().await;
    db.run("alter system set autovacuum = off").await;
    db.run("select pg_reload_conf()").await;
    db.run("create database elsewhere").await;
    let cluster = Cluster::start(db, 3, ITEMS).await;
    for node in &cluster.nodes {
        cache(node, QUERY).await;
    }
    let renew = async |count: f64| {
        let renewals = || cluster.nodes[2].metric("rowhouse_invalidation_lag_seconds_count");
        let enough = renewals() + count;
        until("leases are renewed", EVENTUALLY, async || renewals() >= enough).await;
    };
    let next_id = "select pg_snapshot_xmax(pg_current_snapshot())::text::bigint";
    renew(2.0).await;
    let before = cluster.db.int(next_id).await;
    renew(8.0).await;
    assert_eq!(cluster.db.int(next_id).await, before);

    let url = format!("postgres://postgres@127.0.0.1:{}/elsewhere", cluster.db.server().port());
    let (client, driver) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(driver);
    client.batch_execute("create table busy as select generate_series(1, 10000)").await.unwrap();
    cluster.until_checkpointed().await;
    assert_eq!(cluster.db.int(next_id).await, before + 1);
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}
