//! The reads and writes that every side is given. The harness runs and times them.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::Duration;

use rand::RngExt;
use rand::distr::weighted::WeightedIndex;
use rowhouse_harness::measure::{self, Timing};

use crate::ROWS;
use crate::callers::Caller;
use crate::report::Sample;

/// Keys are drawn beforehand, since a skewed draw costs more than the quickest call.
const DRAWN: usize = 1 << 18;

#[derive(Clone)]
pub struct Work {
    keys: Arc<[i32]>,
    writes_in_100: usize,
    /// The last acknowledged `v` of each row, where reads and writes are mixed.
    acknowledged: Option<Arc<[AtomicI64]>>,
}

impl Work {
    /// Skewed keys follow Zipf's law with YCSB's exponent.
    pub fn new(skewed: bool, writes_in_100: usize) -> Self {
        let exponent = if skewed { -0.99 } else { 0.0 };
        let ranks = WeightedIndex::new((1..=ROWS).map(|rank| (rank as f64).powf(exponent)));
        let (ranks, mut random) = (ranks.unwrap(), rand::rng());
        let keys = (0..DRAWN).map(|_| random.sample(&ranks) as i32 + 1).collect();
        Self { keys, writes_in_100, acknowledged: None }
    }

    /// Counts the reads that miss a write which was acknowledged before they began.
    pub fn counting_stale_reads(self) -> Self {
        Self { acknowledged: Some((0..=ROWS).map(|_| AtomicI64::new(0)).collect()), ..self }
    }

    pub async fn run(&self, callers: &[Caller], time: Duration) -> Sample {
        let stale = Arc::new(AtomicU64::new(0));
        let worker = |(index, caller): (usize, &Caller)| Worker {
            work: self.clone(),
            caller: caller.clone(),
            index: index as i64,
            workers: callers.len() as i64,
            step: rand::random_range(0..DRAWN),
            stale: stale.clone(),
        };
        let workers = callers.iter().enumerate().map(worker).collect();
        let timing =
            if self.writes_in_100 == 0 { Timing::SampleQuickCalls } else { Timing::EveryCall };
        let Ok(found) = measure::run(workers, time, timing).await;
        Sample {
            stale: self.acknowledged.as_ref().map(|_| stale.load(SeqCst)),
            ..Sample::timed(found.per_second, found.latencies)
        }
    }
}

/// One caller's way through the drawn keys, from a random place among them.
struct Worker {
    work: Work,
    caller: Caller,
    /// Which of the run's `workers` this is.
    index: i64,
    workers: i64,
    step: usize,
    /// All workers share this count, but touch it only after a stale read.
    stale: Arc<AtomicU64>,
}

impl measure::Caller for Worker {
    type Error = Infallible;

    #[inline]
    async fn call(&mut self) -> Result<bool, Infallible> {
        self.step += 1;
        let id = i64::from(self.work.keys[self.step % DRAWN]);
        // 37 and 100 share no factor, so the writes are spread among the reads.
        if self.step * 37 % 100 < self.work.writes_in_100 {
            self.write(id).await;
            return Ok(true);
        }
        let least = self.work.acknowledged.as_ref().map_or(0, |v| v[id as usize].load(SeqCst));
        let Some(v) = self.caller.read(id).await else { return Ok(false) };
        if v < least {
            self.stale.fetch_add(1, SeqCst);
        }
        Ok(true)
    }
}

impl Worker {
    async fn write(&mut self, id: i64) {
        let Some(acknowledged) = &self.work.acknowledged else {
            return self.caller.write(id, rand::random_range(1..1 << 30)).await;
        };
        // Each row has one writer, so that its `v` only grows.
        let id =
            ((id - 1) / self.workers).min(ROWS / self.workers - 1) * self.workers + self.index + 1;
        let last = &acknowledged[id as usize];
        self.caller.write(id, last.load(SeqCst) + 1).await;
        last.fetch_add(1, SeqCst);
    }
}
