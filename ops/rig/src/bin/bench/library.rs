//! Reads and writes through the client library.

use std::sync::Arc;

use redis::aio::MultiplexedConnection;
use rowhouse_client::{Source, Table};
use rowhouse_rig::{Database, EVENTUALLY, until};

use crate::callers::{Caller, Moka, Prepared, value};
use crate::drive::Work;
use crate::peers::{self, Peer};
use crate::report::{Report, Rounds};
use crate::{Arguments, ROWS, cluster_with_items, postgres_with_items};

const SPREADS: [(&str, bool); 2] = [("uniform", false), ("skewed", true)];

pub async fn near_hits(run: &Arguments, report: &mut Report) {
    let (cluster, direct) = (cluster_with_items(3).await, postgres_with_items().await);
    let moka = Moka::new(2 * ROWS as u64);
    (1..=ROWS).for_each(|id| moka.insert(id, value(0).into()));
    let sides = [
        ("Rowhouse", vec![warmed(cluster.table("item").await, Source::Near).await]),
        ("PostgreSQL", connections(&direct, 1).await),
        ("moka", vec![Caller::Moka(moka)]),
        (
            "A bare HashMap",
            vec![Caller::Bare(Arc::new((1..=ROWS).map(|id| (id, value(0))).collect()))],
        ),
    ];
    for (spread, skewed) in SPREADS {
        let rounds = compare(run, &Work::new(skewed, 0), &sides).await;
        let floors = [("PostgreSQL", 400.0)];
        report.rates(&format!("Near hit, 1 caller, {spread}"), rounds, &floors);
    }
}

pub async fn node_hits(run: &Arguments, report: &mut Report) {
    let (cluster, (_server, mut redis)) = (cluster_with_items(3).await, Peer::redis().await);
    peers::fill(&mut redis, ROWS).await;
    let node = warmed(cluster.far_table("item").await, Source::Node).await;
    for (callers, floor) in [(1, 0.9), (64, 1.5), (256, 2.0)] {
        let sides = [
            ("Rowhouse", vec![node.clone(); callers]),
            ("Redis", vec![Caller::Redis(redis.clone()); callers]),
        ];
        for (spread, skewed) in SPREADS {
            let rounds = compare(run, &Work::new(skewed, 0), &sides).await;
            report.rates(
                &format!("Node hit, {callers} at once, {spread}"),
                rounds,
                &[("Redis", floor)],
            );
        }
    }
}

pub async fn writes(run: &Arguments, report: &mut Report) {
    let (cluster, direct) = (cluster_with_items(3).await, postgres_with_items().await);
    let (_members, etcd) = Peer::etcd().await;
    let mut writer = Caller::Rowhouse(cluster.table("item").await, None);
    writer.write(1, 1).await;
    let floors: [(_, &[_]); 2] =
        [(1, &[("etcd", 1.0)]), (32, &[("PostgreSQL", 0.4), ("etcd", 1.2)])];
    for (writers, floors) in floors {
        let sides = [
            ("Rowhouse", vec![writer.clone(); writers]),
            ("PostgreSQL", connections(&direct, writers).await),
            ("etcd", vec![Caller::Etcd(etcd.clone()); writers]),
        ];
        for (spread, skewed) in SPREADS {
            let rounds = compare(run, &Work::new(skewed, 100), &sides).await;
            report.rates(&format!("Write, {writers} at once, {spread}"), rounds, floors);
        }
    }
}

/// YCSB's mixes, on skewed keys.
pub async fn mixes(run: &Arguments, report: &mut Report) {
    const CALLERS: usize = 32;
    for (name, writes) in [("A", 50), ("B", 5), ("C", 0)] {
        let (cluster, direct) = (cluster_with_items(3).await, postgres_with_items().await);
        let (_server, mut redis) = Peer::redis().await;
        peers::fill(&mut redis, ROWS).await;
        let table = cluster.table("item").await;
        warmed(table.clone(), Source::Near).await;
        let sides = [
            ("Rowhouse", vec![Caller::Rowhouse(table, None); CALLERS]),
            ("Redis aside", cache_aside(&direct, &redis, CALLERS).await),
        ];
        let works = sides.each_ref().map(|_| Work::new(true, writes).counting_stale_reads());
        let mut rounds = Rounds::default();
        for _ in 0..run.rounds {
            for ((side, callers), work) in run.sides(&sides).iter().zip(&works) {
                rounds.add(side, work.run(callers, run.time()).await);
            }
        }
        report.rates(&format!("Mix {name}, {writes}% writes"), rounds, &[]);
    }
}

async fn compare(run: &Arguments, work: &Work, sides: &[(&'static str, Vec<Caller>)]) -> Rounds {
    let mut rounds = Rounds::default();
    for _ in 0..run.rounds {
        for (side, callers) in run.sides(sides) {
            rounds.add(side, work.run(callers, run.time()).await);
        }
    }
    rounds
}

/// Reads every row until all come from `source`.
pub async fn warmed(table: Table, source: Source) -> Caller {
    for first in (1..=ROWS).step_by(1000) {
        let found = async || table.get_many_sourced(first..first + 1000).await.unwrap().source;
        until("the rows are cached", EVENTUALLY, async || found().await == source).await;
    }
    Caller::Rowhouse(table, Some(source))
}

async fn connections(db: &Database, count: usize) -> Vec<Caller> {
    let connect = async |_| Caller::Postgres(Prepared::connect(db).await);
    futures_util::future::join_all((0..count).map(connect)).await
}

async fn cache_aside(db: &Database, redis: &MultiplexedConnection, count: usize) -> Vec<Caller> {
    let connect = async |_| Caller::Aside(Prepared::connect(db).await, redis.clone());
    futures_util::future::join_all((0..count).map(connect)).await
}
