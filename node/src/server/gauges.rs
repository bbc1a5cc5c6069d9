//! `/metrics`: what the node has counted, and how things stand at this moment.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use prometheus::{Counter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder};
use rowhouse_raft::catalog::Caching;
use rowhouse_types::resolution::DEFINITIONS;

use super::parts::Parts;
use crate::metrics::{CAUSES, register};

const REASON_CHARACTERS_MAX: usize = 1000;

pub(super) fn routes() -> Router<Arc<Parts>> {
    let scrape = async move |State(parts): State<Arc<Parts>>| {
        let page = page(&parts, parts.doctor.checks.retained().await);
        page.map(|page| ([("content-type", prometheus::TEXT_FORMAT)], page))
            .map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
    };
    Router::new().route("/metrics", get(scrape))
}

fn page(parts: &Parts, retained: Option<Option<u64>>) -> prometheus::Result<String> {
    let registry = Registry::new_custom(Some("rowhouse".into()), None)?;
    let (holder, members, usage) =
        (&parts.cache.holder, parts.cluster.members(), parts.cache.holder.usage());
    let is_cached =
        |table: &rowhouse_raft::catalog::Table| matches!(table.caching, Caching::Adopted { .. });
    let tables: Vec<_> = {
        let catalog = parts.cluster.catalog().state();
        catalog
            .tables
            .iter()
            .filter(|(name, _)| {
                name.as_str() != DEFINITIONS && catalog.settings.configured.scope.admits(name)
            })
            .map(|(_, it)| is_cached(it))
            .collect()
    };
    let is_comparing = parts.cluster.catalog().state().settings.configured.compare;
    let wal = retained.flatten().map(|bytes| {
        ("slot_retained_bytes", "WAL that the replication slot holds back.", bytes as usize)
    });
    for (name, help, value) in [
        ("ready", "1 if /ready answers 200.", parts.cluster.lifecycle.is_serving().into()),
        ("leased", "1 if the node may answer from memory.", holder.is_leased().into()),
        ("feed", "1 if the node reads the change stream.", parts.feed.is_here().into()),
        ("origin_up", "1 if the origin has lately answered this node.", retained.is_some().into()),
        ("comparing", "1 if the config sets compare.", is_comparing.into()),
        ("members", "Members of the cluster.", members.all.len()),
        ("members_alive", "Members that this node hears from.", members.alive.len()),
        ("tables", "Tables in use.", tables.len()),
        (
            "tables_uncached",
            "Tables in use whose reads all go to the origin.",
            tables.iter().filter(|it| !**it).count(),
        ),
        ("sets", "Sets that the node holds, outside cache groups.", holder.set_count()),
        (
            "memory_bytes",
            "Memory of the sets, the cache groups and the results.",
            usage.sets + usage.results,
        ),
        (
            "result_bytes",
            "The part of that which results and their footprints take.",
            usage.results,
        ),
        ("memory_limit_bytes", "The most that all may take.", usage.budget),
    ]
    .into_iter()
    .chain(wal)
    {
        register(&registry, IntGauge::new(name, help)?)?.set(value.try_into().unwrap_or(i64::MAX));
    }
    let help = "1 on a feed that cannot read the change stream. The reason has the remedy.";
    let errors =
        register(&registry, IntGaugeVec::new(Opts::new("feed_error", help), &["reason"])?)?;
    let reason: String =
        parts.feed.error().unwrap_or_default().chars().take(REASON_CHARACTERS_MAX).collect();
    errors.with_label_values(&[&reason]).set((!reason.is_empty()).into());
    let by_group =
        |name, help| register(&registry, IntGaugeVec::new(Opts::new(name, help), &["group"])?);
    let values = by_group("group_values", "Control values that the node holds.")?;
    let rows = by_group("group_rows", "Rows that the node holds of a group's tables.")?;
    let hits = IntCounterVec::new(
        Opts::new("group_hits_total", "Queries that have entered a group on this node."),
        &["group"],
    )?;
    for (name, usage) in holder.with_groups(|groups| groups.usage(0)) {
        values.with_label_values(&[&name]).set(usage.values as i64);
        rows.with_label_values(&[&name]).set(usage.rows.values().sum::<u64>() as i64);
        hits.with_label_values(&[&name]).inc_by(usage.hits);
    }
    register(&registry, hits)?;
    add_savings(parts, &registry)?;
    add_tables(parts, &registry)?;
    TextEncoder::new()
        .encode_to_string(&[parts.metrics.registry.gather(), registry.gather()].concat())
}

/// What the node has saved the origin, and what it has cost it.
fn add_savings(parts: &Parts, registry: &Registry) -> prometheus::Result<()> {
    let (totals, seconds) = (parts.history.since_start(), |micros| micros as f64 / 1e6);
    for (name, help, value) in [
        (
            "saved_seconds_total",
            "An estimate of the time that the origin would have taken over the hits.",
            seconds(totals.saved),
        ),
        (
            "would_save_seconds_total",
            "Time that the origin has taken over the hits that were passed on to be compared.",
            seconds(totals.would_save),
        ),
        (
            "own_seconds_total",
            "Time that the origin has taken over Rowhouse's own statements.",
            seconds(totals.own),
        ),
        (
            "own_statements_total",
            "Loads, checks and questions that Rowhouse has sent the origin.",
            totals.own_statements as f64,
        ),
    ] {
        register(registry, Counter::new(name, help)?)?.inc_by(value);
    }
    let help = "Reads that the origin has answered, by why they were not hits.";
    let misses = counters(registry, "misses_total", help, &["reason"])?;
    for (reason, count) in CAUSES.into_iter().zip(totals.misses) {
        misses.with_label_values(&[reason]).inc_by(count);
    }
    Ok(())
}

fn add_tables(parts: &Parts, registry: &Registry) -> prometheus::Result<()> {
    let hits = counters(registry, "table_hits_total", "Hits that have read a table.", &["table"])?;
    let help = "Misses that have read a table, by why they were not hits.";
    let misses = counters(registry, "table_misses_total", help, &["table", "reason"])?;
    let help = "Misses that a write to a table has caused.";
    let drops = counters(registry, "table_drops_total", help, &["table"])?;
    let dropped_by = parts.metrics.reads.total().dropped_by;
    for (name, tally) in parts.metrics.reads.by_table() {
        let table = name.short();
        hits.with_label_values(&[table]).inc_by(tally.hits);
        drops.with_label_values(&[table]).inc_by(dropped_by.get(&name).map_or(0, |it| it.count));
        for (reason, cost) in CAUSES.into_iter().zip(tally.misses) {
            misses.with_label_values(&[table, reason]).inc_by(cost.count);
        }
    }
    Ok(())
}

fn counters(
    registry: &Registry,
    name: &str,
    help: &str,
    labels: &[&str],
) -> prometheus::Result<IntCounterVec> {
    register(registry, IntCounterVec::new(Opts::new(name, help), labels)?)
}
