//! Measures what takes too long for a test: restarts, memory, resizing and disk use, with real
//! nodes in front of PostgreSQL. `docs/performance.md` says how to run it.

use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anstream::{eprintln, println};
use rowhouse_client::Table;
use rowhouse_rig::*;
use tokio::time::sleep;

const MIB: f64 = (1 << 20) as f64;

#[tokio::main]
async fn main() -> ExitCode {
    let names: Vec<String> = std::env::args().skip(1).collect();
    let all = ["restart", "memory-small", "memory-large", "scale", "resize", "outside", "disk"]
        .map(String::from);
    if let Some(name) = names.iter().find(|name| !all.contains(name)) {
        eprintln!("error: there is no measurement {name:?}; choose from {}", all.join(", "));
        return ExitCode::from(2);
    }
    for name in if names.is_empty() { &all[..] } else { &names } {
        match name.as_str() {
            "restart" => restart().await,
            "memory-small" => memory(32).await,
            "memory-large" => memory(128).await,
            "scale" => scale().await,
            "resize" => resize().await,
            "disk" => disk().await,
            "outside" => outside().await,
            _ => unreachable!("every name has been checked"),
        }
    }
    ExitCode::SUCCESS
}

async fn cluster(nodes: usize, rows: i64, width: usize) -> Cluster {
    Cluster::start(Database::postgres().await, nodes, &many_items(rows, width)).await
}

async fn preload(cluster: &Cluster, items: &Table, rows: i64) {
    items.warm(drop).await.unwrap();
    let is_held = async || cluster.sets().await.iter().sum::<u64>() >= rows as u64;
    until("every row is held", EVENTUALLY, is_held).await;
}

/// `kill -9` of three nodes that hold a million rows, of which 1% then change.
async fn restart() {
    const ROWS: i64 = 1_000_000;
    let mut cluster = cluster(3, ROWS, 40).await;
    preload(&cluster, &cluster.far_table("item").await, ROWS).await;
    sleep(Duration::from_secs(10)).await;
    cluster.nodes.iter_mut().for_each(Node::kill);
    cluster.db.run("update item set v = 1 where id % 100 = 0").await;
    let began = Instant::now();
    cluster.start_all().await;
    let (back, held) = (began.elapsed(), cluster.sets().await.iter().sum::<u64>());
    let items = cluster.far_table("item").await;
    let hits = 100.0 * hit_ratio(&items, 1..=ROWS, |id| (id % 100 == 0).into()).await;
    println!(
        "restart: ready in {back:.1?} with {held} rows; {hits:.2}% read from memory, none stale"
    );
}

/// One node reads ten times its `--memory`.
async fn memory(limit: i64) {
    let width = 1000;
    let rows = 10 * (limit << 20) / width as i64;
    let mut cluster = cluster(0, rows, width).await;
    cluster.add(&[&format!("--memory={limit}MiB")]).await;
    let idle = cluster.nodes[0].running().memory("VmRSS") as f64 / MIB;
    hit_ratio(&cluster.far_table("item").await, 1..=rows, |_| 0).await;
    let peak = cluster.nodes[0].running().memory("VmHWM") as f64 / MIB;
    let held = cluster.sets().await[0];
    println!(
        "memory: limit {limit} MiB, {rows} rows of {width} B read, {held} held; resident \
             {idle:.0} MiB idle, {peak:.0} MiB at the peak"
    );
}

/// The cost of a row in a small table and in a large one.
async fn scale() {
    for rows in [50_000, 500_000] {
        let cluster = cluster(1, rows, 100).await;
        let items = cluster.far_table("item").await;
        warm(&items, 1, rowhouse_client::Source::Node).await;
        let (idle, began) = (cluster.nodes[0].running().memory("VmRSS"), Instant::now());
        hit_ratio(&items, 1..=rows, |_| 0).await;
        let miss = began.elapsed() / rows as u32;
        sleep(Duration::from_secs(3)).await;
        let began = Instant::now();
        let hits = 100.0 * hit_ratio(&items, 1..=rows, |_| 0).await;
        let hit = began.elapsed() / rows as u32;
        let counted = cluster.client().await.status().await.unwrap().nodes[0].bytes / rows as u64;
        let resident = (cluster.nodes[0].running().memory("VmRSS") - idle) / rows as u64;
        println!(
            "scale: {rows} rows; each {miss:.1?} cold, {hit:.1?} warm ({hits:.0}% hits), \
             {counted} B counted, {resident} B resident"
        );
    }
}

