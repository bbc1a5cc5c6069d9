//! Takes the place of `base2histogram`, by a patch in the workspace's manifest, and records nothing.
//!
//! Openraft keeps histograms of its batches' sizes even with its `runtime-stats` feature off, when nothing
//! can read them. The real crate builds 25 MiB of tables at its first use, and openraft has no way to do
//! without it. This has the items that openraft names. A program that embeds a node does not get the patch,
//! and only uses that much more memory.

use std::fmt;
use std::marker::PhantomData;

/// A histogram that is always empty.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Histogram<T = ()>(PhantomData<T>);

/// The percentiles of an empty histogram.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is zero")]
pub struct PercentileStats {
    pub samples: u64,
    pub p0_1: u64,
    pub p1: u64,
    pub p5: u64,
    pub p10: u64,
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p99_9: u64,
}

/// A chart of empty histograms.
#[derive(Debug, Default)]
pub struct AsciiChart;

impl<T> Histogram<T> {
    /// Makes one.
    pub fn new() -> Self {
        Self(PhantomData)
    }

    /// Ignores a value.
    pub fn record(&mut self, _value: u64) {}

    /// Ignores a value that came several times.
    pub fn record_n(&mut self, _value: u64, _count: u64) {}

    /// Reports no samples.
    pub fn percentile_stats(&self) -> PercentileStats {
        PercentileStats::default()
    }
}

impl AsciiChart {
    /// Makes one.
    pub fn new() -> Self {
        Self
    }

    /// Ignores a series.
    pub fn add(self, _name: &str, _series: Histogram) -> Self {
        self
    }
}

impl fmt::Display for PercentileStats {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("not recorded")
    }
}
