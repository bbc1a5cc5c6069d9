//! What a cluster costs to keep: memory, processor time at rest, and the pause at a failover.

use std::time::{Duration, Instant};

use rowhouse_rig::*;
use tokio::time::sleep;

use crate::peers::{self, Peer};
use crate::report::{Report, median};
use crate::sql::{Protocol, pgbench};
use crate::{Arguments, NOTE_BYTES, cluster_with_items, durable_postgres};

/// Measured once: how far resident memory grows with a million rows.
pub async fn memory(report: &mut Report) {
    const ROWS: i64 = 1_000_000;
    let growth =
        |process: &Process, before| (process.memory("VmRSS") - before) as f64 / ROWS as f64;

    let (server, mut redis) = Peer::redis().await;
    let before = server.process.memory("VmRSS");
    peers::fill(&mut redis, ROWS).await;
    let theirs = growth(&server.process, before);

    let cluster = Cluster::start(durable_postgres().await, 1, &many_items(ROWS, NOTE_BYTES)).await;
    let (items, node) = (cluster.far_table("item").await, cluster.nodes[0].running());
    v(&items, 1).await;
    let before = node.memory("VmRSS");
    items.warm(drop).await.unwrap();
    until("every row is held", EVENTUALLY, async || cluster.sets().await[0] >= ROWS as u64).await;
    // The rows are saved meanwhile.
    sleep(Duration::from_secs(10)).await;
    report.at_most("Resident bytes for each row", growth(node, before), 160.0);
    report.append(format!("Redis has {theirs:.1} resident bytes for each row."));
}

/// Measured once: the most resident memory beyond `--memory`, while a node reads several times that in sets
/// and in results.
pub async fn overhead(report: &mut Report) {
    const MEMORY_MIB: i64 = 128;
    const WIDTH: usize = 1000;
    const ROWS: i64 = 3 * (MEMORY_MIB << 20) / WIDTH as i64;
    let mut cluster = Cluster::start(durable_postgres().await, 0, &many_items(ROWS, WIDTH)).await;
    cluster.add(&[&format!("--memory={MEMORY_MIB}MiB")]).await;
    let node = &cluster.nodes[0];
    let script = format!(
        "\\set id random(1, {ROWS})\n{}",
        "select upper(note), lower(note) from item where id = :id;\n".repeat(4)
    );
    hit_ratio(&cluster.far_table("item").await, 1..=ROWS, |_| 0).await;
    pgbench(node.sql_port(), &[(&script, 1)], Protocol::Prepared, 16, 15).unwrap();
    let mib = |bytes: f64| bytes / f64::from(1 << 20);
    let [sets, results] =
        ["rowhouse_memory_bytes", "rowhouse_result_bytes"].map(|it| mib(node.metric(it)));
    report.append(format!(
        "The full node held {sets:.0} MiB of sets and {results:.0} MiB of results."
    ));
    let (beyond, most) = (
        mib(node.running().memory("VmHWM") as f64) - MEMORY_MIB as f64,
        64.0 + MEMORY_MIB as f64 / 10.0,
    );
    report.at_most(
        &format!("Most resident MiB beyond a --memory of {MEMORY_MIB} MiB"),
        beyond,
        most,
    );
}

/// Kills the leader of a table's log, or the feed in every other round.
pub async fn failover(run: &Arguments, report: &mut Report) {
    let mut cluster = cluster_with_items(3).await;
    let items = cluster.table("item").await;
    let mut pauses = [Vec::new(), Vec::new()];
    for round in 0..2 * usize::from(run.rounds) {
        items.update(item(1, 1)).await.unwrap();
        sleep(STALENESS).await;
        let (leader, feed) = cluster.leaders("item").await;
        let victim = cluster.node(&[leader, feed][round % 2]);
        victim.kill();
        let killed = Instant::now();
        until("a write succeeds", EVENTUALLY, async || items.update(item(2, 1)).await.is_ok())
            .await;
        pauses[round % 2].push(killed.elapsed().as_secs_f64());
        victim.start().await;
    }
    for (victim, pauses) in ["the log's leader", "the feed"].into_iter().zip(pauses) {
        report.at_most(&format!("Seconds to a write, after killing {victim}"), median(pauses), 3.5);
    }
}

/// The busiest node's share of a core, with a row of each of 100 tables held.
pub async fn idle(run: &Arguments, report: &mut Report) {
    // The kernel counts processor time in steps of 10 ms.
    const TIME: Duration = Duration::from_secs(5);
    let names = || (0..100).map(|n| format!("item{n}"));
    let tables: String =
        names().map(|name| ITEMS.replace(" item ", &format!(" {name} "))).collect();
    let cluster = Cluster::start(durable_postgres().await, 3, &tables).await;
    let client = cluster.client().await;
    for name in names() {
        warm(&client.table(&name).unwrap(), 1, rowhouse_client::Source::Near).await;
    }
    sleep(Duration::from_secs(5)).await;
    let used = || cluster.nodes.iter().map(|node| node.running().processor_time());
    let mut shares = Vec::new();
    for _ in 0..run.rounds {
        let before: Vec<_> = used().collect();
        sleep(TIME).await;
        let most = used().zip(before).map(|(after, before)| after - before).max().unwrap();
        shares.push(100.0 * most.div_duration_f64(TIME));
    }
    report.at_most("Percent of a core, idle with 100 tables", median(shares), 1.0);
}
