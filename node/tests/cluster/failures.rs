//! Nodes that die, freeze, come back and join.

use std::collections::BTreeSet;
use std::time::Duration;

use nix::sys::signal::Signal;
use rowhouse_client::{ErrorKind, Source};
use rowhouse_rig::*;
use tokio::time::Instant;

on_both_origins!(
    writes_are_back_within_five_seconds_of_a_leaders_death,
    with_two_of_three_nodes_dead_reads_are_still_right,
    a_frozen_node_wakes_to_serve_nothing_old,
    a_whole_cluster_restarts_under_the_same_identities,
);

async fn writes_are_back_within_five_seconds_of_a_leaders_death(db: Database) {
    let mut cluster = Cluster::start(db, 3, ITEMS).await;
    let (writer, reader) = (cluster.table("item").await, cluster.table("item").await);
    for round in 1..=2 {
        for id in 1..=12 {
            warm(&reader, id, Source::Near).await;
        }
        let (log_leader, feed) = cluster.leaders("item").await;
        let victim = if round == 1 { log_leader } else { feed };
        cluster.node(&victim).kill();
        let killed = Instant::now();
        writer.update(item(13, round)).await.unwrap();
        assert!(killed.elapsed() < Duration::from_secs(5), "{:?}", killed.elapsed());
        for id in 1..=12 {
            let began = Instant::now();
            writer.update(item(id, round)).await.unwrap();
            // A write that the feed does not confirm takes the whole of `max_staleness`.
            let (took, is_confirmed) = (killed.elapsed(), began.elapsed() < Duration::from_secs(2));
            assert!(is_confirmed || took < Duration::from_secs(5), "unconfirmed after {took:?}");
            assert_eq!(v(&reader, id).await, Some(round));
        }
        cluster.node(&victim).start().await;
    }
}

#[tokio::test]
async fn an_idle_log_keeps_its_leader_and_replaces_one_that_dies() {
    const UNTIL_IT_RESTS: Duration = Duration::from_secs(6);
    let mut cluster = Cluster::start(Database::postgres().await, 3, ITEMS).await;
    let items = cluster.table("item").await;
    items.update(item(1, 1)).await.unwrap();
    tokio::time::sleep(UNTIL_IT_RESTS).await;
    let (leader, _) = cluster.leaders("item").await;
    items.update(item(1, 2)).await.unwrap();
    tokio::time::sleep(UNTIL_IT_RESTS).await;
    assert_eq!(cluster.leaders("item").await.0, leader);
    cluster.node(&leader).kill();
    items.update(item(1, 3)).await.unwrap();
    assert_eq!(v(&items, 1).await, Some(3));
}

async fn with_two_of_three_nodes_dead_reads_are_still_right(db: Database) {
    let sql = format!(
        "{ITEMS} create table unused (id int primary key, v int); insert into unused values (1, 4)"
    );
    let mut cluster = Cluster::start(db, 3, &sql).await;
    let client = cluster.client().await;
    let items = client.table("item").unwrap();
    for id in 1..=12 {
        warm(&items, id, Source::Near).await;
    }
    // The survivor is the feed, which must not go on granting leases.
    cluster.nodes[1..].iter_mut().for_each(Node::kill);
    cluster.db.run("update item set v = 1").await;
    tokio::time::sleep(STALENESS).await;
    for round in 1..=12 {
        assert_eq!(sourced_v(&items, round).await, (Some(round), Source::Origin), "with no quorum");
        cluster.db.run("update item set v = v + 1").await;
    }
    assert_eq!(v(&cluster.table("unused").await, 1).await, Some(4));

    let impatient = client.with_timeout(Duration::from_secs(2)).table("item").unwrap();
    let refusal = impatient.update(item(1, -1)).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Unavailable, "{refusal}");
    assert!(refusal.message().contains("no quorum"), "{refusal}");

    cluster.nodes[1].start().await;
    items.update(item(1, 50)).await.unwrap();
    warm(&items, 1, Source::Near).await;
    assert_eq!((v(&items, 1).await, v(&items, 2).await), (Some(50), Some(13)));
}

async fn a_frozen_node_wakes_to_serve_nothing_old(db: Database) {
    let mut cluster = Cluster::start(db, 3, ITEMS).await;
    let (writer, far) = (cluster.table("item").await, cluster.far_table("item").await);
    for id in 1..=30 {
        warm(&far, id, Source::Node).await;
    }
    let ((_, feed), mut watch) = (cluster.leaders("item").await, writer.watch().await.unwrap());
    cluster.node(&feed).signal(Signal::SIGSTOP);
    for id in 1..=30 {
        writer.update(item(id, 1)).await.unwrap();
    }
    until_logged(&mut watch, 30).await;

    // It wakes alone, so that it is asked before it can catch up or get a lease.
    let signal_others = |cluster: &Cluster, signal| {
        cluster.nodes.iter().filter(|it| it.address != feed).for_each(|it| it.signal(signal));
    };
    signal_others(&cluster, Signal::SIGSTOP);
    cluster.node(&feed).signal(Signal::SIGCONT);
    let woken = cluster.node(&feed).far_table("item").await;
    for id in (1..=30).rev() {
        assert_eq!(sourced_v(&woken, id).await, (Some(1), Source::Origin), "from the woken node");
    }

    signal_others(&cluster, Signal::SIGCONT);
    until("it has a lease, and hits again", EVENTUALLY, async || {
        let hits = r#"rowhouse_reads_total{port="library",source="memory"}"#;
        let before = cluster.node(&feed).metric(hits);
        for id in 1..=30 {
            assert_eq!(
                [v(&far, id).await, v(&woken, id).await],
                [Some(1); 2],
                "once it has a lease"
            );
        }
        cluster.node(&feed).metric(hits) > before
    })
    .await;
    // It caught up from the table's log, and so kept its rows.
    let log = cluster.node(&feed).log();
    assert!(!log.contains("dropping"), "{log}");
}

