//! The counts of a histogram of times, as plain data that can be added, subtracted and sent.

use std::time::Duration;

use prometheus::Histogram;
use prometheus::core::Metric;
use serde::{Deserialize, Serialize};

/// The first bucket ends at a microsecond, each ends at twice the one before, and the last at about eight
/// seconds.
pub(super) const FIRST_SECONDS: f64 = 1e-6;
pub(super) const BUCKETS: usize = 24;

/// How many times have fallen in each bucket or an earlier one. One more bucket, at the end, has them all.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Buckets([u64; BUCKETS + 1]);

impl Buckets {
    pub fn of(histogram: &Histogram) -> Self {
        let metric = histogram.metric();
        let (histogram, mut counts) = (metric.get_histogram(), [0; BUCKETS + 1]);
        let buckets = histogram.get_bucket().iter().map(|bucket| bucket.cumulative_count());
        let all = buckets.chain([histogram.get_sample_count()]);
        counts.iter_mut().zip(all).for_each(|(slot, count)| *slot = count);
        Self(counts)
    }

    pub fn count(&self) -> u64 {
        self.0[BUCKETS]
    }

    /// The counts of the buckets that have an end.
    pub(super) fn bounded(&self) -> Vec<u64> {
        self.0[..BUCKETS].to_vec()
    }

    pub fn combine(&self, other: &Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|at| combine(self.0[at], other.0[at])))
    }

    /// The time that this share of the times are within. It is the middle of a bucket, so it may be off by
    /// a factor of 1.4 either way.
    pub fn quantile(&self, share: f64) -> Option<Duration> {
        let rank = (self.count() as f64 * share).ceil().max(1.0) as u64;
        let bucket = self.0.iter().position(|count| *count >= rank)?;
        Some(Duration::from_secs_f64(FIRST_SECONDS * (bucket as f64 - 0.5).exp2()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metrics::Metrics;

    #[test]
    fn a_quantile_is_near_the_true_time_and_a_time_past_the_last_bucket_counts() {
        let histogram = Metrics::default().write_wait_seconds;
        assert_eq!(Buckets::of(&histogram).quantile(0.5), None);
        [0.003; 98].into_iter().chain([2.0, 60.0]).for_each(|it| histogram.observe(it));
        let buckets = Buckets::of(&histogram);
        let millis = [0.5, 0.99, 1.0].map(|share| buckets.quantile(share).unwrap().as_millis());
        assert_eq!((buckets.count(), millis), (100, [2, 1482, 11_863]));
    }
}
