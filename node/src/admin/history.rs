//! The last hour of what the cluster has saved the origin, and of what it has cost.
//!
//! Each node keeps its own totals as they stood every ten seconds, in memory. So a node that restarts takes
//! its share of the hour with it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_origin::Origin;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep_until};

use crate::cluster::Cluster;
use crate::metrics::{Buckets, CAUSES, Metrics};
use crate::rpc::NodeRequest;
use crate::rpc::marks::ASKING_VERSION;

pub(crate) const PERIOD: Duration = Duration::from_secs(10);
const PERIODS_KEPT: usize = 360;
const PERIODS_IN_MINUTE: usize = 6;

pub(crate) struct History {
    cluster: Arc<Cluster>,
    origin: Arc<dyn Origin>,
    metrics: Arc<Metrics>,
    started: Instant,
    /// The totals at the start of each period, with the oldest first.
    totals: Mutex<VecDeque<Sample>>,
}

/// What has happened in one stretch of time. Times are in microseconds.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Sample {
    /// How long the stretch is.
    pub span: u64,
    pub hits: u64,
    pub misses: [u64; CAUSES.len()],
    /// What the origin would have taken over the hits.
    pub saved: u64,
    /// What it took over the statements that were passed on, writes included.
    pub passed: u64,
    /// What it took over Rowhouse's own statements.
    pub own: u64,
    pub own_statements: u64,
    /// How long each write's reply was held back.
    pub write_waits: Buckets,
    pub unconfirmed_writes: u64,
    pub lags: Buckets,
    pub compared: u64,
    /// What the origin took over the reads that were compared.
    pub would_save: u64,
    pub differences: u64,
}

/// A sample for each period, with the oldest first. The last period is not over yet.
pub(crate) struct Hour(pub Vec<Sample>);

impl History {
    pub fn new(cluster: Arc<Cluster>, origin: Arc<dyn Origin>, metrics: Arc<Metrics>) -> Self {
        let totals = Mutex::new([Sample::default()].into());
        Self { cluster, origin, metrics, started: Instant::now(), totals }
    }

    pub async fn record(self: Arc<Self>) {
        loop {
            sleep_until(self.cluster.lifecycle.next_round(PERIOD)).await;
            let (now, mut totals) = (self.since_start(), self.totals.lock());
            if totals.len() == PERIODS_KEPT {
                totals.pop_front();
            }
            totals.push_back(now);
        }
    }

    /// This node's totals.
    pub fn since_start(&self) -> Sample {
        let (metrics, micros) = (&self.metrics, |time: Duration| time.as_micros() as u64);
        let (reads, loads, questions) =
            (metrics.reads.total(), self.origin.own_load(), *metrics.questions.lock());
        Sample {
            span: micros(self.started.elapsed()),
            hits: reads.hits,
            misses: reads.misses.map(|cost| cost.count),
            saved: micros(reads.saved),
            passed: (metrics.passed_seconds.get() * 1e6) as u64,
            own: micros(loads.time + questions.time),
            own_statements: loads.statements + questions.statements,
            write_waits: Buckets::of(&metrics.write_wait_seconds),
            unconfirmed_writes: metrics.lease_waits.get(),
            lags: Buckets::of(&metrics.lag_seconds),
            compared: reads.compared.count,
            would_save: micros(reads.compared.time),
            differences: reads.differences,
        }
    }

    /// This node's samples.
    pub fn samples(&self) -> Vec<Sample> {
        let mut totals = Vec::from(self.totals.lock().clone());
        totals.push(self.since_start());
        totals.windows(2).map(|pair| pair[1].combine(&pair[0], u64::saturating_sub)).collect()
    }

    /// The sum over every live node. Their periods are matched by age, so they may be ten seconds apart.
    pub async fn gather(&self) -> Hour {
        if self.cluster.catalog().state().wire_version() < ASKING_VERSION {
            return Hour(self.samples());
        }
        let of_nodes = self.cluster.gather(&NodeRequest::History, || self.samples()).await;
        let mut sums = vec![Sample::default(); of_nodes.values().map(Vec::len).max().unwrap_or(0)];
        for samples in of_nodes.values() {
            for (sum, sample) in sums.iter_mut().rev().zip(samples.iter().rev()) {
                let span = sum.span.max(sample.span);
                *sum = Sample { span, ..sum.combine(sample, u64::saturating_add) };
            }
        }
        Hour(sums)
    }
}

impl Hour {
    pub fn whole(&self) -> Sample {
        self.last(PERIODS_KEPT)
    }

    pub fn last_minute(&self) -> Sample {
        self.last(PERIODS_IN_MINUTE + 1)
    }

    fn last(&self, periods: usize) -> Sample {
        let samples = self.0.iter().rev().take(periods);
        samples.fold(Sample::default(), |sum, sample| sum.combine(sample, u64::saturating_add))
    }
}

impl Sample {
    pub fn reads(&self) -> u64 {
        self.hits + self.misses.iter().sum::<u64>() + self.compared
    }

    fn combine(&self, other: &Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            span: with(self.span, other.span),
            hits: with(self.hits, other.hits),
            misses: std::array::from_fn(|at| with(self.misses[at], other.misses[at])),
            saved: with(self.saved, other.saved),
            passed: with(self.passed, other.passed),
            own: with(self.own, other.own),
            own_statements: with(self.own_statements, other.own_statements),
            write_waits: self.write_waits.combine(&other.write_waits, with),
            unconfirmed_writes: with(self.unconfirmed_writes, other.unconfirmed_writes),
            lags: self.lags.combine(&other.lags, with),
            compared: with(self.compared, other.compared),
            would_save: with(self.would_save, other.would_save),
            differences: with(self.differences, other.differences),
        }
    }
}
