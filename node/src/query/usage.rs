//! How the reads of each shape and each table have fared, on one node or over the cluster.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use rowhouse_proto::pb;
use rowhouse_sql::Outline;
use rowhouse_types::TableName;
use serde::{Deserialize, Serialize};

use super::Shapes;
use crate::cluster::Cluster;
use crate::metrics::{Cost, Metrics, Tally};
use crate::rpc::NodeRequest;
use crate::rpc::marks::ASKING_VERSION;

/// A report has this many shapes at most.
const REPORTED_SHAPES: usize = 1000;

/// Everything is counted since each node started.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Usage {
    pub total: Tally,
    pub tables: BTreeMap<TableName, Tally>,
    /// With the most run first.
    pub shapes: Vec<(String, ShapeUsage)>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct ShapeUsage {
    /// It is empty for a statement that is not a query.
    pub tally: Tally,
    /// How often it has been passed on, for any purpose.
    pub passes: u64,
    /// Why it was last passed on.
    pub reason: String,
    /// The last of those reasons that said why it cannot be cached.
    pub obstacle: String,
    /// How the origin's answer last differed from the one in memory.
    pub difference: String,
    pub tables: Vec<TableName>,
    /// Set once it has had a plan.
    pub outline: Option<Outline>,
    /// The misses that a cache group would have answered.
    pub groupable: Cost,
}

/// A shape's usage as wire version 1 has it.
#[derive(Serialize, Deserialize)]
pub(crate) struct FirstShapeUsage {
    hits: u64,
    passes: u64,
    /// How many of the passes were timed, and what they took.
    timed: u64,
    time: Duration,
    reason: String,
    outline: Option<Outline>,
}

impl Usage {
    pub fn of_node(shapes: &Shapes, metrics: &Metrics) -> Self {
        let reads = &metrics.reads;
        Self { total: reads.total(), tables: reads.by_table(), shapes: shapes.usage() }
    }

    /// The sum over every live node.
    pub async fn gather(cluster: &Cluster, shapes: &Shapes, metrics: &Metrics) -> Self {
        let is_upgraded = cluster.catalog().state().wire_version() >= ASKING_VERSION;
        let own = || Self::of_node(shapes, metrics);
        let of_nodes: Vec<_> = if is_upgraded {
            cluster.gather(&NodeRequest::Usage, own).await.into_values().collect()
        } else {
            let of_nodes = cluster.gather(&NodeRequest::Queries, Vec::new).await;
            of_nodes.into_values().map(Self::from_first).chain([own()]).collect()
        };
        let (mut all, mut shapes) = (Self::default(), BTreeMap::<String, ShapeUsage>::new());
        for node in of_nodes {
            all.total.add(&node.total);
            for (name, tally) in node.tables {
                all.tables.entry(name).or_default().add(&tally);
            }
            for (text, usage) in node.shapes {
                shapes.entry(text).or_default().add(usage);
            }
        }
        Self { shapes: keep_most_run(shapes.into_iter()), ..all }
    }

    /// The report behind `rowhouse queries`.
    pub fn into_reply(self) -> pb::QueriesReply {
        let query = |(shape, usage): (String, ShapeUsage)| pb::QueryUsage {
            shape,
            calls: usage.calls(),
            hits: usage.tally.hits,
            saved_micros: usage.tally.saved.as_micros() as u64,
            compared: usage.tally.compared.count,
            differences: usage.tally.differences,
            reason: usage.reason,
        };
        pb::QueriesReply { queries: self.shapes.into_iter().map(query).collect() }
    }

    pub fn into_first(self) -> Vec<(String, FirstShapeUsage)> {
        let first = |ShapeUsage { tally, passes, reason, outline, .. }| {
            let Tally { hits, saved, .. } = tally;
            FirstShapeUsage { hits, passes, timed: hits, time: saved, reason, outline }
        };
        self.shapes.into_iter().map(|(text, usage)| (text, first(usage))).collect()
    }

    fn from_first(shapes: Vec<(String, FirstShapeUsage)>) -> Self {
        let usage = |FirstShapeUsage { hits, passes, timed, time, reason, outline }| {
            let saved = time.mul_f64(hits as f64 / timed.max(1) as f64);
            let tally = Tally { hits, saved, ..Tally::default() };
            ShapeUsage { tally, passes, reason, outline, ..ShapeUsage::default() }
        };
        let shapes = shapes.into_iter().map(|(text, first)| (text, usage(first))).collect();
        Self { shapes, ..Self::default() }
    }
}

impl ShapeUsage {
    pub fn calls(&self) -> u64 {
        self.tally.hits + self.passes
    }

    fn add(&mut self, other: Self) {
        self.tally.add(&other.tally);
        self.passes += other.passes;
        self.groupable.add(other.groupable);
        self.outline = self.outline.take().or(other.outline);
        self.tables.extend(other.tables);
        self.tables.sort();
        self.tables.dedup();
        let own = [&mut self.reason, &mut self.obstacle, &mut self.difference];
        let texts = own.into_iter().zip([other.reason, other.obstacle, other.difference]);
        texts.filter(|(_, new)| !new.is_empty()).for_each(|(own, new)| *own = new);
    }
}

/// The shapes that have been run most. One that has shown a difference is never left out for a busier one.
pub(super) fn keep_most_run(
    shapes: impl Iterator<Item = (String, ShapeUsage)>,
) -> Vec<(String, ShapeUsage)> {
    let mut shapes: Vec<_> = shapes.filter(|(_, usage)| usage.calls() > 0).collect();
    shapes.sort_by_key(|(_, usage)| Reverse((usage.tally.differences > 0, usage.calls())));
    shapes.truncate(REPORTED_SHAPES);
    shapes.sort_by_key(|(_, usage)| Reverse(usage.calls()));
    shapes
}
