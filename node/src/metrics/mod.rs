//! What a node counts and times as it works.

mod buckets;
mod tables;
mod tally;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use prometheus::{
    Counter, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry,
};
use rowhouse_origin::OwnLoad;
use rowhouse_types::clock::Time;
use serde::{Deserialize, Serialize};

pub(crate) use self::buckets::Buckets;
use self::buckets::{BUCKETS, FIRST_SECONDS};
pub(crate) use self::tables::{CountSet, ReadCounts};
pub(crate) use self::tally::{CAUSES, Cause, Cost, Counts, Tally, UsualTime};

/// The names of the outcomes of a comparison, in the order of [`Outcome`].
const OUTCOMES: [&str; 5] = ["same", "reordered", "explained", "undecided", "different"];

pub(crate) struct Metrics {
    pub registry: Registry,
    pub library: Reads,
    pub sql: Reads,
    pub reads: ReadCounts,
    pub passed_seconds: Counter,
    /// What Rowhouse has asked in its clients' sessions.
    pub questions: Mutex<OwnLoad>,
    pub write_wait_seconds: Histogram,
    comparisons: [IntCounter; OUTCOMES.len()],
    hit_seconds: Histogram,
    /// When a hit was last timed.
    sampled: AtomicU64,
    pub origin_seconds: Histogram,
    pub commit_seconds: Histogram,
    pub lag_seconds: Histogram,
    pub loads: IntCounter,
    pub footprint_loads: IntCounter,
    pub result_hits: IntCounter,
    pub commits: IntCounterVec,
    pub sql_connections: IntGauge,
    pub refusals: IntCounter,
    pub lease_waits: IntCounter,
    pub recalls: IntCounter,
}

/// The reads that have come to one port.
pub(crate) struct Reads {
    pub hits: IntCounter,
    pub misses: IntCounter,
}

/// What has come of comparing an answer in memory with the origin's.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    Same,
    /// They have the same rows in another order, which a query may leave open.
    Reordered,
    /// They differ, and what the answer rested on changed while the query ran.
    Explained,
    /// They differ, and the node could not tell whether a write explains that.
    Undecided,
    Different,
}

/// The counts that the console's charts are drawn from. Each list is a cumulative histogram.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ChartCounts {
    hits: u64,
    misses: u64,
    hit: Vec<u64>,
    origin: Vec<u64>,
    lag: Vec<u64>,
}

impl Default for Metrics {
    fn default() -> Self {
        Self::new().expect("the metrics' names are valid and distinct")
    }
}

impl Metrics {
    /// Starts timing what may be a hit, unless one has been in this step of the coarse clock.
    #[inline]
    pub fn sample(&self) -> Option<Instant> {
        let now = u64::from_le_bytes(Time::now().to_bytes());
        (self.sampled.load(Relaxed) != now).then(|| {
            self.sampled.store(now, Relaxed);
            Instant::now()
        })
    }

    #[inline]
    pub fn count_hit(&self, port: &Reads, sample: Option<Instant>) {
        port.hits.inc();
        sample.iter().for_each(|began| self.hit_seconds.observe(began.elapsed().as_secs_f64()));
    }

    pub fn count_comparison(&self, outcome: Outcome) {
        self.comparisons[outcome as usize].inc();
    }

    /// Passes on the outcome of a check of a caller's rights, and counts it if it is a refusal.
    pub fn count_refusal<T, E>(&self, checked: Result<T, E>) -> Result<T, E> {
        checked.inspect_err(|_| self.refusals.inc())
    }

    /// The hits of sets, and those of kept results.
    pub fn hits(&self) -> [u64; 2] {
        let of_results = self.result_hits.get();
        [(self.library.hits.get() + self.sql.hits.get()).saturating_sub(of_results), of_results]
    }

    pub fn chart_counts(&self) -> ChartCounts {
        let counts = |it| Buckets::of(it).bounded();
        ChartCounts {
            hits: self.library.hits.get() + self.sql.hits.get(),
            misses: self.library.misses.get() + self.sql.misses.get(),
            hit: counts(&self.hit_seconds),
            origin: counts(&self.origin_seconds),
            lag: counts(&self.lag_seconds),
        }
    }

    fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("rowhouse".into()), None)?;
        let histogram = |name, help| {
            let buckets = prometheus::exponential_buckets(FIRST_SECONDS, 2.0, BUCKETS)?;
            register(
                &registry,
                Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets))?,
            )
        };
        let counter = |name, help| register(&registry, IntCounter::new(name, help)?);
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
        let comparisons = counters(
            "compared_total",
            "Hits that were passed on and compared with the origin's answer, by outcome.",
            &["outcome"],
        )?;
        let help = "Time that the origin has taken over the statements that were passed on.";
        Ok(Self {
            library: port("library"),
            sql: port("sql"),
            reads: ReadCounts::default(),
            passed_seconds: register(&registry, Counter::new("passed_seconds_total", help)?)?,
            questions: Mutex::default(),
            write_wait_seconds: histogram(
                "write_wait_seconds",
                "Time for which each write's reply was held back until every cache had the write.",
            )?,
            comparisons: OUTCOMES.map(|outcome| comparisons.with_label_values(&[outcome])),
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
            loads: counter(
                "loads_total",
                "Statements with which this node has loaded sets from the origin.",
            )?,
            footprint_loads: counter(
                "footprint_loads_total",
                "Statements with which this node has loaded results' footprints from the origin.",
            )?,
            result_hits: counter(
                "result_hits_total",
                "Those of the SQL port's hits that were kept results.",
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
            refusals: counter(
                "refusals_total",
                "Calls and connections refused for want of a token, a right or a password.",
            )?,
            lease_waits: counter(
                "lease_waits_total",
                "Writes that the cluster did not confirm, and that so waited for max_staleness.",
            )?,
            recalls: counter(
                "lease_recalls_total",
                "Times that this node gave up its lease because the change stream was late.",
            )?,
            sampled: AtomicU64::new(0),
            registry,
        })
    }
}

pub(crate) fn register<T: prometheus::core::Collector + Clone + 'static>(
    registry: &Registry,
    metric: T,
) -> prometheus::Result<T> {
    registry.register(Box::new(metric.clone())).map(|()| metric)
}
