//! Gives each caller random rows to work on, and turns what the harness measures into a row of the
//! report.

use std::time::Duration;

use anyhow::Result;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rowhouse_harness::measure::{self, Measurement, Timing};
use serde::Serialize;

use super::ROWS;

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
    let count = callers.len();
    let seeded = |(seed, caller)| OnRandomRows { caller, random: SmallRng::seed_from_u64(seed) };
    let callers = (0..).zip(callers).map(seeded).collect();
    let Measurement { per_second, latencies } =
        measure::run(callers, time, Timing::SampleQuickCalls).await?;
    let micros = |percent| latencies.percentile(percent).as_nanos() as f64 / 1000.0;
    Ok(Rate { from, callers: count, per_second, p50_us: micros(50), p99_us: micros(99) })
}

struct OnRandomRows<C> {
    caller: C,
    random: SmallRng,
}

impl<C: Caller> measure::Caller for OnRandomRows<C> {
    type Error = anyhow::Error;

    #[inline]
    fn call(&mut self) -> impl Future<Output = Result<bool>> + Send {
        self.caller.call(self.random.random_range(1..=ROWS))
    }
}