async fn a_whole_cluster_restarts_under_the_same_identities(db: Database) {
    let mut cluster = Cluster::start(db, 3, ITEMS).await;
    let client = cluster.client().await;
    let items = client.table("item").unwrap();
    warm(&items, 1, Source::Near).await;
    cluster.nodes.iter_mut().for_each(Node::kill);
    cluster.db.run("update item set v = 3").await;
    for node in &mut cluster.nodes {
        node.set_flags(&[]);
        node.spawn();
    }
    for node in &cluster.nodes {
        node.ready().await;
    }
    warm(&items, 1, Source::Near).await;
    assert_eq!(v(&items, 1).await, Some(3));
    items.update(item(1, 4)).await.unwrap();
    assert_eq!(v(&items, 1).await, Some(4));
    assert_eq!(client.status().await.unwrap().nodes.len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn logs_grow_to_three_voters_and_spread_as_nodes_join() {
    let sql: String =
        (0..8).map(|n| format!("create table t{n} (id int primary key, v int);")).collect();
    let mut cluster = Cluster::start(Database::sqlite(), 1, &sql).await;
    let client = cluster.client().await;
    let tables: Vec<_> = (0..8).map(|n| client.table(&format!("t{n}")).unwrap()).collect();
    for size in 1..=4 {
        if size > 1 {
            cluster.add(&[]).await;
        }
        for table in &tables {
            table.put(item(1, size as i64)).await.unwrap();
        }
        until("every log has its voters and every node leads some", EVENTUALLY, async || {
            let status = client.status().await.unwrap();
            let leaders: BTreeSet<_> =
                status.tables.iter().filter_map(|t| t.leader.as_ref()).collect();
            leaders.len() == size && status.tables.iter().all(|t| t.voters.len() == size.min(3))
        })
        .await;
    }
    for table in &tables {
        assert_eq!(v(table, 1).await, Some(4));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_with_a_wiped_disk_replaces_its_old_self() {
    let mut cluster = Cluster::start(Database::sqlite(), 3, ITEMS).await;
    let (client, items) = (cluster.client().await, cluster.table("item").await);
    items.update(item(1, 1)).await.unwrap();
    cluster.nodes[2].kill();
    std::fs::remove_dir_all(cluster.nodes[2].data_dir()).unwrap();
    cluster.nodes[2].start().await;
    until("it votes", EVENTUALLY, async || {
        let status = client.status().await.unwrap();
        status.nodes.len() == 3 && status.tables[0].voters.len() == 3
    })
    .await;
    // No report shows when the catalog's own voters have changed.
    tokio::time::sleep(Duration::from_secs(3)).await;
    cluster.nodes[0].kill();
    items.update(item(1, 2)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_coordinator_that_dies_holding_a_lock_has_its_connection_ended() {
    // PostgreSQL notices by itself that a killed process has closed its socket. A machine that dies
    // closes nothing, and looks like a frozen process.
    lose_a_coordinator(Node::kill).await;
    lose_a_coordinator(|node| node.signal(Signal::SIGSTOP)).await;
}

async fn lose_a_coordinator(lose: fn(&mut Node)) {
    let sql = format!(
        "{ITEMS} create table applied (v int);
         create function slow() returns trigger language plpgsql as $$ begin
             insert into applied values (new.v);
             if nextval('tries') = 1 then perform pg_sleep(60); end if;
             return new; end $$;
         create sequence tries; create trigger slow before update on item for each row execute function slow()"
    );
    let mut cluster = Cluster::start(Database::postgres().await, 0, &sql).await;
    for name in ["n0", "n1", "n2"] {
        let url = format!("--origin={}?application_name={name}", cluster.db.url());
        let join = cluster.nodes.first().map(|node| format!("--join={}", node.address));
        let mut node =
            Node::new(&[&url].into_iter().chain(&join).map(String::as_str).collect::<Vec<_>>());
        node.start().await;
        cluster.nodes.push(node);
    }
    let items = cluster.table("item").await;
    let write = tokio::spawn(async move { items.update(item(1, 9)).await });
    let sleeper = "select coalesce(max(substr(application_name, 2)::int), -1) from pg_stat_activity where wait_event = 'PgSleep'";
    until("the write is under way", EVENTUALLY, async || cluster.db.int(sleeper).await >= 0).await;
    let coordinator = cluster.db.int(sleeper).await as usize;
    lose(&mut cluster.nodes[coordinator]);
    assert_eq!(write.await.unwrap(), Ok(()), "behind the dead coordinator");
    assert_eq!(cluster.db.int("select count(*) from applied").await, 1);
    assert_eq!(cluster.db.int(sleeper).await, -1);
}
