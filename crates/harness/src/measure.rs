//! Runs callers side by side, and measures their rate and latency.
//!
//! The load is a closed loop: each caller makes its next call when the last one has returned. The
//! loop is generic over the caller, so a call costs no allocation and no dynamic dispatch.
//!
//! Reading the clock costs about as much as a hit in a near cache, so timing every such call would
//! mostly measure the clock. See [`Timing`] for which calls are timed.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use tokio::task::JoinSet;

/// A call that takes less than this is quick enough for the clock's cost to show.
const QUICK: Duration = Duration::from_micros(10);
/// It is odd so that the timed calls do not fall in step with the runtime's yields.
const TIMED_ONE_IN: u32 = 61;

/// One caller, who makes one call at a time and chooses what each one does.
pub trait Caller: Send + 'static {
    /// A failure, which ends the whole run.
    type Error: Send + 'static;

    /// Makes a call, and says whether it counts. A read that was answered from farther away than is
    /// being measured takes its time, but does not count towards the rate.
    fn call(&mut self) -> impl Future<Output = Result<bool, Self::Error>> + Send;
}

/// Which calls are timed.
#[derive(Clone, Copy, PartialEq)]
pub enum Timing {
    /// All are. This suits a mix of quick and slow calls, in which a sample could miss the slow
    /// ones.
    EveryCall,
    /// All are until a caller has made 61 quick calls in a row, and one in 61 from then on. A slow
    /// caller thus stops promptly, since only a timed call looks at the deadline. The choice is
    /// never undone, because timing more calls after a slow one would bias the sample.
    SampleQuickCalls,
}

/// What a run found.
pub struct Measurement {
    /// The calls that counted, over all callers.
    pub per_second: f64,
    /// The times of the calls that were timed, whether they counted or not.
    pub latencies: Latencies,
}

/// Runs each caller in a task of its own for `time`, or until one of them fails.
pub async fn run<C: Caller>(
    callers: Vec<C>,
    time: Duration,
    timing: Timing,
) -> Result<Measurement, C::Error> {
    let began = Instant::now();
    let mut tasks: JoinSet<_> =
        callers.into_iter().map(|caller| drive(caller, began + time, timing)).collect();
    let mut tallies = Vec::new();
    while let Some(finished) = tasks.join_next().await {
        // Nothing cancels these tasks, so one that did not return has panicked.
        let tally = finished.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
        tallies.push(tally?);
    }
    let seconds = began.elapsed().as_secs_f64();
    let (mut counted, mut latencies) = (0, Latencies::default());
    for tally in tallies {
        counted += tally.counted;
        latencies.merge(&tally.latencies);
    }
    Ok(Measurement { per_second: counted as f64 / seconds, latencies })
}

/// What one caller did.
#[derive(Default)]
struct Tally {
    counted: u64,
    latencies: Latencies,
}

async fn drive<C: Caller>(mut caller: C, end: Instant, timing: Timing) -> Result<Tally, C::Error> {
    let (mut tally, mut untimed, mut quick_in_a_row) = (Tally::default(), 0, 0);
    loop {
        let began = (untimed == 0).then(Instant::now);
        tally.counted += u64::from(caller.call().await?);
        let Some(began) = began else {
            untimed -= 1;
            continue;
        };
        let now = Instant::now();
        tally.latencies.record(now - began);
        if now >= end {
            return Ok(tally);
        }
        if quick_in_a_row >= TIMED_ONE_IN {
            untimed = TIMED_ONE_IN - 1;
        } else if timing == Timing::SampleQuickCalls {
            quick_in_a_row = if now - began < QUICK { quick_in_a_row + 1 } else { 0 };
        }
    }
}

/// A histogram of times, which keeps three significant digits of each.
pub struct Latencies {
    nanos: Histogram<u64>,
}

impl Latencies {
    /// The time that `percent` of the calls did not exceed, or zero if there were none.
    pub fn percentile(&self, percent: u8) -> Duration {
        Duration::from_nanos(self.nanos.value_at_percentile(percent.into()))
    }

    fn record(&mut self, time: Duration) {
        self.nanos.record(time.as_nanos() as u64).expect("the histogram grows as needed");
    }

    fn merge(&mut self, other: &Self) {
        self.nanos.add(&other.nanos).expect("the histogram grows as needed");
    }
}

impl Default for Latencies {
    fn default() -> Self {
        Self { nanos: Histogram::new(3).expect("a histogram can keep three digits") }
    }
}

impl FromIterator<Duration> for Latencies {
    fn from_iter<I: IntoIterator<Item = Duration>>(times: I) -> Self {
        let mut latencies = Self::default();
        times.into_iter().for_each(|time| latencies.record(time));
        latencies
    }
}
