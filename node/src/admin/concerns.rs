//! The signs that Rowhouse is hurting its users although every part of it runs, each with its remedy.

use std::time::Duration;

use rowhouse_proto::pb::Finding;

use super::history::{Hour, Sample};
use crate::metrics::Buckets;

/// A wait is too long if half of them are over the first of these, or one in a hundred over the second.
const SLOW: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(1)];

/// Rowhouse is a burden if it has added this much to the origin's work, and at least a tenth, over this many
/// reads. An idle cluster's lease renewals come to far less.
const BURDEN_MICROS: u64 = 10_000_000;
const BURDEN_READS: u64 = 1000;

pub(super) fn findings(hour: &Hour) -> Vec<Finding> {
    let (minute, hour) = (hour.last_minute(), hour.whole());
    [differences(&hour), slow_writes(&minute), lag(&minute), burden(&hour)]
        .into_iter()
        .flatten()
        .collect()
}

fn differences(hour: &Sample) -> Option<Finding> {
    let Sample { differences: count @ 1.., compared, .. } = *hour else { return None };
    Some(Finding::fault(
        format!(
            "{count} of the {compared} answers that were compared in the last hour differed from PostgreSQL's"
        ),
        "keep comparing; rowhouse queries shows the queries, and rowhouse verify checks the cached rows",
    ))
}

fn slow_writes(minute: &Sample) -> Option<Finding> {
    let (writes, unconfirmed) = (minute.write_waits.count(), minute.unconfirmed_writes);
    if unconfirmed > 0 {
        return Some(Finding::warning(
            format!(
                "{unconfirmed} of {writes} writes in the last minute waited for all of max_staleness, \
                 because the cluster did not confirm them"
            ),
            "see that a majority of the nodes run and reach each other, and that the change stream is up",
        ));
    }
    Some(Finding::warning(
        format!(
            "Rowhouse has held writes back in the last minute: {}",
            slowness(&minute.write_waits)?
        ),
        "a write waits for every node and near cache, so look for one that is stopped or overloaded, \
         and for a bulk write in the change stream",
    ))
}

fn lag(minute: &Sample) -> Option<Finding> {
    Some(Finding::warning(
        format!("the change stream has lagged in the last minute: {}", slowness(&minute.lags)?),
        "look for a large transaction or a lack of processor time in PostgreSQL; \
         list tables that are written in bulk under exclude",
    ))
}

fn slowness(waits: &Buckets) -> Option<String> {
    let (usual, worst) = (waits.quantile(0.5)?, waits.quantile(0.99)?);
    (usual > SLOW[0] || worst > SLOW[1])
        .then(|| format!("usually for about {usual:.0?}, and at worst for about {worst:.0?}"))
}

fn burden(hour: &Sample) -> Option<Finding> {
    let (own, saved) = (hour.own, hour.saved + hour.would_save);
    let is_burden = hour.reads() >= BURDEN_READS
        && own.saturating_sub(saved) > BURDEN_MICROS.max(hour.passed / 10);
    let [own, saved] = [own, saved].map(Duration::from_micros);
    is_burden.then(|| {
        Finding::warning(
            format!(
                "in the last hour Rowhouse has taken {own:.0?} of the origin's time, and saved {saved:.0?}"
            ),
            "find the tables with few hits in the console, and list them under exclude",
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metrics::Metrics;

    fn waits(seconds: &[f64]) -> Buckets {
        let histogram = Metrics::default().write_wait_seconds;
        seconds.iter().for_each(|it| histogram.observe(*it));
        Buckets::of(&histogram)
    }

    fn problems(samples: &[Sample]) -> Vec<String> {
        findings(&Hour(samples.to_vec())).into_iter().map(|it| it.problem).collect()
    }

    #[test]
    fn slow_writes_are_reported_for_a_minute() {
        let quick = Sample { write_waits: waits(&[0.002; 9]), ..Sample::default() };
        let slow = Sample { write_waits: waits(&[2.0]), ..Sample::default() };
        assert_eq!(problems(&[quick]), [""; 0]);
        assert_eq!(
            problems(&[slow, quick]),
            ["Rowhouse has held writes back in the last minute: usually for about 1ms, \
              and at worst for about 1s"]
        );
        assert_eq!(problems(&[[slow].as_slice(), &[quick; 7]].concat()), [""; 0]);
    }

    #[test]
    fn only_a_busy_cluster_that_costs_more_than_it_saves_is_a_burden() {
        let idle = Sample { own: 30_000_000, ..Sample::default() };
        let busy = Sample { hits: 5000, saved: 2_000_000, passed: 60_000_000, ..idle };
        assert_eq!(problems(&[idle]), [""; 0]);
        assert_eq!(
            problems(&[busy]),
            ["in the last hour Rowhouse has taken 30s of the origin's time, and saved 2s"]
        );
        assert_eq!(problems(&[Sample { would_save: 25_000_000, ..busy }]), [""; 0]);
    }
}