/// Three nodes to five and back, and then a rolling restart, under load.
async fn resize() {
    const ROWS: i64 = 100_000;
    let mut cluster = cluster(3, ROWS, 40).await;
    let items = cluster.far_table("item").await;
    preload(&cluster, &items, ROWS).await;
    let load = Load::start(&cluster).await;
    let before = cluster.sets().await;
    cluster.add(&[]).await;
    sleep(Duration::from_secs(5)).await;
    let after = cluster.sets().await;
    let moved = 100.0 * after[3] as f64 / ROWS as f64;
    println!("resize: sets {before:?} became {after:?}, so {moved:.1}% moved");
    cluster.add(&[]).await;
    sleep(Duration::from_secs(3)).await;
    cluster.remove(4).await;
    cluster.remove(3).await;
    for node in &mut cluster.nodes {
        node.stop().await;
        node.start().await;
    }
    sleep(Duration::from_secs(3)).await;
    let (writes, longest) = load.finish().await;
    let hits = 100.0 * hit_ratio(&items, 101..=ROWS, |_| 0).await;
    println!(
        "resize: no error in {writes} writes, the slowest {longest:.2?}; then {hits:.1}% hits"
    );
}

/// One outside transaction changes a million rows, of which a tenth are held.
async fn outside() {
    let mut cluster = cluster(0, 1_000_000, 40).await;
    cluster.add(&["--memory=32MiB"]).await;
    let items = cluster.far_table("item").await;
    hit_ratio(&items, 1..=100_000, |_| 0).await;
    cluster.db.run("update item set v = 1").await;
    let began = Instant::now();
    sleep(Duration::from_secs(2)).await;
    let is_held = async || hit_ratio(&items, 1..=1, |_| 1).await == 1.0;
    until("it is cached again", 6 * EVENTUALLY, is_held).await;
    let back = began.elapsed();
    hit_ratio(&items, 1..=100_000, |_| 1).await;
    let peak = cluster.nodes[0].running().memory("VmHWM") as f64 / MIB;
    println!(
        "outside: hits again after {back:.1?}, none stale; resident {peak:.0} MiB at the peak"
    );
}

/// Two million writes to 10,000 cached rows, 500 in each transaction.
async fn disk() {
    const ROWS: i64 = 10_000;
    const BATCH: i64 = 500;
    let cluster = cluster(3, ROWS, 40).await;
    let client = cluster.client().await;
    preload(&cluster, &cluster.far_table("item").await, ROWS).await;
    let mut largest = 0;
    for first in (0..2_000_000).step_by(4 * BATCH as usize) {
        let write = async |batch: i64| {
            let transaction = client.begin();
            let items = transaction.table("item").unwrap();
            for write in first + batch * BATCH..first + (batch + 1) * BATCH {
                items.put(item(write % ROWS + 1, write)).await.unwrap();
            }
            transaction.commit().await.unwrap();
        };
        futures_util::future::join_all((0..4).map(write)).await;
        largest = cluster.nodes.iter().map(|node| size(&node.data_dir())).fold(largest, u64::max);
        let writes = first + 4 * BATCH;
        if writes % 250_000 == 0 {
            let largest = std::mem::take(&mut largest) as f64 / MIB;
            println!("disk: at most {largest:.0} MiB on a node, up to {writes} writes");
        }
    }
    let peak = cluster.nodes.iter().map(|node| node.running().memory("VmHWM")).fold(0, u64::max);
    println!("disk: resident {:.0} MiB at the peak", peak as f64 / MIB);
}

/// A file that a node deletes meanwhile counts as empty.
fn size(path: &Path) -> u64 {
    match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| size(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}
