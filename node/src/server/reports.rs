//! The JSON that the console's page is drawn from. Times in it are in seconds.

use std::cmp::Reverse;

use rowhouse_proto::pb::Finding;
use serde_json::{Map, Value, json};

use super::parts::Parts;
use crate::admin::history::{PERIOD, Sample};
use crate::admin::{Advice, Symptoms, status};
use crate::metrics::{Buckets, CAUSES, Tally};
use crate::query::{ShapeUsage, Usage};
use crate::rpc::NodeRequest;

/// Whether Rowhouse is helping or hurting, and how the cluster stands.
pub(super) async fn state(parts: &Parts) -> Value {
    let (status, groups, pulses, hour, retained) = tokio::join!(
        status::report(&parts.cluster, &parts.cache.holder, &parts.feed),
        parts.groups.report(),
        parts.cluster.gather(&NodeRequest::ChartCounts, || parts.metrics.chart_counts()),
        parts.history.gather(),
        parts.doctor.checks.retained(),
    );
    let pulses: Map<_, _> =
        pulses.into_iter().map(|(node, pulse)| (node.to_string(), json!(pulse))).collect();
    let symptoms =
        Symptoms { of_origin: Vec::new(), retained, status: &status, groups: &groups, hour: &hour };
    let mut findings = parts.doctor.diagnose(symptoms);
    findings.sort_by_key(|it| (!it.is_fault, it.is_note));
    let is_comparing = parts.cluster.catalog().state().settings.configured.compare;
    json!({
        "origin": parts.cluster.identity.origin_shown,
        "status": status,
        "groups": groups.groups,
        "pulses": pulses,
        "period_seconds": PERIOD.as_secs(),
        "history": Vec::from_iter(hour.0.iter().map(sample)),
        "hour": sample(&hour.whole()),
        "minute": sample(&hour.last_minute()),
        "wal_bytes": retained.flatten(),
        "is_comparing": is_comparing,
        "findings": Vec::from_iter(findings.iter().map(finding)),
    })
}

/// Why the reads of each table and each shape were missed.
pub(super) fn reads(usage: &Usage) -> Value {
    let tables = usage.tables.iter().map(|(name, it)| tally(it, json!({ "name": name.short() })));
    let queries = usage.shapes.iter().filter(|(_, usage)| usage.tally.reads() > 0);
    let shapes = queries.map(|(shape, usage)| {
        let ShapeUsage { tables, reason, difference, .. } = usage;
        let tables = Vec::from_iter(tables.iter().map(|name| name.short()));
        let own =
            json!({ "shape": shape, "tables": tables, "reason": reason, "difference": difference });
        tally(&usage.tally, own)
    });
    json!({ "tables": Vec::from_iter(tables), "shapes": Vec::from_iter(shapes) })
}

/// What to change.
pub(super) async fn advice(parts: &Parts) -> Value {
    let (findings, groups) = parts.doctor.examine(&parts.usage().await, true).await;
    let group = |Advice { name, toml, basis, gain }| json!({ "name": name, "toml": toml, "basis": basis, "saves_seconds": gain.time.as_secs_f64() });
    json!({
        "findings": Vec::from_iter(findings.iter().map(finding)),
        "groups": Vec::from_iter(groups.into_iter().map(group)),
    })
}

fn sample(sample: &Sample) -> Value {
    json!({
        "seconds": seconds(sample.span),
        "hits": sample.hits,
        "misses": by_cause(sample.misses),
        "saved_seconds": seconds(sample.saved),
        "passed_seconds": seconds(sample.passed),
        "own_seconds": seconds(sample.own),
        "own_statements": sample.own_statements,
        "writes": sample.write_waits.count(),
        "write_wait": quantiles(&sample.write_waits),
        "unconfirmed_writes": sample.unconfirmed_writes,
        "lag": quantiles(&sample.lags),
        "compared": sample.compared,
        "would_save_seconds": seconds(sample.would_save),
        "differences": sample.differences,
    })
}

/// Adds a tally's figures to an object.
fn tally(tally: &Tally, mut object: Value) -> Value {
    let mut dropped_by = Vec::from_iter(&tally.dropped_by);
    dropped_by.sort_by_key(|(_, cost)| Reverse(cost.count));
    let drops =
        dropped_by.iter().map(|(name, it)| json!({ "table": name.short(), "misses": it.count }));
    object["hits"] = tally.hits.into();
    object["misses"] = by_cause(tally.misses.map(|cost| cost.count));
    object["dropped_by"] = drops.collect();
    object["saved_seconds"] = tally.saved.as_secs_f64().into();
    object["missed_seconds"] = tally.missed().time.as_secs_f64().into();
    object["compared"] = tally.compared.count.into();
    object["differences"] = tally.differences.into();
    object
}

fn finding(finding: &Finding) -> Value {
    let severity = match finding {
        Finding { is_fault: true, .. } => "fault",
        Finding { is_note: true, .. } => "note",
        _ => "warning",
    };
    json!({
        "severity": severity,
        "problem": finding.problem,
        "remedy": finding.remedy,
        "saves_seconds": seconds(finding.saves_micros),
    })
}

fn by_cause(counts: [u64; CAUSES.len()]) -> Value {
    CAUSES.into_iter().zip(counts).collect()
}

fn quantiles(times: &Buckets) -> Option<Value> {
    let [p50, p99] = [0.5, 0.99].map(|share| times.quantile(share));
    Some(json!({ "p50": p50?.as_secs_f64(), "p99": p99?.as_secs_f64() }))
}

fn seconds(micros: u64) -> f64 {
    micros as f64 / 1e6
}
