//! A database that is down, that fails over, or that will not stream its changes.

use rowhouse_client::Source;
use rowhouse_rig::wire::Wire;
use rowhouse_rig::*;
use rowhouse_scratch::{Postgres, free_ports};

use super::{GUEST, ONE};

#[tokio::test(flavor = "multi_thread")]
async fn nodes_wait_for_a_database_that_is_down() {
    let mut cluster = Cluster::start(Database::postgres().await, 1, ITEMS).await;
    cluster.db.server().crash();
    let (origin, seed) = (cluster.db.url(), cluster.addresses());
    for flags in [&["--join", &seed, "--origin", &origin][..], &["--join", &seed]] {
        cluster.nodes.push(Node::new(flags));
        cluster.nodes.last_mut().unwrap().spawn();
    }
    for node in &cluster.nodes[1..] {
        node.until_logged("waiting for the origin").await;
        assert!(node.http("/health").contains(" 200 ") && node.http("/ready").contains(" 503 "));
    }
    cluster.db.server().resume();
    for node in &cluster.nodes {
        node.ready().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sql_is_relayed_while_there_is_no_slot_and_all_reports_say_why() {
    let server = Postgres::start_with("-c max_replication_slots=1");
    let (client, origin) = (server.connect().await, server.url_for("guest"));
    let mut cluster = Cluster::start(Database::Postgres(server, client), 0, GUEST).await;
    cluster.db.run("select pg_create_physical_replication_slot('other')").await;
    cluster.nodes.push(Node::new(&["--origin", &origin]));
    cluster.nodes[0].spawn();
    let (feed, db) = (&cluster.nodes[0], &cluster.db);
    let is_reported = async |words: [&str; 2], asked: &Node| {
        let command =
            |name| text(&rowhouse(&[name, "--node", &asked.address]).output().unwrap().stdout);
        let reports = || [feed.log(), feed.http("/metrics"), command("status"), command("doctor")];
        let has_all = |report: &String| words.iter().all(|word| report.contains(word));
        until(words[0], EVENTUALLY, async || reports().iter().all(has_all)).await;
    };
    is_reported(["all replication slots are in use", "raise max_replication_slots"], feed).await;
    let mut session = Wire::connect(feed.sql_port(), "postgres");
    session.run("update item set v = 'relayed'");
    assert_eq!(session.text(ONE), "relayed");

    session.run("begin; select pg_current_xact_id()");
    db.run("select pg_drop_replication_slot('other')").await;
    is_reported(["transactions that were then writing", "let those finish"], feed).await;
    session.run("commit");
    feed.ready().await;
    assert_eq!(feed.metric("rowhouse_feed_error{reason=\"\"}"), 0.0);

    let mut follower = Node::new(&["--join", &feed.address]);
    follower.start().await;
    db.run("alter role guest noreplication").await;
    db.run("select pg_terminate_backend(pid) from pg_stat_replication").await;
    is_reported(["sender", "run ALTER ROLE guest REPLICATION"], &follower).await;
    db.run("alter role guest replication").await;
    warm(&follower.far_table("item").await, 1, Source::Node).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_follows_failovers_and_leaves_a_standby_alone() {
    let mut cluster = Cluster::start(Database::postgres().await, 0, ITEMS).await;
    let [first, second] = [cluster.db.server().port(), free_ports(1)];
    for _ in 0..2 {
        cluster
            .add_for(
                &format!("postgres://postgres@127.0.0.1:{first},127.0.0.1:{second}/postgres"),
                &[],
            )
            .await;
    }
    let (items, query) =
        (cluster.table("item").await, "select v, pg_is_in_recovery() from item where id = 1");
    let mut standbys = Vec::new();
    for round in 1..=2 {
        warm(&items, 1, Source::Near).await;
        let Database::Postgres(server, _) = &mut cluster.db else { unreachable!() };
        // The second failover keeps the address, and a standby then has the first one.
        standbys.extend((round == 2).then(|| server.standby(first)));
        server.fail_over(second);
        Wire::connect(cluster.nodes[0].sql_port(), "postgres")
            .run(&format!("update item set v = {round}"));
        assert_eq!(v(&items, 1).await, Some(round));
        assert_eq!(
            Wire::connect(cluster.nodes[1].sql_port(), "postgres").text(query),
            format!("{round},f")
        );
        items.update(item(2, round)).await.unwrap();
    }
    warm(&items, 2, Source::Near).await;
    assert_eq!(v(&items, 2).await, Some(2));
}
