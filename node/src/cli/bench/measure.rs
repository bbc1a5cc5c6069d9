//! Runs callers side by side on random keys, and measures their rate and latency.

use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use tokio::task::JoinSet;

use super::ROWS;

/// One call in this many is timed, since reading the clock costs about as much as a near hit. It
/// is odd so that it does not fall in step with the runtime's yields.
const TIMED_ONE_IN: u64 = 31;

/// One caller, who makes one call at a time.
pub trait Caller: Send + 'static {
    /// Works on the row with this id. Says whether the call counts: a read that was answered from
    /// farther away than is being measured takes its time, but does not count.
    fn call(&mut self, id: i64) -> impl Future<Output = Result<bool>> + Send;
}

#[derive(Debug, Clone, Serialize)]
pub struct Rate {
    pub from: &'static str,
    pub callers: usize,
    pub per_second: f64,
    pub p50_us: f64,
    pub p99_us: f64,
}

pub async fn rate(from: &'static str, callers: Vec<impl Caller>, time: Duration) -> Result<Rate> {
    let (count, started) = (callers.len(), Instant::now());
    let mut tasks: JoinSet<_> =
        (0..).zip(callers).map(|(seed, caller)| drive(caller, seed, started + time)).collect();
    let (mut counted, mut nanos) = (0, Histogram::<u64>::new(3)?);
    while let Some(finished) = tasks.join_next().await {
        let (calls, latencies) = finished??;
        counted += calls;
        nanos.add(latencies)?;
    }
    let per_second = counted as f64 / started.elapsed().as_secs_f64();
    let micros = |quantile| nanos.value_at_quantile(quantile) as f64 / 1000.0;
    Ok(Rate { from, callers: count, per_second, p50_us: micros(0.5), p99_us: micros(0.99) })
}

async fn drive(mut caller: impl Caller, seed: u64, end: Instant) -> Result<(u64, Histogram<u64>)> {
    let (mut random, mut nanos) = (SmallRng::seed_from_u64(seed), Histogram::new(3)?);
    let (mut calls, mut counted, mut timed_one_in) = (0, 0, 1);
    loop {
        let started = (calls % timed_one_in == 0).then(Instant::now);
        counted += u64::from(caller.call(random.random_range(1..=ROWS)).await?);
        calls += 1;
        if let Some(started) = started {
            let now = Instant::now();
            nanos.record((now - started).as_nanos() as u64)?;
            if now >= end {
                return Ok((counted, nanos));
            }
            // Slow calls are all timed, so that the caller stops promptly. The choice is made
            // from the median, not from this call, which would bias the sample.
            if calls == TIMED_ONE_IN && nanos.value_at_quantile(0.5) < 20_000 {
                timed_one_in = TIMED_ONE_IN;
            }
        }
    }
}
