//! The shapes of the statements that a node has seen, and how each has fared.
//!
//! A statement's *shape* is its text without its literals, so `where id = 1` and `where id = 2`
//! have the same. All that depends only on the text is worked out once for each shape.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use rowhouse_proto::pb;
use rowhouse_sql::{Outline, Plan, Shape, Statement};
use serde::{Deserialize, Serialize};

use crate::cluster::Cluster;
use crate::rpc::NodeRequest;

/// Past this, the shapes that are used least are forgotten, with their counts.
const BYTES_MAX: u64 = 32 << 20;

/// A report has this many shapes at most, and this many characters of each.
const REPORTED_SHAPES: usize = 1000;
const REPORTED_CHARACTERS: usize = 2000;

const FREQUENT_PASSES: u64 = 32;

static LAST_ID: AtomicU64 = AtomicU64::new(0);

pub(crate) struct Shapes {
    all: Cache<String, Arc<KnownShape>, Size>,
    unreadable: Arc<KnownShape>,
}

pub(crate) struct KnownShape {
    pub id: u64,
    pub shape: Shape,
    /// Set while it is known to call no function that could meet another's commit.
    pub calls_meet_nobody: AtomicBool,
    usage: Mutex<Usage>,
}

/// How one shape has fared on one node.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Usage {
    hits: u64,
    passes: u64,
    /// How many of the passes were timed to their end, and what they took.
    timed: u64,
    time: Duration,
    /// Why it was last passed on.
    reason: String,
    /// Set once it has had a plan.
    outline: Option<Outline>,
}

#[derive(Clone)]
struct Size;

impl Weighter<String, Arc<KnownShape>> for Size {
    /// Its names and its plan take several times what its text does.
    fn weight(&self, text: &String, _: &Arc<KnownShape>) -> u64 {
        1024 + 8 * text.len() as u64
    }
}

impl Default for Shapes {
    fn default() -> Self {
        Self {
            all: Cache::with_weighter(1024, BYTES_MAX, Size),
            unreadable: KnownShape::new(Shape::unreadable()),
        }
    }
}

impl Shapes {
    pub fn get(&self, statement: Option<&Statement<'_>>) -> Arc<KnownShape> {
        let Some(statement) = statement else { return self.unreadable.clone() };
        self.all.get(&statement.shape).unwrap_or_else(|| {
            let known = KnownShape::new(Shape::new(statement));
            self.all.insert(statement.shape.clone(), known.clone());
            known
        })
    }

    /// Those that have been run most.
    pub fn usage(&self) -> Vec<(String, Usage)> {
        let all = self.all.iter().chain([("(not analysed)".to_owned(), self.unreadable.clone())]);
        let shortened = all.map(|(text, known)| {
            (text.chars().take(REPORTED_CHARACTERS).collect(), known.usage.lock().clone())
        });
        let mut usage: Vec<(String, Usage)> =
            shortened.filter(|(_, usage)| usage.hits + usage.passes > 0).collect();
        usage.sort_by_key(|(_, usage)| std::cmp::Reverse(usage.hits + usage.passes));
        usage.truncate(REPORTED_SHAPES);
        usage
    }

    /// What the queries of every live node have asked for, each with how often.
    pub async fn outlines(&self, cluster: &Cluster) -> Vec<(Outline, u64)> {
        let of_nodes = cluster.gather(&NodeRequest::Queries, || self.usage()).await;
        let usages = of_nodes.into_values().flatten().map(|(_, usage)| usage);
        usages.filter_map(|usage| Some((usage.outline?, usage.hits + usage.passes))).collect()
    }

    /// The report behind `rowhouse queries`, over every live node.
    pub async fn report(&self, cluster: &Cluster) -> pb::QueriesReply {
        let mut queries = BTreeMap::<String, pb::QueryUsage>::new();
        let of_nodes = cluster.gather(&NodeRequest::Queries, || self.usage()).await;
        for (shape, usage) in of_nodes.into_values().flatten() {
            let query = queries
                .entry(shape.clone())
                .or_insert(pb::QueryUsage { shape, ..Default::default() });
            query.calls += usage.hits + usage.passes;
            query.hits += usage.hits;
            query.saved_micros += (usage.time.as_micros() * u128::from(usage.hits)
                / u128::from(usage.timed.max(1))) as u64;
            if usage.passes > 0 {
                query.reason = usage.reason;
            }
        }
        let mut queries: Vec<_> = queries.into_values().collect();
        queries.sort_by_key(|query| std::cmp::Reverse(query.calls));
        queries.truncate(REPORTED_SHAPES);
        pb::QueriesReply { queries }
    }
}

impl KnownShape {
    fn new(shape: Shape) -> Arc<Self> {
        Arc::new(Self {
            id: LAST_ID.fetch_add(1, Relaxed),
            shape,
            calls_meet_nobody: AtomicBool::new(false),
            usage: Mutex::default(),
        })
    }

    pub fn note_plan(&self, plan: &Plan) {
        self.usage.lock().outline.get_or_insert_with(|| plan.outline());
    }

    /// Whether it has been passed on often enough to be part of an application's routine.
    pub fn is_frequent(&self) -> bool {
        self.usage.lock().passes >= FREQUENT_PASSES
    }

    pub fn count_hit(&self) {
        self.usage.lock().hits += 1;
    }

    pub fn count_pass(&self, reason: &str) {
        let mut usage = self.usage.lock();
        usage.passes += 1;
        reason.clone_into(&mut usage.reason);
    }

    pub fn count_time(&self, time: Duration) {
        let mut usage = self.usage.lock();
        (usage.timed, usage.time) = (usage.timed + 1, usage.time + time);
    }
}
