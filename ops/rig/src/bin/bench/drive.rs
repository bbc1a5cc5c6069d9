//! Runs callers side by side, each making one call at a time.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::distr::weighted::WeightedIndex;
use tokio::task::JoinSet;

use crate::ROWS;
use crate::callers::Caller;
use crate::report::Sample;

/// Keys are drawn beforehand, since a skewed draw costs more than the quickest call.
const DRAWN: usize = 1 << 18;
/// After its first calls, a caller this quick has only one in [`TIMED_ONE_IN`] timed.
const QUICK: Duration = Duration::from_micros(10);
const TIMED_ONE_IN: usize = 61;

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
        let began = Instant::now();
        let mut running = JoinSet::new();
        for (index, caller) in callers.iter().enumerate() {
            running.spawn(self.clone().call(caller.clone(), (index, callers.len()), began + time));
        }
        let tallies = running.join_all().await;
        let seconds = began.elapsed().as_secs_f64();
        let calls: u64 = tallies.iter().map(|tally| tally.calls).sum();
        let stale = tallies.iter().map(|tally| tally.stale).sum();
        let latencies = tallies.into_iter().flat_map(|tally| tally.latencies).collect();
        Sample {
            stale: self.acknowledged.as_ref().map(|_| stale),
            ..Sample::timed(calls as f64 / seconds, latencies)
        }
    }

    async fn call(self, mut caller: Caller, (me, all): (usize, usize), end: Instant) -> Tally {
        let (mut tally, mut untimed) = (Tally::default(), 0);
        let mut quick_in_a_row = 0;
        for step in rand::random_range(0..DRAWN).. {
            let began = (untimed == 0).then(Instant::now);
            let id = i64::from(self.keys[step % DRAWN]);
            // 37 and 100 share no factor, so the writes are spread among the reads.
            if step * 37 % 100 < self.writes_in_100 {
                self.write(&mut caller, id, (me as i64, all as i64)).await;
                tally.calls += 1;
            } else {
                let least = self.acknowledged.as_ref().map_or(0, |v| v[id as usize].load(SeqCst));
                if let Some(v) = caller.read(id).await {
                    tally.calls += 1;
                    tally.stale += u64::from(v < least);
                }
            }
            let Some(began) = began else {
                untimed -= 1;
                continue;
            };
            let now = Instant::now();
            tally.latencies.push(now - began);
            if now >= end {
                break;
            }
            if quick_in_a_row >= TIMED_ONE_IN && self.writes_in_100 == 0 {
                untimed = TIMED_ONE_IN - 1;
            } else {
                quick_in_a_row = if now - began < QUICK { quick_in_a_row + 1 } else { 0 };
            }
        }
        tally
    }

    async fn write(&self, caller: &mut Caller, id: i64, (me, all): (i64, i64)) {
        let Some(acknowledged) = &self.acknowledged else {
            return caller.write(id, rand::random_range(1..1 << 30)).await;
        };
        // Each row has one writer, so that its `v` only grows.
        let id = ((id - 1) / all).min(ROWS / all - 1) * all + me + 1;
        let last = &acknowledged[id as usize];
        caller.write(id, last.load(SeqCst) + 1).await;
        last.fetch_add(1, SeqCst);
    }
}

#[derive(Default)]
struct Tally {
    calls: u64,
    stale: u64,
    latencies: Vec<Duration>,
}
