//! What a node counts and times as it works.

use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry};

/// From a microsecond to about eight seconds.
const BUCKETS: usize = 24;

pub(crate) struct Metrics {
    pub registry: Registry,
    pub library: Reads,
    pub sql: Reads,
    pub hit_seconds: Histogram,
    pub origin_seconds: Histogram,
    pub commit_seconds: Histogram,
    pub lag_seconds: Histogram,
    pub loads: IntCounter,
    pub commits: IntCounterVec,
    pub sql_connections: IntGauge,
    pub refusals: IntCounter,
}

/// The reads that have come to one port.
pub(crate) struct Reads {
    pub hits: IntCounter,
    pub misses: IntCounter,
}

impl Default for Metrics {
    fn default() -> Self {
        Self::new().expect("the metrics' names are valid and distinct")
    }
}

impl Metrics {
    fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("rowhouse".into()), None)?;
        let histogram = |name, help| {
            let buckets = prometheus::exponential_buckets(1e-6, 2.0, BUCKETS)?;
            register(
                &registry,
                Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets))?,
            )
        };
        let counters = |name, help, labels| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), labels)?)
        };
        let reads = counters(
            "reads_total",
            "Reads that have come to this node, by who answered.",
            &["port", "source"],
        )?;
        let port = |port| Reads {
            hits: reads.with_label_values(&[port, "memory"]),
            misses: reads.with_label_values(&[port, "origin"]),
        };
        Ok(Self {
            library: port("library"),
            sql: port("sql"),
            hit_seconds: histogram(
                "hit_seconds",
                "Time to answer from memory, for a sample of the hits.",
            )?,
            origin_seconds: histogram(
                "origin_read_seconds",
                "Time of each load, and of each cacheable query that is passed on.",
            )?,
            commit_seconds: histogram(
                "commit_seconds",
                "Time of each library commit that this node coordinates.",
            )?,
            lag_seconds: histogram(
                "invalidation_lag_seconds",
                "Time from asking for a fresh mark until every earlier commit has been applied here.",
            )?,
            loads: register(
                &registry,
                IntCounter::new(
                    "loads_total",
                    "Statements with which this node has loaded sets from the origin.",
                )?,
            )?,
            commits: counters(
                "commits_total",
                "Library commits that this node has coordinated, by outcome.",
                &["outcome"],
            )?,
            sql_connections: register(
                &registry,
                IntGauge::new("sql_connections", "Connections to the SQL port.")?,
            )?,
            refusals: register(
                &registry,
                IntCounter::new(
                    "refusals_total",
                    "Calls and connections refused for want of a token, a right or a password.",
                )?,
            )?,
            registry,
        })
    }
}

fn register<T: prometheus::core::Collector + Clone + 'static>(
    registry: &Registry,
    metric: T,
) -> prometheus::Result<T> {
    registry.register(Box::new(metric.clone())).map(|()| metric)
}
