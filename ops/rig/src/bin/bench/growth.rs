//! How soon an outside write reaches near caches, and how that grows with the cluster.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rowhouse_client::{Source, Table};
use rowhouse_rig::{Cluster, EVENTUALLY, until, v};
use tokio::task::JoinSet;
use tokio::time::{interval, sleep};

use crate::callers::Prepared;
use crate::drive::Work;
use crate::library::warmed;
use crate::report::{Report, Sample, duration, median, thousands};
use crate::{Arguments, cluster_with_items};

/// Each near cache holds this many rows, and they are written in turn.
const WATCHED: i64 = 100;
/// Each row has one of these connections, so that its writes keep their order.
const WRITERS: i64 = 4;
const FOLLOWED_ONE_IN: i64 = 7;

/// A client's near cache, and the first of the rows that it holds.
type NearCache = (Table, i64);

pub async fn lag(run: &Arguments, report: &mut Report) {
    for (count, subject, limit) in
        [(1, "a near cache", 8.0), (200, "one of 200 near caches with rows of their own", 50.0)]
    {
        let cluster = cluster_with_items(3).await;
        let (lag, _) = spread(run, &cluster, &near_caches(&cluster, count, WATCHED).await).await;
        let name = format!("Milliseconds to {subject}, p99, at {:.0} outside writes/s", lag.rate);
        report.at_most(&name, lag.p99.as_secs_f64() * 1e3, limit);
    }
}

pub async fn growth(run: &Arguments, report: &mut Report) {
    let mut table =
        "| Nodes | Near caches | Node hits/s | Writes/s | Outside writes/s | Lag, p50 | p99 \
                     | Bytes for each |\n|--:|--:|--:|--:|--:|--:|--:|--:|"
            .to_owned();
    for (nodes, caches) in [(1, 1), (3, 1), (5, 1), (7, 1), (3, 10), (3, 50), (3, 200)] {
        let cluster = cluster_with_items(nodes).await;
        let caches = near_caches(&cluster, caches, 0).await;
        let (lag, bytes) = spread(run, &cluster, &caches).await;
        let caller = warmed(cluster.far_table("item").await, Source::Node).await;
        table += &format!("\n| {nodes} | {} |", caches.len());
        for (callers, writes) in [(64, 0), (32, 100)] {
            let (work, mut rates) = (Work::new(false, writes), Vec::new());
            for _ in 0..run.rounds {
                rates.push(work.run(&vec![caller.clone(); callers], run.time()).await.rate);
            }
            table += &format!(" {} |", thousands(median(rates)));
        }
        let (rate, p50, p99) = (thousands(lag.rate), duration(lag.p50), duration(lag.p99));
        table += &format!(" {rate} | {p50} | {p99} | {} |", thousands(bytes));
    }
    report.append(table);
}

/// The rows of each start `step` after those of the last.
async fn near_caches(cluster: &Cluster, count: i64, step: i64) -> Vec<NearCache> {
    let mut caches = Vec::new();
    for first in (0..count).map(|number| 1 + number * step) {
        let table = cluster.table("item").await;
        let source = async || table.get_many_sourced(first..first + WATCHED).await.unwrap().source;
        until("the rows are near", EVENTUALLY, async || source().await == Source::Near).await;
        caches.push((table, first));
    }
    caches
}

/// Writes to the origin 1,000 times a second. Returns the times from a
/// commit's reply until a near cache shows it, and all bytes on loopback for each write.
async fn spread(run: &Arguments, cluster: &Cluster, caches: &[NearCache]) -> (Sample, f64) {
    let origins = join_all((0..WRITERS).map(|_| Prepared::connect(&cluster.db))).await;
    let (mut samples, mut traffic, mut stamp) = (Vec::new(), Vec::new(), 0);
    for _ in 0..run.rounds {
        let (began, first, bytes) = (Instant::now(), stamp, loopback_bytes());
        let (mut pace, mut followed) = (interval(Duration::from_millis(1)), JoinSet::new());
        while began.elapsed() < run.time() {
            pace.tick().await;
            stamp += 1;
            let (cache, first) = caches[rand::random_range(..caches.len())].clone();
            let id = first + stamp % WATCHED;
            let origin = origins[(id % WRITERS) as usize].clone();
            followed.spawn(async move {
                origin.write(id, stamp).await;
                match stamp % FOLLOWED_ONE_IN {
                    0 => Some(until_shown(cache, id, stamp, Instant::now()).await),
                    _ => None,
                }
            });
        }
        let lags = followed.join_all().await.into_iter().flatten().collect();
        let (writes, seconds) = ((stamp - first) as f64, began.elapsed().as_secs_f64());
        samples.push(Sample::timed(writes / seconds, lags));
        traffic.push((loopback_bytes() - bytes) / writes);
    }
    (Sample::median(&samples), median(traffic))
}

/// It looks once for each tick of the timer, so it may be a millisecond or two late.
async fn until_shown(cache: Table, id: i64, stamp: i64, committed: Instant) -> Duration {
    while v(&cache, id).await < Some(stamp) {
        assert!(committed.elapsed() < EVENTUALLY, "row {id} stayed stale");
        sleep(Duration::from_micros(1)).await;
    }
    committed.elapsed()
}

fn loopback_bytes() -> f64 {
    let count = std::fs::read_to_string("/sys/class/net/lo/statistics/rx_bytes").unwrap();
    count.trim().parse().unwrap()
}
